"""Standard errors against repeated samples, the bootstrap, the test of fit, and comparisons."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mrf_stats as ms

SHOCKS = ms.MOExponential(ms.Exposure.common_shock(2), [1, 2, 1])
X = SHOCKS.rvs(300, random_state=0)


@pytest.mark.parametrize(
    "options", [{"margins": "ranks"}, {"method": "pairwise"}, {"method": "moments", "margins": "ranks"}]
)
def test_the_sandwich_matches_the_spread_of_estimates(options):
    """With dependence this strong, errors that ignored the ranks or the overlap of pairs would be far too small."""
    model = ms.MRFPareto(2 if "margins" in options else 3, 0.4)
    fits = [model.fit(model.rvs(250, random_state=seed), fix_scale=1.0, **options) for seed in range(80)]
    assert all(fit.success for fit in fits)
    errors = np.array([fit.stderr["shape"][0] for fit in fits])
    assert_allclose(errors.mean(), np.std([fit.params["shape"][0] for fit in fits]), rtol=0.2)


def test_intervals_stay_in_range_and_widen_with_the_level():
    fit = ms.MOExponential.fit(X[:8])
    narrow, wide = fit.conf_int(0.5), fit.conf_int(0.999)
    assert np.all((wide["lower"] >= 0) & (wide["lower"] < narrow["lower"]) & (narrow["upper"] < wide["upper"]))


def test_bootstrap_agrees_with_the_information_under_censoring():
    limits = np.random.default_rng(1).exponential(0.4, X.shape)
    fit, calls = ms.MOExponential.fit(np.minimum(X, limits), censored=limits < X), []
    result = fit.bootstrap(200, random_state=0, progress=lambda done, total: calls.append(done))
    assert calls == list(range(1, 201)) and result.failed == 0
    assert_allclose(result.stderr["rates"], fit.stderr["rates"], rtol=0.2)
    assert_allclose(result.conf_int(), fit.conf_int(), rtol=0.2)


def test_p_values_are_uniform_under_the_model():
    samples = (SHOCKS.rvs(80, random_state=seed) for seed in range(25))
    fits = (ms.MOExponential.fit(np.minimum(x, 0.8), censored=x > 0.8) for x in samples)
    assert (
        stats.kstest([fit.goodness_of_fit(19, random_state=k).pvalue for k, fit in enumerate(fits)], "uniform").pvalue
        > 0.01
    )


def test_the_wrong_dependence_is_rejected():
    x = ms.MRFPareto(2, 0.4).rvs(400, random_state=0)
    assert (
        ms.MSMVE_F2.fit(x, subordinator=ms.CompoundPoisson, margins="ranks").goodness_of_fit(19, random_state=0).pvalue
        == 0.05
    )
    assert ms.MRFPareto.fit(x, margins="ranks").goodness_of_fit(19, random_state=0).pvalue > 0.05


def test_compare():
    rounded = X.round(1)
    fits = {
        "pareto": ms.MRFPareto.fit(rounded, resolution=0.1),
        "shocks": ms.MOExponential.fit(rounded, resolution=0.1),
    }
    table = ms.compare(fits)
    named = ms.MOExponential.fit(pd.DataFrame(rounded, columns=["z", "a"]), resolution=0.1)
    assert ms.compare([named, fits["shocks"]])["delta_aic"].max() < 1e-9
    assert list(table.index) == ["shocks", "pareto"]
    assert list(ms.compare({(name, 0.1): fit for name, fit in fits.items()}).index) == [
        ("shocks", 0.1),
        ("pareto", 0.1),
    ]
    assert table.loc["pareto", "delta_aic"] == pytest.approx(fits["pareto"].aic - fits["shocks"].aic)


@pytest.mark.filterwarnings("ignore::mrf_stats.FitWarning")
@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (lambda: ms.MRFPareto.fit(X), "different units.*resolution="),
        (lambda: ms.MOExponential.fit(X[1:]), "different data"),
        (lambda: ms.MOExponential.fit(X, resolution=0.01), "resolution"),
        (lambda: ms.MOExponential.fit(X, margins="ranks"), "ranks"),
        (lambda: ms.MOExponential.fit(X, method="moments"), "no likelihood"),
    ],
)
def test_compare_refuses(other, reason):
    with pytest.raises(ValueError, match=reason):
        ms.compare([ms.MOExponential.fit(X), other()])


def test_summary_and_pickle():
    fit = ms.MOExponential.fit(X)
    assert all(text in fit.summary() for text in ("rates[2]", f"{fit.loglik:.4f}", "observed information", "Converged"))
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_the_choice_of_errors():
    """For exponential rates the information gives rate / sqrt(n), and the sandwich rate^2 sd(x) / sqrt(n)."""
    x = np.random.default_rng(0).lognormal(0, 1.5, (400, 2))
    fits = {
        errors: ms.MOExponential.fit(x, exposure=np.eye(2), errors=errors) for errors in ("auto", "model", "sandwich")
    }
    rates = 1 / x.mean(0)
    assert_allclose(fits["model"].stderr["rates"], rates / 20, rtol=1e-5)
    assert_allclose(fits["sandwich"].stderr["rates"], rates**2 * x.std(0) / 20, rtol=1e-5)
    assert_allclose(fits["auto"].stderr["rates"], fits["sandwich"].stderr["rates"])
    assert "errors='sandwich'" in fits["model"].message
    assert "sandwich" in pickle.loads(pickle.dumps(fits["sandwich"])).summary()


def test_errors_that_a_fit_cannot_have():
    with pytest.raises(ValueError, match="errors='robust'"):
        ms.MOExponential.fit(X, errors="robust")
    with pytest.raises(ValueError, match="use errors='sandwich'"):
        ms.MRFPareto.fit(X, margins="ranks", errors="model")
    with pytest.warns(ms.FitWarning, match="more independent rows"):
        few = ms.MOExponential.fit([[1, 2, 3], [3, 5, 4], [2, 6, 7]], exposure=np.eye(3), errors="sandwich")
    assert_allclose(few.stderr["rates"], few.params["rates"] / np.sqrt(3), rtol=1e-5)


@pytest.mark.parametrize("resample", ["rows", "model"])
def test_the_seed_that_drew_the_data_serves_a_bootstrap_too(resample):
    fit = ms.MOExponential.fit(X)
    first = fit.bootstrap(2, random_state=0, resample=resample).samples.iloc[0]
    assert np.all(np.abs(first - fit.params["rates"]) < 4 * fit.stderr["rates"])
    assert not np.allclose(first, fit.params["rates"], rtol=0.02)


def test_errors_among_kinks_match_a_bootstrap_of_rows():
    """Light tails give an exponential's scale nearly equal scores, whose squares once stood for the curvature."""
    rng = np.random.default_rng(0)
    common = rng.gumbel(size=(40, 1))
    maxima = [30, 14] + [7, 4] * (common + rng.gumbel(size=(40, 2)))
    fit = ms.MSMVE_F2.fit(maxima, subordinator=ms.CompoundPoisson)
    ratios = fit.stderr["scale"] / fit.bootstrap(12, random_state=0, resample="rows").stderr["scale"]
    assert np.all((ratios > 0.5) & (ratios < 2))
