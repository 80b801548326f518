"""Exact losses against sums over subsets in high precision, and grids against the exact law."""

import itertools
import tracemalloc

import mpmath as mp
import numpy as np
import oracles
import pytest
from catalogue import MODELS, Z
from numpy.testing import assert_allclose
from scipy import stats

import mrf_stats as ms
from mrf_stats.portfolio import default_loss


def shortfall(losses, chances, q):
    """From a list of outcomes (rows of each name's loss): the VaR, and each name's share of the CTE."""
    totals = losses.sum(1).round(9)
    var = min(x for x in totals if chances[totals > x].sum() <= 1 - q)
    at = (1 - q - chances[totals > var].sum()) / chances[totals == var].sum()
    return var, (chances * ((totals > var) + at * (totals == var))) @ losses / (1 - q)


def outcomes(model, t):
    failed = np.array(list(itertools.product([False, True], repeat=model.dim)))
    with mp.workdps(20):
        spared = [float(oracles.sf(model, [mp.mpf(0 if f else t) for f in row])) for row in failed]
    return failed, np.linalg.solve(np.all(failed[:, None] >= failed, axis=2), spared)  # each adds up its subsets


def test_every_family_in_small_dimension(model):
    t = float(np.median(model.value_at_risk(0.2)))
    failed, chances = outcomes(model, t)
    for amounts in ([2, 3, 5], [np.pi, -1, 0.5], [0, 1, 1]):
        loss, totals = default_loss(model, t, amounts), failed @ amounts
        assert loss.method == "exact" and loss.stderr.cte(0.7) < 1e-10
        assert_allclose(loss.sf(totals), [chances[totals > x].sum() for x in totals], rtol=1e-7)
        assert_allclose(
            [loss.mean(), loss.tranche(1, 4)], chances @ np.c_[totals, np.clip(totals - 1, 0, 3)], rtol=1e-7
        )
        for q in (0.3, 0.9):
            var, shares = shortfall(failed * amounts, chances, q)
            assert_allclose([loss.value_at_risk(q), loss.cte(q)], [var, shares.sum()], rtol=1e-7)
            assert_allclose(loss.contributions(q), shares, rtol=1e-7, atol=1e-12)


def test_far_tails_in_small_dimension(model):
    loss = default_loss(model, 1e-6, [1, np.sqrt(2), 4])
    expected = float(oracles.box(model, [0] * 3, [1e-6] * 3))
    assert_allclose(loss.sf(6), expected, rtol=1e-6)


def test_a_tail_that_is_lost_to_cancellation_states_its_error():
    model = ms.FactorModel(4, ms.CIR(0.8, 0.5, 0.4, 0.3), [1, 2, 3, 4])
    loss, expected = default_loss(model, 1e-4, [1, 2, 4, 8]), float(oracles.box(model, [0] * 4, [1e-4] * 4))
    with pytest.warns(ms.ApproximationWarning, match="error of up to"):
        assert abs(loss.sf(14) - expected) <= loss.stderr.sf(14) < 1e-17


def two_classes(sizes, survival):
    """P(j of the first class and k of the second fail), from the chance that so many given names survive."""
    table = np.array([[survival(j, k) for k in range(sizes[1] + 1)] for j in range(sizes[0] + 1)], object)
    for size in sizes:
        rows = []
        for failed in range(size + 1):
            rows.append(mp.binomial(size, failed) * table[-1])
            table = table[:-1] - table[1:]
        table = np.array(rows).T
    return table.astype(float)


@pytest.mark.parametrize(
    "process",
    [0.05 * ms.Gamma(2.0), 30 * ms.Gamma(4e3), ms.InverseGaussian(30.0), 0.01 * ms.Stable(0.6), ms.Poisson(0.02)],
    ids=repr,
)
@pytest.mark.parametrize("amounts", [(2, 5), (3, -1)])
def test_sectors_with_unequal_loadings_and_amounts(process, amounts):
    sizes, own, sector = (26, 14), (0.0, 0.002), 0.03 * ms.Gamma(5.0)
    kind = np.repeat([0, 1], sizes)
    exposure = np.c_[np.eye(40), np.where(kind, 1.75, 0.5), 2.0 * (kind == 0), kind]
    model = ms.MOExponential(exposure, [*np.take(own, kind), process, sector, 1e-4])

    def survival(j, k):
        shared = oracles.psi(process, mp.mpf(0.5 * j + 1.75 * k)) + oracles.psi(sector, mp.mpf(2 * j))
        return mp.exp(-2 * (shared + k * mp.mpf(own[1]) + (k > 0) * mp.mpf(1e-4)))

    with mp.workdps(150):
        chances = two_classes(sizes, survival).ravel()
    parts = np.indices(np.add(sizes, 1)).reshape(2, -1).T * amounts
    loss, totals = default_loss(model, 2.0, np.take(amounts, kind)), parts.sum(1)
    x = np.unique(totals)
    assert_allclose(loss.sf(x), (totals > x[:, None]) @ chances, rtol=1e-9)
    for q in (0.9, 1 - 1e-7):
        assert_allclose(loss.contributions(q), (shortfall(parts, chances, q)[1] / sizes)[kind], rtol=1e-8)


def test_the_lowest_losses_keep_their_digits_too():
    model = ms.MOExponential(np.linspace(0.5, 2, 60)[:, None], 20 * ms.Gamma(5.0))
    nobody = default_loss(model, 1.0, -1.0 - np.arange(60) % 3).sf(-0.5)
    assert nobody < 1e-20
    assert_allclose(nobody, model.sf(np.ones(60)), rtol=1e-10)


BOOKS = {
    "copula": ms.ShockCopula(np.linspace(1e-4, 1e-3, 31), np.linspace(0.02, 0.2, 30), 3.0),
    "frailties": ms.MRFPareto(ms.Exposure.sectors(np.arange(30) % 2), 0.7, np.linspace(10, 40, 30), [31]),
    "staircase": ms.MOExponential(ms.Exposure.nested(30), 0.004),
    "margins": ms.MOExponential(12, ms.Gamma(2.0)).with_margins([stats.uniform(k / 6, 0.5) for k in range(12)]),
    "reflected": ms.MOExponential(30, ms.Stable(0.6)).with_margins(stats.expon(scale=5), reflect=True),
    "cured": ms.FactorModel(np.linspace(0.1, 1, 30)[:, None], ms.factors.Frailty(ms.CompoundPoisson(2.0))),
    "given": ms.MOExponential(30, 0.3 * ms.Gamma(2.0)).given(at={0: 0.4}, above=dict.fromkeys(range(1, 30), 0.4)),
    "atoms": ms.MOExponential(7, 0.3 * ms.Gamma(2.0)).given(at={0: 0.4}, above={1: 0.7, 2: 1.5}),
    "tangle": ms.MSMVE_F2(np.random.default_rng(0).random((11, 3)), ms.Gamma(1.0), np.linspace(5, 9, 11)),
}


@pytest.mark.parametrize("name", BOOKS)
def test_books_against_their_margins_and_simulation(name):
    book = BOOKS[name]
    amounts = 1.0 + np.arange(book.dim) % 4
    exact, drawn = (
        default_loss(book, 1.0, amounts, method="exact"),
        default_loss(book, 1.0, amounts, size=20_000, rng=0),
    )
    assert_allclose(exact.contributions(0), amounts * [book.marginal(i).cdf(1.0) for i in range(book.dim)], rtol=1e-8)
    assert_allclose(exact.contributions(0.9).sum(), exact.cte(0.9), rtol=1e-10)
    assert drawn.method == "simulate"
    assert np.all(np.abs(exact.contributions(0.9) - drawn.contributions(0.9)) < Z * drawn.stderr.contributions(0.9))


def test_a_factor_known_only_by_its_jumps():
    class Jumps(ms.Subordinator):
        def psi(self, x):
            return 0.1 * np.log1p(x / 2)

        def levy_density(self, u):
            return 0.1 * np.exp(-2 * u) / u

    own, known = (default_loss(ms.MOExponential(40, s), 1.0, 0.5) for s in (Jumps(), 0.1 * ms.Gamma(2.0)))
    assert_allclose(own.contributions(0.99), known.contributions(0.99), rtol=1e-6)


@pytest.mark.parametrize("second", [np.pi, -np.pi])
def test_a_grid_keeps_the_mean_and_bounds_its_error(second):
    sizes, process = (15, 10), 0.3 * ms.Gamma(3.0)
    kind = np.repeat([0, 1], sizes)
    loss = default_loss(ms.MOExponential(1.0 + kind[:, None], process), 1.0, np.where(kind, second, 1.0))
    with mp.workdps(60):
        chances = two_classes(sizes, lambda j, k: mp.exp(-oracles.psi(process, mp.mpf(j + 2 * k)))).ravel()
    parts = np.indices(np.add(sizes, 1)).reshape(2, -1).T * [1, second]
    totals, (var, shares) = parts.sum(1), shortfall(parts, chances, 0.99)
    assert_allclose(loss.mean(), chances @ totals, rtol=1e-11)
    for method, arguments, expected, most in [
        ("sf", (3.07,), chances @ (totals > 3.07), 1e-9),
        ("sf", (3,), chances @ (totals > 3), 0.05),
        ("value_at_risk", (0.99,), var, 0.02),
        ("cte", (0.99,), shares.sum(), 1e-3 * shares.sum()),
        ("tranche", (1, 4), chances @ np.clip(totals - 1, 0, 3), 1e-3),
    ]:
        error = getattr(loss.stderr, method)(*arguments)
        assert np.all(np.abs(getattr(loss, method)(*arguments) - expected) <= error + 1e-12) and np.all(error < most)
    assert_allclose(loss.contributions(0.99).sum(), loss.cte(0.99), rtol=1e-10)
    assert np.all(
        np.abs(loss.contributions(0.99) - (shares / sizes)[kind]) < loss.stderr.contributions(0.99).clip(0, 1e-3)
    )


def test_a_grid_too_coarse_for_the_question_says_so():
    loss = default_loss(ms.MOExponential(30, 0.1 * ms.Gamma(1.0)), 1.0, [1e9] + [1.0] * 29)
    with pytest.warns(ms.ApproximationWarning, match="too coarse"):
        loss.sf(5)


def test_edges():
    book = ms.MOExponential({"all": list("abc")}, 0.1 * ms.Gamma(1.0))
    never, surely = (default_loss(book, t, {"c": 3, "a": 1, "b": 2}) for t in (0, np.inf))
    assert never.cte(0.9) == never.sf(0) == 0 and surely.value_at_risk(0.1) == surely.mean() == 6
    assert surely.contributions(0.5).to_dict() == {"a": 1, "b": 2, "c": 3}
    ending = ms.MOExponential(ms.Exposure.independent(2), ms.HazardCurve([1, 2], [np.log(2), 0]))
    assert_allclose(default_loss(ending, np.inf, [1, 2]).sf([0, 1, 2]), [0.75, 0.5, 0.25])
    loss = default_loss(book, 1.0, 0.1)
    assert loss.size == 4 and loss.sf(0.3) == 0 and loss.cte(1) == loss.value_at_risk(1) == pytest.approx(0.3)
    assert_allclose(loss.contributions([1, 0.999], workers=2), 0.1)
    assert np.isnan([loss.sf(np.nan), loss.value_at_risk(np.nan), loss.cte(np.nan)]).all()
    assert loss.sf(np.zeros((2, 3))).shape == loss.stderr.cte(np.zeros((2, 3))).shape == (2, 3)


def test_the_choice_of_method():
    tangle = ms.MRFPareto(np.random.default_rng(0).random((25, 12)) < 0.6, 0.5)
    assert default_loss(tangle, 0.1).method == default_loss(MODELS["arnold"], 1, method="simulate").method == "simulate"
    with pytest.raises(ms.InfeasibleError, match="Use method='simulate'"):
        default_loss(tangle, 0.1, method="exact")
    with pytest.raises(ValueError, match="size is given"):
        default_loss(tangle, 0.1, method="exact", size=10)


def test_thirty_thousand_names_need_little_memory():
    book = ms.MOExponential(30_000, 0.02 * ms.Gamma(1.0))
    tracemalloc.start()
    everyone = book.cdf(np.ones(30_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
    expected = mp.quad(lambda s: (-mp.expm1(-s)) ** 30_000 * s**-0.98 * mp.exp(-s), [5, 9, 12, 20, 60]) / mp.gamma(0.02)
    assert_allclose(everyone, float(expected), rtol=1e-8)


@pytest.mark.parametrize("keywords", [{}, {"random_state": 0}])
def test_the_plot_shows_the_law_and_its_measures(keywords):
    loss = default_loss(ms.MOExponential(40, 0.2 * ms.Gamma(5.0)), 1.0, 0.1, **keywords)
    ax = loss.plot(0.95)
    assert [line.get_xdata()[0] for line in ax.lines] == [loss.value_at_risk(0.95), loss.cte(0.95)]
    assert_allclose(ax.patches[0].get_data().values[:3], -np.diff(loss.sf([-0.1, 0, 0.1, 0.2])))
