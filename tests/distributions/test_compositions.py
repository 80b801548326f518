"""Models derived from other models: a sample of all compositions, and exact values where two features meet."""

import compositions
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mrf_stats as ms
from mrf_stats import Exposure, FactorModel, Gamma, HazardCurve, MOExponential, MRFPareto, portfolio, pricing
from mrf_stats.factors import Frailty, GammaFrailty

# What may be refused: questions without a meaning, and those that the manual lists as out of reach.
EXPECTED_REFUSALS = "different time scales|no uniform ranks|lost to cancellation"
WITHOUT_CLOCKS = [
    steps
    for steps in compositions.COMPOSITIONS
    if not any("clock" in step for step in steps)
    and steps[1:] not in [("failure", "margins"), ("failure", "reflected")]
]  # after a failure there may be an atom, which rules out new margins
SAMPLE = [WITHOUT_CLOCKS[k] for k in np.random.default_rng(0).choice(len(WITHOUT_CLOCKS), 20, replace=False)] + [
    ("shock", "reflected"),
    ("paired", "reflected", "margins"),
    ("shock", "failure", "stopping baseline"),
    ("cured", "ending baseline"),
    ("jumps", "stopping baseline", "ending baseline"),
]
EXPONENTIAL = stats.expon(scale=10)
CURED = FactorModel(3, Frailty(1.2 * ms.CompoundPoisson(2.0)))


@pytest.mark.filterwarnings("ignore::mrf_stats.ApproximationWarning")
@pytest.mark.parametrize("composition", SAMPLE, ids=" > ".join)
def test_the_methods_of_a_composed_model_agree(composition):
    case, checked = compositions.Case(composition), 0
    for identity in compositions.IDENTITIES:
        with compositions.refusals_matching(EXPECTED_REFUSALS):
            identity(case)
            checked += 1
    assert checked >= 6


@pytest.mark.filterwarnings("ignore::mrf_stats.ApproximationWarning")
@pytest.mark.parametrize(
    "composition", [("shock", "pair", "drifting clock"), ("gamma frailty", "pair", "jumping clock")], ids=" > ".join
)
def test_the_quicker_methods_of_a_model_on_clocks_agree(composition):
    case = compositions.Case(composition)
    compositions.margins_match_the_joint_law(case)
    compositions.the_first_failure_is_the_diagonal(case)
    compositions.hazards_are_slopes(case)
    compositions.counts_and_losses_agree(case)


def test_a_reflected_tie_has_the_density_and_hazard_of_its_one_lifetime():
    pair = MOExponential(2, 0.1).with_margins(EXPONENTIAL, reflect=True)
    assert_allclose([pair.min().pdf(3), pair.hazard(3, 0)], [EXPONENTIAL.pdf(3), 0.1], rtol=1e-9)


def test_a_drifting_clock_keeps_the_ties_of_its_base():
    """Shocks of total rate r, on a clock with the exponent psi, come at the rate psi(r)."""
    clock = ms.Drift(0.5) + 0.5 * Gamma(1.0)
    pair = MOExponential(Exposure.common_shock(2), 0.1).time_changed(2, clock)
    assert_allclose(pair.min().pdf(3.3), stats.expon.pdf(3.3, scale=1 / clock(0.3)), rtol=1e-4)
    assert_allclose(pair.hazard(3.3, 0), clock(0.2), rtol=1e-4)


@pytest.mark.parametrize("base", [MOExponential(Exposure.independent(2), 0.1), MRFPareto(2, 2.0)], ids=repr)
def test_a_reflected_model_without_ties_has_no_collapse(base):
    pair = base.with_margins(EXPONENTIAL, reflect=True)
    assert pricing.collapse(pair, 0.0, np.inf).single == 0
    either = pricing.first_or_collapse(pair, 0.03, 5, 1.0, 7.0).single
    assert_allclose(either, pricing.first_to_default(pair, 0.03, 5).single, rtol=1e-9)


def test_the_end_of_a_baseline_takes_the_cured_too():
    model = CURED.with_baseline(stats.uniform(0, 4))
    assert model.default_count(5).pmf(3) == 1
    assert portfolio.default_loss(model, 5).mean() == 3
    assert portfolio.default_loss(model, 5, size=100).mean() == 3
    assert pricing.basket(model, 1, 0.0, 5, recovery=0.0).protection == pytest.approx(1)
    assert model.tie_probability() == pytest.approx(np.exp(-1.2))  # only the cured fail together


@pytest.mark.parametrize(
    ("model", "spared"),
    [(CURED, np.exp(-1.2)), (MOExponential(3, 1.0).with_baseline(HazardCurve([2, 3], [1.0, 0.0])), np.exp(-2))],
    ids=["cured", "stopping baseline"],
)
def test_those_who_never_fail_are_not_counted(model, spared):
    assert_allclose(model.default_count(np.inf).pmf([0, 3]), [spared, 1 - spared], rtol=1e-9)
    assert_allclose(portfolio.default_loss(model, np.inf).mean(), 3 * (1 - spared), rtol=1e-9)
    assert_allclose(model.cdf([1, np.inf, np.inf]), model.marginal(0).cdf(1), rtol=1e-9)


def test_losses_are_refused_where_counts_are():
    """The baseline's hazard overflows by then, though a share exp(-8) is still alive."""
    model = MRFPareto(2, 0.01).with_baseline(stats.gompertz(1))
    for size in (None, 100):
        with pytest.raises(ms.InfeasibleError, match="cannot be computed reliably"):
            portfolio.default_loss(model, 800, size=size)


def test_a_gamma_frailty_of_any_rate_has_exact_small_boxes():
    model, rate = FactorModel(24, Frailty(2 * Gamma(2.0))), stats.gamma(2, scale=1 / 2)
    expected = integrate.quad(
        lambda u: rate.pdf(u) * (np.exp(-0.2 * u) - np.exp(-0.6 * u)) ** 24, 0, 30, epsabs=0, epsrel=1e-11
    )[0]
    assert_allclose(model.cdf([0.6] * 24, lower_limit=[0.2] * 24), expected, rtol=1e-8)
    rescaled = FactorModel(24, GammaFrailty(2.0), scale=2.0)
    assert_allclose(model.rvs(5, random_state=0), rescaled.rvs(5, random_state=0), rtol=1e-12)


def test_constant_curves_start_afresh():
    """After a common survival, the count is binomial given the gamma level of the four years that remain."""
    shared = 0.02 * Gamma(2.0)
    book = MOExponential.from_default_curves(0.012, 125, shared).given(above=dict.fromkeys(range(125), 1.0))
    private, level = 4 * (0.012 - shared(1.0)), stats.gamma(0.08, scale=1 / 2)
    expected = integrate.quad(lambda u: level.pdf(u) * (-np.expm1(-private - u)) ** 125, 0.1, 40, epsabs=0)[0]
    assert_allclose(book.default_count(5).pmf(125), expected, rtol=1e-6)


def test_an_overflow_in_a_baseline_does_not_end_a_cured_life():
    model = CURED.with_baseline(stats.weibull_min(1.5))
    assert_allclose([model.sf([1e250] * 3), model.cdf([1e250] * 3)], [CURED.sf([1e100] * 3), CURED.cdf([1e100] * 3)])


@pytest.mark.filterwarnings("ignore::mrf_stats.ApproximationWarning")
@pytest.mark.parametrize(
    ("composition", "identity"),
    [
        (("cured", "baseline", "drifting clock"), compositions.counts_and_losses_agree_in_the_end),
        (("cured", "ending baseline", "jumping clock"), compositions.counts_and_losses_agree_in_the_end),
        (("cured", "ending baseline", "jumping clock"), compositions.the_last_failure_is_the_diagonal),
    ],
    ids=["never failing", "counts past an atom", "last failure past an atom"],
)
def test_clocks_over_a_cured_fraction(composition, identity):
    identity(compositions.Case(composition))


def test_a_density_on_clocks_over_knots_is_within_its_stated_error():
    """The true value is the slope of a density in one failure, which has more digits."""
    model, x = compositions.Case(("curve", "jumping clock")).model, [1.45393785, 0.84678423, 1.16456336]
    with pytest.warns(ms.ApproximationWarning, match="relative error below") as caught:
        density = model.pdf(x, censored=[False, False, True])
    assert density == pytest.approx(0.0206426, rel=float(str(caught[0].message).split()[-1].rstrip(".")))


REFLECTED_PARETO = MRFPareto(3, 2.0).with_margins(stats.lognorm(1), reflect=True)


def reflected_pareto_sf(t, failure, survivor):
    """P(X_2 > t given X_0 = failure and X_1 > survivor), from the Clayton copula's derivative in X_0."""
    z0, z1, z2 = (stats.lognorm(1).cdf(x) ** -0.5 - 1 for x in (failure, survivor, t))
    below = [(1 + z0 + extra) ** -3.0 for extra in (0, z1, z2, z1 + z2)]
    return (below[0] - below[1] - below[2] + below[3]) / (below[0] - below[1])


def test_a_reflected_conditional_mean_survives_the_cancellation_in_its_tail():
    mean = integrate.quad(reflected_pareto_sf, 0, 2000, (2.0, 1.0), points=[1, 10, 100], epsabs=1e-10)[0]
    assert_allclose(REFLECTED_PARETO.given(at={0: 2}, above={1: 1}).marginal(1).mean(), mean, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::mrf_stats.ApproximationWarning")
def test_the_first_failure_of_a_reflected_cir_pair():
    """The means of the first and the last failure add up to those of the two margins."""
    pair = FactorModel(2, ms.CIR(0.3, 0.02, 0.1, 0.01)).with_margins(stats.lognorm(1), reflect=True)
    last = integrate.quad(lambda t: 1 - pair.cdf([t, t]), 0, 2000, points=[1, 10, 100])[0]
    assert_allclose(pair.min().mean(), 2 * np.exp(0.5) - last, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::mrf_stats.ApproximationWarning")
def test_quantiles_and_means_after_a_failure_on_a_jumping_clock():
    """Exponential lifetimes on one clock are a Marshall-Olkin pair."""
    on_clock = MOExponential(Exposure.independent(2), 0.1).time_changed(2, Gamma(1.0)).given(at={0: 2.0}).marginal(0)
    direct = MOExponential([[0.1], [0.1]], Gamma(1.0)).given(at={0: 2.0}).marginal(0)
    assert_allclose([on_clock.median(), on_clock.mean()], [direct.median(), direct.mean()], rtol=1e-4)


def test_the_next_failure_after_one_on_a_jumping_clock():
    """Exponential lives on a gamma clock are a Marshall-Olkin law."""
    on_clock = MOExponential(Exposure.independent(3), 0.1).time_changed(3, Gamma(1.0))
    direct = MOExponential([[0.1]] * 3, Gamma(1.0))
    found, expected = (m.given(at={0: 2.0}, above={1: 3.0}).min().ppf([0.3, 0.5, 0.9]) for m in (on_clock, direct))
    assert_allclose(found, expected, rtol=1e-5)
