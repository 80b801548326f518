"""The package changes nothing that belongs to the whole process."""

import copy
import copyreg
import pickle
import threading
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mrf_stats import HazardCurve, MOExponential, MRFPareto, ShockCopula
from mrf_stats._hazards.scipy_tails import attempt

NORMAL = stats.Normal(mu=1, sigma=2)
LIFETIME = stats.truncate(NORMAL, lb=0)


def test_only_our_own_classes_are_registered_with_pickle():
    ours = [kind for kind, reduce in copyreg.dispatch_table.items() if reduce.__module__.startswith("mrf_stats")]
    assert ours and all(kind.__module__.startswith("mrf_stats") for kind in ours)


@pytest.mark.parametrize("duplicate", [lambda x: pickle.loads(pickle.dumps(x)), copy.deepcopy, copy.copy])
@pytest.mark.parametrize(
    "model",
    [
        MRFPareto(2, 3.0).with_margins([NORMAL, stats.Mixture([NORMAL, 2 * NORMAL])]),
        MRFPareto(2, 3.0).with_margins(NORMAL).marginal(0),
        MOExponential(2, HazardCurve.from_distribution(LIFETIME)),
        ShockCopula([1, 1, 1], 1, 2.0, baseline=LIFETIME),
        ShockCopula.from_margins([LIFETIME] * 3, LIFETIME, 2.0),
    ],
    ids=["margins", "margin", "curve", "baseline", "shocks"],
)
def test_a_normal_law_keeps_its_parameters_inside_our_objects(model, duplicate):
    expected = model.sf([0.5, 1.0])
    for _ in range(2):  # scipy's laws cache their methods once they have been used
        model = duplicate(model)
        assert_allclose(model.sf([0.5, 1.0]), expected, rtol=1e-12)
    assert "__reduce_ex__" not in vars(NORMAL)


def test_silencing_scipy_leaves_the_warnings_of_other_threads_alone():
    entered, may_leave, results = threading.Event(), threading.Event(), []

    def noisy(x):
        entered.set()
        may_leave.wait(10)
        warnings.warn("from scipy", RuntimeWarning, stacklevel=1)
        return x

    warnings.simplefilter("error")
    before = list(warnings.filters)
    worker = threading.Thread(target=lambda: results.append(attempt(noisy, np.ones(1))))
    worker.start()
    entered.wait(10)
    try:
        with pytest.raises(UserWarning):
            warnings.warn("from the user", UserWarning, stacklevel=1)
    finally:
        may_leave.set()
        worker.join()
    assert results == [1.0] and warnings.filters == before
