"""JSON and pickles. The files in stored/ were written by the code that first stored their kind: never rewrite them."""

import json
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
from catalogue import MODELS
from numpy.testing import assert_allclose
from scipy import stats

import mrf_stats as ms

STORED = Path(__file__).parents[1] / "stored"
NAMED = ms.MRFPareto({"<b>": ["NA", "007"], "own": ["007"]}, [2, 1], [1, 3], ["<b>"])
DERIVED = [
    NAMED,
    NAMED.frailty(),
    NAMED.survival_copula(),
    NAMED.with_margins([stats.norm(1, 2), stats.gamma(2.5)]).marginal(["007"]),
    NAMED.with_margins([stats.truncnorm(0, np.inf), stats.truncnorm(-np.inf, 1)]),
    MODELS["copulas"].shocks(),
    ms.MOExponential(2, ms.HazardCurve.from_distribution(stats.weibull_min(2))),
    ms.ShockCopula(0.1, {"a": 1, "b": 2}, 2),
]


@pytest.mark.parametrize("stored", [*MODELS.values(), *DERIVED], ids=range(len(MODELS) + len(DERIVED)))
def test_round_trip(stored):
    loaded = ms.from_dict(json.loads(json.dumps(stored.to_dict(), allow_nan=False)))
    assert loaded == stored and loaded.names == stored.names
    assert np.array_equal(loaded.rvs(3, random_state=0), stored.rvs(3, random_state=0))


def test_an_infinite_shape_is_text_that_every_release_reads_as_a_float():
    stored = MODELS["arnold"].with_margins(stats.truncnorm(-np.inf, np.inf)).to_dict()
    assert (stored["format_version"], stored["arguments"]["margins"][0]["shapes"]) == (1, ["-inf", "inf"])


def test_format_version_1_still_opens():
    for case in json.loads((STORED / "format_1.json").read_text()):
        loaded = ms.from_dict(case["model"])
        assert_allclose(loaded.logsf(case["x"]), case["logsf"], rtol=1e-10)
        assert list(loaded.names or []) == case["names"]


def test_pickles_of_release_0_1_still_open():
    stored = pickle.loads((STORED / "release_0_1.pickle").read_bytes())
    assert stored["models"] == [MODELS[name] for name in ("pareto", "curves", "sato", "f1", "clayton", "mixed")] + [
        NAMED
    ]
    assert stored["first"] == NAMED.min()
    assert_allclose([stored["fit"].loglik, *stored["fit"].stderr["shape"]], stored["numbers"])
    assert "shape[0]" in stored["fit"].summary() and len(stored["fit"].bootstrap(3, random_state=0).samples) == 3


def test_pickles_hold_no_caches_or_private_names(model):
    before = pickle.dumps(model)
    model.rvs(5), model.logpdf(np.array([1.0, 2, 3])), model.mean()
    assert len(pickle.dumps(model)) <= len(before) + 20
    texts = [argument for _, argument, _ in pickletools.genops(before) if isinstance(argument, str)]
    assert not [text for text in texts if text.startswith("mrf_stats") and "._" in text]


@pytest.mark.parametrize(
    "change",
    [
        {"format_version": 2},
        {"format_version": None},
        {"class": "os.system"},
        {"method": "__init__"},
        {"arguments": {"rates": {"type": "scipy", "name": "test"}}},
        {"arguments": {"rates": {"type": "eval", "source": "1"}}},
        {"arguments": {"exposure": "book.csv", "rates": 1}},
        {"arguments": None},
    ],
)
def test_foreign_content_is_refused(change, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "book.csv").write_text("1\n1\n")
    with pytest.raises(ValueError, match="stored|known"):
        ms.from_dict(MODELS["shocks"].to_dict() | change)


def test_a_users_class_cannot_be_stored():
    class Root(ms.Subordinator):
        def psi(self, x):
            return np.sqrt(x)

    with pytest.raises(ValueError, match="Root.*cannot be stored"):
        ms.MOExponential(2, Root()).to_dict()


def test_stored_derivations_and_their_fits_open():
    stored = json.loads((STORED / "format_1_derived.json").read_text())
    models, fits, seen = pickle.loads((STORED / "derived.pickle").read_bytes()).values()
    assert all(model == ms.from_dict(stored[name]["model"]) for name, model in models.items())
    for entry in stored.values():
        model = ms.from_dict(entry["model"])
        assert model.sf(np.full(model.dim, 0.5)) == pytest.approx(entry["sf"])
    for name, fit in fits.items():
        assert fit.loglik == seen[name][0] and fit.plot() is not None
        np.testing.assert_allclose(fit.to_frame().iloc[:, :4], seen[name][1], rtol=1e-3)
