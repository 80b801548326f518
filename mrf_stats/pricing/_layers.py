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

CURVE_TOLERANCE = 1e-7  # of the last Chebyshev coefficients in time, which overstate the error of a leg
SAME_BOUND = 1e-12  # a loss within this relative distance of a layer's lower bound differs from it only by rounding

_LARGEST_SET = 16  # the most names for which the law of the loss may come from all sets of failures
_GRID_CELLS = 1 << 12  # the cells wanted in a grid of losses
_FEWEST_GRID_CELLS = 1 << 8  # a search for a coarser grid starts from this many
_GRID_ERROR = 1e-6  # the relative error of an expected loss at which it ends
_QUICK_OPERATIONS = 5e7  # an exact law that takes no more at one time needs no such search
_BLOCK_CELLS = 1 << 22  # bounds the memory for one block of times
_LATER_BUDGET_FACTOR = 10  # once a route is chosen at maturity, other times may cost this many times the budget
_TOLERATED_ROUNDING = 1e-6  # a larger relative rounding error in an expected loss gets a warning
_TOLERATED_GRID_CHANGE = 1e-5  # a larger relative change on a grid half as fine gets a warning


class NoExactRoute(InfeasibleError):
    """The law of the loss is out of reach, so the caller must simulate."""


def require_lifetimes(dist: Distribution) -> None:
    """Raise an error unless ``dist`` is a distribution whose components cannot be negative."""
    require_distribution(dist)
    start = dist._transformed.transform.support()[0].min()
    if start < 0:
        raise ValueError(f"dist has support from {start:g}; a contract needs lifetimes that start at 0 or later.")


def rate_jump_times(dist: Distribution) -> Array:
    """The sorted times at which some hazard rate may jump."""
    law, transform = dist._transformed
    knots = law.knots()
    if isinstance(law, ConditionalLaw) and law.has_ties:  # times within rounding of a given failure hold its atom too
        knots = np.append(knots, law.failure_times * (1 - 2 * transform.tie_tolerance))
    return np.unique(transform.kinks(knots))


class LayerLosses:
    """The expected lost fraction of each layer, F(t) = E[min((L(t) - low)+, high - low)] / (high - low).

    L(t) is the sum of ``amounts`` over the components that have failed by t. Call `choose_route` first, and then the
    object itself with times up to ``maturity``.
    """

    def __init__(self, dist: Distribution, amounts: Array, low: Array, high: Array, maturity: float) -> None:
        self.joint = dist._at_horizon(maturity)
        self._amounts = amounts
        self._low = low
        self._high = high
        self._maturity = maturity
        self._cells_per_time = len(amounts) + _GRID_CELLS
        self._needs = Needs(limits.SWAP_OPERATIONS, high.max(), _LARGEST_SET, _GRID_CELLS, payoff=self._lost_fractions)

    def _lost_fractions(self, loss: Array) -> Array:
        """The fraction of each tranche [low, high] that each of the pool's losses uses up, as (losses, tranches)."""
        above_low = loss[:, None] - self._low
        return np.where(above_low > SAME_BOUND * self._low, np.minimum(above_low / (self._high - self._low), 1), 0.0)

    def _loss_laws(self, times: Array, needs: Needs) -> list[tuple[Array, Losses]]:
        """Laws of the pool's loss, each with the indices of the ``times`` that it serves; or raise `NoExactRoute`."""
        laws = losses_at(self.joint, times, self._amounts, needs)
        if laws is None:
            raise NoExactRoute("The law of the loss is out of reach.")
        return laws

    def _law_at_maturity(self, needs: Needs) -> Losses:
        """The law of the pool's loss at maturity; or raise `NoExactRoute`."""
        _, losses = self._loss_laws(np.array([self._maturity]), needs)[0]
        return losses

    def _means_and_errors(self, losses: Losses) -> tuple[Array, Array]:
        """The tranches' expected lost fractions F, and bounds on their rounding errors; each (times, tranches).

        Dividing by the total probability keeps 1 - F accurate too.
        """
        fractions = self._lost_fractions(losses.values)
        means = losses.chances.T @ fractions / losses.chances.sum(0)[:, None]
        return means, losses.errors.T @ fractions

    def _means_at(self, times: Array) -> Array:
        """The expected fraction of each tranche that is lost by each of the ``times``; of shape (times, tranches)."""
        lost = np.empty((len(times), len(self._low)))
        for rows, losses in self._loss_laws(times, self._needs):
            lost[rows] = self._means_and_errors(losses)[0]
        return lost

    def _on_coarse_grid(self) -> Losses | None:
        """The law of the loss at maturity on the coarsest grid that gives every layer six digits; None if none does.

        A grid's error falls as the square of its spacing, so it is about a third of the change from one half as fine.
        Where the exact law is quick, that is the result.
        """
        needs = self._needs._replace(cells=_FEWEST_GRID_CELLS, exact_budget=_QUICK_OPERATIONS)
        laws = losses_at(self.joint, np.array([self._maturity]), self._amounts, needs)
        losses = laws[0][1] if laws else None
        if losses is None or not losses.unit:
            return losses if losses and not losses.errors.any() else None
        finest_unit = losses.unit * _FEWEST_GRID_CELLS / _GRID_CELLS
        while losses.unit > finest_unit:
            coarse, losses = losses, self._law_at_maturity(needs._replace(unit=losses.unit / 2))
            coarse_means, means = (self._means_and_errors(law)[0] for law in (coarse, losses))
            if np.all(np.abs(coarse_means - means) <= 3 * _GRID_ERROR * means):
                return losses
            if not losses.unit:
                break
        return None

    def choose_route(self) -> Array:
        """Fix the grid of losses, if one is needed at maturity, and return each layer's rounding bound there.

        Earlier times get the same grid, or else the curves would be rough. It warns of rounding or a coarse grid.
        """
        coarse = self._on_coarse_grid() if np.ptp(self._amounts) else None
        losses = coarse or self._law_at_maturity(self._needs)
        (lost,), (rounding,) = self._means_and_errors(losses)
        self._needs = self._needs._replace(budget=_LATER_BUDGET_FACTOR * self._needs.budget, cells=0, unit=losses.unit)
        self._cells_per_time = len(self._amounts) + len(losses.values)
        rough = rounding > _TOLERATED_ROUNDING * lost
        if rough.any():
            warn(
                f"An expected loss of {lost[rough][0]:.2g} of the notional may be off by {rounding[rough][0]:.1g}: "
                "the far tail of this model's loss is known only from sums that cancel.",
                ApproximationWarning,
            )
        if losses.unit and not coarse:
            self._warn_if_grid_matters(lost, losses.unit)
        return rounding

    def _warn_if_grid_matters(self, lost: Array, unit: float) -> None:
        """Warn if ``lost``, the tranches' expected lost fractions at maturity, change on a grid twice as coarse.

        ``unit`` is the spacing of the grid to which the names' losses were rounded.
        """
        coarse_law = self._law_at_maturity(self._needs._replace(unit=2 * unit))
        (coarse,), _ = self._means_and_errors(coarse_law)
        changed = np.abs(coarse - lost) > _TOLERATED_GRID_CHANGE * lost
        if changed.any():
            warn(
                "The names' losses share no usable unit, so they were moved to a grid. One half as fine changes "
                f"the expected losses by up to {np.abs(coarse / lost - 1)[changed].max():.1g} of their size; round "
                "notionals * (1 - recovery) to a common unit for an exact price.",
                ApproximationWarning,
            )

    def __call__(self, times: Array) -> Array:
        """The layers' expected lost fractions at a vector of times; of shape (times, layers)."""
        return by_blocks(lambda rows: self._means_at(times[rows]), len(times), self._cells_per_time, _BLOCK_CELLS)

    def simulated_payments(self, simulation: FixedSimulation, *worths: Callable[[Array], Array]) -> Array:
        """For each draw, the sum over defaults up to maturity of worth(time) times the fraction of the layer it takes.

        The result has the shape (worths, draws, layers).
        """
        blocks = []
        for times in drawn_times(simulation, self.joint):
            order = np.argsort(times, axis=1)
            times = np.take_along_axis(times, order, 1)
            running_loss = np.cumsum(self._amounts[order], axis=1)
            draw, turn = np.nonzero(times <= self._maturity)  # an entry for each default
            loss_before = np.where(turn > 0, running_loss[draw, turn - 1], 0.0)
            taken_by_layer = (self._lost_fractions(running_loss[draw, turn]) - self._lost_fractions(loss_before)).T
            block = []
            for worth in worths:
                values = worth(times[draw, turn])
                block.append([np.bincount(draw, values * taken, len(times)) for taken in taken_by_layer])
            blocks.append(block)
        return np.concatenate(blocks, axis=2).swapaxes(1, 2)


def drawn_times(simulation: FixedSimulation, joint: TransformedLaw) -> Iterator[Array]:
    """The same lifetimes on every call, in blocks of shape (draws, components)."""
    return (joint.transform.backward(z) for z in simulation.draws())
