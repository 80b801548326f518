"""One reader serves every method: labels are matched or refused, and never taken by position."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mrf_stats as ms

NAMED = ms.MOExponential({"a": ["A"], "b": ["B"], "c": ["A", "B"]}, [1, 4, 0.5])
UNNAMED = ms.MOExponential(ms.Exposure.common_shock(2), [1, 4, 0.5])
X = NAMED.rvs(200, random_state=0, as_frame=True)
FLAGS, SEEN = X > 0.3, X.clip(upper=0.3)
WEIGHTS = pd.Series(np.arange(200) % 3 + 1)
TABLES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "mapping": dict,
    "records": lambda columns: pd.DataFrame(columns).to_records(index=False),
}


@pytest.fixture(params=TABLES)
def swapped(request):
    """Turns a frame into another kind of table, with its columns in reverse."""
    return lambda frame: TABLES[request.param]({name: frame[name].to_numpy() for name in frame.columns[::-1]})


def rates(fit):
    return fit.params["rates"]


def test_points_are_matched_by_name(swapped):
    point = swapped(pd.DataFrame({"A": [1.0], "B": [0.1]}))
    assert_allclose(NAMED.sf(point), np.exp([-1.9]))
    assert_allclose(NAMED.cdf(point), 1 - np.exp(-1.5) - np.exp(-0.45) + np.exp([-1.9]))
    assert_allclose(NAMED.survival_copula().cdf(point), [0.1])
    for flags in (np.array([[False, True]]), {"A": True, "B": False}, pd.Series({"A": True, "B": False})):
        assert_allclose(NAMED.pdf(point, censored=flags), 4 * np.exp([-1.9]))
    assert_allclose(NAMED.cdf(point, lower_limit=[0.05, 0.5]), UNNAMED.cdf([[1, 0.1]], lower_limit=[0.5, 0.05]))


def test_fits_are_matched_by_name(swapped):
    expected = rates(UNNAMED.fit(SEEN.to_numpy(), censored=FLAGS.to_numpy()))
    for flags in (FLAGS, swapped(FLAGS), FLAGS.to_numpy()[:, ::-1]):
        assert_allclose(rates(NAMED.fit(swapped(SEEN), censored=flags)), expected, rtol=1e-6)
    assert_allclose(rates(NAMED.fit(SEEN.to_numpy(), censored=swapped(FLAGS))), expected, rtol=1e-6)
    assert ms.MOExponential.fit(swapped(X)).dist.names == ("B", "A")


def test_integer_labels_are_names():
    point = pd.DataFrame({1: [0.1], 0: [1.0]})
    assert_allclose([UNNAMED.sf(point)[0], UNNAMED.sf({1: 0.1, 0: 1.0}), UNNAMED.sf(point.iloc[0])], np.exp(-1.9))
    seen, flags = (frame.set_axis([0, 1], axis=1) for frame in (SEEN, FLAGS))
    expected = rates(UNNAMED.fit(seen, censored=flags))
    assert_allclose(rates(UNNAMED.fit(seen, censored=flags[[1, 0]])), expected, rtol=1e-6)
    assert_allclose(rates(UNNAMED.fit(seen[[1, 0]], censored=flags)), expected, rtol=1e-6)
    assert_allclose(ms.MRFPareto(2, 2.0, pd.Series({1: 5.0, 0: 3.0})).mean(), [3, 5])
    assert_allclose(ms.MRFPareto({"f": ["A", "B"]}, 2.0, pl.DataFrame({"B": [5], "A": [3]})).mean(), [3, 5])


def test_rows_are_aligned_or_refused():
    expected = rates(NAMED.fit(SEEN, censored=FLAGS, weights=WEIGHTS))
    shuffled = NAMED.fit(SEEN.sort_values("A"), censored=FLAGS[::-1], weights=WEIGHTS[::-1])
    assert_allclose(rates(shuffled), expected, rtol=1e-6)
    assert_allclose(NAMED.logpdf(SEEN, censored=FLAGS[::-1]), NAMED.logpdf(SEEN, censored=FLAGS))
    for name, companion in (("censored", FLAGS), ("weights", WEIGHTS)):  # counted rows may or may not be labels
        with pytest.raises(ValueError, match=f"{name} has another index.*{name}.loc\\[data.index\\]"):
            NAMED.fit(SEEN.sort_values("A"), **{name: companion})


def test_flags_with_labels_of_their_own():
    times = SEEN.add_prefix("time_")
    expected = rates(NAMED.fit(SEEN, censored=FLAGS))
    assert_allclose(rates(UNNAMED.fit(times, censored=FLAGS.add_prefix("lost_"))), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="suggest another order"):
        UNNAMED.fit(times, censored=FLAGS[["B", "A"]].add_prefix("lost_"))


DAYS = (X.to_numpy() * 864e11).astype("m8[ns]")


@pytest.mark.parametrize(
    "data",
    [
        DAYS,
        DAYS.astype("m8[us]"),
        list(DAYS),
        pd.DataFrame(DAYS),
        pl.DataFrame({"A": DAYS[:, 0], "B": X["B"].to_numpy()}),
        {"A": X["A"].to_numpy(), "B": DAYS[:, 1]},
        np.datetime64("2020-01-01", "ns") + DAYS,
        [[datetime.timedelta(days=1), 2.0]] * 3,
    ],
    ids=range(8),
)
def test_durations_and_dates_are_refused(data):
    for method in (NAMED.fit, NAMED.sf):
        with pytest.raises(ValueError, match=r"(duration|date).*/ np.timedelta64\(1, 'D'\)"):
            method(data)


def test_the_remedy_for_durations_works():
    assert_allclose(rates(NAMED.fit(DAYS / np.timedelta64(1, "D"))), rates(NAMED.fit(X)), rtol=1e-6)


@pytest.mark.parametrize(("codes", "advice"), [((1, 0), "event == 0"), ((2, 1), "event == 1"), ((5, 9), r"\[5, 9\]")])
def test_advice_on_flags_fits_the_values(codes, advice):
    with pytest.raises(ValueError, match=advice):
        NAMED.fit(SEEN, censored=np.where(FLAGS, *codes[::-1]))


@pytest.mark.parametrize("steps", [[0.01, 0.25], [1 / 12, 5.0], [1e-6, 0.0], [0.0, 0.0]])
def test_the_resolution_is_found(steps):
    x, steps = X.to_numpy() * [3, 200], np.array(steps)
    rounded = np.where(steps > 0, np.round(x / np.maximum(steps, 1e-9)) * steps, x)
    fit = ms.MRFPareto.fit(rounded, resolution="auto", fix_shape=3.0)
    assert f"resolution {', '.join(f'{step:.4g}' if step else 'none' for step in steps)}" in fit.message
    if steps.all():
        assert_allclose(fit.loglik, fit.dist.logcdf(rounded + steps / 2, lower_limit=rounded - steps / 2).sum())
    else:  # a fine box is its width times the density
        assert_allclose(fit.loglik, fit.dist.logpdf(rounded).sum() + 200 * np.log(steps[0] or 1), rtol=1e-7)


TIED = ms.MRFPareto.asimit([0.7, 1.1, 0.9, 2.0], [100, 250, 37])
TIED_DRAWS = TIED.rvs(1000, random_state=1)


@pytest.mark.parametrize("options", [{}, {"fix_scale": [100, 250, 37]}], ids=["free", "fixed"])
@pytest.mark.parametrize(
    "stored",
    [
        lambda x: x.round(6),
        lambda x: x.round(3),
        lambda x: x.astype("f4"),
        lambda x: np.char.mod("%.5g", x).astype(float),
    ],
    ids=["6 decimals", "3 decimals", "single precision", "5 digits"],
)
def test_ties_survive_rounding(stored, options):
    fit = TIED.fit(stored(TIED_DRAWS), **options)
    assert_allclose(fit.params["shape"], TIED.fit(TIED_DRAWS, **options).params["shape"], rtol=0.02)
    assert "tied to within their rounding" in fit.message


def test_ties_blurred_by_coarse_rounding_are_refused_with_a_remedy_that_works():
    pair, x = TIED.marginal([0, 1]), TIED_DRAWS[:, :2]
    with pytest.raises(ValueError, match="too coarsely.*resolution='auto'"):
        pair.fit(x.round())
    options = {"exposure": ms.Exposure.common_shock(2), "comonotonic": [2]}
    rough, exact = (ms.MRFPareto.fit(data, resolution="auto", **options) for data in (x.round(), x))
    assert_allclose(rough.params["shape"], exact.params["shape"], rtol=0.1)


def test_newer_scipy_objects_are_margins():
    assert_allclose(
        UNNAMED.with_margins([stats.Normal(mu=5, sigma=1), stats.Uniform(a=0, b=4)]).value_at_risk(0.5), [5, 2]
    )
