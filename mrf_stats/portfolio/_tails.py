"""What the margins tell about the far tails of a weighted sum, which a sample mostly misses."""

from typing import NamedTuple

import numpy as np

from .._core.types import Array, FloatArray
from .._distributions.base import Distribution
from .._univariate.base import UnivariateLaw

_HEAVY_INDEX = 4.2  # from x^-4 on, a sample's own variance has no variance, so plain standard errors mislead


class HeavyTails(NamedTuple):
    """Where each part of a sum is cut, and its expected excess beyond: row 0 downwards, and row 1 upwards.

    A light tail is not cut: its cut is infinite, and its excess is 0.
    """

    cuts: FloatArray
    excess: FloatArray
    means: FloatArray
    without_variance: Array
    is_hedged: bool  # parts without a variance have weights of both signs, so their large values may cancel


def _cut(margin: UnivariateLaw, chance: float, upper: bool) -> tuple[float, float]:
    """The c with this chance beyond it, and E[(X - c)+] above or E[(c - X)+] below."""
    cut = float(margin.isf(chance) if upper else margin.ppf(chance))
    excess = chance * (margin.cte(1 - chance) - cut) if upper else margin.expect(lambda x: cut - x, ub=cut)
    return cut, np.inf if np.isnan(excess) else float(excess)


def _heavy_cut(margin: UnivariateLaw, chance: float, upper: bool) -> tuple[float, float]:
    """Under a tail x^-a, the gaps between quantiles grow by 10^(1/a) as the chance falls tenfold."""
    end = float(margin.support()[upper])
    if np.isinf(end):
        near, far = np.diff((margin.isf if upper else margin.ppf)(chance / np.array([1.0, 10, 100])))
        if not far / near < 10 ** (1 / _HEAVY_INDEX) or not np.isfinite(margin.var()):
            return _cut(margin, chance, upper)
    return np.inf if upper else -np.inf, 0.0


def _weighted(sides: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The margins' cuts and excesses as those of the parts. A negative weight swaps the two tails."""
    cuts, excess = np.where(weights < 0, sides[::-1], sides).swapaxes(0, 1)
    return np.where(weights == 0, 0.0, cuts * weights), np.where(weights == 0, 0.0, excess * np.abs(weights))


def heavy_tails(dist: Distribution, weights: FloatArray, size: int) -> HeavyTails | None:
    """Cuts that sqrt(size) scenarios pass, so that a sample resolves all within them; None if every tail is light."""
    sides = dist._each_margin(lambda margin: [_heavy_cut(margin, size**-0.5, upper) for upper in (False, True)])
    cuts, excess = _weighted(sides, weights)
    if not excess.any():
        return None
    means, wild = weights * np.asarray(dist.mean()), (weights != 0) & ~np.isfinite(np.asarray(dist.var()))
    return HeavyTails(cuts, excess, np.where(weights == 0, 0.0, means), wild, len(set(np.sign(weights[wild]))) > 1)


def unseen_excess(dist: Distribution, weights: FloatArray, size: int, top: float) -> float:
    """E[(S - top)+] <= (sum c_i - top)+ / size + sum E[(part_i - c_i)+] for any c_i, if P(S > top) = 1 / size."""
    sides = dist._each_margin(lambda margin: [_cut(margin, 1 / size, upper) for upper in (False, True)])
    cuts, excess = _weighted(sides, weights)
    return float(np.fmax(cuts[1].sum() - top, 0) / size + excess[1].sum())
