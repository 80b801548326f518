"""Data in which failures end the watch on other components: the bootstrap, the test of fit and the plots."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrf_stats as ms

TRUTH = ms.MOExponential(ms.Exposure.common_shock(3), [1, 2, 1.5, 0.7])
ENDS_OF_WATCH = {
    "first failure": lambda x, rng: x.min(1, keepdims=True),
    "second failure": lambda x, rng: np.sort(x, axis=1)[:, 1:2],
    "one fatal component": lambda x, rng: np.column_stack([x[:, 2], x[:, 2], np.full(len(x), np.inf)]),
    "first failure or withdrawal": lambda x, rng: np.minimum(x.min(1), rng.exponential(0.5, len(x)))[:, None],
}


def fitted(scheme, lifetimes):
    ends = ENDS_OF_WATCH[scheme](lifetimes, np.random.default_rng(1))
    return ms.MOExponential.fit(np.minimum(lifetimes, ends), censored=lifetimes > ends)


@pytest.mark.parametrize("scheme", ENDS_OF_WATCH)
def test_the_true_model_passes_and_weibull_lifetimes_fail(scheme):
    lifetimes = TRUTH.rvs(200, random_state=0)
    assert fitted(scheme, lifetimes).goodness_of_fit(19, random_state=0).pvalue > 0.05
    assert fitted(scheme, lifetimes**0.6).goodness_of_fit(19, random_state=0).pvalue == 0.05


def test_the_bootstrap_loses_as_much_to_censoring_as_the_data():
    """From first failures alone, a rate's error is rate / sqrt(the number of failures from its shock)."""
    fit = fitted("first failure", TRUTH.rvs(300, random_state=0))
    rates = fit.params["rates"]
    assert_allclose(fit.bootstrap(100, random_state=0).stderr["rates"], np.sqrt(rates * rates.sum() / 300), rtol=0.2)


@pytest.mark.parametrize("scheme", ENDS_OF_WATCH)
def test_the_true_model_is_plotted_on_the_diagonal(scheme):
    fit = fitted(scheme, TRUTH.rvs(5000, random_state=0))
    for kind in ("both", "qq"):
        curves = [line.get_xydata() for axes in np.ravel(fit.plot(kind)) for line in axes.lines]
        points = np.concatenate([curve[: len(curve) // 2] for curve in curves if len(curve) > 2])
        assert_allclose(points[:, 0], points[:, 1], atol=0.04)


def fitted_to_rounded_first_failures(lifetimes):
    ends = lifetimes.min(1, keepdims=True)
    recorded = np.minimum(lifetimes, ends).round(3)
    return ms.MOExponential.fit(recorded, censored=lifetimes > ends, resolution=0.001)


def test_rounding_does_not_bias_the_rates_of_competing_risks():
    """A rate's estimate from first failures is the number of failures from its shock over the time at risk."""
    lifetimes = TRUTH.rvs(2000, random_state=0)
    failed = lifetimes == lifetimes.min(1, keepdims=True)
    cases = np.append(failed[failed.sum(1) == 1].sum(0), failed.all(1).sum())
    rates = fitted_to_rounded_first_failures(lifetimes).params["rates"]
    assert_allclose(rates, cases / lifetimes.min(1).sum(), rtol=0.01)


def test_the_true_model_passes_on_rounded_competing_risks():
    lifetimes = TRUTH.rvs(200, random_state=0)
    assert fitted_to_rounded_first_failures(lifetimes).goodness_of_fit(19, random_state=0).pvalue > 0.05
    assert fitted_to_rounded_first_failures(lifetimes**0.6).goodness_of_fit(19, random_state=0).pvalue == 0.05


def test_censoring_by_no_plain_rule_is_resampled_by_rows():
    lifetimes = TRUTH.rvs(200, random_state=0)
    ends = np.where(np.arange(200)[:, None] % 2, lifetimes.min(1, keepdims=True), np.inf)
    fit = ms.MOExponential.fit(np.minimum(lifetimes, ends), censored=lifetimes > ends)
    with pytest.raises(ms.InfeasibleError, match="no rule"):
        fit.goodness_of_fit(19)
    assert fit.bootstrap(3, random_state=0).samples.equals(fit.bootstrap(3, random_state=0, resample="rows").samples)
