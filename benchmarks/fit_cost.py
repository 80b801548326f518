"""The time of a fit, in log densities of the same rows: python benchmarks/fit_cost.py [words of the cases to run]"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time

import numpy as np

import mrf_stats as ms

rng = np.random.default_rng(0)


def unequal(low, high, count):
    return rng.uniform(low, high, count)


SECTORS = ms.Exposure.sectors(np.arange(40) // 10)
CASES = {
    "`MRFPareto`, a common and private frailties, d = 10": (
        ms.MRFPareto.flexible_i(unequal(0.5, 2, 11), unequal(1, 10, 10)),
        4000,
    ),
    "`MRFPareto`, sectors of ten, d = 40": (ms.MRFPareto(SECTORS, unequal(0.5, 1.5, 45), unequal(1, 10, 40)), 1000),
    "`MOExponential(125, Gamma(1))`": (ms.MOExponential(125, ms.Gamma(1)), 1000),
    "`MSMVE_F1`, `Gamma`, d = 2": (ms.MSMVE_F1(2, ms.Gamma(0.8), unequal(1, 10, 2)), 3000),
    "`MSMVE_F1`, `Gamma`, d = 10": (ms.MSMVE_F1(10, ms.Gamma(0.8), unequal(1, 10, 10)), 500),
    "`MSMVE_F2`, `CompoundPoisson`, d = 30": (ms.MSMVE_F2(30, ms.CompoundPoisson(1.2), unequal(1, 10, 30)), 500),
    "`ShockCopula`, d = 5": (ms.ShockCopula(unequal(0.1, 0.3, 6), unequal(0.3, 0.8, 5), unequal(1, 5, 5)), 4000),
}


def timed(f, *arguments, **options):
    start = time.process_time()
    result = f(*arguments, **options)
    return time.process_time() - start, result


def main(*words):
    print("| Model | rows | parameters | one density, ms | fit, s | in densities |\n|---|---|---|---|---|---|")
    for name, (model, rows) in CASES.items():
        if not words or any(word in name for word in words):
            x = model.rvs(rows, random_state=1)
            density = np.median([timed(model.logpdf, x)[0] for _ in range(9)])
            seconds, fit = timed(model.fit, x, method="mle")
            assert fit.success and fit.loglik >= model.logpdf(x).sum(), fit.message
            figures = f"{len(fit.cov())} | {1000 * density:.1f} | {seconds:.2f} | {seconds / density:.0f}"
            print(f"| {name} | {rows:,} | {figures} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
