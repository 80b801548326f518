"""Regressions against likelihoods written from the definition: an integral over the frailty, or a sum over causes."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from catalogue import assert_maximum, trial
from numpy.testing import assert_allclose
from scipy import special, stats

import mrf_stats as ms
from mrf_stats import regress
from mrf_stats.factors import Frailty, GammaFrailty

ROLES = {"event": "event", "cluster": "id", "covariates": ["dose", "arm"]}
LEVELS = np.exp(np.linspace(-40, 6, 1200))
FRAILTIES = {
    "gamma": lambda variance: stats.gamma(1 / variance, scale=variance),
    "inverse_gaussian": lambda variance: stats.invgauss(variance, scale=1 / variance),
}
BASELINES = {
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "exponential": lambda rate: stats.expon(scale=1 / rate),
    "gompertz": lambda rate, growth: stats.gompertz(rate / growth, scale=1 / growth),
    "lognormal": lambda sigma, scale: stats.lognorm(sigma, scale=scale),
    "loglogistic": lambda shape, scale: stats.fisk(shape, scale=scale),
}


@pytest.fixture(scope="module")
def data():
    return trial()


@pytest.fixture(scope="module")
def fit(data):
    return regress(data, "time", **ROLES)


def multiples(data, beta):
    return np.exp(beta[0] * data["dose"] + beta[1] * (data["arm"] == "treated")).to_numpy()


def by_cluster(data, values):
    return pd.DataFrame(values).groupby(data["id"].to_numpy()).sum().to_numpy()


@np.errstate(all="ignore")
def joint_with_levels(data, frailty, hazard, log_rate, multiple):
    """The log density of each cluster's data and each level of its frailty, and that of outliving its entry."""
    prior = frailty.logpdf(LEVELS) + np.log(LEVELS * np.log(LEVELS[1] / LEVELS[0]))
    rates, time = multiple[:, None] * LEVELS, data["time"].to_numpy()
    spent = hazard(time) - (hazard(data["start"]) if "start" in data else 0)
    terms = -rates * spent[:, None]
    exact = (data["upper"] == time if "upper" in data else data["event"]).to_numpy()[:, None]
    later = np.log(-np.expm1(-rates * (hazard(data["upper"]) - spent)[:, None])) if "upper" in data else 0
    terms += np.where(exact, np.log(rates) + log_rate(time)[:, None], later)
    before = -rates * (hazard(data["entry"])[:, None] if "entry" in data else 0)
    return by_cluster(data, terms) + prior, by_cluster(data, before) + prior


def integrated(data, theta, dependence="gamma", baseline="weibull"):
    law = BASELINES[baseline](*theta[1:-2])
    hazards = (lambda t: -law.logsf(t)), (lambda t: law.logpdf(t) - law.logsf(t))
    joint, before = joint_with_levels(data, FRAILTIES[dependence](theta[0]), *hazards, multiples(data, theta[-2:]))
    return np.sum(special.logsumexp(joint, axis=1) - special.logsumexp(before, axis=1))


@pytest.mark.parametrize(
    ("dependence", "baseline"), [("inverse_gaussian", "weibull"), *(("gamma", name) for name in BASELINES)]
)
def test_frailties_and_baselines(data, dependence, baseline):
    found = regress(data, "time", **ROLES, dependence=dependence, baseline=baseline)
    assert_maximum(found, lambda theta: integrated(data, theta, dependence, baseline))


def test_errors_are_the_inverse_curvature(data, fit):
    theta, errors = fit.to_frame()[["estimate", "stderr"]].to_numpy().T
    steps = np.diag(errors / 100)

    def curvature(a, b):
        return sum(s * t * integrated(data, theta + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4

    lower = np.array([[curvature(a, b) if j <= i else 0 for j, b in enumerate(steps)] for i, a in enumerate(steps)])
    assert_allclose(np.sqrt(np.diag(np.linalg.inv(-lower - np.tril(lower, -1).T))) / 100, 1, rtol=1e-3)
    ratios = fit.hazard_ratios(0.9)
    assert list(ratios.index) == ["dose", "arm[treated]"]
    assert_allclose(np.log(ratios["upper"]), theta[-2:] + 1.644854 * errors[-2:], rtol=1e-5)
    assert fit.kendall_tau == pytest.approx(theta[0] / (theta[0] + 2))


def test_intervals_with_delayed_entry(data):
    rows = data.assign(entry=np.where(data.index % 3, 0, 0.3 * np.floor(data["time"])))
    binned = rows["event"] & (rows.index % 2 == 0)
    rows["upper"] = np.where(binned, np.ceil(rows["time"]), np.where(rows["event"], rows["time"], np.inf))
    rows["time"] = np.where(binned, np.floor(rows["time"]), rows["time"])
    found = regress(rows, "time", **ROLES, upper="upper", entry="entry")
    assert_maximum(found, lambda theta: integrated(rows, theta))


def test_dozens_of_intervals_in_a_cluster():
    rows = trial(40, variance=0.5).assign(id=lambda rows: rows["id"] % 5).groupby("id").head(24)
    rows["time"] *= 1 + rows["id"] / 3
    binned = rows["event"] & (rows["dose"] < 1)
    rows["upper"] = np.where(binned, np.ceil(4 * rows["time"]) / 4, np.where(rows["event"], rows["time"], np.inf))
    rows["time"] = np.where(binned, rows["upper"] - 0.25, rows["time"])
    found = regress(rows, "time", **ROLES, upper="upper")
    assert_maximum(found, lambda theta: integrated(rows, theta))
    apart = regress(rows, "time", **ROLES | {"cluster": None}, upper="upper", dependence="none")
    assert found.test_independence().statistic == pytest.approx(2 * (found.loglik - apart.loglik))
    assert found.frailties().mean() == pytest.approx(1, abs=1e-3)  # as the score of the baseline's scale is 0


def test_cancellation_among_corners_does_not_reach_the_errors():
    rows = trial(24, variance=0).query("event").assign(id=lambda rows: np.arange(len(rows)) // 6)
    rows = rows.assign(upper=1.12 * rows["time"], dose=rows["dose"] + 2)
    options = {"covariates": ["dose"], "upper": "upper", "dependence": "none", "errors": "model"}
    joint, apart = regress(rows, "time", cluster="id", **options), regress(rows, "time", **options)
    assert_allclose(joint.to_frame()["stderr"], apart.to_frame()["stderr"], rtol=2e-3)


@pytest.mark.parametrize("factors", [ms.Gamma, [GammaFrailty(1.0), 0.1]])
def test_covariates_multiply_the_loadings_of_any_factor(factors):
    rows = shocked(trial(25)).groupby("id").head(3)
    found = regress(rows, "time", **ROLES, dependence=factors)
    clusters = [(own, own["time"].to_numpy(), ~own["event"].to_numpy()) for _, own in rows.groupby("id")]
    assert sum(found.predict(own).logpdf(t, censored=c) for own, t, c in clusters) == pytest.approx(found.loglik)


def test_delayed_entry_of_exact_times(data):
    rows = data.assign(entry=np.where(data.index % 3, 0, 0.3 * np.floor(data["time"])))
    assert_maximum(regress(rows, "time", **ROLES, entry="entry"), lambda theta: integrated(rows, theta))


def test_strata_and_cut_times(data):
    def loglik(theta):
        own = theta[1:-2].reshape(2, 3)[data["site"]]

        def hazard(t):
            return (own * np.clip(t[:, None] - [0, 1.5, 3], 0, [1.5, 1.5, np.inf])).sum(1)

        def log_rate(t):
            return np.log(own[np.arange(len(t)), np.searchsorted([1.5, 3], t)])

        joint = joint_with_levels(data, FRAILTIES["gamma"](theta[0]), hazard, log_rate, multiples(data, theta[-2:]))[0]
        return special.logsumexp(joint, axis=1).sum()

    assert_maximum(regress(data, "time", **ROLES, baseline=[1.5, 3], strata="site"), loglik)


def test_recurrent_events(data):
    rows = data.sort_values(["id", "dose"]).assign(gap=lambda rows: rows["time"] / 3)
    rows["time"] = rows.groupby("id")["gap"].cumsum()
    rows["start"] = rows.groupby("id")["time"].shift(fill_value=0)
    found = regress(rows.sample(frac=1, random_state=0), "time", **ROLES, start="start")
    assert_maximum(found, lambda theta: integrated(rows, theta))
    assert found.plot().get_ylabel() == "mean number of events"
    assert regress(rows, "time", **ROLES, start="start", dependence="none").plot().lines
    assert found.test_independence().statistic > 0
    with pytest.raises(ValueError, match="start='start' lies inside an earlier row"):
        regress(rows.assign(start=rows["start"] * 0.9), "time", **ROLES, start="start")


@pytest.mark.parametrize("baseline", ["exponential", "gompertz", "loglogistic", [1.0]], ids=str)
def test_mean_events_are_plotted_under_any_baseline(data, baseline):
    rows = data.drop_duplicates("id").assign(start=0.0)
    found = regress(rows, "time", event="event", start="start", dependence="none", baseline=baseline)
    times, events = found.plot().lines[0].get_data()
    assert_allclose(events, -found.predict(rows[:1]).logsf(times[:, None]))


def test_marginal_hazards_under_a_clayton_copula(data):
    def loglik(theta):
        v, law, failed = theta[0], BASELINES["weibull"](*theta[1:3]), data["event"].to_numpy()
        hazard = -law.logsf(data["time"]) * multiples(data, theta[-2:])
        own = law.logpdf(data["time"]) - law.logsf(data["time"]) + np.log(multiples(data, theta[-2:])) + v * hazard
        load, count = by_cluster(data, np.column_stack([np.expm1(v * hazard), failed])).T
        return own @ failed + np.sum(np.log(special.poch(1 / v, count) * v**count) - (1 / v + count) * np.log1p(load))

    found = regress(data, "time", **ROLES, marginal=True)
    assert_maximum(found, loglik)
    law, row = BASELINES["weibull"](*found.to_frame()["estimate"][1:3]), data.head(1)
    assert found.predict(row).sf([2.0]) == pytest.approx(law.sf(2.0) ** multiples(row, found.coef.to_numpy())[0])


def shocked(data):
    common = 3 * np.random.default_rng(1).exponential(3, data["id"].max() + 1)[data["id"]] ** (1 / 1.8)
    return data.assign(time=np.minimum(data["time"], common), event=data["event"] | (common < data["time"]))


def test_a_common_shock_kills_regardless_of_covariates():
    rows = shocked(trial(variance=0))

    def loglik(theta):
        rate, law, total = theta[0], BASELINES["weibull"](*theta[1:3]), 0.0
        time, failed, own = rows["time"].to_numpy(), rows["event"].to_numpy(), multiples(rows, theta[-2:])
        hazard, slope = -law.logsf(time), law.pdf(time) / law.sf(time)
        for places in rows.groupby("id").indices.values():
            last = places[time[places] == time[places].max()]
            early = np.setdiff1d(places[failed[places]], last)
            total += np.log(own[early] * slope[early]).sum() - own[places] @ hazard[places] - rate * hazard[last[0]]
            total += failed[last[0]] * np.log(slope[last[0]] * (rate + own[last[0]] * (len(last) == 1)))
        return total

    found = regress(rows, "time", **ROLES, dependence="shock")
    assert_maximum(found, loglik)
    assert found.test_independence().pvalue == 0
    pair, rate = rows.head(2).drop(columns="id"), found.to_frame().loc["common shock rate", "estimate"]
    share = rate / (rate + multiples(pair, found.coef.to_numpy()).sum())
    assert found.predict(pair).tie_probability() == pytest.approx(share)
    assert "count as separate failures" in regress(rows, "time", **ROLES).message


def test_a_common_shock_with_intervals():
    rows = shocked(trial(60, variance=0)).groupby("id").head(2).reset_index(drop=True)
    rows["upper"] = np.where(rows["event"], np.ceil(rows["time"]), np.inf)
    rows["time"] = np.where(rows["event"], np.floor(rows["time"]), rows["time"])

    def loglik(theta):
        ends = -BASELINES["weibull"](*theta[1:3]).logsf(rows[["time", "upper"]].to_numpy())
        own, total = multiples(rows, theta[-2:]), 0.0
        for places in rows.groupby("id").indices.values():
            sides = np.array(list(np.ndindex(*[2] * len(places))))
            corners = ends[places, sides]
            total += np.log((-1.0) ** sides.sum(1) @ np.exp(-corners @ own[places] - theta[0] * corners.max(1)))
        return total

    found = regress(rows, "time", upper="upper", cluster="id", covariates=ROLES["covariates"], dependence="shock")
    assert_maximum(found, loglik)


def test_overlapping_factors_through_members():
    exposure = ms.Exposure([[1, 0], [1, 1], [0, 1]], components=["left", "middle", "right"])
    rng = np.random.default_rng(0)
    rates, dose = rng.gamma([0.8, 2.0], size=(400, 2)) @ exposure.matrix.T, rng.normal(size=(400, 3))
    times = 2 * rng.exponential(size=(400, 3)) / rates / np.exp(0.5 * dose)
    rows = pd.DataFrame({"id": np.repeat(range(400), 3), "part": [*exposure.components] * 400, "time": times.ravel()})
    rows = rows.assign(dose=dose.ravel()).drop(index=range(0, 1200, 7)).sample(frac=1, random_state=0)
    options = {"cluster": "id", "covariates": ["dose"], "baseline": "exponential", "exposure": exposure}
    found = regress(rows, "time", member="part", dependence=GammaFrailty(1.0), **options)
    wide = rows.pivot(index="id", columns="part")

    def loglik(theta):
        speed, seen = theta[2] * np.exp(theta[3] * wide["dose"].fillna(0).to_numpy()), wide["time"].notna().to_numpy()
        model = ms.MRFPareto(exposure, theta[:2])
        return model.logpdf(wide["time"].fillna(0).to_numpy() * speed, censored=~seen).sum() + np.log(speed[seen]).sum()

    assert_maximum(found, loglik)
    assert found.kendall_tau.loc["left", "right"] == 0
    assert found.frailties().shape == (400, 2)
    with pytest.raises(ValueError, match="member='part' repeats within a cluster"):
        regress(rows.assign(id=rows["id"] // 2), "time", member="part", dependence=GammaFrailty(1.0), **options)


@pytest.mark.parametrize(
    ("name", "factors"),
    [
        ("gamma", GammaFrailty(1.0)),
        ("stable", Frailty(ms.Stable(0.5))),
        ("inverse_gaussian", Frailty(ms.InverseGaussian(1))),
    ],
)
def test_factors_agree_with_their_names(data, name, factors):
    named, own = (regress(data, "time", **ROLES, dependence=dependence) for dependence in (name, factors))
    assert own.success
    assert (own.loglik, own.aic, own.kendall_tau) == pytest.approx((named.loglik, named.aic, named.kendall_tau), 1e-5)
    assert_allclose(own.coef_stderr, named.coef_stderr, rtol=1e-3)


def test_posterior_means_and_predictions(data, fit):
    variance, shape, scale, *beta = fit.to_frame()["estimate"]
    spent = (data["time"] / scale) ** shape * multiples(data, beta)
    load, count = by_cluster(data, np.column_stack([spent, data["event"]])).T
    assert_allclose(fit.frailties(), (1 + variance * count) / (1 + variance * load), rtol=1e-9)
    total = sum(
        fit.predict(rows).logpdf(rows["time"].to_numpy(), censored=~rows["event"].to_numpy())
        for _, rows in data.groupby("id")
    )
    assert total == pytest.approx(fit.loglik)
    pair = data.head(2).drop(columns="id")
    first, second = multiples(pair, beta) * (np.array([1.0, 2.0]) / scale) ** shape
    expected = (1 + variance * second / (1 + variance * first)) ** (-1 / variance - 1)
    assert fit.predict(pair).given(at={0: 1.0}).marginal(0).sf(2.0) == pytest.approx(expected)


def test_origins_units_and_containers_change_nothing(data, fit):
    moved = data.assign(dose=data["dose"] + 2000, time=data["time"] * 3e7, id="clinic " + data["id"].astype(str))
    found = regress(pl.DataFrame(moved[::-1].to_dict("list")), "time", **ROLES)
    assert found.loglik + data["event"].sum() * np.log(3e7) == pytest.approx(fit.loglik, abs=1e-6)
    assert_allclose([found.coef, found.coef_stderr], [fit.coef, fit.coef_stderr], rtol=1e-4)
    assert found.predict(moved.head(1)).sf([6e7]) == pytest.approx(fit.predict(data.head(1)).sf([2]), rel=1e-4)


def test_weights_count_clusters(data):
    weighted = regress(data.assign(n=data["id"] % 3), "time", **ROLES, weights="n")
    repeated = pd.concat([data[data["id"] % 3 > 0], data[data["id"] % 3 == 2].assign(id=lambda rows: -rows["id"])])
    plain = regress(repeated, "time", **ROLES)
    assert (weighted.loglik, weighted.bic) == pytest.approx((plain.loglik, plain.bic))
    assert_allclose(weighted.coef_stderr, plain.coef_stderr, rtol=1e-4)


def test_many_rows_are_summed_in_blocks_from_a_sampled_start(data, fit):
    copies = pd.concat([data.assign(id=data["id"] + 1000 * k) for k in range(400)])
    found = regress(copies, "time", **ROLES)
    assert found.loglik == pytest.approx(400 * fit.loglik, abs=1e-4)
    assert_allclose(20 * found.to_frame()["stderr"], fit.to_frame()["stderr"], rtol=1e-4)


def test_formulas_and_pickles(data):
    coded = data.assign(both=data["dose"] * (data["arm"] == "treated"))
    plain = regress(coded, "time", **ROLES | {"covariates": ["dose", "arm", "both"]})
    found = pickle.loads(pickle.dumps(regress(data, "time", **ROLES | {"covariates": "center(dose) * arm"})))
    assert found.loglik == pytest.approx(plain.loglik)
    assert found.predict(data.head(1)).sf([2]) == pytest.approx(plain.predict(coded.head(1)).sf([2]), rel=1e-4)
    assert "center(dose):arm[T.treated]" in str(found.summary())


def test_a_vanishing_frailty_is_an_ordinary_estimate(data, fit):
    rows = trial(variance=0)
    rows["id"] = rows["time"].rank().astype(int) % 100  # spreads each cluster more evenly than chance would
    found, plain = (regress(rows, "time", **ROLES, dependence=name, errors="model") for name in ("gamma", "none"))
    assert found.success
    assert (found.kendall_tau, found.test_independence().pvalue) == (0, 1)
    assert found.loglik == pytest.approx(plain.loglik)
    assert_allclose(found.coef_stderr, plain.coef_stderr, rtol=1e-4)
    assert_allclose(found.frailties(), 1)
    apart = regress(data, "time", **ROLES, dependence="none")
    statistic = 2 * (fit.loglik - apart.loglik)
    assert fit.test_independence() == pytest.approx((statistic, stats.chi2.sf(statistic, 1) / 2), rel=1e-4, abs=0)
    assert ms.compare([apart, fit])["loglik"].iloc[0] == fit.loglik


def test_resampled_and_profile_intervals(fit):
    errors = fit.bootstrap(20, random_state=0).stderr
    assert_allclose(errors["coef"], fit.coef_stderr, rtol=0.5)  # three standard errors of 20 replicates
    assert_allclose(fit.conf_int(method="profile").loc["dose"], fit.conf_int().loc["dose"], rtol=0.02)


def test_plots(data, fit):
    ax = fit.plot(by="arm")
    fitted, steps = ax.lines[:2]
    own = data[data["arm"] == "control"]
    estimate = stats.ecdf(stats.CensoredData.right_censored(own["time"], ~own["event"])).sf
    assert_allclose(steps.get_ydata(), estimate.evaluate(steps.get_xdata()))
    assert np.abs(fitted.get_ydata() - estimate.evaluate(fitted.get_xdata())).max() < 0.1
    assert_allclose(fit.plot("hazard_ratios").lines[0].get_xdata(), np.exp(fit.coef))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {"more": lambda d: 2 * d["dose"] + 1},
            {"covariates": ["dose", "arm", "more"]},
            r"'dose', 'more'\] are collin",
        ),
        ({"dose": 3.0}, {}, "'dose' is constant"),
        ({}, {"covariates": ["site"], "strata": "site"}, "collinear, given the strata"),
        ({"arm": lambda d: d["arm"].where(d["event"], "lost")}, {}, "level 'lost' of the column 'arm' has no failure"),
        ({"dose": lambda d: d["dose"].abs() * ~d["event"]}, {}, r"\['dose'\] separate"),
        ({"dose": lambda d: d["dose"].where(d.index > 4)}, {}, r"'dose' is missing in 5 rows \(0, 1, 2, ...\)"),
        ({"event": lambda d: d["event"] + 1}, {}, "event='event' must hold 1 or True"),
        ({"seen": lambda d: d["time"] + (d.index == 7)}, {"entry": "seen"}, "entry='seen' is after the time in row 7"),
        ({"top": lambda d: d["time"] / 2}, {"upper": "top"}, "upper='top' is below the time"),
        ({"time": lambda d: pd.to_timedelta(d["time"], "D")}, {}, "days"),
        ({"n": lambda d: d.index}, {"weights": "n"}, "varies within a cluster"),
        ({}, {"covariates": ["age"]}, "covariates='age' does not name one column"),
        ({}, {"dependence": "lognormal"}, "dependence='lognormal'"),
        ({}, {"dependence": "stable", "cluster": None}, "Every cluster has one row"),
        ({}, {"baseline": [2, 1]}, "increasing cut times"),
        ({"from": 0}, {"start": "from", "dependence": "shock", "cluster": None}, "start= needs frailties"),
    ],
)
def test_bad_input_is_named(data, change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        regress(data.assign(**change), "time", **ROLES | options)


def test_predictions_need_known_levels_and_one_cluster(data, fit):
    with pytest.raises(ValueError, match="'arm' has the level 'placebo', which the fit has not seen"):
        fit.predict({"dose": [0.0], "arm": ["placebo"]})
    with pytest.raises(ValueError, match="several values of 'id'"):
        fit.predict(data)
    pd.testing.assert_frame_equal(data, trial())
