"""Fits to default counts, against a likelihood by plain quadrature and the count law of the fitted pool."""

import pickle

import numpy as np
import pandas as pd
import pytest
from catalogue import Z
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mrf_stats as ms

fit_counts = ms.MOExponential.fit_counts
RATES, LOADINGS, SPEED, T = np.array([0.004, 0.03]), np.array([0.02, 0.08]), 1.4, 0.5


def counts(periods, seed=0):
    rng = np.random.default_rng(seed)
    obligors, levels = rng.integers(300, 900, (periods, 2)), rng.gamma(SPEED * T, size=(periods, 1))
    return rng.binomial(obligors, -np.expm1(-RATES * T - LOADINGS * levels)), obligors


def loglik(theta, defaults, obligors):
    levels = np.exp(np.linspace(-45, 4, 2000))[:, None, None]
    logs = stats.binom.logpmf(defaults, obligors, -np.expm1(-theta[:2] * T - theta[2:4] * levels)).sum(2)
    density = stats.gamma.pdf(levels[:, 0], theta[4] * T) * levels[:, 0]
    return np.log(integrate.simpson(np.exp(logs) * density, np.log(levels.ravel()), axis=0)).sum()


def test_the_estimate_is_the_maximum_and_its_errors_are_the_curvature():
    data = counts(25)
    fit = fit_counts(*data, t=T)
    theta, errors = fit.to_frame().iloc[:5, :2].to_numpy().T
    assert fit.success and fit.aic == pytest.approx(10 - 2 * fit.loglik)
    assert_allclose(fit.loglik, loglik(theta, *data), atol=1e-7)
    steps = np.linalg.cholesky(fit.cov().iloc[:5, :5]).T * 0.01  # along these, the curvature must be 1
    up, down = (np.array([loglik(theta + side * step, *data) for step in steps]) - fit.loglik for side in (1, -1))
    assert_allclose((up - down) / 0.02, 0, atol=2e-3)
    assert_allclose((up + down) / 1e-4, -1, rtol=0.05)


def test_many_periods_recover_the_model():
    table = fit_counts(*counts(600, 1), t=T).to_frame().iloc[:5]
    assert np.all(np.abs(table["estimate"] - [*RATES, *LOADINGS, SPEED]) < Z * table["stderr"])
    assert np.all(table["stderr"] < 0.2 * table["estimate"])


@pytest.mark.parametrize("process", [ms.Gamma, ms.InverseGaussian(2.0), ms.CompoundPoisson, ms.Poisson])
def test_the_pool_gives_the_counts_their_likelihood(process):
    defaults = np.array([2, 0, 9, 3, 1, 21, 4, 2, 6, 1])
    fit = fit_counts(defaults, 200, t=2.0, subordinator=process)
    assert_allclose(fit.pool(200).default_count(2.0).logpmf(defaults).sum(), fit.loglik, rtol=1e-9)
    assert ms.MOExponential(*fit) == fit.dist == fit.pool(1)


def test_classes_and_periods_without_defaults_are_ordinary():
    defaults, obligors = counts(20)
    defaults[3] = obligors[3] = defaults[5] = 0
    fit = fit_counts(np.c_[defaults, np.zeros(20)], np.c_[obligors, np.full(20, 50)], t=T)
    assert fit.success and "boundary" in fit.message and fit.dist.marginal(2).cdf(T) < 1e-9
    assert_allclose(fit.loglik, fit_counts(np.delete(defaults, 3, 0), np.delete(obligors, 3, 0), t=T).loglik, atol=1e-5)
    assert abs(fit_counts([0] * 8, 100).loglik) < 1e-6


def test_labels_storage_bootstrap_and_plot():
    defaults, obligors = (pd.DataFrame(a, range(2000, 2015), ["BB", "B"]) for a in counts(15))
    fit = fit_counts(defaults, obligors.iloc[::-1, ::-1], t=T)
    assert fit.loglik == fit_counts(*counts(15), t=T).loglik and fit.dist.names == ("BB", "B")
    assert fit.pool({"B": 2, "BB": 0}).marginal(1).sf(1) == fit.dist.marginal("B").sf(1)
    assert pickle.loads(stored := pickle.dumps(fit)).summary() == fit.summary() and b"mrf_stats._" not in stored
    assert fit.bootstrap(3, random_state=0).samples.shape == fit.bootstrap(3, rng=0, resample="rows").samples.shape
    assert len(ms.compare([fit, fit_counts(defaults, obligors, t=T, subordinator=ms.CompoundPoisson)])) == 2
    panel, law = fit.plot()[1], fit.pool([0, obligors["B"].iloc[0]]).default_count(T)
    assert_allclose([line.get_ydata()[0] for line in panel.lines], [law.mean(), defaults["B"].iloc[0]])
    band = panel.collections[0].get_paths()[0].vertices
    assert set(band[band[:, 0] == 2000, 1]) == set(law.ppf([0.05, 0.95]))


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (([1, 12, 3, 4], [10, 10, 10, 10]), {}, "defaults has 12 in row 1, column 0, but obligors only 10"),
        (([0.01, 0.02, 0.0, 0.1], 100), {}, "defaults has 0.01 in row 0.*whole numbers"),
        (([1, 2, 3, 4], [10, np.nan, 10, 10]), {}, "obligors has nan in row 1"),
        (([1, 2, 3, 4], [10, 10]), {}, "obligors=.*shape"),
        (([1, 2], 10), {}, "too few rows"),
        (([1, 2, 3, 4], 10), {"subordinator": ms.Gamma(1.0) + ms.Poisson(1.0)}, "pass one of Gamma"),
    ],
)
def test_bad_input_names_the_entry(arguments, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit_counts(*arguments, **keywords)


@pytest.mark.parametrize("shape, word", [((5, 201), "classes"), ((500_001, 2), "counts")])
def test_too_many_counts_are_refused_at_once(shape, word):
    with pytest.raises(ms.InfeasibleError, match=f"number of {word} in defaults"):
        fit_counts(np.ones(shape), 100)
