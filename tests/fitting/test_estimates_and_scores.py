"""Statistics of a fit and scores of new data, against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mrf_stats as ms
from mrf_stats import Exposure, MOExponential, MRFPareto

PAIR = Exposure.common_shock(2)
X = MOExponential(np.eye(2), [0.5, 2]).rvs(100, random_state=0)
FIT = MOExponential.fit(X, exposure=np.eye(2))
RATES = 1 / X.mean(0)  # each with the standard error rate / 10


def test_the_delta_method_for_exponential_means_and_a_band():
    table = FIT.estimate(lambda model: pd.Series(model.mean(), ["a", "b"]))
    assert list(table.index) == ["a", "b"] and list(table) == ["estimate", "stderr", "lower", "upper"]
    assert_allclose(table[["estimate", "stderr"]], np.outer(X.mean(0), [1, 0.1]), rtol=1e-4)
    t = np.array([0, 0.1, 10])
    band = FIT.estimate(lambda model: model.min().sf(t), 0.99)
    assert_allclose(band["stderr"], t * np.exp(-RATES.sum() * t) * np.hypot(*RATES) / 10, rtol=1e-3)
    assert band["upper"].max() == 1 and 0 < band["lower"][2] < band["estimate"][2] < 2 * band["stderr"][2]


def test_a_parameter_gets_its_own_interval():
    assert_allclose(FIT.estimate(lambda model: model.rates)[["lower", "upper"]], FIT.conf_int(), rtol=1e-6)


def test_an_estimate_on_its_boundary_still_widens_the_interval():
    fit = MOExponential.fit(X)
    shock = fit.estimate(lambda model: [model.rates[2], model.tie_probability()])
    assert_allclose(shock.loc[0, ["lower", "upper"]], fit.conf_int().iloc[2], rtol=1e-6)
    assert shock["estimate"][1] == shock["lower"][1] == 0 and 0.01 < shock["upper"][1] < 0.03


def test_statistics_that_simulate_or_step():
    exact = FIT.estimate(lambda model: model.mean().sum())
    assert_allclose(FIT.estimate(lambda model: model.rvs(20_000).sum(1).mean()), exact, rtol=0.03)
    count = ms.MOExponential.fit_counts([2, 0, 9, 3, 1, 21, 4, 2, 6, 1], 400)
    var = count.estimate(lambda model: model.marginal(0).cdf(1) // 0.004).iloc[0]
    assert var["stderr"] > 0.5 and var["lower"] < var["estimate"] < var["upper"]
    with pytest.raises(ValueError, match="fixed seed"):
        FIT.estimate(lambda model: model.rvs(rng=np.random.default_rng()).sum())
    with pytest.raises(ms.InfeasibleError, match="noise"):
        FIT.estimate(lambda model: model.rvs(3, random_state=int(1e9 * model.rates.sum()) % 1000).ravel())


def test_the_bootstrap_agrees_and_is_stored_with_its_fit():
    boot = pickle.loads(pickle.dumps(FIT.bootstrap(150, random_state=0)))
    assert_allclose(boot.estimate(lambda model: model.mean()), FIT.estimate(lambda model: model.mean()), rtol=0.2)


def test_a_regression_estimates_for_its_rows():
    data = {"time": X.ravel(), "second": [0, 1] * 100}
    fit = ms.regress(data, "time", covariates=["second"], dependence="none", baseline="exponential")
    table = fit.estimate(lambda model: model.mean(), rows={"second": [0, 1]})
    assert_allclose(table[["estimate", "stderr"]], np.outer(X.mean(0), [1, 0.1]), rtol=1e-3)
    with pytest.raises(ValueError, match="rows is missing"):
        fit.estimate(lambda model: model.mean())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.estimate(0.5), "not callable"),
        (lambda: FIT.estimate(lambda model: model.cov()), r"shape \(2, 2\)"),
        (lambda: FIT.estimate(lambda model: model.mean(), rows={}), "only one model"),
        (lambda: FIT.score(np.ones((3, 3))), "3 columns"),
        (lambda: MOExponential.fit(X, method="moments").score(X), "no likelihood"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_statistic_of_parameters_without_errors_has_none():
    twice = MOExponential.fit(X, exposure="1 1 0; 0 0 1")
    with pytest.warns(ms.FitWarning, match="no standard error"):
        table = twice.estimate(lambda model: model.mean())
    assert np.isnan(table["stderr"][0]) and table["stderr"][1] == pytest.approx(X[:, 1].mean() / 10, rel=1e-3)


TIED = MOExponential(Exposure.common_shock(3), [0.5, 0.5, 0.5, 1.0])
NAMED = pd.DataFrame(TIED.rvs(120, random_state=0), columns=list("abc"))


@pytest.mark.parametrize(
    ("family", "data", "options", "new"),
    [
        (MOExponential, NAMED.clip(upper=1), {}, {"censored": NAMED > 1, "weights": np.arange(120) % 3}),
        (MOExponential, NAMED.round({"a": 1, "b": 2}), {"resolution": "auto"}, {}),
        (MOExponential, NAMED, {"method": "pairwise"}, {}),
        (MOExponential, NAMED.clip(upper=1), {"margins": "ranks"}, {"censored": NAMED > 1}),
        (MOExponential, NAMED[["a", "b"]], {"margins": stats.weibull_min}, {}),
        (MOExponential, NAMED[["a", "b"]], {"margins": stats.expon}, {"entry": 0.0}),
        (MRFPareto, np.exp(NAMED) * [1, 2, 3], {}, {"upper": np.exp(NAMED) * [1, 3, 3], "entry": 0.5}),
        (ms.MSMVE_F1, NAMED * [1, 2, 3], {}, {}),
    ],
    ids=["censored", "rounded", "pairs", "ranks", "two stages", "bins", "intervals", "poles"],
)
@pytest.mark.filterwarnings("ignore::mrf_stats.FitWarning")
def test_the_score_of_the_fitted_data_is_the_log_likelihood_and_adds_up(family, data, options, new):
    fit = family.fit(data, **options, **new)
    assert_allclose(fit.score(data.iloc[:, ::-1], **new), fit.loglik, rtol=1e-9)
    halves = [
        fit.score(data[rows], **{name: value[rows] if np.ndim(value) else value for name, value in new.items()})
        for rows in (np.arange(120) < 50, np.arange(120) >= 50)
    ]
    assert_allclose(sum(halves), fit.loglik, rtol=1e-9)


def test_scores_rank_a_model_with_ties_and_fitted_margins_above_independence():
    x = MOExponential(PAIR, [0.3, 0.3, 0.4]).with_margins([stats.weibull_min(1.5), stats.weibull_min(0.8, scale=5)])
    fitted, held_out = x.rvs((2, 300), random_state=0)
    true, independent = (MOExponential.fit(fitted, exposure=e, margins=stats.weibull_min) for e in (PAIR, np.eye(2)))
    assert true.score(held_out) > independent.score(held_out) + 30
    assert_allclose(independent.score(held_out), independent.dist.logpdf(held_out).sum(), rtol=1e-9)
