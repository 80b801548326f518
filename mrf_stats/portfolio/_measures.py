"""The risk measures that every loss offers, however its law was found."""

from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .._core import limits
from .._core.aligned_arguments import paired
from .._core.checks import ANY_NUMBER, OPEN_PROBABILITY, REAL, as_floats, scalar, within
from .._core.errors import warn
from .._core.types import FloatArray, Summary, Values, Workers
from .._distributions.base import Distribution
from .._measures.losses import SAME_LOSS
from .._numerics.logspace import quiet
from .._plotting.losses import loss_plot
from .._univariate.base import levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VALUE, ERROR = 0, 1


def tranche_bounds(lo: ArrayLike, hi: ArrayLike, largest: float) -> tuple[FloatArray, FloatArray]:
    """A layer above the ``largest`` possible loss is truly worth 0, so it gets a warning and no error."""
    hi = paired("hi", hi, "lo", lo)
    low, high = np.broadcast_arrays(within("lo", lo, REAL), within("hi", hi, ANY_NUMBER))
    for a, b in zip(low[low > high], high[low > high]):
        raise ValueError(f"lo={a:g} is above hi={b:g}; swap them.")
    if np.any(above := (low < high) & (low >= largest * (1 - SAME_LOSS * np.sign(largest)))):
        warn(
            f"The layer from lo={low[above][0]:g} to hi={high[above][0]:g} lies above the largest possible loss, "
            f"{largest:g}, so it loses nothing. Bounds are in the loss's own units: if these are percentages, "
            "pass fractions, such as 0.03 for 3%.",
            UserWarning,
        )
    return low, high


class Source(Protocol):
    """Each measure gives its values and their errors, stacked on a new first axis."""

    dist: Distribution
    largest: float  # of the possible losses

    def atoms(self) -> tuple[FloatArray, FloatArray]:
        """The rising values of the loss, and their probabilities."""

    def mean(self) -> FloatArray: ...

    def sf(self, x: FloatArray) -> FloatArray: ...

    def value_at_risk(self, q: FloatArray) -> FloatArray: ...

    def cte(self, q: FloatArray) -> FloatArray: ...

    def tranche(self, low: FloatArray, high: FloatArray) -> FloatArray: ...

    def contributions(self, q: FloatArray, workers: Workers | None) -> FloatArray: ...


class Measures:
    """Either the values of the measures or their errors."""

    def __init__(self, source: Source, part: int = VALUE) -> None:
        self._source, self._part = source, part

    @quiet
    def mean(self) -> np.float64:
        """The expected loss. For a heavy-tailed `aggregate` it is exact, from the margins' means."""
        return self._source.mean()[self._part]

    @quiet
    def sf(self, x: ArrayLike) -> Values:
        """The probability that the loss exceeds ``x``."""
        return self._source.sf(as_floats("x", x))[self._part]

    @quiet
    def value_at_risk(self, q: ArrayLike) -> Values:
        """The value at risk, which is the smallest loss that is exceeded with probability at most ``1 - q``."""
        return self._source.value_at_risk(levels(q))[self._part]

    @quiet
    def cte(self, q: ArrayLike) -> Values:
        r"""The expected shortfall, which is the mean of the quantiles above level ``q``.

        For a loss :math:`L` with the value at risk :math:`v`, that is :math:`v + E[\max(L - v, 0)] / (1 - q)`. It is
        the mean loss beyond :math:`v`, unless :math:`v` itself has a positive probability.
        """
        return self._source.cte(levels(q))[self._part]

    @quiet
    def tranche(self, lo: ArrayLike, hi: ArrayLike) -> Values:
        """The expected part of the loss that lies between ``lo`` and ``hi``.

        For a loss ``L``, this is the mean of ``min(max(L - lo, 0), hi - lo)``. The bounds and the result are in the
        loss's own units. A layer that lies above the largest possible loss gives 0, with a warning.
        """
        return self._source.tranche(*tranche_bounds(lo, hi, self._source.largest))[self._part]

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
        dist, q = self._source.dist, levels(within("q", q, ANY_NUMBER))
        limits.require(q.size * dist.dim, limits.CONTRIBUTIONS, "The number of contributions", "pass fewer levels")
        return dist._vector(self._source.contributions(q, workers)[self._part], q)


class Loss(Measures):
    """The measures of a loss, with their errors and a picture."""

    @property
    def stderr(self) -> Measures:
        """The errors of the measures, as in ``loss.stderr.cte(0.99)``.

        This object has the methods `mean`, `sf`, `value_at_risk`, `cte`, `tranche` and `contributions`. They give
        standard errors for a simulated loss, and bounds on the errors for an exact one.
        """
        return Measures(self._source, ERROR)

    def plot(self, q: float = 0.99, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the distribution of the loss, with its `value_at_risk` and `cte` at level ``q``, and return the axes."""
        q = scalar("q", q, OPEN_PROBABILITY)
        return loss_plot(*self._source.atoms(), q, float(self.value_at_risk(q)), float(self.cte(q)), ax)
