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
from ..optimize.space import Space
from .problem import Problem
from .standard_errors import ERRORS, Inference, infer

_STATUS_TEMPLATES = {
    "boundary": "On the boundary: {}.",
    "unidentified": "Not identified by these data: {}.",
    "to infinity": "No maximum was found, as the fit keeps improving with {} going to infinity.",
    "to 0": "No maximum was found, as the fit keeps improving with {} going to 0.",
}
_RUNAWAY_STATUSES = ("to infinity", "to 0")
_FEW_VALUES = 5000  # below this, other modes are likely and cheap to look for
_FEW_FOR_A_SANDWICH = 30  # independent rows; with fewer, sandwich errors are known to run low
_EXPECTED_TICKS = 60  # plus one for each coordinate: the work that the line of progress expects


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
    """The highest proper maximum that is found of the problem's objective.

    A search that is not ``thorough`` takes only the first and the last start, and looks for no other modes.
    """
    objective, space = problem.objective, problem.space
    if problem.events <= space.size:
        raise ValueError(
            f"data has too few rows: {problem.events:g} observed values for {space.size} parameters; "
            "pass more, or fix some."
        )
    if not thorough:
        starts = [space.coordinates(problem.starts[k]) for k in (0, -1)]
        return maximise(objective, starts, alternatives=None, is_small=False)
    if problem.is_concave:
        return maximise(objective, problem.search_starts()[:1], alternatives=None, is_small=False)
    return maximise(objective, problem.search_starts(), problem.alternatives, is_small=problem.events < _FEW_VALUES)


def final_values(problem: Problem, maximum: Maximum) -> Array:
    """The reported parameters. Those on a boundary are put exactly on it, unless that makes some row impossible."""
    near_ends = problem.as_reported(problem.space.theta(maximum.point.u))
    on_ends = problem.as_reported(problem.space.theta_with_ends(maximum.point.u))
    if not np.array_equal(near_ends, on_ends) and problem.loglik(on_ends) == -np.inf:
        return near_ends
    return on_ends


def _status_sentences(problem: Problem, status: list[str]) -> dict[str, str]:
    """For each unusual status that occurs, such as "boundary", a sentence that names the parameters that have it.

    ``status`` has an entry for each parameter, which says how its estimate ended.
    """
    sentences = {}
    for kind, template in _STATUS_TEMPLATES.items():
        if labels := [parameter.label for parameter, state in zip(problem.parameters, status) if state == kind]:
            sentences[kind] = template.format(listed(labels))
    return sentences


def _faults(problem: Problem, maximum: Maximum, inference: Inference, sentences: dict[str, str]) -> list[str]:
    """Sentences on why the fit is no success; none if it is one. It raises if the search rose without bound.

    ``sentences`` names the parameters of each unusual status; those on parameters that ran off to a limit are moved
    from there to the result. If the only fault is that the maximum is not verified, the covariance of ``inference`` is
    set to NaN in place.
    """
    theta = problem.space.theta(maximum.point.u)
    is_rising = any(
        status in _RUNAWAY_STATUSES and abs(slope) > RISING
        for status, slope in zip(inference.status, maximum.point.gradient)
    )
    if cause := problem.unbounded_because(theta, is_rising, maximum.beside_spike):
        if is_rising:
            raise ValueError(f"The likelihood is unbounded, because data has {cause}.")
        return [f"This is only a local maximum: the likelihood is unbounded, because data has {cause}."]
    if runaways := [sentences.pop(kind) for kind in _RUNAWAY_STATUSES if kind in sentences]:
        return [*runaways, problem.runaway_advice(theta, inference.status)]
    if not (maximum.converged and inference.is_maximum):
        inference.covariance[:] = np.nan
        return ["The search stopped at a point that is not a verified maximum; try other starting values."]
    return []


def _with_fixed_total(problem: Problem, theta: Array, inference: Inference) -> Inference:
    """The inference, corrected for parameters s that must add up to 1, which the search enforced only by a penalty.

    They are reported as s / sum(s), whose Jacobian at a sum of 1 is I - s 1'. One that equals 1 is on its boundary.
    """
    is_share = problem.is_share[problem.space.places]
    if not is_share.any():
        return inference
    values = theta[problem.space.places]
    is_whole = is_share & (values == 1) & (np.array(inference.status) == "")
    jacobian = np.eye(len(values)) - np.outer(values * is_share, is_share)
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
        ranges.append((lower, 1.0 if is_share else upper, parameter.number.domain.includes_lower))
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
    rows = problem.weights.sum()
    if errors == "sandwich" and rows < _FEW_FOR_A_SANDWICH:
        return [f"Sandwich errors from only {rows:g} independent rows or clusters tend to be too small."]
    if errors == "sandwich" or not inference.is_misspecified:
        return []
    outcome = "the errors allow for that" if inference.is_sandwich else "errors='sandwich' would allow for that"
    return [f"The scores do not vary as this model says they should, which suggests that it is wrong; {outcome}."]


def _lacks_rows_for_a_sandwich(problem: Problem, errors: str) -> bool:
    """Whether sandwich errors are asked of a full likelihood with no more rows than parameters.

    The scores of n rows add up to 0, so they show the spread in at most n - 1 directions.
    """
    return errors == "sandwich" and problem.is_full_likelihood and problem.weights.sum() <= problem.space.size


def _maximum_and_inference(problem: Problem, progress: Progress, errors: str) -> tuple[Maximum, Inference]:
    """The maximum of a thorough search, and the covariance and statuses there, with any corrections by ``problem``."""
    with Ticker("fit", progress, expected=_EXPECTED_TICKS + problem.space.size) as ticker:
        problem.objective.tick = ticker.tick
        maximum = find_maximum(problem)
        inference = infer(problem.objective, maximum, problem.weights, errors)
        return maximum, problem.reviewed(maximum.point, inference)


def _status_by_parameter(space: Space, inference: Inference) -> list[str]:
    """How each parameter's estimate ended, such as "boundary" or "" for normally; "fixed" if it was not searched."""
    return [inference.status[c] if c >= 0 else "fixed" for c in space.coordinate_of]


def _covariance_by_parameter(space: Space, inference: Inference) -> Array:
    """The covariance of all the parameters, including those held in a fixed ratio to another; NaN for fixed ones."""
    padded = np.pad(inference.covariance, (0, 1), constant_values=np.nan)  # a coordinate of -1 picks the padding
    return padded[np.ix_(space.coordinate_of, space.coordinate_of)] * np.outer(space.multiple, space.multiple)


def _source_of_errors(problem: Problem, inference: Inference) -> str:
    """The words in which a summary says where the standard errors come from."""
    if inference.is_sandwich:
        return f"sandwich{problem.allows_for}"
    return "outer product of scores" if problem.objective.has_kinks else "observed information"


def _assembled(
    problem: Problem, maximum: Maximum, inference: Inference, theta: Array, success: bool, message: str
) -> Estimate:
    """The record of a fit with the estimates ``theta``, in which the inference is spread over all the parameters."""
    space = problem.space
    return Estimate(
        labels=[parameter.label for parameter in problem.parameters],
        arguments=[parameter.argument for parameter in problem.parameters],
        ranges=_ranges(problem),
        estimates=theta,
        covariance=_covariance_by_parameter(space, inference),
        status=_status_by_parameter(space, inference),
        loglik=float(problem.loglik(theta)),
        size=problem.parameter_count,
        penalty=inference.effective_size if problem.is_composite else problem.parameter_count,
        success=success,
        message=message,
        method=problem.method,
        margins=problem.margins,
        uncertainty=_source_of_errors(problem, inference),
        measure=problem.measure(),
        inflation=np.append(inference.inflation, 1.0)[space.coordinate_of],
        rivals=[space.theta(point.u) for point in maximum.others if not still_rising(space, point)],
    )


@quiet
def estimate(problem: Problem, progress: Progress, errors: str = "auto") -> Estimate:
    """The estimates, errors and message of a fit. Anything amiss gives a warning, besides its place in the message.

    ``errors`` is the caller's choice among "auto", "model" and "sandwich", and is checked here.
    """
    errors = _kind_of_errors(problem, errors)
    warnings: list[str] = []
    lacks_rows = _lacks_rows_for_a_sandwich(problem, errors)
    if lacks_rows:
        errors = "model"
        warnings.append(
            f"Sandwich errors need more independent rows or clusters than the {problem.space.size} parameters, but "
            f"there are {problem.weights.sum():g}; these errors assume that the model is right."
        )
    maximum, inference = _maximum_and_inference(problem, progress, errors)
    warnings += problem.warnings()
    theta = final_values(problem, maximum)
    inference = _with_fixed_total(problem, theta, inference)

    sentences = _status_sentences(problem, _status_by_parameter(problem.space, inference))
    faults = _faults(problem, maximum, inference, sentences)
    notes = list(problem.notes)
    if maximum.beside_spike and not faults:
        notes.append("This is the best proper maximum; elsewhere the likelihood has a spike through single rows.")
    if not lacks_rows:
        notes += _notes_on_errors(problem, inference, errors)
    message = " ".join([*(faults or ["Converged."]), *sentences.values(), *notes, *warnings])
    fitted = _assembled(problem, maximum, inference, theta, success=not faults, message=message)

    if faults:
        warn(" ".join(faults), FitWarning)
    for warning in warnings:
        warn(warning, FitWarning)
    return fitted


def refit(problem: Problem) -> Array | None:
    """The estimates of a bootstrap's replicate; None if the search fails."""
    maximum = find_maximum(problem, thorough=False)
    return final_values(problem, maximum) if maximum.converged else None
