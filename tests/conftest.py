import os

os.environ["MPLBACKEND"] = "Agg"
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import hypothesis
import matplotlib.pyplot as plt
import pytest
from catalogue import MODELS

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
