"""Arguments that go together entry by entry stay in step when they are pandas Series."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mrf_stats import Exposure, Gamma, HazardCurve, MOExponential, MRFPareto, ShockCopula, portfolio, pricing
from mrf_stats.factors import RemainderCurve

POOL = MOExponential(Exposure.common_shock(3), [0.01, 0.05, 0.2, 0.02])
LOSS = portfolio.default_loss(POOL, 5, 1 / 3)
LARGE = portfolio.large_pool(MOExponential(5, 0.1 * Gamma(2.0)), 5)
TIMES, SMALL, LOW, HIGH = [1.0, 3.0, 5.0], [0.014, 0.0145, 0.016], [0.0, 0.1, 0.3], [0.1, 0.3, 0.6]
POINT = [0.3, 0.9, 2.0]

# Each function takes two sequences and gives numbers that change if only one of them is reordered.
BY_ENTRY = {
    "curve": (lambda a, b: HazardCurve(a, b).rates, TIMES, SMALL),
    "probabilities": (lambda a, b: HazardCurve.from_default_probabilities(a, b).rates, TIMES, SMALL),
    "spreads": (lambda a, b: HazardCurve.from_cds_spreads(a, b, 0.02).rates, TIMES, SMALL),
    "swap": (lambda a, b: pricing.tranche(POOL, a, b, 0.02, 1).protection, LOW, HIGH),
    "layers": (LOSS.tranche, LOW, HIGH),
    "large pool": (LARGE.tranche, LOW, HIGH),
    "at": (lambda a, b: MRFPareto(2, 3.0).conditional_sf(a, 0, 1, at=b), TIMES, POINT),
    "above": (lambda a, b: MRFPareto(2, 3.0).conditional_sf(a, 0, 1, above=b), TIMES, POINT),
    "remainder": (lambda a, b: RemainderCurve(HazardCurve(1, 9), a, b).rate(1), [Gamma(t) for t in TIMES], POINT),
}
BY_COMPONENT = {
    "notionals": (lambda a, b: pricing.tranche(POOL, 0, 1, 0, 1, recovery=a, notionals=b).protection, LOW, TIMES),
    "horizon": (lambda a, b: MRFPareto.from_default_probability(3, 2.0, a, b).sf(POINT), SMALL, TIMES),
    "comonotonic": (lambda a, b: MRFPareto(np.tri(3), a, 1.0, b).sf(POINT), TIMES, [True, False, False]),
    "beta": (lambda a, b: ShockCopula([0.1, 0.2, 0.3, 0.4], a, b).sf(POINT), HIGH, TIMES),
    "hidden": (lambda a, b: ShockCopula.from_hidden_rates([0.1, 0.2, 0.3, 0.4], a, b).sf(POINT), HIGH, TIMES),
    "nested": (lambda a, b: MRFPareto.flexible_ii(b, a).sf(POINT), HIGH, TIMES),
}
EVERY = BY_ENTRY | BY_COMPONENT


@pytest.mark.parametrize("labels", [[1, 2, 0], [40, 7, 19], ["c", "a", "b"]], ids=str)
@pytest.mark.parametrize("case", BY_ENTRY)
def test_columns_of_a_sorted_frame_stay_together(case, labels):
    function, first, second = BY_ENTRY[case]
    assert_allclose(function(pd.Series(first, labels), pd.Series(second, labels)), function(first, second))


@pytest.mark.parametrize("labels", [[1, 2, 0], [40, 7, 19], ["c", "a", "b"]], ids=str)
@pytest.mark.parametrize("case", EVERY)
def test_two_series_are_paired_by_their_labels(case, labels):
    function, first, second = EVERY[case]
    first, second = pd.Series(first, labels), pd.Series(second, labels)
    assert_allclose(function(first, second.iloc[[1, 0, 2]]), function(first, second))


@pytest.mark.parametrize("case", EVERY)
def test_unrelated_labels_are_refused(case):
    function, first, second = EVERY[case]
    with pytest.raises(ValueError, match="label"):
        function(pd.Series(first, ["a", "b", "c"]), pd.Series(second, ["b", "a", "z"]))


@pytest.mark.parametrize("labels", [[1, 2, 0], [5.0, 1.0, 3.0]], ids=str)
def test_labels_that_could_reorder_a_curve_are_refused(labels):
    rates = pd.Series(SMALL, labels)
    with pytest.raises(ValueError, match=r"rates\.to_numpy\(\)"):
        HazardCurve(TIMES, rates)
    assert HazardCurve(TIMES, rates.to_numpy()).rates == tuple(SMALL)


def test_a_series_indexed_by_its_times_makes_a_curve():
    rates = pd.Series(SMALL, TIMES)
    assert HazardCurve(rates.index, rates) == HazardCurve(TIMES, SMALL)


def test_arguments_with_one_more_entry_follow_the_components():
    own, shared = pd.Series(HIGH, ["a", "b", "c"]), pd.Series({"c": 4.0, "all": 1.0, "a": 2.0, "b": 3.0})
    assert ShockCopula(shared, own, 2.0) == ShockCopula([1, 2, 3, 4], own, 2.0)
    assert MRFPareto.flexible_i(shared, own) == MRFPareto.flexible_i([2, 3, 4, 1], own)
    assert MRFPareto.asimit(shared, own) == MRFPareto.asimit([2, 3, 4, 1], own)
    laws, own_laws = shared.map(stats.weibull_min), own.map(stats.weibull_min)
    in_order = list(laws[["all", "a", "b", "c"]])
    assert ShockCopula.from_margins(laws, own_laws, 2.0) == ShockCopula.from_margins(in_order, own_laws, 2.0)


def test_names_from_a_column_stay_with_their_row():
    frame = pd.DataFrame({"name": ["c", "a", "b"], "lam": HIGH, "beta": TIMES}).sort_values("name")
    expected = ShockCopula(0.1, [0.3, 0.6, 0.1], [3, 5, 1], names=["a", "b", "c"])
    assert ShockCopula(0.1, frame.lam, frame.beta, names=frame.name) == expected
