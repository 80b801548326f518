"""Refusals come before any large allocation: they are tried under a cap on memory and processor time."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource, sys
import numpy as np
import pandas as pd
from scipy import sparse
from mrf_stats import *

with open(sys.argv[1], "wb") as file:
    file.truncate(2 * 10**9)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 700 * 10**6,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
pair, many, huge = MRFPareto(2, 3.0), MRFPareto(30_000, 3.0), (10**7, 10**7)
stored = pair.to_dict()
stored['arguments']['exposure']['shape'] = [10**12, 1]
wide = pair.to_dict()
wide['arguments']['exposure']['shape'] = [2, 10**12]
tangle = np.random.default_rng(0).random((200, 100)) < 0.5
unequal = MRFPareto(3000, 3.0, np.linspace(1, 2, 3000))
number = np.arange(120_000)
rows = pd.DataFrame({"time": 1 + number / 1000, "id": (number // 2).astype(str), "site": number % 10_000})
for request in (
    "MRFPareto(10**10, 2.0)",
    "ShockCopula(0.1, np.broadcast_to(0.1, 10**7), 2.0)",
    "ShockCopula.from_hidden_rates(0.1, np.broadcast_to(0.1, 10**7), 2.0)",
    "MOExponential.fit([[1, 5], [2, 4], [4, 3]]).bootstrap(10**12)",
    "MOExponential.fit([[1, 5], [2, 4], [4, 3]]).goodness_of_fit(10**12)",
    "MRFPareto(30_000, 3.0).frailty().cov()",
    "Exposure.all_subsets(40)",
    "Exposure.nested(10**5)",
    "Exposure.common_shock(10**10)",
    "Exposure(sparse.coo_array((2, 10**11)))",
    "Exposure.independent(10**5).to_frame()",
    "Exposure.independent(10**5).matrix",
    "Exposure({'a': [10**12]})",
    "Exposure.read(sys.argv[1])",
    "MRFPareto(1000, 2.0).rvs(10**9)",
    *(f"pair.{law}.rvs(huge)" for law in ("min()", "max()", "marginal(0)", "default_count(1)", "frailty()")),
    "pair.survival_copula().rvs(huge)",
    "ShockCopula([1, 1, 1], [1, 1], 2.0).shocks().rvs(huge)",
    "MSMVE_F2(2, Gamma(1.0)).sample_paths(np.linspace(0, 1, 10**5), 10**5)",
    "pair.plot('scatter', size=10**9)",
    *(f"many.{call}" for call in ("cov()", "corr()", "corr('kendall')", "tail_dependence()")),
    "many.survival_copula().corr('spearman')",
    "MRFPareto(Exposure.independent(2500), np.linspace(3, 4, 2500)).corr('kendall')",
    "from_dict(stored)",
    "from_dict(wide)",
    "Exposure.sectors(range(10**7))",
    "Exposure.sectors(range(10**30))",
    "MRFPareto(1000, 2.0).max().rvs(10**9)",
    *(f"pair.{law}.moment(10**10)" for law in ("min()", "max()", "default_count(1)")),
    *(f"many.{measure}(np.linspace(0, 1, 10**6))" for measure in ("value_at_risk", "cte")),
    "ShockCopula(np.full(10**5 + 1, 1e-5), 0.1, 2.0).default_count(1)",
    "MOExponential(10**5, Gamma(1.0)).shock_size_rates()",
    "MOExponential(np.linspace(1, 2, 10**4)[:, None], Gamma(1.0)).shock_size_rates()",
    "MOExponential.from_survival_rates({tuple(range(40)): 1.0})",
    "MRFPareto(tangle, 1.0).logpdf(np.arange(1.0, 201))",
    "MSMVE_F1(5000, Gamma(1.0)).logpdf(np.arange(1.0, 5001))",
    "MRFPareto(tangle, 0.01).cdf(np.full(200, 1e-3))",
    "portfolio.aggregate(pair, size=10**12)",
    "portfolio.default_loss(pair, 1, size=10**12)",
    "portfolio.default_loss(many, 1, size=100).contributions(np.linspace(0, 0.5, 10**5))",
    *(f"MRFPareto(50_000, 3.0).time_changed(50_000, Gamma(1.0)).{call}()" for call in ("corr", "cov")),
    *(f"unequal.time_changed(3000, Gamma(1.0)).{call}()" for call in ("corr", "mean")),
    "HazardCurve.from_cds_spreads(np.linspace(0.1, 30, 5000), np.full(5000, 0.01), 0.03)",
    "regress(rows, 'time', covariates=['id'])",
    "regress(rows, 'time', covariates='id + site')",
    "regress(rows, 'time', covariates='C(site)')",
    "regress(rows, 'time', strata='site')",
    "regress(rows, 'time', baseline=np.linspace(0.01, 5, 100_000))",
    "portfolio.large_pool(MOExponential(2, 1e12 * Poisson(1e-12)), 1)",
):
    try:
        eval(request)
    except InfeasibleError:
        continue
    sys.exit(f"{request} was not refused")
for request in ("pair.marginal(range(10**10))", "pair.with_margins(range(10**10))"):
    try:
        eval(request)
    except ValueError:
        continue
    sys.exit(f"{request} was not refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")
def test_refusals_are_quick_and_small(tmp_path):
    run = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path / "huge.csv"], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
