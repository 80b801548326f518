"""Boxes, counts and order statistics keep their relative accuracy where alternating sums do not."""

import mpmath as mp
import numpy as np
import oracles
import pytest
from catalogue import MODELS, assert_frequency, typical_point
from numpy.testing import assert_allclose
from scipy import stats

import mrf_stats as ms


@pytest.mark.parametrize("shrink", [1.0, 1e-3, 1e-7])
def test_cdf(model, shrink):
    x = typical_point(model) * shrink
    if model == MODELS["cir"] and shrink < 1e-3:  # no positive sum is known for CIR at unequal times
        with pytest.raises(ms.InfeasibleError):
            model.cdf(x)
    else:
        assert_allclose(model.cdf(x), float(oracles.box(model, [0, 0, 0], x)), rtol=1e-6)


@pytest.mark.parametrize("width", [0.5, 1e-6])
def test_boxes(model, width):
    low = typical_point(model)
    assert_allclose(
        model.cdf(low * (1 + width), lower_limit=low), float(oracles.box(model, low, low * (1 + width))), rtol=1e-6
    )


def exchangeable_counts(d, survival):
    """The law of the number failed, from the probability that k given names survive."""
    differences, counts = [survival(mp.mpf(k)) for k in range(d + 1)], []
    for failed in range(d + 1):
        counts.append(mp.binomial(d, failed) * differences[-1])
        differences = [a - b for a, b in zip(differences, differences[1:])]
    return np.array(counts, float)


def exchangeable(d, t):
    process = ms.CIR(0.5, 0.02, 0.1, 0.01)
    yield ms.MRFPareto(d, 2.5, 100.0), lambda k: (1 + k * t / 100) ** -2.5
    yield ms.FactorModel(d, process), lambda k: mp.exp(-oracles.cir_hazard(process, [mp.mpf(t)], [k]))
    for s in (0.5 * ms.Gamma(30.0), 0.01 * ms.Stable(0.7) + ms.Drift(0.01), ms.InverseGaussian(20.0), ms.Poisson(0.02)):
        yield ms.MOExponential(d, s), lambda k, s=s: mp.exp(-t * oracles.psi(s, k))
    for family, s in ((ms.MSMVE_F1, ms.Gamma(20.0)), (ms.MSMVE_F2, ms.CompoundPoisson(50.0))):
        yield family(d, s, 50.0), lambda k, s=s: mp.exp(-t * oracles.psi(s, k) / oracles.psi(s, mp.mpf(1)) / 50)
    shocks = ms.ShockCopula(np.full(d + 1, 1e-4), 0.02, 3.0)
    yield shocks, lambda k: mp.exp(-t * ((d + 1) * mp.mpf(1e-4) + k * mp.mpf(0.02))) if k else mp.mpf(1)


@pytest.mark.parametrize(
    ("large", "survival"), [pytest.param(*case, id=type(case[0]).__name__) for case in exchangeable(125, 1.0)]
)
def test_counts_of_125_exchangeable_names(large, survival):
    with mp.workdps(400):
        expected = exchangeable_counts(125, survival)
    count, visible = large.default_count(1.0), expected > 1e-295
    assert_allclose(count.pmf(np.arange(126))[visible], expected[visible], rtol=1e-6)
    assert_allclose([large.cdf(np.ones(125)), large.max().cdf(1.0)], expected[-1], rtol=1e-6)
    assert_allclose([large.order_statistic(60).cdf(1.0), count.sf(59)], expected[60:].sum(), rtol=1e-6)


@pytest.mark.parametrize(
    ("large", "survival"),
    [
        (ms.MRFPareto(125, 2.5, 11_300.0), lambda k: (1 + k / 11_300) ** -2.5),
        (
            ms.MOExponential(ms.Exposure.common_shock(125), [0.003] * 125 + [3e-295]),
            lambda k: mp.exp(-k * 0.003 - (k > 0) * mp.mpf(3e-295)),
        ),
        (ms.MOExponential(125, 0.5 * ms.Gamma(10_500.0)), lambda k: (1 + k / 10_500) ** -0.5),
        (ms.ShockCopula([3e-295] + [0] * 125, 0.003, 3.0), lambda k: mp.exp(-k * 0.003 - (k > 0) * mp.mpf(3e-295))),
    ],
    ids=["frailty", "shock", "subordinator", "copula"],
)
def test_relative_accuracy_holds_down_to_1e_295(large, survival):
    with mp.workdps(500):
        expected = exchangeable_counts(125, survival)
    assert 1e-295 < expected[-1] < 1e-293
    visible = np.flatnonzero(expected > 1e-295)
    assert_allclose(large.default_count(1.0).pmf(visible), expected[visible], rtol=1e-6)
    assert_allclose([large.cdf(np.ones(125)), large.max().cdf(1.0)], expected[-1], rtol=1e-6)


def sector_counts(sizes, sector, whole):
    """Survival depends on each sector's number of survivors, and on their total."""
    sums = [mp.mpf(1)]
    for size in sizes:
        own = [mp.binomial(size, k) * sector(mp.mpf(k)) for k in range(size + 1)]
        sums = [
            mp.fsum(sums[j] * own[k - j] for j in range(max(0, k - size), min(k, len(sums) - 1) + 1))
            for k in range(len(sums) + size)
        ]
    d = sum(sizes)
    return exchangeable_counts(d, lambda k: sums[int(k)] / mp.binomial(d, k) * whole(k))


@pytest.mark.parametrize("kind", ["pareto", "subordinators", "shocks", "f2"])
def test_counts_of_125_names_in_sectors(kind):
    exposure, gamma, t = ms.Exposure.sectors(np.arange(125) // 25), ms.Gamma(40.0), mp.mpf(0.5)
    log = oracles.psi
    large, sector, whole = {
        "pareto": lambda: (
            ms.MRFPareto(exposure, 1.5, 100.0),
            lambda k: ((1 + t / 100) ** k * (1 + k * t / 100)) ** -1.5,
            lambda k: (1 + k * t / 100) ** -1.5,
        ),
        "subordinators": lambda: (
            ms.MOExponential(exposure, [0.01] * 125 + [gamma] * 6),
            lambda k: mp.exp(-t * (k * 0.01 + log(gamma, k))),
            lambda k: mp.exp(-t * log(gamma, k)),
        ),
        "shocks": lambda: (
            ms.MOExponential(exposure, [0.01] * 125 + [1e-5] * 5 + [1e-30]),
            lambda k: mp.exp(-t * (k * 0.01 + (k > 0) * 1e-5)),
            lambda k: mp.exp(-t * 1e-30 * (k > 0)),
        ),
        "f2": lambda: (
            ms.MSMVE_F2(exposure, gamma, 20.0),
            lambda k: mp.exp(-t / 60 * (k + log(gamma, k) / log(gamma, mp.mpf(1)))),
            lambda k: mp.exp(-t / 60 * log(gamma, k) / log(gamma, mp.mpf(1))),
        ),
    }[kind]()
    with mp.workdps(400):
        expected = sector_counts([25] * 5, sector, whole)
    assert expected.min() < 1e-20
    assert_allclose(large.default_count(0.5).pmf(np.arange(126)), expected, rtol=1e-6)
    assert_allclose(large.cdf(np.full(125, 0.5)), expected[-1], rtol=1e-6)


def test_counts_of_a_shock_copula():
    shocks = ms.ShockCopula(np.linspace(1e-3, 1e-2, 21), np.linspace(0.1, 0.5, 20), 3.0)
    failed = (shocks.rvs(50_000, random_state=0) <= 1.0).sum(1)
    for k in (0, 3, 7, 20):
        assert_frequency(failed == k, shocks.default_count(1.0).pmf(k))


def test_independent_counts_are_binomial():
    count, law = ms.MOExponential(ms.Exposure.independent(30), 0.1).default_count(2.0), stats.binom(30, -np.expm1(-0.2))
    k, q = np.array([-1, 0, 2.5, 7, 29, 30, 31]), np.array([0, 0.01, 0.5, 0.999, 1])
    for method, values in [("pmf", k), ("cdf", k), ("sf", k), ("ppf", q)]:
        assert_allclose(getattr(count, method)(values), getattr(law, method)(values), rtol=1e-10)
    assert_frequency(count.rvs(20_000, random_state=0) <= 5, law.cdf(5))
    assert_allclose([count.mean(), count.var()], law.stats())
    assert_allclose(count.cte(0.9), law.ppf(np.linspace(0.9, 1, 200_001)[1::2]).mean(), rtol=1e-4)


def test_an_approximation_states_its_error_and_repeats():
    tangle = ms.MRFPareto(np.random.default_rng(0).random((25, 12)) < 0.6, 0.5)
    with pytest.warns(ms.ApproximationWarning, match="standard error"):
        first, second = (tangle.cdf(np.full(25, 1.0)) for _ in range(2))
    assert first == second
    assert_frequency(np.all(tangle.rvs(20_000, random_state=0) <= 1, axis=1), first)
    with pytest.raises(ms.InfeasibleError, match="cannot be computed reliably"):
        tangle.cdf(np.full(25, 1e-6))
