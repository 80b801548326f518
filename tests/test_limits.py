"""Refusals come before any large allocation: they are tried under a cap on memory and processor time."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource, sys
import numpy as np
from mrf_stats import *

with open(sys.argv[1], "wb") as file:
    file.truncate(2 * 10**9)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 700 * 10**6,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
tangle = np.random.default_rng(0).random((200, 100)) < 0.5
for request in (
    "MRFPareto(10**10, 2.0)",
    "Exposure.all_subsets(40)",
    "Exposure.nested(10**5)",
    "Exposure.independent(10**5).matrix",
    "Exposure({'a': [10**12]})",
    "Exposure.read(sys.argv[1])",
    "MRFPareto(1000, 2.0).rvs(10**9)",
    "MRFPareto(30_000, 3.0).corr('kendall')",
    "MRFPareto(tangle, 1.0).logpdf(np.arange(1.0, 201))",
    "MSMVE_F1(5000, Gamma(1.0)).logpdf(np.arange(1.0, 5001))",
    "MRFPareto(tangle, 0.01).cdf(np.full(200, 1e-3))",
    "portfolio.aggregate(MRFPareto(2, 3.0), size=10**12)",
):
    try:
        eval(request)
    except InfeasibleError:
        continue
    sys.exit(f"{request} was not refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")
def test_refusals_are_quick_and_small(tmp_path):
    run = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path / "huge.csv"], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
