"""Simulated losses against exact laws, their standard errors against repeated runs, and the large pool."""

import tracemalloc

import numpy as np
import pytest
from catalogue import Z, assert_mean
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mrf_stats as ms
from mrf_stats.factors import GammaFrailty
from mrf_stats.portfolio import aggregate, default_loss, large_pool


def test_default_loss_against_the_exact_count(model):
    t = np.median(model.value_at_risk(0.3))
    loss, count = default_loss(model, t, 0.1, size=40_000, random_state=0), model.default_count(t)
    for method, arguments, exact in [
        ("mean", (), 0.1 * count.mean()),
        ("sf", (0.2,), count.sf(2)),
        ("cte", (0.5,), 0.1 * count.cte(0.5)),
        ("tranche", (0.1, 0.25), 0.1 * count.sf(1) + 0.05 * count.sf(2)),
    ]:
        assert abs(getattr(loss, method)(*arguments) - exact) <= Z * getattr(loss.stderr, method)(*arguments) + 1e-12
    assert loss.sf(0.3) == 0
    assert_allclose(loss.contributions([0, 0.5, 0.9]).sum(1), loss.cte([0, 0.5, 0.9]), rtol=1e-10)


def test_aggregate_of_independent_exponentials_is_gamma():
    total, law = (
        aggregate(ms.MOExponential(ms.Exposure.independent(4), 1.0), 2.0, random_state=0),
        stats.gamma(4, scale=2),
    )
    cte = law.expect(lb=law.ppf(0.99), conditional=True)
    assert abs(total.value_at_risk(0.99) - law.ppf(0.99)) < Z * total.stderr.value_at_risk(0.99)
    assert np.all(np.abs(total.contributions(0.99) - cte / 4) < Z * total.stderr.contributions(0.99))


@pytest.mark.parametrize(
    "simulate",
    [lambda m, **k: aggregate(m, [1, -0.5, 2, 1], **k), lambda m, **k: default_loss(m, 0.2, [1, 2, 3, 5], **k)],
)
def test_standard_errors_match_the_spread_of_runs(simulate):
    runs = [simulate(ms.MOExponential(4, ms.Gamma(2.0)), size=2000, random_state=seed) for seed in range(150)]
    for method, arguments in [
        ("mean", ()),
        ("sf", (4,)),
        ("cte", (0.9,)),
        ("tranche", (2, 6)),
        ("contributions", (0.9,)),
    ]:
        values, errors = (
            np.array([getattr(part(run), method)(*arguments) for run in runs])
            for part in (lambda r: r, lambda r: r.stderr)
        )
        assert_allclose(np.sqrt((errors**2).mean(0)), values.std(0), rtol=0.25)


def test_heavy_tails_are_reported():
    total = aggregate(ms.MRFPareto("1 1; 1 0", [0.8, 3.0]), size=2000, random_state=0)
    with pytest.warns(ms.ApproximationWarning, match="Component 1.*infinite mean"):
        assert total.mean() == total.cte(0.9) == total.tranche(1, np.inf) == total.contributions(0.9)[1] == np.inf
    assert np.isfinite([total.value_at_risk(0.9), total.stderr.tranche(1, 5)]).all()
    with pytest.warns(ms.ApproximationWarning, match="infinite variance"):
        assert aggregate(ms.MRFPareto(2, 1.5), size=2000).stderr.mean() == np.inf
    assert np.isfinite(aggregate(ms.MRFPareto("1 1; 1 0", [0.8, 3.0]), [1, 0], size=2000).stderr.mean())


def test_an_unresolved_level_is_refused():
    with pytest.raises(ms.InfeasibleError, match="raise size"):
        aggregate(ms.MRFPareto(2, 3.0), size=100).value_at_risk(0.999)


def test_memory_does_not_grow_with_scenarios_times_names():
    book = ms.MOExponential(ms.Exposure.sectors(np.arange(1000) // 100), [0.01] * 1000 + [0.01 * ms.Gamma(1.0)] * 11)
    tracemalloc.start()
    default_loss(book, 1.0, size=50_000, random_state=0).contributions(0.99)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000 * 1000 * 8 / 4


POOLS = {
    "frailty": ms.MRFPareto(ms.Exposure.common_shock(3), [0.5] * 3 + [1.5], 4.0),
    "stable and shock": ms.MOExponential(np.ones((3, 2)), [0.1 * ms.Stable(0.5), 0.05]),
    "compound": ms.MSMVE_F2(3, ms.CompoundPoisson(2.0), 3.0),
    "poisson": ms.MOExponential(3, ms.Poisson(0.3) + ms.Drift(0.1)),
    "two densities": ms.FactorModel(np.ones((3, 2)), [GammaFrailty(0.3), 0.5 * ms.InverseGaussian(2.0)]),
    "cir": ms.FactorModel(3, ms.CIR(1, 0.3, 0.5, 0.2)),
}


@pytest.mark.parametrize("name", POOLS)
def test_moments_of_the_large_pool_are_joint_default_probabilities(name):
    pool, (nodes, weights) = large_pool(POOLS[name], 1.0), np.polynomial.legendre.leggauss(150)
    x = (nodes + 1) / 2
    tolerance = 1e-2 if name == "poisson" else 1e-3  # of this test's own rule, on a step function
    assert_allclose(weights / 2 @ (3 * x**2 * pool.sf(x)), POOLS[name].cdf(np.ones(3)), atol=tolerance)
    if name != "cir":
        assert_allclose(pool.tranche(0, 1), POOLS[name].marginal(0).cdf(1.0), rtol=1e-7)
        var = pool.value_at_risk(0.8)
        assert pool.cdf(var * (1 - 1e-9)) <= 0.8 <= pool.cdf(var) + 1e-12


def test_large_pool_is_the_limit_of_large_books():
    pool, book = large_pool(ms.MRFPareto(2, 2.0, 10.0), 1.0), ms.MRFPareto(1000, 2.0, 10.0)
    assert_allclose(
        pool.cte(0.9), integrate.quad(lambda q: -np.expm1(-stats.gamma(2).ppf(q) / 10), 0.9, 1)[0] * 10, rtol=1e-7
    )
    assert_allclose(book.default_count(1.0).cte(0.9) / 1000, pool.cte(0.9), rtol=0.01)
    assert_mean((book.rvs(2000, random_state=0) <= 1).mean(1), pool.mean())
    with pytest.raises(ValueError, match="not exchangeable"):
        large_pool(ms.MRFPareto(2, 2.0, [1, 2]), 1.0)
