"""Bernhart, Mai and Scherer's min-stable multivariate exponential distributions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from .._core import limits, randomness
from .._core.checks import NON_NEGATIVE, objects, within
from .._core.types import FloatArray, Names, Rng, Seed, Size
from .._core.unpacking import refusing_derived_fits
from .._distributions.model import Recipe
from .._exposure import Exposure
from .._exposure.matrix import ExposureLike
from .._laws.factor.law import FactorLaw
from .._levy.subordinators import Stable, Subordinator
from .._numerics.logspace import quiet
from .._registry import registry
from .._transforms.base import ExponentialMeans, Scaling
from ..factors import MinStableF1, MinStableF2
from ..factors._min_stable import MinStableFactor
from .factor_family import SCALE, SHAPES, FactorFamily, as_template, exposure_for


class MinStable(FactorFamily):
    """What `MSMVE_F1` and `MSMVE_F2` share. ``_kind`` is the class that makes a factor of each subordinator."""

    subordinator: tuple[Subordinator, ...]
    scale: FloatArray

    _fields = {"subordinator": SHAPES, "scale": SCALE}
    _kind: ClassVar[type[MinStableFactor]]

    @refusing_derived_fits
    def __init__(
        self,
        exposure: ExposureLike,
        subordinator: Subordinator | Sequence[Subordinator] | Mapping[str, Subordinator],
        scale: ArrayLike = 1.0,
        *,
        seed: Seed = None,
    ) -> None:
        exposure = Exposure.parse(exposure)
        listed = objects("subordinator", subordinator, exposure.shape[1], "factor", exposure.factors)
        distinct = {id(entry): entry for entry in listed}  # columns with one subordinator share one factor object
        factors = {key: self._kind(entry) for key, entry in distinct.items()}
        self._assemble(exposure, [factors[id(entry)] for entry in listed], scale, seed)

    def _scaling(self, law: FactorLaw) -> Scaling:
        """The scaling under which each exponential margin has its entry of ``scale`` as its mean."""
        return ExponentialMeans(self._scale, law.unit_hazards())

    def _recipe(self) -> Recipe:
        """The public class and the arguments that rebuild this model."""
        subordinators = tuple(cast(MinStableFactor, factor).subordinator for factor in self._entries)
        cls = MSMVE_F1 if self._kind is MinStableF1 else MSMVE_F2
        return Recipe(cls, None, {"exposure": self._exposure, "subordinator": subordinators, "scale": self._scale})

    @classmethod
    def _template(  # type: ignore[override]
        cls, dim: int, names: Names, exposure: ExposureLike | None = None, subordinator: object = Stable
    ) -> Self:
        """The model that a fit starts from; by default, one `Stable` factor on all components."""
        exposure = exposure_for(dim if exposure is None else exposure, dim, names)
        listed = objects("subordinator", subordinator, exposure.shape[1], "factor", exposure.factors)
        return cls(exposure, cast(list[Subordinator], [as_template(entry) for entry in listed]))

    @quiet
    def sample_paths(
        self, times: ArrayLike, size: Size = None, random_state: Seed = None, *, rng: Rng = None
    ) -> FloatArray:
        """Random paths of each component's cumulative hazard.

        A component fails when its path crosses a unit exponential threshold of its own. Paths are exact for
        `CompoundPoisson` in `MSMVE_F2`. Otherwise the sizes of jumps come from a grid about 2% apart, and all but the
        100,000 largest jumps of a path are replaced by their mean drift.

        Parameters
        ----------
        times : array_like, shape (m,)
            The non-negative times at which the paths are read.
        size, random_state, rng
            As in `rvs`.

        Returns
        -------
        ndarray of shape ``size + (m, d)``

        Examples
        --------
        >>> import numpy as np
        >>> from mrf_stats import CompoundPoisson, MSMVE_F2
        >>> MSMVE_F2(2, CompoundPoisson(2.0)).sample_paths(np.linspace(0, 3, 50), 4, random_state=0).shape
        (4, 50, 2)
        """
        times = np.atleast_1d(within("times", times, NON_NEGATIVE))
        shape = randomness.as_shape(size, times.size * self._dim)
        limits.require(times.size * self._dim, limits.DENSE_CELLS, "The size of one path", "take fewer times")
        if times.ndim > 1:
            raise ValueError(f"times has shape {times.shape}; pass a flat list of times.")
        stream = randomness.stream(randomness.draw_entropy(self._source, random_state, rng), 0)
        z = self._transformed.transform.forward(np.repeat(times[:, None], self._dim, 1))
        paths = np.tile(self._law.private_hazards(z), (int(np.prod(shape)), 1, 1))
        for term in self._law.shared_terms:
            paths[:, :, term.members] += term.sample_paths(stream, len(paths), z[:, term.members])  # type: ignore[attr-defined]
        return paths.reshape(*shape, *z.shape)


@registry._add
class MSMVE_F1(MinStable):
    r"""Exponential lifetimes whose early failures come close together, but never tie (min-stable family F1).

    In this family of Bernhart, Mai and Scherer, each factor has a cumulative hazard :math:`H_j(t)`, which is the
    average of a subordinator from 0 to :math:`t`. You specify it by :math:`\Psi_j(x) = -\log E\, e^{-x H_j(1)}`. The
    survival function is :math:`S(x) = \exp(-\sum_j h_j(z))`, where :math:`z_i = x_i / (\sigma_i r_i)` and
    :math:`r_i = \sum_j \Psi_j(a_{ij})`.

    For one factor, number its members so that :math:`0 = z_0 < z_1 \le \dots \le z_d`. Its term is

    .. math::

        h(z) = \sum_{k=1}^d \frac{y_{k-1} \Psi(y_{k-1}) - y_k \Psi(y_k)}{\sum_{i \ge k} a_i / z_i},
        \qquad y_k = \sum_{i > k} a_i \Bigl(1 - \frac{z_k}{z_i}\Bigr).

    Parameters
    ----------
    exposure : `Exposure`, or any form that `Exposure.parse` takes
        The non-negative loadings :math:`a_{ij}`. An integer puts that many like components on one factor.
    subordinator : `Subordinator`, or one per factor
        Its Laplace exponent is :math:`\Psi_j`. Its Lévy density, or rate of jumps by size, must never increase, which
        rules out `Poisson`. It may not vary with time.
    scale : float, or one per component
        The means :math:`\sigma_i` of the exponential margins.
    seed : int, Generator or RandomState, optional
        The seed of `rvs`. By default it uses numpy's global generator.

    Notes
    -----
    On the class, `fit` takes ``exposure``, by default one common factor, and ``subordinator``, by default `Stable`.

    Examples
    --------
    >>> from mrf_stats import MSMVE_F1, Stable
    >>> round(float(MSMVE_F1(10, Stable(0.5)).tail_dependence().lower[0, 1]), 4)
    0.5858
    """

    _kind = MinStableF1


@registry._add
class MSMVE_F2(MinStable):
    r"""Exponential lifetimes like those of F1, whose shocks fade more slowly (min-stable family F2).

    In this family of Bernhart, Mai and Scherer, a factor's hazard rate at :math:`t` is the value of a subordinator
    divided by :math:`t`. The survival function is :math:`S(x) = \exp(-\sum_j h_j(z))`, with :math:`\Psi` and :math:`z`
    as in `MSMVE_F1`. Each :math:`\Psi` must be a *complete Bernstein function*, which is one of the form
    :math:`\Psi(x) = b x + \int_0^\infty x / (x + s)\, \rho(ds)`.

    For one factor, number its members so that :math:`z_1 \le \dots \le z_d`, and let :math:`A_k = \sum_{i \ge k} a_i`.
    Its term is

    .. math::

        h(z) = \sum_{k=1}^d a_k z_k \Bigl[ b + \int_0^\infty \frac{s}{(s + A_k)(s + A_{k+1})}
        \prod_{i > k} \Bigl(\frac{z_k}{z_i}\Bigr)^{a_i / s} \rho(ds) \Bigr].

    Parameters
    ----------
    exposure : `Exposure`, or any form that `Exposure.parse` takes
        The non-negative loadings :math:`a_{ij}`. An integer puts that many like components on one factor.
    subordinator : `Subordinator`, or one per factor
        Its Laplace exponent is :math:`\Psi`. Every built-in one will do, except `Poisson` and those that vary with
        time.
    scale : float, or one per component
        The means of the exponential margins.
    seed : int, Generator or RandomState, optional
        The seed of `rvs`. By default it uses numpy's global generator.

    Notes
    -----
    On the class, `fit` takes ``exposure``, by default one common factor, and ``subordinator``, by default `Stable`.

    Examples
    --------
    >>> from mrf_stats import CompoundPoisson, MSMVE_F2
    >>> round(float(MSMVE_F2(3, CompoundPoisson(1.0), scale=[1, 2, 4]).sf([1, 2, 4])), 4)
    0.2231
    """

    _kind = MinStableF2
