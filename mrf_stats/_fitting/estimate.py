"""The arguments of ``fit``."""

import copy
import inspect
from typing import Any

from .._core.checks import choice
from .._core.errors import FitWarning, WrongTypeError, warn
from .data import observations
from .plan import Settings
from .result import FitResult
from .solution import solve


def fit(
    subject: Any,
    data: Any,
    censored: Any,
    resolution: Any,
    weights: Any,
    margins: str,
    method: str,
    fixed: dict[str, Any],
    structure: dict[str, Any],
) -> FitResult:
    """``subject`` is a family, or a model whose structure is kept."""
    is_model = not isinstance(subject, type)
    margins = choice("margins", margins, ("model", "ranks"))
    settings = Settings(margins, choice("method", method, ("auto", "mle", "pairwise", "moments")), is_model)
    known = [name for name in inspect.signature(subject._template).parameters if name not in ("dim", "names")]
    for name in structure:
        if name not in known:
            raise WrongTypeError(f"fit has no keyword {name!r} here; the structure is set by {', '.join(known)}.")
        if is_model:
            raise WrongTypeError(
                f"A model keeps its structure; to set {name}, call {type(subject).__name__}.fit instead."
            )
    seen = observations(data, censored, resolution, weights)
    template = subject if is_model else subject._template(seen.dim, seen.names, **structure)
    if template.dim != seen.dim:
        raise ValueError(f"data has {seen.dim} columns but the model has {template.dim} components; make them agree.")
    seen = seen.in_order_of(template.names)
    fixed = {name: value for name, value in fixed.items() if value is not None}
    fields = solve(template._parametrise(fixed, seen.names), seen, settings)
    for message in fields.pop("warnings"):
        warn(message, FitWarning)
    arrays = {name: getattr(seen, name) for name in ("x", "censored", "weights", "resolution", "names")}
    return FitResult(fields | {"data": arrays, "fixed": copy.deepcopy(fixed)})
