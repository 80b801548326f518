"""Any kinds of factor in one portfolio."""

from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from .._core.checks import objects
from .._core.types import Names, Seed
from .._distributions.model import Recipe
from .._exposure import Exposure
from .._exposure.matrix import ExposureLike
from .._registry import registry
from ..factors._wiring import Entry, as_entry
from .factor_family import RATES, SCALE, FactorFamily, as_template, compact, exposure_for


@registry._add
class FactorModel(FactorFamily):
    """The componentwise minimum of independent factors of any kinds.

    Parameters
    ----------
    exposure : exposure
        In any form that `Exposure.parse` takes. A fatal shock's column holds 0 or 1.
    factors : one entry, or one per factor
        Numbers, hazard curves, subordinators, `CIR`, or the classes of `mrf_stats.factors`.
    scale : float or one per component
        Multiplies the lifetimes.
    seed : int, Generator or RandomState, optional

    Examples
    --------
    >>> from mrf_stats import CIR, FactorModel, Gamma
    >>> model = FactorModel("1 0.5; 2 1", [CIR(0.4, 0.05, 0.3, 0.02), 0.03 * Gamma(1.5)])
    >>> round(float(model.sf([5, 5])), 4)
    0.5757
    """

    _fields = {"factors": RATES, "scale": SCALE}

    def __init__(
        self,
        exposure: ExposureLike,
        factors: Entry | Sequence[Entry] | Mapping[str, Entry] | ArrayLike,
        scale: ArrayLike = 1.0,
        *,
        seed: Seed = None,
    ) -> None:
        exposure = Exposure.parse(exposure)
        listed = objects("factors", factors, exposure.shape[1], "factor", exposure.factors)
        self._assemble(exposure, [as_entry(f"factors[{j}]", entry) for j, entry in enumerate(listed)], scale, seed)

    def _recipe(self) -> Recipe:
        return Recipe(
            FactorModel, None, {"exposure": self._exposure, "factors": compact(self._entries), "scale": self._scale}
        )

    @classmethod
    def _template(  # type: ignore[override]
        cls, dim: int, names: Names, exposure: "ExposureLike | None" = None, factors: object = None
    ) -> "FactorModel":
        if factors is None:
            raise ValueError(
                "factors is missing: FactorModel.fit needs the kinds of factor, as in factors=[CIR, Gamma]."
            )
        exposure = exposure_for(dim if exposure is None else exposure, dim, names)
        listed = objects("factors", factors, exposure.shape[1], "factor", exposure.factors)
        return cls(exposure, [as_entry(f"factors[{j}]", as_template(entry)) for j, entry in enumerate(listed)])
