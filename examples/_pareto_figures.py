"""The pictures that both of Su and Furman's papers draw, for portfolios of B-rated names."""

import numpy as np
from _figures import panels, save

LEVELS = np.linspace(0, 0.99, 34)
DEFAULT_PROBABILITY, YEARS = 0.3198, 15


def first_and_last_default(portfolio, cases, mu, name):
    figure, axes = panels(1, 2)
    for ax, statistic, title in zip(axes, ("min", "max"), ("First default", "Last default")):
        for case in cases:
            ax.plot(LEVELS, getattr(portfolio(case, mu), statistic)().cte(LEVELS), label=case)
        ax.set(title=title, xlabel="level q", yscale="log", ylabel="CTE, in years")
    axes[0].legend()
    save(figure, name)


def first_default_by_shape(portfolio, cases, shapes, name):
    figure, axes = panels(2, 2, sharey=True)
    for ax, case in zip(axes.flat, cases):
        for mu in shapes:
            ax.plot(LEVELS, portfolio(case, mu).min().cte(LEVELS), label=f"μ = {mu:.2f}")
        ax.set(title=case, xlabel="level q", yscale="log", ylabel="CTE of the first default, in years")
    axes[0, 0].legend()
    save(figure, name)
