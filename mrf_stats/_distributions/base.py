"""``Distribution``, whose methods read their arguments, delegate the mathematics and label the results."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core import randomness
from .._core.aligned_arguments import paired
from .._core.checks import (
    ANY_NUMBER,
    HALF_LINE,
    PROBABILITY,
    REAL,
    as_floats,
    brief,
    choice,
    integer,
    objects,
    scalar,
    within,
)
from .._core.errors import WrongTypeError
from .._core.observations import read_observations
from .._core.parallel import Progress
from .._core.tables import censoring_mask
from .._core.types import (
    Argument,
    Array,
    ByComponent,
    FloatArray,
    Key,
    Names,
    Rng,
    Seed,
    Size,
    Summary,
    Values,
    Workers,
)
from .._exposure.matrix import ExposureLike
from .._fitting.parameters import Estimable
from .._fitting.tables.margins import with_chosen_margins, with_families
from .._fitting.tables.result import FitResult, fit
from .._hazards.any_law import as_hazard, as_margin
from .._hazards.curves import Curve
from .._hazards.scipy_family import FamilyHazard
from .._hazards.scipy_laws import Frozen
from .._laws.base import Law, for_ranks
from .._laws.derived.conditional import ConditionalLaw
from .._laws.derived.reflected import reflected
from .._levy.subordinators import Subordinator
from .._measures import conditional_means, ties
from .._measures.entropy import mutual_information
from .._measures.matrices import covariances, rank_correlations, require_feasible_matrix, tail_matrices
from .._measures.stable_tail import has_min_stable_copula, stable_tail
from .._numerics.logspace import quiet
from .._plotting.models import KINDS
from .._registry import Entry, registry
from .._transforms import rosenblatt
from .._transforms.composed import on_baselines
from .._transforms.lost_tails import LOG_SMALLEST
from .._transforms.margins import Margins
from .._transforms.transformed_law import TransformedLaw
from .._univariate.base import UnivariateLaw, levels, vectorised
from .._univariate.counts import CountLaw
from .._univariate.order import order_statistic_law
from . import calibration
from .copula import SurvivalCopula, require_no_atoms
from .dependence import Decomposition, TailDependence, kendall_function_of, where_known
from .evaluation import Evaluator, broadcast_together
from .fit_call import (
    exposure_from_data,
    read_fixed,
    read_method,
    require_searchable,
    structure_keywords,
)
from .margins import MarginalLaws
from .model import Recipe, as_argument
from .pair_conditions import FurtherConditions, PairConditions, hazard_rates
from .parameter_tree import ParameterTree
from .systems import lifetime_of_system, read_groups
from .unfrozen import AlsoUnfrozen, OnClassOrModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Distribution(ParameterTree):
    """The base class of all multivariate distributions, with the methods that they share.

    A distribution describes :math:`d` *components* :math:`X_i`, such as lifetimes or losses. It is frozen: its
    parameters are set when it is built. You do not call this class, but a family such as `MRFPareto`.

    Notes
    -----
    - An argument that chooses a component takes its position, counted from 0, or its name.
    - The last axis of a point holds the components. Points of shape (..., d) give results of shape (...), and a point
      with a NaN gives NaN.
    - If the components have names, summaries such as `mean` and `corr` are pandas objects, and labelled arguments are
      matched by name. Otherwise summaries are arrays.
    - A *margin* is the distribution of one component. A *tie* is the failure of several components in one event.
    - The entries of `params` are also read-only attributes, such as ``model.scale``.
    - As in scipy, `sf`, `cdf`, `pdf`, their logarithms, `rvs` and `entropy` can be called on a family's class, with the
      constructor's arguments after the point: ``MRFPareto.sf(x, 2, shape=3.0)``.
    - Distributions can be pickled, and compared with ``==``.

    Examples
    --------
    >>> from mrf_stats import Distribution, MRFPareto
    >>> isinstance(MRFPareto(2, 3.0), Distribution)
    True
    """

    _has_additive_strengths = False  # whether a pair shares the sum of its factors' numbers, as "auto" needs

    def _start(self, joint: TransformedLaw, names: Names, seed: Seed) -> None:
        """Set the law, the names and the random state, as every constructor must."""
        self._transformed = joint
        self._dim = joint.law.dim
        self._names = names
        self._source = randomness.as_source("seed", seed)

    @cached_property
    def _margins(self) -> MarginalLaws:
        return MarginalLaws(self._transformed)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self._transformed, self._margins)

    def _margin(self, i: int) -> UnivariateLaw:
        """A new object for the law of the component at position i."""
        return self._margins[i]

    def _each_margin(self, quantity: Callable[[UnivariateLaw], ArrayLike]) -> Array:
        """The ``quantity`` of every component's margin, with the components on a new last axis."""
        return self._margins.each(quantity)

    def _at_horizon(self, t: float) -> TransformedLaw:
        """The law on a scale of time that holds ``t``. It warns or refuses if a margin's tail is lost there."""
        return self._evaluator.at_horizon(t)

    @property
    def params(self) -> dict[str, Argument]:
        """A dict of the constructor's arguments, in its order, with single values broadcast."""
        return {name: as_argument(value) for name, value in self._recipe().arguments.items()}

    if not TYPE_CHECKING:  # each family declares its own attributes, so that a checker still catches a misspelt one

        def __getattr__(self, name: str) -> Argument:
            """The entry ``name`` of `params`."""
            if not name.startswith("_") and not hasattr(type(self), name) and name in (params := self.params):
                return params[name]
            return object.__getattribute__(self, name)  # which raises the usual error

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.params})

    @property
    def paper(self) -> Entry:
        """The `Entry` of the `registry` that lists this model's sources."""
        maker = self._recipe().maker
        return maker.paper if isinstance(maker, Distribution) else registry[maker.__name__]

    # Probabilities, densities and draws

    @quiet
    def support(self) -> tuple[Summary, Summary]:
        """The lower ends and the upper ends of the margins' ranges, as a pair."""
        low, high = self._transformed.transform.support()
        return self._vector(low), self._vector(high)

    @AlsoUnfrozen
    @quiet
    def logsf(self, x: ArrayLike) -> Values:
        """The logarithm of `sf`, which stays finite far into the tail."""
        return self._evaluator.logsf(self._points("x", x), -np.inf)

    @AlsoUnfrozen
    @quiet
    def sf(self, x: ArrayLike) -> Values:
        """The joint survival function, or probability that every component exceeds its value.

        With more than one component, this is not ``1 - cdf``.

        Parameters
        ----------
        x : array_like, shape (..., d)

        Returns
        -------
        float or ndarray of shape (...)

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> MRFPareto(2, 1.0).sf([[1, 2], [0, 1]])
        array([0.25, 0.5 ])
        """
        return np.exp(self._evaluator.logsf(self._points("x", x), LOG_SMALLEST))

    def _log_box(self, x: ArrayLike, lower_limit: ArrayLike | None) -> Array:
        """log P(lower_limit < X <= x), for the arguments as a user passed them."""
        high = self._points("x", x)
        if lower_limit is None:
            return self._evaluator.log_box(np.full(self._dim, -np.inf), high)
        low = as_floats("lower_limit", self._beside("lower_limit", lower_limit, x))
        if low.shape[-1:] in ((), (1,)):
            low = low + np.zeros(self._dim)
        return self._evaluator.log_box(low, high)

    @AlsoUnfrozen
    @quiet
    def cdf(self, x: ArrayLike, *, lower_limit: ArrayLike | None = None) -> Values:
        """The probability that no component exceeds its value.

        Small probabilities keep their relative accuracy.

        Parameters
        ----------
        x : array_like, shape (..., d)
        lower_limit : array_like, optional
            If given, the result is the probability of the box ``lower_limit < X <= x``. It is broadcast with ``x``.

        Returns
        -------
        float or ndarray of shape (...)

        Warns
        -----
        `ApproximationWarning`
            If the result has to be estimated from a fixed set of draws. The message states the error.

        Examples
        --------
        >>> from mrf_stats import Exposure, MOExponential
        >>> f"{MOExponential(Exposure.common_shock(2), [1, 2, 0.5]).cdf([1e-20, 1e-20]):.1e}"
        '5.0e-21'
        """
        return np.exp(self._log_box(x, lower_limit))[()]

    @AlsoUnfrozen
    @quiet
    def logcdf(self, x: ArrayLike, *, lower_limit: ArrayLike | None = None) -> Values:
        """The logarithm of `cdf`, with the same arguments."""
        logs = self._log_box(x, lower_limit)
        if lower_limit is None and np.any(logs == -np.inf):
            self._evaluator.require_true_zeros(self._points("x", x)[logs == -np.inf])
        return logs[()]

    def _logpdf(self, x: Array, censored: Array | None, singular: bool) -> Values:
        """The log density at an array of points, unchecked. A family may put a closed form in its place."""
        mask = np.zeros(self._dim, bool) if censored is None else censored
        observed, x = broadcast_together("censored", ~mask, x)
        flat = x.reshape(-1, self._dim), observed.reshape(-1, self._dim)
        return quiet(self._transformed.logpdf)(*flat, bool(singular)).reshape(x.shape[:-1])[()]

    def _log_density(self, x: ArrayLike, censored: ArrayLike | None, singular: bool, floor: float) -> Values:
        """The log density for the arguments as a user passed them, refused if it is lost above the log ``floor``."""
        mask = None if censored is None else censoring_mask(self._beside("censored", censored, x))
        points = self._points("x", x)
        logs = self._logpdf(points, mask, singular)
        self._evaluator.require_known_density(points, mask, logs, floor)
        return logs

    @AlsoUnfrozen
    def logpdf(self, x: ArrayLike, *, censored: ArrayLike | None = None, singular: bool = True) -> Values:
        """The logarithm of `pdf`, with the same arguments. It stays finite far into the tail."""
        return self._log_density(x, censored, singular, -np.inf)

    @AlsoUnfrozen
    @quiet
    def pdf(self, x: ArrayLike, *, censored: ArrayLike | None = None, singular: bool = True) -> Values:
        """The density, with one dimension for each distinct event.

        Coordinates that are equal after division by their scales count as one event, if some factor can hit them all at
        once. The density of that event is measured along its lowest-numbered member. So the density integrates to 1
        over all patterns of ties together.

        Parameters
        ----------
        x : array_like, shape (..., d)
        censored : array_like of bool, shape (..., d), optional
            True where only ``X > x`` is known. The result is then the likelihood of that observation.
        singular : bool
            If False, ties are left out, and equal coordinates too get the ordinary density in d dimensions.

        Returns
        -------
        float or ndarray of shape (...)

        Examples
        --------
        >>> from mrf_stats import Exposure, MOExponential
        >>> model = MOExponential(Exposure.common_shock(2), [1, 2, 0.5])
        >>> model.pdf([[0.1, 0.2], [0.2, 0.2]]).round(4)
        array([1.372 , 0.2483])
        >>> round(float(model.pdf([0.1, 0.2], censored=[False, True])), 4)
        0.5488
        """
        return np.exp(self._log_density(x, censored, singular, LOG_SMALLEST))

    @AlsoUnfrozen
    def rvs(
        self,
        size: Size = None,
        random_state: Seed = None,
        *,
        rng: Rng = None,
        workers: Workers = 1,
        as_frame: bool = False,
    ) -> FloatArray | pd.DataFrame:
        """Exact random draws.

        Parameters
        ----------
        size : int or tuple of int, optional
            The number of draws. By default there is one, of shape (d,).
        random_state : int, Generator or RandomState, optional
            By default the distribution's own `random_state`.
        rng : optional
            In place of ``random_state``, anything that ``numpy.random.default_rng`` takes.
        workers : int or concurrent.futures.Executor
            A number of threads, or an executor. The draws do not depend on it.
        as_frame : bool
            If True, return a ``DataFrame`` with a row for each draw.

        Returns
        -------
        ndarray of shape ``size + (d,)``, or DataFrame

        Examples
        --------
        >>> from mrf_stats import MSMVE_F1, Stable
        >>> MSMVE_F1(3, Stable(0.5)).rvs((4, 1), random_state=0).shape
        (4, 1, 3)
        """
        shape = randomness.as_shape(size, self._dim)
        if as_frame and len(shape) > 1:
            raise ValueError(f"size={size!r} has several axes, but a frame has one row per draw; pass one integer.")
        entropy = randomness.draw_entropy(self._source, random_state, rng)
        return self._sample(self._evaluator.draws(math.prod(shape), entropy, workers), shape, as_frame)

    def _by_complete_rows(self, f: Callable[[Array], Array], points: Array, as_passed: object) -> Summary:
        """``f`` of the points without a NaN, and NaN for the others, labelled as the argument was ``as_passed``."""
        rows = points.reshape(-1, self._dim)
        is_complete = ~np.isnan(rows).any(1)
        results = np.full(rows.shape, np.nan)
        if is_complete.any():
            results[is_complete] = f(rows[is_complete])
        return self._labelled_like(results.reshape(points.shape), as_passed)

    @quiet
    def inverse_rosenblatt(self, u: ArrayLike) -> Summary:
        """The values at these levels: each component is the quantile at its level, given the earlier components.

        Independent uniform levels give exact draws, ties included. So quasi-random levels give quasi-random draws.

        Parameters
        ----------
        u : array_like, shape (..., d)
            Levels from 0 to 1. After the first, they count to about 1e-13. A level of 0 or 1 gives an end of the
            support, and the later components are then as given a level just inside.

        Returns
        -------
        ndarray of shape (..., d), or a pandas object if ``u`` is one

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> from scipy.stats import qmc
        >>> x = MRFPareto(2, 1.0).inverse_rosenblatt(qmc.Sobol(2, rng=0).random(1024))
        >>> round(float((x > [1, 2]).all(axis=1).mean()), 2)
        0.25
        """
        checked = within("u", self._points("u", u), PROBABILITY, allow_nan=True)
        return self._by_complete_rows(partial(rosenblatt.values_at_levels, self._transformed), checked, u)

    @quiet
    def rosenblatt(self, x: ArrayLike, *, random_state: Seed = None, rng: Rng = None) -> Summary:
        """The levels of these values: each component's probability of being no larger, given the earlier components.

        This is the inverse of `inverse_rosenblatt`. The levels of a sample from this distribution are independent and
        uniform, which makes them residuals for checking a model.

        Parameters
        ----------
        x : array_like, shape (..., d)
        random_state, rng
            As in `rvs`. They matter only for a value of positive probability, such as a tie with an earlier component.
            Its level is drawn uniformly from the jump of the distribution function there.

        Returns
        -------
        ndarray of shape (..., d), or a pandas object if ``x`` is one

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> MRFPareto(2, 1.0).rosenblatt([1, 2]).round(10)
        array([0.5 , 0.75])
        """
        stream = randomness.stream(randomness.draw_entropy(self._source, random_state, rng, use="rosenblatt"), 0)

        def levels_of(rows: Array) -> Array:
            return rosenblatt.levels_of_values(self._transformed, rows, stream.random(rows.shape))

        return self._by_complete_rows(levels_of, self._points("x", x), x)

    # Moments and risk measures

    def mean(self) -> Summary:
        """The mean of each component, which is ``inf`` where it diverges.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> MRFPareto(2, 3.0, [2, 4]).mean()
        array([1., 2.])
        """
        return self._vector(self._each_margin(UnivariateLaw.mean))

    def median(self) -> Summary:
        """The median of each component."""
        return self.value_at_risk(0.5)

    def var(self, q: ArrayLike | None = None) -> Summary:
        """The variance of each component or, if a level ``q`` is given, its `value_at_risk`.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> model = MRFPareto(2, 3.0, 2.0)
        >>> model.var(), model.var(0.875).round(10)
        (array([3., 3.]), array([2., 2.]))
        """
        return self._vector(self._each_margin(UnivariateLaw.var)) if q is None else self.value_at_risk(q)

    def std(self) -> Summary:
        """The standard deviation of each component."""
        return self._vector(self._each_margin(UnivariateLaw.std))

    def value_at_risk(self, q: ArrayLike) -> Summary:
        r"""The value at risk (VaR) of each component, which is its quantile at level ``q``.

        Parameters
        ----------
        q : array_like
            Levels from 0 to 1, such as 0.99.

        Returns
        -------
        ndarray, Series or DataFrame of shape ``q.shape + (d,)``
            The smallest :math:`x` with :math:`P(X_i \le x) \ge q`.
        """
        q = levels(q)
        return self._vector(self._margins.at_levels(UnivariateLaw.ppf, q), q)

    def cte(self, q: ArrayLike) -> Summary:
        r"""The conditional tail expectation of each component, which is its mean beyond its value at risk.

        Parameters
        ----------
        q : array_like
            Levels from 0 to 1, such as 0.99.

        Returns
        -------
        ndarray, Series or DataFrame of shape ``q.shape + (d,)``
            :math:`E[X_i \mid X_i > \mathrm{VaR}_q(X_i)]`, which is ``inf`` where it diverges.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> MRFPareto(2, 3.0, 2.0).cte(0.875).round(10)
        array([4., 4.])
        """
        q = levels(q)
        return self._vector(self._margins.at_levels(lambda margin, q: margin.cte(q), q), q)

    @quiet
    def cov(self) -> Summary:
        """The covariance matrix.

        An entry is ``inf`` if it diverges, and NaN for independent components without a finite mean.
        """
        require_feasible_matrix(self._transformed.law)
        means, variances = np.asarray(self.mean()), np.asarray(self.var())
        units = self._each_margin(lambda margin: margin._centre[1])
        matrix = covariances(self._transformed, means, units, np.ones(self._dim, bool)) * np.outer(units, units)
        np.fill_diagonal(matrix, variances)
        return self._matrix(matrix)

    @quiet
    def corr(self, method: str = "pearson") -> Summary:
        """The correlation matrix, from closed forms or numerical integration.

        Parameters
        ----------
        method : {"pearson", "kendall", "spearman"}
            Pearson's linear correlation, Kendall's tau or Spearman's rho.

        Returns
        -------
        ndarray or DataFrame of shape (d, d)
            An entry is NaN where it is undefined: Pearson's without a finite variance, and the rank correlations of a
            dependent pair in which a lifetime may be infinite.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> MRFPareto(2, 4.0).corr().round(10)
        array([[1.  , 0.25],
               [0.25, 1.  ]])
        """
        if choice("method", method, ("pearson", "kendall", "spearman")) != "pearson":
            return self._matrix(rank_correlations(self._transformed.with_stops(), method))
        require_feasible_matrix(self._transformed.law)
        finite = np.isfinite(spread := np.asarray(self.std()))
        matrix = covariances(self._transformed, np.asarray(self.mean()), spread, finite)
        np.fill_diagonal(matrix, np.where(finite, 1.0, np.nan))
        return self._matrix(np.clip(matrix, -1, 1))

    @AlsoUnfrozen
    @quiet
    def entropy(self) -> np.float64:
        r"""The differential entropy of a distribution without ties.

        This is :math:`-E[\log f(X)]`, where :math:`f` is the density. It is computed in two dimensions, and for
        `MRFPareto.arnold` in any number. Otherwise it is simulated, with a warning that states the error.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> round(float(MRFPareto(2, 1.0).entropy()), 4)
        3.8069
        """
        shared = mutual_information(self._transformed.law)
        return self._each_margin(lambda margin: margin.entropy()).sum() - shared

    # Failures in their order

    @quiet
    def order_statistic(self, k: int) -> UnivariateLaw:
        """The distribution of the time of the ``k``-th failure.

        Parameters
        ----------
        k : int
            From 1 to d. Components that fail together each count.

        Returns
        -------
        `UnivariateLaw`
            Its ``sf(x)`` is the probability that fewer than ``k`` components have failed by ``x``.

        Examples
        --------
        >>> from mrf_stats import Exposure, MOExponential
        >>> round(float(MOExponential(Exposure.independent(3), 1.0).order_statistic(2).mean()), 6)
        0.833333
        """
        k = integer("k", k, 1, self._dim)
        law = self._margin(0) if self._dim == 1 else order_statistic_law(self._transformed, k, self._margins.distinct())
        return law._made_by(self, "order_statistic", k)

    def min(self) -> UnivariateLaw:
        """The distribution of the first failure, as a `UnivariateLaw`."""
        return self.order_statistic(1)

    def max(self) -> UnivariateLaw:
        """The distribution of the last failure, as a `UnivariateLaw`."""
        return self.order_statistic(self._dim)

    @quiet
    def system(
        self, paths: Iterable[Iterable[Key]] | None = None, cuts: Iterable[Iterable[Key]] | None = None
    ) -> UnivariateLaw:
        """The distribution of the lifetime of a system of these components.

        Parameters
        ----------
        paths, cuts : list of lists of int or str
            Pass one of the two. The system works while all the components of some path work, or until all those of
            some cut have failed. So `min` has one path with everyone, and `max` has one such cut.

        Returns
        -------
        `UnivariateLaw`

        Warns
        -----
        `ApproximationWarning`
            If there are too many paths for an exact law, so that it is simulated. The message states the error.

        Examples
        --------
        >>> from mrf_stats import Exposure, MOExponential
        >>> bridge = MOExponential(Exposure.independent(5), 1.0).system([[0, 3], [1, 4], [0, 2, 4], [1, 2, 3]])
        >>> round(float(60 * bridge.mean()), 6)
        49.0
        """
        if (paths is None) == (cuts is None):
            raise WrongTypeError(f"paths={brief(paths)} and cuts={brief(cuts)}: pass exactly one of them.")
        are_paths = cuts is None
        groups = read_groups("paths" if are_paths else "cuts", paths if are_paths else cuts, self._dim, self._names)
        law = lifetime_of_system(self._transformed, groups, are_paths)
        return law._made_by(self, "system", *((groups,) if are_paths else (None, groups)))

    @quiet
    def default_count(self, t: float) -> CountLaw:
        """The distribution of the number of components that have failed by time ``t``.

        Parameters
        ----------
        t : float
            The horizon. A component that never fails is not counted, even by ``t=inf``.

        Returns
        -------
        `CountLaw`

        Examples
        --------
        >>> import numpy as np
        >>> from mrf_stats import MOExponential
        >>> MOExponential(2, 1.0).default_count(np.log(2)).pmf([0, 1, 2]).round(10)
        array([0.5, 0. , 0.5])
        """
        horizon = scalar("t", t, ANY_NUMBER)
        joint = self._at_horizon(horizon)
        count = CountLaw(joint.law.count_probabilities(joint.horizons(np.array([horizon]))[0]))
        return count._made_by(self, "default_count", t)

    @quiet
    def tie_probability(self, components: Key | Sequence[Key] | Array | None = None) -> np.float64:
        """The probability that some components all fail in one event.

        Parameters
        ----------
        components : list of int or str, optional
            By default all of them.

        Returns
        -------
        float

        Examples
        --------
        >>> from mrf_stats import Exposure, MOExponential
        >>> round(float(MOExponential(Exposure.common_shock(2), [1, 2, 1]).tie_probability()), 10)
        0.25
        """
        joint = self._transformed
        if components is not None:
            joint = joint.restrict(self._positions("components", components))
        return np.float64(ties.tie_probability(joint))

    @quiet
    def decompose(self, i: Key, k: Key) -> Decomposition:
        """Split a pair's distribution into its ties and the rest (the Lebesgue decomposition).

        Parameters
        ----------
        i, k : int or str
            The two components.

        Returns
        -------
        `Decomposition`

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> parts = MRFPareto.asimit([1, 1, 2], [1, 1]).decompose(0, 1)
        >>> round(float(parts.weight), 10), round(float(parts.singular_sf([1, 0])), 10)
        (0.5, 0.0625)
        """
        return Decomposition(self._of_components(np.array(self._pair(i, k))))

    # One component given others

    def _pair_conditions(self, wanted: int, known: int) -> PairConditions:
        """The laws of the component at the position ``wanted``, given that at the position ``known``."""
        if not isinstance(self._transformed.law, ConditionalLaw):
            return PairConditions(self._evaluator, wanted, known)
        pair = self._of_components(np.array([wanted, known]))

        def law_given(value: float, is_exact: bool) -> UnivariateLaw:
            condition = {pair.names[1] if pair.names else 1: value}
            return (pair.given(at=condition) if is_exact else pair.given(above=condition))._margin(0)

        return FurtherConditions(self._evaluator, wanted, known, law_given)

    def _hazard_rates(self, t: Array, i: int, failed: Array, failure_times: Array) -> Values:
        """The rate of component i at the times t, given that those ``failed`` did so then and that the rest live."""
        return hazard_rates(self._evaluator, t, i, failed, failure_times)

    @quiet
    def conditional_sf(
        self, x: ArrayLike, i: Key, given: Key, *, at: ArrayLike | None = None, above: ArrayLike | None = None
    ) -> Values:
        """The probability that one component exceeds ``x``, given the value or the survival of another.

        Parameters
        ----------
        x : array_like
            It is broadcast with ``at`` or ``above``.
        i : int or str
            The component in question.
        given : int or str
            The component that is known.
        at, above : array_like
            The known component equals ``at``, or exceeds ``above``. Pass exactly one of the two.

        Returns
        -------
        float or ndarray

        See Also
        --------
        given : Condition on any number of components.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> round(float(MRFPareto(2, 1.0).conditional_sf(2.0, 0, 1, at=1.0)), 10)
        0.25
        """
        conditions = self._pair_conditions(*self._pair(i, given, "given"))
        return conditions.sf(x, paired("at", at, "x", x), paired("above", above, "x", x))

    @quiet
    def conditional_mean(
        self, i: Key, given: Key, *, at: ArrayLike | None = None, above: ArrayLike | None = None
    ) -> Values:
        """The mean of one component, given the value or the survival of another.

        Parameters
        ----------
        i, given, at, above
            As in `conditional_sf`.

        Returns
        -------
        float or ndarray

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> MRFPareto(2, 2.0).conditional_mean(0, 1, at=[1, 3]).round(8)
        array([1., 2.])
        """
        return self._pair_conditions(*self._pair(i, given, "given")).mean(at, above)

    @quiet
    def regression(self, i: Key, given: Key, at: ArrayLike) -> Values:
        """How far the value of another component moves the mean of component ``i``.

        This centred regression is ``conditional_mean(i, given, at=at)`` less the plain mean. To fit covariates, use
        `regress`.
        """
        return self.conditional_mean(i, given, at=at) - self._margin(self._position("i", i)).mean()

    @quiet
    def solvency_bonus(self, i: Key, given: Key, above: ArrayLike) -> Values:
        """How much the survival of another component adds to the mean of component ``i``.

        This is ``conditional_mean(i, given, above=above)`` less the plain mean.
        """
        return self.conditional_mean(i, given, above=above) - self._margin(self._position("i", i)).mean()

    @quiet
    def economic_cte(self, q: ArrayLike, i: Key, given: Key) -> Values:
        """The mean of one component, given that another exceeds its value at risk.

        Parameters
        ----------
        q : array_like
            The level of the value at risk, below 1.
        i : int or str
            The component whose mean is taken.
        given : int or str
            The component that exceeds its value at risk. If it is ``i``, the result is that component's `cte`.

        Returns
        -------
        float or ndarray

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> round(float(MRFPareto(2, 2.0).economic_cte(0.75, 0, 1)), 8)
        2.0
        """
        margin = self._margin(self._position("given", given))
        if self._position("i", i) == self._position("given", given):
            return margin.cte(q)
        if np.any(levels(q) == 1):
            raise ValueError("q=1 leaves nothing to condition on; use a level below 1.")
        return self.conditional_mean(i, given, above=margin.value_at_risk(q))

    @quiet
    def weighted_premium(self, w: Callable[..., ArrayLike], i: Key, given: Key | None = None) -> np.float64:
        r"""The mean of a component, with outcomes weighted by a function of it or of another component.

        Parameters
        ----------
        w : callable
            The weight, as a function of one number.
        i : int or str
            The component whose mean is taken.
        given : int or str, optional
            The component :math:`Y` that sets the weight. By default it is ``i``.

        Returns
        -------
        float
            :math:`E[X_i\, w(Y)] / E[w(Y)]`.

        Examples
        --------
        >>> from mrf_stats import MOExponential, Stable
        >>> round(float(MOExponential(2, Stable(0.5)).weighted_premium(lambda y: y, 0)), 8)
        2.0
        """
        if not callable(w):
            raise WrongTypeError(f"w={brief(w)} is not callable; pass a function of the loss, such as lambda y: y.")
        wanted = self._position("i", i)
        known = wanted if given is None else self._position("given", given)
        if wanted == known:
            return np.float64(conditional_means.weighted_premium(vectorised(w), self._margin(wanted), lambda y: y))
        return np.float64(self._pair_conditions(wanted, known).weighted_mean(vectorised(w)))

    @quiet
    def hazard(self, t: ArrayLike, i: Key, failed: Mapping[Key, float] | None = None) -> Values:
        """The rate at which a living component fails at time ``t``, given the state of all the others.

        Parameters
        ----------
        t : array_like
        i : int or str
            The component.
        failed : mapping, optional
            From other components to their times of failure, none after ``t``. All the rest are alive at ``t``.

        Returns
        -------
        float or ndarray

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> model = MRFPareto(2, 2.0)
        >>> round(float(model.hazard(1.0, 0)), 4), round(float(model.hazard(1.0, 0, failed={1: 1.0})), 4)
        (0.6667, 1.0)
        """
        component = self._position("i", i)
        t = as_floats("t", t)
        failed = dict(failed or {})
        others = self._positions("failed", list(failed)) if failed else np.empty(0, np.intp)
        times = within("failed", list(failed.values()), REAL)
        start = self._transformed.transform.support()[0]
        if component in others or np.any(times > t[..., None]) or np.any(times < start[others]):
            raise ValueError(
                f"failed={brief(failed)} must list other components than i, with times in the support up to t."
            )
        return self._hazard_rates(t, component, others, times)

    # Dependence

    @quiet
    def kendall_function(self, t: ArrayLike, i: Key = 0, k: Key = 1) -> Values:
        r"""Kendall's distribution function of a pair.

        Parameters
        ----------
        t : array_like
            Levels from 0 to 1.
        i, k : int or str
            The two components.

        Returns
        -------
        float or ndarray
            :math:`P(S(X_i, X_k) \le t)`, where :math:`S` is the pair's survival function. :math:`S` counts as 0 where a
            lifetime is infinite.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> round(float(MRFPareto(2, 1.0).kendall_function(0.5, 0, 1)), 8)
        0.75
        """
        pair = self._transformed.restrict(self._pair(i, k))
        return where_known(partial(kendall_function_of, pair), as_floats("t", t))

    @quiet
    def tail_dependence(self) -> TailDependence:
        r"""The coefficients of joint early failure and of joint long life, for every pair.

        The lower coefficient is the limit, as :math:`u \to 0`, of the probability that one component is below its
        quantile at level :math:`u`, given that the other is. The upper one is the same for values above the level
        :math:`1 - u`. It is NaN for a component that may never fail.

        Returns
        -------
        `TailDependence`
            The matrices ``lower`` and ``upper``.

        Raises
        ------
        `InfeasibleError`
            If a limit cannot be established.

        Examples
        --------
        >>> from mrf_stats import CompoundPoisson, MSMVE_F1
        >>> round(float(MSMVE_F1(2, CompoundPoisson(2.0)).tail_dependence().lower[0, 1]), 10)
        0.5
        """
        return TailDependence(*map(self._matrix, tail_matrices(self._transformed.with_stops())))

    def _stable_tail(self, law: Law, x: Array) -> Values:
        """The stable tail dependence function of ``law``, which is all or part of this model, at the points x."""
        if not has_min_stable_copula(law):
            raise ValueError(
                f"{self!r} is not min-stable, so it has no stable tail dependence function; use tail_dependence()."
            )
        return where_known(lambda *hazards: stable_tail(law, np.column_stack(hazards)), *np.moveaxis(x, -1, 0))

    @quiet
    def stdf(self, x: ArrayLike) -> Values:
        """The stable tail dependence function of a min-stable distribution.

        This is minus the logarithm of the survival function, once the margins are made unit exponential. A distribution
        is *min-stable* if, on those margins, the minimum of any positive multiples of its components is exponential
        too. `MSMVE_F1`, `MSMVE_F2` and an `MOExponential` with constant rates are min-stable.

        Parameters
        ----------
        x : array_like, shape (..., d)
            Non-negative values.

        Returns
        -------
        float or ndarray of shape (...)

        Examples
        --------
        >>> from mrf_stats import MSMVE_F1, Stable
        >>> float(MSMVE_F1(4, Stable(0.5), scale=7).stdf([1, 1, 1, 1]))
        2.0
        """
        return self._stable_tail(self._transformed.law, within("x", self._points("x", x), HALF_LINE, allow_nan=True))

    @quiet
    def pickands(self, t: ArrayLike, i: Key = 0, k: Key = 1) -> Values:
        """The Pickands function of a min-stable pair, which is its `stdf` at ``[t, 1 - t]``.

        It lies between 1, for independence, and ``max(t, 1 - t)``, for complete dependence.

        Parameters
        ----------
        t : array_like
            Values from 0 to 1.
        i, k : int or str
            The two components.

        Returns
        -------
        float or ndarray

        Examples
        --------
        >>> from mrf_stats import CompoundPoisson, MSMVE_F2
        >>> MSMVE_F2(2, CompoundPoisson(1.0)).pickands([0, 0.5]).round(4)
        array([1.    , 0.6667])
        """
        t = within("t", t, PROBABILITY, allow_nan=True)
        return self._stable_tail(
            self._transformed.law.restrict(np.array(self._pair(i, k))), np.stack([t, 1 - t], axis=-1)
        )

    # Derived distributions

    def _names_of(self, chosen: Array) -> Names:
        """The names of the components at these positions; None if the components have none."""
        return self._names and tuple(self._names[i] for i in chosen)

    def _of_components(self, chosen: Array) -> Distribution:
        """The joint distribution of the components at these positions, in that order."""
        recipe = Recipe(self, "marginal", {"components": tuple(chosen.tolist())})
        return Derived(recipe, self._transformed.restrict(chosen), self._names_of(chosen))

    @overload
    def marginal(self, components: int | str) -> UnivariateLaw: ...  # type: ignore[overload-overlap]

    @overload
    def marginal(self, components: Iterable[int | str]) -> Distribution: ...

    @quiet
    def marginal(self, components: int | str | Iterable[int | str]) -> UnivariateLaw | Distribution:
        """The distribution of one component, or the joint distribution of several.

        Parameters
        ----------
        components : int or str, or a list of them
            A list also sets the order of the components in the result.

        Returns
        -------
        `UnivariateLaw` or `Distribution`
            The first for one position or name, and the second for a list.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> model = MRFPareto(3, 3.0, [2, 4, 6])
        >>> float(model.marginal(1).mean()), model.marginal([2, 0]).mean()
        (2.0, array([3., 1.]))
        """
        if isinstance(components, str) or not np.iterable(components):
            i = self._position("components", components)
            return self._margin(i)._made_by(self, "marginal", i)
        part = self._of_components(self._positions("components", components))
        part._source = self._source
        return part

    @quiet
    def given(self, at: ByComponent | None = None, above: ByComponent | None = None) -> Distribution:
        """The distribution of the other components, given that some have failed and some have survived.

        The conditions are ``X[k] == at[k]`` and ``X[k] > above[k]``. Times are still counted from the start.

        Parameters
        ----------
        at : mapping or Series, optional
            From components, by position or name, to the times at which they failed. Equal times are one event where
            `pdf` takes them as one. The other components may have failed earlier, or in one of these events, which
            gives that time a positive probability.
        above : mapping or Series, optional
            From components to times that they are known to outlive.

        Returns
        -------
        `ConditionalDistribution`
            The joint distribution of the components that are not in ``at``, in their order.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> rest = MRFPareto(3, 2.0).given(at={0: 1.0}, above={1: 4.0})
        >>> rest.mean().round(8), round(float(rest.sf([4.0, 6.0])), 8)
        (array([7., 3.]), 0.125)
        """
        from .conditional import given

        return given(self, at, above)

    def survival_copula(self) -> SurvivalCopula:
        """The dependence without the margins.

        Returns
        -------
        `SurvivalCopula`
            The joint distribution of the uniform variables :math:`S_i(X_i)`, where :math:`S_i` is the survival function
            of component :math:`i`.
        """
        return SurvivalCopula(self)

    @quiet
    def with_margins(
        self, margins: Frozen | Sequence[Frozen] | Mapping[str, Frozen], *, reflect: bool = False
    ) -> Distribution:
        """The same dependence under other margins.

        Parameters
        ----------
        margins : frozen scipy distribution, or one per component
            Any continuous distributions, including scipy's newer objects such as ``stats.Normal()``, a `HazardCurve`
            and a `UnivariateLaw`.
        reflect : bool
            If True, the survival copula joins the distribution functions instead of the survival functions, so that
            what held for early failures holds for large values. Min-stable models then describe maxima.

        Returns
        -------
        `Distribution`
            Its `fit` estimates the margins together with the dependence.

        Examples
        --------
        >>> from mrf_stats import Gamma, MSMVE_F2
        >>> from scipy import stats
        >>> model = MSMVE_F2(2, Gamma(1.0)).with_margins([stats.norm(5), stats.lognorm(0.5)])
        >>> model.value_at_risk(0.5)
        array([5., 1.])
        """
        listed = objects("margins", margins, self._dim, "component", self._names)
        hazards = tuple(as_margin(f"margins[{i}]", frozen) for i, frozen in enumerate(listed))
        law = self._law_of_ranks()
        law = reflected(law) if reflect else law
        transform = Margins([law.margin(i) for i in range(self._dim)], hazards)
        recipe = Recipe(self, "with_margins", {"margins": hazards} | ({"reflect": True} if reflect else {}))
        return WithMargins(recipe, TransformedLaw(law, transform), self._names)

    @quiet
    def with_corr(self, target: ArrayLike | pd.DataFrame, method: str = "kendall") -> Distribution:
        """The model with the same margins and wiring whose correlations are nearest to a target, by least squares.

        Parameters
        ----------
        target : float, or symmetric matrix of shape (d, d)
            One number stands for every pair. A ``DataFrame`` is matched by name.
        method : {"kendall", "spearman", "pearson"}
            As in `corr`.

        Returns
        -------
        `Distribution`
            It is of this family if the family's own parameters can keep the margins, as those of private factors can.
            Otherwise it comes from `with_margins`.

        Raises
        ------
        ValueError
            If a single number lies outside the range that the wiring allows. The message gives that range.

        Warns
        -----
        `ApproximationWarning`
            If the target is missed. The message gives the largest gap.

        Examples
        --------
        >>> from mrf_stats import Exposure, MOExponential
        >>> MOExponential(Exposure.common_shock(2), [2, 2, 1]).with_corr(0.5).rates.round(6)
        array([1., 1., 2.])
        """
        return calibration.with_corr(self, target, choice("method", method, ("kendall", "spearman", "pearson")))

    def _law_of_ranks(self) -> Law:
        """A law with this model's copula, in which floats tell the lifetimes apart; refused if one has no ranks."""
        law = self._transformed.law
        require_no_atoms(law)
        endless = [i for i in range(self._dim) if law.margin(i)._may_be_infinite]
        if endless:
            raise ValueError(
                f"Component {endless[0]} may never fail, so it has no ranks; give it a hazard that never ends."
            )
        return for_ranks(law)

    @quiet
    def with_baseline(self, baseline: Frozen | Curve | Sequence[Frozen | Curve]) -> Distribution:
        r"""These lifetimes on another scale of time, set by a baseline hazard.

        A component with the old lifetime :math:`Y` fails when the baseline's cumulative hazard :math:`H` reaches
        :math:`Y`. So the new survival function at :math:`x` is the old one at :math:`(H_1(x_1), \dots, H_d(x_d))`.

        Parameters
        ----------
        baseline : `HazardCurve` or frozen scipy distribution, or one per component
            A scipy distribution must lie on (0, inf), and its cumulative hazard is ``-logsf``.

        Returns
        -------
        `Distribution`

        Examples
        --------
        >>> from mrf_stats import MOExponential
        >>> from scipy import stats
        >>> round(float(MOExponential(2, 0.5).with_baseline(stats.weibull_min(2)).logsf([1, 3])), 10)
        -4.5
        """
        law, transform = self._transformed
        if transform.support()[0].min() < 0:
            raise ValueError(f"{self!r} can be negative, so it holds no cumulative hazards; use with_margins instead.")
        listed = objects("baseline", baseline, self._dim, "component", self._names)
        hazards = tuple(
            entry if isinstance(entry, Curve) else as_hazard(f"baseline[{i}]", entry) for i, entry in enumerate(listed)
        )
        recipe = Recipe(self, "with_baseline", {"baseline": hazards})
        return Derived(recipe, TransformedLaw(law, on_baselines(transform, hazards)), self._names)

    def time_changed(
        self, exposure: ExposureLike, subordinators: Subordinator | Sequence[Subordinator] | Mapping[str, Subordinator]
    ) -> Distribution:
        """These lifetimes Y on random clocks: X_i = inf{t: sum_j A_ij S_j(t) >= Y_i}.

        Those whom one jump of a clock carries past their Y_i fail at exactly the same time. Probabilities are
        averages over the clocks, and warn with their error where that is above 1e-6 (for densities, 1e-4).
        Draws are exact to rounding, except for `Stable` of an index other than 1/2, Sato processes and your own
        subordinators: there all but the 256 largest jumps between a time and its double act through their mean,
        which moves a probability by an estimated 1e-5 at most for `Stable`, and 1e-3 for the others.

        Parameters
        ----------
        exposure : exposure
            The loadings A, with a row for each component, in any form that `Exposure.parse` takes.
        subordinators : one subordinator, or one per column
            The independent processes S_j. They may have drifts, and be additive.

        Examples
        --------
        >>> from mrf_stats import CIR, Drift, Exposure, FactorModel, Gamma
        >>> diffusive = FactorModel(Exposure.independent(2), CIR(kappa=0.5, theta=0.1, sigma=0.2, v0=0.05))
        >>> model = diffusive.time_changed(2, Drift(0.5) + 0.25 * Gamma(0.5))
        >>> round(float(model.sf([2, 5])), 4), round(float(model.tie_probability()), 4)
        (0.6055, 0.0362)
        """
        from .time_changed import TimeChanged  # a subclass of this class

        return TimeChanged(self, exposure, subordinators)

    # Pictures and fits

    def plot(self, kind: str = "scatter", *, ax: Axes | None = None, **options: object) -> Axes:
        """Draw the model. This needs matplotlib, from the extra ``plot``.

        Parameters
        ----------
        kind : str
            - "scatter" shows draws of a pair.
            - "survival" and "density" show contours of a pair's `sf`, and of its `pdf` apart from ties.
            - "exposure" shows the exposure matrix.
            - "pickands" shows the `pickands` function of a min-stable pair.
            - "cte" shows each component's `cte` against the level.
            - "default_count" shows the distribution of the number of failures.
        ax : matplotlib axes, optional
            Where to draw.
        **options
            ``i=0`` and ``k=1`` choose the pair. ``size=2000`` and ``random_state=0`` set a scatter's draws.
            ``components`` chooses those of "cte", by default all. ``t`` is the horizon of "default_count", by default
            about the time by which a typical component fails with probability 0.1.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> from mrf_stats import Gamma, MOExponential
        >>> MOExponential(2, Gamma(1.0)).plot("pickands").get_ylabel()
        'Pickands function A(t)'
        """
        return quiet(KINDS[choice("kind", kind, list(KINDS))])(self, ax, **options)

    @classmethod
    def _template(cls, dim: int, names: Names, **structure: Any) -> Distribution:
        """A model of the requested structure, whose numbers are only placeholders."""
        raise ValueError(f"{cls.__name__} has no parameters of its own; call fit on one of the families.")

    def _for_fitting(self, names: Names) -> Estimable:
        """This model with every number that a fit estimates, and named after the data if it has no names."""
        raise ValueError(
            f"{self!r} has no parameters of its own; fit the family instead, perhaps with margins='ranks'."
        )

    @OnClassOrModel
    def fit(
        self: Any,
        data: ArrayLike | pd.DataFrame | Mapping[str, ArrayLike],
        *,
        censored: ArrayLike | None = None,
        resolution: ArrayLike | str | None = None,
        weights: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        margins: str | Frozen | Sequence[Frozen] | Mapping[str, Frozen] = "model",
        reflect: bool = False,
        method: str = "auto",
        errors: str = "auto",
        progress: Progress = None,
        **options: Any,
    ) -> FitResult[Distribution]:
        """Estimate the parameters from data.

        Called on a class, as ``MRFPareto.fit(data)``, it starts from scratch. Called on a model, it keeps that model's
        structure, and also tries its values as a start.

        Parameters
        ----------
        data : array_like, DataFrame or mapping of columns, shape (n, d)
            One row for each observation. Columns with names are matched by name. NaN is a missing value, and the rest
            of its row still counts.
        censored : array_like of bool, shape (n, d), optional
            True where only ``X > data`` is known.
        resolution : float, one per component, or "auto", optional
            The values are rounded to multiples of this, so each stands for the interval ``data ± resolution / 2``.
            "auto" finds the grid that each column lies on, if any.
        weights : array_like, shape (n,), optional
            How many times each row occurred.
        upper : array_like, shape (n, d), optional
            Each value lies in (``data``, ``upper``]. Equal ends mean an exact value, and ``inf`` a censored one. Data
            at or below the start of the support say only that the value is at most ``upper``.
        entry : array_like, shape (n, d), optional
            The row is seen only because every value exceeded its entry, as with a deductible.
        margins : "model", "ranks", or scipy distributions
            "model" keeps the family's own margins, and "ranks" fits the dependence alone. A scipy family, or a frozen
            distribution to start from, is fitted together with the dependence. Pass one for all components, or one for
            each. Its ``loc`` is held if the support starts there.
        reflect : bool
            As in `with_margins`.
        method : {"auto", "mle", "pairwise", "moments"}
            "mle" maximises the full likelihood, and "pairwise" a sum of the log-likelihoods of pairs of components.
            "moments" matches Spearman's rank correlations. "auto" is "mle" where that is feasible, and otherwise
            "pairwise". scipy's "MLE" and "MM" stand for "mle" and "moments".
        errors : {"auto", "model", "sandwich"}
            "model" takes the standard errors from the curvature of the likelihood, which assumes that the model is
            right. "sandwich" also uses the spread of the rows' scores, and holds under a wrong model too. "auto" is
            "model" unless the sandwich is plainly larger. Fits to pairs, ranks or moments have only the sandwich.
        progress : bool or callable, optional
            By default a slow fit shows a line of progress on a terminal. A callable gets ``(done, total)``.
        **options
            ``fix_<parameter>=``, or scipy's ``f<parameter>=``, holds a parameter at the given value, and its NaN
            entries stay free. On a class, the keywords ``exposure``, ``comonotonic``, ``subordinator``, ``factors``,
            ``family`` and ``baseline`` set the structure. Each family's notes say which it takes. For `MRFPareto` and
            `MOExponential`, ``exposure="auto"`` finds the exposure of up to 60 columns: a private factor for each, and
            the shared ones that BIC supports, named after their members.

        Returns
        -------
        `FitResult`
            Its ``dist`` is the fitted model.

        Warns
        -----
        `FitWarning`
            If the optimum is not verified, or the data have ties that the model cannot produce.

        Examples
        --------
        >>> from mrf_stats import Exposure, MOExponential
        >>> x = MOExponential(Exposure.common_shock(2), [1, 2, 3]).rvs(20_000, random_state=0)
        >>> MOExponential.fit(x).params["rates"].round()
        array([1., 2., 3.])
        """
        is_model = isinstance(self, Distribution)
        method = read_method(method)
        keywords = structure_keywords(self._template)
        structure = {name: options.pop(name) for name in keywords if name in options}
        if is_model and structure:
            raise WrongTypeError(
                f"A model keeps its structure; to set {next(iter(structure))}, call {type(self).__name__}.fit instead."
            )
        seen = read_observations(data, self.names if is_model else None, censored, resolution, weights, upper, entry)
        notes = [seen.grid_text()] if isinstance(resolution, str) else []
        if isinstance(structure.get("exposure"), str) and structure["exposure"] == "auto":
            require_searchable(self, structure | options, method)
            structure["exposure"], note = exposure_from_data(self, seen, margins, reflect, method, progress)
            notes.append(note)
        template = self if is_model else self._template(seen.dim, seen.names, **structure)
        names_as_passed = seen.names
        seen = seen.in_order_of(template.names, template.dim)
        model = with_chosen_margins(template._for_fitting(seen.names), margins, reflect, seen, names_as_passed)
        kind = "ranks" if isinstance(margins, str) and margins == "ranks" else "model"
        return fit(model, seen, read_fixed(options, model, keywords), kind, method, is_model, progress, notes, errors)


def require_distribution(dist: object) -> None:
    """Refuse an argument ``dist`` that is not a multivariate distribution."""
    if not isinstance(dist, Distribution):
        raise WrongTypeError(
            f"dist={brief(dist)} is not a multivariate distribution; pass a model such as MRFPareto(2, 3.0)."
        )


class Derived(Distribution):
    """A margin, a change of margins or the shocks of another distribution."""

    def __init__(self, recipe: Recipe, joint: TransformedLaw, names: Names) -> None:
        self._made = recipe
        self._start(joint, names, recipe.maker._source)

    def _recipe(self) -> Recipe:
        return self._made

    @property
    def params(self) -> dict[str, Argument]:
        """The parameters of the model this one derives from, and the arguments of the derivation."""
        return self._made.maker.params | super().params


class WithMargins(Derived):
    """What `Distribution.with_margins` returns."""

    def _for_fitting(self, names: Names) -> Estimable:
        """The underlying model with these margins, as one whose dependence and margins a fit can both vary."""
        maker, _, arguments = self._made
        margins = [FamilyHazard.of(f"margins[{i}]", hazard.frozen) for i, hazard in enumerate(arguments["margins"])]
        return with_families(maker._for_fitting(names), margins, "reflect" in arguments)
