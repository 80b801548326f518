"""Speed beside numpy's floor and the Python peers, with growth and peak memory: python benchmarks/speed.py"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openturns as ot
from scipy import stats
from statsmodels.distributions.copula.api import ClaytonCopula

import mrf_stats as ms

CELLS = 2_000_000


def best_time(f, repeats=5, warm=True):
    if warm:
        f()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        f()
        times.append(time.perf_counter() - start)
    return min(times)


def ratio(f, g, rounds=7):
    """The median of f's time over g's, taken in turns so that both see the same load on the machine."""
    return float(np.median([best_time(f, 1, warm=False) / best_time(g, 1, warm=False) for _ in range(rounds)]))


def peak_megabytes(f):
    tracemalloc.start()
    f()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def book(names, unequal=True):
    """Private shocks, a gamma subordinator for each 100 names, and a global one."""
    rng = np.random.default_rng(0)
    loadings = ms.Exposure.sectors(np.arange(names) // 100).to_sparse()
    if unequal:
        loadings.data[names:] = rng.uniform(0.5, 1.5, 2 * names)
    shared = [0.01 * ms.Gamma(1.0)] * (names // 100 + 1)
    return ms.MOExponential(loadings, [*rng.uniform(0.005, 0.03, names), *shared])


def samplers():
    rng = np.random.default_rng(0)
    clayton, marshall_olkin = ClaytonCopula(0.4, k_dim=10), ot.MarshallOlkinCopula(1 / 3, 0.2)
    pair, subsets = ms.Exposure.common_shock(2), ms.Exposure.all_subsets(10)
    yield "MRFPareto(10, 2.5)", 1.6, ms.MRFPareto(10, 2.5), ("statsmodels", clayton.rvs)
    yield "MOExponential, d = 2", 2, ms.MOExponential(pair, [1, 2, 0.5]), ("OpenTURNS", marshall_olkin.getSample)
    yield "MOExponential, d = 10, 1,023 shocks", 3, ms.MOExponential(subsets, rng.uniform(0.1, 1, 1023)), None
    yield "MOExponential(125, Gamma(1))", 3, ms.MOExponential(125, ms.Gamma(1)), None
    yield "MOExponential(125, Stable(0.5))", 3, ms.MOExponential(125, ms.Stable(0.5)), None
    yield "1,000 names, 11 gamma subordinators", 10, book(1000), None
    for family in (ms.MSMVE_F1, ms.MSMVE_F2):
        yield f"{family.__name__}(125, CompoundPoisson(1))", 15, family(125, ms.CompoundPoisson(1)), None
        yield f"{family.__name__}(125, Stable(0.5))", 80, family(125, ms.Stable(0.5)), None
    yield "ShockCopula, d = 10, Clayton", 20, ms.ShockCopula(np.full(11, 0.05), 0.5, 2.0), None


def sampling():
    print("| `rvs` of | × floor | target | peer, × floor | time at 10 × draws | peak ÷ output | two threads |")
    print("|---|---|---|---|---|---|---|")
    floor = np.random.default_rng(0).standard_exponential
    for name, target, model, peer in samplers():
        n = CELLS // model.dim

        def draws(size, workers=1, model=model):
            return lambda: model.rvs(size, random_state=1, workers=workers)

        def unit(n=n, d=model.dim):
            return floor((n, d))

        memory = peak_megabytes(draws(10 * n)) / (80 * CELLS / 1e6)
        other = f"{peer[0]} {ratio(lambda n=n, f=peer[1]: f(n), unit, 3):.1f}" if peer else ""
        own, growth = ratio(draws(n), unit), ratio(draws(10 * n), draws(n), 1)
        threads = ratio(draws(16 * n), draws(16 * n, 2), 3 if target < 10 else 1)
        print(f"| {name} | {own:.1f} | {target} | {other} | {growth:.0f} | {memory:.1f} | {threads:.1f} |", flush=True)


def threads_of_the_floor():
    """How much two threads can give on this machine at all."""

    def fill(seed):
        return np.random.default_rng(seed).standard_exponential(8 * CELLS)

    with ThreadPoolExecutor(2) as pool:
        gain = ratio(lambda: list(map(fill, range(2))), lambda: list(pool.map(fill, range(2))))
    print(f"| the floor itself | 1 | | | | | {gain:.1f} |")


def evaluation():
    print("\n| Evaluation | times as fast as the peer | target |\n|---|---|---|")
    pareto, clayton = ms.MRFPareto(10, 2.5), ClaytonCopula(0.4, k_dim=10)
    x = pareto.rvs(200_000, random_state=0)
    u = (1 + x) ** -2.5
    gain = ratio(lambda: clayton.logpdf(u), lambda: pareto.logpdf(x))
    print(f"| `MRFPareto(10, 2.5).logpdf` against statsmodels' Clayton | {gain:.1f} | 5 |")

    pair = ms.MOExponential(ms.Exposure.common_shock(2), [1, 2, 0.5])
    y = pair.rvs(1_000_000, random_state=0)
    copula, sample = ot.MarshallOlkinCopula(1 / 3, 0.2), ot.Sample(np.exp(-y * [1.5, 2.5]))
    ot.TBB.Disable()
    gain = ratio(lambda: copula.computeCDF(sample), lambda: pair.sf(y))
    print(f"| Marshall-Olkin `sf`, d = 2, against OpenTURNS' `computeCDF` | {gain:.1f} | 3 |")

    for name, model, point in (("MRFPareto(10, 2.5)", pareto, x[0]), ("MOExponential, d = 2", pair, y[0])):
        laws = stats.multivariate_normal(np.zeros(model.dim)), model
        normal, own = (best_time(lambda f=law.logpdf, p=point: [f(p) for _ in range(2000)]) for law in laws)
        print(f"| one-point `logpdf` of {name} against scipy's normal | {normal / own:.1f} | 1 |")


def growth():
    print("\n| Sector model | 1,000 names | 10,000 names |\n|---|---|---|")
    models = book(1000), book(10_000)
    jobs = {
        "`sf` at 200 points": lambda model: model.sf(np.random.default_rng(0).random((200, model.dim))),
        "`rvs(2000)`": lambda model: model.rvs(2000, random_state=0),
    }
    for name, job in jobs.items():
        runs = [lambda model=model, job=job: job(model) for model in models]
        print(f"| {name} |", *(f"{best_time(run, 2):.3f} s, {peak_megabytes(run):.0f} MB |" for run in runs))
    pareto = ms.MRFPareto(ms.Exposure.sectors(np.arange(1000) // 100), 1.0)
    print(f"| `corr()` of an `MRFPareto` | {best_time(pareto.corr, 1):.2f} s | |")

    def loss():
        return ms.portfolio.default_loss(models[0], 5.0, size=1_000_000, random_state=0, progress=False)

    print(
        f"| `default_loss`, 10^6 scenarios | {best_time(loss, 1, warm=False):.1f} s, {peak_megabytes(loss):.0f} MB | |"
    )


if __name__ == "__main__":
    sampling()
    threads_of_the_floor()
    evaluation()
    growth()
