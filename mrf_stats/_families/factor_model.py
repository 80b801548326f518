"""Any kinds of factor in one portfolio."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from .._core.checks import objects
from .._core.types import FloatArray, Names, Seed
from .._core.unpacking import refusing_derived_fits
from .._distributions.model import Recipe
from .._exposure import Exposure
from .._exposure.matrix import ExposureLike
from .._registry import registry
from ..factors._wiring import Entry, as_entry
from .factor_family import RATES, SCALE, FactorFamily, as_template, compact, exposure_for


@registry._add
class FactorModel(FactorFamily):
    r"""Lifetimes under any mix of independent risk factors.

    Each factor proposes a time of failure for each of its members. A component's lifetime is the earliest of those
    times, multiplied by its scale :math:`\sigma_i`. So the survival function is

    .. math::

        S(x) = \exp\Bigl(-\sum_j h_j(z)\Bigr), \qquad z_i = x_i / \sigma_i,

    where :math:`h_j` is the term of factor :math:`j`. `MOExponential` gives the terms of shocks and subordinators, and
    each other kind of factor gives its own.

    Parameters
    ----------
    exposure : `Exposure`, or any form that `Exposure.parse` takes
        The components' loadings on the factors. A fatal shock's column holds 0 or 1.
    factors : one factor, or one per column
        Each is a number (the rate of a fatal shock), a `HazardCurve`, a `Subordinator`, a `CIR` intensity, or an
        instance of a class in `mrf_stats.factors`.
    scale : float, or one per component
        The positive multipliers :math:`\sigma_i` of the lifetimes.
    seed : int, Generator or RandomState, optional
        The seed of `rvs`. By default it uses numpy's global generator.

    Notes
    -----
    On the class, `fit` needs ``factors``, where a class such as `CIR` or `Gamma` can stand for an instance. It also
    takes ``exposure``, by default one common factor.

    Examples
    --------
    >>> from mrf_stats import CIR, FactorModel, Gamma
    >>> model = FactorModel("1 0.5; 2 1", [CIR(0.4, 0.05, 0.3, 0.02), 0.03 * Gamma(1.5)])
    >>> round(float(model.sf([5, 5])), 4)
    0.5757
    """

    factors: FloatArray | tuple[Entry, ...]
    scale: FloatArray

    _fields = {"factors": RATES, "scale": SCALE}

    @refusing_derived_fits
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
        """The constructor and the arguments that rebuild this model."""
        return Recipe(
            FactorModel, None, {"exposure": self._exposure, "factors": compact(self._entries), "scale": self._scale}
        )

    @classmethod
    def _template(  # type: ignore[override]
        cls, dim: int, names: Names, exposure: ExposureLike | None = None, factors: object = None
    ) -> FactorModel:
        """The model that a fit starts from, with the given kinds of factor; by default one that hits all components."""
        if factors is None:
            raise ValueError(
                "factors is missing: FactorModel.fit needs the kinds of factor, as in factors=[CIR, Gamma]."
            )
        exposure = exposure_for(dim if exposure is None else exposure, dim, names)
        listed = objects("factors", factors, exposure.shape[1], "factor", exposure.factors)
        return cls(exposure, [as_entry(f"factors[{j}]", as_template(entry)) for j, entry in enumerate(listed)])
