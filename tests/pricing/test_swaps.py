"""Swap legs against closed forms, direct quadrature and cash flows on simulated paths; and curves from quotes."""

import math
import pickle
import tracemalloc

import numpy as np
import pytest
from catalogue import MODELS, assert_mean
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mrf_stats as ms
from mrf_stats import Exposure, Gamma, HazardCurve, MOExponential, pricing

RATE = 0.04


def direct_legs(lost, maturity, frequency=4, breaks=()):
    """Integration by parts, period by period, from the expected fraction lost."""
    dates = np.unique(np.append(np.arange(0, maturity, 1 / frequency), maturity))
    protection, annuity = np.exp(-RATE * maturity) * lost(maturity), 0.0
    for a, b in zip(dates, dates[1:]):
        both = lambda t, a=a: np.exp(-RATE * t) * np.array([RATE * (f := lost(t)), (1 - RATE * (t - a)) * (1 - f)])  # noqa: E731
        parts = integrate.quad_vec(both, a, b, epsabs=0, epsrel=1e-10, points=breaks)[0]
        protection, annuity = protection + parts[0], annuity + parts[1]
    return np.array([protection, annuity])


def cash_flows(times, maturity):
    """What a unit of notional that is lost at ``times`` receives, and pays at a unit spread."""
    dates = np.arange(1, 4 * maturity + 1) / 4
    paid = np.exp(-RATE * np.minimum(times, 99)) * (times <= maturity)
    return paid, (times[..., None] > dates) @ np.exp(-RATE * dates) / 4 + paid * (np.minimum(times, 99) % 0.25)


@pytest.mark.parametrize("hazard", [1e-12, 0.03, 50.0, 1e5])
def test_a_flat_curve_has_a_closed_form(hazard):
    legs, decay = pricing.cds(MOExponential(1, hazard), 0, RATE, 5, recovery=0.25), hazard + RATE
    periods = np.exp(-decay * np.arange(20) / 4).sum()
    accrual = hazard / decay**2 * (-np.expm1(-decay / 4) - decay / 4 * np.exp(-decay / 4))
    assert_allclose(legs.protection, 0.75 * hazard / decay * -np.expm1(-5 * decay), rtol=1e-9)
    assert_allclose(legs.annuity, periods * (np.exp(-decay / 4) / 4 + accrual), rtol=1e-9)
    assert legs.upfront(0.01) == legs.protection - 0.01 * legs.annuity


@pytest.mark.parametrize("law", [stats.weibull_min(0.4, scale=30), stats.uniform(0.6, 1.3)], ids=["root", "late"])
def test_rough_curves_a_stub_and_a_discount_function(law):
    name = MOExponential(1, 1.0).with_margins(law)
    legs = pricing.cds(name, 0, lambda t: math.exp(-RATE * t), 2.3, recovery=0, frequency=2)
    assert_allclose([legs.protection, legs.annuity], direct_legs(law.cdf, 2.3, 2, (0.6, 1.9)), rtol=1e-8)


def test_baskets_and_tranches_against_cash_flows(model):
    x, sizes, recovery = model.rvs(20_000, random_state=0), np.array([1.0, 2, 3]), np.array([0.4, 0.13, 0.7])
    second, (paid, premiums) = pricing.basket(model, 2, RATE, 1), cash_flows(np.sort(x), 1)
    assert_mean(0.6 * paid[:, 1], second.protection)
    assert_mean(premiums[:, 1], second.annuity)
    legs = pricing.tranche(model, 0.15, 0.4, RATE, 1, notionals=sizes, recovery=recovery)
    steps = np.diff(np.clip(np.cumsum((sizes * (1 - recovery) / 6)[np.argsort(x)], 1), 0.15, 0.4), prepend=0.15) / 0.25
    assert_mean((steps * paid).sum(1), legs.protection)
    assert_mean((steps * premiums).sum(1), legs.annuity)


def test_defaults_that_share_a_known_one_are_paid_at_its_date():
    book = MOExponential(4, 0.3 * ms.Gamma(2.0)).given(at={0: 0.4})
    paid, premiums = cash_flows(np.sort(book.rvs(50_000, random_state=0))[:, 1], 1)
    legs = pricing.basket(book, 2, RATE, 1, recovery=0)
    assert_mean(paid, legs.protection)
    assert_mean(premiums, legs.annuity)
    assert_allclose(
        pricing.tranche(book, 0, 1, RATE, 1).protection, pricing.cds(book, 0, RATE, 1).protection, rtol=1e-8
    )


def pool(d, seed=0):
    rng = np.random.default_rng(seed)
    curves = [HazardCurve([0.7, 2], rates) for rates in rng.uniform(0.02, 0.06, (d, 2))]
    return MOExponential.from_default_curves(curves, rng.uniform(0.5, 1.5, (d, 1)), 0.03 * ms.Gamma(3.0))


def test_tranches_add_up_to_their_names():
    book, sizes, recovery = pool(40), 1 + np.arange(40) % 3, np.tile([0.4, 0.25], 20)
    points = np.array([0, 0.03, 0.1, 0.5, 0.8, 1])
    legs = pricing.tranche(book, points[:-1], points[1:], RATE, 3, notionals=sizes, recovery=recovery)
    names = [pricing.cds(book, i, RATE, 3, recovery=recovery).protection for i in range(40)]
    assert_allclose(legs.protection @ np.diff(points), np.average(names, weights=sizes), rtol=1e-9)
    assert legs.protection[-1] == 0
    assert np.array_equal(pickle.loads(stored := pickle.dumps(legs)).spread, legs.spread) and b"pricing._" not in stored


@pytest.mark.parametrize("k", [1, 5, 28])
def test_counts_that_stop_early_agree_with_the_death_chain(k):
    book = MOExponential(30, 0.05 * ms.Gamma(20.0) + ms.Drift(0.01))
    legs, law = pricing.basket(book, k, RATE, 2, recovery=0, frequency=1), book.order_statistic(k)
    expected = direct_legs(law.cdf, 2, 1)
    assert_allclose([legs.protection, legs.annuity], expected, rtol=1e-8)
    premiums = pricing.kth_to_default(book, k, RATE, 2, payment_times=[0.5, 1.5])
    annuity = np.exp(-RATE * np.array([0.5, 1.5])) @ law.sf([0.5, 1.5])
    assert_allclose([premiums.single, premiums.periodic], expected[0] / np.array([1, annuity]), rtol=1e-8)


@pytest.mark.parametrize(("rate", "maturity"), [(0.3, np.inf), (0.0, 1e4), (-0.02, 30.5)])
def test_long_contracts_on_independent_names(rate, maturity):
    premiums = pricing.kth_to_default(MOExponential(ms.Exposure.independent(20), 0.02), 12, rate, maturity)
    years, end = np.arange(min(maturity, 1e4)), min(maturity, 500)
    density = lambda t: stats.beta.pdf(-np.expm1(-0.02 * t), 12, 9) * 0.02 * np.exp(-(0.02 + rate) * t)  # noqa: E731
    single = integrate.quad(density, 0, end, epsabs=0, epsrel=1e-10)[0]
    annuity = np.exp(-rate * years) @ stats.binom.cdf(11, 20, -np.expm1(-0.02 * years))
    assert_allclose([premiums.single, premiums.periodic], [single, single / annuity], rtol=1e-7)


def test_recoveries_without_a_common_unit():
    book, recovery = pool(20), np.linspace(0.2, 0.6, 20).round(2)
    exact = pricing.tranche(book, [0, 0.07], [0.07, 0.2], RATE, 1, recovery=recovery)
    moved = pricing.tranche(book, [0, 0.07], [0.07, 0.2], RATE, 1, recovery=recovery + 1e-9 * np.sqrt(np.arange(20)))
    assert_allclose(moved.spread, exact.spread, rtol=1e-5)


def test_what_is_simulated_says_so():
    book = MOExponential(ms.Exposure.common_shock(2), [0.1, 0.3, 0.2])
    with pytest.warns(ms.ApproximationWarning, match="relative standard error of 0.000"):
        legs = pricing.basket(book, 1, RATE, 5, recovery=[0.2, 0.6])
    assert_allclose(legs.protection, (0.1 * 0.8 + 0.3 * 0.4 + 0.2 * 0.6) / 0.64 * -np.expm1(-3.2), rtol=1.5e-3)
    tangle = ms.MRFPareto(np.random.default_rng(0).random((25, 12)) < 0.6, 0.5, 50.0)
    with pytest.warns(ms.ApproximationWarning, match="fixed draws"):
        legs = pricing.basket(tangle, 3, RATE, 1, recovery=0)
    for flows, value in zip(cash_flows(np.sort(tangle.rvs(20_000, random_state=0))[:, 2], 1), vars(legs).values()):
        assert_mean(flows, value)


def test_a_tranche_lost_to_cancellation_says_so():
    book = ms.FactorModel(6, ms.CIR(0.5, 0.002, 0.02, 0.001), np.arange(1.0, 7))
    with pytest.warns(ms.ApproximationWarning, match="sums that cancel"):
        legs = pricing.tranche(book, [0, 0.5], [0.5, 1], RATE, 1)
    assert_allclose(legs.protection.mean(), np.mean([pricing.cds(book, i, RATE, 1).protection for i in range(6)]))


def test_endless_payments_are_refused_in_little_memory():
    tracemalloc.start()
    with pytest.raises(ms.InfeasibleError, match="pass payment_times"):
        pricing.first_to_default(ms.MRFPareto(2, 3), 0, 1e12)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


@pytest.mark.parametrize("spreads", [[0.002, 0.005, 0.007], [0.3, 0.25, 0.22], [0, 0, 0.01]])
def test_a_curve_reprices_its_quotes(spreads):
    curve = HazardCurve.from_cds_spreads([0.6, 2, 3], spreads, RATE, recovery=0.3, frequency=2)
    legs = np.array([direct_legs(curve.default_probability, end, 2, curve.times) for end in curve.times])
    assert_allclose(0.7 * legs[:, 0] / legs[:, 1], spreads, rtol=1e-9)


@pytest.mark.parametrize(
    "shared",
    [0.004, 0.01 * ms.Stable(0.5).on_clock(HazardCurve([2, 4], [0.1, 1])), 0.02 * ms.Gamma(3.0).sato(1.2)],
    ids=["shock", "clock", "sato"],
)
def test_margins_are_their_curves(shared):
    curves = {
        "a": HazardCurve([1, 3], [0.01, 0.03]),
        "b": HazardCurve.from_distribution(stats.weibull_min(1, scale=20)),
        "alone": HazardCurve([2], [1e-4]),
    }
    model = MOExponential.from_default_curves(curves, {"market": ["b", "a"]}, shared)
    t, common = np.array([0.1, 1.5, 3.5, 40]), MOExponential(2, shared)
    for name, curve in curves.items():
        assert_allclose(model.marginal(name).cdf(t), curve.default_probability(t), rtol=1e-10)
    bond = common.logsf([2, 2]) - 2 * common.logsf([2, 0])
    assert_allclose(model.logsf({"a": 2, "b": 2, "alone": 0}), bond - 0.04 - 0.1, rtol=1e-10)
    assert_mean(model.rvs(5000, random_state=0)[:, 0] <= 10, -np.expm1(-0.5))
    assert ms.from_dict(model.to_dict()) == pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: HazardCurve.from_cds_spreads([3, 5], [0.6, 85], RATE), r"spreads\[1\]=85.*basis points"),
        (lambda m: HazardCurve.from_cds_spreads([3, 5], [0.05, 0.01], RATE), r"spreads\[1\].*negative.*no less than"),
        (lambda m: HazardCurve.from_cds_spreads([3, 5], [0.01, 1.0], RATE), r"spreads\[1\].*infinite.*no more than"),
        (lambda m: pricing.tranche(m, [0, 3], [3, 7], RATE, 5), r"lo\[1\]=3.*0.03 for 3%"),
        (lambda m: pricing.tranche(m, 0.1, 0.1, RATE, 5), "not below"),
        (lambda m: pricing.cds(m, 0, RATE, 5, recovery=40), "recovery=40.*not a percentage"),
        (lambda m: pricing.cds(m, 0, lambda t: RATE, 5), "discount factors"),
        (lambda m: pricing.cds(m, 0, RATE, 5).upfront(500), "coupon=500.*basis points"),
        (lambda m: pricing.basket(m, 4, RATE, 5), "k=4"),
        (
            lambda m: MOExponential.from_default_curves({"x": 1, "y": HazardCurve([3, 5], [1, 0.01])}, 2, 0.02),
            "component 'y' a hazard rate of 0.02 from t=3",
        ),
        (
            lambda m: MOExponential.from_default_curves(HazardCurve.from_distribution(stats.lomax(1)), 2, 0.02),
            "negative private rate",
        ),
    ],
)
def test_bad_input_names_the_entry(call, message):
    with pytest.raises(ValueError, match=message):
        call(MODELS["shocks"])


@pytest.mark.parametrize("change", ["with_margins", "with_baseline"])
def test_a_shared_default_is_paid_at_its_date_on_another_scale(change):
    pair = getattr(MOExponential(ms.Exposure.common_shock(2), [0.2, 0.3, 0.5]), change)(stats.gamma(2))
    other = pair.given(at={0: 0.9})
    expected = direct_legs(other.marginal(0).cdf, 1, breaks=[0.9])
    for legs in pricing.cds(other, 0, RATE, 1, recovery=0), pricing.tranche(other, 0, 1, RATE, 1, recovery=0):
        assert_allclose([legs.protection, legs.annuity], expected, rtol=1e-8)


def test_a_discount_function_with_daily_steps():
    """The protection is a sum over days of the day's discount factor times its probability of default."""
    days = np.arange(5 * 365 + 1) / 365
    exact = 0.6 * np.exp(-0.03 * days[:-1]) @ -np.diff(np.exp(-0.02 * days))
    legs = pricing.cds(ms.MOExponential(1, 0.02), 0, lambda t: np.exp(-0.03 * np.floor(365 * t) / 365), 5)
    assert legs.protection == pytest.approx(exact, rel=1e-6)


def test_a_flat_curve_of_distressed_spreads():
    curve = ms.HazardCurve.from_cds_spreads([1, 3, 5, 7, 10, 15, 20, 30], [1.5] * 8, 0.03)
    assert np.ptp(curve.rates) == 0
    assert pricing.cds(ms.MOExponential(1, curve), 0, 0.03, 30).spread == pytest.approx(1.5, rel=1e-9)


def test_a_coarse_grid_gives_an_uneven_tranche_six_digits(monkeypatch):
    book = MOExponential(Exposure.common_shock(40), [0.02] * 40 + [0.01 * Gamma(2.0)])
    terms = {"notionals": 50 + np.arange(40) * 37 % 400, "recovery": 0.4}
    exact = pricing.tranche(book, 0.03, 0.1, 0.03, 5, **terms)
    monkeypatch.setattr("mrf_stats.pricing._layers._QUICK_OPERATIONS", 0)
    on_grid = pricing.tranche(book, 0.03, 0.1, 0.03, 5, **terms)
    assert 0 < abs(on_grid.spread / exact.spread - 1) < 3e-6
