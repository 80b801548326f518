"""Fitting data as people have it."""

import numpy as np
import pandas as pd
import pytest
from catalogue import Z, assert_maximum
from diabetic import load
from numpy.testing import assert_allclose

import mrf_stats as ms

PAIR = ms.Exposure.common_shock(2)
FAMILIES = [
    (ms.MRFPareto(2, 1.2, [1, 3]), {}),
    (ms.MRFPareto.asimit([0.4, 0.5, 0.6], [1, 3]), {"exposure": PAIR, "comonotonic": [2]}),
    (ms.MOExponential(PAIR, [1, 2, 1]), {}),
    (ms.MOExponential(2, 0.8 * ms.InverseGaussian(0.5)), {"exposure": 2, "subordinator": ms.InverseGaussian}),
    (ms.MSMVE_F1(2, ms.Stable(0.5), [1, 3]), {}),
    (ms.MSMVE_F2(2, ms.CompoundPoisson(1.0), [1, 3]), {"subordinator": ms.CompoundPoisson}),
    (ms.ShockCopula([0.2, 0.4, 0.4], 0.5, 3.0), {"fix_beta": 3.0}),
]
X = ms.MOExponential(PAIR, [1, 2, 1]).rvs(60, random_state=0)


@pytest.fixture(params=FAMILIES, ids=lambda case: type(case[0]).__name__)
def case(request):
    model, options = request.param
    return model, model.rvs(200, random_state=1), lambda x, **more: type(model).fit(x, **options, **more)


def estimates(fit):
    return fit.to_frame()["estimate"].to_numpy()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(case, unit):
    _, x, fit = case
    plain, scaled = fit(x), fit(x * unit)
    assert_allclose(scaled.dist.logsf(x[:5] * unit), plain.dist.logsf(x[:5]), rtol=1e-4)
    assert_allclose(*(f.to_frame()["stderr"] / estimates(f) for f in (plain, scaled)), rtol=1e-2)


def test_weights_are_repeated_rows(case):
    _, x, fit = case
    counts = np.random.default_rng(0).integers(0, 4, len(x))
    weighted, repeated = fit(x, weights=counts), fit(np.repeat(x, counts, axis=0))
    assert_allclose([weighted.loglik, weighted.bic], [repeated.loglik, repeated.bic], atol=1e-3)
    assert_allclose(weighted.to_frame()["stderr"], repeated.to_frame()["stderr"], rtol=1e-2)


def test_missing_values_are_integrated_out(case):
    _, x, fit = case
    x[:40, 0] = x[30:60, 1] = np.nan
    found = fit(x)
    parts = (
        found.dist.marginal(1).logpdf(x[:30, 1]),
        found.dist.marginal(0).logpdf(x[40:60, 0]),
        found.dist.logpdf(x[60:]),
    )
    assert_allclose(found.loglik, np.concatenate(parts).sum(), rtol=1e-9)
    assert found.nobs == 190


def test_rounded_values_get_the_likelihood_of_boxes(case):
    model, x, fit = case
    x = np.round(x * 4) / 4
    found = fit(x, resolution=0.25)
    assert_allclose(found.loglik, found.dist.logcdf(x + 0.125, lower_limit=x - 0.125).sum(), rtol=1e-6)
    assert 0 <= found.loglik - model.logcdf(x + 0.125, lower_limit=x - 0.125).sum() < 15


def test_ranks_ignore_the_margins(case):
    model, x, fit = case
    plain, bent = fit(x, margins="ranks"), fit(np.column_stack([np.log(x[:, 0]), x[:, 1] ** 3]), margins="ranks")
    assert_allclose(estimates(plain), estimates(bent))
    assert abs(plain.dist.corr("spearman")[0, 1] - model.corr("spearman")[0, 1]) < Z / np.sqrt(len(x))


def test_partly_tied_fine_boxes_keep_their_accuracy():
    x = ms.MOExponential(ms.Exposure.all_subsets(4), 1.0).rvs(40, random_state=0).round(5)
    fit = ms.MRFPareto.fit(x, resolution=1e-5, exposure=ms.Exposure.common_shock(4), comonotonic=[4], fix_scale=1.0)
    assert_allclose(fit.loglik, fit.dist.logcdf(x + 5e-6, lower_limit=x - 5e-6).sum(), atol=5e-3)


def test_frames_of_any_numeric_type():
    whole = np.ceil(X * 20)
    frame = pd.DataFrame({"a": pd.array(whole[:, 0], "Int64"), "b": whole[:, 1].astype("int32")})
    frame.loc[3, "a"], whole[3, 0] = pd.NA, np.nan
    before, flags = frame.copy(), frame > 15
    fit = ms.MOExponential.fit(frame, censored=flags[["b", "a"]])
    assert fit.loglik == ms.MOExponential.fit(whole.tolist(), censored=whole > 15).loglik
    assert fit.dist.names == ("a", "b") and frame.equals(before)
    swapped = fit.dist.fit(frame[["b", "a"]], censored=(whole > 15)[:, ::-1])
    assert_allclose(swapped.params["rates"], fit.params["rates"], rtol=1e-5)


def test_fixed_values():
    fit = ms.MOExponential.fit(X, fix_rates=[np.nan, 2.0, np.nan])
    assert fit.params["rates"][1] == 2 and np.isnan(fit.stderr["rates"]).tolist() == [False, True, False]
    everything = ms.MOExponential.fit(X, fix_rates=[1, 2, 1])
    assert everything.aic == pytest.approx(-2 * FAMILIES[2][0].logpdf(X).sum())


def test_ties_the_model_cannot_make_point_to_resolution():
    with pytest.warns(ms.FitWarning, match="ties.*resolution="):
        ms.MRFPareto.fit(X, fix_shape=2.0)
    triple = ms.MOExponential(ms.Exposure.all_subsets(3), 1.0).rvs(100, random_state=0)
    with pytest.warns(ms.FitWarning, match="ties.*resolution="):
        assert np.isfinite(ms.MOExponential.fit(triple).loglik)


def test_the_diabetic_retinopathy_pairs():
    months, censored = load()
    assert ms.MOExponential.fit(months, censored=censored).loglik == pytest.approx(-831.6856, abs=1e-4)
    with pytest.warns(ms.FitWarning, match="ties"):
        assert ms.MRFPareto.fit(months, censored=censored).loglik == pytest.approx(-827.9800, abs=1e-4)


def changed(row, column, value):
    frame = pd.DataFrame(X, columns=["a", "b"]).astype(object if isinstance(value, str) else float)
    frame.iloc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (changed(7, 1, -1.0), {}, "negative.*row 7, column 'b'"),
        (changed(7, 1, np.inf), {}, "infinite in row 7"),
        (changed(4, 0, "n/a"), {}, "'n/a' in row 4, column 'a'"),
        (changed(slice(None), 1, 3.0), {}, "constant.*column 'b'"),
        (X, {"censored": np.tile([False, True], (60, 1))}, "no observed value in column 1"),
        (X, {"censored": np.zeros(60, bool)}, "censored has shape \\(60,\\)"),
        (X, {"censored": np.ones((60, 2), int)}, "event == 0"),
        (changed(0, 0, 1.0), {"censored": changed(0, 0, 1.0).rename(lambda r: r + 1) > 1}, "another index"),
        (X[:2], {}, "too few rows"),
        (X[:, 0], {}, "shape \\(60,\\)"),
        (X, {"weights": -np.ones(60)}, "weights\\[0\\]=-1"),
        (X, {"resolution": 0}, "resolution=0"),
        (X, {"exposure": 3}, "3 components"),
        (X, {"exposure": 2}, "row \\d+ .*likelihood 0"),
        (X, {"fix_shape": 1}, "fix_shape.*fix_rates"),
        (X, {"family": "frank"}, "no keyword 'family'"),
        (X, {"method": "em"}, "method='em'"),
        (X, {"method": "moments", "censored": X > 1}, "moments.*censored"),
    ],
    ids=range(18),
)
def test_bad_data_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        ms.MOExponential.fit(data, **options)


@pytest.mark.parametrize("width", [0.25, 2.0])
def test_a_tie_beside_an_interval_that_holds_it(width):
    """The shock that ties the first two ends the third too, so no tie outlives the interval's upper end."""
    x = ms.MOExponential(ms.Exposure.common_shock(3), [0.5, 0.7, 0.6, 1.0]).rvs(80, random_state=0)
    low, high = x.copy(), x.copy()
    low[:, 2], high[:, 2] = np.floor(x[:, 2] / width) * width, np.ceil(x[:, 2] / width) * width
    first, last = x[:, :2].min(1), x[:, :2].max(1)

    def loglik(rates):
        a, b, c, common = rates
        by_order = np.where(x[:, 0] < x[:, 1], [[a], [b]], [[b], [a]])

        def beyond(t):
            by_shock = common * (t < last)
            rate = np.where(first == last, by_shock, by_order[0] * (by_order[1] + by_shock))
            return rate * np.exp(-x[:, :2] @ [a, b] - c * t - common * np.maximum(last, t))

        return np.log(beyond(low[:, 2]) - beyond(high[:, 2])).sum()

    assert_maximum(ms.MOExponential.fit(low, upper=high), loglik)


def test_a_start_whose_scales_rule_out_a_row_gives_way_to_another():
    model = ms.MRFPareto("1 0; 1 1", [1.5, 0.7], [1, 2], comonotonic=[0])
    x = (2 * model.rvs(100, random_state=6)).round() / 2
    fit = model.fit(x, resolution=0.5)
    from_class = ms.MRFPareto.fit(x, exposure="1 0; 1 1", comonotonic=[0], resolution=0.5)
    assert from_class.success and from_class.loglik == pytest.approx(fit.loglik, abs=1e-3)
    fitted, true = (np.log(own.cdf(x + 0.25, lower_limit=x - 0.25)).sum() for own in (fit.dist, model))
    assert fit.success and fit.loglik == pytest.approx(fitted) and fitted > true
