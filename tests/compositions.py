"""Every kind of factor under every one or two derivations, and the identities that tie each model's methods together.

The suite checks a seeded sample of these. ``python tests/compositions.py [WORD ...]`` checks all whose names have those
words, and lists each identity that fails or is refused.
"""

import itertools
import re
import sys
import warnings
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from catalogue import Z, assert_frequency, assert_mean
from numpy.testing import assert_allclose
from scipy import stats

import mrf_stats as ms
from mrf_stats import factors, portfolio, pricing


def _shared_by_three(factor, private=0.2):
    return ms.FactorModel(ms.Exposure.common_shock(3), [private] * 3 + [factor])


_CURVE = ms.HazardCurve([0.4, 1.5], [0.2, 0.7])
BASES = {
    "shock": _shared_by_three(0.5),
    "one lifetime": _shared_by_three(0.5, private=0.0),
    "curve": _shared_by_three(_CURVE),
    "jumps": _shared_by_three(0.8 * ms.Gamma(1.0)),
    "sato": _shared_by_three(ms.InverseGaussian(0.7).sato(1.2)),
    "comonotonic": _shared_by_three(factors.ComonotonicShock(1.5)),
    "gamma frailty": _shared_by_three(factors.Frailty(3 * ms.Gamma(2.0))),
    "stable frailty": _shared_by_three(factors.Frailty(ms.Stable(0.6))),
    "cured": _shared_by_three(factors.Frailty(1.2 * ms.CompoundPoisson(0.5)), private=0.0),
    "f1": _shared_by_three(factors.MinStableF1(ms.Gamma(1.0))),
    "f2": _shared_by_three(factors.MinStableF2(ms.CompoundPoisson(0.9))),
    "cir": _shared_by_three(ms.CIR(0.8, 0.5, 0.6, 0.3)),
    "paired": ms.ShockCopula([0.1, 0.2, 0.2, 0.2], [0.4, 0.4, 0.4], 2.0),
}


def _quantile(model, i, level):
    return float(model.marginal(i).ppf(level))


def _unequal_margins(model):
    return model.with_margins([stats.gamma(2.0), stats.uniform(0, 3), stats.lomax(5.0, scale=4)][: model.dim])


DERIVATIONS = {
    "margins": _unequal_margins,
    "reflected": lambda model: model.with_margins(stats.weibull_min(1.3, scale=2), reflect=True),
    "baseline": lambda model: model.with_baseline(stats.weibull_min(1.5)),
    "ending baseline": lambda model: model.with_baseline(stats.uniform(0, 4)),
    "stopping baseline": lambda model: model.with_baseline(ms.HazardCurve([1, 3, 4], [0.5, 1.0, 0.0])),
    "failure": lambda model: model.given(at={0: _quantile(model, 0, 0.25)}),
    "survival": lambda model: model.given(above={0: _quantile(model, 0, 0.25)}),
    "pair": lambda model: model.marginal([model.dim - 1, 0]),
    "drifting clock": lambda model: model.time_changed(model.dim, ms.Drift(0.5) + 0.5 * ms.Gamma(1.0)),
    "jumping clock": lambda model: model.time_changed(model.dim, 2 * ms.CompoundPoisson(2.0)),
}


def _has_meaning(composition):
    """New margins need ranks, which a lifetime that may be infinite lacks until a baseline ends it."""
    may_never_fail = False
    for step in composition:
        if may_never_fail and step in ("margins", "reflected"):
            return False
        may_never_fail = step in ("cured", "stopping baseline") or (may_never_fail and step != "ending baseline")
    return True


_PRODUCT = [
    (base, *steps) for base in BASES for depth in range(3) for steps in itertools.product(DERIVATIONS, repeat=depth)
]
COMPOSITIONS = [steps for steps in _PRODUCT if _has_meaning(steps)]


class Case:
    """A composed model with its draws, an ordinary point ``x`` of unequal coordinates, and an ordinary time ``t``."""

    def __init__(self, composition):
        base, *steps = composition
        self.model = BASES[base]
        for step in steps:
            self.model = DERIVATIONS[step](self.model)
        self.dim, self.is_on_clocks = self.model.dim, any("clock" in step for step in steps)
        # Averages over clocks have about six digits, so their slopes need longer steps and have fewer digits.
        self.step, self.slope_error = (3e-3, 2e-3) if self.is_on_clocks else (3e-5, 1e-5)
        self.error = 1e-4 if self.is_on_clocks else 1e-7

    @cached_property
    def draws(self):
        return self.model.rvs(4000, random_state=0)

    @cached_property
    def x(self):
        """Off the quantiles of the draws, since those may be atoms."""
        levels, shifts = [0.5, 0.35, 0.42], [1.031, 0.947, 1.013]
        failures = [column[column < np.inf] for column in self.draws.T]
        return np.array([np.quantile(times, q) * c for times, q, c in zip(failures, levels, shifts)])

    @property
    def t(self):
        return float(self.x.min())

    def assert_slope(self, value, f, at):
        """No one step suits every case: a short one stays clear of kinks and poles, a long one drowns the noise."""
        steps = [multiple * self.step * at for multiple in (1, 0.1, 8)]
        slopes = ((f(at + step) - f(at - step)) / (2 * step) for step in steps)
        _assert_any_close(value, slopes, self.slope_error, self.slope_error / 100)


def _assert_any_close(value, candidates, rtol, atol):
    missed = []
    for candidate in candidates:
        if np.isclose(value, candidate, rtol=rtol, atol=atol):
            return
        missed.append(candidate)
    raise AssertionError(f"{value} is none of the slopes {missed}")


def _with(x, i, value):
    return np.where(np.arange(len(x)) == i, value, x)


def probabilities_match_draws(case):
    model, x, draws = case.model, case.x, case.draws
    assert_frequency((draws > x).all(1), model.sf(x))
    assert_frequency((draws <= x).all(1), model.cdf(x))
    assert_frequency(((draws > x / 3) & (draws <= x)).all(1), model.cdf(x, lower_limit=x / 3))
    assert_frequency(draws[:, 0] <= x[0], model.cdf(_with(np.full(case.dim, np.inf), 0, x[0])))


def margins_match_the_joint_law(case):
    margin, t = case.model.marginal(0), case.x[0]
    assert_allclose(margin.sf(t), case.model.sf(_with(-np.ones(case.dim), 0, t)), rtol=case.error)
    case.assert_slope(margin.pdf(t), margin.cdf, t)


def quantiles_match_draws(case):
    quantile = case.model.marginal(0).ppf(0.4)
    spread = Z * np.sqrt(0.4 * 0.6 / len(case.draws))
    assert (case.draws[:, 0] < quantile).mean() - spread <= 0.4 <= (case.draws[:, 0] <= quantile).mean() + spread


def densities_are_slopes(case):
    model, x = case.model, case.x
    for i in range(min(case.dim, 2)):  # the latest coordinate, and the earliest
        density = model.pdf(x, censored=np.arange(case.dim) != i)
        case.assert_slope(density, lambda t, i=i: -model.sf(_with(x, i, t)), x[i])
    if case.dim > 1:
        first_only, first_two = np.arange(case.dim) > 0, np.arange(case.dim) > 1
        density = model.pdf(x, censored=first_two)
        case.assert_slope(density, lambda t: -model.pdf(_with(x, 1, t), censored=first_only), x[1])


def the_first_failure_is_the_diagonal(case):
    first, t = case.model.min(), case.t
    assert_allclose(first.sf(t), case.model.sf([t] * case.dim), rtol=case.error)
    case.assert_slope(first.pdf(t), lambda t: -case.model.sf([t] * case.dim), t)


def the_last_failure_is_the_diagonal(case):
    last, t = case.model.max(), case.t
    assert_allclose(last.cdf(t), case.model.cdf([t] * case.dim), rtol=10 * case.error)
    if not case.is_on_clocks:  # there the density copies a whole curve of averages, which takes seconds
        case.assert_slope(last.pdf(t), lambda t: case.model.cdf([t] * case.dim), t)


def a_system_matches_draws(case):
    """The first component, in series with the better of the other two."""
    if case.dim == 3:
        by_paths, by_cuts = case.model.system([[0, 1], [0, 2]]), case.model.system(cuts=[[0], [1, 2]])
        assert_frequency(np.minimum(case.draws[:, 0], case.draws[:, 1:].max(1)) > case.t, by_paths.sf(case.t))
        assert_allclose(by_cuts.cdf(case.t), by_paths.cdf(case.t), rtol=10 * case.error)


def hazards_are_slopes(case):
    """From the right, since the component must outlive the time up to which the others are known to live."""
    model, t = case.model, case.t
    for failed in [{}, {1: 0.6 * t}][: case.dim]:
        x, censored = np.array([failed.get(i, t) for i in range(case.dim)]), ~np.isin(range(case.dim), list(failed))
        hazard, now = model.hazard(t, 0, failed), model.logpdf(x, censored=censored)

        def slope(step, x=x, censored=censored, now=now):
            near, far = (model.logpdf(_with(x, 0, t + k * step), censored=censored) for k in (1, 2))
            return (3 * now - 4 * near + far) / (2 * step)

        if now > -np.inf:
            slopes = (slope(multiple * case.step * t) for multiple in (0.1, 3, 15))
            _assert_any_close(hazard, slopes, max(10 * case.slope_error, 2e-3), case.slope_error)


def conditioning_is_one_thing(case):
    if case.dim > 1:
        pair, (x, y) = case.model.marginal([0, 1]), case.x[:2]
        above, at = pair.sf([x, y]) / pair.sf([-1, y]), pair.pdf([x, y], censored=[True, False])
        assert_allclose(pair.given(above={1: y}).marginal(0).sf(x), above, rtol=10 * case.error)
        assert_allclose(pair.given(at={1: y}).sf([x]) * pair.marginal(1).pdf(y), at, rtol=10 * case.error)
        assert_allclose(pair.conditional_sf(x, 0, 1, above=y), above, rtol=10 * case.error)
        assert_allclose(pair.conditional_sf(x, 0, 1, at=y) * pair.marginal(1).pdf(y), at, rtol=10 * case.error)


def _assert_failures_by(case, t):
    amounts, failed = np.array([1.0, 2.0, 4.0])[: case.dim], (case.draws <= t) & (case.draws < np.inf)
    count, loss = case.model.default_count(t), portfolio.default_loss(case.model, t)
    for k in range(case.dim + 1):
        assert_frequency(failed.sum(1) == k, count.pmf(k))
    sizes = np.arange(case.dim)
    assert np.all(np.abs(loss.sf(sizes) - count.sf(sizes)) <= Z * loss.stderr.sf(sizes) + case.error)
    uneven = portfolio.default_loss(case.model, t, amounts)
    assert_frequency(failed @ amounts > 1, min(uneven.sf(1), 1))
    simulated = portfolio.default_loss(case.model, t, amounts, size=2000, random_state=1)
    assert abs(simulated.mean() - uneven.mean()) <= Z * simulated.stderr.mean() + case.error
    return count


def counts_and_losses_agree(case):
    count, point = _assert_failures_by(case, case.t), [case.t] * case.dim
    assert_allclose(count.pmf([0, case.dim]), [case.model.sf(point), case.model.cdf(point)], atol=case.error)


def counts_and_losses_agree_in_the_end(case):
    """After every baseline has ended or stopped, and at infinity, where those who never fail are not counted."""
    for t in (4.5, np.inf):
        _assert_failures_by(case, t)


def _discounted(times, maturity):
    return np.where(times <= maturity, np.exp(-0.1 * np.minimum(times, maturity)), 0.0)


def swaps_match_draws(case):
    model, ordered = case.model, np.sort(case.draws, axis=1)
    terms = {"rate": 0.1, "maturity": 4.5, "recovery": 0.0}
    single, first = pricing.cds(model, 0, **terms).protection, pricing.basket(model, 1, **terms).protection
    assert first >= single * (1 - case.error)
    assert_mean(_discounted(case.draws[:, 0], 4.5), single)
    assert_mean(_discounted(ordered[:, 0], 4.5), first)
    assert_mean(_discounted(ordered[:, -1], 4.5), pricing.tranche(model, 1 - 1 / case.dim, 1, **terms).protection)


def premiums_match_draws(case):
    assert_mean(_discounted(case.draws.min(1), 4.5), pricing.first_to_default(case.model, 0.1, 4.5).single)


def _collapse_times(case):
    """Infinite without a tie. Under unequal margins a tie has no one time, which the contracts refuse."""
    first, last = case.draws.min(1), case.draws.max(1)
    return np.where(first >= last * (1 - 1e-10), first, np.inf)


def ties_match_draws(case):
    if case.dim > 1:
        collapse = pricing.collapse(case.model, 0.1, 4.5, payment_times=[0], paid="until_first_default").single
        times, tie = _collapse_times(case), case.model.tie_probability()
        assert_frequency(times < np.inf, tie)
        paid = _discounted(times, 4.5)  # in [0, 1], so its variance is at most its mean, however rare a collapse is
        assert abs(paid.mean() - collapse) <= Z * np.sqrt(collapse / len(paid)) + case.error
        assert collapse <= tie + case.error


def a_pair_splits_into_ties_and_the_rest(case):
    if case.dim > 1:
        pair, x = case.draws[:, :2], case.x[:2] / 2
        pricing.collapse(case.model.marginal([0, 1]), 0.0, 0.0)  # refused where a tie has no one time
        parts, tied = case.model.decompose(0, 1), (pair.min(1) >= pair.max(1) * (1 - 1e-10)) & (pair[:, 0] < np.inf)
        assert_frequency(tied, parts.weight)
        if parts.weight:
            assert_frequency(tied & (pair > x).all(1), parts.weight * parts.singular_sf(x))


def rank_correlations_match_draws(case):
    """Lifetimes that may be infinite have no ranks."""
    if case.dim > 1 and not case.is_on_clocks:
        rho, pair = case.model.marginal([0, 1]).corr("spearman")[0, 1], case.draws[:, :2]
        if np.isinf(pair).any():
            assert np.isnan(rho)
        elif not np.isnan(rho):
            assert abs(rho - stats.spearmanr(*pair.T).statistic) < Z / np.sqrt(len(pair))


def levels_give_draws_and_come_back(case):
    """Draws by inversion have the model's law, and the levels of true draws are independent and uniform."""
    model, count = case.model, 20 if case.is_on_clocks else 600
    x = model.inverse_rosenblatt(np.random.default_rng(0).random((count, case.dim)))
    assert_frequency((x > case.x).all(1), model.sf(case.x))
    assert_frequency((x <= case.x).all(1), model.cdf(case.x))
    u = model.rosenblatt(case.draws[:count], random_state=0)
    assert_frequency((u < 0.6).all(1), 0.6**case.dim)
    assert_frequency(u[:, -1] > 0.8, 0.2)
    inside = np.all(case.draws[:count] < model.support()[1] * (1 - 1e-6), axis=1)  # floats lose the last hazards
    assert_allclose(model.inverse_rosenblatt(u)[inside], case.draws[:count][inside], rtol=100 * case.error)


IDENTITIES = [
    levels_give_draws_and_come_back,
    probabilities_match_draws,
    margins_match_the_joint_law,
    quantiles_match_draws,
    densities_are_slopes,
    the_first_failure_is_the_diagonal,
    the_last_failure_is_the_diagonal,
    a_system_matches_draws,
    hazards_are_slopes,
    conditioning_is_one_thing,
    counts_and_losses_agree,
    counts_and_losses_agree_in_the_end,
    swaps_match_draws,
    premiums_match_draws,
    ties_match_draws,
    a_pair_splits_into_ties_and_the_rest,
    rank_correlations_match_draws,
]


@contextmanager
def refusals_matching(pattern):
    """Lets a refusal of this kind end the block quietly."""
    try:
        yield
    except ValueError as refusal:
        if not re.search(pattern, str(refusal)):
            raise


def main(words):
    warnings.simplefilter("ignore", ms.ApproximationWarning)
    for composition in COMPOSITIONS:
        name = " > ".join(composition)
        if not all(word in name for word in words):
            continue
        try:
            case = Case(composition)
        except ValueError as refusal:
            print(f"refused  {name}: {refusal}")
            continue
        for identity in IDENTITIES:
            try:
                identity(case)
            except ValueError as refusal:
                print(f"refused  {name}: {identity.__name__}: {refusal}")
            except AssertionError as failure:
                print(f"FAILED   {name}: {identity.__name__}: {failure}")


if __name__ == "__main__":
    main(sys.argv[1:])
