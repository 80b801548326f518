"""What every family promises: shapes, edge values, seeds, identity and labels."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from catalogue import MODELS, typical_point
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mrf_stats as ms

POINTWISE = ["sf", "logsf", "cdf", "logcdf", "pdf", "logpdf"]
NAMED = ms.Exposure({"all": ["a", "b", "c"], "two": ["b", "c"]})
LABELLED = [
    ms.MRFPareto(NAMED, [3, 2], {"c": 3, "a": 1, "b": 2}),
    ms.MOExponential(NAMED, {"two": 0.5, "all": ms.Gamma(1)}),
    ms.MSMVE_F1(NAMED, ms.Gamma(1), [1, 2, 3]),
    ms.MSMVE_F2(NAMED, ms.CompoundPoisson(1), [1, 2, 3]),
    ms.FactorModel(NAMED, [ms.Stable(0.5), 0.3]),
    ms.ShockCopula(0.1, {"a": 1, "b": 2, "c": 3}, 2, "gumbel"),
    ms.MOExponential(ms.Exposure.independent(3), 1.0).time_changed(NAMED, ms.Drift(1)),
]
# The oracles of the other files do not cover random clocks, which have test_clocks.py.
ON_CLOCKS = ms.FactorModel([[1], [0.5], [2]], ms.CIR(0.8, 0.5, 0.1, 0.3)).time_changed([[1], [2], [1]], ms.Poisson(0.5))
MODELS = MODELS | {"clocks": ON_CLOCKS}


STATES_ITS_ERROR = pytest.mark.filterwarnings("ignore:A density on these clocks")  # that of three failures


@pytest.fixture(params=[pytest.param(name, marks=[STATES_ITS_ERROR] * (name == "clocks")) for name in MODELS])
def model(request):
    return MODELS[request.param]


def test_no_family_is_left_out():
    assert (
        {m.paper.cls for m in MODELS.values()}
        == {entry.cls for entry in ms.registry.values()}
        == set(map(type, LABELLED))
    )


@pytest.mark.parametrize("method", POINTWISE)
def test_no_axis_is_squeezed(model, method):
    f, x = getattr(model, method), typical_point(model)
    assert type(f(x)) is np.float64
    for shape in [(1,), (2, 1), (0,)]:
        assert f(np.broadcast_to(x, (*shape, 3))).shape == shape
    assert_allclose(f([x, 2 * x]), [f(x), f(2 * x)], rtol=1e-9)
    for wrong in (1.0, [1.0], np.ones((3, 2))):
        with pytest.raises(ValueError, match="last axis"):
            f(wrong)


def test_edge_values_are_exact_limits(model):
    a, b, c = x = typical_point(model)
    pair, inf = model.marginal([0, 2]), np.inf
    for method in POINTWISE:
        values = getattr(model, method)([[a, np.nan, c], x, [inf, np.nan, -1]])
        assert np.isnan(values).tolist() == [True, False, True]
    assert model.sf([[-inf] * 3, [0] * 3, [a, inf, c], [inf] * 3]).tolist() == [1, 1, 0, 0]
    assert model.cdf([[inf] * 3, [a, 0, c], [a, -inf, inf], [-1] * 3]).tolist() == [1, 0, 0, 0]
    assert model.pdf([[a, inf, c], [a, -1, c], [inf] * 3, [-inf] * 3]).tolist() == [0] * 4
    assert_allclose(model.sf([[a, -1, c], [a, -inf, c]]), pair.sf([a, c]), rtol=1e-10)
    assert_allclose(model.cdf([a, inf, c]), pair.cdf([a, c]), rtol=1e-8)
    assert_allclose(model.cdf([inf] * 3, lower_limit=x), model.sf(x), rtol=1e-10)
    assert_allclose(model.pdf([a, -1, c], censored=[False, True, False]), pair.pdf([a, c]), rtol=1e-8)
    assert_allclose(model.pdf(x, censored=[True] * 3), model.sf(x), rtol=1e-12)


def test_logs_are_finite_far_in_the_tail(model):
    x = typical_point(model) * 1e4
    assert -np.inf < model.logsf(x) < -10
    assert np.isfinite(model.logpdf(x))


def test_shapes_of_draws_and_summaries(model):
    for size, shape in [(None, ()), (1, (1,)), (0, (0,)), ((2, 1), (2, 1))]:
        assert model.rvs(size).shape == (*shape, 3)
    assert model.rvs(4, as_frame=True).shape == (4, 3)
    assert model.mean().shape == model.var().shape == model.value_at_risk(0.9).shape == (3,)
    assert model.cte([[0.9], [0.5]]).shape == (2, 1, 3)
    assert_array_equal(model.var(0.9), model.value_at_risk(0.9))
    assert_allclose(model.std() ** 2, model.var())
    with pytest.raises(ValueError, match="q=95"):
        model.value_at_risk(95)


def test_seeds(model):
    assert_array_equal(model.rvs(5, random_state=3), model.rvs(5, random_state=np.random.RandomState(3)))
    assert_array_equal(model.rvs(5, rng=3), model.rvs(5, random_state=np.random.default_rng(3)))
    np.random.seed(1)
    first, second = model.rvs(3), pickle.loads(pickle.dumps(model)).rvs(3)
    np.random.seed(1)
    assert_array_equal(model.rvs(3), first)
    assert not np.any(first == second)
    seeded = copy.copy(model)
    seeded.random_state = 7
    twin = pickle.loads(pickle.dumps(seeded))
    assert_array_equal(seeded.rvs(3), twin.rvs(3))
    assert not np.any(seeded.rvs(3) == seeded.rvs(3))


def test_identity(model):
    assert pickle.loads(pickle.dumps(model)) == model == copy.deepcopy(model)
    assert hash(copy.deepcopy(model)) == hash(model)
    assert sum(model == other for other in MODELS.values()) == 1
    assert len(repr(model)) < 400
    with pytest.raises(AttributeError, match="immutable"):
        model.dim = 2
    for value in model.params.values():
        assert not (isinstance(value, np.ndarray) and value.flags.writeable)
    if not {"systemic", "subordinators"} & set(model.params):
        assert type(model)(**model.params) == model


def test_arguments_are_left_alone(model):
    x = np.array([typical_point(model), [1.0, 1.0, -1.0]])
    x.flags.writeable = False
    assert all(getattr(model, method)(x).shape == (2,) for method in POINTWISE)


def test_margins_can_be_reordered_and_replaced(model):
    x, margins = typical_point(model), [stats.norm(1, 2), stats.lognorm(0.5), stats.uniform()]
    assert_allclose(model.marginal([2, 0, 1]).logpdf(x[[2, 0, 1]]), model.logpdf(x), rtol=1e-9)
    u = np.array([model.marginal(i).sf(x[i]) for i in range(3)])
    y = [margin.isf(level) for margin, level in zip(margins, u)]
    copula, changed = model.survival_copula(), model.with_margins(margins)
    assert_allclose([copula.cdf(u), changed.sf(y)], model.sf(x), rtol=1e-8)
    assert_allclose([copula.sf(u), changed.cdf(y)], model.cdf(x), rtol=1e-7)
    density = model.pdf(x) / np.prod([model.marginal(i).pdf(x[i]) for i in range(3)])
    assert_allclose(
        [copula.pdf(u), changed.pdf(y) / np.prod([m.pdf(v) for m, v in zip(margins, y)])], density, rtol=1e-7
    )
    assert stats.kstest(changed.rvs(2000, random_state=0)[:, 0], margins[0].cdf).pvalue > 1e-5


@pytest.mark.parametrize("labelled", LABELLED, ids=lambda m: type(m).__name__)
def test_labels(labelled):
    assert labelled.names == ("a", "b", "c")
    assert (
        list(labelled.mean().index) == list(labelled.corr("spearman").columns) == list(labelled.cte([0.5, 0.9]).columns)
    )
    frame = labelled.rvs(4, random_state=0, as_frame=True)
    assert_array_equal(labelled.logpdf(frame[["c", "a", "b"]]), labelled.logpdf(frame.to_numpy()))
    assert labelled.sf(pd.Series({"c": 3, "b": 2, "a": 1})) == labelled.sf([1, 2, 3])
    assert labelled.marginal("b").mean() == labelled.mean()["b"]
    assert labelled.marginal(["c", "a"]).names == ("c", "a")
    with pytest.raises(ValueError, match="missing: \\['c'\\]"):
        labelled.sf(frame.rename(columns={"c": "z"}))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ms.MRFPareto(2, -1), "shape=-1"),
        (lambda: ms.MRFPareto(2, 1, [1, 2, 3]), "scale=.*wrong length"),
        (lambda: ms.MRFPareto("1; 0.5", 1), "only 0 or 1"),
        (lambda: ms.MRFPareto(2, 1, comonotonic=[3]), "comonotonic=3"),
        (lambda: ms.MOExponential("1; 2", 1.0), "fatal shock takes only"),
        (lambda: ms.MOExponential(ms.Exposure.independent(2), [1, 0]), "component 1"),
        (lambda: ms.MOExponential(2, np.nan), "rates\\[0\\]=nan"),
        (lambda: ms.MOExponential(2, ms.CIR(1, 1, 1, 1)), "FactorModel"),
        (lambda: ms.MSMVE_F1(2, ms.Poisson(1)), "Jurek"),
        (lambda: ms.MSMVE_F2(2, ms.Poisson(1)), "Bondesson"),
        (lambda: ms.MSMVE_F2(2, ms.Gamma(1).sato(1)), "time-changed"),
        (lambda: ms.Stable(1.5), "alpha=1.5"),
        (lambda: ms.CompoundPoisson(1).sato(1), "self-decomposable"),
        (lambda: ms.ShockCopula([1, 1, 1], [1, 1], 0.5, "gumbel"), "beta\\[0\\]=0.5"),
        (lambda: ms.ShockCopula([1, 1, 1], [1, 1], 2, "joe"), "family='joe'"),
        (lambda: ms.ShockCopula([1, 1, 1], [1, 1], 2, baseline=stats.norm()), "support"),
        (lambda: ms.HazardCurve.from_default_probabilities([10, 15, 20], [0.29, 0.37, 0.36]), "horizon 20"),
        (lambda: ms.MRFPareto(2, 1).pdf([1, 1], censored=[0, 1]), "event == 0"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
