"""Which estimator suits a model, a table and the caller's ``margins`` and ``method``."""

import numpy as np

from ..._core import limits
from ..._core.errors import InfeasibleError
from ..._core.observations import Observations
from ..._laws.base import Law
from ..._laws.capabilities import fittable
from ..._laws.probabilities.boxes import DIRECT_ROUTES
from ..optimize.space import require_few_parameters
from ..parameters import Parametrised
from . import screening, starts
from .base_estimator import Estimator
from .censoring import Censoring
from .estimators import Grouped, Moments, RankLikelihood, RankMoments, TwoStages, ValueLikelihood
from .margin_starts import with_placed_margins

# Bounds on the work for which method="auto" takes the full likelihood, and not pairs.
_FULL_BOX_DIMENSION = 5  # a box costs 2^d survival probabilities
_FULL_DENSITY_WORK = 4e5  # parameters, times the work of one density
_FULL_DIRECT_BOX_WORK = 1e5  # (parameters times components)^2, for a law with its own formula for a box
_LEAST_PARAMETER_COUNT = 3  # fewer parameters count as this many in that work


def choose_estimator(
    model: Parametrised, data: Observations, margins: str, method: str, starts_from_given: bool
) -> Estimator:
    """The estimator for these data, set up at its starts. ``margins`` is "model" or "ranks".

    ``method="auto"`` is the full likelihood where that is feasible, and otherwise pairs.
    """
    screening.require_usable(data)
    _require_room(model, data, margins)
    _require_ranks_if_used(data, margins, method)
    if margins == "model":
        model = with_placed_margins(model, data)
    if data.entry is not None:
        if method == "pairwise" and data.dim > 2:
            raise ValueError("entry= conditions on whole rows, which a sum over pairs cannot; use method='mle'.")
        method = "mle"
    if method == "moments":
        return (RankMoments if margins == "ranks" else Moments)(model, data, method, starts_from_given)

    law = model.at(starts.patterns(model)[0]).law
    has_competing_risks = margins == "model" and Censoring(data).depends_on_failures
    kind = _kind_for_values(model, law, data, has_competing_risks) if margins == "model" else RankLikelihood
    if method != "auto" or data.dim <= 2:
        return kind(model, data, "mle" if method == "auto" else method, starts_from_given)
    uses_densities = kind is ValueLikelihood and not data.has_intervals
    prefers_full = _is_full_likelihood_quick(model, law, uses_densities) or has_competing_risks
    try:
        return kind(model, data, "mle" if prefers_full else "pairwise", starts_from_given)
    except InfeasibleError:
        return kind(model, data, "pairwise", starts_from_given)


def _require_room(model: Parametrised, data: Observations, margins: str) -> None:
    """Refuse a fit with too many free parameters, or rows times parameters, before any likelihood is set up."""
    is_estimated = model.free & model.is_factor if margins == "ranks" else model.free
    count = int(np.count_nonzero(is_estimated))
    require_few_parameters(count)
    limits.require(
        len(data.low) * count,
        limits.FIT_SCORES,
        "The number of rows times that of free parameters",
        "fix some parameters, merge equal rows with weights=, or fit a sample of the rows",
    )


def _require_ranks_if_used(data: Observations, margins: str, method: str) -> None:
    """Refuse a fit to ranks or by moments if the data have no ranks, because of upper bounds or delayed entry."""
    if data.can_be_simulated:
        return
    remedies = []
    if margins == "ranks":
        remedies.append("margins='model' or scipy families")
    if method == "moments":
        remedies.append("method='auto'")
    if remedies:
        raise ValueError(f"upper= and entry= leave the data without ranks; use {', with '.join(remedies)}.")


def _kind_for_values(model: Parametrised, law: Law, data: Observations, has_competing_risks: bool) -> type[Estimator]:
    """The estimator class for a fit with margins: the likelihood of the values, or a substitute if it has no maximum.

    It has none for exact values if free parameters move a curve on which the density is infinite, or free margins one
    on which ties lie. The dependence then comes from the ranks or, if those cannot be used, all from binned values.
    """
    moves_poles = fittable(law).pole_sets and model.free[model.is_scale | model.is_margin].any()
    moves_ties = law.has_ties and model.free[model.is_margin].any()
    if not (data.exact.any() and (moves_poles or moves_ties)):
        return ValueLikelihood
    return TwoStages if data.can_be_simulated and not has_competing_risks else Grouped


def _is_full_likelihood_quick(model: Parametrised, law: Law, uses_densities: bool) -> bool:
    """Whether the likelihood of all components at once is cheap enough.

    It consists of densities if ``uses_densities``, and otherwise of the probabilities of rectangles.
    """
    parameter_count = max(model.free.sum(), _LEAST_PARAMETER_COUNT)
    if uses_densities:
        return parameter_count * law.cost.density <= _FULL_DENSITY_WORK or law.cost.density <= law.dim
    if law.dim <= _FULL_BOX_DIMENSION:
        return True
    return law.box_routes is DIRECT_ROUTES and parameter_count**2 * law.dim**2 <= _FULL_DIRECT_BOX_WORK
