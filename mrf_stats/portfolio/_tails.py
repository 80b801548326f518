"""What the margins tell about the far tails of a weighted sum, which a sample mostly misses.

A *part* of the sum is one component times its weight. A *cut* is a far quantile of a part, and the part's *excess* is
the distance by which it lies beyond the cut, or 0 if it does not.
"""

from typing import NamedTuple

import numpy as np

from .._core.types import Array, FloatArray
from .._distributions.base import Distribution
from .._univariate.base import UnivariateLaw

LOWER, UPPER = 0, 1  # the rows of an array that has one for each tail

HEAVY_INDEX = 4.2  # from x^-4 on, a sample's own variance has no variance, so plain standard errors mislead


class HeavyTails(NamedTuple):
    """Where each part of a sum is cut, and its expected excess beyond the cut.

    A light tail is not cut: its cut is infinite, and its excess is 0.
    """

    cuts: FloatArray  # (2, components), with the rows LOWER and UPPER
    excess: FloatArray  # (2, components), with the rows LOWER and UPPER
    means: FloatArray  # of the parts
    without_variance: Array  # a mask of the parts whose variance is not finite
    is_hedged: bool  # parts without a variance have weights of both signs, so their large values may cancel


def _cut_and_excess(margin: UnivariateLaw, chance: float, upper: bool) -> tuple[float, float]:
    """The quantile c with this ``chance`` beyond it, and E[(X - c)+] for the upper tail or E[(c - X)+] for the lower.

    An expected excess that comes out as NaN is returned as inf.
    """
    if upper:
        cut = float(margin.isf(chance))
        excess = chance * (margin.cte(1 - chance) - cut)
    else:
        cut = float(margin.ppf(chance))
        excess = margin.expect(lambda x: cut - x, ub=cut)
    return cut, np.inf if np.isnan(excess) else float(excess)


def _is_heavy(margin: UnivariateLaw, chance: float, upper: bool) -> bool:
    """Whether a tail is unbounded, and either falls no faster than x^-HEAVY_INDEX or has no finite variance.

    Under a tail x^-a, the gaps between quantiles grow by 10^(1/a) as the ``chance`` beyond them falls tenfold.
    """
    if not np.isinf(float(margin.support()[upper])):
        return False
    quantile = margin.isf if upper else margin.ppf
    near_gap, far_gap = np.diff(quantile(chance / np.array([1.0, 10, 100])))
    return not far_gap / near_gap < 10 ** (1 / HEAVY_INDEX) or not np.isfinite(margin.var())


def _cut_if_heavy(margin: UnivariateLaw, chance: float, upper: bool) -> tuple[float, float]:
    """The quantile with this ``chance`` beyond it and the expected excess over it; (+-inf, 0) if the tail is light."""
    if _is_heavy(margin, chance, upper):
        return _cut_and_excess(margin, chance, upper)
    return np.inf if upper else -np.inf, 0.0


def _cuts_of_parts(of_margins: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The far quantiles of the weighted components and the expected excesses beyond them, each (2 tails, components).

    ``of_margins[tail, :, i]`` holds those two numbers for the unweighted component i. A negative weight swaps the
    tails.
    """
    cuts, excess = np.where(weights < 0, of_margins[::-1], of_margins).swapaxes(0, 1)
    weighted_cuts = np.where(weights == 0, 0.0, cuts * weights)
    weighted_excess = np.where(weights == 0, 0.0, excess * np.abs(weights))
    return weighted_cuts, weighted_excess


def heavy_tails(dist: Distribution, weights: FloatArray, size: int) -> HeavyTails | None:
    """The cuts and expected excesses of the parts, for a sample of ``size`` scenarios; None if every tail is light.

    About sqrt(size) scenarios pass each cut, so the sample resolves all that lies within the cuts.
    """
    of_margins = dist._each_margin(lambda margin: [_cut_if_heavy(margin, size**-0.5, upper) for upper in (False, True)])
    cuts, excess = _cuts_of_parts(of_margins, weights)
    if not excess.any():
        return None
    means = np.where(weights == 0, 0.0, weights * np.asarray(dist.mean()))
    without_variance = (weights != 0) & ~np.isfinite(np.asarray(dist.var()))
    is_hedged = len(set(np.sign(weights[without_variance]))) > 1
    return HeavyTails(cuts, excess, means, without_variance, is_hedged)


def unseen_excess(dist: Distribution, weights: FloatArray, size: int, top: float) -> float:
    """A bound on E[(S - top)+] for the weighted sum S, where ``top`` is the largest of ``size`` simulated totals.

    If P(S > top) = 1 / size, then E[(S - top)+] <= (sum c_i - top)+ / size + sum E[(part_i - c_i)+] for any cuts c_i.
    Here each part is cut where it has the chance 1 / size beyond.
    """
    of_margins = dist._each_margin(lambda margin: [_cut_and_excess(margin, 1 / size, upper) for upper in (False, True)])
    cuts, excess = _cuts_of_parts(of_margins, weights)
    return float(np.fmax(cuts[UPPER].sum() - top, 0) / size + excess[UPPER].sum())
