"""Section 6 of Su and Furman, "Multiple risk factor dependence structures": correlations and Figures 1 to 3."""

import numpy as np
from _figures import panels, save
from _pareto_figures import DEFAULT_PROBABILITY, YEARS, first_and_last_default, first_default_by_shape

from mrf_stats import MRFPareto

MU, SHAPES = 1 / 1.8, 1 / np.linspace(1.8, 2.6, 5)
SHARED_AND_OWN = "1 1 1 1 | 1 1 0 0; 1 1 1 1 | 0 0 1 1"
# The exposure, the comonotonic factors and the published correlation.
CASES = {
    "case 1": (SHARED_AND_OWN, [0, 1, 2, 3], 0.36),
    "case 2": (SHARED_AND_OWN, [], 0.14),
    "case 3": (SHARED_AND_OWN, [0, 1], 0.23),
    "independent": ("1 1 1 1 1 1 | 0 0 0 0 0 0; 0 0 0 0 0 0 | 1 1 1 1 1 1", [], 0.0),
}


def portfolio(case, mu):
    exposure, comonotonic, _ = CASES[case]
    return MRFPareto.from_default_probability(exposure, mu, DEFAULT_PROBABILITY, YEARS, comonotonic)


def solvency_bonus():
    figure, axes = panels(2, 2)
    survived = np.linspace(0, 100, 21)
    for ax, case in zip(axes.flat[1:], CASES):
        axes[0, 0].plot(survived, portfolio(case, MU).solvency_bonus(0, 1, survived), label=case)
        for mu in SHAPES:
            ax.plot(survived, portfolio(case, mu).solvency_bonus(0, 1, survived), label=f"μ = {mu:.2f}")
        ax.set_title(case)
    for ax in axes.flat:
        ax.set(xlabel="years that the other name has survived", ylabel="solvency bonus, in years")
        ax.legend()
    save(figure, "mrf_3_solvency_bonus")


def main():
    print(f"Scale: {portfolio('case 1', MU).params['scale'][0]:.2f} (published 122.39)")
    for case, (_, _, published) in CASES.items():
        model = portfolio(case, MU)
        print(f"{case}: correlation {model.corr()[0, 1]:.4f} (published {published:.2f})")
    first_and_last_default(portfolio, CASES, MU, "mrf_1_first_and_last_default")
    first_default_by_shape(portfolio, CASES, SHAPES, "mrf_2_first_default_by_shape")
    solvency_bonus()


if __name__ == "__main__":
    main()
