"""Books of unequal names: ring draws, failures at one horizon, and pair measures under curves."""

import numpy as np
import pytest
from catalogue import CURVE, assert_frequency, assert_mean

import mrf_stats as ms
from mrf_stats._measures.double_integral import by_double_integral


def book_loadings(names, sectors):
    """Sectors are interleaved, so that their members are no slice."""
    loadings = ms.Exposure.sectors(np.arange(names) % sectors).matrix.astype(float)
    loadings[:, names:] *= np.random.default_rng(0).uniform(0.5, 1.5, (names, sectors + 1))
    return loadings


BOOK = book_loadings(50, 2)
SPREAD_OUT = np.geomspace(1e-6, 1e3, 12)[:, None]  # the survivors' loading falls by far in every batch
RING_MODELS = {
    "subordinators": ms.MOExponential(BOOK, [0.2] * 50 + [ms.Gamma(2.0), ms.CompoundPoisson(1.0), ms.Stable(0.3)]),
    "f1": ms.MSMVE_F1(BOOK, ms.Gamma(1.0)),
    "f2": ms.MSMVE_F2(BOOK, ms.CompoundPoisson(1.0)),
    "f1 spread out": ms.MSMVE_F1(SPREAD_OUT, ms.Stable(0.5) + ms.CompoundPoisson(1.0)),
    "f2 spread out": ms.MSMVE_F2(SPREAD_OUT, ms.Gamma(1.0)),
    "f2 many jumps": ms.MSMVE_F2(12, ms.Stable(0.9)),
}


@pytest.mark.parametrize("name", RING_MODELS)
def test_ring_draws_from_the_first_failure_to_the_far_tail(name):
    book = RING_MODELS[name]
    x, means, pair = book.rvs(40_000, random_state=0), book.mean(), [1, book.dim - 1]
    assert np.all((x > 0) & (x < np.inf))
    for multiple in (1e-4, 0.02, 0.2):
        assert_frequency(np.all(x > multiple * means, axis=1), book.sf(multiple * means))
    for i in pair:
        for multiple in (1e-3, 1.0, 3.0, 7.0):
            assert_frequency(x[:, i] > multiple * means[i], np.exp(-multiple))
    for multiples in ([1, 1], [0.3, 4], [4, 0.3], [4, 4]):
        point = means[pair] * multiples
        assert_frequency(np.all(x[:, pair] > point, axis=1), book.marginal(pair).sf(point))
    assert_mean((x > 5 * means).mean(1), np.exp(-5))
    for group in ([0, 1], [0, 2], [1, 3, 5]):
        assert_frequency(np.ptp(x[:, group], axis=1) == 0, book.tie_probability(group))


def test_ring_draws_do_not_depend_on_the_workers():
    book = ms.MSMVE_F2(np.linspace(0.5, 1.5, 400)[:, None], ms.CompoundPoisson(1.0))
    size = 2 * book._law.chunk_rows + 1
    assert np.array_equal(book.rvs(size, random_state=3), book.rvs(size, random_state=3, workers=2))


SMALL = book_loadings(6, 2)
MIXED = np.column_stack([SMALL[:, :6], SMALL[:, 6] > 0, SMALL[:, 7:]])
HORIZON_MODELS = {
    "levels": ms.MOExponential(MIXED, [0.1, CURVE, 0.0, 0.3, CURVE, 0.05, 0.2, ms.Gamma(2.0), 0.3 * ms.Stable(0.5)]),
    "unequal scales": ms.FactorModel(
        MIXED, [0.1] * 6 + [CURVE, ms.factors.GammaFrailty(0.7), ms.Gamma(1.0)], np.linspace(1, 3, 6)
    ),
    "min-stable": ms.MSMVE_F2(SMALL, ms.Gamma(1.0), np.linspace(1, 3, 6)),
    "many shocks": ms.MOExponential(ms.Exposure.all_subsets(6), np.linspace(0.001, 0.03, 63)),
}


@pytest.mark.parametrize("t", [0.002, 0.2, 4.0], ids=["rare", "mixed", "common"])
@pytest.mark.parametrize("name", HORIZON_MODELS)
def test_failures_at_one_horizon_follow_the_survival_function(name, t):
    book, size = HORIZON_MODELS[name], 100_000
    law, transform = book._transformed
    with np.errstate(all="ignore"):
        failed = law.sample_failed(np.random.default_rng(0), size, transform.forward(np.full(6, t)))
    for group in ([0], [1], [2], [5], [0, 2], [1, 3], [2, 5], [0, 1, 2, 3, 4, 5]):
        assert_frequency(~failed[group].any(0), book.marginal(group).sf(np.full(len(group), t)).item())
    assert_frequency(failed[[0, 2, 4]].all(0), book.marginal([0, 2, 4]).cdf(np.full(3, t)))


@pytest.mark.parametrize("t", [0.05, 4.0])
def test_simulated_loss_adds_the_amounts_of_the_failed(t):
    book, amounts = HORIZON_MODELS["levels"], np.array([1.0, -2, 4, 8, 0, 32])
    loss = ms.portfolio.default_loss(book, t, amounts, size=50_000, random_state=0)
    chances = [book.marginal(i).cdf(t) for i in range(6)]
    assert abs(loss.mean() - amounts @ chances) < 4.5 * loss.stderr.mean()


def curve_book(speed):
    """Knots differ by name, some rates are 0, and names 2 and 3 are of one kind."""
    curves = [ms.HazardCurve([1, 3, 5], [0.02, 0.0, 0.3]), ms.HazardCurve([0.5, 4], [speed, 0.01]), CURVE, CURVE]
    shared = [[1, 0.5], [0, 2], [1, 1], [1, 1]]
    clocked = (0.2 * ms.Gamma(2.0)).on_clock(ms.HazardCurve([2, 6, 7], [0.0, speed, 0.1]))
    return ms.MOExponential(np.column_stack([np.eye(4), shared]), [*curves, CURVE, clocked])


@pytest.mark.parametrize(
    ("kind", "speed"), [("covariance", 0.3), ("covariance", 40), ("spearman", 40), ("kendall", 0.3)]
)
def test_pair_measures_under_curves_match_the_double_integral(kind, speed):
    book = curve_book(speed)
    matrix = book.cov() if kind == "covariance" else book.corr(kind)
    assert np.array_equal(matrix, matrix.T)
    for pair in ([0, 1], [0, 3], [2, 3]):
        with np.errstate(all="ignore"):
            expected = by_double_integral(book._transformed.restrict(pair), kind)
        assert matrix[tuple(pair)] == pytest.approx(expected, rel=1e-8, abs=1e-10)


@pytest.mark.parametrize("method", ["pearson", "spearman", "kendall"])
@pytest.mark.parametrize("rates", [[1.0, 2.0, 1e-30], [1e6, 1e-3, 5.0], [1e-9, 1e-8, 1e-9]])
def test_flat_curves_keep_the_relative_accuracy_of_constant_rates(rates, method):
    exposure = ms.Exposure.common_shock(2)
    flat = ms.MOExponential(exposure, [ms.HazardCurve([0.1, 3, 50], [rate] * 3) for rate in rates])
    expected = ms.MOExponential(exposure, rates).corr(method)[0, 1]
    assert flat.corr(method)[0, 1] == pytest.approx(expected, rel=1e-9, abs=0)
