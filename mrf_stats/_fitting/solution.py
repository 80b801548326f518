"""One fit from start to end, as plain values. Nothing here warns, so that a bootstrap can run it anywhere."""

from typing import Any

import numpy as np

from .._core.types import Array
from .._numerics.logspace import quiet
from . import screening
from .data import Observations, require_usable
from .inference import Inference, infer
from .newton import Optimum, climb
from .optimiser import maximise, still_rising
from .plan import Plan, Settings
from .protocol import Parametrisation

_SENTENCES = {
    "boundary": "On the boundary: {}.",
    "unidentified": "Not identified by these data: {}.",
    "to infinity": "No maximum was found, as the fit keeps improving with {} going to infinity.",
    "to 0": "No maximum was found, as the fit keeps improving with {} going to 0.",
}


def _listed(labels: list[str]) -> str:
    return ", ".join(labels[:12]) + (f" and {len(labels) - 12} more" if len(labels) > 12 else "")


def search(model: Parametrisation, data: Observations, settings: Settings) -> tuple[Plan, Optimum]:
    require_usable(data, lifetimes=settings.margins == "model")
    if settings.margins == "ranks" and data.dim < 2:
        raise ValueError("margins='ranks' fits only dependence, but data has one column; pass at least two.")
    plan = Plan(model, data, settings)
    if (seen := float(data.weights @ data.observed.sum(1))) <= plan.space.size:
        raise ValueError(
            f"data has too few rows: {seen:g} observed values for {plan.space.size} parameters; pass more, or fix some."
        )
    space = plan.space

    def alternatives(u: Array) -> list[list[Array]]:
        return [list(map(space.coordinates, kind)) for kind in model.alternatives(space.theta_at(u))]

    starts = list(map(space.coordinates, plan.starts))
    if not settings.only_given and (pilot := plan.pilot()) is not None:
        starts.append(climb(pilot, starts[-1], precise=False).u)
    return plan, maximise(plan.objective, starts, None if settings.only_given else alternatives)


def _inference(plan: Plan, optimum: Optimum) -> Inference:
    if still_rising(plan.space, optimum) and plan.exact_values:
        screening.refuse_unbounded(plan.data, plan.tied)
    found = optimum.derivatives
    if plan.sandwich or not (optimum.converged and found.is_exact):
        found = plan.objective.derivatives(optimum.u, exact=True, rows=len(plan.data.x) if plan.sandwich else 0)
    return infer(plan.space, optimum, found, plan.data.weights)


def _uncertainty(plan: Plan) -> str:
    if plan.sandwich:
        return (
            "sandwich, allowing for ranks"
            if plan.by_ranks or plan.two_stage or plan.method == "moments"
            else "sandwich"
        )
    return "outer product of scores" if plan.objective.rough else "observed information"


def _spread_out(plan: Plan, inference: Inference) -> tuple[list[str], Array]:
    """The status and covariance of every parameter, from those of the free ones."""
    owner, multiple = plan.space.owner, plan.space.multiple
    covariance = np.pad(inference.covariance, (0, 1), constant_values=np.nan)[np.ix_(owner, owner)]
    return [inference.status[k] if k >= 0 else "fixed" for k in owner], covariance * np.outer(multiple, multiple)


@quiet
def solve(model: Parametrisation, data: Observations, settings: Settings) -> dict[str, Any]:
    """The fields of a ``FitResult``, and the warnings that are due."""
    plan, optimum = search(model, data, settings)
    theta, inference = plan.space.theta_at(optimum.u), _inference(plan, optimum)
    status, covariance = _spread_out(plan, inference)
    labels = [parameter.label for parameter in model.parameters]
    found = {
        kind: sentence.format(_listed([label for label, own in zip(labels, status) if own == kind]))
        for kind, sentence in _SENTENCES.items()
        if kind in status
    }
    problems = [found.pop(kind) for kind in ("to infinity", "to 0") if kind in found]
    if problems:
        problems.append("A limiting model suits these data better; try another family, or fix that parameter.")
    elif not (optimum.converged and inference.is_maximum):
        problems.append("The search stopped at a point that is not a verified maximum; try other starting values.")
        covariance[:] = np.nan
    if optimum.beside_spike:
        plan.notes.append("This is the best proper maximum; elsewhere the likelihood has a spike through single rows.")
    warnings = [" ".join(problems)] if problems else []
    if plan.tied.any():
        warnings.append(
            f"data has ties that this model cannot produce, in {screening.rows_text(data, plan.tied)}; they were "
            f"taken for separate failures, but {screening.REMEDY}."
        )
    loglik = sum(piece.values(theta) @ piece.weights for piece in plan.reported) if plan.reported else np.nan
    counted = int(plan.free.sum()) - plan.constraints
    return {
        "dist": model.build(theta),
        "labels": labels,
        "arguments": [parameter.argument for parameter in model.parameters],
        "ranges": [(p.domain.lower, p.domain.upper, p.domain.has_lower) for p in model.parameters],
        "estimates": theta,
        "covariance": covariance,
        "status": status,
        "loglik": float(loglik),
        "size": counted,
        "penalty": inference.effective_size if len(plan.sets) > 1 else counted,
        "success": not problems,
        "message": " ".join([*(problems or ["Converged."]), *found.values(), *plan.notes, *warnings[bool(problems) :]]),
        "method": plan.method,
        "margins": settings.margins,
        "uncertainty": _uncertainty(plan),
        "measure": plan.measure(),
        "warnings": warnings,
    }
