"""A Marshall-Olkin law in terms of its fatal shocks, without enumerating them."""

import numpy as np

from ..._core import limits
from ..._core.checks import brief
from ..._core.types import Array
from ..._exposure import Exposure
from ..._numerics.logspace import EPS, log_binomial, log_convolve, log_failure_probability, log_sum
from ...factors._base import Events, all_equal
from .law import FactorLaw


def exact_rate(law: FactorLaw, chosen: Array, t: float) -> float:
    """The rate of the event in which the chosen fail and all others go on."""
    hit = np.isin(np.arange(law.dim), chosen)[None]
    events = Events(np.full(hit.shape, t), hit, np.where(hit, 0, 1 + np.arange(law.dim)), np.where(hit, len(chosen), 1))
    return float(np.exp(law._log_weight(events)[0]))


def total_rate(law: FactorLaw, t: float) -> float:
    """The rate of the first failure: every shock's rate, and psi(total loading) for each subordinator."""
    total = np.sum([rate for term in law.terms for _, rate in term.shocks_at(t)])
    jumps = (jump for term in law.terms for jump in term.jumps_at(t))
    return float(total + sum(measure.psi(loadings.sum()) * np.exp(log_speed) for measure, loadings, log_speed in jumps))


def size_rates(law: FactorLaw, t: float) -> Array:
    """The total rates of the events that kill 1..dim components, when all are alive."""
    rates = np.zeros(law.dim + 1)
    for term in law.terms:
        for members, rate in term.shocks_at(t):
            rates[len(members)] += rate
        for measure, loadings, log_speed in term.jumps_at(t):
            size = len(loadings)
            log_sizes, log_weights = measure.nodes(loadings.min(), loadings.sum(), size)
            work = len(log_sizes) * (size if all_equal(loadings) else size**2 // 2)
            limits.require(work, limits.LOG_TERMS, "The work for these rates", "take a marginal() first")
            if all_equal(loadings):
                log_rates = measure.log_pattern_rates(loadings[0], size) + log_binomial(size, np.arange(1, size + 1))
            else:
                counts = log_weights[None]
                for log_hazard in np.log(loadings)[:, None] + np.minimum(log_sizes, 600):
                    counts = log_convolve(counts, np.stack([-np.exp(log_hazard), log_failure_probability(log_hazard)]))
                log_rates = log_sum(counts[1:])
            rates[1 : size + 1] += np.exp(log_rates + log_speed)
    return rates[1:]


def _is_closed_downwards(law: FactorLaw, t: float) -> bool:
    shocks: set[frozenset[int]] = set()
    spans = []  # a subordinator hits every subset of its members
    for term in law.terms:
        shocks |= {frozenset(members.tolist()) for members, rate in term.shocks_at(t) if rate > 0}
        if any(log_speed > -np.inf for _, _, log_speed in term.jumps_at(t)):
            spans.append(frozenset(term.members.tolist()))
    smaller = (
        shock - {i} for shock in shocks if len(shock) > 1 and not any(shock <= span for span in spans) for i in shock
    )
    return all(subset in shocks or any(subset <= span for span in spans) for subset in smaller)


def admits_subordinator(law: FactorLaw) -> bool:
    """Sun, Mendoza-Arriaga and Linetsky's Theorem 2, on every stretch between the curves' knots."""
    ends = np.append(0.0, law.knots())
    return all(_is_closed_downwards(law, t) for t in np.append((ends[:-1] + ends[1:]) / 2, ends[-1] + 1))


def from_survival_rates(subsets: Exposure, values: Array, shocks: Exposure) -> Array:
    """The rates of the columns of ``shocks``, given the survival rate of each column of ``subsets``."""
    dim = shocks.shape[0]
    given, wanted = ((exposure._columns.T @ 2.0 ** np.arange(dim)).astype(np.intp) for exposure in (subsets, shocks))

    def members(bits: int) -> str:
        return f"({', '.join(shocks._component_label(i) for i in range(dim) if bits >> i & 1)})"

    for bits in wanted[np.bincount(given, minlength=1 << dim)[wanted] != 1]:
        raise ValueError(f"rates must list each non-empty subset exactly once, but not so {members(bits)}.")
    survival = np.zeros(1 << dim)
    survival[given] = values
    rates = survival[-1] - survival[::-1]  # the total rate of the shocks inside each subset
    for bit in range(dim):
        halves = rates.reshape(-1, 2, 1 << bit)
        halves[:, 1] -= halves[:, 0]
    rates, noise = rates[wanted], EPS * values.max() * 2.0 ** np.bitwise_count(wanted)
    for j in np.flatnonzero(rates < -4 * noise):
        raise ValueError(
            f"rates={brief(values.tolist())} implies the negative rate {rates[j]:.3g} for the shock on "
            f"{members(wanted[j])}, so no Marshall-Olkin law has these survival rates; correct them."
        )
    return np.where(rates > noise, rates, 0.0)
