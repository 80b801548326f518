"""The kinds of model that came with release 0.2.0 can be stored. It wrote stored/release_0_2*: never rewrite them."""

import copy
import json
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import count_profile_end
from scipy import stats

import mrf_stats as ms
from mrf_stats.factors import Frailty

STORED = Path(__file__).parents[1] / "stored"
NAMED = ms.MRFPareto({"market": ["A", "Bé", "C"], "flood": ["A", "Bé"]}, [3, 1], [1, 2, 3], ["flood"])
SHOCKS = ms.MOExponential(ms.Exposure.common_shock(2), [1, 2, 0.5])
LOGISTIC = ms.FactorModel(2, Frailty(ms.Stable(0.6)))
DIFFUSIVE = ms.FactorModel({"a": ["A"], "b": ["B"]}, ms.CIR(0.5, 0.1, 0.2, 0.05))
CURVE, QUOTED = ms.HazardCurve([1, 2], [0.3, 0.5]), ms.HazardCurve.from_cds_spreads([3, 5], [0.01, 0.014], 0.03)
GAMMA, NORMAL = stats.make_distribution(stats.gamma), stats.Normal(mu=1, sigma=2)
WEIBULL = ms.HazardCurve.from_distribution(stats.weibull_min(0.8))
KINDS = {
    "frailty": LOGISTIC,
    "frailties": ms.FactorModel(
        "1 0.5; 2 1", [Frailty(ms.InverseGaussian(1) + ms.Drift(0.1)), Frailty(2 * ms.CompoundPoisson(1))]
    ),
    "given": NAMED.given(at={"A": 0.2}, above={"C": 0.1}),
    "given twice": NAMED.given(at={"A": 0.2}).given(above={"C": 0.1}).marginal(["C", "Bé"]),
    "given copula": ms.ShockCopula(0.1, {"a": 1, "b": 2}, 2).given(at={"a": 0.2}),
    "baselines": NAMED.with_baseline([CURVE, stats.gamma(2), WEIBULL]),
    "reflected": NAMED.with_margins(stats.genextreme(-0.1), reflect=True),
    "reflected and given": LOGISTIC.with_margins(stats.expon(), reflect=True).given(at={0: 1}),
    "newer margins": SHOCKS.with_margins([NORMAL, stats.Uniform(a=0.1, b=0.9)]),
    "made margins": SHOCKS.with_margins([3 * GAMMA(a=2) + 0.1, 2 * NORMAL - 1]),
    "made curve": ms.MOExponential(2, ms.HazardCurve.from_distribution(GAMMA(a=2))),
    "clocks under cir": DIFFUSIVE.time_changed({"x": {"B": 2, "A": 1}}, ms.Drift(0.5) + 0.25 * ms.Gamma(0.5)),
    "drifts": SHOCKS.time_changed([[1], [2]], ms.Drift(2)),
    "additive clock": SHOCKS.time_changed(2, ms.Gamma(1).on_clock(CURVE)),
    "sato clock": ms.MOExponential(ms.Exposure.independent(2), 0.5).time_changed(2, ms.Gamma(1).sato(0.7)),
    "clocks in a chain": SHOCKS.with_baseline(WEIBULL).time_changed(2, ms.Drift(2)).with_margins(stats.norm()),
    "spreads": ms.MOExponential.from_default_curves({"A": QUOTED, "B": CURVE}, 2, 0.005 * ms.Gamma(2)),
    "remainders": ms.MOExponential.from_default_curves([WEIBULL, CURVE], 2, 0.1 * ms.Gamma(2).sato(1)),
}
TIMES = ms.MRFPareto(2, 2.0, [1, 0.5]).rvs(60, random_state=0)
TABLE = pd.DataFrame({"time": TIMES.ravel(), "pair": np.repeat(range(60), 2), "side": ["left", "right"] * 60})
ROWS = {"side": ["right", "left"]}


def assert_round_trips(model):
    pickled, x = pickle.dumps(model), np.linspace(0.4, 0.6, model.dim)
    for loaded in (ms.from_dict(json.loads(json.dumps(model.to_dict(), allow_nan=False))), pickle.loads(pickled)):
        assert loaded == model and loaded.names == model.names and loaded.to_dict() == model.to_dict()
        assert_allclose(loaded.sf(x), model.sf(x), rtol=1e-12)
    texts = [argument for _, argument, _ in pickletools.genops(pickled) if isinstance(argument, str)]
    assert not [text for text in texts if text.startswith("mrf_stats") and "._" in text]


@pytest.mark.parametrize("name", KINDS)
def test_new_kinds_round_trip(name):
    assert_round_trips(KINDS[name])


@pytest.mark.filterwarnings("ignore::mrf_stats.FitWarning")
@pytest.mark.parametrize(
    "options",
    [{"baseline": baseline} for baseline in ("exponential", "gompertz", "lognormal", "loglogistic", [0.3, 1])]
    + [{"dependence": dependence} for dependence in ("gamma", "stable", "inverse_gaussian", "shock", "none")]
    + [{"marginal": True}],
    ids=str,
)
def test_predictions_round_trip(options):
    assert_round_trips(ms.regress(TABLE, "time", cluster="pair", covariates=["side"], **options).predict(ROWS))


@pytest.mark.parametrize(
    "law",
    [NORMAL, 1 - 2 * NORMAL, stats.truncate(NORMAL, 0, 3), stats.Mixture([NORMAL, stats.Normal(mu=-3, sigma=1)])],
    ids=["plain", "negated", "truncated", "mixed"],
)
def test_a_normal_keeps_its_parameters_in_pickles_and_copies(law):
    model = SHOCKS.with_margins(law)
    for loaded in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert_allclose(loaded.value_at_risk(0.3), law.icdf(0.3), rtol=1e-8)


def test_a_law_that_json_would_change_is_refused():
    shifted = stats.levy_stable(1.5, 0.5)
    shifted.parameterization = "S0"
    for law in (shifted, -GAMMA(a=2), stats.exp(NORMAL)):
        with pytest.raises(ValueError, match="cannot be stored.*named distribution"):
            SHOCKS.with_margins(law).to_dict()


def test_stored_models_open_with_their_values():
    stored = json.loads((STORED / "release_0_2.json").read_text(encoding="utf-8"))
    pickled = pickle.loads((STORED / "release_0_2.pickle").read_bytes())["models"]
    for name, case in stored.items():
        loaded = ms.from_dict(case["model"])
        assert list(loaded.names or []) == case["names"] and pickled.get(name, loaded) == loaded
        averaged = "clock" in name  # these are only promised to six and four digits
        assert_allclose(loaded.sf(case["x"]), case["sf"], rtol=1e-6 if averaged else 1e-9, err_msg=name)
        assert_allclose(loaded.pdf(case["x"]), case["pdf"], rtol=1e-4 if averaged else 1e-7, err_msg=name)


def test_stored_results_open_whole():
    stored = pickle.loads((STORED / "release_0_2.pickle").read_bytes())
    fits, models = stored["fits"], stored["models"]
    for name, fit in fits.items():
        loglik, labels, table = stored["seen"][name]
        assert fit.loglik == loglik and list(fit.to_frame().index) == labels and labels[0] in fit.summary()
        frame, table = fit.to_frame(), np.array(table)
        # Profile intervals are not stored but found again. That release stopped its search with the fourth digit still
        # wrong, and later ones depending on the processor. So the right ends beside its own take their place.
        for k in np.flatnonzero(frame["note"] == "profile"):
            ends = [count_profile_end(*fit._data[:2], table[:5, 0], k, guess) for guess in table[k, 2:]]
            assert_allclose(table[k, 2:], ends, rtol=1e-3)
            table[k, 2:] = ends
        # That release gave no interval on a boundary. Every other number must be the same.
        is_new = np.outer(frame["note"] == "boundary", [False, False, True, True])
        reopened = frame.iloc[:, :4].to_numpy()
        assert np.isnan(table[is_new]).all() and np.isfinite(reopened[is_new]).all()
        assert_allclose(reopened[~is_new], table[~is_new], rtol=1e-9)
    assert (fits["margins"].dist, fits["counts"].dist) == (models["fitted margins"], models["fitted counts"])
    assert fits["counts"].pool({"BB": 2, "B": 1}) == models["pool"]
    for name in ("piecewise", "marginal", "shock"):
        assert_allclose(fits[name].predict(ROWS).sf([0.4, 0.6]), models[f"predicted {name}"].sf([0.4, 0.6]), rtol=1e-12)


def test_returned_objects_that_have_no_public_name_still_open():
    """Their pickles name the private files that define them, so those classes must stay there."""
    stored = pickle.loads((STORED / "release_0_2_returned.pickle").read_bytes())
    model = ms.MRFPareto.asimit([1, 1, 2], [1, 1])
    assert_allclose(stored["tail dependence"], model.tail_dependence())
    assert_allclose(stored["decomposition"].singular_sf([1, 0]), 0.0625)
    assert stored["mixture"].shape == 4 and repr(stored["entry"]) == repr(model.paper)
    assert 0 <= stored["likelihood ratio"].pvalue <= 1
    assert_allclose(stored["frailty"].mean(), [3, 3])
