"""Three-component models that between them use every kind of factor, and the bounds for statistical tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mrf_stats import (
    CIR,
    MSMVE_F1,
    MSMVE_F2,
    CompoundPoisson,
    Drift,
    Exposure,
    FactorModel,
    Gamma,
    HazardCurve,
    InverseGaussian,
    MOExponential,
    MRFPareto,
    Poisson,
    ShockCopula,
    Stable,
)
from mrf_stats.factors import ComonotonicShock, Frailty, GammaFrailty, MinStableF1, MinStableF2

# The suite makes a few thousand statistical comparisons; at this level all pass together 99 times in 100.
FALSE_ALARM = 2e-6
Z = stats.norm.isf(FALSE_ALARM / 2)

CURVE = HazardCurve([0.3, 1.0, 2.0], [0.2, 0.9, 0.4])
LOADINGS = [[1.0, 0.5], [2.0, 0.0], [0.4, 1.5]]
WEIBULL = stats.weibull_min(1.5, scale=2.0)
MODELS = {
    "arnold": MRFPareto(3, 4.5, [2.0, 3.0, 5.0]),
    "pareto": MRFPareto("1 1 0 1 0; 1 1 1 0 0; 1 0 1 1 1", [1.5, 2.0, 1.2, 1.7, 0.9], [2.0, 4.0, 8.0], [0, 2]),
    "shocks": MOExponential(Exposure.all_subsets(3), [0.3, 0.5, 0.2, 0.4, 0.0, 0.25, 0.35]),
    "exchangeable": MOExponential(3, Stable(0.6)),
    "subordinators": MOExponential(LOADINGS, [0.7 * Gamma(1.5) + Drift(0.1), InverseGaussian(0.8) + Poisson(0.6)]),
    "curves": MOExponential("1 1 0.5; 1 0 2; 0 1 1", [CURVE, 0.3, CompoundPoisson(0.8).on_clock(CURVE)]),
    "sato": MOExponential(LOADINGS, [InverseGaussian(0.7).sato(1.4), Gamma(0.8).sato(0.6)]),
    "f1 stable": MSMVE_F1(3, Stable(0.55), [1.0, 2.0, 0.7]),
    "f1": MSMVE_F1(LOADINGS, [Gamma(0.7) + 0.5 * CompoundPoisson(1.2), InverseGaussian(0.5)], [1.0, 2.0, 0.7]),
    "f2 compound": MSMVE_F2(3, CompoundPoisson(0.9), [1.0, 2.0, 0.7]),
    "f2": MSMVE_F2(LOADINGS, [Stable(0.4) + Drift(0.2), Gamma(0.7) + InverseGaussian(0.5)]),
    "clayton": ShockCopula([0.1, 0.2, 0.15, 0.3], [0.5, 0.3, 0.6], [2.0, 0.0, 6.0]),
    "copulas": ShockCopula(
        [0.1, 0.2, 0.15, 0.3], [0.5, 0.3, 0.6], [2.0, -3.0, 1.5], ["gumbel", "frank", "clayton"], WEIBULL
    ),
    "general shocks": ShockCopula.from_margins(
        [None, stats.expon(scale=4), WEIBULL, None], [stats.gamma(2), WEIBULL, stats.expon()], [4.0, 2.0, 1.0], "frank"
    ),
    "frailties": FactorModel(LOADINGS, [Frailty(Stable(0.6)), Frailty(InverseGaussian(0.8) + 0.5 * Poisson(0.7))]),
    "cir": FactorModel(LOADINGS, [CIR(0.8, 0.5, 1.4, 0.3), CIR(1.5, 0.4, 0.3, 0.0)]),
    "mixed": FactorModel(
        "1 1 0.5 0 1 0; 1 0 1 1 2 0.5; 0 1 2 1 0 1",
        [
            ComonotonicShock(0.8),
            0.2,
            GammaFrailty(0.7),
            MinStableF1(Gamma(2.0)),
            CIR(1, 0.2, 0.5, 0.1),
            MinStableF2(Gamma(3.0)),
        ],
        [1.0, 2.0, 4.0],
    ),
}


def typical_point(model, levels=(0.3, 0.55, 0.42)):
    return np.array([model.marginal(i).ppf(level) for i, level in enumerate(levels)])


def assert_frequency(hits, probability):
    """``hits`` marks draws; the exact binomial test holds for rare events too."""
    assert stats.binomtest(int(hits.sum()), hits.size, float(probability)).pvalue > FALSE_ALARM, (
        hits.mean(),
        probability,
    )


def assert_mean(values, expected):
    assert abs(values.mean() - expected) <= Z * values.std() / np.sqrt(len(values)) + 1e-9, (values.mean(), expected)


def assert_maximum(fit, loglik):
    """The value is right, and a small step to either side is lower by about as much."""
    table = fit.to_frame().query("note != 'fixed'")
    theta, top = table["estimate"].to_numpy(), fit.loglik
    assert fit.success
    assert loglik(theta) == pytest.approx(top, abs=1e-6)
    for step in np.diag(table["stderr"] / 50):
        up, down = loglik(theta + step) - top, loglik(theta - step) - top
        assert abs(up - down) < -0.1 * (up + down)


def trial(clusters=120, seed=0, variance=0.8):
    """Clusters of one to six rows, in no order."""
    rng = np.random.default_rng(seed)
    ids = rng.permutation(np.repeat(np.arange(clusters), rng.integers(1, 7, clusters)))
    dose, treated = rng.normal(size=len(ids)), rng.random(len(ids)) < 0.5
    level = rng.gamma(1 / variance, variance, clusters)[ids] if variance else 1.0
    time = 3 * (rng.exponential(size=len(ids)) / level / np.exp(0.5 * dose - 0.7 * treated)) ** (1 / 1.8)
    end = rng.uniform(2, 9, len(ids))
    columns = {"id": ids, "time": np.minimum(time, end), "event": time <= end, "dose": dose}
    return pd.DataFrame(columns | {"arm": np.where(treated, "treated", "control"), "site": ids % 2})
