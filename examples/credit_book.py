"""The five-year loss of an illustrative book of 1,000 loans with ratings and sectors."""

import numpy as np
import pandas as pd

from mrf_stats import Exposure, Gamma, MOExponential, portfolio

YEARS, SCENARIOS = 5, 100_000
DEFAULT_PROBABILITY = {"A": 0.006, "BBB": 0.02, "BB": 0.08, "B": 0.19}
SECTORS = ["banks", "energy", "health", "industry", "media", "property", "retail", "software", "transport", "utilities"]
SECTOR_JUMPS, GLOBAL_JUMPS = 0.1 * Gamma(1.0), 0.05 * Gamma(1.0)


def loans():
    rng = np.random.default_rng(0)
    columns = {
        "rating": rng.choice(list(DEFAULT_PROBABILITY), 1000, p=[0.2, 0.4, 0.25, 0.15]),
        "sector": rng.choice(SECTORS, 1000),
        "amount": 0.6 * rng.lognormal(0, 0.7, 1000),
    }
    return pd.DataFrame(columns, index=[f"loan {k}" for k in range(1000)])


def model(book):
    """Each loan's hazard rate is 40% its own, 30% its sector's and 30% global."""
    rate = -np.log1p(-book["rating"].map(DEFAULT_PROBABILITY).to_numpy()) / YEARS
    exposure = Exposure.sectors(book["sector"]).to_frame()
    # A loading a on c * Gamma(1) brings the hazard rate c * log(1 + a).
    exposure.iloc[:, len(book) : -1] *= np.expm1(0.3 * rate / 0.1)[:, None]
    exposure.iloc[:, -1] *= np.expm1(0.3 * rate / 0.05)
    return MOExponential(exposure, [*(0.4 * rate), *[SECTOR_JUMPS] * len(SECTORS), GLOBAL_JUMPS])


def main():
    book = loans()
    total = book["amount"].sum()
    loss = portfolio.default_loss(model(book), YEARS, book["amount"] / total, size=SCENARIOS, random_state=1, workers=2)
    exact = book["amount"] @ book["rating"].map(DEFAULT_PROBABILITY) / total
    print(f"Expected loss {loss.mean():.3%} ± {loss.stderr.mean():.3%} of the book (exactly {exact:.3%})\n")

    levels = [0.5, 0.9, 0.99, 0.999]
    risk = {"VaR": loss.value_at_risk(levels), "± VaR": loss.stderr.value_at_risk(levels)}
    risk |= {"CTE": loss.cte(levels), "± CTE": loss.stderr.cte(levels)}
    print(pd.DataFrame(risk, index=levels).map("{:.2%}".format), end="\n\n")

    for lo, hi in [(0, 0.03), (0.03, 0.07), (0.07, 0.15), (0.15, 0.3)]:
        lost, error = (source.tranche(lo, hi) / (hi - lo) for source in (loss, loss.stderr))
        print(f"The {lo:.0%} to {hi:.0%} tranche loses {lost:.2%} ± {error:.2%} on average")

    book["share"] = loss.contributions(0.99) / loss.cte(0.99)
    shares = book.pivot_table("share", "sector", "rating", "sum", margins=True)[[*DEFAULT_PROBABILITY, "All"]]
    print(f"\nShares of the 99% CTE\n{shares.map('{:.1%}'.format)}")


if __name__ == "__main__":
    main()
