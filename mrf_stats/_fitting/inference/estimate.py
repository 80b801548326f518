"""One fit from the problem to plain values."""

from dataclasses import dataclass, field

import numpy as np

from ..._core.checks import choice
from ..._core.errors import FitWarning, warn
from ..._core.parallel import Progress, Ticker
from ..._core.types import Array
from ..._numerics.logspace import quiet
from ..notes import listed
from ..optimize.search import RISING, Maximum, maximise, still_rising
from .problem import Problem
from .standard_errors import ERRORS, Inference, infer

_SENTENCES = {
    "boundary": "On the boundary: {}.",
    "unidentified": "Not identified by these data: {}.",
    "to infinity": "No maximum was found, as the fit keeps improving with {} going to infinity.",
    "to 0": "No maximum was found, as the fit keeps improving with {} going to 0.",
}
_FEW_VALUES = 5000  # below this, other modes are likely and cheap to look for
_FEW_FOR_A_SANDWICH = 30  # independent rows; with fewer, sandwich errors are known to run low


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


def find_maximum(problem: Problem, thorough: bool = True) -> Maximum:
    """A search that is not ``thorough`` takes only the first start and the model's own values."""
    if (seen := problem.events) <= (size := problem.space.size):
        raise ValueError(
            f"data has too few rows: {seen:g} observed values for {size} parameters; pass more, or fix some."
        )
    if not thorough:
        return maximise(problem.objective, [problem.space.coordinates(problem.starts[k]) for k in (0, -1)], None, False)
    if problem.is_concave:
        return maximise(problem.objective, problem.search_starts()[:1], None, False)
    return maximise(problem.objective, problem.search_starts(), problem.alternatives, seen < _FEW_VALUES)


def final_values(problem: Problem, maximum: Maximum) -> Array:
    """Estimates on a boundary are put exactly on it, unless some row needs the last trace of that factor."""
    near, exact = (problem.finished(f(maximum.point.u)) for f in (problem.space.theta, problem.space.theta_with_ends))
    return near if not np.array_equal(near, exact) and problem.loglik(exact) == -np.inf else exact


def _faults(problem: Problem, maximum: Maximum, inference: Inference, sentences: dict[str, str]) -> list[str]:
    is_rising = any(
        own.startswith("to ") and abs(slope) > RISING for own, slope in zip(inference.status, maximum.point.gradient)
    )
    if cause := problem.unbounded_because(problem.space.theta(maximum.point.u), is_rising, maximum.beside_spike):
        if is_rising:
            raise ValueError(f"The likelihood is unbounded, because data has {cause}.")
        return [f"This is only a local maximum: the likelihood is unbounded, because data has {cause}."]
    if faults := [sentences.pop(kind) for kind in ("to infinity", "to 0") if kind in sentences]:
        return [*faults, problem.runaway_advice(problem.space.theta(maximum.point.u), inference.status)]
    if not (maximum.converged and inference.is_maximum):
        inference.covariance[:] = np.nan
        return ["The search stopped at a point that is not a verified maximum; try other starting values."]
    return []


def _with_fixed_total(problem: Problem, theta: Array, inference: Inference) -> Inference:
    """The inference for shares that add up to exactly 1, where the search held their sum only loosely.

    The shares are s / sum(s), whose Jacobian at a sum of 1 is I - s 1'. A share of 1 is on its boundary.
    """
    is_share, shares = problem.is_share[problem.space.places], theta[problem.space.places]
    if not is_share.any():
        return inference
    is_whole = is_share & (shares == 1) & (np.array(inference.status) == "")
    jacobian = np.eye(len(shares)) - np.outer(shares * is_share, is_share)
    covariance = jacobian @ np.nan_to_num(inference.covariance) @ jacobian.T
    covariance[np.isnan(inference.covariance) | is_whole | is_whole[:, None]] = np.nan
    shrinkage = np.nan_to_num(np.diag(covariance) / np.diag(inference.covariance), nan=1.0)
    return inference._replace(
        status=np.where(is_whole, "boundary", inference.status).tolist(),
        covariance=covariance,
        inflation=np.where(is_whole, 1.0, inference.inflation * shrinkage),
    )


def _ranges(problem: Problem) -> list[tuple[float, float, bool]]:
    """The ends of each parameter's range, and whether it includes the lower."""
    ranges = []
    for parameter, is_share in zip(problem.parameters, problem.is_share):
        lower, upper = parameter.number.domain.ends
        ranges.append((lower, 1.0 if is_share else upper, parameter.number.domain.has_lower))
    return ranges


def _kind_of_errors(problem: Problem, errors: str) -> str:
    """The caller's choice of ``errors`` for a full likelihood, and "sandwich" for any other objective."""
    choice("errors", errors, ERRORS)
    if problem.is_full_likelihood:
        return errors
    if errors == "model":
        raise ValueError(
            "errors='model' needs the full likelihood of the values, but this fit uses pairs, ranks, bins or moments, "
            "whose curvature alone gives wrong errors; use errors='sandwich'."
        )
    return "sandwich"


def _notes_on_errors(problem: Problem, inference: Inference, errors: str) -> list[str]:
    """Sentences on how far the errors of a full likelihood can be trusted."""
    if not problem.is_full_likelihood or not np.isfinite(inference.covariance).any():
        return []
    if errors == "sandwich" and (rows := problem.weights.sum()) < _FEW_FOR_A_SANDWICH:
        return [f"Sandwich errors from only {rows:g} independent rows or clusters tend to be too small."]
    if errors == "sandwich" or not inference.is_misspecified:
        return []
    outcome = "the errors allow for that" if inference.is_sandwich else "errors='sandwich' would allow for that"
    return [f"The scores do not vary as this model says they should, which suggests that it is wrong; {outcome}."]


def _lacks_rows_for_a_sandwich(problem: Problem, errors: str) -> bool:
    """The scores of n rows add up to 0, so they show the spread in at most n - 1 directions."""
    return errors == "sandwich" and problem.is_full_likelihood and problem.weights.sum() <= problem.space.size


@quiet
def estimate(problem: Problem, progress: Progress, errors: str = "auto") -> Estimate:
    """The numbers of a fit. Anything amiss gives a warning, besides its place in the message.

    ``errors`` is the caller's choice among "auto", "model" and "sandwich", and is checked here.
    """
    space, parameters, errors = problem.space, problem.parameters, _kind_of_errors(problem, errors)
    warnings = list[str]()
    if lacks_rows := _lacks_rows_for_a_sandwich(problem, errors):
        errors = "model"
        warnings.append(
            f"Sandwich errors need more independent rows or clusters than the {space.size} parameters, but there are "
            f"{problem.weights.sum():g}; these errors assume that the model is right."
        )
    with Ticker("fit", progress, expected=60 + space.size) as ticker:
        problem.objective.tick = ticker.tick
        maximum = find_maximum(problem)
        inference = infer(problem.objective, maximum, problem.weights, errors)
        inference = problem.reviewed(maximum.point, inference)
    warnings += problem.warnings()
    theta, labels = final_values(problem, maximum), [parameter.label for parameter in parameters]
    inference = _with_fixed_total(problem, theta, inference)
    status = [inference.status[k] if k >= 0 else "fixed" for k in space.owner]
    sentences = {
        kind: sentence.format(listed([label for label, own in zip(labels, status) if own == kind]))
        for kind, sentence in _SENTENCES.items()
        if kind in status
    }
    faults, notes = _faults(problem, maximum, inference, sentences), list(problem.notes)
    if maximum.beside_spike and not faults:
        notes.append("This is the best proper maximum; elsewhere the likelihood has a spike through single rows.")
    if not lacks_rows:
        notes += _notes_on_errors(problem, inference, errors)
    plain = "outer product of scores" if problem.objective.has_kinks else "observed information"
    covariance = np.pad(inference.covariance, (0, 1), constant_values=np.nan)[np.ix_(space.owner, space.owner)]
    found = Estimate(
        labels=labels,
        arguments=[parameter.argument for parameter in parameters],
        ranges=_ranges(problem),
        estimates=theta,
        covariance=covariance * np.outer(space.multiple, space.multiple),
        status=status,
        loglik=float(problem.loglik(theta)),
        size=problem.counted,
        penalty=inference.effective_size if problem.is_composite else problem.counted,
        success=not faults,
        message=" ".join([*(faults or ["Converged."]), *sentences.values(), *notes, *warnings]),
        method=problem.method,
        margins=problem.margins,
        uncertainty=f"sandwich{problem.allows_for}" if inference.is_sandwich else plain,
        measure=problem.measure(),
        inflation=np.append(inference.inflation, 1.0)[space.owner],
        rivals=[space.theta(point.u) for point in maximum.others if not still_rising(space, point)],
    )
    for message in [" ".join(faults)] * bool(faults) + warnings:
        warn(message, FitWarning)
    return found


def refit(problem: Problem) -> Array | None:
    """The estimates of a bootstrap's replicate; None if the search fails."""
    maximum = find_maximum(problem, thorough=False)
    return final_values(problem, maximum) if maximum.converged else None
