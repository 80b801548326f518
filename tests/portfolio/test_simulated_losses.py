"""Simulated losses against exact laws, their standard errors against repeated runs, and the large pool."""

import tracemalloc
import warnings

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
    [
        lambda **k: aggregate(ms.MOExponential(4, ms.Gamma(2.0)), [1, -0.5, 2, 1], **k),
        lambda **k: default_loss(ms.MOExponential(4, ms.Gamma(2.0)), 0.2, [1, 2, 3, 5], **k),
        lambda **k: aggregate(ms.MRFPareto("1 1 0; 1 0 0; 1 0 1", [1.3, 0.4, 5.0]), [1, 2, -3], **k),
    ],
    ids=["light", "defaults", "heavy"],
)
def test_standard_errors_match_the_spread_of_runs(simulate):
    runs = [simulate(size=2000, random_state=seed) for seed in range(400)]
    for method, arguments in [
        ("mean", ()),
        ("sf", (4,)),
        ("cte", (0.9,)),
        ("tranche", (2, 6)),
        ("tranche", (4, np.inf)),
        ("contributions", (0.9,)),
    ]:
        values, errors = (
            np.array([getattr(part(run), method)(*arguments) for run in runs])
            for part in (lambda r: r, lambda r: r.stderr)
        )
        assert_allclose(np.sqrt((errors**2).mean(0)), (values - values[0]).std(0), rtol=0.25)


def test_errors_of_contributions_hold_where_an_atom_ends_at_the_level():
    book, amounts = ms.MOExponential(ms.Exposure.independent(3), [2.0, 0.2, 0.6]), [1, 2, 4]
    levels = 1 - default_loss(book, 0.2, amounts).sf([0, 1, 2, 3])
    runs = [default_loss(book, 0.2, amounts, size=4000, random_state=seed) for seed in range(500)]
    spread = np.std([run.contributions(levels) for run in runs], axis=0)
    errors = np.array([run.stderr.contributions(levels) for run in runs])
    assert_allclose(np.sqrt((errors**2).mean(0)), spread, rtol=0.15)  # 500 runs give the spread to about 4%


def assert_calibrated(runs, method, arguments, exact):
    """Over many seeds the errors, in units of their standard errors, are centred and of unit size."""
    z = np.array([(getattr(r, method)(*arguments) - exact) / getattr(r.stderr, method)(*arguments) for r in runs])
    assert np.all(np.abs(z.mean(0)) < Z / np.sqrt(len(runs))) and np.all(np.abs(np.log(z.std(0))) < 0.4), z


@pytest.mark.parametrize(("d", "shape"), [(2, 1.05), (2, 1.3), (5, 2.0), (2, 3.0)])
def test_a_heavy_tailed_sum_is_beta_prime(d, shape):
    runs = [aggregate(ms.MRFPareto(d, shape), size=10_000, random_state=seed) for seed in range(60)]
    mean, var = d / (shape - 1), stats.betaprime(d, shape).ppf(0.98)
    cte = mean * stats.betaprime(d + 1, shape - 1).sf(var) / 0.02
    assert_calibrated(runs, "cte", [0.98], cte)
    assert_calibrated(runs, "contributions", [0.98], cte / d)
    assert_calibrated(runs, "tranche", [var, np.inf], (cte - var) * 0.02)
    total, levels = runs[0], [0, 0.5, 0.98]
    assert total.stderr.cte(0.98) < 0.02 * cte and total.stderr.mean() == 0
    assert_allclose([total.mean(), total.cte(0), total.tranche([0, 3], [3, np.inf]).sum()], mean, rtol=1e-9)
    assert_allclose(total.contributions(levels).sum(1), total.cte(levels), rtol=1e-10)
    for lo, hi in [(var, 1e30), (1e12, np.inf)]:  # layers that end or start beyond every scenario
        exact = mean * -np.diff(stats.betaprime(d + 1, shape - 1).sf([lo, hi]))[0] - (lo == var) * 0.02 * var
        assert abs(total.tranche(lo, hi) - exact) < Z * total.stderr.tranche(lo, hi) < Z * cte


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_a_heavy_tailed_sum_follows_a_change_of_units(unit):
    plain, scaled = (aggregate(ms.MRFPareto(2, 3.0), u, size=10_000, random_state=0) for u in (1, unit))
    assert abs(scaled.cte(0.99) / unit - plain.cte(0.99)) < plain.stderr.cte(0.99)
    assert_allclose(scaled.stderr.cte(0.99) / unit, plain.stderr.cte(0.99), rtol=0.1)
    assert_allclose(scaled.contributions(0.99).sum(), scaled.cte(0.99))


@pytest.mark.parametrize("weight", [2.0, -2.0])
def test_heavy_tails_on_both_sides(weight):
    law = stats.t(1.5, loc=3)
    both = ms.MOExponential(2, 1.0).with_margins(law)  # one shock makes the two equal
    runs = [aggregate(both, [weight / 4, 3 * weight / 4], size=4000, random_state=seed) for seed in range(40)]
    var = stats.t(1.5).ppf(0.95)
    cte = 3 * weight + 2 * (1.5 + var**2) / 0.5 * stats.t(1.5).pdf(var) / 0.05
    assert_calibrated(runs, "contributions", [0.95], cte * np.array([0.25, 0.75]))
    assert_calibrated(runs, "cte", [0.95], cte)
    with pytest.warns(ms.ApproximationWarning, match="q=0 leaves 0"):
        runs[0].cte(0)


def test_a_hedge_of_heavy_tails_states_its_error():
    pair, exact = ms.MRFPareto(2, 1.3), ms.MRFPareto(1, 1.3).cte(0.9)[0]  # X - Y is Lomax, with a random sign
    runs = [aggregate(pair, [1, -1], size=10_000, random_state=seed) for seed in range(61)]
    plain = np.sort(pair.rvs((61, 10_000), random_state=0) @ [1, -1])[:, -500:].mean(1)
    with pytest.warns(ms.ApproximationWarning, match="infinite variance and is hedged"):
        found = np.array([run.cte(0.95) for run in runs])
        assert np.median(np.abs(found - exact)) < np.median(np.abs(plain - exact))
        assert runs[0].stderr.cte(0.95) == np.inf
        assert_allclose(runs[0].contributions(0.95).sum(), runs[0].cte(0.95), rtol=1e-10)
        nothing = aggregate(ms.MRFPareto(2, 1.3, comonotonic=[0]), [1, -1], size=1000, random_state=0)
        assert_allclose([nothing.cte(0.9), nothing.contributions(0.9).sum()], 0, atol=1e-12)


def test_infinite_means_are_reported():
    model = ms.MRFPareto("1 1; 1 0", [0.8, 3.0])
    total, short = (aggregate(model, [1, sign], size=2000, random_state=0) for sign in (1, -1))
    with pytest.warns(ms.ApproximationWarning, match="Component 1.*infinite mean"):
        assert total.mean() == total.cte(0.9) == total.tranche(1, np.inf) == total.contributions(0.9)[1] == np.inf
        assert short.mean() == -np.inf
    assert np.isfinite([total.value_at_risk(0.9), total.stderr.tranche(1, 5), short.stderr.cte(0.9)]).all()
    assert np.isfinite(aggregate(model, [1, 0], size=2000).stderr.mean())


def test_what_no_scenario_shows_still_has_an_error():
    rare, common = (default_loss(ms.MOExponential(2, rate), 1, 0.5, size=1000, random_state=0) for rate in (1e-4, 9))
    assert rare.mean() == 0 and common.mean() == 1
    for loss, chance in [(rare, -np.expm1(-1e-4)), (common, -np.expm1(-9))]:
        assert abs(loss.mean() - chance) < loss.stderr.mean() <= 1e-3
        assert abs(loss.tranche(0.2, 0.6) - 0.4 * chance) < loss.stderr.tranche(0.2, 0.6) <= 0.4e-3
    assert abs(rare.cte(0.9) - 1e-3) < rare.stderr.cte(0.9) and common.stderr.cte(0.9) < np.inf
    assert np.all(np.abs(rare.contributions(0.9) - 5e-4) < rare.stderr.contributions(0.9))
    total = aggregate(ms.MOExponential(1, 1.0), size=1000, random_state=0)
    assert total.tranche(12, np.inf) == 0 and np.exp(-12) < total.stderr.tranche(12, np.inf) < 0.01


@pytest.mark.parametrize(
    "loss",
    [
        default_loss(ms.MRFPareto(10, 2.0), 1, 0.1, size=1000, random_state=0),
        aggregate(ms.MRFPareto(2, 2.0).with_margins(stats.uniform()), [1, -1], size=1000, random_state=0),
        large_pool(ms.MRFPareto(2, 2.0), 1),
    ],
    ids=["defaults", "aggregate", "pool"],
)
def test_a_layer_above_the_largest_loss_is_zero_with_a_warning(loss):
    for lo in (1, 3):
        with pytest.warns(UserWarning, match=f"lo={lo} to hi=7 lies above the largest possible loss, 1,.*percentages"):
            assert (loss.tranche([0.03, lo], [0.07, 7]) > 0).tolist() == [True, False]
    with warnings.catch_warnings(action="error"):
        assert loss.tranche(0, 3) == loss.tranche(0, np.inf) and loss.tranche(1, 1) == 0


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
        assert_allclose(pool.tranche(0, 1), POOLS[name].marginal(0).cdf(1.0), rtol=1e-8)
        var = pool.value_at_risk(0.8)
        assert pool.cdf(var * (1 - 1e-9)) < 0.8 <= pool.cdf(var)


@pytest.mark.parametrize(
    ("count", "jump", "drift", "shock"),
    [
        (0.5, 15.3, 0, 0),
        (2, 0.3, 0.1, 0.05),
        (3, 12.1, 1e-9, 0),
        (0.7, 40, 0, 0.2),
        (2000, 1e-3, 0, 0),
        (1, 1e-20, 0, 0),
    ],
)
def test_a_large_pool_of_atoms(count, jump, drift, shock):
    process = count * ms.Poisson(jump) + ms.Drift(drift) if drift else count * ms.Poisson(jump)
    pool, k = large_pool(ms.MOExponential(np.ones((2, 2)), [process, shock]), 1.0), np.arange(3000)
    atoms = np.append(-np.expm1(-drift - jump * k), 1)
    chances = np.append(np.exp(-shock) * stats.poisson.pmf(k, count), -np.expm1(-shock))
    q, below = np.linspace(0.003, 0.997, 41), np.cumsum(chances)
    var = pool.ppf(q)
    exact = atoms[np.searchsorted(below, q)]
    assert_allclose(var, exact, rtol=1e-15)
    assert np.all(pool.cdf(var) >= q) and np.array_equal(pool.ppf(pool.cdf(var[var < 1])), var[var < 1])
    assert_allclose(pool.cdf([var, exact]), [(atoms <= exact[:, None]) @ chances] * 2, rtol=1e-9)
    assert_allclose(pool.cte(q), np.clip(below - q[:, None], 0, chances) @ atoms / (1 - q), rtol=1e-8)
    lo, hi = np.array([[-1, 0, 0.3, 0.86, 1 - 1e-7], [0.5, 1, 0.7, 0.87, np.inf]])
    assert_allclose(pool.tranche(lo, hi), (np.clip(atoms, lo[:, None], hi[:, None]) - lo[:, None]) @ chances, rtol=1e-8)


@pytest.mark.parametrize("shape", [1e-3, 0.5, 30.0])
def test_a_large_pool_of_atoms_and_a_density(shape):
    book = ms.FactorModel(np.ones((2, 3)), [GammaFrailty(shape), 0.5 * ms.Poisson(7.0), 0.1])
    pool, q, k = large_pool(book, 1.0), np.linspace(0.01, 0.99, 30), np.arange(30)
    var, chances = pool.ppf(q), stats.poisson.pmf(k, 0.5) * np.exp(-0.1)
    assert np.all(pool.cdf(var) >= q) and np.all(pool.cdf(var * (1 - 1e-9) - 1e-300) < q)
    for x in (1e-6, 0.4, 0.9995):
        gap = -np.log1p(-x) - 7.0 * k
        beyond = stats.gamma(shape).sf(gap)  # tilting by exp(-Z) halves the gamma's scale
        spared = np.exp(-7.0 * k) * 2**-shape * stats.gamma(shape).sf(2 * gap)
        assert_allclose(pool.cdf(x), chances @ stats.gamma(shape).cdf(gap), rtol=1e-8)
        assert_allclose(pool.tranche(x, 1), chances @ ((1 - x) * beyond - spared) - (1 - x) * np.expm1(-0.1), rtol=1e-8)


def test_large_pool_is_the_limit_of_large_books():
    pool, book = large_pool(ms.MRFPareto(2, 2.0, 10.0), 1.0), ms.MRFPareto(1000, 2.0, 10.0)
    assert_allclose(
        pool.cte(0.9), integrate.quad(lambda q: -np.expm1(-stats.gamma(2).ppf(q) / 10), 0.9, 1)[0] * 10, rtol=1e-7
    )
    assert_allclose(book.default_count(1.0).cte(0.9) / 1000, pool.cte(0.9), rtol=0.01)
    assert_mean((book.rvs(2000, random_state=0) <= 1).mean(1), pool.mean())
    with pytest.raises(ValueError, match="not exchangeable"):
        large_pool(ms.MRFPareto(2, 2.0, [1, 2]), 1.0)
