"""Success means the maximum, whatever the order of the data, and an error means what it says."""

from dataclasses import dataclass

import numpy as np
import pytest
from catalogue import Z
from diabetic import load
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mrf_stats as ms
from mrf_stats._core.checks import NON_NEGATIVE, POSITIVE
from mrf_stats._core.parameters import bounded
from mrf_stats._hazards.base import LINEAR, PowerHazard
from mrf_stats.factors._base import Factor, Shock

WEIBULL_CLOCK = ms.HazardCurve.from_distribution(stats.weibull_min(1.5))
PAIR = ms.Exposure.common_shock(2)
SHOCKS = ms.MOExponential(PAIR, [1, 2, 1])


def test_a_systemic_shock_that_belongs_to_one_component_is_found():
    """Like rainfall over nested durations: one column is always the last, and the others are strongly tied to it."""
    rng = np.random.default_rng(4)
    x = rng.gamma(6, size=(35, 1)) * np.cumprod(rng.beta(6, 4, (35, 3)), axis=1)
    fit = ms.ShockCopula.fit(x, family="gumbel")

    def loss(v):
        return -max(ms.ShockCopula(np.exp(v[:4]), np.exp(v[4:7]), 1 + np.exp(v[7:]), "gumbel").logpdf(x).sum(), -1e6)

    starts = np.log([0.05] * 4 + [0.3] * 3 + [2] * 3) + rng.normal(size=(5, 10))
    found = [optimize.minimize(loss, start, method="L-BFGS-B", bounds=[(-15, 3)] * 10) for start in starts]
    proper = [end.fun for end in found if np.abs(end.jac[7:]).max() < 0.01]  # the others climb a spike through one row
    assert fit.success and fit.loglik > -min(proper) - 1e-3


@pytest.mark.parametrize("shape", [0.1, 0.04, 0.015])
def test_very_heavy_tails(shape):
    rng = np.random.default_rng(2)
    x = rng.exponential(size=(100, 2)) * [1, 2] / rng.gamma(shape, size=(100, 1))

    def loss(v):
        a = np.exp(v[0])
        return -(np.log(a * (a + 1)) - v[1] - v[2] - (a + 2) * np.log1p(x @ np.exp(-v[1:]))).sum()

    fit, best = ms.MRFPareto.fit(x), optimize.minimize(loss, np.log([shape, 1, 2]), method="Nelder-Mead")
    assert fit.success
    assert_allclose(fit.loglik, -best.fun, atol=1e-3)


def test_a_few_zeros_are_no_success():
    x = ms.MRFPareto(PAIR, 1.0).rvs(300, random_state=0)
    x[:10, 0] = 0
    with pytest.warns(ms.FitWarning, match="only a local maximum.*unbounded.*zeros in row 0 and 9 more.*NaN"):
        assert not ms.MRFPareto.fit(x, exposure=PAIR).success
    assert ms.MRFPareto.fit(np.where(x == 0, np.nan, x), exposure=PAIR).success
    assert ms.MRFPareto.fit(x).success  # under one frailty, the other column keeps the likelihood bounded


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (SHOCKS, {"margins": "ranks"}),
        (ms.MSMVE_F1(2, ms.Stable(0.5)), {}),
        (ms.MSMVE_F2(3, ms.Stable(0.5)), {}),
        (ms.MSMVE_F2(3, ms.CompoundPoisson(1.0)), {"subordinator": ms.CompoundPoisson}),
        (ms.MRFPareto(14, 1.0), {"method": "pairwise"}),
        (ms.MRFPareto(14, 1.0), {"margins": "ranks"}),
    ],
    ids=range(6),
)
def test_order_and_units_do_not_matter(model, options):
    x, rng = model.rvs(40, random_state=0), np.random.default_rng(0)
    order = np.roll(np.arange(model.dim), 1) if model.dim < 4 else rng.permutation(model.dim)
    plain, mixed = (type(model).fit(data, **options) for data in (x, 1e6 * rng.permutation(x)[:, order]))
    assert_allclose(mixed.dist.corr("spearman"), plain.dist.corr("spearman")[np.ix_(order, order)], atol=2e-3)


@pytest.mark.parametrize("units", [[30, 1], [1e9, 1e-3]])
def test_rates_that_are_identified_only_as_a_sum(units):
    x = (1 + np.random.default_rng(0).random((60, 2))) * units  # the second always fails first
    fit = ms.MOExponential.fit(x)
    assert np.isnan(fit.stderr["rates"]).tolist() == [True, False, True]
    assert "Not identified by these data: rates[0], rates[2]." in fit.message
    assert_allclose(fit.params["rates"][[0, 2]].sum(), 1 / x[:, 0].mean(), rtol=1e-6)


@pytest.mark.parametrize("method", ["mle", "moments"])
def test_rates_from_ranks_add_up_to_one(method):
    fit = ms.MOExponential.fit(SHOCKS.rvs(50, random_state=0), margins="ranks", method=method)
    assert_allclose(fit.params["rates"].sum(), 1, rtol=1e-12)


@pytest.mark.parametrize(
    ("family", "options", "replicates"),
    [(ms.MOExponential, {}, 200), (ms.MSMVE_F2, {"subordinator": ms.CompoundPoisson}, 70)],
)
def test_errors_of_a_wrong_model_match_a_bootstrap_of_rows(family, options, replicates):
    x = ms.MRFPareto(2, 1.0).with_margins(stats.lognorm(1.3)).rvs(600, random_state=0)
    fit = family.fit(x, **options)
    assert "sandwich" in fit.summary() and "suggests that it is wrong" in fit.message
    spread = fit.bootstrap(replicates, random_state=0, resample="rows").samples.apply(stats.iqr, scale="normal")
    errors = fit.to_frame()["stderr"].dropna()[-2:]
    assert_allclose(errors, spread[errors.index], rtol=0.35)


def test_profile_intervals_hold_what_the_likelihood_ratio_accepts():
    x = SHOCKS.rvs(12, random_state=2)
    x = x[x[:, 0] != x[:, 1]]
    fit = ms.MOExponential.fit(x)
    ends = fit.conf_int(0.9, method="profile").to_numpy()
    for (k, _), end in np.ndenumerate(ends):

        def loss(rest, k=k, end=end):
            return -max(ms.MOExponential(PAIR, np.insert(np.abs(rest), k, end)).logpdf(x).sum(), -1e6)

        ratio = 2 * (fit.loglik + optimize.minimize(loss, [1.0, 1.0], method="Nelder-Mead").fun)
        assert ratio < stats.chi2.isf(0.1, 1) if end == 0 else abs(ratio - stats.chi2.isf(0.1, 1)) < 0.01
    assert (ends == 0).any()


def test_no_interval_excludes_a_zero_that_the_likelihood_accepts():
    months, censored = load()
    fit = ms.ShockCopula.fit(months, censored=censored, family="gumbel")
    without = ms.ShockCopula.fit(months, censored=censored, family="gumbel", fix_gamma=[np.nan, 0, np.nan])
    row = fit.to_frame().iloc[1]
    assert row["estimate"] > 4 * row["stderr"] and fit.loglik - without.loglik < 1
    assert (row["lower"], row["note"]) == (0, "profile")


@pytest.mark.parametrize("vary", [lambda s: s.sato(1.2), lambda s: s.on_clock(WEIBULL_CLOCK)], ids=["sato", "clock"])
def test_a_subordinator_that_varies_in_time_gets_one_multiplier(vary):
    inner, outer = (ms.MOExponential(2, s) for s in (vary(0.5 * ms.Gamma(1.0)), 0.5 * vary(ms.Gamma(1.0))))
    x = inner.rvs(100, random_state=0)
    fit, expected = inner.fit(x), outer.fit(x)
    assert fit.aic == pytest.approx(expected.aic)
    assert_allclose(fit.stderr["rates"], expected.stderr["rates"], rtol=1e-3)


def test_the_seed_is_kept():
    x = SHOCKS.rvs(50, random_state=0)
    for make in (lambda: ms.MOExponential(PAIR, 1.0, seed=7), lambda: ms.ShockCopula(0.5, [1, 1], 2, seed=7)):
        assert np.array_equal(*(make().fit(x).dist.rvs(3) for _ in range(2)))


def test_progress(capsys):
    calls, x = [], ms.MRFPareto(2, 1.0).rvs(100, random_state=0)
    ms.MRFPareto.fit(x, progress=lambda done, total: calls.append((done, total)))
    assert all(done < total for done, total in calls[:-1]) and calls[-1] == (len(calls), len(calls))
    assert not capsys.readouterr().err
    ms.MRFPareto.fit(x, progress=True)
    assert "fit: 100%" in capsys.readouterr().err


@dataclass(frozen=True)
class WearAndAccident(Factor):
    """A kind of factor from outside the package: a fatal shock with the cumulative hazard accident t + wear t^power."""

    accident: float = bounded(NON_NEGATIVE, per_time=True)
    wear: float = bounded(NON_NEGATIVE, per_time=True)
    power: float = bounded(POSITIVE)

    def _wire(self, members, loadings):
        return [Shock(LINEAR, self.accident, members), Shock(PowerHazard(self.power), self.wear, members)]


def test_a_factor_defined_outside_the_package_is_fitted():
    model = ms.FactorModel(PAIR, [0.3, 0.5, WearAndAccident(0.4, 0.2, 3.0)])
    assert_allclose(model.logsf([1, 2]), -(0.3 + 1.0 + 0.8 + 1.6))
    fit = ms.FactorModel.fit(
        model.rvs(3000, random_state=0), exposure=PAIR, factors=[1.0, 1.0, WearAndAccident(1, 1, 2)]
    )
    table = fit.to_frame()[:5]
    assert fit.success and table.index[-1] == "factors[2].power"
    assert np.all(np.abs(table["estimate"] - [0.3, 0.5, 0.4, 0.2, 3.0]) < Z * table["stderr"])
    assert np.all(table["stderr"] < 0.25 * table["estimate"])


class OnlyModerateWear(WearAndAccident):
    def _wire(self, members, loadings):
        if self.power > 3.6:
            raise ms.InfeasibleError("Too steep.")
        return super()._wire(members, loadings)


def test_a_trial_point_that_cannot_be_computed_does_not_end_the_search():
    x = ms.FactorModel(PAIR, [0.3, 0.5, WearAndAccident(0.4, 0.2, 3.0)]).rvs(100, random_state=0)
    plain, bounded = (
        ms.FactorModel.fit(x, exposure=PAIR, factors=[1.0, 1.0, kind(1, 1, 0.7)])
        for kind in (WearAndAccident, OnlyModerateWear)
    )
    assert bounded.success and bounded.loglik == pytest.approx(plain.loglik)


def test_a_row_of_medians_is_not_taken_for_a_tie():
    x = ms.MSMVE_F1(2, ms.Stable(0.5), [1, 2]).rvs(200, random_state=0)
    assert ms.MSMVE_F1.fit(np.vstack([x, np.median(x, axis=0)])).success


def test_a_local_maximum_beside_a_spike_of_many_ties_is_no_success():
    x = ms.MOExponential(ms.Exposure.common_shock(2), [1, 2, 1.5]).rvs(30, random_state=0)
    with pytest.warns(ms.FitWarning):
        fit = ms.MSMVE_F1.fit(x, subordinator=ms.Gamma)
    assert not fit.success and "unbounded, because data has ties" in fit.message
