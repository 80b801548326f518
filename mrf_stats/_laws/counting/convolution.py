"""Sums of independent whole numbers, from positive terms only.

A law has its values along the first axis and scenarios along the second, so that one pass serves many scenarios.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._core.types import Array
from ..._numerics.logspace import log_binomial

_SAME_AMOUNT = 1e-13
_FINEST = 1_000_000  # parts into which the smallest amount may be cut


def common_unit(amounts: Array) -> float | None:
    """The largest number of which all these non-zero amounts are whole multiples, up to rounding."""
    least, parts = np.abs(amounts).min(), 1
    while parts <= _FINEST:
        steps = np.abs(amounts) / least * parts
        if not np.any(off := ~(np.abs(steps - np.rint(steps)) <= _SAME_AMOUNT * steps)):
            return float(least / parts)
        if steps[off][0] == np.inf or (more := Fraction(steps[off][0]).limit_denominator(_FINEST).denominator) == 1:
            break
        parts *= more
    return None


def in_units(amounts: Array, unit: float) -> Array:
    """``amounts / unit``, with those that are whole up to rounding made exactly so."""
    steps = amounts / unit
    return np.where(np.abs(steps - np.rint(steps)) <= 2 * _SAME_AMOUNT * np.abs(steps), np.rint(steps), steps)


class Outcomes(NamedTuple):
    """One summand: it is ``values[k]`` with probability ``chances[k]``. The values rise from 0."""

    values: Sequence[int]
    chances: Array | Sequence[Array]

    @classmethod
    def of(cls, law: Array) -> "Outcomes":
        return cls(range(len(law)), law)


def group_outcomes(size: int, step: float, hazard: Array, failed: Array, alive: Array) -> Outcomes:
    """The loss of ``size`` alike members who each lose ``step`` on failing, less its least value.

    A step k + f between whole numbers is k + 1 with probability f and otherwise k, which keeps the mean.
    """
    whole, part = int(abs(step)), abs(step) % 1
    if part:
        assert size == 1
        near, far = failed * (1 - part), failed * part
        if step < 0:
            return Outcomes((0, 1, whole + 1), (far, near, alive))
        return Outcomes((0, whole, whole + 1), (alive, near, far))
    if size == 1:
        return Outcomes((0, whole), (alive, failed) if step > 0 else (failed, alive))
    count = np.arange(size + 1)[:, None]
    logs = log_binomial(size, count) - count[::-1] * np.minimum(hazard, 1e300) + count * np.fmax(np.log(failed), -1e300)
    return Outcomes(range(0, size * whole + 1, whole), np.exp(logs if step > 0 else logs[::-1]))


def _is_long(part: Outcomes, length: int) -> bool:
    """Whether BLAS, one scenario at a time, beats a loop over the part's values."""
    return len(part.values) == part.values[-1] + 1 > 50 and length * len(part.values) > 30_000


def _correlated(table: Array, values: range, chances: Array | Sequence[Array]) -> Array:
    """x -> the sum over k of chances[k] * table[x + values[k]], in one pass without temporaries."""
    windows = sliding_window_view(table, len(table) - values[-1], axis=0)[:: values.step]
    return np.einsum("kxs,ks->xs", windows.swapaxes(1, 2), chances)


def convolve(law: Array, part: Outcomes, top: int) -> Array:
    """The law of the sum, with all values from ``top`` on joined in one."""
    values, chances = part
    if len(law) == 1 and len(values) == values[-1] + 1 > 3:
        total = law * chances
    elif _is_long(part, len(law)):
        total = np.array([np.convolve(first, second) for first, second in zip(law.T, np.transpose(chances))]).T.copy()
    elif isinstance(values, range) and values[-1] < len(law):
        margin = np.zeros((values[-1], law.shape[1]))
        total = _correlated(np.concatenate([margin, law, margin]), values, chances[::-1])
    else:
        total = np.empty((len(law) + min(values[-1], top), law.shape[1]))
        np.multiply(law, chances[0], out=total[: len(law)])
        total[len(law) :] = 0.0
        for value, chance in zip(values[1:], chances[1:]):
            start = min(value, top)
            total[start : start + len(law)] += law * chance
    if len(total) > top + 1:
        total[top] += total[-1] if len(total) == top + 2 else total[top + 1 :].sum(0)
    return total[: top + 1]


def joined(parts: Sequence[Outcomes], stride: int, top: int) -> Outcomes:
    """``stride`` times the sum of some parts. Short sums are cheap, and save passes over a long law."""
    if len(parts) == stride == 1:
        return parts[0]
    law = np.ones((1, len(parts[0].chances[0])))
    for part in parts:
        law = convolve(law, part, -(-top // stride))
    return Outcomes(range(0, len(law) * stride, stride), law)


def _averaged(payoff: Array, part: Outcomes) -> Array:
    """x -> E[payoff(x + part)]."""
    values, chances = part
    length = len(payoff) - values[-1]
    if _is_long(part, length):
        return np.array(
            [np.correlate(first, second) for first, second in zip(payoff.T, np.transpose(chances))]
        ).T.copy()
    if isinstance(values, range):
        return _correlated(payoff, values, chances)
    total = payoff[:length] * chances[0]
    for value, chance in zip(values[1:], chances[1:]):
        total += payoff[value : value + length] * chance
    return total


def payoffs_given_each(parts: Sequence[Outcomes], payoff: Array) -> Iterator[Array]:
    """For each part, x -> E[payoff(the sum) given that this part is x].

    Each half averages over the other, so this costs three convolutions of all the parts and never divides.
    """
    if len(parts) == 1:
        yield payoff
        return
    first, second = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    for own, others in ((first, second), (second, first)):
        yield from payoffs_given_each(own, reduce(_averaged, others[::-1], payoff))
