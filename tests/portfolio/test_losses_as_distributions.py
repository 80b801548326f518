"""Every loss has scipy's methods, and a payoff keeps heavy tails right."""

import numpy as np
import pytest
from catalogue import Z, assert_frequency, assert_mean
from numpy.testing import assert_allclose
from scipy import stats

import mrf_stats as ms
from mrf_stats import MOExponential, MRFPareto, portfolio

INDEPENDENT = MOExponential(ms.Exposure.independent(3), 1.0)
HORIZON = -np.log(0.8)
LOSSES = {
    "exact": lambda: portfolio.default_loss(MOExponential(4, ms.Gamma(1.0)), 0.5, [2, 1, 3, -1]),
    "simulated": lambda: portfolio.default_loss(MOExponential(4, ms.Gamma(1.0)), 0.5, size=400_000, random_state=5),
    "sum": lambda: portfolio.aggregate(MRFPareto(3, 9.0), [1, 2, 3], size=400_000, random_state=5),
    "pool": lambda: portfolio.large_pool(ms.FactorModel("1 1 1; 1 1 1", [0.1, ms.Gamma(1.0), ms.Poisson(0.5)]), 0.5),
}


@pytest.mark.parametrize("name", LOSSES)
def test_the_methods_agree_with_draws(name):
    loss = LOSSES[name]()
    draws, middle = loss.rvs(5000, random_state=0), loss.ppf(0.6)
    assert_frequency(draws <= middle, loss.cdf(middle))
    assert_mean((draws - loss.mean()) ** 2, loss.var())
    assert loss.cdf(middle) + loss.sf(middle) == pytest.approx(1) and loss.std() ** 2 == pytest.approx(loss.var())
    assert loss.var(0.6) == middle == loss.value_at_risk(0.6) and np.isnan(loss.ppf(1.5))
    assert np.ndim(loss.rvs()) == 0 and loss.rvs((2, 3)).shape == (2, 3) and loss.rvs(0).shape == (0,)


def test_an_exact_loss_against_the_binomial_law():
    loss, count = portfolio.default_loss(INDEPENDENT, HORIZON, 2.0), stats.binom(3, 0.2)
    assert_allclose([*loss.cdf([0, 3, 6]), loss.var()], [*count.cdf([0, 1, 3]), 4 * count.var()], rtol=1e-12)
    assert portfolio.default_loss(INDEPENDENT, 30.0).cdf(0) == pytest.approx(np.exp(-90), rel=1e-9)


def test_the_errors_of_a_simulated_spread():
    loss = portfolio.default_loss(INDEPENDENT, HORIZON, size=20_000, random_state=0)
    assert 0 < abs(loss.var() - 0.48) < Z * loss.stderr.var() < 0.03
    assert loss.stderr.std() == pytest.approx(loss.stderr.var() / 2 / loss.std(), rel=0.01)


def test_an_infinite_variance_is_infinite():
    with pytest.warns(ms.ApproximationWarning, match="infinite variance"):
        assert portfolio.aggregate(MRFPareto(2, 1.5), size=1000, random_state=0).std() == np.inf


def test_a_deductible_under_a_heavy_tail():
    """Beyond a deductible c, a Lomax loss has the mean (1 + c)^(1 - shape) / (shape - 1)."""
    net = portfolio.aggregate(MRFPareto(3, 1.2), [1, 2, 0], payoff=lambda x: np.maximum(x - 2, 0), random_state=0)
    assert net.mean() == pytest.approx(3 * 3**-0.2 / 0.2, rel=1e-6)
    assert net.contributions(0.99).sum() == pytest.approx(net.cte(0.99))
    alone = portfolio.aggregate(MRFPareto(1, 1.2), payoff=lambda x: np.maximum(x - 2, 0), random_state=0)
    assert abs(alone.cte(0.99) - (MRFPareto(1, 1.2).cte(0.99)[0] - 2)) < Z * alone.stderr.cte(0.99) < 5


def test_a_limit_makes_a_tail_light():
    net = portfolio.aggregate(MRFPareto(2, 0.5), payoff=lambda x: np.minimum(x, 3), random_state=0)
    assert abs(net.mean() - 4) < Z * net.stderr.mean() < 0.05


def test_a_heavy_payoff_of_several_components_warns():
    with pytest.warns(ms.ApproximationWarning, match="heavy tail"):
        portfolio.aggregate(MRFPareto(2, 1.5), payoff=lambda x: x * (x.sum(1, keepdims=True) > 1), size=1000)


@pytest.mark.parametrize(
    ("payoff", "message"),
    [(lambda x: x.sum(1), "payoff returned the shape"), (lambda x: x * np.nan, "payoff returned NaN"), (3, "payoff=3")],
)
def test_a_bad_payoff_is_named(payoff, message):
    with pytest.raises(ValueError, match=message):
        portfolio.aggregate(INDEPENDENT, payoff=payoff, size=100)


@pytest.mark.parametrize(
    ("payoff", "mean"),
    [(lambda x: x + 1e6 * (x > 14), 1 + 1e6 * np.exp(-14)), (lambda x: np.maximum(x - 13, 0), np.exp(-13))],
)
def test_a_payoff_beyond_the_reach_of_the_sample_counts_in_the_mean(payoff, mean):
    assert_allclose(portfolio.aggregate(INDEPENDENT, payoff=payoff, random_state=1).mean(), 3 * mean, rtol=1e-6)


def test_the_draws_of_an_exact_loss_lie_on_its_quantiles():
    loss = portfolio.default_loss(MOExponential(4, ms.Gamma(1.0)), 1, [0.1, 0.2, 0.3, 0.7])
    draws = loss.rvs(5000, random_state=0)
    assert np.unique(draws).tolist() == np.unique(loss.ppf(np.arange(1, 1000) / 1000)).tolist()
