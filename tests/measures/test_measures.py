"""Moments, dependence and conditionals against draws and quadrature; closed forms against the general code."""

from itertools import combinations

import mpmath as mp
import numpy as np
import oracles
import pytest
from catalogue import CURVE, FALSE_ALARM, MODELS, assert_frequency, assert_mean, typical_point
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import mrf_stats as ms
from mrf_stats._measures.association import quick_spearman
from mrf_stats._measures.double_integral import by_double_integral


def test_moments_and_correlations(model):
    pair, x = model.marginal([0, 2]), model.rvs(60_000, random_state=0)[:, [0, 2]]
    assert_mean(x[:, 0], pair.mean()[0])
    assert_mean((x - pair.mean()).prod(1), pair.cov()[0, 1])
    assert_mean(x[x[:, 1] > pair.value_at_risk(0.9)[1], 1], pair.cte(0.9)[1])
    ranks = np.column_stack([pair.marginal(i).cdf(x[:, i]) for i in range(2)])
    assert_mean(12 * (ranks - 0.5).prod(1), pair.corr("spearman")[0, 1])
    assert_allclose(quick_spearman(pair._transformed), pair.corr("spearman")[0, 1], atol=1e-4)
    assert_mean(4 * pair.sf(x) - 1, pair.corr("kendall")[0, 1])
    assert_frequency(pair.sf(x) <= 0.3, pair.kendall_function(0.3, 0, 1))


def pair_integrals(pair):
    """Hoeffding's covariance, rho and tau from sf alone, by a fixed rule on each side of the line of ties."""
    s = np.arange(-3, 3, 0.125)
    far, share = np.meshgrid(np.exp(2 * np.sinh(s)), special.expit(2 * np.sinh(s)))
    area = far**2 * share * (1 - share) * np.outer(*[0.25 * np.cosh(s)] * 2)
    units, total = np.array(oracles.units(pair), float), 0
    for sides in ([far, far * share], [far * share, far]):
        x = np.stack(sides, axis=-1) * units
        joint, margins = pair.sf(x), [pair.marginal(i) for i in range(2)]
        slopes = [pair.pdf(x, censored=np.arange(2) != i) for i in range(2)]
        gap = joint - margins[0].sf(x[..., 0]) * margins[1].sf(x[..., 1])
        weight = margins[0].pdf(x[..., 0]) * margins[1].pdf(x[..., 1])
        total += np.sum([gap, 12 * gap * weight, -4 * slopes[0] * slopes[1]] * area, axis=(1, 2)) * units.prod()
    return total + [0, 0, 1]


@pytest.mark.parametrize("name", ["arnold", "pareto", "shocks", "subordinators", "f1", "f2 compound", "clayton"])
@np.errstate(all="ignore")
def test_closed_forms_and_the_double_integral_match_a_fixed_rule(name):
    pair = MODELS[name].marginal([0, 2])
    found = [pair.cov()[0, 1], pair.corr("spearman")[0, 1], pair.corr("kendall")[0, 1]]
    general = [by_double_integral(pair._transformed, kind) for kind in ("covariance", "spearman", "kendall")]
    assert_allclose([found, general], [pair_integrals(pair)] * 2, rtol=1e-6)
    assert_allclose(pair.corr()[0, 1] * pair.std().prod(), found[0])


def test_order_statistics(model):
    x = np.sort(model.rvs(3000, random_state=0), axis=1)
    for k in (1, 2, 3):
        law = model.order_statistic(k)
        assert stats.kstest(x[:300, k - 1], law.cdf).pvalue > FALSE_ALARM
        t = law.ppf(0.4)
        assert_allclose(law.cdf(t), 0.4, rtol=1e-9)
        alive = [sum(model.sf(t * np.isin(range(3), s)) for s in combinations(range(3), n)) for n in (1, 2, 3)]
        assert_allclose(np.dot([[0, 0, 1], [0, 1, -2], [1, -1, 1]][k - 1], alive), 0.6, rtol=1e-7)
        assert_allclose(law.pdf(t), np.diff(law.cdf(t * (1 + np.array([-1e-5, 1e-5]))))[0] / (2e-5 * t), rtol=1e-5)
    assert_allclose(sum(model.order_statistic(k).mean() for k in (1, 2, 3)), model.mean().sum(), rtol=1e-7)


def test_conditionals(model):
    x, (a, _, c) = model.rvs(60_000, random_state=0), typical_point(model)
    late = x[x[:, 2] > c, 0]
    assert_frequency(late > a, model.conditional_sf(a, 0, 2, above=c))
    assert_mean(late, model.conditional_mean(0, 2, above=c))
    assert_allclose(model.solvency_bonus(0, 2, c) + model.mean()[0], model.conditional_mean(0, 2, above=c))
    assert_allclose(model.economic_cte(0.42, 0, 2), model.conditional_mean(0, 2, above=c), rtol=1e-8)
    step = mp.mpf("1e-12")
    both, given = (oracles.box(model, [low, 0, c - step], [None, None, c + step]) for low in (a, 0))
    assert_allclose(model.conditional_sf(a, 0, 2, at=c), float(both / given), rtol=1e-7)
    ends = c * (1 + np.array([-1e-3, 1e-3]))  # the mean within a thin slice of the condition
    beyond = model.marginal(2).sf(ends)
    in_slice = np.diff(beyond * model.conditional_mean(0, 2, above=ends)) / np.diff(beyond)
    assert_allclose(model.regression(0, 2, c) + model.mean()[0], in_slice[0], rtol=1e-5)


def test_textbook_values_where_draws_would_miss_a_percent():
    shocks, t = ms.MOExponential(ms.Exposure.common_shock(2), [1, 2, 3]), np.array([0.01, 0.3, 0.9])
    assert_allclose([shocks.tie_probability(), shocks.decompose(0, 1).weight], 3 / 6)
    assert_allclose(shocks.kendall_function(t, 0, 1), t - (1 - 3 / 6) * t * np.log(t))
    assert_allclose(shocks.cte(0.9), (1 + np.log(10)) / np.array([4, 5]))
    assert_allclose(ms.MOExponential(2, ms.Stable(0.5)).tie_probability(), 2**0.5 - 1)
    arnold = ms.MRFPareto(2, 3.0, [1, 2])
    assert_allclose(arnold.kendall_function(t, 0, 1), t + 3 * t * (1 - t ** (1 / 3)))
    assert_allclose(arnold.regression(0, 1, t), (1 + t / 2) / 3 - 1 / 2)
    assert_allclose(arnold.frailty().cov(), 3 / np.outer([1, 2], [1, 2]))
    assert_allclose(arnold.entropy(), 5 * (1 / 3 + 1 / 4) - np.log(6))
    independent = ms.ShockCopula([0.1, 0.2, 0.3], [0.5, 0.9], 0.0)
    assert_allclose(independent.collapse_sf(t), 0.6 / 2 * np.exp(-2 * t))


def test_hazard_rates(model):
    t, step = typical_point(model).max(), mp.mpf("1e-18")
    for i, failed in [(0, None), (2, None), (0, {1: t / 3})]:
        low, high = [t, t / 3 - step if failed else t, t], [None, t / 3 + step if failed else None, None]
        dying = oracles.box(model, low, [t + step if k == i else end for k, end in enumerate(high)])
        assert_allclose(model.hazard(t, i, failed), float(dying / oracles.box(model, low, high) / step), rtol=1e-6)


def test_weighted_premiums():
    pareto = MODELS["pareto"]
    x = pareto.rvs(200_000, random_state=0)
    for given in (None, 1):
        weights = np.sqrt(x[:, given or 0])
        assert_mean((x[:, 0] - pareto.weighted_premium(np.sqrt, 0, given)) * weights, 0.0)
    tail = pareto.value_at_risk(0.9)[1]
    assert_allclose(pareto.weighted_premium(lambda y: y > tail, 0, 1), pareto.economic_cte(0.9, 0, 1), rtol=1e-6)


@pytest.mark.parametrize("name", ["pareto", "sato", "copulas"])
def test_lebesgue_decomposition(name):
    pair = MODELS[name].marginal([0, 2])
    parts, x, point = MODELS[name].decompose(0, 2), pair.rvs(40_000, random_state=0), pair.value_at_risk(0.3)
    tied = np.isclose(*(x / np.array(oracles.units(pair), float)).T, rtol=1e-14, atol=0)
    assert_frequency(tied, parts.weight)
    assert_frequency(np.all(x[tied] > point, axis=1), parts.singular_sf(point))
    assert_frequency(np.all(x[~tied] > point, axis=1), parts.continuous_sf(point))


@pytest.mark.parametrize("name", ["arnold", "pareto", "subordinators", "f1", "clayton", "mixed"])
def test_tail_dependence_is_the_limit(name):
    pair = MODELS[name].marginal([0, 2])
    lower, upper = pair.tail_dependence()
    assert_allclose(lower[0, 1], pair.cdf(pair.value_at_risk(1e-7)) / 1e-7, atol=1e-5)
    assert_allclose(upper[0, 1], pair.sf([pair.marginal(i).isf(1e-80) for i in range(2)]) / 1e-80, atol=1e-5)


def test_stable_tail_dependence_function():
    stable = ms.MSMVE_F1(3, ms.Stable(0.5), [1, 2, 3])
    assert_allclose(stable.stdf([0.2, 0.5, 0.1]), -stable.logsf([0.2, 1.0, 0.3]))
    assert_allclose(stable.pickands([0, 0.5, 1], 1, 2), [1, 2**-0.5, 1])
    with pytest.raises(ValueError, match="not min-stable"):
        MODELS["arnold"].pickands(0.5)


def test_divergent_moments_are_infinite_not_negative():
    heavy = ms.MRFPareto("1 1; 1 0", [0.8, 0.7])
    assert heavy.mean().tolist() == [pytest.approx(2.0), np.inf]
    assert np.all(heavy.var() == np.inf) and np.all(heavy.cov() == np.inf) and np.isnan(heavy.corr()).all()
    assert heavy.max().mean() == heavy.cte(0.9)[1] == heavy.conditional_mean(1, 0, above=1.0) == np.inf
    assert ms.MOExponential(2, ms.Gamma(1.0).sato(0.5)).mean()[0] == np.inf


@pytest.mark.parametrize(
    ("make", "slope"),
    [
        (lambda e: ms.MOExponential(ms.Exposure.common_shock(2), [1, 1, e]), 0.5),
        (lambda e: ms.MOExponential(2, ms.Gamma(1 / e)), 0.5),
        (lambda e: ms.MRFPareto(2, 1 / e), 0.5),
        (lambda e: ms.ShockCopula([e, 0, 0], [1, 1], 2.0), 0.5),
    ],
)
def test_no_cancellation_near_independence(make, slope):
    assert_allclose(make(1e-11).corr("kendall")[0, 1], slope * 1e-11, rtol=1e-6)


def test_first_default_is_a_lomax_mixture():
    first, t = MODELS["pareto"].min(), np.array([0.05, 0.7, 5.0])
    scale, shape, weights = first.mixture()
    assert_allclose((1 + t[:, None] / scale) ** -(shape + np.arange(len(weights))) @ weights, first.sf(t), rtol=1e-10)


def test_shock_rates_of_125_names():
    large = ms.MOExponential(125, ms.Stable(0.4))
    with mp.workdps(120):
        exact = [
            -mp.fsum((-1) ** j * mp.binomial(k, j) * mp.mpf(125 - k + j) ** 0.4 for j in range(k + 1))
            for k in (1, 60, 125)
        ]
    assert_allclose([large.shock_rate(range(k)) for k in (1, 60, 125)], np.array(exact, float), rtol=1e-10)
    assert_allclose(large.shock_size_rates()[59], float(mp.binomial(125, 60) * exact[1]), rtol=1e-10)


def test_survival_rates_and_back():
    original, subsets = MODELS["subordinators"], [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2), (0, 1, 2)]
    shocks = ms.MOExponential.from_survival_rates({subset: original.survival_rate(subset) for subset in subsets})
    assert_allclose(shocks.params["rates"], [original.shock_rate(subset) for subset in subsets], rtol=1e-9)
    assert_allclose(shocks.shock_size_rates(), original.shock_size_rates(), rtol=1e-9)
    assert shocks.admits_subordinator() and not MODELS["shocks"].admits_subordinator()
    with pytest.raises(ValueError, match="negative rate"):
        ms.MOExponential.from_survival_rates({(0,): 1, (1,): 1, (0, 1): 3})


def test_time_dependent_shock_rates():
    pair = ms.MOExponential(ms.Exposure.common_shock(2), [1, 1, CURVE])
    assert_allclose(pair.shock_rate([0, 1], [0.1, 0.5, 9]), CURVE.rates)
    with pytest.raises(ValueError, match="pass t"):
        pair.shock_rate([0, 1])


@pytest.mark.parametrize("name", ["clayton", "copulas", "general shocks"])
def test_the_shocks_make_the_lifetimes(name):
    model = MODELS[name]
    shocks, point = model.shocks().rvs(40_000, random_state=0), typical_point(model)
    assert_frequency(np.all(np.minimum(shocks[:, 1:], shocks[:, :1]) > point, axis=1), model.sf(point))
    assert_frequency(np.all(shocks > 0.4, axis=1), model.shocks().sf([0.4] * 4))
    assert_frequency((shocks.argmin(1) == 0) & (shocks[:, 0] > 0.3), model.collapse_sf(0.3))
    gaps = shocks[:20_000] - shocks[20_000:], np.diff(shocks[:, :2].min(1).reshape(2, -1), axis=0)[0]
    assert_mean(-np.sign(gaps[0][:, 0] * gaps[1]), model.systemic_tau()[0])


def test_entropy():
    for smooth in (MODELS["arnold"], MODELS["f2 compound"].marginal([0, 1])):
        assert_mean(-smooth.logpdf(smooth.rvs(40_000, random_state=0)), smooth.entropy())
    with pytest.raises(ValueError, match="ties"):
        MODELS["shocks"].entropy()


def test_correlations_compute_each_kind_of_pair_once(monkeypatch):
    from mrf_stats._measures import matrices

    calls = []
    monkeypatch.setattr(matrices, "association", lambda pair, kind, units: calls.append(kind) or 0.5)
    assert ms.MRFPareto(ms.Exposure.sectors(np.arange(1000) % 10), 1.0).corr().shape == (1000, 1000)
    assert len(calls) == 2


def test_named_special_cases():
    x, shape, scale = np.array([0.5, 3.0]), [1.0, 2.0, 3.0], [1.0, 2.0]
    assert_allclose(ms.MRFPareto.arnold(2, scale).sf(x), 3.0**-2)
    assert_allclose(ms.MRFPareto.flexible_i(shape, scale).sf(x), 1.5**-1 * 2.5**-2 * 3.0**-3)
    assert_allclose(ms.MRFPareto.flexible_ii(shape[:2], scale).sf(x), 3.0**-1 * 2.5**-2)
    assert_allclose(ms.MRFPareto.asimit(shape, scale).sf(x), 1.5**-1 * 2.5**-5)


def test_a_curve_from_a_distribution():
    law = stats.lognorm(0.8)
    single = ms.MOExponential(1, ms.HazardCurve.from_distribution(law)).marginal(0)
    assert_allclose(
        [single.mean(), single.ppf(0.9), single.pdf(2.0)], [law.mean(), law.ppf(0.9), law.pdf(2.0)], rtol=1e-8
    )
    assert_allclose(single.cte(0.9), integrate.quad(law.ppf, 0.9, 1)[0] / 0.1, rtol=1e-7)
