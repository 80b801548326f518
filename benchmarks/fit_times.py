"""Seconds per fit: python benchmarks/fit_times.py [CSV files with two columns of lifetimes, then any event flags]"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mrf_stats as ms

FAMILIES = {
    ms.MRFPareto: {},
    ms.MOExponential: {},
    ms.MSMVE_F1: {"subordinator": ms.Gamma},
    ms.MSMVE_F2: {"subordinator": ms.CompoundPoisson},
    ms.ShockCopula: {},
}


def timed(family, data, **options):
    start = time.process_time()
    try:
        fit = family.fit(data, **options)
    except ValueError:
        return time.process_time() - start, None
    return time.process_time() - start, fit


def real_data(paths):
    print("| Data | rows |", *(f"`{family.__name__}` |" for family in FAMILIES))
    print("|---" * (len(FAMILIES) + 2) + "|")
    for path in paths:
        table = pd.read_csv(path).to_numpy()
        censored = table[:, 2:] == 0 if table.shape[1] > 2 else None
        runs = [timed(family, table[:, :2], censored=censored, **options) for family, options in FAMILIES.items()]
        print(f"| {Path(path).stem} | {len(table):,} |", *(f"{s:.2f}{'' if fit else ', refused'} |" for s, fit in runs))


def simulated():
    common, sectors = ms.Exposure.common_shock(10), ms.Exposure.sectors(np.arange(100) // 10)
    gamma, compound = {"subordinator": ms.Gamma}, {"subordinator": ms.CompoundPoisson}
    jumps = ms.MOExponential(sectors, [0.5] * 100 + [0.5 * ms.Gamma(1)] * 11)
    cases = [
        ("`MOExponential`, common shock, d = 10", ms.MOExponential(common, 1.0), 100_000, {}),
        ("the same", ms.MOExponential(common, 1.0), 1_000_000, {}),
        ("`MRFPareto`, common frailty and private ones, d = 10", ms.MRFPareto(common, 1.0), 2000, {"exposure": common}),
        ("`MRFPareto`, d = 125", ms.MRFPareto(125, 2.5), 1000, {}),
        ("`MOExponential`, `Gamma`, d = 125", ms.MOExponential(125, ms.Gamma(1)), 1000, {"exposure": 125, **gamma}),
        ("`MSMVE_F1`, `Stable`, d = 125", ms.MSMVE_F1(125, ms.Stable(0.5)), 500, {}),
        ("`MSMVE_F2`, `CompoundPoisson`, d = 125", ms.MSMVE_F2(125, ms.CompoundPoisson(1)), 500, compound),
        ("`MOExponential`, `Gamma`, sectors, d = 100", jumps, 1000, {"exposure": sectors, **gamma}),
        ("`MRFPareto`, sectors, d = 100", ms.MRFPareto(sectors, 0.8), 1000, {"exposure": sectors}),
    ]
    print("\n| Model | rows | method | seconds |\n|---|---|---|---|")
    for name, model, rows, options in cases:
        seconds, fit = timed(type(model), model.rvs(rows, random_state=0), **options)
        print(f"| {name} | {rows:,} | {fit.method}{'' if fit.success else ', failed'} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.FitWarning)
    real_data(sys.argv[1:])
    simulated()
