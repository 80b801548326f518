"""Default clustering under one term structure, with the constructions of Sun, Mendoza-Arriaga and Linetsky.

Each name has the same (illustrative) default probabilities in every model. Only the share of its hazard
that comes from a common subordinator, and the size of that subordinator's jumps, differ. A second picture
runs CIR intensities on a common clock, the model that opens their Appendix B.
"""

import numpy as np
from _figures import panels, save

from mrf_stats import CIR, CompoundPoisson, Drift, Exposure, FactorModel, Gamma, HazardCurve, MOExponential

NAMES, YEARS, PROBABILITIES = 125, [1, 2, 3, 5, 7, 10], [0.007, 0.022, 0.04, 0.08, 0.11, 0.15]
CURVE = HazardCurve.from_default_probabilities(YEARS, PROBABILITIES)


def calibrated(share, beta):
    """With psi(1) = 1, each name's cumulative hazard is the clock itself."""
    jumps = share / Gamma(beta)(1) * Gamma(beta)
    return MOExponential(NAMES, (jumps + Drift(1 - share)).on_clock(CURVE))


def diffusions_on_clocks():
    """Independent CIR intensities. Every clock runs at unit speed on average, half of it by jumps of a mean size."""
    diffusive = FactorModel(Exposure.independent(NAMES), CIR(kappa=0.3, theta=0.025, sigma=0.15, v0=0.007))
    clocks = {"calendar time": Drift(1.0)}
    clocks |= {f"jumps of {size:g} years": Drift(0.5) + 0.5 / size * CompoundPoisson(1 / size) for size in (0.5, 4)}
    figure, (left, right) = panels(1, 2, size=4)
    for name, clock in clocks.items():
        model = diffusive.time_changed(NAMES, clock)
        count = model.default_count(5)
        print(f"CIR on {name}: by year 5, {count.mean():.1f} defaults expected, P(over 40) = {count.sf(40):.2e}")
        left.semilogy(count.pmf(np.arange(NAMES + 1)), label=name)
        scenarios = np.sort(model.rvs(20, random_state=2), axis=1)
        for times in scenarios[np.argsort((scenarios > 10).sum(1))[:2]]:
            right.step([0, *times], np.arange(NAMES + 1), where="post", color=left.lines[-1].get_color(), linewidth=1)
    left.set(xlabel="defaults by year 5", ylabel="probability", ylim=(1e-7, 1))
    right.set(xlabel="years", ylabel="defaults, in the worst 2 of 20 scenarios", xlim=(0, 10), ylim=(0, 80))
    left.legend()
    save(figure, "sun_random_clocks")


def main():
    models = {"independent": calibrated(0, 1), "small jumps": calibrated(0.5, 30), "large jumps": calibrated(0.5, 3)}
    figure, (left, right) = panels(1, 2, size=4)
    for name, model in models.items():
        count, chances = model.default_count(5), model.marginal(0).cdf(YEARS)
        print(
            f"{name}: calibration error {np.abs(chances - PROBABILITIES).max():.0e}; by year 5, {count.mean():.1f} "
            f"defaults expected, P(over 40) = {count.sf(40):.2e}; shocks of two or more names come "
            f"{model.shock_size_rates(t=4.0)[1:].sum():.3f} times a year"
        )
        left.semilogy(count.pmf(np.arange(NAMES + 1)), label=name)
        scenarios = np.sort(model.rvs(50, random_state=2), axis=1)
        for times in scenarios[np.argsort((scenarios > 10).sum(1))[:3]]:
            right.step([0, *times], np.arange(NAMES + 1), where="post", color=left.lines[-1].get_color(), linewidth=1)
    diffusive = FactorModel(NAMES, CIR(kappa=0.3, theta=0.025, sigma=0.15, v0=0.007)).default_count(5)
    print(f"a common CIR intensity: {diffusive.mean():.1f} expected, P(over 40) = {diffusive.sf(40):.2e}, and no ties")
    left.set(xlabel="defaults by year 5", ylabel="probability", ylim=(1e-7, 1))
    right.set(xlabel="years", ylabel="defaults, in the worst 3 of 50 scenarios", xlim=(0, 10), ylim=(0, 100))
    left.legend()
    save(figure, "sun_default_clustering")
    diffusions_on_clocks()


if __name__ == "__main__":
    main()
