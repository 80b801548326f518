"""Each named route to a box or to a count is forced in turn, and must agree with the others where it answers."""

import numpy as np
import pytest
from catalogue import MODELS, Z
from numpy.testing import assert_allclose

from mrf_stats import ApproximationWarning, InfeasibleError
from mrf_stats._laws.precision import Precision
from mrf_stats._laws.probabilities import boxes, counts
from mrf_stats._laws.probabilities.signed_sums import count_sums, over_corners, set_sums
from mrf_stats._laws.probabilities.simulation import FixedSimulation
from mrf_stats._numerics.arrays import subset_masks

LOW = np.array([[0.21, 0.34, 0.47]])
WIDE, NARROW = LOW + 0.5, LOW * 1.002
TIME = np.full((1, 3), 0.4)


@pytest.fixture
def law(model):
    with np.errstate(all="ignore"):
        yield model._transformed.law


def box(law, route, high, low=LOW):
    return np.exp(boxes.by_routes(law, low, high, [route])[0])


@pytest.mark.parametrize("route", ["tolerable corners", "rough corners", "many corners", "midpoints"])
def test_routes_to_a_wide_box(law, route):
    assert box(law, route, WIDE) == pytest.approx(box(law, "corners", WIDE), rel=1e-9)


def test_the_direct_route_to_a_box(law):
    origin, high = np.zeros((1, 3)), np.array([[0.4, 0.4, np.inf]])
    assert box(law, "direct", high, origin) == pytest.approx(box(law, "corners", high, origin), rel=1e-7)


@pytest.mark.parametrize(("route", "error"), [("gauss rule", 1e-6), ("midpoints", 1e-3)])
def test_routes_to_a_narrow_box(law, route, error):
    high = np.where([True, True, False], NARROW, np.inf)
    assert box(law, route, high) == pytest.approx(box(law, "many corners", high), rel=error + 1e-6)


@pytest.mark.parametrize("name", ["arnold", "clayton"])
@np.errstate(all="ignore")
def test_the_simulated_routes(name):
    law = MODELS[name]._transformed.law
    with pytest.warns(ApproximationWarning, match="fixed draws"):
        simulated = box(law, "simulation", WIDE), FixedSimulation(law, "it is forced").count_probabilities(TIME[0])
    for estimate, exact in zip(simulated, (box(law, "corners", WIDE), law.count_probabilities(TIME[0]))):
        assert np.all(np.abs(estimate - exact) < Z * np.sqrt(exact / 2**20))
    with pytest.raises(InfeasibleError, match="draws count towards it"):
        box(law, "simulation", NARROW)


def test_a_route_declines_what_it_cannot_do(law):
    assert np.isnan([box(law, "corners", LOW * (1 + 1e-7)), box(law, "gauss rule", WIDE)]).all()
    with pytest.raises(InfeasibleError, match="cancellation"):
        box(law, "refusal", WIDE)


@pytest.mark.parametrize("route", ["direct", "mended subsets"])
def test_routes_to_a_count(law, route):
    assert_allclose(counts.by_routes(law, TIME, [route]), counts.by_routes(law, TIME, ["subsets"]), atol=1e-7)


def test_the_error_bounds_of_signed_sums_hold():
    """So early, a third failure is rare enough for the signed sums to lose digits, and the direct ones lose none."""
    law, z = MODELS["arnold"]._transformed.law, np.full((1, 3), 1e-5)
    with np.errstate(all="ignore"):
        exact, sums, (by_set, errors) = np.exp(law.direct_log_counts(z)[0]), count_sums(law, z), set_sums(law, z)
    assert not sums.is_within(1e-9).all()
    slack = 1e-12 * exact  # the direct route's own error
    assert np.all(np.abs(np.exp(sums.log_value[0]) - exact) <= np.exp(sums.log_error[0]) + slack)
    sizes = subset_masks(3).sum(1)
    assert np.all(np.abs(np.bincount(sizes, by_set[:, 0]) - exact) <= np.bincount(sizes, errors[:, 0]) + slack)


def test_the_bound_over_corners_covers_errors_in_the_terms():
    """The corners of independent exponentials on (0, w) sum to the product of 1 - exp(-w)."""
    widths, noise = np.array([1e-3, 2e-3, 0.5]), 1e-10
    logs = -(subset_masks(3) @ widths)[:, None] + np.random.default_rng(0).uniform(-noise, noise, (8, 500))
    log_value, log_error = over_corners(logs, Precision(absolute=noise))
    misses = np.abs(np.exp(log_value) - np.prod(-np.expm1(-widths))) / np.exp(log_error)
    assert 0.3 < misses.max() <= 1
