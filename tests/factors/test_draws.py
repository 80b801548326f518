"""Draws against the survival function, the probabilities of ties, and the defining constructions."""

import numpy as np
import oracles
import pytest
from catalogue import FALSE_ALARM, assert_frequency, assert_mean, typical_point
from scipy import stats

import mrf_stats as ms


def test_draws_follow_the_survival_function(model):
    x = model.rvs(60_000, random_state=0)
    for levels in [
        (0.3, 0.55, 0.42),
        (0.02, 0.02, 0.02),
        (0.9, 0.1, 0.5),
        (0.9, 0.9, 0.9),
        (0, 0.99, 0),
        (0.5, 0, 0.5),
    ]:
        point = typical_point(model, levels)
        assert_frequency(np.all(x > point, axis=1), model.sf(point))
    assert_frequency(np.all(x <= (point := typical_point(model)), axis=1), model.cdf(point))


def test_ties_are_exact_and_as_frequent_as_stated(model):
    z = model.rvs(40_000, random_state=1) / np.array(oracles.units(model), float)
    for group in ([0, 1], [0, 2], [1, 2], [0, 1, 2]):
        assert_frequency(np.ptp(z[:, group], axis=1) <= 1e-15 * z[:, group[0]], model.tie_probability(group))


def large_models():
    rng = np.random.default_rng(0)
    uneven, sectors = rng.lognormal(size=(40, 1)), ms.Exposure.sectors(np.arange(300) % 3)
    yield "all subsets", ms.MOExponential(ms.Exposure.all_subsets(8), rng.random(255) ** 8)
    yield "many overlapping shocks", ms.MOExponential(rng.random((30, 800)) < 0.2, rng.random(800))
    yield "sectors", ms.MOExponential(sectors, [0.1] * 300 + [ms.Gamma(1.0)] * 3 + [0.2 * ms.Stable(0.5)])
    loadings = sectors.matrix * np.append(np.ones((300, 300)), rng.uniform(0.5, 1.5, (300, 4)), axis=1)
    yield (
        "uneven sectors",
        ms.MOExponential(loadings, [0.1] * 300 + [ms.Gamma(1.0)] * 2 + [ms.Poisson(0.2), ms.Stable(0.3)]),
    )
    yield (
        "mildly uneven",
        ms.MOExponential(loadings[:, -1:], ms.CompoundPoisson(2.0).on_clock(ms.HazardCurve([1, 2], [1, 3]))),
    )
    yield "tiny shape", ms.MRFPareto(ms.Exposure.common_shock(20), [1.0] * 20 + [0.01])
    yield "700 equal", ms.MOExponential(700, ms.Gamma(0.5))
    for kind in (ms.Stable(0.3), ms.Stable(0.9), ms.Gamma(0.5), ms.InverseGaussian(1.0), ms.CompoundPoisson(1.0)):
        for family in (ms.MOExponential, ms.MSMVE_F1, ms.MSMVE_F2):
            yield f"{family.__name__} {kind} equal", family(40, kind)
            yield f"{family.__name__} {kind} uneven", family(uneven, kind)
    for family, beta in [("clayton", 100.0), ("gumbel", 100.0), ("frank", 40.0), ("frank", -7.0)]:
        yield f"{family} {beta}", ms.ShockCopula(np.full(13, 0.05), 0.7, beta, family)


@pytest.mark.parametrize("large", [pytest.param(model, id=name) for name, model in large_models()])
def test_every_sampler_in_high_dimension(large):
    x, rng = large.rvs(8000, random_state=0), np.random.default_rng(1)
    for size in (1, 2, 5, large.dim):
        direction = np.zeros(large.dim)
        chosen = rng.choice(large.dim, size, replace=False)
        direction[chosen] = (large.mean() * rng.uniform(0.5, 1.5, large.dim))[chosen]
        first = (x[:1500, chosen] / direction[chosen]).min(1)
        assert stats.kstest(large.sf(first[:, None] * direction), "uniform").pvalue > FALSE_ALARM
    assert_mean((x > large.value_at_risk(0.95)).mean(1), 0.05)


@pytest.mark.parametrize("kind", [ms.Gamma(1.0), ms.Stable(0.3), ms.Poisson(0.3), ms.CompoundPoisson(3.0)])
def test_ties_and_last_failures_among_many_uneven_members(kind):
    loadings = np.column_stack([np.ones(60), np.linspace(0.7, 1.5, 60)])
    for large in (ms.MOExponential(loadings[:, 1:], kind), ms.MOExponential(loadings, [0.05, kind])):
        x = large.rvs(30_000, random_state=0)
        for group in ([0, 59], [3, 20, 40], range(0, 60, 3)):
            assert_frequency(np.ptp(x[:, group], axis=1) == 0, large.tie_probability(group))
        t = 6 * large.mean()[0]
        assert_frequency(x.max(1) > t, large.max().sf(t))


def test_poisson_subordinator_against_its_construction():
    rng, loadings = np.random.default_rng(0), np.array([0.3, 1.0, 2.5, 1.0])
    arrivals = np.cumsum(rng.exponential(size=(20_000, 120)), axis=1)
    naive = np.take_along_axis(arrivals, (rng.exponential(size=(20_000, 4)) / (0.6 * loadings)).astype(int), axis=1)
    x = ms.MOExponential(loadings[:, None], ms.Poisson(0.6)).rvs(20_000, random_state=1)
    assert stats.ks_2samp(np.ptp(x, axis=1), np.ptp(naive, axis=1)).pvalue > FALSE_ALARM


@pytest.mark.parametrize(
    "process", [ms.CIR(0.5, 0.4, 0.3, 0.2), ms.CIR(0.3, 0.2, 1.5, 0.5)], ids=["Feller", "not Feller"]
)
def test_cir_has_no_bias_at_a_million_draws(process):
    pair = ms.FactorModel([[1.0], [2.0]], process)
    x = pair.rvs(1_000_000, random_state=0)
    for point in ([0.1, 0.1], [1, 2], [3, 0.5], [8, 8]):
        assert_frequency(np.all(x > point, axis=1), oracles.sf(pair, point))


@pytest.mark.parametrize("family", [ms.MSMVE_F1, ms.MSMVE_F2])
@pytest.mark.parametrize("kind", [ms.CompoundPoisson(2.0), ms.Gamma(1.0)])
def test_paths_give_the_survival_function(family, kind):
    pair = family(2, kind, [1, 2])
    paths = pair.sample_paths([0.5, 1.5], 3000, random_state=0)
    assert np.all(paths[:, 1] >= paths[:, 0])
    assert_mean(np.exp(-paths[:, 0, 0] - paths[:, 1, 1]), pair.sf([0.5, 1.5]))


def test_frailty_is_behind_the_pareto_law():
    pareto = ms.MRFPareto.flexible_ii([1.5, 0.5, 2.0], [1, 2, 3])
    rates, x = pareto.frailty().rvs(50_000, random_state=0), np.array([0.2, 0.5, 0.3])
    assert_mean(np.exp(-rates @ x), pareto.sf(x))
    assert pareto.frailty().laplace(x) == pytest.approx(pareto.sf(x))
    assert_mean((rates - pareto.frailty().mean())[:, 1:].prod(1), pareto.frailty().cov()[1, 2])


def test_lives_that_never_end_are_drawn_quietly_on_a_baseline():
    cured = ms.FactorModel(2, ms.factors.Frailty(ms.CompoundPoisson(1.0))).with_baseline(stats.lognorm(1))
    assert_frequency(np.isinf(cured.rvs(1000, random_state=0)).all(1), np.exp(-1))
