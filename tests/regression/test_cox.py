"""Cox's baseline, against a direct maximisation over all the jumps, with frailties from their Laplace transforms."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mrf_stats as ms


def simulated(clusters, size, variance, seed=0):
    rng = np.random.default_rng(seed)
    cluster, x = np.repeat(np.arange(clusters), size), rng.normal(size=clusters * size)
    frailty = rng.gamma(1 / variance, variance, clusters) if variance else np.ones(clusters)
    times, ends = rng.exponential(size=len(x)) / frailty[cluster] / np.exp(0.7 * x), rng.uniform(0.5, 4, len(x))
    return pd.DataFrame({"id": cluster, "x": x, "time": np.minimum(times, ends), "event": times <= ends})


def cox(data, **options):
    return ms.regress(
        data, "time", **{"event": "event", "cluster": "id", "covariates": ["x"], "baseline": "cox"} | options
    )


def small_data(origin):
    """Pairs with equal times, two strata and weights. Spells leave gaps, and entries come late."""
    data = simulated(24, 2, 1.0, seed=6)
    data = data.assign(time=data["time"] ** 0.6 * 2.0 ** (data["id"] % 5 - 1))
    data = data.assign(time=np.ceil(data["time"] * 8) / 8, half=data["id"] % 2, count=1 + (data["id"] % 3 == 0))
    if origin == "start":
        first_ends = data["time"].shift().where(data.index % 2 == 1, -0.25) + 0.25
        return data.assign(start=first_ends, time=data["time"] + first_ends)
    return data.assign(entry=np.where(data["id"] % 4 == 0, data["time"] / 2, 0))


# The Laplace exponent and its first two derivatives, which is all that clusters of two need.
EXPONENTS = {
    "gamma": lambda s, v: (np.log1p(v * s) / v, 1 / (1 + v * s), -v / (1 + v * s) ** 2),
    "inverse_gaussian": lambda s, v: (
        (np.sqrt(1 + 2 * v * s) - 1) / v,
        (1 + 2 * v * s) ** -0.5,
        -v * (1 + 2 * v * s) ** -1.5,
    ),
    "stable": lambda s, a: (s**a, a * s ** (a - 1), a * (a - 1) * s ** (a - 2)),
}


def direct_loglik(data, dependence):
    """The log-likelihood as a function of the frailty's number, the coefficient and the log jumps; and the deaths."""
    deaths = data[data["event"]].groupby(["half", "time"])["count"].sum()
    half, at = (deaths.index.get_level_values(k).to_numpy() for k in (0, 1))
    column = {name: data.get(name, 0 * data["time"]).to_numpy()[:, None] for name in ("half", "time", "start", "entry")}
    in_stratum = column["half"] == half
    at_risk = in_stratum & (column["start"] < at) & (at <= column["time"])
    before_entry, fails_at = (
        in_stratum & (at <= column["entry"]),
        in_stratum & (at == column["time"]) & data[["event"]].to_numpy(),
    )
    x, failures, weights = (
        data["x"].to_numpy(),
        data["event"].to_numpy().reshape(-1, 2).sum(1),
        data["count"].to_numpy(),
    )

    def loglik(numbers):
        frailty, beta, log_jumps = numbers[0], numbers[1], numbers[2:]
        totals = (
            (np.exp(beta * x) * (mask @ np.exp(log_jumps))).reshape(-1, 2).sum(1) + 1e-100
            for mask in (at_risk, before_entry)
        )
        (psi, first, second), (psi_at_entry, _, _) = (EXPONENTS[dependence](total, frailty) for total in totals)
        by_cluster = np.log(np.choose(failures, [1, first, first**2 - second])) - psi + psi_at_entry
        return weights[::2] @ by_cluster + weights @ (fails_at * (log_jumps + beta * x[:, None])).sum(1)

    return loglik, deaths.to_numpy()


@pytest.mark.parametrize("origin", ["start", "entry"])
@pytest.mark.parametrize("dependence", EXPONENTS)
def test_the_maximum_and_the_errors_are_those_over_all_the_jumps(dependence, origin):
    data = small_data(origin)
    fit = cox(data, dependence=dependence, strata="half", weights="count", errors="model", **{origin: origin})
    loglik, deaths = direct_loglik(data, dependence)
    bounds = [(1e-3, 1 if dependence == "stable" else 50)] + [(None, None)] * (len(deaths) + 1)
    start = np.concatenate([[0.7, 0], np.full(len(deaths), -2)])
    best = optimize.minimize(lambda v: -loglik(v), start, jac="3-point", bounds=bounds, tol=1e-14)
    assert fit.success and "boundary" not in fit.message
    assert_allclose(fit.loglik, deaths @ (1 - np.log(deaths)) - best.fun, atol=1e-6)
    table = fit.to_frame()
    assert_allclose(table["estimate"], best.x[:2], rtol=2e-4)
    steps = 1e-3 * np.eye(len(start))
    hessian = [
        [sum(i * k * loglik(best.x + i * a + k * b) for i in (-1, 1) for k in (-1, 1)) for a in steps] for b in steps
    ]
    assert_allclose(table["stderr"], np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / -4e-6)))[:2], rtol=1e-3)


DATA = simulated(150, 3, 0.8)


@cache
def gamma_fit():
    return cox(DATA)


def test_errors_match_a_bootstrap_of_clusters_also_for_a_prediction():
    fit, rows = gamma_fit(), {"x": [1.0]}
    boot = fit.bootstrap(120, random_state=0)
    assert_allclose(boot.samples.std(), fit.to_frame()["stderr"], rtol=0.25)
    by_delta, by_boot = (source.estimate(lambda model: model.sf([[0.1], [1]]), rows=rows) for source in (fit, boot))
    assert_allclose(by_delta["stderr"], by_boot["stderr"], rtol=0.25)


def test_without_covariates_or_a_frailty_it_is_nelson_aalen_with_its_errors():
    data = simulated(200, 1, 0.0)
    fit = cox(data, covariates=None, cluster=None, dependence="none")
    ordered = data.sort_values("time").assign(at_risk=np.arange(200, 0, -1)).query("event")
    times, jumps = ordered["time"].to_numpy(), 1 / ordered["at_risk"].to_numpy()
    chosen, row = [0, 10, 80, len(times) - 1], pd.DataFrame(index=[0])
    table = fit.estimate(lambda model: -model.marginal(0).logsf(times[chosen]), rows=row)
    assert_allclose(table["estimate"], np.cumsum(jumps)[chosen], rtol=1e-9)
    assert_allclose(table["stderr"], np.sqrt(np.cumsum(jumps**2))[chosen], rtol=0.007)
    assert_allclose(-fit.predict(row).logsf([times[:2].mean()]), jumps[0] + jumps[1] / 2, rtol=1e-9)


def test_clustered_errors_of_a_prediction_allow_for_copies():
    """Three copies of each row say no more than one, if they are known to be a cluster."""
    once = simulated(150, 1, 0.0)
    errors = [
        cox(data, dependence="none").estimate(lambda model: model.sf([1.0]), rows={"x": [0.5]})["stderr"]
        for data in (once, pd.concat([once] * 3))
    ]
    assert_allclose(*errors, rtol=1e-3)


def test_a_prediction_warns_after_the_last_failure_and_can_be_stored():
    fit = gamma_fit()
    last, model = DATA["time"][DATA["event"]].max(), fit.predict({"x": [0.0, 1.0]})
    assert 0 < model.given(at={0: 0.2}).marginal(0).median() < last and "knows nothing after" in fit.message
    for copy in (pickle.loads(pickle.dumps(model)), ms.from_dict(json.loads(json.dumps(model.to_dict())))):
        with pytest.warns(ms.ApproximationWarning, match="knows nothing after"):
            assert copy.sf([last + 1, 0]) == model.sf([last, 0]) and copy == model
    reopened = pickle.loads(pickle.dumps(fit))
    assert reopened.summary() == fit.summary()
    assert_allclose(reopened.predict({"x": [0.0, 1.0]}).sf([1, 1]), model.sf([1, 1]), rtol=1e-9)


def test_it_is_a_regression_like_the_others():
    fit, independent = gamma_fit(), cox(DATA, dependence="none")
    assert_allclose(fit.test_independence().statistic, 2 * (fit.loglik - independent.loglik), rtol=1e-7)
    variance, curve = fit.to_frame()["estimate"].iloc[0], fit.predict({"x": [0.0]}).baseline[0]
    ends = np.minimum(DATA["time"], curve.times[-2])
    last_jumps = np.append(0, curve.times)[np.searchsorted(curve.times, ends, "right")]
    sums = DATA.assign(hazard=curve.cumulative(last_jumps) * np.exp(fit.coef["x"] * DATA["x"])).groupby("id").sum()
    assert_allclose(fit.frailties(), (1 + variance * sums["event"]) / (1 + variance * sums["hazard"]), rtol=1e-9)
    assert_allclose(fit.conf_int(method="profile"), fit.conf_int(), rtol=0.1)
    assert fit.plot().lines and list(ms.compare([independent, fit])["parameters"]) == [2, 1]
    for other in (cox(DATA, baseline="weibull"), cox(DATA.assign(half=DATA["id"] % 2), strata="half")):
        with pytest.raises(ValueError, match="units of its own"):
            ms.compare([fit, other])


@pytest.mark.parametrize("dependence", EXPONENTS)
def test_few_large_clusters_and_a_variance_of_0(dependence):
    fit = cox(simulated(5, 120, 0.8), dependence=dependence)
    assert fit.success and abs(fit.coef["x"] - 0.7) < 4 * fit.coef_stderr["x"] and fit.test_independence().pvalue < 1e-9
    evenly = simulated(60, 2, 0.0).assign(id=lambda data: np.minimum(rank := stats.rankdata(data["time"]), 121 - rank))
    fit = cox(evenly, dependence=dependence)
    assert fit.success and "boundary" in fit.message and fit.kendall_tau == 0 and fit.conf_int().notna().all(axis=None)
    assert_allclose(fit.coef, cox(evenly, dependence="none").coef, rtol=1e-6)


def test_an_infinite_coefficient_and_a_calendar_year():
    with pytest.warns(ms.FitWarning, match="infinity"):
        assert not cox(DATA.assign(x=1.0 * (DATA["time"] < 0.2)), dependence="none").success
    assert_allclose(
        cox(DATA.assign(x=DATA["x"] + 2000)).to_frame().iloc[:, :2], gamma_fit().to_frame().iloc[:, :2], rtol=1e-5
    )


@pytest.mark.parametrize(
    "options", [{"dependence": "shock"}, {"marginal": True}, {"upper": "late", "event": None}], ids=str
)
def test_what_is_refused_names_a_baseline_that_works(options):
    data = DATA[:90].assign(late=DATA["time"] + 0.5)
    with pytest.raises(ValueError, match="use baseline='weibull'"):
        cox(data, **options)
    assert cox(data, baseline="weibull", **options).success
