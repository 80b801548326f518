"""The papers' published figures, and the registry that cites them."""

import mulinacci
import numpy as np
import pytest
import su_furman_mrf
import su_furman_pareto
from numpy.testing import assert_allclose

import mrf_stats as ms


@pytest.mark.parametrize("table", mulinacci.PUBLISHED)
def test_mulinaccis_tables(table):
    assert_allclose(*mulinacci.tables(table), rtol=0, atol=1e-7)


def test_correlations_of_both_pareto_papers():
    for case, (_, _, published) in su_furman_mrf.CASES.items():
        assert round(su_furman_mrf.portfolio(case, su_furman_mrf.MU).corr()[0, 1], 2) == published
    for case, (_, published) in su_furman_pareto.CASES.items():
        assert tuple(su_furman_pareto.portfolio(case, su_furman_pareto.MU).corr()[0, 1:].round(2)) == published


@pytest.mark.parametrize("paper", [su_furman_mrf, su_furman_pareto], ids=["mrf", "pareto"])
def test_dependence_delays_the_first_default_and_hastens_the_last(paper):
    models = [paper.portfolio(case, paper.MU) for case in ("case 1", "case 3", "case 2", "independent")]
    assert np.all(np.diff([model.min().cte([0, 0.5, 0.9]) for model in models], axis=0) < 0)
    assert np.all(np.diff([model.max().cte([0, 0.5]) for model in models], axis=0) > 0)


def test_bernharts_tail_dependence():
    for family in (ms.MSMVE_F1, ms.MSMVE_F2):
        for s in (ms.Stable(0.3), ms.Gamma(2.0), ms.InverseGaussian(0.5), ms.CompoundPoisson(1.5)):
            assert_allclose(family(2, s).tail_dependence().lower[0, 1], 2 - s(2) / s(1), rtol=1e-10)


def test_registry():
    assert set(ms.registry) >= {"MRFPareto", "MOExponential", "MSMVE_F1", "MSMVE_F2", "ShockCopula"}
    assert ms.registry.to_frame()["title"].nunique() == 5
    for name, entry in ms.registry.items():
        assert entry.cls is getattr(ms, name)
        assert entry.bibtex().count("@article") == len(entry.papers)
        assert all(hasattr(entry.cls, method) or hasattr(ms, method) for method in entry.theorems)
