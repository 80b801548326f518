"""The keywords of ``fit`` that depend on the family: those that set its structure, and those that hold parameters."""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from .._core.checks import brief, choice
from .._core.errors import WrongTypeError
from .._core.observations import Observations
from .._core.parallel import Progress
from .._exposure import Exposure
from .._fitting.parameters import Estimable
from .._fitting.tables.exposure_search import find_exposure
from .._fitting.tables.margins import with_chosen_margins

if TYPE_CHECKING:
    from .base import Distribution

_SCIPY_METHODS = {"mle": "mle", "mm": "moments"}  # which scipy takes in any case


def read_method(method: object) -> str:
    """The user's ``method`` by this package's name for it."""
    if isinstance(method, str):
        method = _SCIPY_METHODS.get(method.lower(), method)
    return choice("method", method, ("auto", "mle", "pairwise", "moments"))


def structure_keywords(template: Callable[..., object]) -> list[str]:
    """The keywords that set the structure of a family whose models to fit come from ``template``."""
    return [name for name in inspect.signature(template).parameters if name not in ("dim", "names")]


def read_fixed(options: Mapping[str, object], model: Estimable, structure: list[str]) -> dict[str, object]:
    """The values that the keywords ``fix_<name>`` and scipy's ``f<name>`` hold, by the parameter's name.

    Any other keyword is refused, with a word on those that set the ``structure``.
    """
    known = {*model._entries_of(), *(parameter.number.name for parameter in model._parameters())} - {""}
    starts_at_zero = np.all(model._transformed.transform.support()[0] == 0)
    fixed: dict[str, object] = {}
    for keyword, value in options.items():
        name = keyword.removeprefix("fix_") if keyword.startswith("fix_") else keyword[1:]
        if keyword in ("floc", "fix_loc") and name not in known and starts_at_zero and np.all(np.asarray(value) == 0):
            continue  # it only says what holds anyway
        if not keyword.startswith("fix_") and not (keyword.startswith("f") and name in known):
            holders = ", ".join(f"fix_{argument}" for argument in model._entries_of())
            raise WrongTypeError(
                f"fit has no keyword {keyword!r} here; the structure is set by {', '.join(structure)}, and parameters "
                f"are held by {holders}."
            )
        if value is not None and name in fixed:
            raise WrongTypeError(f"f{name} and fix_{name} both hold {name}, at {brief(value)} for one; pass only one.")
        if value is not None:
            fixed[name] = value
    return fixed


def require_searchable(family: "type[Distribution]", keywords: Mapping[str, object], method: str) -> None:
    """Refuse ``exposure="auto"`` for this family, or beside these other ``keywords`` and this ``method``."""
    again = "then fit again with exposure=fit.dist.exposure"
    if not family._has_additive_strengths:
        raise ValueError(f"exposure='auto' is for MRFPareto and MOExponential; use one of them, and {again}.")
    for keyword, value in keywords.items():
        name = keyword.removeprefix("fix_").removeprefix("f")
        if value is not None and name in ("comonotonic", "subordinator", "shape", "rates"):
            raise ValueError(
                f"{keyword} describes factors that exposure='auto' has yet to find; leave it out, and {again}."
            )
    if method == "moments":
        raise ValueError(f"exposure='auto' compares likelihoods; leave out method='moments', and {again}.")


def exposure_from_data(
    family: "type[Distribution]", data: Observations, margins: object, reflect: bool, method: str, progress: Progress
) -> tuple[Exposure, str]:
    """The exposure for ``exposure="auto"``, and a note on it. Under other margins, it comes from the ranks."""
    kind = "model" if isinstance(margins, str) and margins == "model" else "ranks"
    if kind == "ranks" and not data.can_be_simulated:
        raise ValueError(
            "With margins=, exposure='auto' searches the ranks, which data with upper= or entry= lack; leave out "
            "margins=, and then fit again with exposure=fit.dist.exposure."
        )

    def model_for(exposure: Exposure) -> Estimable:
        dim = exposure.shape[0]
        model = family._template(dim, None, exposure=exposure)._for_fitting(None)
        return with_chosen_margins(model, kind, reflect, data.columns(np.arange(dim)), None)

    return find_exposure(model_for, data, kind, method, progress)
