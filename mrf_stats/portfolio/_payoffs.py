"""A user's payoff, which turns the components' values into amounts, and what the margins tell about its far tails."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import brief
from .._core.errors import ApproximationWarning, InfeasibleError, WrongTypeError, warn
from .._core.types import Array, FloatArray
from .._distributions.base import Distribution
from .._univariate.base import UnivariateLaw
from ._tails import HEAVY_INDEX, LOWER, UPPER, HeavyTails

_PROBE_CHANCES = 10.0 ** -np.arange(2, 10)  # the tail probabilities at which a payoff's growth is measured
_RARE = 5e-4  # an event of a smaller chance is seen too seldom in a sample
_SHUFFLES = 8  # of the probes, to see whether one component's amount depends on another's value
_MOST_INTEGRATED = 200  # components; each takes several integrals of the whole payoff
_ROUNDING = 1e-12


class Payoff:
    """The function that `aggregate` was given, with its results checked."""

    def __init__(self, function: Callable[[FloatArray], ArrayLike]) -> None:
        if not callable(function):
            raise WrongTypeError(
                f"payoff={brief(function)} is not callable; pass a function of the draws, such as "
                "lambda x: np.clip(x - 1, 0, 10)."
            )
        self._function = function

    def __call__(self, x: FloatArray) -> FloatArray:
        """The amounts for the values x, both of shape (scenarios, components)."""
        amounts = np.array(self._function(x.copy()), float)
        if amounts.shape != x.shape:
            raise ValueError(
                f"payoff returned the shape {amounts.shape} for draws of shape {x.shape}; return an amount for each "
                "component in each scenario, and leave the sum to aggregate."
            )
        if np.isnan(amounts).any():
            row, column = np.argwhere(np.isnan(amounts))[0]
            raise ValueError(
                f"payoff returned NaN for component {column} at the values {brief(x[row].tolist())}; return a number "
                "for every possible value."
            )
        return amounts


def _acts_by_component(payoff: Payoff, probes: FloatArray) -> bool:
    """Whether each column of ``payoff(x)`` depends only on the same column of x, judged by shuffling test values.

    ``probes`` holds those values, in the shape (scenarios, components).
    """
    rng = np.random.default_rng(0)
    amounts = payoff(probes)
    for _ in range(_SHUFFLES):
        order = rng.permuted(np.indices(probes.shape)[0], axis=0)
        shuffled = payoff(np.take_along_axis(probes, order, 0))
        if not np.allclose(shuffled, np.take_along_axis(amounts, order, 0), _ROUNDING, 0):
            return False
    return True


def _heavy_sides(parts: FloatArray) -> Array:
    """A mask (2, components) of the components whose payoffs have a heavy tail towards -inf, and towards +inf.

    ``parts`` holds the weighted payoffs at far quantiles, in the shape (tails of the margin, ever smaller chances,
    components). Under a tail x^-a the gaps between quantiles grow by 10^(1/a) as the chance falls tenfold. The last
    gaps decide, since a limit may lie far out. A jump that a sample would miss counts as a heavy tail too, if it adds
    more variance than the range between the first quantiles does.
    """
    gaps = np.diff(parts, axis=1)
    grows = ~(np.abs(gaps[:, 1:]) < 10 ** (1 / HEAVY_INDEX) * np.abs(gaps[:, :-1])) & (gaps[:, 1:] != 0)
    usual_range = np.abs(parts[UPPER, 0] - parts[LOWER, 0])
    chances = _PROBE_CHANCES[1:, None]
    is_rare_jump = (chances < _RARE) & (np.abs(gaps) * np.sqrt(chances) > usual_range * np.sqrt(_PROBE_CHANCES[0]))
    is_heavy = grows[:, -1] | (grows.sum(1) > 1) | is_rare_jump.any(1)
    direction = parts[:, -1] - parts[:, 0]
    return np.array([np.any(is_heavy & (direction < 0), axis=0), np.any(is_heavy & ~(direction <= 0), axis=0)])


def _from_margin(
    margin: UnivariateLaw, part: Callable[[Array], Array], is_heavy: Array, chance: float
) -> tuple[FloatArray, FloatArray, float, bool]:
    """For Y = part(X): cut-offs (low, high), (E[(low - Y)+], E[(Y - high)+]), E[Y], and whether Y lacks a variance.

    X has the law ``margin``. The cut-offs are Y at the two quantiles of X with this ``chance`` beyond them, but are
    infinite on a side that ``is_heavy`` (lower, upper) does not mark.
    """
    ends = np.array([margin.ppf(chance), margin.isf(chance)])
    low, high = cuts = np.where(is_heavy, np.sort(part(ends)), [-np.inf, np.inf])
    excess = np.zeros(2)
    if is_heavy[LOWER]:
        excess[LOWER] = margin.expect(lambda x: np.maximum(low - part(x), 0), points=ends)
    if is_heavy[UPPER]:
        excess[UPPER] = margin.expect(lambda x: np.maximum(part(x) - high, 0), points=ends)
    lacks_variance = is_heavy.any() and not np.isfinite(margin.expect(lambda x: part(x) ** 2))
    return cuts, np.nan_to_num(excess, nan=np.inf, posinf=np.inf), float(margin.expect(part)), bool(lacks_variance)


def heavy_tails_of_payoff(dist: Distribution, weights: FloatArray, size: int, payoff: Payoff) -> HeavyTails | None:
    """The cuts and expected excesses of the weighted amounts; None if they are light, or after a warning if unknown.

    They are known where each amount depends on its own component alone, as under a deductible or a limit.
    """
    probes = dist._each_margin(lambda margin: [margin.ppf(_PROBE_CHANCES), margin.isf(_PROBE_CHANCES)])
    medians = dist._each_margin(lambda margin: margin.median())
    flat_probes = probes.reshape(-1, dist.dim)
    is_heavy = _heavy_sides(np.where(weights == 0, 0.0, weights * payoff(flat_probes)).reshape(probes.shape))
    if not is_heavy.any():
        return None

    def part_of(i: int) -> Callable[[Array], Array]:
        """The weighted amount of component i as a function of its value."""

        def part(values: Array) -> Array:
            x = np.tile(medians, (len(values), 1))
            x[:, i] = values
            return weights[i] * payoff(x)[:, i] if weights[i] else np.zeros(len(values))

        return part

    if dist.dim <= _MOST_INTEGRATED and _acts_by_component(payoff, np.vstack([flat_probes, medians])):
        try:
            known = [_from_margin(dist._margin(i), part_of(i), is_heavy[:, i], size**-0.5) for i in range(dist.dim)]
        except InfeasibleError:
            pass
        else:
            cuts, excess, means, without_variance = map(np.array, zip(*known))
            is_hedged = bool(np.all(np.any(is_heavy & without_variance, axis=1)))
            return HeavyTails(cuts.T, excess.T, means, without_variance, is_hedged) if excess.any() else None
    warn(
        "The payoff's amounts have a heavy tail that the margins cannot supply, and which a sample mostly misses. "
        "Quantiles and probabilities are reliable, but means, cte and their standard errors are likely to be too low.",
        ApproximationWarning,
    )
    return None
