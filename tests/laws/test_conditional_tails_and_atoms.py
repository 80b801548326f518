"""Conditional laws at their atoms, under heavy tails and with lives that never end."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mrf_stats as ms
from mrf_stats import MOExponential, MRFPareto

SHOCKS = MOExponential(
    "1 1 0 1 0 0 0; 1 1 1 0 1 0 0; 0 1 1 0 0 1 0; 1 0 1 0 0 0 1", [0.4, 0.3, 0.2, 0.1, 0.2, 0.3, 0.2]
)
WEIBULL = stats.weibull_min(1.7, scale=3)
ATOM = 3 * 1.3 ** (1 / 1.7)  # where the baseline's cumulative hazard is 1.3
QUESTIONS = {
    "mean at": lambda law: law.conditional_mean(1, 0, at=[1, ATOM, 5]),
    "mean above": lambda law: law.conditional_mean(1, 0, above=[1, 5]),
    "sf at": lambda law: law.conditional_sf(4, 1, 0, at=[1, ATOM, 5]),
    "hazard": lambda law: law.hazard(5, 1, {0: ATOM, 2: ATOM}),
    "given": lambda law: law.given(at={0: ATOM}).sf([4, 1]),
}
JUMPS = ms.factors.Frailty(1.2 * ms.CompoundPoisson(2.0))


def capped(y):
    return np.minimum(y, 1)


@pytest.mark.parametrize("question", QUESTIONS.values(), ids=QUESTIONS)
def test_a_baseline_and_a_failure_commute_at_the_atom(question):
    baseline_last = SHOCKS.given(at={0: 1.3}).with_baseline(WEIBULL)
    baseline_first = SHOCKS.with_baseline(WEIBULL).given(at={0: ATOM})
    assert_allclose(question(baseline_last), question(baseline_first), rtol=1e-8)


def test_the_last_survivor_of_a_shared_failure_has_the_rate_of_its_shocks():
    rate = SHOCKS.given(at={0: 1.3}).with_baseline(WEIBULL).hazard(5, 1, {0: ATOM, 2: ATOM})
    assert_allclose(rate, (0.3 + 0.2 + 0.3) * WEIBULL.pdf(5) / WEIBULL.sf(5))


def test_a_correlation_that_a_sample_would_miss_is_refused():
    with pytest.raises(ms.InfeasibleError, match="too heavy for a sample"):
        MRFPareto(3, 1.01).given(at={0: 1.0}).corr()


def test_a_weight_that_is_independent_of_a_heavy_tail_leaves_its_mean():
    """The common shock comes at time 1 or later, so the capped weight depends on a private factor alone."""
    rest = MRFPareto("1 1 0 0; 1 0 1 0; 1 0 0 1", [1, 0.5, 0.5, 0.5], comonotonic=[0]).given(at={0: 1.0})
    assert_allclose(rest.weighted_premium(capped, 0, 1), rest.mean()[0], rtol=1e-7)


@pytest.mark.parametrize("above", [None, {0: 1.0}])
def test_a_life_that_may_never_end_has_an_infinite_premium(above):
    cured = ms.FactorModel(3, JUMPS).given(above=above)
    assert cured.weighted_premium(capped, 0) == cured.weighted_premium(capped, 0, 1) == np.inf
    assert cured.conditional_mean(0, 1, above=2.0) == np.inf


def test_a_premium_counts_the_outcomes_in_which_the_given_life_never_ends():
    model = ms.FactorModel("1 1; 1 0", [JUMPS, ms.factors.Frailty(ms.Drift(1.0))])
    x = model.rvs(400_000, random_state=0)
    assert_allclose(model.weighted_premium(capped, 0, 1), np.average(x[:, 0], weights=capped(x[:, 1])), atol=0.006)


@pytest.mark.parametrize("statistic", ["marginal", "min", "max", "count", "count that stops short"])
def test_isf_and_ppf_agree_at_atoms(statistic):
    rest = ms.MOExponential(ms.Exposure.common_shock(3), [1, 2, 1.5, 0.7]).given(at={0: 0.5})
    law = {
        "marginal": lambda: rest.marginal(0),
        "min": rest.min,
        "max": rest.max,
        "count": lambda: rest.default_count(0.5),
        "count that stops short": lambda: rest.given(above={0: 2}).default_count(1),
    }[statistic]()
    edges = law.sf([np.nextafter(0.5, 0), 0.5, 1])
    p = np.array([0, 1, *edges, edges[:2].mean()])
    assert_allclose(law.isf(p), law.ppf(1 - p), rtol=1e-9)
