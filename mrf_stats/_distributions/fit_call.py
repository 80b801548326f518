"""The keywords of ``fit`` that depend on the family: those that set its structure, and those that hold parameters."""

import inspect
from collections.abc import Callable, Mapping

import numpy as np

from .._core.checks import brief, choice
from .._core.errors import WrongTypeError
from .._fitting.parameters import Estimable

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
