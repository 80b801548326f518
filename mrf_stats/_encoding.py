"""Models' arguments as plain JSON values, and back. docs/storage.md describes the format."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, cast

import numpy as np
from scipy import stats

from ._core.checks import brief
from ._core.errors import WrongTypeError
from ._core.parameters import Block
from ._exposure import Exposure
from ._hazards.scipy_laws import OwnLaw, ScipyHazard, scipy_recipe

FORMAT_VERSION = 1
Json: TypeAlias = "str | bool | int | float | Sequence[Json] | Mapping[str, Json] | None"

_LAW_METHODS = "marginal", "order_statistic", "system"  # the only ones by which a stored univariate law may be made


class _Storable(Protocol):
    """A model, which gives the call that made it as JSON values."""

    def _stored(self) -> dict[str, Json]: ...


def encode(value: object) -> Json:
    """A model's argument as plain JSON values. An exposure, a block or a law is a dictionary with a "type"."""
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [encode(entry) for entry in value]
    if isinstance(value, Exposure):
        return {"type": "Exposure", **cast(dict[str, Json], value._stored())}
    if isinstance(value, ScipyHazard):
        return encode(value.frozen)
    if isinstance(value, OwnLaw):
        model, method, arguments = value._call()
        return {"type": "law", "of": cast(_Storable, model)._stored(), "method": method, "arguments": encode(arguments)}
    if isinstance(value, Block) and value._is_built_in():
        return {"type": type(value).__name__, **{name: encode(entry) for name, entry in value._arguments().items()}}
    recipe = scipy_recipe(value)
    if recipe and getattr(value, "parameterization", "S1") == "S1":  # an option of levy_stable, which is not stored
        shapes = [shape if np.isfinite(shape) else str(shape) for shape in recipe.shapes]  # JSON has no infinity
        return {"type": "scipy", "name": recipe.name, "shapes": shapes, **recipe.place}
    raise WrongTypeError(
        f"{brief(value)} cannot be stored: to_dict takes only the package's own factors and scipy's named "
        "distributions, since loading never runs other code. Use a named distribution, such as scipy.stats.truncnorm "
        "or lognorm, or pickle the model."
    )


def decode(value: Any, rebuild: Callable[[Any], object]) -> object:
    """The argument that `encode` turned into the JSON ``value``, with lists in place of arrays and tuples.

    Names are looked up among classes that are already loaded; nothing is imported or evaluated. ``rebuild`` gives the
    stored model from which a univariate law derives.
    """
    if isinstance(value, list):
        return [decode(entry, rebuild) for entry in value]
    if not isinstance(value, Mapping):
        return value
    kind = value["type"]
    fields = {name: entry for name, entry in value.items() if name != "type"}
    if kind == "Exposure":
        exposure = Exposure.__new__(Exposure)
        exposure.__setstate__(fields)
        return exposure
    if kind == "law" and fields["method"] in _LAW_METHODS:
        return getattr(rebuild(fields["of"]), fields["method"])(*fields["arguments"])
    if kind == "scipy":
        family = vars(stats).get(fields["name"])
        if isinstance(family, stats.rv_continuous):
            return family(*map(float, fields["shapes"]), loc=float(fields["loc"]), scale=float(fields["scale"]))
    if kind not in Block._built_in:
        raise ValueError(f"{brief(fields.get('name', kind))} is not a known factor or scipy distribution")
    return Block._built_in[kind](**{name: decode(entry, rebuild) for name, entry in fields.items()})
