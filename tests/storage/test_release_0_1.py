"""What release 0.1.0 offered and stored still works. It wrote the files in stored/: never rewrite them."""

import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mrf_stats as ms

STORED = Path(__file__).parents[1] / "stored"
RESULTS = pickle.loads((STORED / "release_0_1_results.pickle").read_bytes())
SHOCKS = ms.MOExponential(ms.Exposure.common_shock(2), [1, 2, 1])


def test_every_public_call_keeps_its_arguments_and_their_order():
    for path, promised in json.loads((STORED / "interface_0_1.json").read_text()).items():
        member = eval(path, {"mrf_stats": ms})
        if promised is None:
            continue
        now = [p for p in inspect.signature(member).parameters.values() if p.name not in ("self", "cls")]
        by_name, names = {p.name: p for p in now}, [text.split(" (")[0].split("=")[0] for text in promised]
        for place, (name, text) in enumerate(zip(names, promised)):
            if name.startswith("*"):
                assert any(p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in now), path
                continue
            assert name in by_name and (text.endswith("(keyword)") or now[place].name == name), (path, name)
            assert "=" not in text or by_name[name].default is not inspect.Parameter.empty, (path, name)
        added = [p for p in now if p.name not in names and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        assert all(p.default is not p.empty for p in added), path


@pytest.mark.parametrize("name", RESULTS["fits"])
def test_pickled_fits_open_whole(name):
    seen = RESULTS["seen"][name]
    for fit in (RESULTS["fits"][name], pickle.loads(pickle.dumps(RESULTS["fits"][name]))):
        assert_allclose([fit.loglik, fit.aic, fit.bic, fit.nobs], [seen[k] for k in ("loglik", "aic", "bic", "nobs")])
        assert (fit.message, fit.method) == (seen["message"], seen["method"])
        assert list(fit.to_frame().index) == seen["labels"] and seen["labels"][0] in fit.summary()
        assert_allclose(fit.to_frame().iloc[:, :4], seen["table"])
    assert len(fit.plot()) == 2
    assert 0 < fit.goodness_of_fit(2, random_state=0).pvalue <= 1


def test_a_pickled_fit_compares_with_a_new_one():
    x = SHOCKS.rvs(40, random_state=0)
    x[3, 0] = np.nan
    new = ms.MRFPareto.fit(x.round(1), resolution=0.1, fix_shape=3.0)
    assert (
        ms.compare([RESULTS["fits"]["rounded"], new])["loglik"]["MOExponential"] == RESULTS["seen"]["rounded"]["loglik"]
    )


def test_other_pickles_open():
    stored, pareto = RESULTS["others"], ms.MRFPareto(2, 3.0, seed=5)
    assert stored["exposure"] == ms.Exposure({"a": ["A", "B"], "b": {"B": 0.5}})
    assert isinstance(stored["test"], ms.GoodnessOfFit) and len(stored["test"].null_distribution) == 4
    assert_allclose(stored["premiums"].single_by_shock, ms.pricing.collapse(SHOCKS, 0.03, 5).single_by_shock)
    assert_allclose(stored["pool"].mean(), 7 / 8)
    assert stored["count"] == pareto.default_count(1.0)
    assert (stored["copula"], stored["frailty"]) == (pareto.survival_copula(), pareto.frailty())
    assert np.array_equal(stored["seeded"].rvs(3), pareto.rvs(3))
    assert isinstance(stored["error"], ms.InfeasibleError)


def test_json_with_infinity_opens():
    loaded = ms.from_dict(json.loads((STORED / "format_1_infinity.json").read_text()))
    assert loaded == SHOCKS.with_margins(stats.truncnorm(0, np.inf))
