"""Models from correlations, alpha factors and tables of spreads, against what they were asked to match."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mrf_stats as ms
from mrf_stats import Exposure, Gamma, HazardCurve, MOExponential, MRFPareto

PAIR = Exposure.common_shock(2)
CURVES = [HazardCurve([1, 3], [0.1, 0.2]), HazardCurve([2, 3], [0.2, 0.1])]


@pytest.mark.parametrize(
    ("model", "target", "method", "stays"),
    [
        (MOExponential(PAIR, [1, 5, 0.5]), 0.1, "kendall", True),
        (MOExponential(PAIR, [1, 5, 0.5]), 0.0, "spearman", True),
        (MOExponential(PAIR, [1, 5, 0.5]), 0.9, "kendall", False),
        (MOExponential(125, Gamma(1.0)), 0.3, "pearson", True),
        (MOExponential.from_default_curves(CURVES, 2, 0.02), 0.2, "kendall", True),
        (MRFPareto.flexible_i([3, 3, 2], [1, 2]), 0.15, "pearson", True),
        (MRFPareto(3, 4.0, [1, 2, 3]), 0.5, "kendall", False),
        (MRFPareto(2, 2.0).with_baseline(stats.weibull_min(2)), 0.3, "spearman", False),
        (ms.MSMVE_F1(3, Gamma(1.0), [1, 2, 3]), 0.5, "kendall", True),
        (ms.ShockCopula([0.1] * 3, [0.3, 0.4], 2.0), 0.3, "kendall", True),
    ],
)
def test_one_correlation_is_matched_with_the_same_margins(model, target, method, stays):
    matched = model.with_corr(target, method)
    assert_allclose(matched.corr(method)[0, 1:], target, atol=1e-7)
    levels = [0.01, 0.2, 0.5, 0.9]
    assert_allclose(matched.value_at_risk(levels), model.value_at_risk(levels), rtol=1e-8)
    assert (type(matched) is type(model)) == stays and ms.from_dict(matched.to_dict()) == matched


def test_a_matrix_is_matched_by_name_and_a_miss_is_stated():
    exposure = Exposure.sectors({"a": 0, "b": 0, "c": 1, "d": 1})
    truth = MOExponential(exposure, [0.5, 0.5, 0.7, 0.7, 0.4, 0.2, 0.1])
    start, target = MOExponential(exposure, [0.6] * 4 + [0.2] * 3), truth.corr("kendall").iloc[::-1, [1, 0, 3, 2]]
    assert_allclose(start.with_corr(target).rates, truth.rates, rtol=1e-6)
    target.loc["a", "d"] = target.loc["d", "a"] = 0.3
    with pytest.warns(ms.ApproximationWarning, match=r"largest gap is 0.\d+, for the pair \('[ab]', '[cd]'\)"):
        start.with_corr(target)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([-0.3], "from about 0 to 1"),
        ([[[1, 0.2], [0.3, 1]]], "not symmetric"),
        ([[[2, 0.2], [0.2, 1]]], r"in \[-1, 1\]"),
        ([[[0.5, 0.2], [0.2, 1]]], "ones on its diagonal"),
        ([np.eye(3)], r"shape \(2, 2\)"),
        ([0.2, "pearson"], "use method='kendall'"),
    ],
)
def test_a_bad_target_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        MRFPareto(2, 2.0).with_corr(*arguments)


def test_alpha_factors_are_the_shares_of_the_events():
    alphas = [0.9, 0.06, 0, 0.04]
    model = MOExponential.from_alpha_factors(1e-4, alphas)
    assert_allclose(model.shock_size_rates() / model.shock_size_rates().sum(), alphas)
    assert_allclose(model.mean(), 1e4)
    assert model == MOExponential.from_alpha_factors(1e-4, pd.Series(alphas, [1, 2, 3, 4])[::-1])
    with pytest.raises(ValueError, match=r"add up to 0\.96"):
        MOExponential.from_alpha_factors(1e-4, alphas[:3])


def test_a_table_of_spreads_gives_a_curve_for_each_name():
    spreads = pd.DataFrame({"5Y": [0.02, 0.011], "6M": [0.01, 0.01]}, index=["risky", "safe"])
    curves = HazardCurve.from_cds_spreads([0.5, 5], spreads, 0.03, recovery={"safe": 0.4, "risky": 0.25})
    book = MOExponential.from_default_curves(curves, 2, 0.002)
    assert_allclose(ms.pricing.cds(book, "risky", 0.03, 5, recovery=0.25).spread, 0.02, rtol=1e-9)
    assert_allclose(ms.pricing.cds(book, "safe", 0.03, 0.5).spread, 0.01, rtol=1e-9)
    assert HazardCurve.from_cds_spreads([0.5, 5], [[0.01, 0.011]], 0.03)[0] == curves["safe"]
    with pytest.raises(ValueError, match=r"columns \('5Y', '6M'\), but maturities"):
        HazardCurve.from_cds_spreads([3, 5], spreads, 0.03)
    with pytest.raises(ValueError, match=r"In row 'safe' of spreads.*negative"):
        HazardCurve.from_cds_spreads([0.5, 5], spreads.assign(**{"5Y": [0.02, 0.0001]}), 0.03)
