"""Premiums against discounted cash flows on simulated paths, and against closed forms."""

import numpy as np
import pytest
from catalogue import MODELS, assert_mean
from numpy.testing import assert_allclose

import mrf_stats as ms
from mrf_stats import pricing

RATE, MATURITY, DATES = 0.05, 2.0, np.array([0, 0.5, 1, 1.5])


def payoff(times):
    return np.exp(-RATE * times) * (times <= MATURITY)


def annuity(times):
    return (times[:, None] > DATES) @ np.exp(-RATE * DATES)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_kth_to_default(model, k):
    times = np.sort(model.rvs(30_000, random_state=0), axis=1)[:, k - 1]
    premiums = pricing.kth_to_default(model, k, RATE, MATURITY, 7.0, DATES)
    assert_mean(7 * payoff(times), premiums.single)
    assert_mean(7 * payoff(times) - premiums.periodic * annuity(times), 0.0)


@pytest.mark.parametrize("name", ["shocks", "sato", "curves", "clayton", "copulas", "general shocks"])
def test_collapse(name):
    model = MODELS[name]
    x = model.rvs(100_000, random_state=0)
    first, together = x.min(1), np.ptp(x, axis=1) == 0
    premiums = pricing.collapse(model, RATE, MATURITY, 1.0, DATES)
    assert_mean(payoff(first) * together, premiums.single)
    assert_mean((payoff(first) - premiums.periodic * annuity(first)) * together, 0.0)
    assert_allclose(
        [premiums.single_by_shock.sum(), premiums.periodic_by_shock.sum()], [premiums.single, premiums.periodic]
    )
    running = pricing.collapse(model, RATE, MATURITY, 1.0, DATES, paid="until_first_default")
    assert_mean(payoff(first) * together - running.periodic * annuity(first), 0.0)
    both = pricing.first_or_collapse(model, RATE, MATURITY, 2.0, 9.0, DATES)
    assert_mean(payoff(first) * np.where(together, 9, 2) - both.periodic * annuity(first), 0.0)


@pytest.mark.parametrize(("rate", "maturity"), [(0.03, 5), (0.03, np.inf), (0.0, np.inf), (-0.01, 2.5), (0.03, 1e-9)])
def test_closed_forms(rate, maturity):
    pair, decay = ms.MOExponential(ms.Exposure.common_shock(2), [0.02, 0.03, 0.01]), 0.06 + rate
    reach = -np.expm1(-decay * maturity) / decay
    first = pricing.first_to_default(pair, rate, maturity)
    assert_allclose(
        [first.single, pricing.collapse(pair, rate, maturity).single], [0.06 * reach, 0.01 * reach], rtol=1e-9
    )
    assert_allclose(first.single / first.periodic, np.expm1(-decay * np.ceil(maturity)) / np.expm1(-decay), rtol=1e-9)


def test_nothing_to_insure():
    assert (
        pricing.collapse(MODELS["arnold"], 0.03, 5).periodic
        == pricing.first_to_default(MODELS["shocks"], 0.03, 0).single
        == 0
    )
    assert pricing.collapse(MODELS["shocks"], 0.03, 0).single == 0


def test_refusals():
    with pytest.raises(ValueError, match="different time scales"):
        pricing.collapse(MODELS["pareto"], 0.03, 5)
    with pytest.raises(ValueError, match="payment_times"):
        pricing.first_to_default(MODELS["shocks"], 0.03, 5, payment_times=[0, 6])
