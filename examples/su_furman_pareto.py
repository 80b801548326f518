"""Section 5 of Su and Furman, "A form of multivariate Pareto distribution": correlations and Figures 1 and 2."""

import numpy as np
from _pareto_figures import DEFAULT_PROBABILITY, YEARS, first_and_last_default, first_default_by_shape

from mrf_stats import MRFPareto

MU = 5 / 3  # printed as 1.67
# The exposure, and the published correlations of the pairs (0, 1) and (0, 2).
CASES = {
    "case 1": ("1 1 | 0 0; 1 1 | 0 0; 1 1 | 0 0", (0.3, 0.3)),
    "case 2": ("1 1 0 0; 1 0 1 0; 1 0 0 1", (0.09, 0.09)),
    "case 3": ("1 1 | 0 0; 1 1 | 0 0; 1 0 | 1 0", (0.3, 0.09)),
    "independent": ("1 1 0 0 0 0; 0 0 1 1 0 0; 0 0 0 0 1 1", (0.0, 0.0)),
}


def portfolio(case, mu):
    return MRFPareto.from_default_probability(CASES[case][0], mu, DEFAULT_PROBABILITY, YEARS)


def main():
    for case, (_, published) in CASES.items():
        print(f"{case}: correlations {portfolio(case, MU).corr()[0, 1:].round(4)} (published {published})")
    first_and_last_default(portfolio, CASES, MU, "pareto_1_first_and_last_default")
    first_default_by_shape(portfolio, CASES, np.linspace(MU, 1.15, 5), "pareto_2_first_default_by_shape")


if __name__ == "__main__":
    main()
