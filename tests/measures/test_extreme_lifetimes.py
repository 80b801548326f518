"""Dependence where lifetimes overflow, underflow or never end, against closed forms and draws."""

import mpmath as mp
import numpy as np
import pytest
from catalogue import FALSE_ALARM, assert_frequency, assert_mean
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import mrf_stats as ms
from mrf_stats._laws.base import for_ranks
from mrf_stats.factors import ComonotonicShock, GammaFrailty, MinStableF1, MinStableF2

SHOCK = ms.Exposure.common_shock(2)
curve = ms.HazardCurve.from_distribution


@pytest.mark.parametrize("shape", [1e-4, 0.01, 0.03, 2.0])
def test_a_gamma_frailty_has_the_clayton_copula(shape):
    model, theta = ms.FactorModel([[1], [2]], GammaFrailty(shape)), 1 / mp.mpf(shape)
    copula, normal = model.survival_copula(), model.with_margins(stats.norm())
    for point in ([5e-4, 0.5], [1e-200, 1.00001e-200], [0.3, 0.30001]):
        u, v = map(mp.mpf, point)
        total = u**-theta + v**-theta - 1
        log_cdf = float(-mp.log(total) / theta)
        log_pdf = float(mp.log((1 + theta) * (u * v) ** (-theta - 1) * total ** (-2 - 1 / theta)))
        assert_allclose([copula.logcdf(point), copula.logpdf(point)], [log_cdf, log_pdf], rtol=1e-8)
        assert_allclose(copula.sf(point), float(1 - u - v + total ** (-1 / theta)), rtol=1e-9)
        x = stats.norm.isf(point)
        assert_allclose([normal.logsf(x), normal.logpdf(x) - stats.norm.logpdf(x).sum()], [log_cdf, log_pdf], rtol=1e-7)
        assert_allclose(normal.cdf(x), copula.sf(point), rtol=1e-9)
    assert_allclose(model.corr("kendall")[0, 1], 1 / (1 + 2 * shape), rtol=1e-8)
    assert_allclose(model.kendall_function(0.2), 0.2 + 0.2 * shape * (1 - 0.2 ** (1 / shape)), rtol=1e-8)
    assert stats.kstest(normal.rvs(5000, random_state=0)[:, 1], "norm").pvalue > FALSE_ALARM


@pytest.mark.parametrize("base", [0.01 * ms.Gamma(1.0), ms.InverseGaussian(1.0), ms.Stable(0.5)], ids=repr)
@pytest.mark.parametrize("h", [0.002, 300])
def test_a_sato_exponent_only_changes_the_time(base, h):
    def summary(h):
        model, u = ms.FactorModel([[1], [2]], base.sato(h)), [[1e-5, 0.4], [0.999, 0.99]]
        copula = model.survival_copula()
        return [*copula.cdf(u), *copula.sf(u), *copula.logpdf(u), model.tie_probability(), model.kendall_function(0.3)]

    assert_allclose(summary(h), summary(1.0), rtol=1e-7)


def test_entropy_of_a_tiny_shape():
    """A loading of 2 halves a lifetime, and takes the pair from the closed form to quadrature."""
    halved = ms.FactorModel([[1], [2]], GammaFrailty(0.01))
    assert_allclose(halved.entropy(), ms.MRFPareto(2, 0.01).entropy() - np.log(2), rtol=1e-8)


def test_survival_where_an_intermediate_overflows():
    sato = ms.FactorModel(2, (0.01 * ms.Gamma(1.0)).sato(300))
    assert_allclose(sato.logsf([100, 100]), -0.01 * (np.log(2) + 300 * np.log(100)))
    assert_allclose(sato.logpdf([100, 100]), sato.logsf([100, 100]) + np.log(0.01 * 300 / 100))
    assert_allclose(ms.MRFPareto(2, 0.01, 1e-100).sf([1e300, 0]), 1e-4)
    assert_allclose(ms.MRFPareto(2, 0.01).logsf([1e308, 1e308]), -0.01 * (np.log(2) + np.log(1e308)))
    assert ms.MOExponential(2, curve(stats.uniform())).logsf([2, 0]) == -np.inf


@pytest.mark.parametrize("family", [ms.MSMVE_F1, ms.MSMVE_F2])
def test_min_stable_laws_next_to_underflow(family):
    model, x = family(2, ms.Gamma(1.0)), np.array([1.0, 3.0])
    assert_allclose(model.logsf(1e-304 * x), 1e-304 * model.logsf(x))
    assert_allclose(model.logpdf(1e-304 * x), model.logpdf(1e-50 * x) + 254 * np.log(10))


def test_conditionals_far_into_other_margins():
    """Far out, a Clayton pair's gap in exponential margins has sf (1 + exp(gap / shape))^-(1 + shape)."""
    model = ms.MRFPareto(2, 0.2).with_margins(stats.expon())
    assert_allclose(model.conditional_sf(200.0, 0, 1, at=200.0), 2**-1.2)
    assert_allclose(model.conditional_mean(0, 1, at=200.0) - 200, -0.2 * float(mp.harmonic(0.2)), rtol=1e-5)


def test_the_hazard_at_the_start_is_its_limit():
    rates = [ms.FactorModel(2, ms.Gamma(2.0).sato(h)).hazard(0.0, 0) for h in (0.9, 1.0, 1.1)]
    assert_allclose(rates, [np.inf, 0.5, 0.0])


def test_what_floats_cannot_hold_is_refused_or_flagged():
    spread = ms.MOExponential(SHOCK, [curve(stats.weibull_min(0.005))] * 3)
    crowded = ms.MOExponential(2, (0.1 * ms.Gamma(1.0)).on_clock(curve(stats.uniform())))
    for model, reason in [(spread, "1e-300"), (crowded, "within rounding")]:
        for call in (model.tie_probability, model.survival_copula().rvs, lambda m=model: m.corr("kendall")):
            with pytest.raises(ms.InfeasibleError, match=reason):
                call()
    with pytest.warns(ms.ApproximationWarning, match="moves u by up to"):
        crowded.survival_copula().cdf([1e-3, 0.5])


def test_other_margins_on_a_bounded_support():
    bounded = ms.MOExponential(SHOCK, [curve(stats.uniform(0, end)) for end in (2, 3, 4)]).with_margins(stats.expon())
    assert_mean((bounded.rvs(100_000, random_state=0) - 1).prod(1), bounded.cov()[0, 1])


def test_the_kendall_function_with_mass_at_infinity():
    stops, pauses = ms.HazardCurve([1, 2], [0.5, 0]), ms.HazardCurve([0.5, 1, 2, 3], [0.5, 0, 0.4, 0])
    both = ms.MOExponential(SHOCK, [stops] * 3)
    assert_allclose(both.kendall_function([0, 0.1]), 2 * np.exp(-1) - np.exp(-1.5))
    for model in (both, ms.MOExponential(SHOCK, [1.0, stops, pauses])):
        levels = model.sf(model.rvs(50_000, random_state=0))
        for t in (0.0, 0.25, 0.4, 0.7):
            assert_frequency(levels <= t, model.kendall_function(t))
        with pytest.raises(ValueError, match="never fails"):
            model.survival_copula().cdf([0.1, 0.1])


UNIFORM, ROOT = curve(stats.uniform(0, 3)), curve(stats.weibull_min(0.95, scale=100))
LATE = ms.HazardCurve([1, 2], [0, 1])


@pytest.mark.parametrize(
    ("model", "lower", "upper"),
    [
        (ms.MOExponential(2, UNIFORM), 1, 1),
        (ms.MOExponential(SHOCK, [1.0, 2.0, UNIFORM]), 1 / 7, np.exp(-3 * 2.0)),
        (ms.MOExponential(SHOCK, [UNIFORM] * 3), 1 / 2, 0),
        (ms.MOExponential("1 0 1 1; 0 1 1 1", [ROOT, ROOT, ROOT, 1.0]), 1 / 2, 0),
        (ms.MOExponential(SHOCK, [1e3, 1e3, ROOT]), 1, 0),
        (ms.MOExponential(SHOCK, [ROOT, ROOT, 1e3]), 0, 0),
        (ms.MOExponential(SHOCK, [1e-9, 1e-9, curve(stats.lognorm(2))]), 0, 0),
        (ms.MOExponential(SHOCK, [LATE, LATE, 1e-9]), 1, 0),
        (ms.MOExponential(SHOCK, [LATE, LATE, curve(stats.uniform(1, 0.5))]), 2 / 3, np.exp(-0.5)),
        (ms.MOExponential(SHOCK, [ms.HazardCurve([1, 2], [0.5, 0])] * 2 + [1.0]), 2 / 3, np.exp(-0.5)),
        (ms.MOExponential(SHOCK, [1e-18, 0, 1.0]), 1, 0),
        (ms.FactorModel([[1], [5]], GammaFrailty(0.003)), 0, 2**-0.003),
        (ms.FactorModel([[1, 1], [5, 1]], [GammaFrailty(2.0), 1.0]), 1 / 11, (1 + 5) ** -2.0),
        (ms.FactorModel([[1], [2]], ms.Gamma(1.0).sato(0.002)), 0, 1 / 3),
        (ms.FactorModel(2, ms.Stable(0.5).sato(0.01)), 2 - 2**0.5, 0),
        (ms.ShockCopula([0, 0.3, 0], [0.2, 0], 2.0), 0.6, 2**-0.5),
    ],
)
def test_tail_dependence_from_the_structure(model, lower, upper):
    assert_allclose(np.array(model.tail_dependence())[:, 0, 1], [lower, upper], rtol=1e-9)


@pytest.mark.parametrize("shock", [ComonotonicShock(0.7), curve(stats.lomax(0.9, scale=3))], ids=["lomax", "scipy"])
def test_upper_tail_dependence_of_unequal_power_tails(shock):
    model = ms.FactorModel([[1, 1, 1], [5, 1, 0.1]], [GammaFrailty(0.6), shock, ms.Gamma(2.0).sato(0.5)])
    assert_allclose(model.tail_dependence().upper[0, 1], model.survival_copula().cdf([1e-80] * 2) / 1e-80, rtol=1e-8)


def test_a_tail_limit_in_doubt_is_refused():
    flat = [curve(stats.lognorm(sigma)) for sigma in (1.0, 1.0, 1.001)]
    with pytest.raises(ms.InfeasibleError, match="lower tail"):
        ms.MOExponential(SHOCK, flat).tail_dependence()
    drifting = ms.ShockCopula.from_margins([stats.weibull_min(0.999), None, None], [stats.expon()] * 2, 1.0)
    with pytest.raises(ms.InfeasibleError, match="lower tail"):
        drifting.tail_dependence()


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


SIZES = powers_of_ten(-3, 1)
JUMPS = st.one_of(
    st.builds(ms.Gamma, SIZES), st.builds(ms.InverseGaussian, SIZES), st.builds(ms.Stable, st.floats(0.1, 0.9))
)
# Under a min-stable Stable(alpha), a share 1e-16^alpha of the draws are equal by rounding alone.
MILD = JUMPS.filter(lambda jumps: getattr(jumps, "alpha", 1) > 0.4)
FATAL = st.one_of(SIZES, st.builds(ComonotonicShock, SIZES))
QUICK = st.one_of(
    st.builds(GammaFrailty, SIZES),
    st.builds(lambda c, jumps, h: (c * jumps).sato(h), SIZES, JUMPS, powers_of_ten(-2.5, 2)),
    st.builds(lambda c, jumps: c * jumps, SIZES, JUMPS),
)
LOADED = st.one_of(QUICK, st.builds(MinStableF1, MILD), st.builds(MinStableF2, MILD), st.just(ms.CIR(1, 1, 1, 0.5)))


@st.composite
def mixes(draw, dim, loaded=LOADED):
    """Loadings and factors: one factor on everyone, and up to two more on some."""
    columns, factors = [[draw(powers_of_ten(-1, 1)) for _ in range(dim)]], [draw(loaded)]
    for fatal in draw(st.lists(st.booleans(), max_size=2)):
        loadings = st.sampled_from([1.0, 0.0] if fatal else [1.0, 0.0, 3.0])
        columns.append([draw(loadings) for _ in range(dim)])
        factors.append(draw(FATAL if fatal else loaded))
    return np.array(columns).T, factors


@settings(max_examples=40)
@given(mixes(3))
def test_the_copula_is_one(mix):
    copula, u = ms.FactorModel(*mix).survival_copula(), np.array([1e-250, 5e-4, 0.3, 1 - 1e-9])
    for i in range(3):
        assert_allclose(copula.logcdf(np.where(np.arange(3) == i, u[:, None], 1.0)), np.log(u), rtol=1e-7)
    draws = copula.rvs(2000, random_state=0)
    assert min(stats.kstest(column, "uniform").pvalue for column in draws.T) > FALSE_ALARM
    values = copula.cdf(draws[:200])
    assert np.all(values <= draws[:200].min(1) * (1 + 1e-9)) and np.all(values >= draws[:200].sum(1) - 2 - 1e-9)
    assert_frequency(np.all(draws <= [0.6, 0.5, 0.7], axis=1), copula.cdf([0.6, 0.5, 0.7]))
    assert_frequency(np.all(draws > [0.3, 0.4, 0.2], axis=1), copula.sf([0.3, 0.4, 0.2]))


@settings(max_examples=25)
@given(mixes(3), st.permutations(range(3)), powers_of_ten(-200, 200))
def test_results_follow_units_and_order(mix, order, unit):
    model, x = ms.FactorModel(*mix), np.array([0.3, 1.1, 0.7])
    other, y = ms.FactorModel(mix[0][order], mix[1], unit), x[order] * unit
    assert_allclose(other.logsf(y), model.logsf(x), rtol=1e-9)
    assert_allclose(other.logpdf(y) + 3 * np.log(unit), model.logpdf(x), rtol=1e-8, atol=1e-8)
    assert_allclose(other.tie_probability(), model.tie_probability(), rtol=1e-8)
    tails = np.array(model.tail_dependence())[:, order][:, :, order]
    assert_allclose(other.tail_dependence(), tails, rtol=1e-8, atol=1e-12)


@settings(max_examples=30)
@given(mixes(3))
def test_ties_match_draws(mix):
    """The draws are taken on the scale of time where they neither overflow nor underflow."""
    model = ms.FactorModel(*mix)
    with np.errstate(all="ignore"):
        w = for_ranks(model._transformed.law).sample(np.random.default_rng(0), 3000)
    assert_frequency(np.ptp(w, axis=0) == 0, model.tie_probability())
    assert_frequency(w[0] == w[2], model.tie_probability([0, 2]))


@settings(max_examples=6)
@given(mixes(2, QUICK))
def test_kendalls_tau_three_ways(mix):
    model = ms.FactorModel(*mix)
    tau, copula = model.corr("kendall")[0, 1], model.survival_copula()
    assert_mean(4 * copula.cdf(copula.rvs(20_000, random_state=0)) - 1, tau)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    root = (nodes + 1) / 2
    assert_allclose(3 - 4 * (weights * root) @ model.kendall_function(root**2), tau, atol=1e-3)
