"""A fit is the maximum that an independent optimiser finds, or it says why there is none."""

import warnings

import numpy as np
import pytest
from catalogue import CURVE, Z
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mrf_stats as ms
from mrf_stats.factors import GammaFrailty

PAIR = ms.Exposure.common_shock(2)
# A model from positive numbers, their true values, and the keywords of fit.
CASES = {
    "arnold": (lambda p: ms.MRFPareto(2, p[0], p[1:]), [0.8, 1, 3], {}),
    "flexible": (lambda p: ms.MRFPareto(PAIR, p[:3], p[3:]), [0.3, 0.4, 0.6, 1, 3], {"exposure": PAIR}),
    "asimit": (
        lambda p: ms.MRFPareto.asimit(p[:3], [p[3], 2.5 * p[3]]),
        [0.3, 0.4, 0.5, 2],
        {"exposure": PAIR, "comonotonic": [2]},
    ),
    "shocks": (lambda p: ms.MOExponential(PAIR, p), [1, 2, 1.5], {}),
    "subordinator": (
        lambda p: ms.MOExponential(3, p[0] * ms.Gamma(p[1])),
        [0.5, 0.7],
        {"exposure": 3, "subordinator": ms.Gamma},
    ),
    "f1": (
        lambda p: ms.MSMVE_F1(2, ms.Gamma(p[0]), p[1:]),
        [0.5, 1, 3],
        {"subordinator": ms.Gamma},
    ),
    "f2": (
        lambda p: ms.MSMVE_F2(2, ms.CompoundPoisson(p[0]), p[1:]),
        [0.8, 1, 3],
        {"subordinator": ms.CompoundPoisson},
    ),
    "shock copula": (lambda p: ms.ShockCopula(p[:3], p[3:], 3.0), [0.3, 0.4, 0.4, 0.5, 0.6], {"fix_beta": 3.0}),
}


def independent_maximum(loglik, start):
    """Within a factor of 20: far out, a min-stable likelihood has a spike through any one row."""
    centre, options = np.log(start), {"xatol": 1e-4, "fatol": 1e-6}
    bounds = optimize.Bounds(centre - 3, centre + 3)
    return -optimize.minimize(
        lambda v: -loglik(np.exp(v)), centre, method="Nelder-Mead", bounds=bounds, options=options
    ).fun


@pytest.mark.parametrize("rows", [20, 300])
@pytest.mark.parametrize("name", CASES)
def test_the_result_is_the_maximum(name, rows):
    make, truth, options = CASES[name]
    model = make(np.array(truth, float))
    x, limits = model.rvs(rows, random_state=4), model.value_at_risk(0.9)
    x, censored = np.minimum(x, limits), x > limits
    fit = type(model).fit(x, censored=censored, **options)
    assert fit.success and fit.method == "mle"
    assert_allclose(fit.loglik, fit.dist.logpdf(x, censored=censored).sum(), rtol=1e-10)
    assert fit.loglik > independent_maximum(lambda p: make(p).logpdf(x, censored=censored).sum(), truth) - 1e-3
    assert type(model)(*fit) == fit.dist


def test_standard_errors_are_the_observed_information():
    make, truth, options = CASES["flexible"]
    x = make(np.array(truth)).rvs(1000, random_state=0)
    fit = ms.MRFPareto.fit(x, **options)
    best, steps = np.append(fit.params["shape"], fit.params["scale"]), 1e-4 * np.eye(5)
    corners = [
        [[a * b * make(best + a * s + b * t).logpdf(x).sum() for a in (1, -1) for b in (1, -1)] for s in steps]
        for t in steps
    ]
    assert_allclose(fit.cov(), np.linalg.inv(-np.sum(corners, axis=2) / 4e-8), rtol=1e-3, atol=1e-6)
    assert_allclose([fit.aic, fit.bic], np.array([10, 5 * np.log(1000)]) - 2 * fit.loglik)


def test_a_distant_start_does_not_spoil_the_last_steps():
    rng = np.random.default_rng([111, 11])
    x, limits = ms.MRFPareto(2, 1.0).rvs(500, random_state=rng), rng.exponential(5, size=(500, 1))
    assert ms.MRFPareto.fit(np.minimum(x, limits), censored=x > limits, margins="ranks").success


def test_no_ties_and_all_ties():
    x = np.random.default_rng(0).exponential(size=(50, 2))
    apart = ms.MOExponential.fit(np.column_stack([x[:, 0], 1 / x[:, 0]]))
    assert apart.success and apart.params["rates"][2] == 0 and "boundary: rates[2]" in apart.message
    assert np.isnan(apart.stderr["rates"]).tolist() == [False, False, True]
    together = ms.MOExponential.fit(x[:, [0, 0]])
    assert together.success
    assert_allclose(together.params["rates"], [0, 0, 1 / x[:, 0].mean()], rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"subordinator": ms.Gamma}, {"fix_scale": 1.0}])
def test_ties_that_make_the_likelihood_unbounded_are_an_error(options):
    with pytest.raises(ValueError, match="unbounded.*resolution="):
        ms.MSMVE_F2.fit(np.random.default_rng(0).exponential(size=(30, 1)) * [1, 1], **options)


def test_zeros_that_make_the_likelihood_unbounded_are_an_error():
    x = ms.MRFPareto(2, 2.0).rvs(200, random_state=0)
    x[:150, 0] = 0
    with pytest.raises(ValueError, match="unbounded.*zeros in row 0"):
        ms.MRFPareto.fit(x)
    assert ms.MOExponential.fit(x).success


def test_light_tails_send_the_shape_to_infinity():
    with pytest.warns(ms.FitWarning, match="shape\\[0\\].*infinity"):
        fit = ms.MRFPareto.fit(np.random.default_rng(0).random((200, 2)))
    assert not fit.success and np.isnan(fit.stderr["shape"]).all()


@pytest.mark.parametrize("family", [ms.MOExponential, ms.MRFPareto])
def test_duplicated_factors_are_named(family):
    fit = family.fit(family(PAIR, 0.5).rvs(1000, random_state=0), exposure="1 0 1 1; 0 1 1 1")
    name = "rates" if family is ms.MOExponential else "shape"
    assert f"Not identified by these data: {name}[2], {name}[3]." in fit.message
    assert np.isnan(fit.stderr[name]).tolist() == [False, False, True, True]


def test_tie_lines_are_found_from_repeated_ratios():
    model = ms.MRFPareto.asimit([0.5, 0.6, 0.7, 0.8], [1.7, 0.03, 912.0])
    x = np.char.mod("%.15g", model.rvs(500, random_state=0)).astype(float)
    fit = ms.MRFPareto.fit(x, exposure=model.exposure, comonotonic=[3])
    assert_allclose(fit.params["scale"] / fit.params["scale"][0], model.params["scale"] / 1.7, rtol=1e-12)


def assert_recovered(fit, truth):
    table = fit.to_frame().query("note != 'fixed'")
    assert fit.success
    assert np.all(np.abs(table["estimate"] - truth) < Z * table["stderr"]), table
    assert np.all(table["stderr"] < np.abs(truth))


@pytest.mark.parametrize(
    ("model", "options", "truth"),
    [
        (ms.MSMVE_F1(3, ms.Stable(0.4), [1, 2, 3]), {}, [0.4, 1, 2, 3]),
        (ms.MSMVE_F2(2, ms.Stable(0.6), [1, 2]), {"fix_scale": [1, 2]}, [0.6]),
        (ms.MOExponential(PAIR, [0.2, CURVE, 0.5 * ms.Stable(0.5)]), {"fix_alpha": 0.5}, [0.2, *CURVE.rates, 0.5]),
        (ms.MOExponential(3, ms.Gamma(1.0).sato(0.7)), {"fix_multiplier": 1}, [1.0, 0.7]),
        (ms.FactorModel(2, ms.CIR(0.5, 0.6, 1.0, 0.2)), {"fix_kappa": 0.5}, [0.6, 1.0, 0.2]),
        (ms.FactorModel(np.ones((2, 2)), [GammaFrailty(1.5), 0.3], [1, 4]), {}, [1.5, 0.3]),
        (
            ms.ShockCopula([0, 0.3, 0.3], 0.5, 2, "gumbel", stats.weibull_min(2)),
            {"fix_gamma": [0, np.nan, np.nan]},
            [0.3, 0.3, 0.5, 0.5, 2, 2],
        ),
        (
            ms.ShockCopula.from_margins([None, stats.expon(), stats.expon()], stats.gamma(2), [3, -4], "frank"),
            {},
            [3, -4],
        ),
    ],
    ids=range(8),
)
def test_an_instance_keeps_its_structure(model, options, truth):
    assert_recovered(model.fit(model.rvs(2000, random_state=0), **options), truth)


@pytest.mark.parametrize("method", ["pairwise", "moments"])
@pytest.mark.parametrize("margins", ["model", "ranks"])
def test_other_methods(method, margins):
    x = ms.MSMVE_F2(4, ms.CompoundPoisson(1.0), 2.0).rvs(600, random_state=0)
    fit = ms.MSMVE_F2.fit(x, subordinator=ms.CompoundPoisson, method=method, margins=margins)
    assert fit.method == method
    assert_recovered(fit, [1.0] if margins == "ranks" else [1.0, 2, 2, 2, 2])


def test_high_dimension():
    fit = ms.MSMVE_F1.fit(ms.MSMVE_F1(125, ms.Stable(0.5)).rvs(200, random_state=0), margins="ranks")
    assert fit.method == "pairwise"
    assert_recovered(fit, [0.5])
    book = ms.MOExponential(ms.Exposure.sectors(np.arange(100) // 10), [0.5] * 100 + [0.5 * ms.Gamma(1.0)] * 11)
    fit = ms.MOExponential.fit(book.rvs(500, random_state=0), exposure=book.exposure, subordinator=ms.Gamma)
    assert_recovered(fit, [0.5] * 100 + [0.5, 1.0] * 11)


def test_overlapping_factors_fall_back_to_pairs():
    tangle = np.hstack([np.ones((13, 1)), np.random.default_rng(0).random((13, 5)) < 0.6, np.arange(13)[:, None] < 2])
    model = ms.MSMVE_F2(tangle, ms.CompoundPoisson(1.0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.FitWarning)
        fit = model.fit(model.rvs(60, random_state=0), fix_scale=1.0, fix_a=[1] * 6 + [np.nan])
    assert fit.method == "pairwise"
