"""From swap spreads to tranche prices and a loss distribution. All the quotes here are made up."""

import numpy as np
import pandas as pd
from _figures import panels, save

from mrf_stats import Gamma, HazardCurve, MOExponential, portfolio, pricing

RATE, RECOVERY, MATURITIES = 0.03, 0.4, [3, 5]
POINTS = np.array([0, 0.03, 0.07, 0.1, 0.15, 0.3])
SPEED = 0.05  # the common factor is SPEED * Gamma(1); the slower it runs, the larger its jumps must be


def made_up_quotes():
    """Spreads in basis points for 50 names, rising with maturity."""
    rng = np.random.default_rng(0)
    five_years = rng.lognormal(np.log(70), 0.6, 50)
    columns = {3: five_years * rng.uniform(0.6, 0.9, 50), 5: five_years}
    return pd.DataFrame(columns, index=[f"name {k}" for k in range(50)]).round(1)


def joined(curves, share):
    """The model in which the common factor brings this share of each name's lowest hazard rate."""
    lowest = np.array([min(curve.rates) for curve in curves.values()])
    # A loading a on c * Gamma(1) brings the hazard rate c * log(1 + a).
    return MOExponential.from_default_curves(curves, np.expm1(share * lowest / SPEED)[:, None], SPEED * Gamma(1.0))


def main():
    quotes = made_up_quotes()
    print(f"Made-up spreads, in basis points\n{quotes.head(3)}\n")
    curves = {
        name: HazardCurve.from_cds_spreads(MATURITIES, row / 10_000, RATE, recovery=RECOVERY)
        for name, row in quotes.iterrows()
    }
    models = {share: joined(curves, share) for share in (0.2, 0.5, 0.8)}
    repriced = [10_000 * pricing.cds(models[0.5], name, RATE, 5, recovery=RECOVERY).spread for name in quotes.index]
    print(f"The model reprices every five-year quote to {np.abs(repriced - quotes[5]).max():.0e} basis points.\n")

    spreads = {
        f"{share:.0%} shared": 10_000
        * pricing.tranche(model, POINTS[:-1], POINTS[1:], RATE, 5, recovery=RECOVERY).spread
        for share, model in models.items()
    }
    tranches = [f"{lo:.0%} to {hi:.0%}" for lo, hi in zip(POINTS, POINTS[1:])]
    print(f"Five-year tranche spreads, in basis points\n{pd.DataFrame(spreads, index=tranches).round(1)}\n")

    loss = portfolio.default_loss(models[0.5], 5, (1 - RECOVERY) / len(quotes))
    print(f"With 50% shared, the pool loses {loss.mean():.2%} on average, and its 99% CTE is {loss.cte(0.99):.2%}.")
    figure, ax = panels(1, 1, size=4.4)
    loss.plot(0.99, ax=ax).set_title("Five-year loss of a made-up pool")
    save(figure, "spreads_to_tranches")


if __name__ == "__main__":
    main()
