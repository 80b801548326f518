"""Scores of boxes and of cells of ranks, against differences of their log probabilities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mrf_stats import Exposure, MOExponential, MRFPareto, ShockCopula
from mrf_stats._fitting.tables.likelihood import Likelihood
from mrf_stats._fitting.tables.ranks import RankCells

MODELS = {
    "frailties": MRFPareto(Exposure.common_shock(3), [0.5, 0.6, 0.7, 1.0], [1.0, 1.3, 0.8]),
    "shocks": MOExponential(Exposure.common_shock(3), [0.5, 0.6, 0.7, 0.4]),
    "copulas": ShockCopula([0.2, 0.1, 0.3, 0.2], [0.5, 0.7, 0.9], [2.0, 1.5, 3.0], ["clayton", "gumbel", "frank"]),
}
KINDS = {
    "rounded": {"resolution": 0.1},
    "ranks": {"margins": "ranks"},
    "other margins": {"resolution": 0.1, "margins": stats.weibull_min},
}


class Enough(Exception):
    """Ends a fit once its first scores have been compared."""


@pytest.mark.parametrize(
    ("name", "kind"), [(name, kind) for name in MODELS for kind in KINDS if kind != "ranks" or name == "frailties"]
)
def test_known_scores_are_the_slopes_of_the_values(name, kind, monkeypatch):
    def compared(known_scores):
        def wrapper(summand, numbers, nodes):
            scores = known_scores(summand, numbers, nodes)
            if scores is None:  # as for a margin that is fitted alone, to give a start
                return None
            is_known = np.isfinite(scores[:, nodes[:, 0] != 0]).all(1)
            assert is_known.mean() > 0.9
            for k in np.flatnonzero(nodes[:, 0]):
                step = 1e-5 * numbers[k] * (np.arange(len(numbers)) == k)
                slopes = (summand.values(numbers + step) - summand.values(numbers - step)) / (2 * step[k])
                assert_allclose(scores[is_known, k], slopes[is_known], rtol=1e-3, atol=1e-3)
            wanted = np.arange(len(scores)) % 3 == 0
            assert_allclose(summand.some_values(numbers, wanted), summand.values(numbers)[wanted], atol=1e-6)
            raise Enough

        return wrapper

    summand_class = RankCells if kind == "ranks" else Likelihood
    monkeypatch.setattr(summand_class, "known_scores", compared(summand_class.known_scores))
    x = MODELS[name].rvs(150, random_state=0)
    x = x.round(1) if "resolution" in KINDS[kind] else x
    with pytest.raises(Enough):
        MODELS[name].fit(np.minimum(x, 3), censored=x > 3, **KINDS[kind])
