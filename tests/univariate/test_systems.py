"""The lifetimes of systems, against independent components, draws, and order statistics."""

import itertools
import pickle

import numpy as np
import pytest
from catalogue import MODELS, assert_frequency, assert_mean
from numpy.testing import assert_allclose

from mrf_stats import ApproximationWarning, Exposure, Gamma, MOExponential, MRFPareto

BRIDGE_PATHS = [[0, 3], [1, 4], [0, 2, 4], [1, 2, 3]]
BRIDGE_CUTS = [[0, 1], [3, 4], [0, 2, 4], [1, 2, 3]]
TWO_OF_THREE = [[0, 1], [0, 2], [1, 2]]


@pytest.mark.parametrize("groups", [{"paths": BRIDGE_PATHS}, {"cuts": BRIDGE_CUTS}], ids=["paths", "cuts"])
def test_a_bridge_of_independent_components(groups):
    """A bridge is its own dual, so both tails are 2 p^2 + 2 p^3 - 5 p^4 + 2 p^5 in a component's tail p."""
    bridge, t = MOExponential(Exposure.independent(5), 1.0).system(**groups), np.array([1e-9, 1e-4, 0.7, 30, 200])
    tail = np.polynomial.Polynomial([0, 0, 2, 2, -5, 2])
    assert_allclose(bridge.sf(t), tail(np.exp(-t)), rtol=1e-8)
    assert_allclose(bridge.cdf(t), tail(-np.expm1(-t)), rtol=1e-8)
    assert_allclose(bridge.pdf(0.7), tail.deriv()(np.exp(-0.7)) * np.exp(-0.7), rtol=1e-5)
    assert pickle.loads(pickle.dumps(bridge)) == bridge


def test_two_out_of_three_is_the_second_failure(model):
    system, second = model.system(TWO_OF_THREE), model.order_statistic(2)
    t = second.ppf([0.01, 0.5, 0.99])
    assert_allclose([system.cdf(t), system.sf(t)], [second.cdf(t), second.sf(t)], rtol=1e-6)


def test_series_parallel_and_single_components():
    model = MODELS["pareto"]
    assert model.system([[0, 1, 2]]).mean() == model.system(cuts=[[0], [1], [2]]).mean() == model.min().mean()
    assert model.system([[0], [1], [2]]).sf(2) == model.max().sf(2)
    assert model.system([[1]]).mean() == model.mean()[1]


def test_a_system_after_a_failure_matches_draws():
    rest = MOExponential(6, Gamma(1.0)).given(at={5: 0.4}, above={0: 0.2})
    system, x = rest.system(BRIDGE_PATHS), rest.rvs(20_000, random_state=0)
    lifetimes = np.max([x[:, path].min(1) for path in BRIDGE_PATHS], axis=0)
    assert_frequency(lifetimes > 0.8, system.sf(0.8))
    assert_frequency(lifetimes == 0.4, system.pdf(0.4))
    assert_mean(lifetimes, system.mean())
    assert_frequency(system.rvs(5000, random_state=1) > 0.8, system.sf(0.8))


def test_a_system_with_too_many_paths_is_simulated():
    model = MRFPareto(12, 5.0)
    with pytest.warns(ApproximationWarning, match="too many paths"):
        system = model.system(itertools.islice(itertools.combinations(range(12), 9), 220))
    assert system.sf(0.1) == pytest.approx(model.order_statistic(4).sf(0.1), abs=0.003)


def test_components_by_name():
    model = MOExponential({"all": ["a", "b", "c"], "one": ["a"], "two": ["b"]}, [1, 2, 3])
    assert model.system([["a", "b"], ["c", "b"]]).sf(0.3) == model.system([[0, 1], [2, 1]]).sf(0.3)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"paths": [[0, 3]]}, r"paths\[0\]"),
        ({"cuts": [[0], []]}, r"cuts\[1\] is empty"),
        ({"paths": []}, "paths is empty"),
        ({"paths": [0, 1]}, r"paths\[0\]=0 is not a group"),
        ({}, "exactly one"),
    ],
)
def test_bad_groups_are_named(groups, message):
    with pytest.raises(ValueError, match=message):
        MODELS["arnold"].system(**groups)
