"""Random clocks against Marshall-Olkin laws, changes of scale, scipy's quadrature and a simulation on a grid."""

import json
import pickle
import warnings

import numpy as np
import pytest
from catalogue import CURVE, assert_frequency
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import mrf_stats as ms
from mrf_stats import CIR, CompoundPoisson, Drift, Exposure, Gamma, InverseGaussian, MOExponential, Poisson, Stable
from mrf_stats._laws.probabilities.protocols import Cost
from mrf_stats._time_change.law import TimeChangedLaw

LOADINGS = [[1.0], [0.6]]
POINTS = np.array([[0.5, 1.2], [2.0, 0.7], [1.0, 1.0]])
INTENSITIES = [CIR(0.9, 0.4, 0.5, 0.3), CIR(0.4, 0.3, 0.4, 0.1), CIR(0.5, 0.2, 0.4, 0.25)]
DIFFUSIVE = ms.FactorModel("1 0 1; 0 1 0.8", INTENSITIES)
CLOCKS = {
    "gamma": Gamma(1.5),
    "inverse gaussian": InverseGaussian(0.8) + Drift(0.2),
    "stable 1/2": Stable(0.5),
    "stable": Stable(0.7),
    "curve": CompoundPoisson(0.8).on_clock(CURVE),
    "poisson": Poisson(0.6),
    "sato": Gamma(0.8).sato(1.4),
}


def on_exponentials(exposure, subordinators):
    """The time change of independent unit exponentials, and the Marshall-Olkin law that it must be."""
    known = MOExponential(exposure, subordinators)
    return MOExponential(Exposure.independent(known.dim), 1.0).time_changed(exposure, subordinators), known


@pytest.mark.parametrize("clock", CLOCKS)
def test_exponentials_give_marshall_olkin(clock):
    model, known = on_exponentials(LOADINGS, CLOCKS[clock])
    x = np.vstack([POINTS, [1e-9, 3e-9]])
    assert_allclose(model.logsf(x), known.logsf(x), rtol=1e-8)
    assert_allclose(model.cdf(x), known.cdf(x), rtol=1e-7)
    assert_allclose(model.pdf(POINTS), known.pdf(POINTS), rtol=1e-5)
    assert_allclose(*(own.pdf(POINTS, censored=[False, True]) for own in (model, known)), rtol=1e-6)
    draws = model.rvs(3000, random_state=0)
    for point in POINTS:
        assert_frequency((draws > point).all(1), known.sf(point))
    assert_frequency(draws[:, 0] == draws[:, 1], known.tie_probability())


def test_summaries_and_far_tails():
    model, known = on_exponentials(LOADINGS, Gamma(1.5))
    for f in (
        lambda m: m.logsf([[60, 90], [4e4, 1e4]]),
        lambda m: m.cdf([1, 2], lower_limit=[0.5, 0.7]),
        lambda m: m.cte(0.9),
        lambda m: m.tie_probability(),
        lambda m: [m.min().mean(), m.max().sf(3), m.max().sf(80)],
        lambda m: ms.pricing.kth_to_default(m, 2, 0.02, 5).single,
        lambda m: ms.pricing.tranche(m, 0.1, 0.7, 0.02, 5).protection,
        lambda m: m.given(at={1: 1.0}).sf([2.0]),
    ):
        assert_allclose(f(model), f(known), rtol=1e-6)
    assert_allclose(model.corr(), known.corr(), atol=1e-6)


@pytest.mark.parametrize("index", [0.02, 0.3, 0.95])
def test_far_tails_on_stable_clocks(index):
    model, known = on_exponentials(LOADINGS, Stable(index))
    x = np.array([[3, 4], [8, 9], [30, 10], [300, 500], [1e14, 1e13], [1e250, 1e250]])
    assert_allclose(model.logsf(x), known.logsf(x), rtol=1e-7)


def test_a_moment_follows_a_stable_clock_to_the_end_of_the_floats():
    assert_allclose(on_exponentials([[0.6]], Stable(0.95))[0].mean(), 0.6**-0.95, rtol=1e-8)


def test_a_heavy_tail_on_a_clock_that_may_stand_still():
    margin, k = ms.MRFPareto(2, 4.5, 2.0).time_changed([[4], [1]], 0.1 * Poisson(1)).marginal(0), np.arange(400)
    for t in (30, 300, 1000):
        assert_allclose(margin.sf(t), stats.poisson.pmf(k, 0.1 * t) @ (1 + 2 * k) ** -4.5, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:A survival probability on these clocks")
@pytest.mark.parametrize(
    ("life", "t"), [(stats.gompertz(1e-3, scale=0.3), 16), (stats.weibull_min(12), 9), (stats.beta(0.5, 0.5, 0, 3), 7)]
)
def test_a_hazard_rate_that_rises_steeply(life, t):
    model = MOExponential([[1]], 1.0).with_margins([life]).time_changed([[1]], 2 * Gamma(2.0))

    def behind(hazard):
        return np.exp(-hazard) * special.gammainc(2 * t, 2 * life.isf(np.exp(-hazard)))

    assert_allclose(model.sf([t]), integrate.quad(behind, 0, 150, epsabs=0, epsrel=1e-9, limit=200)[0], rtol=1e-6)


def test_a_self_similar_clock_at_a_time_whose_power_underflows():
    model, known = on_exponentials([[1, 2]], [Gamma(1.5) + Drift(0.2), Gamma(0.8).sato(1.4)])
    assert_allclose(model.logsf([1e-250]), known.logsf([1e-250]), rtol=1e-8)


def test_a_lifetime_may_never_end_if_its_clock_or_its_hazard_stops():
    stopping, one = ms.HazardCurve([1, 2], [1.0, 0.0]), [[1.0]]
    for rate, clock in [(stopping, Gamma(1.0)), (1.0, Gamma(1.0).on_clock(stopping))]:
        assert MOExponential(one, rate).time_changed(one, clock).marginal(0).mean() == np.inf


@pytest.mark.parametrize(("shape", "index", "t"), [(2, 0.9, 1e3), (2, 0.2, 100), (10, 0.2, 1e8), (0.01, 0.2, 1e14)])
def test_a_power_tail_on_a_stable_clock_is_within_its_stated_error(shape, index, t):
    """Given the gamma frailty v, the lifetime outlives t with probability exp(-t v^index)."""
    v, step = np.linspace(-5000, 8, 100_001, retstep=True)
    expected = special.logsumexp(shape * v - np.exp(v) - t * np.exp(index * v), b=step) - special.gammaln(shape)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = ms.MRFPareto(1, shape).time_changed(1, Stable(index)).logsf([t])
    stated = max((float(str(own.message).split()[-1].rstrip(".")) for own in caught), default=1e-6)
    assert abs(found - expected) < stated * max(1, -expected / 20) and stated <= 0.01


def test_private_clocks_and_a_common_one():
    subordinators = [0.5 * Gamma(1.0), 0.4 * InverseGaussian(1.0) + Drift(0.1), 0.7 * Gamma(1.4)]
    model, known = on_exponentials("1 0 0.8; 0 1 0.6", subordinators)
    assert_allclose(model.sf(POINTS), known.sf(POINTS), rtol=1e-7)


@pytest.mark.parametrize("exposure", [np.linspace(0.5, 2, 40)[:, None], Exposure.common_shock(8)], ids=["one", "many"])
def test_counts(exposure):
    model, known = on_exponentials(exposure, 0.1 * Gamma(2.0))
    k = np.arange(model.dim + 1)
    assert_allclose(model.default_count(5).pmf(k), known.default_count(5).pmf(k), atol=1e-8)


@pytest.mark.parametrize("private", [0, 0.5])
def test_sectors_are_averaged_apart(private):
    sector = np.arange(10) % 5
    loadings = np.column_stack([private * np.eye(10), np.eye(5)[sector], np.linspace(0.5, 1, 10)])
    (model, known), x = on_exponentials(0.02 * loadings, Drift(0.5) + 0.25 * Gamma(0.5)), np.full(10, 5.0)
    for f in (
        lambda m: m.default_count(5).pmf(np.arange(11)),
        lambda m: m.sf(x + sector),
        lambda m: m.cdf(x),
        lambda m: m.pdf(x, censored=sector > 0),
    ):
        assert_allclose(f(model), f(known), rtol=1e-6)


@pytest.mark.parametrize("loadings", [np.ones(10), np.linspace(0.5, 1.5, 20)], ids=["equal", "unequal"])
def test_counts_of_a_book_of_hazard_curves(loadings):
    dim, knots, rates = len(loadings), np.array([1, 3, 5]), np.array([0.01, 0.03, 0.05])
    base = MOExponential(Exposure.independent(dim), ms.HazardCurve(knots, rates))
    model = base.time_changed(loadings[:, None], Drift(0.5) + 0.5 * Gamma(1.0))

    def given(rise):
        chances = np.ones(1)
        for hazard in np.clip(loadings[:, None] * (1 + rise) - [0, 1, 3], 0, [1, 2, np.inf]) @ rates:
            chances = np.convolve(chances, [np.exp(-hazard), -np.expm1(-hazard)])
        return np.exp(-rise) * chances

    kinks = np.unique(knots[:2, None] / loadings - 1)
    expected = integrate.quad_vec(given, 0, 40, points=kinks[kinks > 0])[0]
    assert_allclose(model.default_count(2).pmf(np.arange(dim + 1)), expected, atol=1e-9)


def test_a_margins_rate_jumps_where_the_drift_reaches_a_knot():
    """Before its first jump the clock is at t / 2, so it meets the knot at t = 2."""
    base = MOExponential([[1]], ms.HazardCurve([1, 2], [0.2, 0.9]))
    assert 2 in base.time_changed([[1]], Drift(0.5) + CompoundPoisson(1.0))._transformed.law.knots()


def test_many_times_state_their_error_and_their_density_on_two_processes_is_refused():
    (model, known), x = on_exponentials(12, 0.2 * Gamma(2.0)), np.linspace(0.5, 2, 12)
    with pytest.warns(ms.ApproximationWarning, match="error below") as caught:
        found = model.sf(x)
    assert abs(found / known.sf(x) - 1) < float(str(caught[0].message).split()[-1].rstrip(".")) <= 0.01
    assert_allclose(model.pdf(x), known.pdf(x), rtol=1e-5)
    with pytest.raises(ms.InfeasibleError, match="use pairs"):
        on_exponentials(12, 0.2 * Gamma(2.0) + 0.1 * Stable(0.5))[0].pdf(x)


def test_independent_lifetimes_average_their_own_clocks_apart():
    private = [size * Gamma(2.0) for size in np.linspace(0.1, 0.5, 8).tolist()]
    model, known = on_exponentials(Exposure.common_shock(8), [*private, Gamma(0.5)])
    x = np.repeat([0.5, 2.0], 4)
    for f in (lambda m: m.sf(x), lambda m: m.cdf(np.ones(8)), lambda m: m.pdf(np.ones(8)), lambda m: m.logsf(50 * x)):
        assert_allclose(f(model), f(known), rtol=1e-6)


def test_curves_on_private_clocks_and_a_common_one():
    curve, loadings = ms.HazardCurve([1, 2], [0.2, 0.9]), Exposure.common_shock(2)
    model = MOExponential(Exposure.independent(2), curve).time_changed(loadings, Gamma(1.0))

    def alive(common, shape):
        """Given the common rise, with gamma laws for the rest: exp(-H) is exponential on each side of the knot."""
        room = max(1 - common, 0)
        early = np.exp(-0.2 * common) * 1.2**-shape * stats.gamma.cdf(1.2 * room, shape)
        return early + np.exp(0.7 - 0.9 * common) * 1.9**-shape * stats.gamma.sf(1.9 * room, shape)

    expected = integrate.quad(lambda s: np.exp(-s) * alive(s, 1) * alive(s, 2), 0, 40, points=[1])[0]
    assert_allclose(model.sf([1, 1.5]), expected, rtol=1e-6)


def test_dependent_lifetimes_on_private_clocks_and_a_common_one():
    """Given its gamma frailty, Arnold's Pareto is independent exponentials, so its time change is Marshall-Olkin."""
    loadings, clocks = np.array([[1, 0, 0.8], [0, 1, 0.6]]), [0.5 * Gamma(1.0), InverseGaussian(2.0), Gamma(1.4)]
    model = ms.MRFPareto(2, 8.0).time_changed(loadings / 8, clocks)
    levels, weights = special.roots_genlaguerre(16, 7)
    given = [MOExponential(loadings * level / 8, clocks) for level in levels]
    for f in (lambda m: m.default_count(2).pmf([0, 1, 2]), lambda m: m.max().sf(3), lambda m: m.tie_probability()):
        assert_allclose(f(model), np.average([f(own) for own in given], 0, weights), rtol=2e-6)


def test_rank_correlations_and_the_kendall_function():
    model, known = on_exponentials(LOADINGS, Gamma(1.5))
    for f in (lambda m: m.corr("kendall"), lambda m: m.corr("spearman"), lambda m: m.kendall_function(0.3)):
        assert_allclose(f(model), f(known), atol=1e-6)


def test_many_points_of_a_margin_come_from_its_copy():
    model, known = on_exponentials(LOADINGS, Drift(0.1) + CompoundPoisson(0.8).on_clock(CURVE))
    own, exact, t = model.marginal(1), known.marginal(1), np.append(np.linspace(0.2, 4, 200), CURVE.times)
    for f in (lambda m: m.sf(t), lambda m: m.pdf(t), lambda m: m.ppf(np.linspace(0.01, 0.99, 50))):
        assert_allclose(f(own), f(exact), rtol=1e-7)


def test_failures_by_a_horizon_need_no_passage_times():
    model, known = on_exponentials("1 1 0; 1 0 2", [Gamma(1.5) + Drift(0.2), Stable(0.7), Gamma(0.8).sato(1.4)])
    margins = [stats.expon(scale=2), stats.weibull_min(2)]  # so that the clocks are read at different times
    drawn = ms.portfolio.default_loss(model.with_margins(margins), 1.0, [1, 2], size=4000, random_state=0)
    exact, cuts = ms.portfolio.default_loss(known.with_margins(margins), 1.0, [1, 2]), [0.5, 1.5, 2.5]
    assert np.all(np.abs(drawn.sf(cuts) - exact.sf(cuts)) < 4 * drawn.stderr.sf(cuts))


@pytest.mark.filterwarnings("ignore:A survival probability on these clocks")
def test_two_changes_of_time():
    inner, known = on_exponentials(2, Gamma(1.0))
    twice, once = (own.time_changed(2, Drift(0.3) + Gamma(1.5)) for own in (inner, known))
    assert_allclose(twice.sf([0.8, 1.5]), once.sf([0.8, 1.5]), rtol=1e-5)


def test_a_reflected_base_law():
    base = ms.MSMVE_F2(2, Gamma(1.0)).with_margins(stats.expon(), reflect=True)
    model, counts = base.time_changed([[0.3, 1], [0.1, 0.6]], [Drift(1), Poisson(0.5)]), np.arange(25)
    readings = [0.6, 0.2] + counts[:, None] * [0.5, 0.3]
    assert_allclose(model.sf([2, 2]), stats.poisson.pmf(counts, 2) @ base.sf(readings), rtol=1e-7)


def test_ties_without_a_density_are_simulated(monkeypatch):
    monkeypatch.setattr(TimeChangedLaw, "cost", Cost(hazard=2, density=16, simulated_times=1 << 16))
    base = MOExponential(Exposure.common_shock(2), [0.1, 0.2, 0.3])
    model = base.time_changed([[1, 1], [2, 2]], [Drift(1), Poisson(1)])
    with pytest.warns(ms.ApproximationWarning, match="fixed draws"):
        chance = model.tie_probability()
    draws = model.rvs(4000, random_state=0)
    assert_frequency(draws[:, 0] == draws[:, 1], chance)


def test_contours_of_the_density():
    model, known = on_exponentials(LOADINGS, Gamma(1.5))
    contours = model.plot("density").collections[0]
    for level, path in zip(contours.levels, contours.get_paths()):
        assert_allclose(np.median(known.pdf(path.vertices, singular=False)), level, rtol=0.02)


def test_a_drift_changes_the_scale():
    model = ms.MRFPareto(2, 3.0, [2, 6]).time_changed([[1], [3]], Drift(0.5))
    known = ms.MRFPareto(2, 3.0, [4, 4])
    assert_allclose([model.sf(POINTS), model.pdf(POINTS)], [known.sf(POINTS), known.pdf(POINTS)], rtol=1e-12)
    assert_allclose(model.rvs(5, random_state=0), known.rvs(5, random_state=0), rtol=1e-12)


def test_a_base_law_with_a_kink():
    """With the clock at s, sf = exp(-0.1 y_0 - 0.2 y_1 - 0.3 max(y)) at y = (0.5 + s, 1 + 0.5 s)."""
    base = MOExponential(Exposure.common_shock(2), [0.1, 0.2, 0.3])
    model = base.time_changed([[0.25, 1], [0.5, 0.5]], [Drift(1), Gamma(1.0)])

    def integrand(s):
        return stats.gamma.pdf(s, 2) * base.sf([0.5 + s, 1 + 0.5 * s])

    assert_allclose(model.sf([2, 2]), integrate.quad(integrand, 0, 60, points=[1])[0], rtol=1e-6)
    with pytest.raises(ms.InfeasibleError, match="drifts and differ"):
        model.pdf([1, 2])


def test_ties_of_the_base_law_survive_a_shared_drift():
    model = MOExponential(Exposure.common_shock(2), [0.1, 0.2, 0.3]).time_changed(2, Drift(1) + 0.3 * Poisson(1))
    draws = model.rvs(5000, random_state=0)
    assert_frequency(draws[:, 0] == draws[:, 1], model.tie_probability())


def test_cir_against_a_grid():
    rng, n, step, times = np.random.default_rng(0), 20_000, 0.02, np.array([0.8, 1.5])
    model = DIFFUSIVE.time_changed([[1, 0.9], [1, 0.6]], [Drift(0.3), 0.7 * Gamma(1.4)])
    jumps = np.cumsum(rng.gamma(0.7 * np.diff(times, prepend=0), 1 / 1.4, (n, 2)), axis=1)
    readings = 0.3 * times + jumps * [0.9, 0.6]
    kappa, theta, sigma, v0 = np.array([[own.kappa, own.theta, own.sigma, own.v0] for own in INTENSITIES]).T
    v, hazards, running = np.tile(v0, (n, 1)), np.zeros((n, 2)), np.arange(n)
    for now in np.arange(0, readings.max(), step):
        noise = sigma * np.sqrt(v * step) * rng.standard_normal(v.shape)
        later = np.maximum(v + kappa * (theta - v) * step + noise, 0)
        hazards[running] += (v + later) / 2 @ [[1, 0], [0, 1], [1, 0.8]] * np.clip(readings[running] - now, 0, step)
        goes_on = readings[running].max(1) > now + step
        v, running = later[goes_on], running[goes_on]
    survival = np.exp(-hazards.sum(1))
    assert abs(model.sf(times) - survival.mean()) < 4 * stats.sem(survival)
    assert_frequency((model.rvs(8000, random_state=1) > times).all(1), survival.mean())
    box = model.sf(times + 0.01 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])) @ [1, -1, -1, 1]
    assert_allclose(model.pdf(times), box / 0.02**2, rtol=1e-4)


def test_a_fit_with_ties_and_censoring_finds_the_marshall_olkin_maximum():
    model, known = on_exponentials(LOADINGS, Gamma(1.0))
    x = known.rvs(60, random_state=0)
    data = {"data": np.minimum(x, 3), "censored": x > 3}
    found, expected = model.fit(**data, fix_rates=1.0), known.fit(**data)
    assert found.success and abs(found.loglik - expected.loglik) < 60 * 1e-3
    assert_allclose(found.dist.sf(POINTS), expected.dist.sf(POINTS), rtol=1e-3)


def test_a_fit_may_start_on_a_boundary():
    clocks = [Drift(0.0), Poisson(1.0)]
    model, known = on_exponentials([[1, 1], [1, 0.6]], clocks)
    x = MOExponential([[1, 1], [1, 0.6]], [Drift(0.4), Poisson(1.0)]).rvs(40, random_state=0)
    found = model.fit(x, fix_rates=1.0, fix_subordinators=[None, clocks[1]])
    expected = known.fit(x, fix_rates=[None, clocks[1]])
    assert found.success
    assert_allclose(found.dist.sf(POINTS), expected.dist.sf(POINTS), rtol=1e-3)


def test_a_swap_on_a_curve_and_a_clock():
    name = MOExponential(1, ms.HazardCurve([1, 3, 5], [0.005, 0.012, 0.02])).time_changed(1, Drift(0.5) + Gamma(2.0))
    expected = 0.6 * name.marginal(0).cdf(5)  # with no interest
    assert_allclose(ms.pricing.cds(name, 0, 0.0, 5).protection, expected, rtol=1e-6)


def test_names_storage_and_portfolios():
    base = ms.MRFPareto(Exposure({"all": ["a", "b"]}), 3.0, [1, 2])
    model = base.time_changed(Exposure([[2.0], [1.0]], ["b", "a"]), Gamma(1.0))
    assert model.sf([1, 2]) == base.time_changed([[1.0], [2.0]], Gamma(1.0)).sf([1, 2])
    assert ms.from_dict(json.loads(json.dumps(model.to_dict()))) == model == pickle.loads(pickle.dumps(model))
    assert model.names == ("a", "b") and model.paper is ms.registry["TimeChanged"]
    assert_array_equal(model.params["base_exposure"].matrix, [[1], [1]])
    loss = ms.portfolio.default_loss(model, 1.0, size=4000, random_state=0)
    assert abs(loss.mean() - model.default_count(1.0).mean()) < 4 * model.default_count(1.0).std() / np.sqrt(4000)
    assert model.plot(size=200, random_state=0).collections


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DIFFUSIVE.with_margins(stats.norm()).time_changed(2, Gamma(1)), "can be negative"),
        (lambda: DIFFUSIVE.time_changed(3, Gamma(1)), "3 rows but the distribution has 2"),
        (lambda: DIFFUSIVE.time_changed("1 0; 0 1", [Gamma(1), Drift(0)]), "component 1 never moves"),
        (lambda: DIFFUSIVE.time_changed(2, 0.5), "not a subordinator"),
        (lambda: on_exponentials(3, Gamma(1))[0].fit(np.arange(1.0, 31).reshape(10, 3)), "takes pairs"),
        (lambda: on_exponentials(np.arange(1.0, 31)[:, None], Gamma(1))[0].corr("kendall"), "distinct pairs"),
        (lambda: on_exponentials(2, Gamma(1))[0].given(at={0: 40}, above={1: 40}).rvs(10), "too unlikely for draws"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("clock", CLOCKS)
def test_many_failures_on_one_clock_have_the_marshall_olkin_density(clock):
    model, known = on_exponentials(np.linspace(0.6, 1.2, 6)[:, None], CLOCKS[clock])
    x = np.array([[0.3, 0.9, 0.5, 0.1, 0.7, 0.2], [0.3, 0.3, 0.5, 0.1, 0.5, 0.2]])
    for censored in (None, [False, False, False, True, False, True]):
        assert_allclose(model.pdf(x, censored=censored), known.pdf(x, censored=censored), rtol=1e-4)


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize(
    "conditions", [{"at": {0: 0.8}}, {"at": {0: 0.5, 3: 0.9}, "above": {1: 0.7}}, {"at": {0: 0.6, 3: 0.6}}], ids=str
)
def test_draws_after_failures_follow_the_marshall_olkin_law(clock, conditions):
    laws = on_exponentials([[1, 0.5], [0.6, 0], [1.2, 1], [0.8, 0]], [CLOCKS[clock], Gamma(2.0)])
    model, known = (law.given(**conditions) for law in laws)
    draws = model.rvs(1500, random_state=0)[:, :2]
    pair = known.marginal([0, 1])
    for point in [*POINTS, [0.3, 0.2]]:
        assert_frequency((draws > point).all(1), pair.sf(point))
    time = conditions["at"][0]
    assert_frequency(draws[:, 1] == time, np.diff(pair.marginal(1).cdf([time - 1e-9, time]))[0])
    assert_frequency(draws[:, 0] == draws[:, 1], pair.tie_probability())


@pytest.mark.parametrize(
    "model",
    [
        ms.MRFPareto(2, 2.0, [1, 2]).time_changed(Exposure.common_shock(2), 0.5 * Gamma(1.0)),
        MOExponential(Exposure.common_shock(2), [0.5, 0.3, 0.6]).time_changed(2, Drift(0.5) + 0.5 * Gamma(1.0)),
        ms.MRFPareto(2, 2.0).with_margins(stats.weibull_min(0.7)).time_changed(2, Drift(0.3) + Gamma(1.0)),
    ],
    ids=["dependent base", "ties by the drift", "density with a pole"],
)
@pytest.mark.filterwarnings("ignore::mrf_stats.ApproximationWarning")
def test_draws_after_a_failure_follow_the_conditional_law(model):
    rest = model.given(at={0: 0.8})
    draws = rest.rvs(6000, random_state=0)[:, 0]
    for t in (0.2, 0.8 - 1e-9, 0.8, 1.5, 4.0):
        assert_frequency(draws > t, rest.sf([t]))


def test_counts_at_many_times_are_those_at_each():
    """Many times share a table of the counts over the common clock's reading, with panels cut at the curve's knot."""
    curve = ms.HazardCurve([2, 5], [0.01, 0.04])
    base = ms.FactorModel(ms.Exposure.common_shock(14), [curve] * 14 + [0.03 * ms.Gamma(2.0)])
    law = base.time_changed(14, ms.Drift(0.5) + 0.25 * ms.Gamma(0.5))._transformed.law
    z = np.repeat(np.linspace(4.5, 9, 8)[:, None], 14, 1)
    with np.errstate(all="ignore"):
        together, apart = law.log_counts(z), np.vstack([law.log_counts(z[[k]]) for k in (0, -1)])
    assert any(series is not None for series in law._averages.count_table._series.values())
    assert_allclose(together[[0, -1]], apart, rtol=0, atol=1e-6)
