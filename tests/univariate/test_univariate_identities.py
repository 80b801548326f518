"""Identities between the methods of univariate laws, over random factors, parameters and margins."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mrf_stats as ms
from mrf_stats import factors


def spread(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


SIZE = spread(0.05, 20)
FACTORS = st.one_of(
    spread(1e-6, 1e6),
    st.builds(lambda c, beta: c * ms.Gamma(beta), SIZE, SIZE),
    st.builds(ms.Stable, st.floats(0.05, 0.95)),
    st.builds(ms.CIR, SIZE, spread(0.01, 1), spread(0.05, 2), spread(0.01, 1)),
    st.builds(factors.GammaFrailty, spread(2.5, 500)),
    st.builds(factors.ComonotonicShock, spread(2.5, 500)),
    st.builds(lambda beta: factors.MinStableF1(ms.Gamma(beta)), SIZE),
    st.builds(lambda a, b: ms.HazardCurve([0.5, 2], [a, b]), SIZE, SIZE),
    st.builds(lambda eta, h: ms.InverseGaussian(eta).sato(h), SIZE, spread(0.3, 3)),
)
MARGINS = [stats.norm(), stats.uniform(0.5, 3), stats.t(4), stats.weibull_max(2), stats.fisk(3), stats.wald()]
PAIRS = st.lists(st.sampled_from(MARGINS), min_size=2, max_size=2)
MIXES = st.lists(FACTORS, min_size=2, max_size=2)
RANKS = st.sampled_from([1, 2])
LEVELS = np.array([1e-4, 0.3, 0.9, 1 - 1e-9])


def pair(mix, margins=None, scale=1.0):
    model = ms.FactorModel([[1, 1], [1, 0]], mix, scale)
    return model.with_margins(margins) if margins else model


@settings(max_examples=15)
@given(MIXES, st.none() | PAIRS, RANKS)
def test_ppf_inverts_cdf(mix, margins, k):
    model = pair(mix, margins)
    x = model.order_statistic(k).ppf(LEVELS)
    both = model.sf(np.column_stack([x, x]))
    sf = both if k == 1 else model.marginal(0).sf(x) + model.marginal(1).sf(x) - both
    assert_allclose([sf, 1 - sf], [1 - LEVELS, LEVELS], rtol=1e-5)


@settings(max_examples=15)
@given(MIXES, st.none() | PAIRS)
def test_the_first_and_the_last_share_out_the_moments(mix, margins):
    model = pair(mix, margins)
    squares = model.var() + model.mean() ** 2
    assert_allclose(model.min().mean() + model.max().mean(), model.mean().sum(), atol=1e-8 * squares.sum() ** 0.5)
    assert_allclose(model.min().moment(2) + model.max().moment(2), squares.sum(), rtol=1e-7)


@settings(max_examples=10)
@given(MIXES, RANKS)
def test_the_mean_is_the_integral_of_sf(mix, k):
    law = pair(mix).order_statistic(k)
    edges = np.sort([0, 0.5, 2, *law.isf([0.5, 1e-2, 1e-5, 1e-9, 1e-14, 1e-20])])
    area = integrate.tanhsinh(law.sf, edges[:-1], edges[1:], atol=1e-10 * law.median()).integral.sum()
    assert_allclose(law.mean(), area, rtol=1e-7)


def summary(law):
    return np.array([law.mean(), law.median(), law.cte(0.99)])


@settings(max_examples=8)
@given(MIXES, RANKS, spread(1e-100, 1e100))
def test_results_follow_a_change_of_units(mix, k, unit):
    plain, scaled = (pair(mix, scale=[c, 3 * c]).order_statistic(k) for c in (1.0, unit))
    assert_allclose(summary(scaled) / unit, summary(plain), rtol=1e-8)
    assert_allclose(scaled.std() / unit, plain.std(), rtol=1e-8)


@settings(max_examples=6)
@given(MIXES, RANKS, st.sampled_from([-1e5, 40.0, 1e5]))
def test_results_follow_a_change_of_location(mix, k, shift):
    plain, moved = (pair(mix, [stats.fisk(4, loc), stats.t(5, loc)]).order_statistic(k) for loc in (0.0, shift))
    assert_allclose(summary(moved) - shift, summary(plain), atol=1e-7)
    assert_allclose(moved.var(), plain.var(), rtol=1e-7)
