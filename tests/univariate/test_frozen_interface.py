"""Univariate laws as drop-in replacements for live scipy's frozen distributions."""

import pickle

import numpy as np
import pytest
from catalogue import MODELS
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import sampling

import mrf_stats as ms

INDEPENDENT = ms.MOExponential(ms.Exposure.independent(3), 0.5)
TWINS = {
    "lomax": (ms.MRFPareto(2, 5.5, 2.0).marginal(0), stats.lomax(5.5, scale=2)),
    "exponential": (INDEPENDENT.min(), stats.expon(scale=1 / 1.5)),
    "weibull": (
        ms.ShockCopula([1, 1, 1], 1, 2, baseline=stats.weibull_min(2)).marginal(0),
        stats.weibull_min(2, scale=0.5),
    ),
    "last of three": (INDEPENDENT.max(), stats.exponweib(3, 1, scale=2)),
    "median of uniforms": (INDEPENDENT.with_margins(stats.uniform()).order_statistic(2), stats.beta(2, 2)),
    "normal": (INDEPENDENT.with_margins(stats.norm(1, 2)).marginal(1), stats.norm(1, 2)),
}


@pytest.fixture(params=TWINS)
def twins(request):
    return TWINS[request.param]


def test_every_public_name_is_there(twins):
    ours, theirs = twins
    assert {name for name in dir(theirs) if not name.startswith("_")} - set(dir(ours)) <= {"dist"}


@pytest.mark.parametrize("method", ["pdf", "logpdf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf"])
def test_values_shapes_and_edges(twins, method):
    edges = [-np.inf, -1, 0, 1e-9, 0.3, 0.9, 1, 7, np.inf, np.nan]
    for x in (0.4, [0.4], [[0.2], [0.7]], [], edges):
        with np.errstate(all="ignore"):
            expected = getattr(twins[1], method)(x)
        found = getattr(twins[0], method)(x)
        if np.size(x) == len(edges):  # at infinity scipy's densities can be NaN
            expected[-2] = found[-2] if "pdf" in method and np.isnan(expected[-2]) else expected[-2]
        assert type(found) is type(expected) and np.shape(found) == np.shape(expected)
        assert_allclose(found, expected, rtol=1e-7, atol=1e-15)


def test_summaries(twins):
    for call in (
        lambda law: [law.mean(), law.var(), law.std(), law.median(), law.entropy(), law.moment(3)],
        lambda law: law.stats("mvsk"),
        lambda law: law.interval(0.9),
        lambda law: law.support(),
        lambda law: law.expect(np.sin, lb=0.2, ub=0.9, conditional=True),
    ):
        assert_allclose(*map(call, twins), rtol=1e-6, atol=1e-8)
    assert_allclose(twins[0].cte(0.9), twins[1].expect(lb=twins[1].ppf(0.9), conditional=True), rtol=1e-6)


def test_draws_and_pickles(twins):
    ours, theirs = twins
    assert np.ndim(ours.rvs()) == 0 and ours.rvs((2, 1)).shape == (2, 1)
    assert stats.kstest(ours.rvs(2000, random_state=0), theirs.cdf).pvalue > 1e-5
    assert pickle.loads(pickle.dumps(ours)) == ours


@pytest.mark.parametrize(
    "law", [MODELS["pareto"].min(), MODELS["shocks"].max(), MODELS["copulas"].marginal(1)], ids=range(3)
)
def test_scipys_tools_take_them(law):
    sample = law.rvs(500, random_state=0)
    assert stats.kstest(sample, law.cdf).pvalue > 1e-5
    assert stats.cramervonmises(sample, law.cdf).pvalue > 1e-5
    assert stats.probplot(sample, dist=law)[1][2] > 0.95
    inverse = sampling.NumericalInversePolynomial(law, center=law.median(), u_resolution=1e-7)
    assert_allclose(law.cdf(inverse.ppf([0.1, 0.8])), [0.1, 0.8], atol=1e-6)


def test_a_count_law_is_a_frozen_discrete_law():
    ours, theirs = (
        ms.MOExponential(ms.Exposure.independent(30), 0.5).default_count(1),
        stats.binom(30, -np.expm1(-0.5)),
    )
    assert {name for name in dir(theirs) if not name.startswith("_")} - set(dir(ours)) <= {"dist"}
    k = [-np.inf, -1, 0, 2.5, 12, 29, 30, 31, np.nan]
    for call in (
        lambda law: [law.pmf(k), law.logpmf(k), law.cdf(k), law.sf(k)],
        lambda law: [law.a, law.b, law.median(), law.std(), law.entropy(), *map(law.moment, range(5))],
        lambda law: law.stats("mvsk"),
        lambda law: law.interval([0, 0.9, 1]),
        lambda law: [law.expect(), law.expect(np.sqrt, 3, 12), law.expect(lb=25, conditional=True)],
    ):
        assert_allclose(call(ours), call(theirs), rtol=1e-9)
    with np.errstate(divide="ignore"):
        assert_allclose([ours.logcdf(k), ours.logsf(k)], [theirs.logcdf(k), theirs.logsf(k)], rtol=1e-9, atol=1e-15)
    assert_allclose(ours.logcdf(29), -theirs.pmf(30), rtol=1e-9)


@pytest.mark.parametrize("law", [*(ours for ours, _ in TWINS.values()), INDEPENDENT.default_count(1)], ids=range(7))
def test_too_many_draws_are_refused(law):
    with pytest.raises(ms.InfeasibleError, match="past the limit"):
        law.rvs((10**7, 10**7))
