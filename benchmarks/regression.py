"""A gamma-frailty Weibull regression beside lifelines' fit without clusters: python benchmarks/regression.py"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import time
import tracemalloc

import numpy as np
import pandas as pd
from lifelines import WeibullAFTFitter

import mrf_stats as ms

COVARIATES = [f"x{k}" for k in range(5)]


def simulated(rows):
    """Clusters of four rows on average, of which about a third are censored."""
    rng = np.random.default_rng(0)
    cluster, x = rng.integers(rows // 4, size=rows), rng.normal(size=(rows, 5))
    rates = rng.gamma(2, 0.5, rows // 4)[cluster] * np.exp(x @ [0.5, -0.3, 0.2, 0, 0.1])
    times, ends = 10 * (rng.exponential(size=rows) / rates) ** (1 / 1.4), rng.exponential(30, rows)
    return pd.DataFrame(x, columns=COVARIATES).assign(time=np.minimum(times, ends), event=times <= ends, id=cluster)


def ours(data):
    fit = ms.regress(data, "time", event="event", cluster="id", covariates=COVARIATES)
    assert fit.success


def theirs(data):
    WeibullAFTFitter().fit(data.drop(columns="id"), "time", "event")


def seconds(f, data, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        f(data)
        times.append(time.process_time() - start)
    return min(times)


def peak_megabytes(data):
    tracemalloc.start()
    ours(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


if __name__ == "__main__":
    print("| rows | `regress` | peak of arrays | `WeibullAFTFitter` |\n|---|---|---|---|")
    for rows, repeats in ((100_000, 3), (1_000_000, 1)):
        data = simulated(rows)
        other = f"{seconds(theirs, data, repeats):.2f} s" if rows == 100_000 else "not run"
        print(
            f"| {rows:,} | {seconds(ours, data, repeats):.2f} s | {peak_megabytes(data):.0f} MB | {other} |", flush=True
        )
