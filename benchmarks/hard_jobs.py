"""Seconds for fits to rounded values and ranks, and for stressed and uneven books: python benchmarks/hard_jobs.py"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import time
import warnings
from functools import partial

import numpy as np

import mrf_stats as ms
from mrf_stats import portfolio, pricing

FAMILIES = ms.MRFPareto, ms.MOExponential, ms.MSMVE_F1, ms.MSMVE_F2, ms.ShockCopula
LIFETIMES = ms.MSMVE_F1(3, ms.Gamma(1.0), [20, 30, 40]).rvs(500, random_state=0)
TABLES = {"rounded": {"resolution": 1}, "ranks": {"margins": "ranks"}}
SURVIVED = {"at": {0: 0.5}, "above": dict.fromkeys(range(1, 125), 1.0)}


def book_on_curves():
    curves = [ms.HazardCurve([1, 3, 5], [r, 1.3 * r, 1.6 * r]) for r in np.linspace(0.005, 0.03, 125)]
    return ms.MOExponential.from_default_curves(curves, 125, 0.01 * ms.Gamma(2.0))


def frailty_book():
    return ms.FactorModel(np.full((125, 1), 0.01), ms.factors.Frailty(ms.InverseGaussian(1.0)))


def book_on_a_clock():
    base = ms.FactorModel(ms.Exposure.common_shock(125), [0.01] * 125 + [ms.CIR(0.5, 0.01, 0.1, 0.01)])
    return base.time_changed(125, ms.Drift(0.5) + 0.25 * ms.Gamma(0.5))


NOTIONALS = 10_000 * np.random.default_rng(0).integers(50, 450, 125)
AMOUNTS = np.random.default_rng(0).lognormal(size=125)
JOBS = {
    "simulated loss of a stressed frailty book": lambda: portfolio.default_loss(frailty_book().given(**SURVIVED), 5),
    "exact loss of a stressed book on curves": lambda: portfolio.default_loss(book_on_curves().given(**SURVIVED), 5),
    "1,000 draws of `MSMVE_F1` in 30 dimensions after five failures": lambda: (
        ms.MSMVE_F1(30, ms.Gamma(1.0), 20).given(at={k: 1.0 + k for k in range(5)}).rvs(1000)
    ),
    "a tranche, uneven notionals": lambda: pricing.tranche(book_on_curves(), 0.03, 0.07, 0.03, 5, notionals=NOTIONALS),
    "contributions of uneven amounts": lambda: portfolio.default_loss(book_on_curves(), 5, AMOUNTS).contributions(0.99),
    "a tranche under `CIR` on a random clock": lambda: pricing.tranche(book_on_a_clock(), 0.03, 0.07, 0.03, 5),
}


def seconds(job):
    start = time.process_time()
    job()
    return f"{time.process_time() - start:.1f}"


def main():
    warnings.simplefilter("ignore", ms.FitWarning)
    print("| Data |", " | ".join(f"`{family.__name__}`" for family in FAMILIES), "|\n|---|---|---|---|---|---|")
    for label, options in TABLES.items():
        times = (seconds(partial(family.fit, LIFETIMES.round(), **options)) for family in FAMILIES)
        print(f"| {label} |", " | ".join(times), "|", flush=True)
    print("\n| Job | seconds |\n|---|---|")
    for label, job in JOBS.items():
        print(f"| {label} | {seconds(job)} |", flush=True)


if __name__ == "__main__":
    main()
