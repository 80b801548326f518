"""The remedies that errors name: each is followed here, and the answer is checked."""

import numpy as np
import pandas as pd
import pytest
from catalogue import trial
from numpy.testing import assert_allclose
from scipy import stats

import mrf_stats as ms
from mrf_stats import HazardCurve, MOExponential, MRFPareto, regress
from mrf_stats.factors import Frailty

DATA = trial()
PLAIN = {"dependence": "none", "covariates": ["dose"]}
PAIR = MOExponential(ms.Exposure.common_shock(2), [1, 2, 0.5])
DRAWS = PAIR.rvs(300, random_state=0)


def refusal(call, *arguments, **keywords):
    with pytest.raises(ValueError) as caught:
        call(*arguments, **keywords)
    return str(caught.value)


def test_a_gap_in_upper_is_a_censored_time():
    rows = DATA.assign(upper=DATA["time"].where(DATA["event"] == 1))
    message = refusal(regress, rows, "time", upper="upper", **PLAIN)
    assert "inf" in message and "dropna" not in message
    followed = regress(rows.fillna({"upper": np.inf}), "time", upper="upper", **PLAIN)
    assert_allclose(followed.coef, regress(DATA, "time", event="event", **PLAIN).coef, rtol=1e-6)


def test_a_gap_in_the_upper_ends_of_a_table_is_a_censored_value():
    x, upper = np.minimum(DRAWS, 0.8), np.where(DRAWS < 0.8, DRAWS, np.nan)
    assert "use inf for a censored value" in refusal(MOExponential.fit, x, upper=upper)
    followed = MOExponential.fit(x, upper=np.nan_to_num(upper, nan=np.inf))
    assert followed.loglik == pytest.approx(MOExponential.fit(x, censored=DRAWS >= 0.8).loglik)


@pytest.mark.filterwarnings("ignore::mrf_stats.FitWarning")
@pytest.mark.parametrize(
    ("options", "is_advised"),
    [({}, True), ({"strata": "member"}, False), ({"marginal": True}, False)],
    ids=["plain", "strata within clusters", "marginal"],
)
def test_shocks_are_advised_for_ties_only_where_they_can_be_fitted(options, is_advised):
    rows = pd.DataFrame({"time": DRAWS.ravel(), "id": np.arange(600) // 2, "member": np.arange(600) % 2})
    options = {"cluster": "id", "baseline": "exponential", "covariates": ["x"], **options}
    rows["x"] = np.random.default_rng(0).normal(size=600)
    assert ("dependence='shock'" in str(regress(rows, "time", **options).summary())) == is_advised
    if is_advised:
        assert regress(rows, "time", dependence="shock", **options).success
    else:
        assert "makes ties" in refusal(regress, rows, "time", dependence="shock", **options)


def test_censored_data_from_scipy_is_replaced_by_flags():
    columns = [stats.CensoredData.right_censored(np.minimum(x, 0.8), x > 0.8) for x in DRAWS.T]
    for data in (columns, columns[0], dict(zip("ab", columns))):
        message = refusal(MOExponential.fit, data)
        assert "censored=" in message and "to_numeric" not in message


def test_failed_draws_do_not_advise_drawing():
    model = MOExponential(2, 1e-3).with_baseline(stats.rice(1))
    for law in (model, model.min(), model.marginal(0)):
        message = refusal(law.rvs, 100, random_state=0)
        assert "out of reach" in message and "rvs" not in message


@pytest.mark.parametrize("subordinator", [1e20 * ms.Poisson(1e-20), 1e20 * ms.CompoundPoisson(1e20)], ids=repr)
def test_a_frailty_of_very_many_jumps_can_be_drawn(subordinator):
    """Its level is 1 to rounding, so the lifetimes are unit exponentials."""
    draws = ms.FactorModel(2, Frailty(subordinator)).rvs(2000, random_state=0)
    assert stats.kstest(draws.ravel(), "expon").pvalue > 0.01


def test_falling_default_probabilities():
    p = np.array([0.02, 0.05, 0.04])
    assert "np.maximum.accumulate(p)" in refusal(HazardCurve.from_default_probabilities, [1, 2, 3], p)
    curve = HazardCurve.from_default_probabilities([1, 2, 3], np.maximum.accumulate(p))
    assert_allclose(curve.default_probability([1, 2, 3]), [0.02, 0.05, 0.05])


def test_zero_rates_passed_as_discount_factors():
    def zero_rate(t):
        return 0.03 + 0 * t

    assert "np.exp(-r(t) * t)" in refusal(ms.pricing.cds, PAIR, 0, zero_rate, 5)
    followed = ms.pricing.cds(PAIR, 0, lambda t: np.exp(-zero_rate(t) * t), 5)
    assert followed.spread == pytest.approx(ms.pricing.cds(PAIR, 0, 0.03, 5).spread)


def test_negative_values_need_margins_that_allow_them():
    x = MRFPareto(2, 1.0).with_margins(stats.norm(0, 2)).rvs(400, random_state=0)
    assert "margins=stats.norm" in refusal(MRFPareto.fit, x)
    assert_allclose(MRFPareto.fit(x, margins=stats.norm).dist.std(), 2, rtol=0.1)


def test_censored_values_need_a_likelihood():
    x, censored = np.minimum(DRAWS, 0.8), DRAWS > 0.8
    assert "method='auto'" in refusal(MOExponential.fit, x, censored=censored, method="moments")
    assert_allclose(MOExponential.fit(x, censored=censored, method="auto").params["rates"], [1, 2, 0.5], rtol=0.3)


def test_an_identifier_among_the_covariates_is_a_cluster():
    rows = trial(1100).astype({"id": str})
    assert "cluster=" in refusal(regress, rows, "time", event="event", covariates=["id"])
    assert regress(rows, "time", event="event", cluster="id").nobs == 1100
