"""Gamma-frailty regressions beside lifelines' fits without clusters: python benchmarks/regression.py"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter, WeibullAFTFitter

import mrf_stats as ms

COVARIATES = [f"x{k}" for k in range(5)]


def simulated(rows):
    """Clusters of four rows on average, of which about a third are censored."""
    rng = np.random.default_rng(0)
    cluster, x = rng.integers(rows // 4, size=rows), rng.normal(size=(rows, 5))
    rates = rng.gamma(2, 0.5, rows // 4)[cluster] * np.exp(x @ [0.5, -0.3, 0.2, 0, 0.1])
    times, ends = 10 * (rng.exponential(size=rows) / rates) ** (1 / 1.4), rng.exponential(30, rows)
    return pd.DataFrame(x, columns=COVARIATES).assign(time=np.minimum(times, ends), event=times <= ends, id=cluster)


def ours(baseline, data):
    fit = ms.regress(data, "time", event="event", cluster="id", covariates=COVARIATES, baseline=baseline)
    assert fit.success and fit.coef_stderr.notna().all()


def theirs(fitter, data):
    fitter().fit(data.drop(columns="id"), "time", "event")


def seconds(f, data, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        f(data)
        times.append(time.process_time() - start)
    return min(times)


def peak_megabytes(f, data):
    tracemalloc.start()
    f(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


if __name__ == "__main__":
    print("| baseline | rows | `regress` | peak of arrays | lifelines, without a frailty |\n|---|---|---|---|---|")
    for baseline, fitter, fewer in (("weibull", WeibullAFTFitter, 100_000), ("cox", CoxPHFitter, 20_000)):
        for rows, repeats in ((fewer, 3), (10 * fewer, 1)):
            data, fit = simulated(rows), partial(ours, baseline)
            other = f"{seconds(partial(theirs, fitter), data, repeats):.2f} s" if rows == fewer else "not run"
            figures = f"{seconds(fit, data, repeats):.2f} s | {peak_megabytes(fit, data):.0f} MB | {other}"
            print(f"| {baseline} | {rows:,} | {figures} |", flush=True)
