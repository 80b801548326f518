"""Association on random clocks, where each value of sf is itself a quadrature and adaptive integrals cost too much."""

import numpy as np
from scipy import stats

from .._core.errors import ApproximationWarning, InfeasibleError, warn
from .._core.types import Array
from .._laws.probabilities.simulation import FixedSimulation
from .._numerics.quadrature import tanh_sinh
from .._time_change.law import TimeChangedLaw
from .._transforms.base import Transform

_SILENT, _WORST = 1e-6, 5e-3  # errors in a correlation
_LEAST_SHARE, _NUDGE = 1e-13, 2e-5
_BATCHES = 32


def _by_rule(law: TimeChangedLaw, order: int, transform: Transform, kind: str, step: float) -> Array:
    """The formulas of `by_double_integral` in the margins' probabilities; and the part from the latest nodes."""
    share, rest, weights = (a[np.minimum(*tanh_sinh(step)[:2]) > _LEAST_SHARE] for a in tanh_sinh(step))
    hazards, rough, total = np.where(share < 0.5, -np.log(share), -np.log1p(-rest)), law.at_order(order), np.zeros(2)
    for earlier, later in ((0, 1), (1, 0)):
        # The earlier time runs over its margin, and the later one over what is left of its own.
        z, own = np.empty((2, len(share), len(share), 2))
        z[..., earlier], own[..., earlier] = rough.margin(earlier)._inverse(hazards)[:, None], hazards[:, None]
        passed = rough.margin(later)._cumulative(z[:, :1, earlier])
        own[..., later] = passed + hazards
        z[..., later] = np.maximum(rough.margin(later)._inverse(own[..., later]), z[..., earlier] * (1 + 1e-12))
        area, z, own = (np.outer(weights, weights) * np.exp(-passed)).ravel(), z.reshape(-1, 2), own.reshape(-1, 2)
        is_last = (own > hazards.max() * 0.6).any(1)
        kept = (area > 1e-30) & (z < np.inf).all(1)
        area, z, apart, is_last = area[kept], z[kept], own[kept].sum(1), is_last[kept]
        if kind != "spearman":
            log_density = sum(rough.margin(i)._log_rate(z[:, i]) for i in range(2)) - apart
        if kind == "kendall":  # the times move apart, so that their order stays; the two rules differ in this too
            moves, hazard = z * np.where(np.arange(2) == later, 1, -1) * _NUDGE * step**2, rough.hazard(z)
            rates = [(rough.hazard(z + moves * own) - hazard) / (moves @ own) for own in np.eye(2)]
            values = -4 * rates[0] * rates[1] * np.exp(-2 * hazard - log_density)
        else:
            values = np.exp(-rough.hazard(z)) - np.exp(-apart)
            values *= 12 if kind == "spearman" else np.exp(-log_density - transform.log_slope_at(z).sum(1))
        total += area @ values, np.abs(area * values)[is_last].sum()
    return total + [kind == "kendall", 0]


def _by_draws(simulation: FixedSimulation, transform: Transform, kind: str) -> tuple[float, float]:
    """The mean over batches of fixed draws, and three of its standard errors."""
    measure = {
        "kendall": lambda z: stats.kendalltau(*z.T).statistic,
        "spearman": lambda z: stats.spearmanr(*z.T).statistic,
        "covariance": lambda z: np.cov(transform.backward(z).T)[0, 1],
    }[kind]
    values = [measure(z) for z in np.array_split(np.vstack(list(simulation.draws())), _BATCHES)]
    return float(np.mean(values)), float(3 * stats.sem(values))


def association_on_clocks(law: TimeChangedLaw, transform: Transform, kind: str, units: Array) -> float:
    """By two fixed rules, whose distance is the error; or from draws, where those are too costly or too rough."""
    if any(law.margin(i)._may_be_infinite for i in range(2)):
        return np.nan
    unit = float(units.prod()) if kind == "covariance" else 1.0
    axes = len({(jumps.loadings / jumps.loadings.max()).tobytes() for jumps in law.clocks.jumps} | _alone(law))
    value, error = np.nan, np.inf
    if axes <= 4:
        orders = (6, 9) if axes <= 3 else (4, 6)
        rough, (value, edge) = (_by_rule(law, n, transform, kind, h) / unit for n, h in zip(orders, (0.3, 0.2)))
        error = abs(value - rough[0]) + edge
    size = max(abs(value), 1.0) if np.isfinite(value) else 1.0
    simulation = FixedSimulation(law, "a fixed rule over these clocks is too costly or too rough")
    is_simulated = not error < _WORST * size and (kind != "covariance" or _has_light_tails(law, transform))
    if is_simulated:
        value, error = np.divide(_by_draws(simulation, transform, kind), unit)
    if not error < 4 * _WORST * size:
        raise InfeasibleError(
            f"The {kind} of a pair on these clocks cannot be computed reliably, as its tails are too heavy for a fixed "
            "rule or a sample; use corr('spearman')."
        )
    if is_simulated:
        simulation.report(f"an estimated error below {10 ** np.ceil(np.log10(error)):.0e} in a correlation")
    elif error > _SILENT:
        stated = 10 ** np.ceil(np.log10(error))
        warn(
            f"Association on these clocks is approximate, with an estimated error below {stated:.0e} in a correlation.",
            ApproximationWarning,
        )
    return float(value)


def _alone(law: TimeChangedLaw) -> set[bytes]:
    """After the earlier time, a shared clock moves only the later component."""
    return {np.array([0.0, 1.0]).tobytes()} if law.has_ties else set()


def _has_light_tails(law: TimeChangedLaw, transform: Transform) -> bool:
    """Whether the quantiles grow more slowly than those of a law without a fourth moment."""
    x = transform.backward(np.column_stack([law.margin(i)._inverse(np.array([1.0, 10.0, 20.0])) for i in range(2)]))
    return bool(np.all(x[2] - x[0] < np.exp(10 / 4.5) * (x[1] - x[0])))
