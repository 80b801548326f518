"""Probabilities, densities and draws."""

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core import randomness
from .._core.errors import InfeasibleError, drawing
from .._core.tables import as_floats, brief, censoring_mask
from .._core.types import Array, FloatArray, Names, Rng, Seed, Size, Summary, Values, Workers
from .._numerics.logspace import quiet
from .._transforms.base import Scaling
from .._transforms.lost_tails import LOG_SMALLEST, log_tail_error
from .._transforms.sampling import draw
from .._transforms.transformed_law import TransformedLaw
from .._univariate.base import UnivariateLaw, out_of_reach
from .._univariate.closed import margin_law
from .model import Model


def broadcast_together(name: str, other: Array, x: Array) -> tuple[Array, Array]:
    try:
        if other.shape[-1:] == x.shape[-1:]:
            other, x = np.broadcast_arrays(other, x)
            return other, x
    except ValueError:
        pass
    raise ValueError(
        f"{name} has shape {other.shape}, which does not go with x of shape {x.shape}; give it that shape."
    )


class Evaluation(Model):
    def _start(self, joint: TransformedLaw, names: Names, seed: Seed) -> None:
        self._transformed, self._dim, self._names = joint, joint.law.dim, names
        self._source = randomness.as_source("seed", seed)

    @quiet
    def _margin(self, i: int) -> UnivariateLaw:
        law, transform = self._transformed
        return margin_law(law.margin(i), transform.restrict(np.array([i])))

    @cached_property
    @quiet
    def _may_lose_tails(self) -> bool:
        """False for most models, which are then spared the checks below."""
        law, transform = self._transformed
        if not isinstance(transform, Scaling):
            return True
        if law.min_stable:
            return False
        try:
            return not law.hazard(np.full((1, self._dim), 1e290))[0] < np.inf
        except InfeasibleError:
            return True

    def _require_reach(self, x: Array, upper: bool, floor: float) -> None:
        """Refuse points where a margin's tail on one side has lost its digits, unless its log is below ``floor``."""
        flat = x.reshape(-1, self._dim)
        for point in flat[log_tail_error(self._transformed, flat, upper) > floor]:
            raise out_of_reach("joint law", brief(point.tolist()))

    def _require_known_failures(self, x: Array) -> None:
        """Refuse points where a component seems sure to have failed only because its tail is lost."""
        low, high = self._transformed.transform.support()
        points = np.where(x < high, x, low).reshape(-1, self._dim)
        points = points[self._transformed.logsf(points) == -np.inf]
        for i in range(self._dim if len(points) else 0):
            self._margin(i)._log_probability(points[:, i], False, LOG_SMALLEST)

    def _checked(self, x: Array, logs: Values, floor: float) -> Values:
        """Logs of sf or pdf. One that is not finite may rest on a lost upper tail, which that margin refuses."""
        if not self._may_lose_tails:
            return logs
        self._require_reach(x, True, floor)
        if not np.all(finite := logs > -np.inf):
            points = np.broadcast_to(x, (*np.shape(logs), self._dim))[~finite]
            points = points[np.all(points < self._transformed.transform.support()[1], axis=1)]
            for i in range(self._dim if len(points) else 0):
                self._margin(i)._log_probability(points[:, i], True, floor)
        return logs

    @quiet
    def support(self) -> tuple[Summary, Summary]:
        """The lower ends and the upper ends of the margins' ranges, as a pair."""
        low, high = self._transformed.transform.support()
        return self._vector(low), self._vector(high)

    def _logsf(self, x: ArrayLike, floor: float) -> Values:
        x = self._points("x", x)
        return self._checked(x, self._transformed.logsf(x.reshape(-1, self._dim)).reshape(x.shape[:-1])[()], floor)

    @quiet
    def logsf(self, x: ArrayLike) -> Values:
        """The logarithm of `sf`, which stays finite far into the tail."""
        return self._logsf(x, -np.inf)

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
        return np.exp(self._logsf(x, LOG_SMALLEST))

    def _log_box(self, x: ArrayLike, lower_limit: ArrayLike | None) -> Array:
        high = self._points("x", x)
        low = (
            np.full(self._dim, -np.inf)
            if lower_limit is None
            else as_floats("lower_limit", self._beside("lower_limit", lower_limit, x))
        )
        low, high = broadcast_together("lower_limit", low, high)
        if np.any(low > high) and np.any((low > high) & (low > self._transformed.transform.support()[0])):
            where = np.argwhere(low > high)[0]
            raise ValueError(
                f"lower_limit={low[tuple(where)]:g} is above x={high[tuple(where)]:g} at {where.tolist()}; swap them."
            )
        if self._may_lose_tails:
            self._require_reach(high, False, LOG_SMALLEST)
            self._require_reach(low, True, LOG_SMALLEST)
            self._require_known_failures(high)
        return self._transformed.log_box(low.reshape(-1, self._dim), high.reshape(-1, self._dim)).reshape(
            high.shape[:-1]
        )

    @quiet
    def cdf(self, x: ArrayLike, *, lower_limit: ArrayLike | None = None) -> Values:
        """The probability that no component exceeds its value.

        Small probabilities keep their relative accuracy.

        Parameters
        ----------
        x : array_like, shape (..., d)
        lower_limit : array_like, shape (..., d), optional
            If given, the result is the probability of the box ``lower_limit < X <= x``.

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

    @quiet
    def logcdf(self, x: ArrayLike, *, lower_limit: ArrayLike | None = None) -> Values:
        """The logarithm of `cdf`, with the same arguments."""
        result = self._log_box(x, lower_limit)
        if lower_limit is None and np.any(lost := result == -np.inf):
            points = self._points("x", x)[lost]
            if np.all([points[:, i] > self._margin(i)._start for i in range(self._dim)], axis=0).any():
                raise InfeasibleError("This probability is below 1e-295, where its log is lost; cdf gives 0 there.")
        return result[()]

    def _logpdf(self, x: Array, censored: Array | None, singular: bool) -> Values:
        mask = np.zeros(self._dim, bool) if censored is None else censored
        observed, x = broadcast_together("censored", ~mask, x)
        flat = x.reshape(-1, self._dim), observed.reshape(-1, self._dim)
        return quiet(self._transformed.logpdf)(*flat, bool(singular)).reshape(x.shape[:-1])[()]

    def _log_density(self, x: ArrayLike, censored: ArrayLike | None, singular: bool, floor: float) -> Values:
        mask = None if censored is None else censoring_mask(self._beside("censored", censored, x))
        logs = self._logpdf(x := self._points("x", x), mask, singular)
        if not self._may_lose_tails:
            return logs
        with np.errstate(all="ignore"):
            self._require_reach(x if mask is None else np.where(mask, np.nan, x), False, floor)
            return self._checked(x, logs, floor)

    def logpdf(self, x: ArrayLike, *, censored: ArrayLike | None = None, singular: bool = True) -> Values:
        """The logarithm of `pdf`, with the same arguments. It stays finite far into the tail."""
        return self._log_density(x, censored, singular, -np.inf)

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
        with drawing():
            draws = draw(self._transformed, int(np.prod(shape, dtype=object)), entropy, workers)
            if draws.max(initial=0) == np.inf:
                self._require_known_tails(np.flatnonzero(np.isinf(draws).any(0)))
        return self._sample(draws, shape, as_frame)

    def _require_known_tails(self, components: Array) -> None:
        """Refuse infinite draws that come from a lost tail. They are right if a component may never fail."""
        for i in components.tolist():
            if np.isnan(quiet(self._margin(i)._tail)(np.array([1e150]), True)[0]):
                raise out_of_reach("quantile", f"the far tail of component {i}")
