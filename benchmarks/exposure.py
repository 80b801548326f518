"""How often exposure="auto" is exactly right, and its time: python benchmarks/exposure.py [words of cases]"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
import warnings

import numpy as np

import mrf_stats as ms

FAMILIES = ms.MOExponential, ms.MRFPareto
# The rows, the mean strength of a shared factor, and the samples. A private factor's strength is 0.3 to 0.8.
OVERLAPPING = [(2000, 0.8, 20), (500, 0.8, 10), (200, 0.8, 10), (2000, 0.2, 10), (2000, 0.05, 10)]


def three_factors(rng, has_nested):
    """Three distinct factors of two to five among eight components, each of which shares a member with another."""
    while True:
        shared = np.transpose([rng.permutation(8) < rng.integers(2, 6) for _ in range(3)]).astype(float)
        common = shared.T @ shared
        is_nested = np.count_nonzero(common == np.diag(common)) > 3
        if np.all((common > 0).sum(0) > 1) and np.unique(shared, axis=1).shape[1] == 3 and is_nested == has_nested:
            return shared


def overlapping(rng):
    return three_factors(rng, has_nested=False)


def nested(rng):
    """One of the three lies within another, which leaves it little of its own to show."""
    return three_factors(rng, has_nested=True)


def independent(rng):
    return np.empty((8, 0))


def sectors(rng):
    return ms.Exposure.sectors(np.arange(30) // 6).matrix[:, 30:]


def trial(family, wiring, rows, strength, seed):
    """Whether the exposure of one sample is found exactly, and the seconds that its whole fit takes."""
    rng = np.random.default_rng(seed)
    shared = wiring(rng)
    dim, count = shared.shape
    strengths = np.append(rng.uniform(0.3, 0.8, dim), strength * rng.uniform(0.75, 1.25, count))
    x = family(np.hstack([np.eye(dim), shared]), strengths).rvs(rows, random_state=seed)
    start = time.process_time()
    found = family.fit(x, exposure="auto").dist.exposure.matrix[:, dim:]
    return sorted(map(tuple, found.T)) == sorted(map(tuple, shared.T)), time.process_time() - start


def main(*words):
    warnings.simplefilter("ignore", ms.FitWarning)
    print("| Family | factors | rows | shared strength | exactly right | longest, s |\n|---|---|---|---|---|---|")
    cases = [(overlapping, *case) for case in OVERLAPPING] + [
        (nested, 2000, 0.8, 20),
        (independent, 500, 0, 20),
        (sectors, 2000, 0.5, 1),
    ]
    for family in FAMILIES:
        for wiring, rows, strength, samples in cases:
            label = f"| `{family.__name__}` | {wiring.__name__} | {rows} | {strength} |"
            if all(word in label for word in words):
                right, seconds = np.transpose([trial(family, wiring, rows, strength, seed) for seed in range(samples)])
                print(f"{label} {right.sum():.0f} of {samples} | {seconds.max():.1f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
