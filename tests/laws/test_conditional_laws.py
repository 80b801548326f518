"""Conditional laws, against ratios of the parent's public methods, its draws in a band, and closed forms."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import mpmath
import numpy as np
import pandas as pd
import pytest
from catalogue import CURVE, FALSE_ALARM, MODELS, Z, assert_frequency, assert_mean, typical_point
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from mrf_stats import (
    CIR,
    MSMVE_F1,
    MSMVE_F2,
    ApproximationWarning,
    CompoundPoisson,
    Drift,
    Exposure,
    FactorModel,
    Gamma,
    HazardCurve,
    InfeasibleError,
    InverseGaussian,
    MOExponential,
    MRFPareto,
    Poisson,
    ShockCopula,
    Stable,
    from_dict,
    portfolio,
    pricing,
)
from mrf_stats._laws.factor import conditional_draws
from mrf_stats.factors import Frailty, GammaFrailty, MinStableF2
from mrf_stats.factors._gamma_frailty import SharedGammaRate
from mrf_stats.factors._jumps import LevyJumps

PAIR = MOExponential(Exposure.common_shock(2), [1.0, 2.0, 0.5])
NAMED = MRFPareto({"all": ["a", "b", "c", "d"], "pair": ["a", "c"]}, [3.0, 1.5], [3.0, 7.0, 3.0, 0.1], ["pair"])
MARGINS = [stats.norm(1, 2), stats.gumbel_r(), stats.uniform(-3, 2)]
EVERY = MODELS | {
    "other margins": MODELS["subordinators"].with_margins(MARGINS),
    "baseline": MODELS["shocks"].with_baseline(stats.weibull_min(1.7)),
    "the shocks": MODELS["copulas"].shocks().marginal([1, 0, 3]),
}


def assert_draws_follow_sf(given, size, seed=0):
    """At points that the draws themselves choose, which therefore include the atoms, and just before them."""
    x = given.rvs(size + 6, random_state=seed)
    points, x = x[:6], x[6:]
    start = np.broadcast_to(np.asarray(given.support()[0]), points.shape)
    points = np.where(np.random.default_rng(seed).random(points.shape) < 2 / given.dim, points, start)
    for point in [*points, *(points - 1e-9 * np.abs(points))]:
        assert_frequency(np.all(x > point, axis=1), given.sf(point))


@pytest.mark.parametrize("name", EVERY)
def test_probabilities_are_ratios_and_draws_follow_them(name):
    model = EVERY[name]
    a, t, b = typical_point(model)
    floor = model.marginal(2).ppf(0.2)
    given, start = model.given(at={1: t}, above={2: floor}), model.support()[0][0]

    def slope(first, last):
        return np.diff(model.sf([[first, t + 1e-6, last], [first, t - 1e-6, last]]))[0]

    evidence = model.pdf([start, t, floor], censored=[True, False, True])
    assert_allclose(given.sf([a, b]), slope(a, b) / slope(start, floor), 1e-6)
    assert_allclose(given.pdf([a, b]), model.pdf([a, t, b]) / evidence, 1e-9)
    assert_allclose(given.cdf([a, b]), 1 - given.marginal(0).sf(a) - given.marginal(1).sf(b) + given.sf([a, b]), 1e-9)
    assert_draws_follow_sf(given, 5000)


SECTORS = Exposure.sectors([0, 0, 0, 1, 1, 1, 1]).matrix
LOADED = SECTORS * np.c_[np.ones((7, 7)), np.tile(np.linspace(0.4, 2, 7)[:, None], 3)]
FAMILIES = "clayton", "clayton", "frank", "gumbel"
TIED = {0: 0.8, 1: 0.8, 3: 0.3, 4: 1.4}, {5: 0.8, 6: 0.1}
APART = {0: 0.8, 1: 0.5, 3: 0.8, 4: 1.4}, {5: 0.6}


@pytest.mark.parametrize(
    "model, at, above, size",
    [
        (MOExponential(LOADED[:, 7:], [Stable(0.3), Poisson(0.7), Gamma(0.5).on_clock(CURVE)]), *TIED, 40_000),
        (MOExponential(7, Stable(0.2)), {0: 1.0, 1: 1.0, 2: 1.0}, {}, 40_000),
        (MOExponential(Exposure.all_subsets(6), np.linspace(0.001, 0.05, 63)), {0: 1, 1: 1, 2: 2}, {3: 0.5}, 40_000),
        (MOExponential(LOADED[:, 7:], [0.3 * Gamma(1.0), Gamma(2.0), Gamma(0.5).sato(0.7)]), *TIED, 20_000),
        (MOExponential(LOADED[:, 9:], InverseGaussian(0.8).sato(2.0)), {0: 1.5, 1: 1.5}, {2: 0.7, 3: 2.0}, 40_000),
        (FactorModel(LOADED, [0.1] * 7 + [GammaFrailty(0.2), GammaFrailty(0.5), GammaFrailty(0.1)]), *APART, 40_000),
        (
            FactorModel(LOADED[:, 7:], [GammaFrailty(0.3), MinStableF2(CompoundPoisson(2)), CIR(1, 0.3, 1.5, 0.1)]),
            *APART,
            2000,
        ),
        (FactorModel(LOADED[:, 7:], [0.1 * Gamma(1), CIR(2, 0.5, 1, 1), CIR(0.3, 0.1, 2.5, 0.0)]), *APART, 20_000),
        (FactorModel(LOADED[:, 9:], CIR(0.5, 0.1, 1.5, 0.2)), {0: 0.1, 1: 6.0, 2: 6.5}, {3: 0.5}, 20_000),
        (ShockCopula(np.linspace(0.05, 0.1, 7), [0.3] * 6, 3.0), {0: 0.5, 1: 1.5, 2: 1.5}, {3: 0.2}, 20_000),
        (ShockCopula([0, 0.3, 0.1, 0.6, 0.5], [0.3] * 4, [2, 5, -8, 4], FAMILIES), {0: 0.5}, {1: 0.2}, 20_000),
        (ShockCopula([0, 0.3, 0.1, 0.6, 0.5], [0.3] * 4, [2, 5, -8, 4], FAMILIES), {}, {0: 30, 1: 10}, 2000),
        (MSMVE_F1(LOADED[:, 9:], Gamma(0.5)), {0: 1.0}, {1: 1.5, 2: 0.3}, 20_000),
        (MSMVE_F2(LOADED[:, 9:], Stable(0.4)), {0: 1.0}, {1: 1.5, 2: 0.3}, 20_000),
        (MSMVE_F1(4, Stable(0.5)), {0: 1.0, 1: 9.0}, {}, 300),
        (FactorModel(LOADED[:, 7:], [Frailty(s) for s in (Stable(0.4), Poisson(1), InverseGaussian(1))]), *APART, 3000),
        # Two separate failures at one time, either of which the last may share.
        (MOExponential("1 0 1 0 0; 0 1 0 1 0; 1 1 0 0 1", 0.5), {0: 1.0, 1: 1.0}, {}, 40_000),
    ],
)
def test_draws_given_many_failures(model, at, above, size):
    assert_draws_follow_sf(model.given(at, above), size, seed=1)


@pytest.mark.parametrize("base", [MODELS["shocks"], FactorModel(3, Frailty(Stable(0.6)))], ids=["ties", "logistic"])
def test_reflected_models(base):
    model = base.with_margins(stats.lomax(4), reflect=True)
    given = model.given(at={0: 0.6})
    slopes = np.diff(model.sf([[[0.6 + step, *rest] for step in (1e-5, -1e-5)] for rest in ([0.4, 0.7], [0, 0])]))
    assert_allclose(given.sf([0.4, 0.7]), slopes[0] / slopes[1], 1e-6)
    assert_draws_follow_sf(given, 1000)
    with pytest.warns(ApproximationWarning, match="off by"):
        given.cdf([0.05, 0.05])
    x = model.rvs(50_000, random_state=0)
    assert_mean(x[x[:, 0] > 0.6, 1], model.given(above={0: 0.6}).marginal(1).mean())


@pytest.mark.parametrize("above", [{2: 1.5}, {1: 0.6, 2: 0.3}], ids=["may share", "outlived it"])
def test_reflected_draws_given_failures_and_survivals(above):
    base = MOExponential("1 0 0 1 1; 0 1 0 1 1; 0 0 1 0 0.7", [0.1, 0.1, 0.3, 0.3, Gamma(1.0)])
    given = base.with_margins(stats.expon(), reflect=True).given({0: 0.6}, above)
    draws = given.rvs(20_000, random_state=0)
    for point in ([0.59, 0], [0.6, 0], [1.5, 2]):
        assert_frequency((draws > point).all(1), given.sf(point))


def test_a_narrow_band_of_the_parents_draws_agrees():
    model = MOExponential([[1, 1], [2, 0], [0.5, 1], [1, 1]], [Gamma(0.7), 0.3])
    x = model.rvs(1_000_000, random_state=0)
    x = x[(np.abs(x[:, 0] - 0.5) < 0.01) & (x[:, 1] == x[:, 0]) & (x[:, 3] > 0.2)]
    given = model.given(at={0: 0.5, 1: 0.5}, above={3: 0.2})
    assert_frequency(x[:, 2] == x[:, 0], given.marginal(0).pdf(0.5))
    assert_frequency(
        (x[:, 2] < x[:, 0]) & (x[:, 3] == x[:, 0]), given.cdf([0.5 - 1e-9, 0.5]) - given.cdf([0.5 - 1e-9] * 2)
    )
    assert_mean(x[:, 3], given.mean()[1])


def test_arnolds_pareto_after_thirty_failures_is_pareto_again():
    times = np.round(np.geomspace(0.1, 1e4, 30))
    times[times == 0] = 0.1
    given = MRFPareto(34, 0.5, 2.0).given(at=dict(enumerate(times)), above={30: 7.0})
    same = MRFPareto(4, 30.5, 2 + times.sum() + 7)
    shift, x = np.array([7.0, 0, 0, 0]), np.array([300.0, 20, 1e5, 900])
    assert_allclose(given.logsf(x + shift), same.logsf(x), 1e-12)
    assert_allclose(given.logpdf(x + shift), same.logpdf(x), 1e-12)
    assert_allclose(given.mean(), same.mean() + shift, 1e-9)
    assert_allclose(given.var(), same.var(), 1e-8)
    assert_allclose(given.cte([0.5, 0.999]), same.cte([0.5, 0.999]) + shift, 1e-9)
    assert_allclose(
        given.marginal([1, 2, 3]).default_count(900).pmf(range(4)),
        same.marginal([1, 2, 3]).default_count(900).pmf(range(4)),
        1e-9,
    )
    # The early part of a margin keeps its digits, though it is a difference of log densities near 300.
    assert_allclose(given.marginal(1).cdf([1e-20, 1e-6]), same.marginal(1).cdf([1e-20, 1e-6]), 1e-8)
    assert_allclose(given.marginal(1).ppf(1e-15), same.marginal(1).ppf(1e-15), 1e-8)
    assert stats.kstest(given.rvs(5000, random_state=0)[:, 0] - 7, same.marginal(0).cdf).pvalue > FALSE_ALARM


@pytest.mark.parametrize("name", ["shocks", "subordinators"])
def test_survivors_far_in_the_tail_start_afresh(name):
    model, x = MODELS[name], np.array([0.3, 1.0, 0.6])
    given = model.given(above=dict.fromkeys(range(3), 5000.0))
    assert_allclose(given.sf(x + 5000), model.sf(x), 1e-10)
    assert_allclose(given.mean() - 5000, model.mean(), 1e-8)
    assert_frequency(np.all(given.rvs(20_000, random_state=0) > x + 5000, axis=1), model.sf(x))


def test_a_margin_is_right_at_its_atom():
    margin = PAIR.given(at={0: 0.4}).marginal(0)
    before, atom = -np.expm1(-0.8), np.exp(-0.8) / 3  # the common shock caused a third of such failures
    after = 1 - before - atom
    mean = before / 2 + after / 2.5
    assert_allclose(margin.cdf([0.4 - 1e-12, 0.4]), [before, before + atom], 1e-10)
    assert_allclose(margin.pdf([0.1, 0.4, 1.0]), [2 * np.exp(-0.2), atom, 2.5 * after * np.exp(-1.5)], 1e-12)
    assert_array_equal(margin.ppf(before + atom * np.array([1e-6, 0.5, 1 - 1e-6])), 0.4)
    assert_allclose(margin.ppf([0.2, 1 - after / 2]), [-np.log(0.8) / 2, 0.4 + np.log(2) / 2.5], 1e-12)
    assert_allclose([margin.mean(), margin.expect()], mean, 1e-9)
    assert_allclose(margin.var(), margin.expect(lambda x: (x - mean) ** 2), 1e-8)
    assert_allclose(margin.cte(0.6), 0.4 + after / 2.5 / 0.4, 1e-9)
    assert_frequency(margin.rvs(20_000, random_state=0) == 0.4, atom)
    with pytest.raises(InfeasibleError, match="atom"):
        margin.entropy()


def test_the_start_of_a_margin_with_an_infinite_density():
    given = MOExponential(Exposure.independent(2), Stable(0.5).sato(0.02)).given(at={0: 1.0})
    x = np.array([1e-305, 1e-290])
    assert_allclose(given.marginal(0).cdf(x), -np.expm1(-(x**0.01)), 1e-8)
    given = MOExponential(Exposure.independent(2), Stable(0.5).sato(0.1)).given(at={0: 1.0})
    assert_allclose(given.marginal(0).cdf(x), x**0.05, 1e-8)


def test_a_certain_atom():
    margin = MOExponential(2, 1.0).given(at={0: 3.0}).marginal(0)
    assert_allclose([margin.mean(), margin.expect(), margin.median(), margin.cte(0.9), margin.ppf(1)], 3, 1e-9)
    assert_allclose([margin.var(), margin.cdf(2.9), margin.sf(3), margin.pdf(3) - 1], 0, atol=1e-12)


def test_rounding_does_not_move_an_atom():
    t = next(t for t in np.arange(1, 99) / 7 if t / 3 * 3 != t or t == 14)
    for model in (NAMED, NAMED.with_margins(stats.lognorm(0.7))):
        given = model.given(at={"a": t})
        hits = given.rvs(4000, random_state=0, as_frame=True)["c"] == t
        assert_frequency(hits.to_numpy(), given.marginal("c").pdf(t))
        assert hits.any()


def test_sharing_a_failure_takes_no_dimension_whatever_the_order_and_scales():
    given = MRFPareto("1 1 0; 1 1 1; 1 1 1", [2.0, 1.0, 0.7], [10.0, 3.0, 0.5], [0]).given(at={1: 3.0, 2: 0.5})
    pieces = (integrate.quad(lambda x: given.pdf([x]), *ends)[0] for ends in [(0, 10), (10, np.inf)])
    assert_allclose(sum(pieces) + given.pdf([10.0]), 1, 1e-8)
    # The two that failed stay one event when the third is asked to fail apart from them.
    given = MODELS["exchangeable"].given(at={1: 1.0, 2: 1.0})
    assert_allclose(given.pdf([1.0], singular=False), given.pdf([1 + 1e-10]), 1e-8)


def test_margins_below_zero_and_with_ends():
    given = EVERY["other margins"].given(at={1: -0.5}, above={2: -2.8})
    x = given.rvs(40_000, random_state=0)
    assert_array_equal(given.support(), [[-np.inf, -2.8], [np.inf, -1]])
    for i, (mean, variance, var) in enumerate(zip(given.mean(), given.var(), given.value_at_risk(0.9))):
        assert_mean(x[:, i], mean)
        assert_mean((x[:, i] - mean) ** 2, variance)
        assert_frequency(x[:, i] > var, 0.1)
    assert_frequency(np.sum(x <= -2, axis=1) == 1, given.default_count(-2).pmf(1))


def test_a_component_may_never_fail():
    given = MOExponential(3, Gamma(1.0).on_clock(HazardCurve([1.0, 2.0], [1.0, 0.0]))).given(at={0: 0.5})
    assert_frequency(given.rvs(5000, random_state=0)[:, 0] == np.inf, given.marginal(0).sf(5))
    assert given.mean()[0] == given.value_at_risk(0.999)[0] == np.inf


def test_a_stressed_book():
    book = MOExponential(
        Exposure.sectors(np.arange(125) % 5), [0.004] * 125 + [0.02 * Gamma(4.0)] * 5 + [0.01 * Gamma(3.0)]
    )
    given = book.given(at={0: 0.2, 1: 0.7, 2: 0.7, 3: 0.7, 4: 0.9}, above=dict.fromkeys(range(25, 125), 1.0))
    chances = np.array([given.marginal(i).cdf(2.0) for i in range(120)])
    loss = portfolio.default_loss(given, 2.0, size=10_000, random_state=0)
    assert abs(loss.mean() - chances.sum()) < 5 * loss.stderr.mean()
    assert_allclose(given.marginal(range(20, 24)).default_count(2.0).mean(), chances[20:24].sum(), 1e-9)
    assert given.marginal(range(20, 120)).default_count(1.0).pmf(0) == 1
    alive = given.given(above=dict.fromkeys(range(20), 1.0))
    assert_allclose(alive.default_count(2.0).mean(), 120 * book.marginal(0).cdf(1.0), 1e-9)
    assert_allclose(alive.cdf(np.full(120, 2.0)), book.marginal(range(5, 125)).cdf(np.ones(120)), 1e-9)


def test_a_factor_without_a_sampler_is_drawn_by_inversion(monkeypatch):
    monkeypatch.delattr(LevyJumps, "sample_given")
    assert_draws_follow_sf(MOExponential(LOADED[:, 9:], Stable(0.5)).given(*TIED), 4000)
    assert_draws_follow_sf(MOExponential(3, Stable(0.5)).given({0: 1.0}), 4000)
    monkeypatch.delattr(SharedGammaRate, "sample_given")
    given = MRFPareto(33, 0.5).given(at=dict.fromkeys(range(30), 2.0))
    assert (
        stats.kstest(given.rvs(1000, random_state=0).min(1), stats.lomax(30.5, scale=61 / 3).cdf).pvalue > FALSE_ALARM
    )


def test_what_is_not_exact_says_so():
    given, same = MRFPareto(25, 2.0).given(at={0: 1.0}), MRFPareto(24, 3.0, 2.0)
    with pytest.warns(ApproximationWarning, match="fixed draws"):
        assert_allclose(given.default_count(1).cdf(range(25)), same.default_count(1).cdf(range(25)), atol=0.007)
    with pytest.warns(ApproximationWarning, match="fixed draws"):
        assert_allclose(given.cdf(np.full(24, 4.0)), same.cdf(np.full(24, 4.0)), 0.02)
    with pytest.warns(ApproximationWarning, match="off by"):
        assert given.marginal([0, 1, 2]).cdf([1e-6] * 3) < 1e-13


@pytest.mark.parametrize("name", ["clayton", "copulas", "sato", "cir", "the shocks"])
@pytest.mark.parametrize("share", [0.7, 1.0, 1.6])
def test_defaults_before_at_and_after_a_failure(name, share):
    t = EVERY[name].marginal(1).median()
    given = EVERY[name].given(at={1: t}, above={2: t / 2})
    loss = portfolio.default_loss(given, share * t, size=4000, random_state=0)
    assert_allclose(loss.sf([0, 1]), given.default_count(share * t).sf([0, 1]), atol=Z * 0.5 / np.sqrt(4000))


def test_sums_in_a_portfolio():
    given = NAMED.given(at={"a": 2.0}, above={"b": 3.0})
    total, x = portfolio.aggregate(given, size=20_000, random_state=0), given.rvs(20_000, random_state=1).sum(1)
    assert_mean(x, given.mean().sum())
    assert_allclose([total.mean(), total.value_at_risk(0.9)], [x.mean(), np.quantile(x, 0.9)], 0.05)
    loss = portfolio.default_loss(given, 2.0, {"b": 1, "c": 1, "d": 0}, random_state=0, size=20_000)
    assert abs(loss.mean() - given.marginal("c").cdf(2.0)) < 5 * loss.stderr.mean()


def test_names_storage_and_conditioning_again():
    given = NAMED.given(at=pd.Series({"c": 2.0}), above={"b": 1.0, "d": -np.inf})
    assert given.names == ("a", "b", "d") and repr(given).endswith(".given(at={'c': 2}, above={'b': 1})")
    assert given == NAMED.given({2: 2}, {1: 1}) != NAMED.given({2: 2})
    again = given.marginal(["d", "a"]).given(at={"a": 2.0})
    for law in (given, again):
        assert (
            from_dict(json.loads(json.dumps(law.to_dict(), allow_nan=False))) == law == pickle.loads(pickle.dumps(law))
        )
    assert pickle.loads(pickle.dumps(again.marginal("d"))).median() == again.value_at_risk(0.5)["d"]
    assert_allclose(again.sf([0.05]), NAMED.given({"a": 2, "c": 2}, {"b": 1}).sf({"d": 0.05, "b": 0}), 1e-12)
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(given.rvs(40_000, 3), given.rvs(40_000, 3, workers=pool))
    assert_array_equal(given.sf([[np.nan, 1, 1], [-1, 1, -np.inf], [1, np.inf, 1]]), [np.nan, 1, 0])
    assert given.pdf([1, 0.5, 1]) == given.cdf([1, 1, 1]) == 0


@pytest.mark.parametrize(
    "model, at, above, message",
    [
        (PAIR, {0: 1}, {0: 0.5}, r"at=\{0: 1\} and above=\{0: 0.5\} name the same"),
        (PAIR, {0: 1, 1: 2}, None, "leaves no component"),
        (PAIR, {0: -1}, None, r"at=\{0: -1\} cannot happen"),
        (PAIR, {0: 0}, None, "very start"),
        (PAIR, {0: np.nan}, None, r"at\[0\]=nan"),
        (PAIR, None, {1: np.inf}, r"above=\{1: inf\} cannot happen"),
        (PAIR, {2: 1}, None, "at=2 is not a component"),
        (PAIR, [1.0], None, "does not map"),
        (PAIR, None, {0: 1e14}, "so unlikely"),
        (NAMED, {"a": 1, 0: 2}, None, "twice"),
        (MRFPareto({"all": ["1", "2", "3"]}, 2.0), {1: 1.0}, None, "both a position and a name"),
        (MOExponential(3, 1.0), {0: 1}, {1: 2}, "cannot all happen"),
        (MOExponential(3, 1.0), {0: 1, 1: 2}, None, "cannot all happen"),
        (PAIR.given(above={0: 2}), {0: 1}, None, "contradicts"),
        (MSMVE_F1(3, Stable(0.5)), {0: 1, 1: 1}, None, "infinite"),
        (MSMVE_F2(2, Gamma(1)).with_margins(stats.uniform()), {0: 1.5}, None, "cannot happen"),
    ],
)
def test_bad_conditions_are_named(model, at, above, message):
    with pytest.raises(ValueError, match=message):
        model.given(at, above)


def test_only_what_has_no_meaning_is_refused():
    with_atoms = MODELS["exchangeable"].given(at={0: 1.0})
    for call in (with_atoms.survival_copula, lambda: with_atoms.with_margins(stats.norm())):
        with pytest.raises(InfeasibleError, match="no uniform ranks.*above="):
            call()
    with pytest.raises(InfeasibleError, match="fit the model before given"):
        with_atoms.fit(np.ones((5, 2)))
    survivors = MODELS["exchangeable"].given(at={0: 1.0}, above={1: 1.0, 2: 1.0})
    point = np.array([0.3, 0.6])
    assert_allclose(survivors.survival_copula().cdf(point), MODELS["exchangeable"].survival_copula().cdf([*point, 1]))


def test_survivors_without_memory_start_afresh():
    model = MOExponential(Exposure.common_shock(2), [1.1, 1.5, 0.8])
    later = model.given(above={0: 0.7, 1: 0.7})
    for method in ("pearson", "kendall", "spearman"):
        assert_allclose(later.corr(method), model.corr(method), rtol=1e-6)
    assert_allclose(later.tie_probability(), model.tie_probability(), rtol=1e-8)
    assert_allclose(later.decompose(0, 1).singular_sf([1.0, 1.2]), model.decompose(0, 1).singular_sf([0.3, 0.5]), 1e-8)
    assert_allclose([later.min().mean(), later.max().mean()], np.add([model.min().mean(), model.max().mean()], 0.7))
    assert_allclose(later.conditional_mean(0, 1, at=[1.0, 2.0]), 0.7 + model.conditional_mean(0, 1, at=[0.3, 1.3]))
    assert_allclose(later.hazard([0.5, 1.0], 0), [0, 1.9])
    assert_allclose(later.tail_dependence(), model.tail_dependence())
    assert_allclose(later.pickands(0.3), model.pickands(0.3))


def test_a_gamma_frailty_given_a_failure_is_a_gamma_frailty():
    """Its shape grows by 1 and the scales by the time of the failure."""
    rest, same = MRFPareto(4, 3.0).given(at={3: 0.5}), MRFPareto(3, 4.0, 1.5)
    assert_allclose(rest.cov(), same.cov(), rtol=1e-6)
    assert_allclose(rest.order_statistic(2).ppf([0.1, 0.9]), same.order_statistic(2).ppf([0.1, 0.9]), rtol=1e-8)
    assert_allclose(rest.economic_cte(0.9, 0, 1), same.economic_cte(0.9, 0, 1), rtol=1e-7)
    assert_allclose(pricing.first_to_default(rest, 0.02, 5).single, pricing.first_to_default(same, 0.02, 5).single)
    with pytest.warns(ApproximationWarning, match="fixed draws"):
        assert_allclose(rest.entropy(), same.entropy(), atol=0.01)
        assert_allclose(rest.kendall_function(0.4), same.kendall_function(0.4), atol=0.01)
        assert_allclose(rest.weighted_premium(np.sqrt, 0, 1), same.weighted_premium(np.sqrt, 0, 1), rtol=0.02)


def test_order_statistics_and_ties_share_a_given_failure():
    rest = MOExponential(Exposure.common_shock(3), [1, 1.5, 0.2, 3]).given(at={2: 0.6})
    draws = rest.rvs(40_000, random_state=0)
    assert_frequency(draws[:, 0] == draws[:, 1], rest.tie_probability())
    for law, drawn in ((rest.min(), draws.min(1)), (rest.max(), draws.max(1))):
        assert_frequency(drawn == 0.6, law.pdf(0.6))
        assert law.ppf(law.cdf(0.6) - law.pdf(0.6) / 2) == 0.6
        with pytest.raises(InfeasibleError, match="atom"):
            law.entropy()


def test_a_tail_limit_is_not_read_from_the_rounding_of_a_conditional_law():
    with pytest.raises(InfeasibleError, match="lower tail dependence"):
        MRFPareto(3, 3.0).given(at={0: 1}).tail_dependence()


SEVERAL = {0: 0.6, 1: 1.0, 2: 1.1}


@pytest.mark.parametrize(
    ("model", "at", "above"),
    [
        (MSMVE_F1(6, Gamma(0.3)), SEVERAL, {3: 1.3}),
        (MSMVE_F1(6, Drift(0.3) + InverseGaussian(0.5)), SEVERAL, {3: 0.8}),
        (MSMVE_F1(6, Stable(0.4)), SEVERAL, {3: 1.1}),
        (MSMVE_F1(5, Gamma(1.0), 0.4), {0: 1.0, 1: 1.05}, {2: 1.0, 3: 0.9, 4: 1.1}),
        (MSMVE_F2(6, Gamma(0.3)), SEVERAL, {3: 1.3}),
        (MSMVE_F2(6, Stable(0.6)), SEVERAL, {}),
        (MSMVE_F2(np.linspace(0.5, 3, 6)[:, None], CompoundPoisson(0.5)), SEVERAL, {3: 0.3}),
        (FactorModel(6, Frailty(Stable(0.3))), SEVERAL, {3: 2.0}),
        (FactorModel(6, Frailty(Stable(0.8))), {}, {0: 40.0}),
        (FactorModel(6, Frailty(Drift(0.2) + InverseGaussian(0.3))), SEVERAL, {3: 2.0}),
        (FactorModel(6, Frailty(CompoundPoisson(0.7))), SEVERAL, {}),
        (FactorModel(6, Frailty(Poisson(0.7))), SEVERAL, {3: 2.0}),
    ],
)
def test_failures_that_one_jump_may_have_caused_together(model, at, above, monkeypatch):
    monkeypatch.delattr(conditional_draws, "lower_by_inversion")
    given = model.given(at, above)
    assert_draws_follow_sf(given, 30_000)
    draws = given.rvs(30_000, random_state=1)[:, -1]
    for x in np.quantile(draws[draws < np.inf], [0.02, 0.3, 0.6, 0.95]):
        assert_frequency(draws > x, given.marginal(given.dim - 1).sf(x))


def test_a_book_on_curves_starts_afresh():
    """After everyone has outlived time 2, it is the book whose curves start there."""
    rates = np.linspace(0.02, 0.06, 30)
    weibull = HazardCurve.from_distribution(stats.weibull_min(2, scale=30))
    books = [
        MOExponential.from_default_curves([HazardCurve(times, [r, 2 * r]) for r in some], len(some), 0.02 * Gamma(2.0))
        for times, some in (([3, 5], rates), ([1, 3], rates[1:]))
    ]
    stressed = books[0].given(at={0: 0.5}, above=dict.fromkeys(range(1, 30), 2.0))
    found, afresh = (portfolio.default_loss(m, t, method="exact") for m, t in ((stressed, 6), (books[1], 4)))
    assert_allclose(found.cdf(range(30)), afresh.cdf(range(30)), rtol=1e-9)
    assert_allclose(stressed.mean(), 2 + books[1].mean(), rtol=1e-8)
    later = FactorModel(Exposure.common_shock(2), [weibull, 0.1, weibull]).given(above={0: 2.0, 1: 2.0})
    for wait in (2.0**-40, 1.0):
        common = -np.expm1(-wait * (4 + wait) / 900)
        assert_allclose(later.default_count(2 + wait).pmf(2), common + (1 - common) * common * -np.expm1(-0.1 * wait))


def test_a_box_of_a_pareto_pair_keeps_its_digits():
    model = MRFPareto(Exposure.common_shock(2), [0.3, 0.5, 2.0])
    low, high = np.array([[0, 0], [0, 3.0], [2.0, 1e-9]]), np.array([[1e-12, 1e-9], [1e-13, 5.0], [2.5, 2e-9]])
    with mpmath.workdps(60):

        def sf(x, y):
            x, y = mpmath.mpf(x), mpmath.mpf(y)
            return (1 + x) ** -mpmath.mpf(0.3) * (1 + y) ** -0.5 * (1 + x + y) ** -2

        expected = [float(sf(a, b) - sf(c, b) - sf(a, d) + sf(c, d)) for (a, b), (c, d) in zip(low, high)]
    assert_allclose(model._law.direct_log_box(low, high), np.log(expected), rtol=0, atol=1e-12)
