"""What a user of scipy.stats types first, against live scipy and the frozen models."""

import inspect
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from catalogue import MODELS, assert_frequency, assert_mean, typical_point
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.stats import qmc

import mrf_stats as ms
from mrf_stats import Exposure, Gamma, HazardCurve, MOExponential, MRFPareto, ShockCopula

PARETO = MRFPareto(2, 3.0, [1, 2])
FAMILIES = {name: model for name, model in MODELS.items() if name != "general shocks"}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_class_takes_the_point_and_then_the_parameters(name):
    model = FAMILIES[name]
    family, x = type(model), typical_point(model)
    for method in ("sf", "logsf", "cdf", "logcdf", "pdf", "logpdf"):
        unfrozen = getattr(family, method)
        results = unfrozen(x, *model.params.values()), unfrozen(x=x, **model.params), unfrozen(model, x)
        assert results == (getattr(model, method)(x),) * 3
    assert_array_equal(family.rvs(*model.params.values(), size=3, random_state=1), model.rvs(3, random_state=1))
    assert all(np.array_equal(getattr(model, key), value) for key, value in model.params.items() if key != "exposure")
    assert_allclose([model.marginal(i).cdf(median) for i, median in enumerate(model.median())], 0.5, rtol=1e-8)


def test_calls_on_a_class_take_the_keywords_of_both_and_say_what_is_missing():
    assert MRFPareto.pdf([1, 1], 2, 3.0, scale=[1, 2], censored=[False, True]) == PARETO.pdf(
        [1, 1], censored=[False, True]
    )
    assert MRFPareto.entropy(2, 3.0, [1, 2]) == PARETO.entropy()
    assert pickle.loads(pickle.dumps(MRFPareto.sf))([1, 1], 2, 1.0) == pytest.approx(1 / 3)
    assert pickle.loads(pickle.dumps(PARETO.sf))([1, 1]) == PARETO.sf([1, 1])
    with pytest.raises(TypeError, match=r"'shape'.*MRFPareto.sf\(x, exposure, shape, scale, comonotonic\)"):
        MRFPareto.sf([1, 1], 2)
    with pytest.raises(TypeError, match="'sise'"):
        MRFPareto.rvs(2, 3.0, sise=4)


def test_parameters_are_read_only_attributes_of_derived_models_too():
    derived = PARETO.with_margins(stats.expon())
    assert derived.shape == 3 and derived.margins[0].mean() == 1 and "scale" in dir(PARETO)
    with pytest.raises(AttributeError, match="immutable"):
        PARETO.shape = 4
    with pytest.raises(ValueError, match="read-only"):
        PARETO.scale[0] = 4
    with pytest.raises(AttributeError, match="rates"):
        PARETO.rates  # noqa: B018


def test_the_lower_limit_is_broadcast():
    x = np.array([[1.0, 2.0], [3.0, 1.0]])
    assert_array_equal(PARETO.cdf(x, lower_limit=-np.inf), PARETO.cdf(x))
    assert_array_equal(PARETO.cdf(x, lower_limit=0.5), PARETO.cdf(x, lower_limit=[0.5, 0.5]))
    assert_array_equal(PARETO.cdf(x, lower_limit=[[0.5], [0.2]]), PARETO.cdf(x, lower_limit=[[0.5, 0.5], [0.2, 0.2]]))


def test_fit_takes_the_keywords_of_scipy():
    x = PARETO.rvs(300, random_state=0)
    assert MRFPareto.fit(x, method="MLE", fscale=[1, 2], floc=0).dist == MRFPareto.fit(x, fix_scale=[1, 2]).dist
    assert MRFPareto.fit(x, method="MM").method == "moments"
    assert MRFPareto.fit(x, margins=stats.lognorm, fs=1.5).dist.margins[1].args == (1.5,)
    for options, message in [({"fscale": 1, "fix_scale": 1}, "only one"), ({"foo": 1}, "'foo'.*fix_scale")]:
        with pytest.raises(TypeError, match=message):
            MRFPareto.fit(x, **options)
    with pytest.raises(TypeError, match="fix_loc names no parameter"):
        MRFPareto.fit(x, fix_loc=1)
    with pytest.raises(TypeError, match="rows paired"):
        MRFPareto.fit(stats.CensoredData(x[:, 0]))


@pytest.mark.parametrize("family", [MRFPareto, MOExponential, ms.MSMVE_F1, ShockCopula])
@pytest.mark.filterwarnings("ignore::mrf_stats.FitWarning")
def test_a_fit_with_margins_points_to_its_model(family):
    fit = family.fit(PARETO.rvs(40, random_state=0), margins=stats.expon)
    assert len(list(fit)) == len(fit.params)
    with pytest.raises(TypeError, match=r"fit\.dist"):
        family(*fit)


def test_signatures_are_short():
    modules = ms, ms.factors, ms.portfolio, ms.pricing
    public = [getattr(module, name) for module in modules for name in module.__all__]
    classes = [member for member in public if inspect.isclass(member) and not issubclass(member, Exception)]
    members = [member for cls in classes for name, member in inspect.getmembers(cls, callable) if name[0] != "_"]
    for function in [*filter(inspect.isfunction, public), *classes, *members]:
        if not inspect.ismethoddescriptor(function):
            assert len(str(inspect.signature(function))) <= 600, function


def test_scipy_takes_a_univariate_law():
    first, lomax = MRFPareto(2, 6.0, 2.0).min(), stats.lomax(6)
    made = stats.make_distribution(first.dist)()
    assert_allclose([made.cdf(0.3), made.icdf(0.7), made.variance()], [lomax.cdf(0.3), lomax.ppf(0.7), lomax.var()])
    moved = pickle.loads(pickle.dumps(first.dist(loc=1, scale=2)))
    assert_allclose(moved.stats("mvsk"), stats.lomax(6, 1, 2).stats("mvsk"))
    x = first.rvs(60, random_state=0)
    ours, theirs = (
        stats.goodness_of_fit(dist, x, known_params={"loc": 0} | known, n_mc_samples=5, rng=0).statistic
        for dist, known in [(first.dist, {}), (stats.lomax, {"c": 6})]
    )
    assert_allclose(ours, theirs, rtol=1e-3)
    count = PARETO.default_count(1)
    assert_allclose(count.dist.mean(), count.mean())


CURVE = HazardCurve([1, 2], [0.4, 0.9])
LIFETIMES = {
    "scipy": (stats.weibull_min(1.5), lambda t: np.exp(-(t**1.5))),
    "curve": (CURVE, lambda t: np.exp(-0.4 * min(t, 1) - 0.9 * max(t - 1, 0))),
    "ours": (MOExponential(2, CURVE).max(), lambda t: np.exp(-0.4 * min(t, 1) - 0.9 * max(t - 1, 0))),
    "life table": (
        HazardCurve.from_default_probabilities([1, 2, 3], [0.3, 1, 1]),
        lambda t: 0.7**t if t < 1 else 0.7 * max(2 - t, 0),
    ),
}
TAKERS = {
    "margin": lambda law: PARETO.with_margins(law),
    "baseline": lambda law: MOExponential(Exposure.common_shock(2), 0.5).with_baseline(law),
    "shock": lambda law: MOExponential(Exposure.independent(2), law),
    "clock": lambda law: MOExponential(2, (Gamma(1.0) * (1 / np.log(2))).on_clock(law)),
    "default curve": lambda law: MOExponential.from_default_curves(law, 2, HazardCurve([0.5, 1, 2], [0, 0.1, 0])),
    "copula's baseline": lambda law: ShockCopula([0.2, 0.2, 0.2], 0.4, 2.0, baseline=law),
    "own shock": lambda law: ShockCopula.from_margins([None] * 3, [law, law], 2.0),
}


@pytest.mark.parametrize("taker", TAKERS)
@pytest.mark.parametrize("lifetime", LIFETIMES)
def test_every_law_of_a_lifetime_is_taken_everywhere(lifetime, taker):
    law, sf = LIFETIMES[lifetime]
    model = TAKERS[taker](law)
    margin = model.marginal(1)
    assert_allclose(margin.sf([0.4, 1.5, 2.5]), [sf(0.4), sf(1.5), sf(2.5)], rtol=1e-9)
    assert_allclose(margin.mean(), integrate.quad(sf, 0, 60, points=[1, 2])[0], rtol=1e-7)
    assert_allclose(margin.pdf(1.5), (sf(1.5 - 1e-6) - sf(1.5 + 1e-6)) / 2e-6, rtol=1e-6)
    draws = model.rvs(2000, random_state=0)
    assert_frequency((draws > [0.5, 1.2]).all(1), model.sf([0.5, 1.2]))
    assert_mean(draws.min(1), model.min().mean())
    assert ms.from_dict(json.loads(json.dumps(model.to_dict()))) == model == pickle.loads(pickle.dumps(model))


def test_a_margin_must_be_continuous_and_finite():
    with pytest.raises(ValueError, match="may never fail"):
        PARETO.with_margins(HazardCurve([1, 2], [1, 0]))
    with pytest.raises(ValueError, match="positive probability"):
        PARETO.with_margins(MOExponential(Exposure.common_shock(2), 1.0).given(at={0: 1}).marginal(0))


@pytest.mark.parametrize("name", MODELS)
def test_levels_are_those_of_the_conditional_laws(name):
    model = MODELS[name]
    x = typical_point(model)
    given_earlier = [model.given(at=dict(enumerate(x[:k]))).marginal(0).cdf(x[k]) for k in range(3)]
    assert_allclose(model.rosenblatt(x), given_earlier, rtol=1e-7)
    assert_allclose(model.inverse_rosenblatt(given_earlier), x, rtol=1e-6)


def test_levels_give_exact_ties_and_ties_give_uniform_levels():
    model = MOExponential(Exposure.common_shock(2), [1, 2, 1]).with_margins([stats.expon(), stats.expon()])
    x = MOExponential(Exposure.common_shock(2), [1, 2, 1]).inverse_rosenblatt(qmc.Sobol(2, seed=0).random(1024))
    assert abs(np.mean(x[:, 0] == x[:, 1]) - 0.25) < 0.01
    u = model.rosenblatt(model.rvs(3000, random_state=0), random_state=0)
    assert stats.kstest(u[:, 1], "uniform").pvalue > 1e-3 and abs(np.corrcoef(u.T)[0, 1]) < 0.07


def test_sobol_points_beat_plain_draws():
    """The mean of S(X) under a Clayton survival copula is (1 + tau) / 4, where tau = 1 / 7 here."""
    errors = [
        [PARETO.sf(x).mean() - 2 / 7 for x in (PARETO.inverse_rosenblatt(points), PARETO.rvs(1024, random_state=seed))]
        for seed in range(10)
        for points in [qmc.Sobol(2, seed=seed).random(1024)]
    ]
    sobol, plain = np.sqrt(np.mean(np.square(errors), axis=0))
    assert sobol < plain / 20


def test_levels_keep_labels_and_edges_and_are_checked():
    model = MRFPareto({"all": ["a", "b"]}, 1.0)
    u = model.rosenblatt(pd.DataFrame({"b": [2, np.nan], "a": [1, 1]}, index=["p", "q"]))
    assert_allclose(u.loc["p", ["a", "b"]], [0.5, 0.75])
    assert u.loc["q"].isna().all()
    assert_allclose(model.inverse_rosenblatt(u.loc["p"][::-1])[["a", "b"]], [1, 2])
    edges = model.inverse_rosenblatt([[0, 0], [0.5, 1], [0, 0.75]])
    assert_allclose(edges, [[0, 0], [1, np.inf], [0, 1]], rtol=1e-9)
    assert model.inverse_rosenblatt(np.empty((0, 4, 2))).shape == (0, 4, 2)
    with pytest.raises(ValueError, match=r"u\[1\]=1.5 is not allowed"):
        model.inverse_rosenblatt([0.5, 1.5])
    with pytest.raises(ValueError, match="component 1 no conditional law"):
        MOExponential(2, HazardCurve([1, 2], [0, 1])).rosenblatt([0.5, 1.5])
