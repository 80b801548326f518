"""How much of each layer of a pool's loss is gone by a time. A k-th default is the layer from k - 1 to k of a count."""

from collections.abc import Callable, Iterator

import numpy as np

from .._core import limits
from .._core.errors import ApproximationWarning, InfeasibleError, warn
from .._core.types import Array
from .._distributions.base import Distribution, require_distribution
from .._laws.derived.conditional import ConditionalLaw
from .._laws.probabilities.simulation import FixedSimulation
from .._measures.losses import Losses, Needs, losses_at
from .._numerics.arrays import by_blocks
from .._transforms.transformed_law import TransformedLaw

TOLERANCE = 1e-7  # of the last Chebyshev coefficients in time, which overstate the error of a leg
_LARGEST_SET, _GRID_CELLS, _POINT_CELLS = 16, 1 << 12, 1 << 22
_ROUNDING_ERROR, _GRID_ERROR = 1e-6, 1e-5


class NoExactRoute(InfeasibleError):
    """The law of the loss is out of reach, so the caller must simulate."""


def require_lifetimes(dist: Distribution) -> None:
    require_distribution(dist)
    if (start := dist._transformed.transform.support()[0].min()) < 0:
        raise ValueError(f"dist has support from {start:g}; a contract needs lifetimes that start at 0 or later.")


def kinks(dist: Distribution) -> Array:
    """The times at which some hazard rate may jump."""
    law, transform = dist._transformed
    knots = law.knots()
    if isinstance(law, ConditionalLaw) and law.has_ties:  # times within rounding of a given failure hold its atom too
        knots = np.append(knots, law.failure_times * (1 - 2 * transform.tie_tolerance))
    return np.unique(transform.kinks(knots))


class Layers:
    """Called with times, it gives E[min((L(t) - low)+, high - low)] / (high - low), a column for each layer."""

    def __init__(self, dist: Distribution, amounts: Array, low: Array, high: Array, maturity: float) -> None:
        self.joint = dist._at_horizon(maturity)
        self._amounts, self._low, self._high = amounts, low, high
        self._maturity, self._width = maturity, len(amounts) + _GRID_CELLS
        self._needs = Needs(limits.SWAP_OPERATIONS, high.max(), _LARGEST_SET, _GRID_CELLS, payoff=self._fractions)

    def _fractions(self, loss: Array) -> Array:
        gap = loss[:, None] - self._low
        return np.where(gap > 1e-12 * self._low, np.minimum(gap / (self._high - self._low), 1), 0.0)

    def _laws(self, times: Array, needs: Needs) -> list[tuple[Array, Losses]]:
        if (laws := losses_at(self.joint, times, self._amounts, needs)) is None:
            raise NoExactRoute("The law of the loss is out of reach.")
        return laws

    def _means(self, found: Losses) -> tuple[Array, Array]:
        """The fractions lost and bounds on their rounding errors. Dividing by the mass keeps 1 - F accurate too."""
        fractions = self._fractions(found.values)
        return found.chances.T @ fractions / found.chances.sum(0)[:, None], found.errors.T @ fractions

    def _block(self, times: Array) -> Array:
        lost = np.empty((len(times), len(self._low)))
        for rows, found in self._laws(times, self._needs):
            lost[rows] = self._means(found)[0]
        return lost

    def settle(self) -> Array:
        """Choose the route, at maturity, and give bounds on the rounding errors there. Call this first.

        Earlier times get the same grid, if any, or else the curves would be rough.
        """
        end = np.array([self._maturity])
        found = self._laws(end, self._needs)[0][1]
        (last,), (noise,) = self._means(found)
        self._needs = self._needs._replace(budget=10 * self._needs.budget, cells=0, unit=found.unit)
        self._width = len(self._amounts) + len(found.values)
        if np.any(rough := noise > _ROUNDING_ERROR * last):
            warn(
                f"An expected loss of {last[rough][0]:.2g} of the notional may be off by {noise[rough][0]:.1g}: "
                "the far tail of this model's loss is known only from sums that cancel.",
                ApproximationWarning,
            )
        if found.unit:
            coarse = self._means(self._laws(end, self._needs._replace(unit=2 * found.unit))[0][1])[0][0]
            if np.any(rough := np.abs(coarse - last) > _GRID_ERROR * last):
                warn(
                    "The names' losses share no usable unit, so they were moved to a grid. One half as fine changes "
                    f"the expected losses by up to {np.abs(coarse / last - 1)[rough].max():.1g} of their size; round "
                    "notionals * (1 - recovery) to a common unit for an exact price.",
                    ApproximationWarning,
                )
        return noise

    def __call__(self, times: Array) -> Array:
        return by_blocks(lambda rows: self._block(times[rows]), len(times), self._width, _POINT_CELLS)

    def simulated(self, simulation: FixedSimulation, *worths: Callable[[Array], Array]) -> Array:
        """For fixed draws, the sum of worth(t) dF(t) up to maturity; of shape (worths, draws, layers)."""
        parts = []
        for times in drawn_times(simulation, self.joint):
            order = np.argsort(times, axis=1)
            times, after = np.take_along_axis(times, order, 1), np.cumsum(self._amounts[order], axis=1)
            draw, turn = np.nonzero(times <= self._maturity)
            before = np.where(turn > 0, after[draw, turn - 1], 0.0)
            steps = (self._fractions(after[draw, turn]) - self._fractions(before)).T
            values = [worth(times[draw, turn]) for worth in worths]
            parts.append([[np.bincount(draw, value * step, len(times)) for step in steps] for value in values])
        return np.concatenate(parts, axis=2).swapaxes(1, 2)


def drawn_times(simulation: FixedSimulation, joint: TransformedLaw) -> Iterator[Array]:
    """The same lifetimes on every call, in blocks of shape (draws, components)."""
    return (joint.transform.backward(z) for z in simulation.draws())
