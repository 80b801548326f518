"""Bias and coverage of 95% intervals: python benchmarks/intervals.py [replications] [words of the cases to run]"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import mrf_stats as ms

PAIR, TRIPLE = ms.Exposure.common_shock(2), ms.Exposure.common_shock(3)
MO, ARNOLD = ms.MOExponential(TRIPLE, [1, 2, 1.5, 0.7]), ms.MRFPareto(3, 2.0, [1, 2, 5])
SHOCKS = ms.ShockCopula([0.3, 0.25, 0.3], [0.6, 0.5], [4.0, 6.0], "clayton")
# The model, the rows, whether values are censored, and the keywords of fit.
CASES = {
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
}


def true_values(model):
    numbers = []
    for name, value in model.params.items():
        if name in ("shape", "scale", "gamma", "lam", "beta", "rates", "subordinator"):
            for entry in value:
                parts = [entry.multiplier, entry.base] if hasattr(entry, "multiplier") else [entry]
                numbers += [part if isinstance(part, float) else next(iter(vars(part).values())) for part in parts]
    return np.array(numbers)


def replicate(name, seed):
    model, rows, is_censored, options = CASES[name]
    rng = np.random.default_rng([seed, list(CASES).index(name)])
    x = model.rvs(rows, random_state=rng)
    limits = rng.exponential(size=(rows, 1)) * 5 * model.value_at_risk(0.5) if is_censored else np.inf
    x, censored = np.minimum(x, limits), x > limits
    if "resolution" in options:
        x = np.round(x / options["resolution"]) * options["resolution"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.FitWarning)
        fit = type(model).fit(x, censored=censored, **options)
    return fit.success, fit.to_frame()


def main(replications=500, *words):
    print("| Case | rows | parameters | largest bias | in standard deviations | coverage | without interval | failed |")
    print("|---|---|---|---|---|---|---|---|")
    with ProcessPoolExecutor(int(os.environ.get("WORKERS", os.cpu_count()))) as pool:
        for name in [name for name in CASES if not words or any(word in name for word in words)]:
            successes, tables = zip(*pool.map(partial(replicate, name), range(int(replications))))
            free = (tables[0]["note"] != "fixed").to_numpy()
            truth = true_values(CASES[name][0])[free]
            estimate, lower, upper = np.array(
                [t[["estimate", "lower", "upper"]].to_numpy()[free].T for t in tables]
            ).swapaxes(0, 1)
            bias, has_interval = estimate.mean(0) - truth, ~np.isnan(lower)
            coverage = ((lower <= truth) & (truth <= upper)).sum(0) / has_interval.sum(0)
            print(
                f"| {name} | {CASES[name][1]:,} | {free.sum()} | {np.abs(bias / truth).max():.1%} "
                f"| {np.abs(bias / estimate.std(0)).max():.2f} | {coverage.min():.1%} to {coverage.max():.1%} "
                f"| {1 - has_interval.mean():.1%} | {successes.count(False)} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
