"""A Marshall-Olkin law in terms of its fatal shocks, without enumerating them."""

import numpy as np

from ..._core import limits
from ..._core.checks import brief
from ..._core.types import Array
from ..._exposure import Exposure
from ..._levy.measures import Measure
from ..._numerics.logspace import EPS, log_binomial, log_convolve, log_failure_probability, log_sum
from ...factors._base import Events, all_equal
from ...factors._jumps import FATAL_LOG_SIZE
from .law import FactorLaw

_ROUNDING_MARGIN = 4  # a rate is refused only if it is negative by more than this many times its rounding error


def exact_rate(law: FactorLaw, chosen: Array, t: float) -> float:
    """The rate at time t of the event that kills exactly the ``chosen`` components, when all are alive."""
    is_chosen = np.isin(np.arange(law.dim), chosen)[None]
    events = Events(
        z=np.full(is_chosen.shape, t),
        observed=is_chosen,
        rank=np.where(is_chosen, 0, 1 + np.arange(law.dim)),
        size=np.where(is_chosen, len(chosen), 1),
    )
    return float(np.exp(law._log_weight(events)[0]))


def total_rate(law: FactorLaw, t: float) -> float:
    """The first failure's rate at time t: the shocks' rates, plus each subordinator's speed * psi(total loading)."""
    shock_rate = np.sum([rate for term in law.terms for _, rate in term.shocks_at(t)])
    sources = (source for term in law.terms for source in term.jumps_at(t))
    jump_rate = sum(measure.psi(loadings.sum()) * np.exp(log_speed) for measure, loadings, log_speed in sources)
    return float(shock_rate + jump_rate)


def size_rates(law: FactorLaw, t: float) -> Array:
    """The total rates at time t of the events that kill 1, ..., dim components, when all are alive."""
    rates = np.zeros(law.dim + 1)
    for term in law.terms:
        for members, rate in term.shocks_at(t):
            rates[len(members)] += rate
        for measure, loadings, log_speed in term.jumps_at(t):
            rates[1 : len(loadings) + 1] += np.exp(_log_jump_size_rates(measure, loadings) + log_speed)
    return rates[1:]


def _log_jump_size_rates(measure: Measure, loadings: Array) -> Array:
    """The log rates at which the jumps of a Lévy ``measure`` kill 1, 2, ..., all of the members with these loadings.

    A jump u kills each member independently, with the probability 1 - exp(-u * loading).
    """
    size = len(loadings)
    log_jumps, log_jump_rates = measure.nodes(loadings.min(), loadings.sum(), size)
    is_equal = all_equal(loadings)
    work = len(log_jumps) * (size if is_equal else size**2 // 2)
    limits.require(work, limits.LOG_TERMS, "The work for these rates", "take a marginal() first")
    if is_equal:
        return measure.log_pattern_rates(loadings[0], size) + log_binomial(size, np.arange(1, size + 1))
    log_rates = log_jump_rates[None]  # (victims among the members so far, jumps)
    for log_hazard in np.log(loadings)[:, None] + np.minimum(log_jumps, FATAL_LOG_SIZE):
        log_spared_or_killed = np.stack([-np.exp(log_hazard), log_failure_probability(log_hazard)])
        log_rates = log_convolve(log_rates, log_spared_or_killed)
    return log_sum(log_rates[1:])


def _is_closed_downwards(law: FactorLaw, t: float) -> bool:
    """Whether, at time t, each non-empty subset of a set that one event can kill can also be killed by itself."""
    shock_sets: set[frozenset[int]] = set()
    subordinator_sets = []
    for term in law.terms:
        shock_sets |= {frozenset(members.tolist()) for members, rate in term.shocks_at(t) if rate > 0}
        if any(source.log_speed > -np.inf for source in term.jumps_at(t)):
            subordinator_sets.append(frozenset(term.members.tolist()))

    def is_within_a_subordinator(subset: frozenset[int]) -> bool:
        """Whether one subordinator acts on all of ``subset``, and so can kill exactly it or any part of it."""
        return any(subset <= members for members in subordinator_sets)

    unsettled = (shock for shock in shock_sets if len(shock) > 1 and not is_within_a_subordinator(shock))
    one_smaller = (shock - {i} for shock in unsettled for i in shock)
    return all(subset in shock_sets or is_within_a_subordinator(subset) for subset in one_smaller)


def admits_subordinator(law: FactorLaw) -> bool:
    """Whether subordinators alone could give this law, by Sun, Mendoza-Arriaga and Linetsky's Theorem 2.

    The sets that one event can kill must be closed under taking subsets, on every stretch between the curves' knots.
    """
    starts = np.append(0.0, law.knots())
    inner_times = np.append((starts[:-1] + starts[1:]) / 2, starts[-1] + 1)
    return all(_is_closed_downwards(law, t) for t in inner_times)


def from_survival_rates(subsets: Exposure, values: Array, shocks: Exposure) -> Array:
    """The rates of the columns of ``shocks``, given the survival rate of each column of ``subsets`` in ``values``.

    A subset's survival rate is the total rate of the shocks that hit it. Raises if no law has these survival rates.
    """
    dim = shocks.shape[0]
    given_sets = _column_bitmasks(subsets, dim)
    shock_sets = _column_bitmasks(shocks, dim)
    is_mislisted = np.bincount(given_sets, minlength=1 << dim)[shock_sets] != 1
    if is_mislisted.any():
        labels = _set_labels(shocks, shock_sets[is_mislisted.argmax()])
        raise ValueError(f"rates must list each non-empty subset exactly once, but not so {labels}.")

    survival_rates = np.zeros(1 << dim)
    survival_rates[given_sets] = values
    rates = _rates_by_moebius_inversion(survival_rates, dim)[shock_sets]
    rounding_error = EPS * values.max() * 2.0 ** np.bitwise_count(shock_sets)
    is_negative = rates < -_ROUNDING_MARGIN * rounding_error
    if is_negative.any():
        j = is_negative.argmax()
        raise ValueError(
            f"rates={brief(values.tolist())} implies the negative rate {rates[j]:.3g} for the shock on "
            f"{_set_labels(shocks, shock_sets[j])}, so no Marshall-Olkin law has these survival rates; correct them."
        )
    return np.where(rates > rounding_error, rates, 0.0)


def _rates_by_moebius_inversion(survival_rates: Array, dim: int) -> Array:
    """The rate of the shock on each subset, from the rate of each subset's first failure. Both go by bitmask."""
    rates = survival_rates[-1] - survival_rates[::-1]  # the total rate of the shocks inside each subset
    for bit in range(dim):
        without_and_with_bit = rates.reshape(-1, 2, 1 << bit)
        without_and_with_bit[:, 1] -= without_and_with_bit[:, 0]
    return rates


def _column_bitmasks(exposure: Exposure, dim: int) -> Array:
    """Each column of an exposure of zeros and ones as an integer, whose bit i is set if component i is a member."""
    return (exposure._columns.T @ 2.0 ** np.arange(dim)).astype(np.intp)


def _set_labels(exposure: Exposure, bitmask: int) -> str:
    """The labels of the components whose bits are set, in parentheses, for a message."""
    labels = (exposure._component_label(i) for i in range(exposure.shape[0]) if bitmask >> i & 1)
    return f"({', '.join(labels)})"
