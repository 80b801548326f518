"""Every analytic derivative against differences of the public log density."""

import numpy as np
import pytest
from catalogue import CURVE, MODELS
from numpy.testing import assert_allclose

import mrf_stats as ms
from mrf_stats._core.observations import read_observations
from mrf_stats._fitting.tables.likelihood import Likelihood
from mrf_stats.factors import GammaFrailty, MinStableF1, MinStableF2

SECTORS = ms.Exposure.sectors([0, 0, 0, 1, 1, 2])
CASES = {name: model for name, model in MODELS.items() if name not in ("general shocks", "shocks", "clayton")} | {
    "shocks": ms.MOExponential(ms.Exposure.all_subsets(3), [0.3, 0.5, 0.2, 0.4, 0.1, 0.25, 0.35]),
    "clayton": ms.ShockCopula([0.1, 0.2, 0.15, 0.3], [0.5, 0.3, 0.6], [2.0, 0.01, 60.0]),
    "gumbel": ms.ShockCopula([0.1, 0.2, 0.15, 0.3], [0.5, 0.3, 0.6], [1.01, 3.0, 40.0], "gumbel"),
    "frank": ms.ShockCopula([0.1, 0.2, 0.15, 0.3], [0.5, 0.3, 0.6], [-6.0, 3e-3, 80.0], "frank"),
    "tree": ms.MRFPareto(SECTORS, np.linspace(0.3, 1.2, 10), np.arange(1.0, 7)),
    "subsets": ms.MRFPareto(ms.Exposure.all_subsets(4), np.linspace(0.1, 0.5, 15), [1, 2, 3, 4]),
    "crossing": ms.MRFPareto(np.eye(9) + np.eye(9, k=1), np.linspace(0.5, 1.5, 9), np.arange(1.0, 10)),
    "f2 stable": ms.MSMVE_F2(5, ms.Stable(0.4), np.arange(1.0, 6)),
    "overlapping": ms.FactorModel(
        np.c_[np.ones(8), np.arange(8) < 4, np.linspace(0.5, 2, 8), np.arange(8) > 1],
        [MinStableF1(ms.Gamma(1.0)), MinStableF2(ms.CompoundPoisson(2.0)), GammaFrailty(0.5), CURVE],
    ),
    "private": ms.FactorModel(np.eye(3) * 1.5, [ms.CIR(1, 0.5, 0.4, 0.2), 0.5 * ms.Gamma(2.0), ms.Gamma(1.0).sato(2)]),
}


def rows_of(model):
    x = model.rvs(40, random_state=0)
    if model._transformed.law.pole_sets:  # a difference must not step across the pole at a tie
        x = x[np.diff(np.sort(np.log(model._transformed.transform.forward(x)))).min(1) > 1e-3]
    ends = model.value_at_risk(0.5) * np.random.default_rng(1).exponential(3, x.shape)
    censored, x = x > ends, np.minimum(x, ends)
    x[3, 0] = x[4, 1:] = x[5] = np.nan
    return read_observations(x, None, censored)


def likelihood_of(model, data):
    theta = np.array([parameter.number.value for parameter in model._parameters()])
    return Likelihood(model._transformed, np.arange(len(theta)), data), theta


@pytest.mark.parametrize("name", CASES)
@np.errstate(all="ignore")
def test_scores(name):
    model = CASES[name]
    data = rows_of(model)
    likelihood, theta = likelihood_of(model, data)
    nodes = 1e-5 * np.abs(theta)[:, None] * [-1, 1]
    values, scores, _ = likelihood.derivatives(theta, nodes)

    def logpdf(theta):
        return model._with_values(theta).logpdf(np.nan_to_num(data.x), censored=~data.failed)

    assert_allclose(values, logpdf(theta), rtol=1e-10, atol=1e-12)
    moves = list(np.diag(theta))
    if model._transformed.law.has_ties and "scale" in model.params:  # scales that move apart would undo the ties
        moves[-model.dim :] = [np.sum(moves[-model.dim :], axis=0)]
    for move in filter(np.any, moves):
        slope = (logpdf(theta + 1e-6 * move) - logpdf(theta - 1e-6 * move)) / 2e-6
        assert_allclose(scores @ move, slope, rtol=2e-5, atol=2e-6)


@pytest.mark.parametrize("name", ["shocks", "exchangeable", "subordinators", "curves", "sato", "private"])
@np.errstate(all="ignore")
def test_information_without_memory(name):
    model = CASES[name]
    likelihood, theta = likelihood_of(model, rows_of(model))
    varied = np.array([not parameter.is_scale for parameter in model._parameters()])
    nodes = 2e-5 * (theta * varied)[:, None] * [-1, 1]
    information = likelihood.derivatives(theta, nodes).information
    for move in np.diag(theta)[varied]:
        up, down = (likelihood.derivatives(theta + side * 1e-4 * move, nodes).scores.sum(0) for side in (1, -1))
        assert_allclose(information @ move * theta, (down - up) / 2e-4 * theta, rtol=1e-4, atol=5e-4)
