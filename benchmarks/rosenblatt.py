"""The time of Rosenblatt's transforms, in censored log densities of the same points: python benchmarks/rosenblatt.py"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import time
import timeit
from functools import partial

import numpy as np

import mrf_stats as ms

SHARED = ms.Exposure.common_shock(5)
MODELS = {
    "`MRFPareto`": ms.MRFPareto(SHARED, [1, 1.5, 2, 1, 1.2, 1.5], [1, 2, 3, 4, 5]),
    "`MRFPareto`, one frailty": ms.MRFPareto(5, 2.5, [1, 2, 3, 4, 5]),
    "`MOExponential`, shocks": ms.MOExponential(SHARED, [1, 1.5, 2, 1, 1.2, 0.8]),
    "`MOExponential`, `Gamma`": ms.MOExponential(5, ms.Gamma(1.0)),
    "`MSMVE_F1`, `Gamma`": ms.MSMVE_F1(5, ms.Gamma(1.0)),
    "`MSMVE_F2`, `Stable`": ms.MSMVE_F2(5, ms.Stable(0.6)),
    "`ShockCopula`": ms.ShockCopula([0.1] * 6, [0.3, 0.4, 0.5, 0.3, 0.6], 2.0),
}


def seconds(f, repeats):
    return np.median(timeit.repeat(f, timer=time.process_time, number=1, repeat=repeats))


def main():
    u = np.random.default_rng(0).random((10_000, 5))
    print("| Model | density, ms | `rosenblatt`, in densities | `inverse_rosenblatt` |\n|---|---|---|---|")
    for name, model in MODELS.items():
        x = model.inverse_rosenblatt(u)
        density = seconds(partial(model.logpdf, x, censored=np.arange(5) > 2), 9)
        forward, inverse = seconds(partial(model.rosenblatt, x), 3), seconds(partial(model.inverse_rosenblatt, u), 3)
        print(f"| {name} | {1000 * density:.1f} | {forward / density:.0f} | {inverse / density:.0f} |", flush=True)


if __name__ == "__main__":
    main()
