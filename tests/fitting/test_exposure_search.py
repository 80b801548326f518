"""``exposure="auto"`` against the exposures that drew the data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mrf_stats as ms
from mrf_stats import Exposure, MOExponential, MRFPareto

NAMES = list("abcde")
SHARED = {"a+b": ["a", "b"], "b+c+d": ["b", "c", "d"]}
EXPOSURE = Exposure({name: [name] for name in NAMES} | SHARED)


def sample(family, rows=800):
    return family(EXPOSURE, [0.5] * 5 + [0.9, 0.8]).rvs(rows, random_state=0, as_frame=True)


def shared_factors(fit):
    return {frozenset(name.split("+")) for name in fit.dist.exposure.factors if "+" in name}


TRUTH = set(map(frozenset, SHARED.values()))


@pytest.mark.parametrize("family", [MOExponential, MRFPareto])
def test_censored_and_missing_values_in_any_order_and_unit(family):
    x = sample(family).mask(np.random.default_rng(0).random((800, 5)) < 0.05)
    ticks = []
    fit = family.fit(x.clip(upper=3), censored=x > 3, exposure="auto", progress=lambda *counts: ticks.append(counts))
    assert fit.dist.exposure == EXPOSURE and "chosen from the data" in fit.message and len(ticks) > 10
    assert "[b+c+d]" in fit.summary() and pickle.loads(pickle.dumps(fit)).message == fit.message
    units = 1000 * (np.arange(1, 6) if family is MRFPareto else 1)
    other = family.fit((x.clip(upper=3) * units).iloc[:, ::-1], censored=x > 3, exposure="auto")
    assert shared_factors(other) == TRUTH


@pytest.mark.parametrize("options", [{"resolution": 0.1}, {"margins": "ranks"}], ids=str)
def test_rounded_values_and_ranks(options):
    x = sample(MOExponential, 500)[list("abcd")]
    assert (
        shared_factors(MOExponential.fit(x.round(1) if "resolution" in options else x**2, exposure="auto", **options))
        == TRUTH
    )


@pytest.mark.parametrize("family", [MOExponential, MRFPareto])
def test_independent_columns_share_nothing(family):
    fit = family.fit(family(np.eye(5), 1.0).rvs(400, random_state=1), exposure="auto")
    assert np.array_equal(fit.dist.exposure.matrix, np.eye(5)) and "no shared factor" in fit.message


def test_ties_tell_a_triple_from_three_pairs_and_show_a_rare_shock():
    for rates in ([0.4, 0.4, 0.4, 0], [0, 0, 0, 0.4], [0.004, 0, 0, 0.4]):
        x = MOExponential(Exposure.all_subsets(3), [1, 1, 1, *rates]).rvs(1000, random_state=2)
        expected = [name for name, rate in zip(["0+1", "0+2", "1+2", "0+1+2"], rates) if rate]
        assert list(MOExponential.fit(x, exposure="auto").dist.exposure.factors[3:]) == expected


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (ms.MSMVE_F1, {}, "is for MRFPareto and MOExponential"),
        (MOExponential, {"subordinator": ms.Gamma}, "subordinator describes factors"),
        (MRFPareto, {"fshape": 1}, "fshape describes factors"),
        (MRFPareto, {"method": "MM"}, "compares likelihoods"),
        (MRFPareto, {"margins": stats.expon, "entry": 0}, "searches the ranks"),
    ],
)
def test_what_cannot_be_searched_is_refused(family, options, message):
    with pytest.raises(ValueError, match=message):
        family.fit(sample(MRFPareto, 30), exposure="auto", **options)


def test_the_dimension_has_a_limit():
    with pytest.raises(ms.InfeasibleError, match="limit of 60"):
        MRFPareto.fit(pd.DataFrame(np.ones((5, 61))), exposure="auto")
