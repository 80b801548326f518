"""Sums of independent whole numbers, from positive terms only.

A *law* is an array of shape (values, scenarios), with the probabilities of 0, 1, 2, ... in each scenario, so that one
pass serves many scenarios. A *payoff* is a function of those values, tabulated in the same shape.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._core.types import Array
from ..._numerics.logspace import HUGE, log_binomial

_FEW_SCENARIOS = 8  # a table with no more columns is stored by column
_WHOLE_TOLERANCE = 1e-13  # the relative distance from a whole number that is put down to rounding
_MOST_DIVISIONS = 1_000_000  # parts into which the smallest amount may be cut in the search for a unit
# With more values in a summand, and more products in each scenario, numpy's convolution beats a loop over the values.
_LONG_SUMMAND = 50
_MANY_PRODUCTS = 30_000
_FEW_VALUES = 3  # up to this many, a summand's chances may be a tuple of rows, and not one array


def common_unit(amounts: Array) -> float | None:
    """The largest number of which all these non-zero amounts are whole multiples, up to rounding; None if too small."""
    smallest = np.abs(amounts).min()
    divisions = 1
    while divisions <= _MOST_DIVISIONS:
        multiples = np.abs(amounts) / smallest * divisions
        is_whole = np.abs(multiples - np.rint(multiples)) <= _WHOLE_TOLERANCE * multiples
        if is_whole.all():
            return float(smallest / divisions)
        fractional = multiples[~is_whole][0]
        if fractional == np.inf:
            break
        denominator = Fraction(fractional).limit_denominator(_MOST_DIVISIONS).denominator
        if denominator == 1:
            break
        divisions *= denominator
    return None


def in_units(amounts: Array, unit: float) -> Array:
    """``amounts / unit``, with the ratios that are whole up to rounding made exactly so."""
    steps = amounts / unit
    nearest = np.rint(steps)
    return np.where(np.abs(steps - nearest) <= 2 * _WHOLE_TOLERANCE * np.abs(steps), nearest, steps)


class Outcomes(NamedTuple):
    """One summand: it is ``values[k]`` with the probability ``chances[k]``, which has an entry for each scenario.

    The values start at 0 and never fall.
    """

    values: Sequence[int]
    chances: Array | Sequence[Array]

    @classmethod
    def of(cls, law: Array) -> "Outcomes":
        """The summand that is k with the probability ``law[k]``."""
        return cls(range(len(law)), law)


def group_outcomes(size: int, step: float, hazard: Array, failed: Array, alive: Array) -> Outcomes:
    """The total loss of ``size`` independent members who each lose ``step`` on failing, less its least value.

    In each scenario, a member is ``alive`` with the probability exp(-hazard), and has ``failed`` with the rest.
    A step k + f between whole numbers is k + 1 with probability f and otherwise k, which keeps the mean.
    """
    whole = int(abs(step))
    fraction = abs(step) % 1
    if fraction:
        assert size == 1
        rounded_down = failed * (1 - fraction)
        rounded_up = failed * fraction
        if step < 0:
            return Outcomes((0, 1, whole + 1), (rounded_up, rounded_down, alive))
        return Outcomes((0, whole, whole + 1), (alive, rounded_down, rounded_up))
    if size == 1:
        return Outcomes((0, whole), (alive, failed) if step > 0 else (failed, alive))
    failures = np.arange(size + 1)[:, None]
    survivors = failures[::-1]
    # These are kept finite, so that a count of 0 times either is 0.
    finite_hazard = np.minimum(hazard, HUGE)
    log_failed = np.fmax(np.log(failed), -HUGE)
    log_chances = log_binomial(size, failures) - survivors * finite_hazard + failures * log_failed
    return Outcomes(range(0, size * whole + 1, whole), np.exp(log_chances if step > 0 else log_chances[::-1]))


def _takes_every_value(summand: Outcomes) -> bool:
    """Whether this discrete variable lists as many values as there are whole numbers from 0 to its largest."""
    return len(summand.values) == summand.values[-1] + 1


def _is_quicker_by_scenario(summand: Outcomes, length: int) -> bool:
    """Whether convolving ``summand`` with a table of ``length`` rows is quicker by one BLAS call for each column.

    A column (scenario) is a separate distribution. The alternative is one pass for each value of the summand.
    """
    count = len(summand.values)
    return count > _LONG_SUMMAND and _takes_every_value(summand) and length * count > _MANY_PRODUCTS


def _layout(table: Array) -> Literal["C", "F"]:
    """The quicker order in memory for passes over this table: by column if it has few, as numpy loops over the last."""
    return "F" if table.shape[1] <= _FEW_SCENARIOS else "C"


def _correlated(table: Array, values: range, chances: Array | Sequence[Array]) -> Array:
    """The array whose row x is the sum over k of chances[k] * table[x + values[k]], in one pass without temporaries."""
    windows = sliding_window_view(table, len(table) - values[-1], axis=0)[:: values.step]
    return np.einsum("kxs,ks->xs", windows.swapaxes(1, 2), chances)


def _convolved_by_value(law: Array, summand: Outcomes, top: int) -> Array:
    """The pmf of X + min(summand, top) for an independent X with the pmf ``law``, by one pass per summand's value.

    Row k of a pmf is the probability of k, and each column is a separate problem.
    """
    values, chances = summand
    total = np.empty((len(law) + min(values[-1], top), law.shape[1]), order=_layout(law))
    np.multiply(law, chances[0], out=total[: len(law)])
    total[len(law) :] = 0.0
    for value, chance in zip(values[1:], chances[1:]):
        start = min(value, top)
        total[start : start + len(law)] += law * chance
    return total


def convolve(law: Array, summand: Outcomes, top: int) -> Array:
    """The law of min(X + summand, top), where X has this ``law`` and is independent of the summand."""
    values, chances = summand
    if len(law) == 1 and len(values) > _FEW_VALUES and _takes_every_value(summand):
        total = law * chances
    elif _is_quicker_by_scenario(summand, len(law)):
        total = np.array([np.convolve(first, second) for first, second in zip(law.T, np.transpose(chances))]).T.copy()
    elif isinstance(values, range) and values[-1] < len(law):
        padding = np.zeros((values[-1], law.shape[1]))
        total = _correlated(np.concatenate([padding, law, padding]), values, chances[::-1])
    else:
        total = _convolved_by_value(law, summand, top)
    if len(total) > top + 1:
        total[top] += total[-1] if len(total) == top + 2 else total[top + 1 :].sum(0)
    return total[: top + 1]


def scaled_sum(summands: Sequence[Outcomes], stride: int, top: int) -> Outcomes:
    """``stride`` times the sum of independent summands, in which values from ``top`` on need not be told apart.

    Short sums are cheap, and save passes over a long law.
    """
    if len(summands) == stride == 1:
        return summands[0]
    top_in_strides = -(-top // stride)  # rounded up
    law = np.ones((1, len(summands[0].chances[0])))
    for summand in summands:
        law = convolve(law, summand, top_in_strides)
    return Outcomes(range(0, len(law) * stride, stride), law)


def _averaged(payoff: Array, summand: Outcomes) -> Array:
    """The table of x -> E[payoff[x + summand]], which is shorter than ``payoff`` by the summand's largest value.

    Row x of ``payoff`` is a function's value at the whole number x, and each column is a separate problem.
    """
    values, chances = summand
    length = len(payoff) - values[-1]
    if _is_quicker_by_scenario(summand, length):
        by_scenario = [np.correlate(first, second) for first, second in zip(payoff.T, np.transpose(chances))]
        return np.array(by_scenario).T.copy()
    if isinstance(values, range):
        return _correlated(payoff, values, chances)
    payoff = np.asarray(payoff, order=_layout(payoff))
    total = payoff[:length] * chances[0]
    for value, chance in zip(values[1:], chances[1:]):
        total += payoff[value : value + length] * chance
    return total


def payoffs_given_each(summands: Sequence[Outcomes], payoff: Array) -> Iterator[Array]:
    """For each summand in turn, the payoff x -> E[payoff(the sum of all), given that this summand is x].

    Each half averages over the other, so this costs three convolutions of all the summands and never divides.
    """
    if len(summands) == 1:
        yield payoff
        return
    middle = len(summands) // 2
    first, second = summands[:middle], summands[middle:]
    for half, other_half in ((first, second), (second, first)):
        yield from payoffs_given_each(half, reduce(_averaged, other_half[::-1], payoff))
