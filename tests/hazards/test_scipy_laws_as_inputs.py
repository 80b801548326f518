"""scipy's laws as margins, baselines and curves, where scipy's own answers are NaN, 0 or noise."""

import pickle

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mrf_stats as ms

SHOCKS = ms.MOExponential(ms.Exposure.common_shock(2), [1, 1, 1])
GAMMA = stats.make_distribution(stats.gamma)


def margin(frozen):
    return SHOCKS.with_margins(frozen).marginal(0)


def slow_lifetime(frozen):
    """Its survival function is the baseline's to the power 0.1."""
    return ms.ShockCopula([0.02] * 3, [0.04] * 2, 2, baseline=frozen).marginal(0)


def wald_sf(x):
    return mp.ncdf((1 - x) / mp.sqrt(x)) - mp.exp(2) * mp.ncdf(-(1 + x) / mp.sqrt(x))


SURVIVAL = {
    "fisk": (stats.fisk(12), lambda x: 1 / (1 + x**12), [2, 20, 1e20, 1e100]),
    "betaprime": (stats.betaprime(2, 4), lambda x: mp.betainc(4, 2, 0, 1 / (1 + x), True), [1, 1e5, 1e120]),
    "frechet": (stats.invweibull(0.8), lambda x: -mp.expm1(-(x ** -mp.mpf(0.8))), [1, 1e20, 1e250]),
    "mielke": (stats.mielke(2, 3), lambda x: -mp.expm1(-mp.log1p(x**-3) * 2 / 3), [1, 1e3, 1e40, 1e200]),
    "wald": (stats.wald(), wald_sf, [0.01, 30, 3000, 1e8]),
    "gamma": (stats.gamma(3), lambda x: mp.gammainc(3, x, mp.inf, True), [1e-9, 730, 1e4, 1e12]),
    "foldnorm": (stats.foldnorm(2), lambda x: mp.ncdf(2 - x) + mp.ncdf(-2 - x), [1, 12, 30]),
    "triangle": (stats.triang(0.5), lambda x: 2 * (1 - x) ** 2, [0.6, 1 - 1e-4, 1 - 1e-7]),
    "newer gamma": (GAMMA(a=3.0), lambda x: mp.gammainc(3, x, mp.inf, True), [1, 50, 1e4]),
}


@pytest.mark.parametrize("name", SURVIVAL)
def test_far_tails_in_every_role(name):
    frozen, sf, x = SURVIVAL[name]
    with mp.workdps(80):
        hazard = np.array([float(-mp.log(sf(mp.mpf(t)))) for t in x])
        rate = [float(mp.diff(lambda u, t=t: -mp.log(sf(t * mp.exp(u))), 0) / t) for t in x]
    curve, lifetime = ms.HazardCurve.from_distribution(frozen), slow_lifetime(frozen)
    assert_allclose([-margin(frozen).logsf(x), curve.cumulative(x), -10 * lifetime.logsf(x)], [hazard] * 3, rtol=1e-9)
    assert_allclose(curve.rate(x), rate, rtol=1e-7)
    seen = (hazard > 0.1) & (hazard < 7000)
    assert_allclose(lifetime.isf(np.exp(-hazard[seen] / 10)), np.array(x)[seen], rtol=1e-8)


def test_a_far_lower_tail():
    x = np.array([-1e3, -1e20, -1e200])
    law = margin(stats.skewcauchy(0.5))
    assert_allclose(law.cdf(x), np.arctan(-0.5 / x) / (2 * np.pi), rtol=1e-9)
    assert_allclose(law.ppf(np.arctan(-0.5 / x) / (2 * np.pi)), x, rtol=1e-9)


@pytest.mark.parametrize(
    ("frozen", "mean", "variance"),
    [
        (stats.invweibull(0.8), np.inf, np.inf),
        (stats.invweibull(1.02), special.gamma(1 - 1 / 1.02), np.inf),
        (stats.fisk(2), np.pi / 2, np.inf),
        (stats.genextreme(-0.7), (special.gamma(0.3) - 1) / 0.7, np.inf),
        (stats.betaprime(2, 4), 2 / 3, 5 / 9),
        (stats.invgauss(0.4), 0.4, 0.064),
        (stats.t(2.05, 1), 1, 41),
        (stats.levy_l(), -np.inf, np.inf),
        (stats.cauchy(), np.nan, np.nan),
        (stats.jf_skew_t(4, 4, 1), 1, 4 / 3),
        (stats.pearson3(-2, 1), 1, 1),
        (stats.beta(0.1, 0.1), 0.5, 1 / 4.8),
        (stats.Normal(mu=5, sigma=2), 5, 4),
        (stats.Uniform(a=1, b=3), 2, 1 / 3),
        (1 - 2 * GAMMA(a=2.0), -3, 8),
        (stats.truncate(stats.Normal(), lb=0), (2 / np.pi) ** 0.5, 1 - 2 / np.pi),
        (stats.Mixture([stats.Normal(), stats.Normal(mu=100, sigma=1)], weights=[1 - 1e-6, 1e-6]), 1e-4, 1.01 - 1e-8),
    ],
    ids=range(17),
)
def test_moments_of_margins(frozen, mean, variance):
    assert_allclose(margin(frozen).stats(), [mean, variance], rtol=1e-8)


def test_integrals_through_margins_and_curves():
    last = 2 - mp.quad(lambda x: wald_sf(x) ** 1.5, [0, 1, 5, 60])
    assert_allclose(SHOCKS.with_margins(stats.wald()).max().mean(), float(last), rtol=1e-8)
    curves = ms.MOExponential(ms.Exposure.common_shock(2), ms.HazardCurve.from_distribution(stats.wald()))
    assert_allclose(curves.mean()[0], float(mp.quad(lambda x: wald_sf(x) ** 2, [0, 1, 5, 60])), rtol=1e-8)


class Inconsistent(type(stats.expon)):
    def _logpdf(self, x):
        return 1 - x


def test_what_scipy_has_lost_is_refused():
    with pytest.raises(ms.InfeasibleError, match="does not add up"):
        margin(Inconsistent(a=0)()).sf(30)
    with pytest.raises(ms.InfeasibleError, match="reliably at 1e\\+07"):
        margin(stats.jf_skew_t(8, 4)).sf(1e7)
    with pytest.raises(ms.InfeasibleError, match="reliably at 50"):
        slow_lifetime(stats.rice(1)).sf(50)


def test_the_body_needs_no_tail():
    class Counted(type(stats.expon)):
        points = 0

        def _logpdf(self, x):
            Counted.points += x.size
            return -x

    model = SHOCKS.with_margins(Counted(a=0)())
    model.sf(model.value_at_risk([1e-4, 0.5, 0.9999]))
    assert Counted.points == 0
    model.sf([50, 50])
    assert Counted.points > 0


def test_newer_objects_compare_print_and_store():
    def mixed(weight):
        return SHOCKS.with_margins(stats.Mixture([stats.Normal(), 2 * stats.Normal()], weights=[weight, 1 - weight]))

    assert mixed(0.3) == mixed(0.3) == pickle.loads(pickle.dumps(mixed(0.3))) != mixed(0.3 + 1e-10)
    assert "Mixture" in repr(mixed(0.3)) and "\n" not in repr(mixed(0.3))
    with pytest.raises(ValueError, match="cannot be stored"):
        mixed(0.3).to_dict()
    named = SHOCKS.with_margins([stats.Normal(mu=5, sigma=2), stats.Uniform(a=1, b=3)])
    assert ms.from_dict(named.to_dict()) == named == SHOCKS.with_margins([stats.norm(5, 2), stats.uniform(1, 2)])


def test_discrete_laws_and_classes_are_refused():
    newer = [stats.Binomial(n=3, p=0.5)] if hasattr(stats, "Binomial") else []
    for wrong in (stats.poisson(2), stats.Normal, *newer):
        with pytest.raises(ValueError, match="not a frozen continuous"):
            SHOCKS.with_margins(wrong)
