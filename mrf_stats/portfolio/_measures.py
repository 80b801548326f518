"""The risk measures that every loss offers, however its law was found."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .._core import limits, randomness
from .._core.aligned_arguments import paired
from .._core.checks import ANY_NUMBER, OPEN_PROBABILITY, REAL, as_floats, scalar, within
from .._core.errors import drawing, warn
from .._core.types import FloatArray, Rng, Seed, Size, Summary, Values, Workers
from .._distributions.base import Distribution
from .._measures.losses import SAME_LOSS
from .._numerics.logspace import quiet
from .._plotting.losses import loss_plot
from .._univariate.base import levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VALUE, ERROR = 0, 1  # the rows of a calculator's results


def tranche_bounds(lo: ArrayLike, hi: ArrayLike, largest: float) -> tuple[FloatArray, FloatArray]:
    """The user's lower and upper bounds of layers, checked and broadcast to one shape.

    A layer above the ``largest`` possible loss is truly worth 0, so it gets a warning and no error.
    """
    hi = paired("hi", hi, "lo", lo)
    low, high = np.broadcast_arrays(within("lo", lo, REAL), within("hi", hi, ANY_NUMBER))
    is_reversed = low > high
    if is_reversed.any():
        raise ValueError(f"lo={low[is_reversed][0]:g} is above hi={high[is_reversed][0]:g}; swap them.")
    above = (low < high) & (low >= largest * (1 - SAME_LOSS * np.sign(largest)))
    if above.any():
        warn(
            f"The layer from lo={low[above][0]:g} to hi={high[above][0]:g} lies above the largest possible loss, "
            f"{largest:g}, so it loses nothing. Bounds are in the loss's own units: if these are percentages, "
            "pass fractions, such as 0.03 for 3%.",
            UserWarning,
        )
    return low, high


class LossCalculator(Protocol):
    """What computes the measures of a loss L, exactly or by simulation, from arguments that are already checked.

    Each measure gives its values and their errors, stacked on a new first axis as the rows VALUE and ERROR.
    """

    dist: Distribution
    largest: float  # of the possible losses

    def atoms(self) -> tuple[FloatArray, FloatArray]:
        """The rising values of the loss, and their probabilities."""

    def mean(self) -> FloatArray:
        """E[L] and its error."""

    def sf(self, x: FloatArray) -> FloatArray:
        """P(L > x) and its error."""

    def cdf(self, x: FloatArray) -> FloatArray:
        """P(L <= x) and its error."""

    def variance(self) -> FloatArray:
        """The variance of L and its error."""

    def draws(self, size: int, entropy: int) -> FloatArray:
        """Exact draws of L, without errors."""

    def value_at_risk(self, q: FloatArray) -> FloatArray:
        """The quantile at level ``q`` and its error."""

    def cte(self, q: FloatArray) -> FloatArray:
        """The expected shortfall at level ``q`` and its error."""

    def tranche(self, low: FloatArray, high: FloatArray) -> FloatArray:
        """E[min((L - low)+, high - low)] and its error, for bounds of one shape."""

    def contributions(self, q: FloatArray, workers: Workers | None) -> FloatArray:
        """Each component's part of the expected shortfall, and its error; of shape (2, *q.shape, components)."""


class RiskMeasures:
    """The measures as users call them. They give the calculator's values, or its errors if ``row`` is ERROR."""

    def __init__(self, calculator: LossCalculator, row: int = VALUE) -> None:
        self._calculator = calculator
        self._row = row

    @quiet
    def mean(self) -> np.float64:
        """The expected loss. For a heavy-tailed `aggregate` it is exact, from the margins' means."""
        return self._calculator.mean()[self._row]

    @quiet
    def sf(self, x: ArrayLike) -> Values:
        """The probability that the loss exceeds ``x``."""
        return self._calculator.sf(as_floats("x", x))[self._row]

    @quiet
    def cdf(self, x: ArrayLike) -> Values:
        """The probability that the loss is at most ``x``."""
        return self._calculator.cdf(as_floats("x", x))[self._row]

    def ppf(self, q: ArrayLike) -> Values:
        """The quantile function, which is `value_at_risk` except that it gives NaN outside [0, 1]."""
        q = as_floats("q", q)
        return self.value_at_risk(np.where((q >= 0) & (q <= 1), q, np.nan))

    @quiet
    def var(self, q: ArrayLike | None = None) -> Values:
        """The variance or, if a level ``q`` is given, the `value_at_risk`."""
        return self._calculator.variance()[self._row] if q is None else self.value_at_risk(q)

    @quiet
    def std(self) -> np.float64:
        """The standard deviation."""
        variance, error = self._calculator.variance()
        if self._row == VALUE:
            return np.sqrt(variance)
        return np.sqrt(variance + error) - np.sqrt(variance) if error < np.inf else np.float64(np.inf)

    @quiet
    def value_at_risk(self, q: ArrayLike) -> Values:
        """The value at risk, which is the smallest loss that is exceeded with probability at most ``1 - q``."""
        return self._calculator.value_at_risk(levels(q))[self._row]

    @quiet
    def cte(self, q: ArrayLike) -> Values:
        r"""The expected shortfall, which is the mean of the quantiles above level ``q``.

        For a loss :math:`L` with the value at risk :math:`v`, that is :math:`v + E[\max(L - v, 0)] / (1 - q)`. It is
        the mean loss beyond :math:`v`, unless :math:`v` itself has a positive probability.
        """
        return self._calculator.cte(levels(q))[self._row]

    @quiet
    def tranche(self, lo: ArrayLike, hi: ArrayLike) -> Values:
        """The expected part of the loss that lies between ``lo`` and ``hi``.

        For a loss ``L``, this is the mean of ``min(max(L - lo, 0), hi - lo)``. The bounds and the result are in the
        loss's own units. A layer that lies above the largest possible loss gives 0, with a warning.
        """
        return self._calculator.tranche(*tranche_bounds(lo, hi, self._calculator.largest))[self._row]

    @quiet
    def contributions(self, q: ArrayLike, *, workers: Workers | None = None) -> Summary:
        """Each component's mean part of the loss in the tail above level ``q``.

        Parameters
        ----------
        q : array_like
            Levels from 0 to 1, such as 0.99.
        workers : int or concurrent.futures.Executor, optional
            A simulated loss runs the same scenarios again. To do so on an executor, pass it again here.

        Returns
        -------
        ndarray, Series or DataFrame of shape ``q.shape + (d,)``
            The contributions at each level add up to `cte`.
        """
        dist = self._calculator.dist
        q = levels(within("q", q, ANY_NUMBER))
        limits.require(q.size * dist.dim, limits.CONTRIBUTIONS, "The number of contributions", "pass fewer levels")
        return dist._vector(self._calculator.contributions(q, workers)[self._row], q)


class Loss(RiskMeasures):
    """The measures of a loss, with their errors and a picture."""

    @property
    def stderr(self) -> RiskMeasures:
        """The errors of the measures, as in ``loss.stderr.cte(0.99)``.

        This object has every measure of the loss as a method. They give standard errors for a simulated loss, and
        bounds on the errors for an exact one.
        """
        return RiskMeasures(self._calculator, ERROR)

    @quiet
    def rvs(self, size: Size = None, random_state: Seed = None, *, rng: Rng = None) -> Values:
        """New exact draws: one number, or an array of shape ``size``. Seeds are as in `Distribution.rvs`."""
        shape = randomness.as_shape(size)
        entropy = randomness.draw_entropy(self._calculator.dist._source, random_state, rng)
        with drawing():
            return self._calculator.draws(math.prod(shape), entropy).reshape(shape)[()]

    def plot(self, q: float = 0.99, *, ax: Axes | None = None) -> Axes:
        """Draw the distribution of the loss, with its `value_at_risk` and `cte` at level ``q``, and return the axes."""
        q = scalar("q", q, OPEN_PROBABILITY)
        return loss_plot(*self._calculator.atoms(), q, float(self.value_at_risk(q)), float(self.cte(q)), ax)
