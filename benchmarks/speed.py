"""Speed beside numpy's floor and the Python peers, with growth and peak memory: python benchmarks/speed.py

Name sections to run only those: ``python benchmarks/speed.py books`` takes under a minute and needs no peers.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy import stats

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


def floors(work, shape, rounds=7):
    """The best CPU time of the work over that of filling an array with exponentials, taken in turns."""

    def cpu_time(f):
        start = time.process_time()
        f()
        return time.process_time() - start

    fill = partial(np.random.default_rng(0).standard_exponential, shape)
    own, floor = np.min([(cpu_time(work), cpu_time(fill)) for _ in range(rounds)], axis=0)
    return own / floor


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
    import openturns as ot
    from statsmodels.distributions.copula.api import ClaytonCopula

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
        yield (
            f"{family.__name__}(125, Stable(0.5))",
            20 if family is ms.MSMVE_F1 else 15,
            family(125, ms.Stable(0.5)),
            None,
        )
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
        own, growth = floors(draws(n), (n, model.dim)), ratio(draws(10 * n), draws(n), 1)
        threads = ratio(draws(16 * n), draws(16 * n, 2), 3 if target < 10 else 1)
        print(f"| {name} | {own:.1f} | {target} | {other} | {growth:.0f} | {memory:.1f} | {threads:.1f} |", flush=True)
    print(f"| the floor itself | 1 | | | | | {threads_of_the_floor():.1f} |")


def threads_of_the_floor():
    """How much two threads can give on this machine at all."""

    def fill(seed):
        return np.random.default_rng(seed).standard_exponential(8 * CELLS)

    with ThreadPoolExecutor(2) as pool:
        return ratio(lambda: list(map(fill, range(2))), lambda: list(pool.map(fill, range(2))))


def evaluation():
    import openturns as ot
    from statsmodels.distributions.copula.api import ClaytonCopula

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


def sector_loadings(names, sectors, unequal=True):
    """A private factor for each name, one for each sector and a global one."""
    loadings = ms.Exposure.sectors(np.arange(names) * sectors // names).to_sparse()
    if unequal:
        loadings.data[names:] = np.random.default_rng(0).uniform(0.5, 1.5, 2 * names)
    return loadings


def credit_book(names, sectors, private=None, unequal=True):
    private = np.linspace(0.002, 0.02, names) if private is None else private
    return ms.MOExponential(sector_loadings(names, sectors, unequal), [*private, *[0.01 * ms.Gamma(2)] * (sectors + 1)])


def book_rows():
    large, small = credit_book(1000, 10), sector_loadings(125, 5)
    loss = partial(ms.portfolio.default_loss, large, 1.0, size=50_000, random_state=0, progress=False)
    yield (
        "simulated `default_loss` at one year: 1,000 names, 10 sectors, 50,000 scenarios",
        0.5,
        floors(loss, (50_000, 1000), 4),
    )
    for name, target, model, rows in [
        ("`MOExponential` draws: that book", 8, large, 5000),
        ("`MSMVE_F1`, `Gamma(1)`: 125 names, 5 sectors", 30, ms.MSMVE_F1(small, ms.Gamma(1)), 8000),
        ("`MSMVE_F2`, `CompoundPoisson(1)`: the same", 15, ms.MSMVE_F2(small, ms.CompoundPoisson(1)), 8000),
        ("`MSMVE_F1(125, Stable(0.5))`", 20, ms.MSMVE_F1(125, ms.Stable(0.5)), 4000),
        ("`MSMVE_F2(125, Stable(0.5))`", 15, ms.MSMVE_F2(125, ms.Stable(0.5)), 4000),
    ]:
        yield f"{name}, {rows:,} rows", target, floors(partial(model.rvs, rows, random_state=1), (rows, model.dim))

    draws = partial(ms.MSMVE_F2(125, ms.CompoundPoisson(1)).rvs, 150_000, random_state=1)
    name = "time with `workers=2` over `workers=1`: `MSMVE_F2(125, CompoundPoisson(1))`, 150,000 rows"
    yield name, 0.75, ratio(partial(draws, workers=2), draws)
    yield "the same for the floor itself", "", 1 / threads_of_the_floor()

    rates = np.random.default_rng(0).uniform(0.002, 0.02, (25, 5))
    curves = [ms.HazardCurve([1, 3, 5, 7, 10], own) for own in rates]
    name = "`corr()` of 25 names in 5 sectors, each with a `HazardCurve`; the floor is a million numbers"
    yield name, 50, floors(lambda: credit_book(25, 5, curves).corr(), 1_000_000)

    with warnings.catch_warnings(action="ignore", category=ms.ApproximationWarning):
        models = (credit_book(names, 10, [0.01] * names, unequal=False) for names in (1000, 10_000))
        few, many = (peak_megabytes(partial(model.default_count, 1.0)) for model in models)
    yield "peak memory of `default_count`, 10 sectors of like names: 10,000 names over 1,000", 12, many / few


def books():
    print("\n| Work | × floor, or the ratio named | target |\n|---|---|---|")
    for name, target, measured in book_rows():
        print(f"| {name} | {measured:.{2 if measured < 2 else 1}f} | {target} |", flush=True)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (sampling, evaluation, growth, books)}
    for chosen in sys.argv[1:] or sections:
        sections[chosen]()
