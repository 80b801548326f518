"""Su and Furman's multiple risk factor Pareto distribution."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from .._core import limits, randomness
from .._core.aligned_arguments import by_component, labelled_like
from .._core.checks import HALF_LINE, OPEN_PROBABILITY, POSITIVE, positions, read_only, vector, within
from .._core.types import Array, FloatArray, Key, Names, Rng, Seed, Size, Summary, Values
from .._core.unpacking import refusing_derived_fits
from .._distributions.model import Model, Recipe
from .._exposure import Exposure
from .._exposure.matrix import ExposureLike
from .._numerics.arrays import by_blocks
from .._numerics.draws import log_gamma
from .._numerics.logspace import log_rising, quiet
from .._registry import registry
from ..factors import ComonotonicShock, GammaFrailty
from .factor_family import SCALE, SHAPES, FactorFamily, exposure_for

_MOST_SHOWN = 8  # a repr lists at most so many comonotonic factors
_LARGEST_QUICK_VALUE = 1e100  # larger points could overflow, so they are evaluated with numpy's warnings off


class _ArnoldDensity(NamedTuple):
    """The log density under one frailty on all components: ``constant - power * log1p(x . weights)``."""

    constant: float
    power: float
    weights: Array


def _preset_exposure(
    make: Callable[[int], ExposureLike], shape: ArrayLike, scale: ArrayLike, extra_factors: int | None
) -> Exposure:
    """The exposure ``make(d)``, with the dimension d and the components' names taken from ``scale``.

    If ``scale`` is one number, d is the length of ``shape`` less ``extra_factors``. With None there, ``shape`` cannot
    tell the dimension.
    """
    names = list(scale.keys()) if hasattr(scale, "keys") else None
    dim = len(names) if names else np.size(scale)
    if not names and np.ndim(scale) == 0:
        if extra_factors is None or np.size(shape) <= max(extra_factors, 1):
            raise ValueError(f"scale={scale!r} does not tell the dimension; pass one scale per component.")
        dim = np.size(shape) - extra_factors
    return Exposure(make(dim), getattr(scale, "index", None) if hasattr(scale, "iloc") else names)


@registry._add
class MRFPareto(FactorFamily):
    r"""Su and Furman's multivariate Pareto distribution, for heavy tails.

    Each factor has a random hazard rate with a gamma distribution. A *frailty* strikes each of its members at a time of
    its own. A *comonotonic* factor strikes them all in one event. With :math:`z_i = x_i / \sigma_i`, and :math:`M_j`
    the members of factor :math:`j`, the survival function is

    .. math::

        S(x) = \prod_{j \text{ comonotonic}} \Bigl(1 + \max_{i \in M_j} z_i\Bigr)^{-\xi_j}
        \prod_{j \text{ frailty}} \Bigl(1 + \sum_{i \in M_j} z_i\Bigr)^{-\xi_j}.

    Each margin is a Lomax distribution (Pareto of the second kind), whose tail index is the sum of the shapes of its
    factors.

    Parameters
    ----------
    exposure : `Exposure`, or any form that `Exposure.parse` takes
        A matrix of zeros and ones, with a row for each component and a column for each factor.
    shape : float, or one per factor
        The shapes :math:`\xi_j`, each at least 0.
    scale : float, or one per component
        The positive scales :math:`\sigma_i`.
    comonotonic : list of positions or names, or boolean mask, optional
        The comonotonic factors. By default all factors are frailties.
    seed : int, Generator or RandomState, optional
        The seed of `rvs`. By default it uses numpy's global generator.

    Notes
    -----
    On the class, `fit` takes ``exposure``, which is "auto" or by default one common factor, and ``comonotonic``.

    Examples
    --------
    >>> from mrf_stats import MRFPareto
    >>> model = MRFPareto("1 1 0; 1 0 1", shape=[2.0, 0.7, 1.1], scale=[100, 250], comonotonic=[0])
    >>> round(float(model.sf([50, 80])), 4), round(float(model.tie_probability()), 4)
    (0.2466, 0.5263)
    """

    shape: FloatArray
    scale: FloatArray
    comonotonic: NDArray[np.bool_]

    _fields = {"shape": SHAPES, "scale": SCALE}
    _has_additive_strengths = True

    @refusing_derived_fits
    def __init__(
        self,
        exposure: ExposureLike,
        shape: ArrayLike,
        scale: ArrayLike = 1.0,
        comonotonic: Key | Sequence[Key] | Array | None = None,
        *,
        seed: Seed = None,
    ) -> None:
        exposure = Exposure.parse(exposure)
        exposure._require_entries(
            exposure._columns.data == 1, "MRFPareto takes only 0 or 1; FactorModel takes loadings"
        )
        count = exposure.shape[1]
        names = exposure.factors
        shapes = SHAPES.read("shape", shape, count, names).tolist()
        chosen: object = [] if comonotonic is None else comonotonic
        if isinstance(chosen, pd.Series) and chosen.dtype.kind == "b":
            chosen = labelled_like("comonotonic", chosen, "shape", shape, names)
        together = set(positions("comonotonic", chosen, count, names, "factor"))
        factors = [(ComonotonicShock if j in together else GammaFrailty)(value) for j, value in enumerate(shapes)]
        self._assemble(exposure, factors, scale, seed)

    @cached_property
    def _shape(self) -> Array:
        """The shape parameter of each factor's gamma-distributed hazard rate, as a read-only array."""
        return read_only(np.array([cast(GammaFrailty | ComonotonicShock, factor).shape for factor in self._entries]))

    def _recipe(self) -> Recipe:
        """The constructor and the arguments that rebuild this model."""
        together = read_only(np.array([isinstance(factor, ComonotonicShock) for factor in self._entries]))
        arguments = {"exposure": self._exposure, "shape": self._shape, "scale": self._scale, "comonotonic": together}
        return Recipe(MRFPareto, None, arguments)

    def _shown_arguments(self) -> dict[str, str]:
        """The text of each argument in the repr. ``comonotonic`` is a short list of positions, or absent if empty."""
        shown = super()._shown_arguments()
        del shown["comonotonic"]
        comonotonic = np.flatnonzero(self._recipe().arguments["comonotonic"]).tolist()
        if comonotonic:
            listed = ", ".join(map(str, comonotonic[:_MOST_SHOWN]))
            shown["comonotonic"] = f"[{listed}, ...]" if len(comonotonic) > _MOST_SHOWN else f"[{listed}]"
        return shown

    @classmethod
    def _template(  # type: ignore[override]
        cls,
        dim: int,
        names: Names,
        exposure: ExposureLike | None = None,
        comonotonic: Key | Sequence[Key] | Array | None = None,
    ) -> MRFPareto:
        """The model that a fit starts from, whose equal shapes give the margins a mean tail index of 2."""
        exposure = exposure_for(dim if exposure is None else exposure, dim, names)
        return cls(exposure, 2.0 * dim / exposure._columns.nnz, 1.0, comonotonic)

    @classmethod
    def arnold(cls, shape: float, scale: ArrayLike, *, seed: Seed = None) -> MRFPareto:
        """Arnold's multivariate Pareto distribution, which has one frailty on all components.

        ``shape`` is one number. ``scale`` has an entry for each component, and so sets the dimension.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> MRFPareto.arnold(2.5, [1, 2])
        MRFPareto(exposure=2, shape=2.5, scale=[1, 2])
        """
        return cls(_preset_exposure(int, shape, scale, None), shape, scale, seed=seed)

    @classmethod
    def flexible_i(cls, shape: ArrayLike, scale: ArrayLike, *, seed: Seed = None) -> MRFPareto:
        """Chiragiev and Landsman's type I, with a private frailty for each component and a common one.

        ``shape`` has d + 1 entries, with that of the common frailty last. ``scale`` is as in the constructor.
        """
        exposure = _preset_exposure(Exposure.common_shock, shape, scale, 1)
        return cls(exposure, by_component("shape", shape, exposure.components, after=1), scale, seed=seed)

    @classmethod
    def flexible_ii(cls, shape: ArrayLike, scale: ArrayLike, *, seed: Seed = None) -> MRFPareto:
        """Chiragiev and Landsman's type II, in which frailty j hits component j and all later ones.

        ``shape`` has d entries. ``scale`` is as in the constructor.
        """
        exposure = _preset_exposure(Exposure.nested, shape, scale, 0)
        return cls(exposure, by_component("shape", shape, exposure.components), scale, seed=seed)

    @classmethod
    def asimit(cls, shape: ArrayLike, scale: ArrayLike, *, seed: Seed = None) -> MRFPareto:
        """Asimit, Furman and Vernic's model, with a private factor for each component and a comonotonic common one.

        ``shape`` has d + 1 entries, with that of the common factor last. ``scale`` is as in the constructor.
        """
        exposure = _preset_exposure(Exposure.common_shock, shape, scale, 1)
        return cls(exposure, by_component("shape", shape, exposure.components, after=1), scale, [-1], seed=seed)

    @classmethod
    def from_default_probability(
        cls,
        exposure: ExposureLike,
        shape: ArrayLike,
        probability: ArrayLike,
        horizon: ArrayLike,
        comonotonic: Key | Sequence[Key] | Array | None = None,
        *,
        seed: Seed = None,
    ) -> MRFPareto:
        """The model whose scales give each component a stated probability of failing by a horizon.

        Parameters
        ----------
        exposure, shape
            As in the constructor.
        probability : float, or one per component
            Strictly between 0 and 1.
        horizon : float, or one per component
            A positive time.
        comonotonic, seed
            As in the constructor.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> model = MRFPareto.from_default_probability(2, 10 / 3, 0.3198, 15)
        >>> model.params["scale"].round(2)
        array([122.39, 122.39])
        """
        unit = cls(exposure, shape, 1.0, comonotonic)
        horizon = labelled_like("horizon", horizon, "probability", probability, unit.names)
        probability = vector("probability", probability, OPEN_PROBABILITY, unit.dim, "component", unit.names)
        horizon = vector("horizon", horizon, POSITIVE, unit.dim, "component", unit.names)
        scale = horizon / np.expm1(-np.log1p(-probability) / (unit.exposure._rows @ unit._shape))
        return cls(unit.exposure, shape, scale, comonotonic, seed=seed)

    @cached_property
    def _arnold(self) -> _ArnoldDensity | None:
        """The coefficients of the log density constant - power * log(1 + x . weights); None if it has another form.

        It has that form, Arnold's Pareto law, if the model amounts to one gamma frailty shared by all components.
        """
        shape = self._law.arnold_shape()
        if shape is None:
            return None
        constant = float(log_rising(shape, self._dim)[-1] - np.log(self._scale).sum())
        return _ArnoldDensity(constant, power=shape + self._dim, weights=1 / self._scale)

    def _logpdf(self, x: Array, censored: Array | None, singular: bool) -> Values:
        """The log density, in closed form for uncensored, non-negative points under a single shared gamma frailty."""
        if censored is not None or self._arnold is None:
            return super()._logpdf(x, censored, singular)
        constant, power, weights = self._arnold
        if x.ndim == 1 and x.min() >= 0 and x.max() < _LARGEST_QUICK_VALUE:
            return np.float64(constant - power * math.log1p(x.dot(weights)))
        flat = x.reshape(-1, self._dim)
        general_logpdf = super()._logpdf

        def block(rows: slice) -> Array:
            points = flat[rows]
            if points.min(initial=0) >= 0:
                return constant - power * np.log1p(points @ weights)
            return np.asarray(general_logpdf(points, None, True))

        return quiet(by_blocks)(block, len(flat), self._dim).reshape(x.shape[:-1])[()]

    def frailty(self) -> MultivariateGamma:
        """The joint distribution of the components' random hazard rates.

        A component's rate is the sum of its factors' gamma variables, divided by its scale. Without comonotonic
        factors, the Laplace transform of the rates is this model's survival function.

        Returns
        -------
        `MultivariateGamma`

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> MRFPareto.flexible_i([1, 2, 3], [1, 10]).frailty().mean()
        array([4. , 0.5])
        """
        return MultivariateGamma(self)


class MultivariateGamma(Model):
    """The distribution of a Pareto model's random hazard rates, from `MRFPareto.frailty`."""

    def __init__(self, pareto: MRFPareto) -> None:
        self._pareto = pareto
        self._dim = pareto.dim
        self._names = pareto.names
        self._source = pareto._source
        # The rates are this sparse (components, factors) matrix times the factors' gamma variables.
        self._weights = pareto.exposure._rows.multiply(1 / pareto._scale[:, None]).tocsr()

    def _recipe(self) -> Recipe:
        """The call that rebuilds this distribution: ``frailty()`` of its Pareto model."""
        return Recipe(self._pareto, "frailty", {})

    def mean(self) -> Summary:
        """The mean of each rate."""
        return self._vector(self._weights @ self._pareto._shape)

    def cov(self) -> Summary:
        """The covariance matrix of the rates."""
        limits.require(self._dim**2, limits.DENSE_CELLS, "The size of this matrix", "take a marginal() first")
        return self._matrix((self._weights.multiply(self._pareto._shape) @ self._weights.T).toarray())

    @quiet
    def laplace(self, t: ArrayLike) -> Values:
        r"""The Laplace transform of the rates.

        For the rates :math:`V_i`, this is :math:`E \exp(-\sum_i t_i V_i)`. ``t`` is non-negative, of shape (..., d).
        """
        t = within("t", self._points("t", t), HALF_LINE, allow_nan=True)
        active = self._pareto._shape > 0
        loads = (self._weights.T @ t.reshape(-1, self._dim).T)[active]
        return np.exp(-self._pareto._shape[active] @ np.log1p(loads)).reshape(t.shape[:-1])[()]

    @quiet
    def rvs(
        self, size: Size = None, random_state: Seed = None, *, rng: Rng = None, as_frame: bool = False
    ) -> FloatArray | pd.DataFrame:
        """Exact random draws, of shape ``size + (d,)``. The arguments are as in `Distribution.rvs`."""
        shape = randomness.as_shape(size, max(self._weights.shape))
        stream = randomness.stream(randomness.draw_entropy(self._source, random_state, rng), 0)
        n = int(np.prod(shape))
        gammas = np.exp([log_gamma(stream, value, n) for value in self._pareto._shape])
        return self._sample(np.ascontiguousarray((self._weights @ gammas).T), shape, as_frame)
