"""Moments, risk measures and univariate laws."""

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._core import limits
from .._core.checks import ANY_NUMBER, choice, integer, scalar
from .._core.errors import ApproximationWarning, warn
from .._core.types import Array, Summary
from .._measures.entropy import mutual_information
from .._measures.matrices import covariances, rank_correlations, require_feasible_matrix
from .._numerics.logspace import quiet
from .._transforms.lost_tails import LOG_SMALLEST, log_tail_error
from .._transforms.transformed_law import TransformedLaw
from .._univariate.base import UnivariateLaw, levels
from .._univariate.counts import CountLaw
from .._univariate.order import order_statistic_law
from .evaluation import Evaluation


class Summaries(Evaluation):
    @cached_property
    @quiet
    def _distinct_margins(self) -> tuple[list[UnivariateLaw], Array]:
        """One law of each kind, and each component's kind."""
        law, transform = self._transformed
        first: dict[Hashable, int] = {}
        chosen = [first.setdefault((law.margin(i), transform.key(i)), i) for i in range(self._dim)]
        distinct, kind = np.unique(chosen, return_inverse=True)
        if law.precision.is_from_quadrature:
            remedy = "take a marginal() of fewer components"
            limits.require(len(distinct), limits.MARGINS_ON_CLOCKS, "The number of distinct margins", remedy)
        return [self._margin(i) for i in distinct], kind

    def _each_margin(self, f: Callable[[UnivariateLaw], ArrayLike]) -> Array:
        margins, kind = self._distinct_margins
        return np.stack([f(margin) for margin in margins], axis=-1)[..., kind]

    def _at_levels(self, f: Callable[[UnivariateLaw, Array], ArrayLike], q: ArrayLike) -> Summary:
        q = levels(q)
        limits.require(q.size * self._dim, limits.DENSE_CELLS, "The size of q times the dimension", "pass fewer levels")
        return self._vector(self._each_margin(lambda margin: f(margin, q)), q)

    def mean(self) -> Summary:
        """The mean of each component, which is ``inf`` where it diverges.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> MRFPareto(2, 3.0, [2, 4]).mean()
        array([1., 2.])
        """
        return self._vector(self._each_margin(UnivariateLaw.mean))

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
        return self._at_levels(UnivariateLaw.ppf, q)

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
        return self._at_levels(UnivariateLaw.cte, q)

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
            An entry is NaN where it is undefined, as Pearson's is without a finite variance.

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

    @quiet
    def entropy(self) -> np.float64:
        r"""The differential entropy of a distribution without ties.

        This is :math:`-E[\log f(X)]`, where :math:`f` is the density. It is available in two dimensions, and for
        `MRFPareto.arnold` in any number.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> round(float(MRFPareto(2, 1.0).entropy()), 4)
        3.8069
        """
        shared = mutual_information(self._transformed.law)
        return self._each_margin(lambda margin: margin.entropy()).sum() - shared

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
        k, margins = integer("k", k, 1, self._dim), self._distinct_margins[0]
        law = self._margin(0) if self._dim == 1 else order_statistic_law(self._transformed, k, margins)
        return law._made_by(self, "order_statistic", k)

    def min(self) -> UnivariateLaw:
        """The distribution of the first failure, as a `UnivariateLaw`."""
        return self.order_statistic(1)

    def max(self) -> UnivariateLaw:
        """The distribution of the last failure, as a `UnivariateLaw`."""
        return self.order_statistic(self._dim)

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
    def _at_horizon(self, t: float) -> TransformedLaw:
        """The law on a scale of time that holds ``t``. It warns or refuses if a margin's tail is lost there."""
        x = np.full((1, self._dim), t)
        if self._may_lose_tails:
            self._require_known_failures(x)
        joint = self._transformed.covering(x)
        if (error := max(log_tail_error(self._transformed, x, upper)[0] for upper in (False, True))) > LOG_SMALLEST:
            warn(
                f"t={t:g} lies so far in a tail that each probability may be off by {self._dim * np.exp(error):.1g}.",
                ApproximationWarning,
            )
        return joint
