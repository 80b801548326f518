"""Pictures and notebook output."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from catalogue import MODELS
from numpy.testing import assert_allclose

import mrf_stats as ms

KINDS = ["scatter", "survival", "density", "exposure", "pickands", "cte", "default_count"]
NAMES = ["<script>", "$a_{b$", *(f"name {k}" for k in range(123))]
BOOK = ms.MOExponential(
    ms.Exposure.sectors(dict(zip(NAMES, np.arange(125) // 25))), [0.02] * 125 + [0.01 * ms.Gamma(1.0)] * 6
)


@pytest.mark.parametrize("kind", KINDS)
def test_a_large_named_model(kind):
    ax = plt.subplots()[1]
    assert BOOK.plot(kind, ax=ax) is ax
    ax.figure.canvas.draw()
    assert ax.get_xlabel() and ax.get_ylabel()
    assert len(ax.get_yticklabels()) <= 30 and len(ax.get_legend_handles_labels()[1]) <= 8
    if kind in ("scatter", "survival", "density"):
        assert ax.get_xlabel() == "<script>"


def test_every_model_can_be_drawn(model):
    for kind in ("survival", "density", "default_count"):
        assert model.plot(kind).has_data()


def test_pictures_show_the_right_numbers():
    pair = ms.MRFPareto(2, 3.0, [1, 2])
    q, cte = pair.plot("cte").lines[1].get_data()
    assert_allclose(cte, 3 * (1 - q) ** (-1 / 3) - 2)
    bars = pair.plot("default_count", t=1.0).patches
    assert_allclose([bar.get_height() for bar in bars[:2]], [2.5**-3, 2**-3 + 1.5**-3 - 2 * 2.5**-3])
    pickands = ms.MSMVE_F1(2, ms.Stable(0.5)).plot("pickands").lines[1].get_ydata()
    assert_allclose(pickands[[0, 100]], [1, 2**-0.5])
    for kind, exact in [("survival", lambda s: s**-3), ("density", lambda s: 6 * s**-5)]:
        contours = pair.plot(kind).collections[0]
        for level, path in zip(contours.levels, contours.get_paths()):
            drawn = path.vertices[path.codes != path.CLOSEPOLY]
            assert_allclose(exact(1 + drawn @ [1, 0.5]), level, rtol=0.01)


def test_ties_are_marked():
    points = MODELS["pareto"].plot("scatter", i=0, k=2).collections[1].get_offsets()
    assert len(points) > 100 and np.allclose(4 * points[:, 0], points[:, 1])


@pytest.mark.parametrize("margins", ["model", "ranks"])
def test_diagnostics_respect_censoring(margins):
    x = ms.MRFPareto(2, 1.5).rvs(4000, random_state=0)
    limits = np.random.default_rng(1).exponential(size=x.shape)
    for ax in ms.MRFPareto.fit(np.minimum(x, limits), censored=x > limits, margins=margins).plot():
        model, empirical = ax.lines[0].get_data()
        assert np.abs(model - empirical)[model < 0.7].max() < 0.04


def test_html_escapes_names():
    pair = ms.MRFPareto({"<i>": ["<script>", "b&c"]}, 2.0)
    for html in (pair._repr_html_(), pair.fit(pair.rvs(200, random_state=0))._repr_html_()):
        assert "&lt;script&gt;" in html and "<script>" not in html and "<i>" not in html
