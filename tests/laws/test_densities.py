"""Survival functions and densities against high-precision differences of the definitions."""

import numpy as np
import oracles
import pytest
from catalogue import MODELS, assert_frequency, assert_mean, typical_point
from numpy.testing import assert_allclose
from scipy import special, stats

import mrf_stats as ms
from mrf_stats.factors import Frailty, GammaFrailty, MinStableF1, MinStableF2

N, Y = False, True


def test_survival_function(model):
    for x in typical_point(model) * np.array([[1, 1, 1], [1e-5, 3e-5, 2e-5], [0.01, 4, 1], [9, 7, 8]]):
        assert_allclose(model.logsf(x), float(oracles.mp.log(oracles.sf(model, x))), rtol=1e-10)


def at(model, z):
    return np.array(z) * np.array(oracles.units(model), float)


@pytest.mark.parametrize("censored", [[N, N, N], [N, Y, N], [Y, Y, N]])
def test_density_without_ties(model, censored):
    z = [0.9, 0.35, 0.6]
    expected = oracles.density(model, z, censored, np.flatnonzero(np.logical_not(censored)))
    assert_allclose(model.pdf(at(model, z), censored=censored), float(expected), rtol=1e-8)


@pytest.mark.parametrize(
    ("z", "censored", "events"),
    [
        ([0.7, 0.7, 0.7], [N, N, N], [0]),
        ([0.4, 0.8, 0.8], [N, N, N], [0, 1]),
        ([0.6, 0.6, 1.3], [N, N, N], [0, 2]),
        ([0.6, 0.6, 0.6], [N, N, Y], [0]),
        ([0.6, 0.6, 0.6], [Y, N, Y], [1]),
    ],
)
def test_density_at_ties(model, z, censored, events):
    tied = [i for i in range(3) if not censored[i] and z[i] == z[1]]
    if model.tie_probability(tied) == 0:
        if model in (MODELS["f1 stable"], MODELS["f2"]) or model.tie_probability(tied[:2]) > 0:
            pytest.skip("differences of sf have no limit at a pole, or across a smaller tie")
        events = np.flatnonzero(np.logical_not(censored))
    expected = float(oracles.density(model, z, censored, events))
    assert_allclose(model.pdf(at(model, z), censored=censored), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("family", [ms.MSMVE_F1, ms.MSMVE_F2])
def test_stable_has_a_pole(family):
    pair = family(2, ms.Stable(0.4))
    near, nearer = pair.pdf([[1, 1 + 1e-8], [1, 1 + 1e-10]])
    assert pair.pdf([1, 1]) == np.inf
    assert_allclose(nearer / near, 100**0.6, rtol=1e-3)


@pytest.mark.parametrize("factor", [MinStableF1, MinStableF2])
@pytest.mark.parametrize("d", [2, 3, 5])
def test_a_pole_leaves_real_ties_alone(factor, d):
    """The stable factor has hazard sqrt(d) t on the diagonal and never ties."""
    model = ms.FactorModel(np.ones((d, 2)), [factor(ms.Stable(0.5)), 0.7])
    assert_allclose(model.tie_probability(), 0.7 / (0.7 + d**0.5))
    assert_allclose(model.pdf(np.full(d, 0.4)), 0.7 * np.exp(-0.4 * (0.7 + d**0.5)))
    assert_allclose(model.decompose(0, 1).singular_sf([0.1, 0.4]), np.exp(-0.4 * (0.7 + 2**0.5)))
    assert model.pdf(np.full(d, 0.4), singular=False) == np.inf


@pytest.mark.parametrize("factor", [MinStableF1, MinStableF2])
def test_a_tie_at_the_last_time_of_a_stable_factor(factor):
    model = ms.FactorModel([[1, 1, 0], [2, 0.5, 1], [0.5, 2, 1]], [factor(ms.Stable(0.4)), ms.Gamma(1.0), 0.3])
    z = [0.4, 0.8, 0.8]
    before, after = model.pdf([[0.4 - 1e-5, 0.8, 0.8], [0.4 + 1e-5, 0.8, 0.8]], censored=[Y, N, N])
    assert_allclose(model.pdf(z), (before - after) / 2e-5, rtol=1e-6)
    x = model.rvs(20_000, random_state=0)
    assert_frequency(x[:, 1] == x[:, 2], model.tie_probability([1, 2]))
    assert_frequency(np.ptp(x, axis=1) == 0, model.tie_probability())


def test_total_mass_is_one(model):
    """By importance sampling over all 13 orders of three failures, with ties."""
    rng, n, scale = np.random.default_rng(0), 6000, np.array(oracles.units(model), float)
    unit, total, variance = np.median(model.value_at_risk(0.5) / scale), 0.0, 0.0
    for groups in ([0, 1, 2], [0, 0, 2], [0, 1, 0], [0, 1, 1], [0, 0, 0]):
        leaders = np.unique(groups)
        if len(leaders) < 3 and model.tie_probability(np.flatnonzero(np.bincount(groups)[groups] > 1)) == 0:
            continue
        u = rng.random((n, 3))
        z, log_proposal = unit * (u**-0.7 - 1), np.log(u**1.7 / (0.7 * unit * scale))
        weights = np.exp(model.logpdf(z[:, groups] * scale) - log_proposal[:, leaders].sum(1))
        total, variance = total + weights.mean(), variance + weights.var() / n
    assert abs(total - 1) < 5 * np.sqrt(variance) < 0.25


def test_continuous_part_alone():
    pair = ms.MOExponential(ms.Exposure.common_shock(2), [1, 1, 0.5])
    assert_allclose(pair.pdf([1, 1], singular=False), 1.5 * np.exp(-2.5))
    assert_allclose(pair.pdf([1, 1]), 0.5 * np.exp(-2.5))


def test_one_point_and_many_agree():
    shocks = MODELS["shocks"]
    x = np.vstack(
        [shocks.rvs(300, random_state=0).round(1), [[0, 0, 1], [-1, 1, 2], [1, 1 + 1e-15, 2], [1, np.inf, 2]]]
    )
    assert_allclose([shocks.logpdf(point) for point in x], shocks.logpdf(x), rtol=1e-12)
    arnold = MODELS["arnold"]
    assert_allclose([arnold.logpdf(point) for point in x], arnold.logpdf(x, censored=[N] * 3), rtol=1e-12)


SECTORS = ms.Exposure.sectors(np.arange(50) % 5)
LARGE = {
    "pareto": ms.MRFPareto(SECTORS, 0.8, comonotonic=[51]),
    "subordinators": ms.MOExponential(SECTORS, [0.2] * 50 + [ms.Gamma(1.0)] * 5 + [ms.Stable(0.6)]),
    "f1": ms.MSMVE_F1(50, ms.Gamma(1.0)),
    "f2": ms.MSMVE_F2(50, ms.Stable(0.5)),
    "cir": ms.FactorModel(50, ms.CIR(1, 1, 1, 1)),
    "shock copula": ms.ShockCopula(np.full(51, 0.01), 1.0, 3.0),
}


@pytest.mark.parametrize("name", LARGE)
def test_fifty_components_one_derivative_at_a_time(name):
    """Observing a censored component differentiates the density in its bound."""
    large = LARGE[name]
    x = large.rvs(random_state=2)
    i = next(i for i in np.argsort(x) if np.sum(x == x[i]) == 1)
    step = np.eye(50)[i] * 1e-4 * np.sort(np.abs(np.append(x, 0) - x[i]))[1]
    before, after = large.logpdf([x - step, x + step], censored=np.arange(50) == i)
    assert_allclose(large.logpdf(x), before + np.log(-np.expm1(after - before) / (2 * step[i])), atol=1e-4)


def test_overlapping_frailties_against_their_mixture():
    rng = np.random.default_rng(0)
    loadings, x = rng.random((9, 5)) * (rng.random((9, 5)) < 0.6) + np.eye(9, 5), rng.random(9) / 5
    loadings[:, 0] += 0.1
    rates = rng.gamma(3.0, size=(200_000, 5)) @ loadings.T
    assert_mean(np.exp(np.log(rates).sum(1) - rates @ x), ms.FactorModel(loadings, GammaFrailty(3.0)).pdf(x))


def test_a_tie_of_125_keeps_its_digits():
    everyone = ms.MOExponential(125, ms.CompoundPoisson(3.0))
    assert_allclose(everyone.logpdf(np.ones(125)), np.log(3) + special.betaln(126, 3) - 125 / 128, rtol=1e-11)


def test_an_infeasible_density_is_refused():
    tangle = ms.MRFPareto(np.random.default_rng(0).random((60, 40)) < 0.5, 1.0)
    with pytest.raises(ms.InfeasibleError, match="overlapping factors.*pairwise"):
        tangle.logpdf(np.arange(1.0, 61))


class UsersGamma(ms.Subordinator):
    def psi(self, x):
        return np.log1p(x / 1.5)

    def levy_density(self, u):
        return np.exp(-1.5 * u) / u

    def stieltjes_density(self, s):
        return (s > 1.5) / s


def with_frailty(loadings, subordinator):
    return ms.FactorModel(loadings, Frailty(subordinator))


@pytest.mark.parametrize(
    ("subordinator", "level"),
    [
        (UsersGamma(), stats.gamma(1, scale=1 / 1.5)),
        (ms.InverseGaussian(0.8), stats.invgauss(1 / 0.8)),
        (ms.Stable(0.5), stats.levy(scale=0.5)),
        (ms.Gamma(2.0) + 3 * ms.Gamma(2.0), stats.gamma(4, scale=0.5)),
    ],
)
def test_a_frailty_with_hundreds_of_failures(subordinator, level):
    rng = np.random.default_rng(0)
    x, censored, loadings = rng.exponential(size=500), rng.random(500) < 0.2, rng.uniform(0.5, 2, 500)
    v = np.linspace(-2, 2, 4001)
    terms = level.logpdf(np.exp(v)) + v * (1 + np.sum(~censored)) - np.exp(v) * (x @ loadings)
    expected = special.logsumexp(terms) + np.log(v[1] - v[0]) + np.log(loadings[~censored]).sum()
    found = with_frailty(loadings[:, None], subordinator).logpdf(x, censored=censored)
    assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("family", [ms.MOExponential, ms.MSMVE_F1, ms.MSMVE_F2, with_frailty])
def test_a_users_bernstein_function(family):
    own, known = (family([[1.0], [2.0], [0.5]], subordinator) for subordinator in (UsersGamma(), ms.Gamma(1.5)))
    x = own.rvs(4000, random_state=0)
    assert_allclose(own.logpdf(x[:5]), known.logpdf(x[:5]), atol=1e-7)
    assert_mean(np.all(x > typical_point(known), axis=1), known.sf(typical_point(known)))


def test_psi_alone_gives_sf_and_names_what_else_is_needed():
    class Root(ms.Subordinator):
        def psi(self, x):
            return np.sqrt(x)

    assert_allclose(ms.MSMVE_F1(2, Root()).sf([1, 2]), ms.MSMVE_F1(2, ms.Stable(0.5)).sf([1, 2]))
    with pytest.raises(ValueError, match="levy_density"):
        ms.MOExponential(2, Root()).rvs()
