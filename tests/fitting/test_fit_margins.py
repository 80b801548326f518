"""Fitted margins, reflection, intervals and delayed entry, against the logistic law's own formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from catalogue import assert_frequency, assert_maximum, typical_point
from numpy.testing import assert_allclose
from scipy import stats

import mrf_stats as ms
from mrf_stats.factors import ComonotonicShock, Frailty

LOGISTIC = ms.FactorModel(2, Frailty(ms.Stable(0.6)))
LOMAX = [stats.lomax(3, scale=2), stats.lomax(2, scale=50)]


def logistic(alpha, u, v, by_u, by_v):
    """The copula, differentiated in the marked arguments."""
    with np.errstate(all="ignore"):
        x, y = -np.log(u), -np.log(v)
        total = (x ** (1 / alpha) + y ** (1 / alpha)) ** alpha
        parts = [np.where(by, (h / total) ** (1 / alpha - 1) / p, 1) for by, h, p in ((by_u, x, u), (by_v, y, v))]
        value = np.exp(-total) * parts[0] * parts[1] * np.where(by_u & by_v, 1 + (1 / alpha - 1) / total, 1)
    return np.where((u > 0) & (v > 0), value, 0)


def loglik(alpha, margins, reflect, low, high, entry):
    def probability(low, high):
        exact, total = low == high, 0
        for corner in np.ndindex(2, 2):
            at = np.where(corner, high, low)
            u, v = ((m.cdf if reflect else m.sf)(x) for m, x in zip(margins, at.T))
            sign = np.where(exact, corner, np.where(np.array(corner) == reflect, 1, -1)).prod(1)
            total += sign * logistic(alpha, u, v, *exact.T)
        return total * np.where(exact, np.transpose([m.pdf(x) for m, x in zip(margins, low.T)]), 1).prod(1)

    return np.log(probability(low, high) / probability(entry, np.full(low.shape, np.inf)))


@pytest.mark.parametrize("reflect", [False, True])
def test_everything_at_once(reflect):
    rng = np.random.default_rng(0)
    x = LOGISTIC.with_margins(LOMAX, reflect=reflect).rvs(500, random_state=rng)
    entry = rng.choice([0, 0.1], x.shape) * [1, 30]
    x, entry = (a[(x > entry).all(1)] for a in (x, entry))
    kind, weights = rng.choice(4, x.shape, p=[0.5, 0.25, 0.2, 0.05]), rng.integers(1, 3, len(x))
    ends = entry + rng.exponential(size=x.shape) * [2, 80]
    low = np.select([kind == 1, kind == 2, kind == 3], [np.floor(x), np.minimum(x, ends), np.nan], x)
    high = np.select([kind == 1, (kind == 2) & (x > ends), kind == 3], [np.ceil(x), np.inf, np.nan], x)
    fit = LOGISTIC.fit(low, upper=high, entry=entry, weights=weights, margins=stats.lomax, reflect=reflect)
    bounds = np.fmax(low, entry), np.nan_to_num(high, nan=np.inf, posinf=np.inf), entry

    def function(theta):
        margins = [stats.lomax(c, scale=scale) for c, scale in theta[1:].reshape(2, 2)]
        return weights @ loglik(theta[0], margins, reflect, *bounds)

    assert_maximum(fit, function)


def test_maxima_with_named_margins():
    margins = {"dover": stats.genextreme(0.1, 3.6, 0.2), "harwich": stats.genextreme(-0.1, -2e5, 300)}
    x = LOGISTIC.with_margins([*margins.values()], reflect=True).rvs(200, random_state=0)
    frame = pd.DataFrame(x, columns=[*margins])
    fit = LOGISTIC.fit(frame, margins={"harwich": stats.genextreme, "dover": stats.genextreme}, reflect=True)

    def function(theta):
        fitted = [stats.genextreme(*own) for own in theta[1:].reshape(2, 3)]
        return loglik(theta[0], fitted, True, x, x, np.full(x.shape, -np.inf)).sum()

    assert_maximum(fit, function)
    stored = pickle.loads(pickle.dumps(fit))
    assert ms.from_dict(stored.dist.to_dict()).logpdf(frame).sum() == pytest.approx(fit.loglik)
    assert stored.dist.fit(frame).loglik == pytest.approx(fit.loglik)
    points = stored.plot("qq")[0].lines[0]
    assert_allclose(points.get_ydata(), np.sort(x[:, 0]))
    assert_allclose(points.get_xdata(), fit.dist.marginal(0).ppf((np.arange(200) + 0.5) / 200))


@pytest.mark.parametrize(
    "base",
    [
        ms.MRFPareto(2, 1.0),
        ms.MOExponential(2, ms.Stable(0.6)),
        ms.MSMVE_F1(2, ms.Stable(0.5)),
        ms.MSMVE_F2(2, ms.CompoundPoisson(1.0)),
    ],
    ids=repr,
)
def test_families_take_margins_intervals_and_entry(base):
    truth = base.with_margins([stats.gamma(2), stats.weibull_min(1.5, scale=9)])
    x = truth.rvs(250, random_state=0)
    x = x[x[:, 0] > 0.5]
    low, entry = np.floor(x / [0.5, 2]) * [0.5, 2], np.broadcast_to([0.5, 0], x.shape)
    fit = truth.fit(low, upper=low + [0.5, 2], entry=entry)

    def value(model):
        return np.sum(model.logcdf(low + [0.5, 2], lower_limit=low) - model.logsf(entry))

    assert value(fit.dist) == pytest.approx(fit.loglik, abs=1e-5)
    assert 0 <= fit.loglik - value(truth) < stats.chi2.isf(1e-5, len(fit.to_frame())) / 2


def test_diagnostics_allow_for_the_entry_of_other_components():
    x = LOGISTIC.with_margins(LOMAX, reflect=True).rvs(8000, random_state=0)
    x = x[x[:, 1] > 30]  # which lifts the first margin a good deal
    fit = LOGISTIC.fit(x, entry=np.broadcast_to([0, 30], x.shape), margins=LOMAX, reflect=True)
    for line in (line for ax in fit.plot() for line in ax.lines[:-1]):
        assert np.abs(line.get_xdata() - line.get_ydata()).max() < 1.7 / np.sqrt(len(x))
    quantiles = fit.plot("qq")[0].lines[0].get_xdata()
    assert np.median(quantiles) == pytest.approx(fit.dist.given(above={1: 30}).marginal(0).median(), rel=1e-4)


def test_ties_under_fitted_margins():
    shocks = ms.MOExponential(ms.Exposure.common_shock(2), [1, 1, 1.5])
    x = shocks.with_margins(stats.weibull_min(1.5, scale=2)).rvs(600, random_state=0)
    fit = ms.MOExponential.fit(x, margins=stats.weibull_min)
    assert fit.dist.tie_probability() == pytest.approx(1.5 / 3.5, abs=0.08)
    table = fit.to_frame()
    for label, truth in {"margins[0].c": 1.5, "margins[1].scale": 2}.items():
        assert abs(table.loc[label, "estimate"] - truth) < 4 * table.loc[label, "stderr"] < 0.3


def test_reflection_swaps_the_tails(model):
    if np.any(model.sf(np.diag([1e300] * 3)) > 0.01):
        pytest.skip("a component may never fail")
    plain, flipped = (model.with_margins(stats.norm(), reflect=reflect) for reflect in (False, True))
    x = typical_point(plain)
    assert flipped.cdf(x) == pytest.approx(plain.sf(-x), rel=1e-7)
    assert flipped.sf(x) == pytest.approx(plain.cdf(-x), rel=1e-7)
    assert flipped.logpdf(x) == pytest.approx(plain.logpdf(-x), rel=1e-7)
    assert_frequency((flipped.rvs(4000, random_state=0) > x).all(1), flipped.sf(x))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"upper": lambda x: x / 2}, "upper is below data"),
        ({"upper": lambda x: x * np.nan}, "upper is missing"),
        ({"entry": lambda x: x * 2}, "is after the value"),
        ({"reflect": lambda x: True}, "needs margins of its own"),
        ({"margins": lambda x: [stats.lomax] * 3}, "margins"),
        ({"margins": lambda x: stats.poisson}, "continuous"),
    ],
)
def test_bad_input_is_named(options, message):
    x = LOGISTIC.rvs(50, random_state=0)
    with pytest.raises((ValueError, TypeError), match=message):
        LOGISTIC.fit(x, **{name: make(x) for name, make in options.items()})


def test_margins_whose_own_best_values_rule_out_rows_together():
    """All three values of a row are equal, so the margins must stay nearly equal too."""
    model = ms.FactorModel(3, ComonotonicShock(0.7)).with_margins(stats.lognorm(0.7))
    x = model.rvs(30, random_state=9)
    low = np.where(np.arange(x.size).reshape(x.shape) % 4 == 0, np.floor(4 * x) / 4, x)
    fit = model.fit(low, upper=np.where(low < x, low + 0.25, x))
    shape, _, scale = stats.lognorm.fit(x[:, 0], floc=0)
    assert fit.success
    assert_allclose(fit.to_frame()["estimate"][-6:], [shape, scale] * 3, rtol=0.05)


def test_values_rounded_to_the_start_of_a_margin():
    x = LOGISTIC.with_margins(stats.lognorm(1.5)).rvs(100, random_state=0).round()
    fit = LOGISTIC.fit(x, resolution=1, margins=stats.lognorm)

    def function(theta):
        margins = [stats.lognorm(s, scale=scale) for s, scale in theta[1:].reshape(2, 2)]
        return loglik(theta[0], margins, False, x - 0.5, x + 0.5, np.zeros(x.shape)).sum()

    assert_maximum(fit, function)


def test_equal_numbers_in_two_columns_are_no_tie_under_fitted_margins():
    x = ms.MSMVE_F1(2, ms.Stable(0.6)).with_margins(stats.lognorm(0.5)).rvs(80, random_state=0)
    x[:3, 1] = x[:3, 0]
    first, second = (ms.MSMVE_F1.fit(x * [1, unit], margins=stats.lognorm).to_frame()["estimate"] for unit in (1, 60))
    assert_allclose(first.iloc[:-1], second.iloc[:-1], rtol=2e-3)


def test_compare_warns_of_a_likelihood_that_is_no_maximum():
    x = ms.MSMVE_F1(2, ms.Stable(0.6)).rvs(80, random_state=0)
    free, independent = ms.MSMVE_F1.fit(x), ms.MSMVE_F1.fit(x, fix_alpha=1)
    with pytest.warns(ms.FitWarning, match="maximum"):
        ms.compare([free, independent])
    assert "maximum" in free.summary()
