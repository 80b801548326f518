"""What a regression says about itself: its errors, its limits and its advice."""

import numpy as np
import pandas as pd
import pytest
from catalogue import trial
from numpy.testing import assert_allclose

import mrf_stats as ms
from mrf_stats import regress
from mrf_stats._fitting.optimize.objective import Objective
from mrf_stats._numerics.logspace import quiet
from mrf_stats._regression.cluster_totals import ClusterTotals
from mrf_stats.factors import GammaFrailty

DATA = trial()
PLAIN = {"event": "event", "dependence": "none", "baseline": "exponential"}
ROLES = {"event": "event", "cluster": "id", "covariates": ["dose", "arm"]}


@pytest.mark.parametrize(
    "options",
    [{}, {"dependence": "stable"}, {"baseline": [1, 3], "strata": "site"}, {"entry": "entry", "baseline": "gompertz"}],
    ids=["gamma", "stable", "cuts and strata", "entry"],
)
def test_cluster_totals_match_the_general_likelihood(options, monkeypatch):
    rows = trial(40).assign(entry=lambda rows: 0.3 * np.floor(rows["time"]))
    maxima, information = [], Objective.information

    def recorded(objective, point):
        maxima.append((objective, point))
        return information(objective, point)

    monkeypatch.setattr(Objective, "information", recorded)
    quick = regress(rows, "time", **ROLES, **options)
    by_totals, point = maxima[-1]
    monkeypatch.setattr(ClusterTotals, "suits", staticmethod(lambda model: False))
    general = regress(rows, "time", **ROLES, **options)
    by_densities = maxima[-1][0]
    kinds = [{type(local.summand) for local in objective._locals} for objective in (by_totals, by_densities)]
    assert ClusterTotals in kinds[0] - kinds[1]
    assert quick.loglik == pytest.approx(general.loglik, abs=1e-6)
    assert_allclose(quick.to_frame()["estimate"], general.to_frame()["estimate"], rtol=1e-3)
    # Two searches stop at slightly different points, so the curvatures are compared at one of them.
    curvatures = [quiet(information)(objective, point) for objective in (by_totals, by_densities)]
    assert_allclose(*[np.diag(np.linalg.inv(curvature)) for curvature in curvatures], rtol=1e-3)


def test_errors_over_clusters_without_dependence():
    """An exponential row has the score (event - mean) x and the information mean x x', for mean = rate time."""
    fits = {
        errors: regress(DATA, "time", **PLAIN, cluster="id", covariates=["dose"], errors=errors)
        for errors in ("auto", "model", "sandwich")
    }
    rate, slope = fits["auto"].to_frame()["estimate"].iloc[-2:]
    design = np.column_stack([np.ones(len(DATA)), DATA["dose"]])
    means = (rate * np.exp(slope * DATA["dose"]) * DATA["time"]).to_numpy()
    inverse = np.linalg.inv((design.T * means) @ design)
    scores = pd.DataFrame(design.T * (DATA["event"].to_numpy() - means)).T.groupby(DATA["id"]).sum().to_numpy()
    sandwich = inverse @ scores.T @ scores @ inverse
    for errors, covariance in (("model", inverse), ("sandwich", sandwich), ("auto", sandwich)):
        assert_allclose(fits[errors].coef_stderr, np.sqrt(covariance[1, 1]), rtol=1e-4)


def test_independence_is_a_boundary_however_the_frailty_is_written():
    rows = trial(60, seed=3, variance=0).assign(id=lambda rows: rows["time"].rank(method="first") % 60)
    independent = regress(rows, "time", **ROLES, dependence="none")
    for dependence in ("gamma", [GammaFrailty(1.0)]):
        fit = regress(rows, "time", **ROLES, dependence=dependence, marginal=True)
        assert fit.success and "boundary" in set(fit.to_frame()["note"])
        assert fit.loglik == pytest.approx(independent.loglik, abs=1e-3)


def test_the_interval_of_a_rate_on_its_boundary():
    """It ends where holding the rate costs the likelihood half of the chi-squared quantile."""
    x = ms.MOExponential(np.eye(2), [1, 2]).rvs(100, random_state=0)
    fit = ms.MOExponential.fit(x)
    lower, upper = fit.conf_int().loc["rates[2]"]
    held = ms.MOExponential.fit(x, fix_rates=[None, None, upper])
    assert lower == 0 and 2 * (fit.loglik - held.loglik) == pytest.approx(3.8415, abs=0.01)


def test_an_infinite_coefficient_is_no_success():
    rows = DATA.assign(late=DATA["time"] > 3)
    with pytest.warns(ms.FitWarning, match="-inf"):
        fit = regress(rows, "time", event="event", covariates=["late"], dependence="none", baseline=[3])
    assert not fit.success and fit.to_frame()["note"].iloc[-1] == "to infinity"


def test_a_group_that_is_wholly_left_censored_is_no_success():
    is_early = DATA["id"] < 10
    upper = np.where(DATA["event"] | is_early, DATA["time"], np.inf)
    rows = DATA.assign(early=is_early, upper=upper, time=np.where(is_early, 0, DATA["time"]))
    with pytest.warns(ms.FitWarning, match=r"\+inf"):
        assert not regress(rows, "time", upper="upper", covariates=["early"], dependence="none").success


def test_a_raw_calendar_year_is_identified():
    rows = DATA.assign(year=2019 + DATA["id"] % 5)
    raw, centred = (
        regress(rows, "time", **PLAIN, covariates=f"I({year}) * dose + I(({year})**2)")
        for year in ("year", "year - 2021")
    )
    assert raw.success and raw.loglik == pytest.approx(centred.loglik, abs=1e-6)
    assert_allclose(raw.coef_stderr.iloc[-2:], centred.coef_stderr.iloc[-2:], rtol=1e-3)


def test_a_frailty_for_each_row_is_mentioned():
    assert "Without cluster=" in regress(DATA, "time", event="event").message
    assert "Without cluster=" not in regress(DATA, "time", **PLAIN).message


def test_spells_may_overlap_by_a_rounding_error():
    rows = DATA.assign(stop=DATA.groupby("id")["time"].cumsum())
    exact = rows.assign(start=rows.groupby("id")["stop"].shift(fill_value=0.0))
    rounded = exact.assign(start=exact["start"] * (1 - 2e-16))
    logliks = [regress(spells, "stop", start="start", **ROLES).loglik for spells in (exact, rounded)]
    assert logliks[0] == pytest.approx(logliks[1], abs=1e-8)


def test_frailties_under_a_multi_index():
    frailties = regress(DATA.set_index([DATA["site"].rename("centre"), DATA.index]), "time", event="event").frailties()
    assert frailties.index.nlevels == 2
    assert_allclose(frailties, regress(DATA, "time", event="event").frailties())
