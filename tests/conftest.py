import linecache
import os

os.environ["MPLBACKEND"] = "Agg"
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import hypothesis
import matplotlib.pyplot as plt
import pytest
from catalogue import MODELS

_LONGEST_LABEL = 70

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=["explicit", "generate"]
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(params=MODELS)
def model(request):
    """Each three-component model of the catalogue."""
    return MODELS[request.param]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def pytest_make_parametrize_id(val):
    """Label a case by its model's repr or its lambda's source, in place of a running number."""
    if getattr(val, "__name__", "") == "<lambda>":
        line = linecache.getline(val.__code__.co_filename, val.__code__.co_firstlineno)
        return line.split(":", 1)[-1].strip()[:_LONGEST_LABEL]
    if isinstance(val, dict | list | tuple) or type(val).__module__.startswith("mrf_stats"):
        text = " ".join(repr(val).split())
        return None if " at 0x" in text else text[:_LONGEST_LABEL]  # an address would differ between workers
    return None
