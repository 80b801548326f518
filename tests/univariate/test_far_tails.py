"""Expectations that live in a far tail, and order statistics at their edges, against closed forms and mpmath."""

import math

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mrf_stats as ms

UNIT = ms.MOExponential(2, 1.0)
APART = ms.MOExponential(ms.Exposure.independent(2), 1.0)
MAY_NEVER_END = ms.MOExponential(ms.Exposure.independent(2), ms.HazardCurve([1, 2], [1.0, 0.0]))


def test_a_poisson_frailty_binds_no_early_failures():
    model = ms.FactorModel(2, ms.factors.Frailty(ms.Poisson(1.0)))
    assert model.tail_dependence().lower[0, 1] == 0
    assert model.cdf([1e-9, 1e-9]) / model.marginal(0).cdf(1e-9) < 1e-8


def margin(frozen):
    return APART.with_margins(frozen).marginal(0)


@pytest.mark.parametrize("exp", [np.exp, math.exp])
@pytest.mark.parametrize("h", [0.5, 0.95, 0.999])
def test_esscher_premium(h, exp):
    assert_allclose(UNIT.weighted_premium(lambda y: exp(h * y), 0), 1 / (1 - h), rtol=1e-8)


def test_weighted_premium_given_another_heavy_tailed_loss():
    # Arnold's regression is (1 + y) / shape, and E[Y^2] / E[Y] = 2 / (shape - 2).
    assert_allclose(ms.MRFPareto(2, 2.2).weighted_premium(lambda y: y, 0, 1), (1 + 2 / 0.2) / 2.2, rtol=1e-8)
    assert ms.MRFPareto(2, 2.0).weighted_premium(lambda y: y, 0, 1) == np.inf


@pytest.mark.parametrize(
    ("law", "f", "expected"),
    [
        (UNIT.marginal(0), np.exp, np.inf),
        (UNIT.marginal(0), lambda x: np.exp(x * x / 1000), np.inf),
        (UNIT.marginal(0), lambda x: -1 / x, -np.inf),
        (UNIT.marginal(0), lambda x: x**-0.99, special.gamma(0.01)),
        (UNIT.marginal(0), lambda x: x > 100, np.exp(-100)),
        (UNIT.marginal(0), lambda x: x < 5, -np.expm1(-5)),
        (margin(stats.lognorm(2)), lambda x: x**8, np.exp(128)),
        (margin(stats.lognorm(0.5)), lambda x: np.exp(1e-5 * x), np.inf),
        (margin(stats.norm()), lambda x: np.exp(10 * x), np.exp(50)),
        (margin(stats.gamma(3)), lambda x: np.exp(0.97 * x), 0.03**-3),
        (ms.MRFPareto(2, 1.001).marginal(0), None, 1000),
        (ms.MRFPareto(2, 0.01).marginal(0), np.log1p, 100),
        (MAY_NEVER_END.marginal(0), None, np.inf),
        (MAY_NEVER_END.marginal(0), lambda x: np.exp(-x), -np.expm1(-2) / 2),
    ],
    ids=range(14),
)
def test_expect(law, f, expected):
    assert_allclose(law.expect(f), expected, rtol=1e-7)


def test_conditioning_on_a_tail_that_underflows():
    assert_allclose(UNIT.marginal(0).expect(lb=800, conditional=True), 801, rtol=1e-9)


@pytest.mark.parametrize(("shape", "h"), [(0.3, 3.2), (0.5, 2), (0.3, 3.34), (0.3, 3.5), (0.05, 21)])
def test_sato_means_are_those_of_burr(shape, h):
    model = ms.FactorModel(2, (shape * ms.Gamma(1)).sato(h))
    mean = shape * special.beta(shape - 1 / h, 1 + 1 / h) if shape * h > 1 else np.inf
    found = model.mean()[0], model.marginal(0).expect(), (model.min().mean() + model.max().mean()) / 2
    assert_allclose(found, mean, rtol=1e-8)


@pytest.mark.parametrize("loc", [1e6, -1e6])
def test_moments_far_from_zero(loc):
    last = APART.with_margins(stats.norm(loc)).max()
    assert_allclose([last.mean() - loc, last.var()], [np.pi**-0.5, 1 - 1 / np.pi], rtol=1e-8)
    assert_allclose(last.moment(2), loc**2 + 2 * loc / np.pi**0.5 + 1, rtol=1e-9)


def test_the_last_of_two_with_a_tail_beyond_floats():
    last, weight = ms.MRFPareto(2, 0.01).max(), 2 - 2**-0.01  # sf = 2 (1 + x)^-0.01 - (1 + 2 x)^-0.01
    assert_allclose(last.isf([0.5, 0.002]), (np.array([0.5, 0.002]) / weight) ** -100, rtol=1e-8)
    assert last.mean() == last.var() == last.cte(0.5) == np.inf
    assert ms.pricing.kth_to_default(ms.MRFPareto(2, 0.01), 2, 0.0, np.inf, payment_times=[0]).single == 1


@pytest.mark.parametrize(
    "call",
    [
        lambda: ms.MRFPareto(2, 0.01).max().ppf(0.9999),
        lambda: ms.MRFPareto(2, 0.01).max().sf(1e305),
        lambda: ms.MRFPareto(2, 0.01, 1e-200).marginal(0).sf(1e200),
        lambda: ms.MRFPareto(2, 3, 1e200).max().var(),
        lambda: UNIT.marginal(0).moment(200),
        lambda: margin(stats.lognorm(5)).moment(10),
        lambda: margin(stats.lognorm(5)).expect(lambda x: x**10),
    ],
    ids=range(7),
)
def test_what_floats_cannot_hold_is_refused(call):
    with pytest.raises(ms.InfeasibleError, match="float"):
        call()


def test_mass_at_infinity():
    assert_allclose(MAY_NEVER_END.max().ppf([0.25, 0.5]), [np.log(2), np.inf])
    assert_allclose(ms.pricing.first_to_default(MAY_NEVER_END, 0, np.inf, payment_times=[0]).single, -np.expm1(-2))


def test_margins_with_different_supports():
    model = APART.with_margins([stats.uniform(), stats.uniform(0.5, 1)])
    assert_allclose(model.max().pdf([0.5, 0.75, 1.25]), [0.5, 1, 1], rtol=1e-6)
    assert_allclose([model.min().mean(), model.max().mean()], [23 / 48, 49 / 48], rtol=1e-9)
    x = np.array([-3, -1e-9, -1e-30])
    assert_allclose(APART.with_margins(stats.weibull_max(1)).max().pdf(x), 2 * np.exp(2 * x), rtol=1e-6)
    for family in (ms.MSMVE_F1, ms.MSMVE_F2):
        model = family(2, ms.Gamma(1.0)).with_margins([stats.expon(), stats.norm()])
        x = model.max().median()
        assert_allclose(stats.expon.sf(x) + stats.norm.sf(x) - model.sf([x, x]), 0.5, rtol=1e-10)


def test_variance_of_the_last_failure_under_cir():
    kappa, theta, sigma, start = 0.5, 0.02, 0.2, 0.01

    def bond(t, load):
        g = mp.sqrt(kappa**2 + 2 * load * sigma**2)
        below = (g + kappa) * mp.expm1(g * t) + 2 * g
        level = (2 * g * mp.exp((g + kappa) * t / 2) / below) ** (2 * kappa * theta / sigma**2)
        return level * mp.exp(-2 * load * start * mp.expm1(g * t) / below)

    def moment(n):
        return mp.quad(lambda t: n * t ** (n - 1) * (2 * bond(t, 1) - bond(t, 2)), [0, 10, 100, 1000, 5000])

    last = ms.FactorModel(2, ms.CIR(kappa, theta, sigma, start)).max()
    assert_allclose(last.var(), float(moment(2) - moment(1) ** 2), rtol=1e-8)


def test_weighted_premium_on_a_bounded_support():
    model = ms.MOExponential(ms.Exposure.common_shock(2), 1.0).with_margins(stats.uniform())
    # Under this Cuadras-Auge copula Spearman's rho is 3/7, so E[U V] = 2/7.
    assert_allclose(model.weighted_premium(lambda y: y, 0, 1), 4 / 7, rtol=1e-8)


def test_the_heaviest_component_counts_after_its_standard_time_overflows():
    entries = [ms.factors.GammaFrailty(1.1), ms.factors.ComonotonicShock(0.9)]
    assert ms.FactorModel("1 1; 1 0", entries, [25, 0.1]).max().var() == np.inf  # the second has tail index 1.1


def test_the_density_where_a_second_support_starts():
    own = ms.HazardCurve.from_distribution(stats.weibull_min(3))
    first = ms.MOExponential(ms.Exposure.independent(2), own).with_margins([stats.expon(), stats.pareto(4)]).min()
    assert_allclose(first.pdf([0.5, 1]), [np.exp(-0.5), 5 / np.e], rtol=1e-7)
    assert APART.with_margins([stats.norm(), stats.beta(0.5, 2)]).min().pdf(0) == np.inf
