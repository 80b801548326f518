"""Figures 1 to 4 of Bernhart, Mai and Scherer, on low-parametric min-stable exponential distributions."""

import numpy as np
from _figures import panels, save
from scipy.optimize import brentq

from mrf_stats import MSMVE_F1, MSMVE_F2, CompoundPoisson, Gamma, InverseGaussian, Stable


def with_spearman(family, kind, rho):
    def miss(value):
        return family(2, kind(value)).corr("spearman")[0, 1] - rho

    value = brentq(miss, 0.01, 0.99 if kind is Stable else 50)
    print(f"{family.__name__} with {kind.__name__}({value:.4f}) has Spearman's rho {rho}")
    return family(2, kind(value))


def pickands_functions():
    figure, axes = panels(1, 2)
    for alpha in (0.1, 0.3, 0.5, 0.7, 0.9):
        MSMVE_F1(2, Stable(alpha)).plot("pickands", ax=axes[0], label=f"α = {alpha}")
    for kind in (Stable, CompoundPoisson, Gamma, InverseGaussian):
        with_spearman(MSMVE_F1, kind, 0.5).plot("pickands", ax=axes[1], label=kind.__name__)
    for ax, title in zip(axes, ("F1, Stable", "F1, Spearman's rho 0.5")):
        ax.set(title=title, xlabel="t")
        ax.legend(fontsize="small")
    save(figure, "bernhart_1_pickands")


def both_families(models):
    figure, ax = panels(1, 1)
    for model in models:
        model.plot("pickands", ax=ax, label=type(model).__name__)
    ax.set(title="CompoundPoisson, Spearman's rho 0.75", xlabel="t")
    ax.legend()
    save(figure, "bernhart_2_f1_and_f2")


def paths():
    """The paper gives all paths the same jump times; these are independent draws."""
    figure, axes = panels(1, 2, sharey=True)
    times, jumps = np.linspace(0, 3, 300), CompoundPoisson(2.0)
    for ax, family in zip(axes, (MSMVE_F1, MSMVE_F2)):
        unscaled = family(2, jumps, scale=1 / jumps(1))
        ax.plot(times, unscaled.sample_paths(times, 6, random_state=1)[:, :, 0].T)
        ax.set(title=f"{family.__name__}, a = 2", xlabel="t", ylabel="H(t)")
    save(figure, "bernhart_3_paths")


def copulas(models):
    figure, axes = panels(1, 2)
    grid = np.stack(np.meshgrid(*[np.linspace(0.01, 0.99, 99)] * 2), axis=-1)
    for ax, model in zip(axes, models):
        copula = model.survival_copula()
        ax.scatter(*copula.rvs(800, random_state=0).T, s=4)
        ax.contour(grid[..., 0], grid[..., 1], copula.pdf(grid), [0.25, 0.5, 1, 2, 4], colors="k", linewidths=0.6)
        ax.set(title=type(model).__name__, xlabel="u", ylabel="v")
    save(figure, "bernhart_4_copulas")


def main():
    pickands_functions()
    models = [with_spearman(family, CompoundPoisson, 0.75) for family in (MSMVE_F1, MSMVE_F2)]
    both_families(models)
    paths()
    copulas(models)


if __name__ == "__main__":
    main()
