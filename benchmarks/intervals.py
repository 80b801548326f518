"""Bias and coverage of 95% intervals: python benchmarks/intervals.py [replications] [words of the cases to run]"""

import os

import pandas as pd
from scipy import stats

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import mrf_stats as ms

PAIR, TRIPLE = ms.Exposure.common_shock(2), ms.Exposure.common_shock(3)
MO, ARNOLD = ms.MOExponential(TRIPLE, [1, 2, 1.5, 0.7]), ms.MRFPareto(3, 2.0, [1, 2, 5])
PARETO = ms.MRFPareto(2, 3.0, [1, 2])
SHOCKS = ms.ShockCopula([0.3, 0.25, 0.3], [0.6, 0.5], [4.0, 6.0], "clayton")
WEIBULLS = [stats.weibull_min(1.5, scale=2), stats.weibull_min(0.8, scale=5)]
LOGISTIC = ms.FactorModel(2, ms.factors.Frailty(ms.Stable(0.6)))
# The model, the rows, whether values are censored, and the keywords of fit.
TABLES = {
    "MRFPareto, censored": (ARNOLD, 500, True, {}),
    "MRFPareto, comonotonic": (
        ms.MRFPareto.asimit([0.6, 0.8, 0.9], [2, 8]),
        1000,
        False,
        {"exposure": PAIR, "comonotonic": [2]},
    ),
    "MOExponential, censored": (MO, 300, True, {}),
    "MOExponential, Gamma": (
        ms.MOExponential(4, 0.5 * ms.Gamma(0.8)),
        300,
        False,
        {"exposure": 4, "subordinator": ms.Gamma},
    ),
    "MSMVE_F1, Gamma": (ms.MSMVE_F1(2, ms.Gamma(0.5), [1, 3]), 300, False, {"subordinator": ms.Gamma}),
    "MSMVE_F1, Stable": (ms.MSMVE_F1(3, ms.Stable(0.5), [1, 2, 3]), 500, False, {}),
    "MSMVE_F2, CompoundPoisson, censored": (
        ms.MSMVE_F2(2, ms.CompoundPoisson(1.0), [1, 3]),
        400,
        True,
        {"subordinator": ms.CompoundPoisson},
    ),
    "ShockCopula, Clayton": (SHOCKS, 3000, False, {}),
    "MOExponential, pairwise": (MO, 300, False, {"method": "pairwise"}),
    "MOExponential, moments": (MO, 500, False, {"method": "moments"}),
    "MOExponential, rounded": (ms.MOExponential(PAIR, [1, 2, 1]), 400, False, {"resolution": 0.1}),
    "MRFPareto, ranks, censored": (ms.MRFPareto(2, 1.0), 500, True, {"margins": "ranks"}),
    "MSMVE_F2, Gamma, ranks": (
        ms.MSMVE_F2(3, ms.Gamma(0.5)),
        500,
        False,
        {"margins": "ranks", "subordinator": ms.Gamma},
    ),
    "MOExponential, a rare common shock": (ms.MOExponential(PAIR, [1, 2, 0.02]), 300, False, {}),
    "MRFPareto, a weak common frailty": (ms.MRFPareto(PAIR, [1.5, 2, 0.15], [1, 3]), 500, False, {"exposure": PAIR}),
}


def true_values(model):
    numbers = []
    for name, value in model.params.items():
        if name in ("shape", "scale", "gamma", "lam", "beta", "rates", "subordinator"):
            for entry in value:
                parts = [entry.multiplier, entry.base] if hasattr(entry, "multiplier") else [entry]
                numbers += [part if isinstance(part, float) else next(iter(vars(part).values())) for part in parts]
    return np.array(numbers)


def table(model, rows, is_censored, options, rng):
    x = model.rvs(rows, random_state=rng)
    limits = rng.exponential(size=(rows, 1)) * 5 * model.value_at_risk(0.5) if is_censored else np.inf
    x, censored = np.minimum(x, limits), x > limits
    if "resolution" in options:
        x = np.round(x / options["resolution"]) * options["resolution"]
    return type(model).fit(x, censored=censored, **options), true_values(model)


def wrong_model(rng):
    """Exponential shocks fitted to Weibull pairs without ties. The best rates are one over the means."""
    margins = [stats.weibull_min(0.6), stats.weibull_min(0.7, scale=3)]
    x = ms.MRFPareto(2, 1.0).with_margins(margins).rvs(500, random_state=rng)
    return ms.MOExponential.fit(x, exposure=np.eye(2)), [1 / margin.mean() for margin in margins]


def maxima(rng):
    margins = [stats.genextreme(0.1, 3.6, 0.2), stats.genextreme(-0.1, 2.5, 0.3)]
    x = LOGISTIC.with_margins(margins, reflect=True).rvs(200, random_state=rng)
    return LOGISTIC.fit(x, margins=stats.genextreme, reflect=True), [1, 0.6, *margins[0].args, *margins[1].args]


def tied_margins(rng):
    x = ms.MOExponential(PAIR, [0.3, 0.3, 0.4]).with_margins(WEIBULLS).rvs(400, random_state=rng)
    return ms.MOExponential.fit(x, margins=stats.weibull_min), [0.3, 0.3, 0.4, 1.5, 2, 0.8, 5]


def intervals(rng):
    """Each value is seen between two visits, which come every 0.5 to 1.5 units of time."""
    x, step = ARNOLD.rvs(400, random_state=rng), rng.uniform(0.5, 1.5, (400, 1))
    low = np.floor(x / step) * step
    return ms.MRFPareto.fit(low, upper=low + step), true_values(ARNOLD)


def delayed_entry(rng):
    x, entry = ARNOLD.rvs(900, random_state=rng), rng.exponential(0.1, (900, 3)) * [1, 2, 5]
    seen = (x > entry).all(1)
    return ms.MRFPareto.fit(x[seen], entry=entry[seen]), true_values(ARNOLD)


def regression(kind, rng):
    """200 clusters of about four rows, with two covariates, a Weibull baseline and about a third censored."""
    cluster, x = rng.integers(200, size=800), rng.normal(size=(800, 2))
    level = np.ones(200) if kind == "shock" else rng.gamma(2, 0.5, 200)
    hazard = rng.exponential(size=800) / level[cluster] / np.exp(x @ [0.5, -0.3])
    hazard = np.minimum(hazard, rng.exponential(1 / 0.3, 200)[cluster]) if kind == "shock" else hazard
    times, ends = 10 * hazard ** (1 / 1.4), rng.uniform(5, 25, 800)
    data = pd.DataFrame({"time": np.minimum(times, ends), "event": times <= ends, "id": cluster})
    data, options = data.assign(a=x[:, 0], b=x[:, 1]), {"dependence": "shock"} if kind == "shock" else {}
    if kind == "entry":
        data["entry"], options = rng.uniform(0, 2, 800), {"entry": "entry"}
        data = data[(data["time"] > data["entry"]).groupby(data["id"]).transform("all")]
    if kind == "cox":
        fit = ms.regress(data, "time", event="event", cluster="id", covariates=["a", "b"], baseline="cox")
        return fit, [0.5, 0.5, -0.3]
    fit = ms.regress(data, "time", event="event", cluster="id", covariates=["a", "b"], **options)
    return fit, [*([1, 0.3] if kind == "shock" else [0.5]), 1.4, 10, 0.5, -0.3]


# Each case draws data and returns their fit and the true parameters.
CASES = {name: partial(table, *case) for name, case in TABLES.items()} | {
    "MOExponential, wrong for the data": wrong_model,
    "Logistic maxima, fitted GEV margins": maxima,
    "MOExponential with ties, fitted Weibull margins": tied_margins,
    "MRFPareto, intervals": intervals,
    "MRFPareto, delayed entry": delayed_entry,
    "regress, gamma frailty": partial(regression, "gamma"),
    "regress, gamma frailty, delayed entry": partial(regression, "entry"),
    "regress, common shock": partial(regression, "shock"),
    "regress, gamma frailty, Cox's baseline": partial(regression, "cox"),
    "estimate, expected shortfall at 99%": partial(table, PARETO, 1000, False, {}),
    "estimate, mean life of two out of three": partial(table, MO, 100, True, {}),
    "estimate, survival at 0.99, 0.5 and 0.001": partial(table, MO, 100, True, {}),
    "estimate, survival under Cox's baseline": partial(regression, "cox"),
}
# For the cases of estimate: the statistic, the true model, and any rows.
STATISTICS = {
    "estimate, expected shortfall at 99%": (lambda model: model.marginal(0).cte(0.99), PARETO, None),
    "estimate, mean life of two out of three": (lambda model: model.order_statistic(2).mean(), MO, None),
    "estimate, survival at 0.99, 0.5 and 0.001": (
        lambda model: model.min().sf(MO.min().isf([0.99, 0.5, 0.001])),
        MO,
        None,
    ),
    "estimate, survival under Cox's baseline": (
        lambda model: model.marginal(0).sf([2, 8, 15]),
        ms.MRFPareto(1, 2.0, 2.0).with_baseline(stats.weibull_min(1.4, scale=10)),
        {"a": [0.0], "b": [0.0]},
    ),
}


def replicate(name, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.FitWarning)
        fit, truth = CASES[name](np.random.default_rng([seed, list(CASES).index(name)]))
        if name in STATISTICS:
            statistic, model, rows = STATISTICS[name]
            return fit.success, fit.nobs, fit.estimate(statistic, rows=rows).assign(truth=statistic(model))
        return fit.success, fit.nobs, fit.to_frame().assign(truth=truth).query("note != 'fixed'")


def main(replications=500, *words):
    print("| Case | runs | rows | parameters | largest bias | in deviations | coverage | without interval | failed |")
    print("|---|---|---|---|---|---|---|---|---|")
    with ProcessPoolExecutor(int(os.environ.get("WORKERS", os.cpu_count()))) as pool:
        for name in [name for name in CASES if not words or any(word in name for word in words)]:
            successes, rows, tables = zip(*pool.map(partial(replicate, name), range(int(replications))))
            columns = ["truth", "estimate", "lower", "upper"]
            truth, estimate, lower, upper = np.array([t[columns].to_numpy().T for t in tables]).swapaxes(0, 1)
            bias, has_interval = (estimate - truth).mean(0), ~np.isnan(lower)
            coverage = ((lower <= truth) & (truth <= upper)).mean(0)
            print(
                f"| {name} | {replications} | {np.mean(rows):,.0f} | {len(bias)} | {np.abs(bias / truth).max():.1%} "
                f"| {np.abs(bias / estimate.std(0)).max():.2f} | {coverage.min():.1%} to {coverage.max():.1%} "
                f"| {1 - has_interval.mean():.1%} | {successes.count(False)} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
