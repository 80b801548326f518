"""One fit from the estimator to plain values. Nothing here warns, so that a bootstrap can run it anywhere."""

from dataclasses import dataclass, field

import numpy as np

from .._core.parallel import Progress, Ticker
from .._core.types import Array
from .._numerics.logspace import quiet
from . import screening
from .estimators import Estimator, listed
from .inference import Inference, infer
from .search import RISING, Maximum, maximise, still_rising

_SENTENCES = {
    "boundary": "On the boundary: {}.",
    "unidentified": "Not identified by these data: {}.",
    "to infinity": "No maximum was found, as the fit keeps improving with {} going to infinity.",
    "to 0": "No maximum was found, as the fit keeps improving with {} going to 0.",
}
_FEW_VALUES = 5000  # below this, other modes are likely and cheap to look for


@dataclass(frozen=True)
class Estimate:
    """The numbers of a fit, with an entry for every parameter. Pickles hold these fields by name."""

    labels: list[str]
    arguments: list[str]
    ranges: list[tuple[float, float, bool]]  # the ends of each domain, and whether it includes the lower
    estimates: Array
    covariance: Array
    status: list[str]
    loglik: float
    size: int
    penalty: float  # the number of parameters in the AIC
    success: bool
    message: str
    method: str
    margins: str
    uncertainty: str
    measure: dict[str, str]
    inflation: Array | None = None  # each variance over that which the curvature alone gives
    rivals: list[Array] = field(default_factory=list)  # other local maxima


def find_maximum(estimator: Estimator, thorough: bool = True) -> Maximum:
    """A search that is not ``thorough`` takes only the first start and the model's own values."""
    data, size = estimator.data, estimator.space.size
    if (seen := float(data.weights @ data.failed.sum(1))) <= size:
        raise ValueError(
            f"data has too few rows: {seen:g} observed values for {size} parameters; pass more, or fix some."
        )
    if not thorough:
        return maximise(
            estimator.objective, [estimator.space.coordinates(estimator.starts[k]) for k in (0, -1)], None, False
        )
    if estimator.is_concave:
        return maximise(estimator.objective, estimator.search_starts()[:1], None, False)
    return maximise(estimator.objective, estimator.search_starts(), estimator.alternatives, seen < _FEW_VALUES)


def final_values(estimator: Estimator, maximum: Maximum) -> Array:
    """Estimates on a boundary are put exactly on it, unless some row needs the last trace of that factor."""
    near, exact = (
        estimator.finished(f(maximum.point.u)) for f in (estimator.space.theta, estimator.space.theta_with_ends)
    )
    return near if not np.array_equal(near, exact) and estimator.loglik(exact) == -np.inf else exact


def _problems(estimator: Estimator, maximum: Maximum, inference: Inference, sentences: dict[str, str]) -> list[str]:
    is_rising = any(
        own.startswith("to ") and abs(slope) > RISING for own, slope in zip(inference.status, maximum.point.gradient)
    )
    if cause := estimator.unbounded_because(estimator.space.theta(maximum.point.u), is_rising):
        if is_rising:
            raise ValueError(f"The likelihood is unbounded, because data has {cause}.")
        return [f"This is only a local maximum: the likelihood is unbounded, because data has {cause}."]
    if problems := [sentences.pop(kind) for kind in ("to infinity", "to 0") if kind in sentences]:
        return [*problems, "A limiting model suits these data better; try another family, or fix that parameter."]
    if not (maximum.converged and inference.is_maximum):
        inference.covariance[:] = np.nan
        return ["The search stopped at a point that is not a verified maximum; try other starting values."]
    return []


@quiet
def estimate(estimator: Estimator, progress: Progress) -> tuple[Estimate, list[str]]:
    """The numbers of a fit, and the warnings that are due."""
    space, parameters, data = estimator.space, estimator.model.parameters, estimator.data
    with Ticker("fit", progress, expected=60 + space.size) as ticker:
        estimator.objective.tick = ticker.tick
        maximum = find_maximum(estimator)
        inference = infer(estimator.objective, maximum, data.weights, estimator.is_full_likelihood)
    theta, labels = final_values(estimator, maximum), [parameter.label for parameter in parameters]
    status = [inference.status[k] if k >= 0 else "fixed" for k in space.owner]
    sentences = {
        kind: sentence.format(listed([label for label, own in zip(labels, status) if own == kind]))
        for kind, sentence in _SENTENCES.items()
        if kind in status
    }
    problems, notes = _problems(estimator, maximum, inference, sentences), list(estimator.notes)
    if maximum.beside_spike:
        notes.append("This is the best proper maximum; elsewhere the likelihood has a spike through single rows.")
    if inference.is_sandwich and estimator.is_full_likelihood:
        notes.append(
            "The scores vary more than this model allows, which suggests that it is wrong; the errors allow for that."
        )
    ties = []
    if estimator.tied.any():
        ties.append(
            f"data has ties that this model cannot produce, in {data.rows_text(estimator.tied)}; they were "
            f"taken for separate failures, but {screening.REMEDY}."
        )
    plain = "outer product of scores" if estimator.objective.has_kinks else "observed information"
    covariance = np.pad(inference.covariance, (0, 1), constant_values=np.nan)[np.ix_(space.owner, space.owner)]
    found = Estimate(
        labels=labels,
        arguments=[parameter.argument for parameter in parameters],
        ranges=[(*p.number.domain.ends, p.number.domain.has_lower) for p in parameters],
        estimates=theta,
        covariance=covariance * np.outer(space.multiple, space.multiple),
        status=status,
        loglik=float(estimator.loglik(theta)),
        size=estimator.counted,
        penalty=inference.effective_size if len(estimator.sets) > 1 else estimator.counted,
        success=not problems,
        message=" ".join([*(problems or ["Converged."]), *sentences.values(), *notes, *ties]),
        method=estimator.method,
        margins=estimator.margins,
        uncertainty=f"sandwich{estimator.allows_for}" if inference.is_sandwich else plain,
        measure=estimator.measure(),
        inflation=np.append(inference.inflation, 1.0)[space.owner],
        rivals=[space.theta(point.u) for point in maximum.others if not still_rising(space, point)],
    )
    return found, [" ".join(problems)] * bool(problems) + ties
