"""Extreme units and far tails: results are right while floats and scipy allow, and refused beyond."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mrf_stats as ms

COMMON = ms.Exposure.common_shock(2)
SHOCKS = ms.MOExponential(COMMON, 1.0)


def on_curve(frozen):
    """The copula of SHOCKS."""
    return ms.MOExponential(COMMON, ms.HazardCurve.from_distribution(frozen))


def test_kendall_function_does_not_depend_on_the_clock():
    assert_allclose(on_curve(stats.invgauss(0.4)).kendall_function(0.3), 0.3 - 0.2 * np.log(0.3), rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
@pytest.mark.parametrize(
    "make",
    [
        lambda unit: ms.MRFPareto(2, 4.0, unit),
        lambda unit: ms.MOExponential(COMMON, 1 / unit),
        lambda unit: ms.MOExponential(COMMON, ms.HazardCurve([unit, 2 * unit], [1 / unit, 2 / unit])),
        lambda unit: ms.ShockCopula([1 / unit] * 3, 1 / unit, 2.0, "gumbel"),
        lambda unit: SHOCKS.with_margins(stats.t(9, scale=unit)),
    ],
)
def test_correlation_and_spread_in_any_unit(make, unit):
    model, plain = make(unit), make(1.0)
    assert_allclose(model.corr(), plain.corr(), rtol=1e-8)
    assert_allclose(model.std() / unit, plain.std(), rtol=1e-8)
    assert_allclose(model.marginal(0).stats("k"), plain.marginal(0).stats("k"), rtol=1e-7)


def test_order_statistics_and_counts_where_standard_times_overflow():
    model, x = ms.MRFPareto(3, 0.2).with_margins(stats.expon()), np.array([500, 1e5])
    one, two, three = np.arange(1, 4) ** -0.2  # sf of that many, over exp(-x)
    assert_allclose(model.min().logsf(x) + x, np.log(three), rtol=1e-8)
    assert_allclose(model.max().logsf(x) + x, np.log(3 * one - 3 * two + three), rtol=1e-8)
    assert ms.MRFPareto(50, 0.5).with_margins(stats.expon()).max().cdf(400) == 1
    assert_allclose(model.default_count(500).pmf(0), three * np.exp(-500), rtol=1e-8)


def test_new_margins_over_a_bounded_curve():
    model = on_curve(stats.uniform()).with_margins(stats.expon())
    assert_allclose(model.logsf([30, 0]), -30, rtol=1e-9)
    assert_allclose(model.cdf([100, 1]), 1 - np.exp(-1), rtol=1e-9)
    assert model.sf([1000, 0]) == 0
    for call in (
        lambda: model.logsf([100, 0]),
        lambda: model.sf([70, 0]),
        lambda: model.pdf([70, 1]),
        lambda: model.cdf([80, 1], lower_limit=[70, 0]),
        lambda: model.max().sf(70),
        lambda: model.min().isf(1e-45),
        lambda: model.conditional_sf(1, 0, 1, above=70),
        lambda: model.conditional_sf(80, 0, 1, at=1),
        lambda: model.decompose(0, 1).singular_sf([70, 1]),
        lambda: model.hazard(70, 0),
    ):
        with pytest.raises(ms.InfeasibleError, match="reliably"):
            call()
    with pytest.warns(ms.ApproximationWarning, match="off by 7e-44"):
        model.default_count(100)


def test_new_margins_over_a_curve_whose_quantiles_underflow():
    model = on_curve(stats.gamma(0.1)).with_margins(stats.expon())
    assert_allclose([model.cdf([1e-20, np.inf]), model.sf([1e-40, 1])], [1e-20, np.exp(-1)], rtol=1e-8)
    for method in (model.cdf, model.pdf):
        with pytest.raises(ms.InfeasibleError, match="reliably"):
            method([1e-40, 1])


def test_a_tail_that_scipy_loses():
    rice, curve = stats.rice(1), ms.HazardCurve.from_distribution(stats.rice(1))
    for model in (SHOCKS.with_margins(rice), on_curve(rice)):
        assert model.sf([50, 1]) == model.pdf([50, 1]) == model.marginal(0).sf(50) == 0
        for method in (model.logsf, model.logpdf, model.marginal(0).logsf):
            with pytest.raises(ms.InfeasibleError, match="reliably at 50"):
                method([50, 1])
    assert curve.default_probability(50) == 1
    for method in (curve.cumulative, curve.rate):
        with pytest.raises(ms.InfeasibleError, match="t=50"):
            method(50)
    with pytest.raises(ms.InfeasibleError, match="reliably"):
        SHOCKS.with_margins(stats.jf_skew_t(8, 4)).sf([1e7, 1])


def test_a_lost_tail_that_holds_much_of_the_law():
    model = ms.ShockCopula([0.001] * 3, 0.001, 2, baseline=stats.rice(1))  # it outlives 40 with probability 0.05
    for call in (
        lambda: model.cdf([50, 50]),
        lambda: model.default_count(50),
        lambda: model.max().cdf(50),
        lambda: model.rvs(500, random_state=0),
    ):
        with pytest.raises(ms.InfeasibleError, match="reliably"):
            call()


def test_the_log_of_a_probability_that_underflows():
    model = on_curve(stats.gamma(3))
    for law, x in ((model, [1e-200, 1]), (model.marginal(0), 1e-200), (model.max(), 1e-200)):
        assert law.cdf(x) == 0
        with pytest.raises(ms.InfeasibleError, match="log is lost"):
            law.logcdf(x)
    late = on_curve(stats.uniform(1, 1))
    assert late.logcdf([0.5, 1.5]) == late.marginal(0).logcdf(1) == late.max().logcdf(0.5) == -np.inf


def test_true_ends_and_overflows_are_not_refused():
    assert on_curve(stats.uniform()).logsf([2, 0]) == SHOCKS.with_margins(stats.uniform()).logsf([2, 0]) == -np.inf
    assert on_curve(stats.weibull_min(2)).logsf([1e200, 0]) == -np.inf
    assert ms.HazardCurve.from_distribution(stats.uniform()).cumulative(2) == np.inf


@pytest.mark.parametrize("family", [ms.MSMVE_F1, ms.MSMVE_F2])
def test_min_stable_probabilities_at_tiny_times(family):
    model, x = family(3, ms.Gamma(1.0)), np.array([1.0, 2, 3])
    for tiny in (lambda t: t * x, lambda t: [t, 1, 2]):
        assert_allclose(model.cdf(tiny(1e-290)) / 1e-290, model.cdf(tiny(1e-200)) / 1e-200, rtol=1e-3)
        assert 0 <= model.cdf(tiny(1e-299)) <= 1.001e-299


@pytest.mark.parametrize(
    ("frozen", "mean", "variance"),
    [
        (
            stats.vonmises(2, loc=1),
            1,
            np.pi**2 / 3 + 4 * sum((-1) ** k * special.iv(k, 2) / k**2 for k in range(1, 30)) / special.i0(2),
        ),
        (stats.levy_stable(1.8, 0.5, loc=3), 3, np.inf),
        (stats.t(5, 1e9, 1e-3), 1e9, 5e-6 / 3),
    ],
)
def test_moments_of_periodic_slow_and_distant_laws(frozen, mean, variance):
    assert_allclose(SHOCKS.with_margins(frozen).marginal(0).stats(), [mean, variance], rtol=1e-8)


def test_entropy_with_mass_beyond_floats():
    expected = 0.01 + special.gammaln(0.01) + 0.99 * special.digamma(0.01) + np.log(3)
    assert_allclose(SHOCKS.with_margins(stats.gamma(0.01, scale=3)).marginal(0).entropy(), expected, rtol=1e-12)


@pytest.mark.parametrize(("shape", "expected"), [(2.05, 1 / (1.05**2 * 0.05)), (2.0, np.inf), (1.9, np.inf)])
def test_a_covariance_with_weight_beyond_floats(shape, expected):
    assert_allclose(ms.MRFPareto(2, shape).with_margins(stats.lomax(shape)).cov()[0, 1], expected, rtol=1e-6)


def test_ranks_under_a_curve_that_pauses():
    model = ms.MOExponential(COMMON, ms.HazardCurve([1, 1000, 2000], [1, 0, 10]))
    found = model.corr("kendall")[0, 1], model.corr("spearman")[0, 1], model.tie_probability()
    assert_allclose(found, [1 / 3, 3 / 7, 1 / 3], rtol=1e-8)
    assert_allclose(model.marginal(0).entropy(), 1 - np.log(2) - np.exp(-2) * np.log(10), rtol=1e-8)


def test_a_law_with_gaps():
    histogram = stats.rv_histogram(([3, 0, 1, 0, 1], [0, 1, 100, 101, 500, 501]), density=False)()
    assert_allclose(on_curve(histogram).tie_probability(), 1 / 3, rtol=1e-8)
    with pytest.raises(ms.InfeasibleError, match="next to no density"):
        SHOCKS.with_margins(histogram).corr()


def test_moments_of_new_margins_over_a_bounded_curve():
    # The first failure has rate 3/2; with probability 2/3 a unit exponential time follows.
    assert_allclose(on_curve(stats.uniform()).with_margins(stats.expon()).max().stats(), [4 / 3, 4 / 3], rtol=1e-8)
