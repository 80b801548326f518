"""Ties, conditional laws and measures of dependence."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.aligned_arguments import paired
from .._core.checks import HALF_LINE, PROBABILITY, REAL, as_floats, brief, within
from .._core.errors import WrongTypeError
from .._core.types import Array, Key, Summary, Values
from .._laws.base import Law
from .._measures import conditional_means, kendall, ties
from .._measures.matrices import tail_matrices
from .._measures.stable_tail import has_min_stable_copula, stable_tail
from .._numerics.logspace import NEAR_ZERO, limit_at_zero, quiet
from .._transforms.lost_tails import LOG_SMALLEST, log_tail_error
from .._univariate.base import levels, out_of_reach, vectorised
from .summaries import Summaries


class TailDependence(NamedTuple):
    """The coefficients that `Distribution.tail_dependence` returns, as a named tuple.

    Attributes
    ----------
    lower : ndarray or DataFrame of shape (d, d)
        The coefficients for small values, or early failures.
    upper : ndarray or DataFrame of shape (d, d)
        The coefficients for large values, or long lives.
    """

    lower: Summary
    upper: Summary


def where_known(f: Callable[..., Array], *arguments: Array) -> Values:
    """``f`` of flat arrays, broadcast together; NaN gives NaN."""
    arrays = np.broadcast_arrays(*arguments)
    known = ~np.any(np.isnan(arrays), axis=0)
    result = np.full(known.shape, np.nan)
    if known.any():
        result[known] = f(*(array[known] for array in arrays))
    return result[()]


class Decomposition:
    """A pair's distribution split into ties and the rest, from `Distribution.decompose`.

    The pair's survival function is ``weight * singular_sf(x) + (1 - weight) * continuous_sf(x)``, at points ``x`` of
    shape (..., 2).
    """

    def __init__(self, pair: Summaries) -> None:
        self._pair, self._weight = pair, np.float64(ties.tie_probability(pair._transformed))

    @property
    def weight(self) -> np.float64:
        """The probability that the two fail in one event."""
        return self._weight

    def _singular_part(self, x: ArrayLike) -> Values:
        x = self._pair._points("x", x)
        self._pair._require_reach(x, True, LOG_SMALLEST)
        joint = self._pair._transformed
        return where_known(lambda *pair: ties.singular_part(joint, np.column_stack(pair)), x[..., 0], x[..., 1])

    @quiet
    def singular_sf(self, x: ArrayLike) -> Values:
        """The survival function given a tie. It is NaN if there are no ties."""
        return np.minimum(self._singular_part(x) / self._weight, 1.0)

    @quiet
    def continuous_sf(self, x: ArrayLike) -> Values:
        """The survival function given no tie. It is NaN if the two always tie."""
        rest = 1 - self._weight if self._weight < 1 - 1e-12 else np.nan
        return np.clip((self._pair.sf(x) - self._singular_part(x)) / rest, 0.0, 1.0)

    def __repr__(self) -> str:
        return f"<Decomposition with singular weight {self._weight:.6g}>"


class Dependence(Summaries):
    def _of_components(self, chosen: Array) -> "Dependence":
        raise NotImplementedError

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

    def _condition(self, given: int, at: ArrayLike | None, above: ArrayLike | None) -> tuple[Array, bool]:
        """The values conditioned on, and whether they are exact."""
        if (at is None) == (above is None):
            raise WrongTypeError(f"at={brief(at)} and above={brief(above)}: pass exactly one of them.")
        name, margin = "above" if at is None else "at", self._margin(given)
        values = as_floats(name, above if at is None else at)
        possible = (
            (margin.logsf(values) > -np.inf) if at is None else (margin.logpdf(values) > -np.inf) | (values == margin.a)
        )
        for value in values[~(possible & (values < np.inf) | np.isnan(values))]:
            raise ValueError(f"{name}={value:g} cannot happen to the given component; use a value inside its support.")
        single = self._transformed.restrict([given])
        for upper in (True,) if at is None else (False, True):
            for value in values.ravel()[log_tail_error(single, values.reshape(-1, 1), upper) > -np.inf]:
                raise out_of_reach("conditional law", f"{name}={value:g}")
        return values, at is not None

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
        pair = self._pair(i, given, "given")
        values, exactly = self._condition(pair[1], paired("at", at, "x", x), paired("above", above, "x", x))
        joint = self._transformed.restrict(pair)

        def log_sf(x: Array, y: Array) -> Array:
            for value in x[log_tail_error(joint.restrict([0]), x[:, None], True) > LOG_SMALLEST]:
                raise out_of_reach("conditional law", f"x={value:g}")
            return conditional_means.log_conditional_sf(joint.covering(np.column_stack([x, y])), x, y, exactly)

        return np.exp(where_known(log_sf, as_floats("x", x), values))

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
        pair = self._pair(i, given, "given")
        (values, exactly), joint = self._condition(pair[1], at, above), self._transformed.restrict(pair)
        # The mean draws on hazards far beyond the given one.
        joint = joint.covering_hazards(1e-17, 100 - np.nanmin(np.append(self._margin(pair[1]).logsf(values), 0)))
        return where_known(
            lambda y: conditional_means.conditional_mean(joint, self._margin(pair[0]), y, exactly), values
        )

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
        own = self._position("i", i)
        other = own if given is None else self._position("given", given)
        if own == other:
            return np.float64(conditional_means.weighted_premium(vectorised(w), self._margin(own), lambda y: y))
        joint, margin = self._transformed.restrict([own, other]), self._margin(own)
        return np.float64(
            conditional_means.weighted_premium(
                vectorised(w), self._margin(other), lambda y: conditional_means.conditional_mean(joint, margin, y, True)
            )
        )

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
        own, t, failed = self._position("i", i), as_floats("t", t), dict(failed or {})
        others = self._positions("failed", list(failed)) if failed else np.empty(0, np.intp)
        times, start = within("failed", list(failed.values()), REAL), self._transformed.transform.support()[0]
        if own in others or np.any(times > t[..., None]) or np.any(times < start[others]):
            raise ValueError(
                f"failed={brief(failed)} must list other components than i, with times in the support up to t."
            )
        observed = np.isin(np.arange(self._dim), others)

        def rates(t: Array) -> Array:
            x = np.repeat(t[:, None], self._dim, 1)
            x[:, others] = times
            self._require_reach(x, True, -np.inf)
            joint, seen = self._transformed.covering(x), np.broadcast_to(observed, x.shape)
            if joint.law.regular_at_zero or not np.any(at_start := (x == start) & (start > -np.inf)):
                log_rate = joint.log_rate(x, seen, own)
            else:  # the limit from inside the support
                unit = self._transformed.transform.backward(np.ones(self._dim)) - start
                near = [joint.log_rate(np.where(at_start, start + unit * step, x), seen, own) for step in NEAR_ZERO]
                log_rate = limit_at_zero(np.array(near))
            return np.where(t < start[own], 0.0, np.exp(log_rate))

        return where_known(rates, t)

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
        law = self._transformed.restrict(self._pair(i, k)).with_stops().law

        def function(t: Array) -> Array:
            values = np.clip(t, 0.0, 1.0)
            if np.any(t == 0):
                values[t == 0] = kendall.mass_at_infinity(law)
            if np.any(inside := (t > 0) & (t < 1)):
                values[inside] = kendall.kendall_function(law, t[inside])
            return values

        return where_known(function, as_floats("t", t))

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
