"""Times of exact losses and swap prices, for a new model with unequal rates and loadings, on one thread.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python benchmarks/credit.py [--large]

The unit is the time that numpy takes to draw a million exponentials. FinancePy's one-factor Gaussian model is timed
beside ours if it is installed. With --large the table is repeated for ten times the names, which takes minutes.
"""

import contextlib
import io
import sys
import time
import tracemalloc
import warnings

import numpy as np

from mrf_stats import Exposure, Gamma, MOExponential, portfolio, pricing

RATE, YEARS, POINTS = 0.03, 5, np.array([0, 0.03, 0.07, 0.1, 0.15, 0.3])


def best_time(work, seconds=1.5):
    times = []
    while sum(times) < seconds and len(times) < 25:
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def our_work(names):
    rng = np.random.default_rng(0)
    rates, amounts = rng.uniform(0.003, 0.03, names).tolist(), rng.integers(1, 11, names)
    one, sectors = Exposure.common_shock(names).matrix.copy(), Exposure.sectors(np.arange(names) % 5).matrix.copy()
    for matrix in (one, sectors):
        matrix[:, names:] *= rng.uniform(0.5, 1.5, matrix[:, names:].shape)

    def one_factor():
        return MOExponential(one, [*rates, 0.04 * Gamma(4.0)])

    def six_factors():
        return MOExponential(sectors, rates + [0.04 * Gamma(6.0)] * 5 + [0.02 * Gamma(4.0)])

    return {
        "exact loss and its CTE": lambda: portfolio.default_loss(one_factor(), YEARS, amounts, method="exact").cte(
            0.99
        ),
        "five tranches": lambda: pricing.tranche(one_factor(), POINTS[:-1], POINTS[1:], RATE, YEARS),
        "10th to default": lambda: pricing.basket(one_factor(), 10, RATE, YEARS),
        "10th to default, sectors": lambda: pricing.basket(six_factors(), 10, RATE, YEARS),
        "kth_to_default": lambda: pricing.kth_to_default(one_factor(), 10, RATE, YEARS, 1, np.arange(20) / 4),
        "kth_to_default, sectors": lambda: pricing.kth_to_default(six_factors(), 10, RATE, YEARS, 1, np.arange(20) / 4),
    }


def financepy_work(names):
    """The same contracts under a Gaussian copula, with the names' curves built beforehand."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # it prints a banner
            from financepy.market.curves.cds_curve import CDSCurve
            from financepy.market.curves.flat_discount_curve import FlatDiscountCurve
            from financepy.models.gauss_copula_onefactor import loss_dbn_recursion_gcd
            from financepy.products.credit.cds import CDS
            from financepy.products.credit.cds_basket import CDSBasket
            from financepy.products.credit.cds_tranche import CDSTranche
            from financepy.utils.date import Date
    except ImportError:
        return {}
    rng, today, end = np.random.default_rng(0), Date(20, 3, 2020), Date(20, 3, 2020 + YEARS)
    rates, amounts = rng.uniform(0.013, 0.04, names), rng.integers(1, 11, names).astype(float)
    discount, betas = FlatDiscountCurve(today, RATE), rng.uniform(0.3, 0.7, names)
    curves = [CDSCurve(today, [CDS(today, end, 0.6 * rate)], discount, 0.4) for rate in rates.tolist()]
    tranches = [CDSTranche(today, end, *ends) for ends in zip(POINTS.tolist(), POINTS[1:].tolist())]
    work = {
        "exact loss and its CTE": lambda: loss_dbn_recursion_gcd(names, -np.expm1(-YEARS * rates), amounts, betas, 50),
        "five tranches": lambda: [tranche.value_bc(today, curves, 0.0, 0.0, 0.3, 0.3) for tranche in tranches],
        "10th to default": lambda: CDSBasket(today, end).value_1f_gaussian_homo(today, 10, curves, betas, discount),
    }
    for first_call in work.values():  # it compiles
        first_call()
    return work


def table(names, unit):
    print(f"\n| Work on {names:,} names | Time | Units | Peak memory | FinancePy |\n|---|---|---|---|---|")
    theirs = financepy_work(names)
    for label, work in our_work(names).items():
        seconds, other = best_time(work), f"{1e3 * best_time(theirs[label]):,.0f} ms" if label in theirs else ""
        memory = peak_megabytes(work)
        print(f"| {label} | {1e3 * seconds:,.0f} ms | {seconds / unit:,.1f} | {memory:,.0f} MB | {other} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("error", UserWarning)  # an approximation must not pass for a quick exact result
    draws = best_time(lambda: np.random.default_rng(0).exponential(size=1_000_000))
    print(f"One unit is {1e3 * draws:.1f} ms.")
    for size in (125, 1250) if "--large" in sys.argv else (125,):
        table(size, draws)
