"""Survival functions in high precision, from each model's definition and without the package's numerics."""

from functools import cache
from itertools import product

import mpmath as mp
import numpy as np
from mpmath import mpf
from scipy import optimize, special, stats

from mrf_stats import MSMVE_F1, MSMVE_F2, MOExponential, MRFPareto, ShockCopula
from mrf_stats.factors import ComonotonicShock, GammaFrailty, MinStableF1, MinStableF2

mp.mp.dps = 45


def cumulative(curve, t):
    starts, ends = [0, *curve.times[:-1]], [*curve.times[:-1], mp.inf]
    return sum(rate * max(min(t, mpf(end)) - start, 0) for start, end, rate in zip(starts, ends, curve.rates))


def psi(s, x, t=1):
    """-log E exp(-x S(t))."""
    return {
        "Stable": lambda: t * x**s.alpha,
        "Gamma": lambda: t * mp.log1p(x / s.beta),
        "InverseGaussian": lambda: t * (mp.sqrt(2 * x + mpf(s.eta) ** 2) - s.eta),
        "CompoundPoisson": lambda: t * x / (x + s.a),
        "Poisson": lambda: -t * mp.expm1(-s.jump * x),
        "Drift": lambda: t * s.rate * x,
        "Scaled": lambda: s.multiplier * psi(s.base, x, t),
        "Sum": lambda: psi(s.first, x, t) + psi(s.second, x, t),
        "OnClock": lambda: psi(s.base, x, cumulative(s.curve, t)),
        "Sato": lambda: psi(s.base, x * mpf(t) ** s.h),
    }[type(s).__name__]()


def f2_driver(s, y):
    """The exponent whose integral against exp(-v) dv, at x v, is psi(x)."""
    return {
        "Stable": lambda: y**s.alpha / mp.gamma(1 + mpf(s.alpha)),
        "Gamma": lambda: y / s.beta * mp.hyp2f2(1, 1, 2, 2, -y / s.beta),
        "InverseGaussian": lambda: s.eta * (mp.hyp1f1(-0.5, 1, -2 * y / mpf(s.eta) ** 2) - 1),
        "CompoundPoisson": lambda: -mp.expm1(-y / s.a),
        "Drift": lambda: s.rate * y,
        "Scaled": lambda: s.multiplier * f2_driver(s.base, y),
        "Sum": lambda: f2_driver(s.first, y) + f2_driver(s.second, y),
    }[type(s).__name__]()


def stretches(z, a):
    ends = sorted({mpf(0), *z})
    return [(start, end, sum(w for v, w in zip(z, a) if v >= end)) for start, end in zip(ends, ends[1:])]


def f1_hazard(s, z, a):
    """The driver's exponent is the derivative of y psi(y), and its argument is linear on each stretch."""
    total = 0
    for start, end, _ in stretches(z, a):
        first, last = (sum(w * (1 - t / v) for v, w in zip(z, a) if v >= end) for t in (start, end))
        total += (first * psi(s, first) - last * psi(s, last)) / (first - last) * (end - start)
    return total


@cache
def f2_hazard(s, z, a):
    return mp.quad(
        lambda t: f2_driver(s, sum((w * mp.log(v / t) for v, w in zip(z, a) if v > t), mpf(0))), sorted({0, *z})
    )


def cir_hazard(process, z, a):
    """The affine transform, from the last stretch back to the first."""
    kappa, theta, sigma, level, slope = *map(mpf, (process.kappa, process.theta, process.sigma)), 0, 0
    for start, end, loading in reversed(stretches(z, a)):
        h, t = mp.sqrt(kappa**2 + 2 * sigma**2 * loading), end - start
        below = (sigma**2 * slope + h + kappa) * mp.expm1(h * t) + 2 * h
        level -= 2 * kappa * theta / sigma**2 * mp.log(2 * h * mp.exp((h + kappa) * t / 2) / below)
        slope = (slope * (h + kappa + mp.exp(h * t) * (h - kappa)) + 2 * loading * mp.expm1(h * t)) / below
    return level + slope * process.v0


def factor_hazard(factor, z, a):
    return {
        "float": lambda: factor * max(z),
        "HazardCurve": lambda: cumulative(factor, max(z)),
        "ComonotonicShock": lambda: factor.shape * mp.log1p(max(z)),
        "GammaFrailty": lambda: factor.shape * mp.log1p(mp.fdot(z, a)),
        "Frailty": lambda: psi(factor.subordinator, mp.fdot(z, a)),
        "MinStableF1": lambda: f1_hazard(factor.subordinator, z, a),
        "MinStableF2": lambda: f2_hazard(factor.subordinator, tuple(z), tuple(a)),
        "CIR": lambda: cir_hazard(factor, z, a),
    }.get(type(factor).__name__, lambda: sum(psi(factor, w, t) - psi(factor, w, s) for s, t, w in stretches(z, a)))()


def factors_and_scales(model):
    params, matrix = model.params, model.exposure.matrix
    scale = [mpf(value) for value in params.get("scale", np.ones(model.dim))]
    if isinstance(model, MRFPareto):
        return [
            (ComonotonicShock if c else GammaFrailty)(s) for s, c in zip(params["shape"], params["comonotonic"])
        ], scale
    if isinstance(model, MSMVE_F1 | MSMVE_F2):
        rates = [sum(psi(s, mpf(a)) for s, a in zip(params["subordinator"], row)) for row in matrix]
        kind = MinStableF1 if isinstance(model, MSMVE_F1) else MinStableF2
        return [kind(s) for s in params["subordinator"]], [s * rate for s, rate in zip(scale, rates)]
    entries = params["rates" if isinstance(model, MOExponential) else "factors"]
    return [float(entry) if isinstance(entry, float) else entry for entry in entries], scale


def frozen_sf(frozen, t):
    if frozen is None:
        return mpf(1)
    t = t / frozen.kwds.get("scale", 1)
    forms = {
        "weibull_min": lambda: mp.exp(-(t ** frozen.args[0])),
        "gamma": lambda: mp.gammainc(frozen.args[0], t, regularized=True),
    }
    return forms.get(frozen.dist.name, lambda: mp.exp(-t))()


def generator(family, beta):
    """An Archimedean generator and its inverse."""
    beta = mpf(beta)
    if beta == 0:
        return lambda q: mp.exp(-q), lambda u: -mp.log(u)
    return {
        "clayton": (lambda q: (1 + q) ** (-1 / beta), lambda u: u**-beta - 1),
        "gumbel": (lambda q: mp.exp(-(q ** (1 / beta))), lambda u: abs(mp.log(u)) ** beta),
        "frank": (
            lambda q: -mp.log1p(mp.exp(-q) * mp.expm1(-beta)) / beta,
            lambda u: -mp.log(mp.expm1(-beta * u) / mp.expm1(-beta)),
        ),
    }[family]


def shock_copula_sf(model, x):
    p, last = model.params, max(x)

    def baseline(t):
        return frozen_sf(p["baseline"], t) if p["baseline"] else mp.exp(-t)

    total = baseline(last) ** p["gamma"][0] if "gamma" in p else frozen_sf(p["systemic"][0], last)
    for j, t in enumerate(x):
        outer, inner = generator(p["family"][j], p["beta"][j])
        if "gamma" in p:
            gamma, both = mpf(p["gamma"][j + 1]), mpf(p["gamma"][j + 1]) + p["lam"][j]
            total *= outer(inner(baseline(last) ** gamma) + inner(baseline(t) ** both) - inner(baseline(t) ** gamma))
        else:
            total *= outer(inner(frozen_sf(p["systemic"][j + 1], last)) + inner(frozen_sf(p["idiosyncratic"][j], t)))
    return total


def units(model):
    """The x that are one event at the standard time 1."""
    return [mpf(1)] * model.dim if isinstance(model, ShockCopula) else factors_and_scales(model)[1]


def sf(model, x):
    x = [mpf(value) for value in x]
    if isinstance(model, ShockCopula):
        return shock_copula_sf(model, x)
    (factors, scale), total = factors_and_scales(model), 0
    for factor, column in zip(factors, model.exposure.matrix.T):
        members = np.flatnonzero(column)
        total += factor_hazard(factor, [x[i] / scale[i] for i in members], [mpf(column[i]) for i in members])
    return mp.exp(-total)


def box(model, low, high):
    """None in ``high`` is no bound."""
    sides = [[(a, 1)] if b is None else [(a, 1), (b, -1)] for a, b in zip(low, high)]
    return sum(
        mp.fprod(sign for _, sign in corner) * sf(model, [value for value, _ in corner]) for corner in product(*sides)
    )


def density(model, z, censored, events):
    """At x = z * units, with the components in ``events`` leading one event each."""
    step, scale = mpf(10) ** (-33 // len(events)), units(model)
    low = [(mpf(v) + (2 * step if c else -step)) * s for v, c, s in zip(z, censored, scale)]
    high = [None if c else (mpf(v) + step) * s for v, c, s in zip(z, censored, scale)]
    return box(model, low, high) / mp.fprod(2 * step * scale[i] for i in events)


def count_profile_end(defaults, obligors, estimates, k, guess):
    """The end near ``guess`` of parameter k's 95% profile interval, for yearly counts of two classes on c * Gamma(1).

    The ``estimates`` are the two rates, the two loadings and c. The integral over the level is by the trapezoid rule.
    """
    v = np.arange(-7, 4, 0.04)[:, None]
    log_levels = v - np.exp(-v)

    def loglik(logs):
        rates, loadings, shape = np.split(np.exp(logs), [2, 4])
        hazards = rates + loadings * np.exp(log_levels)
        given_level = np.log(-np.expm1(-hazards)) @ defaults.T - hazards @ (obligors - defaults).T
        density = shape * log_levels - np.exp(log_levels) - special.gammaln(shape) + np.log1p(np.exp(-v))
        return special.logsumexp(given_level + density, axis=0).sum()

    def excess_fall(held):
        search = optimize.minimize(
            lambda others: -loglik(np.insert(others, k, held)), np.delete(best, k), jac="3-point", tol=1e-6
        )
        return loglik(best) + search.fun - stats.chi2.ppf(0.95, 1) / 2

    best = np.log(estimates)
    return np.exp(optimize.newton(excess_fall, np.log(guess), tol=1e-8))
