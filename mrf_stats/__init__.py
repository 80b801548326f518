"""scipy.stats-style multivariate distributions for things that fail together.

Examples
--------
>>> from mrf_stats import MRFPareto
>>> model = MRFPareto("1 1 0; 1 0 1", shape=[2.0, 0.7, 1.1], scale=[100, 250], comonotonic=[0])
>>> model.fit(model.rvs(1000, random_state=1)).success
True
"""

from . import factors, portfolio, pricing
from ._curves import HazardCurve
from ._distributions.base import Distribution
from ._distributions.factor_model import FactorModel
from ._distributions.marshall_olkin import MOExponential
from ._distributions.min_stable import MSMVE_F1, MSMVE_F2
from ._distributions.pareto import MRFPareto
from ._distributions.shock_copula import ShockCopula
from ._errors import ApproximationWarning, FitWarning, InfeasibleError
from ._exposure import Exposure
from ._fitting.comparison import compare
from ._fitting.resampling import Bootstrap, GoodnessOfFit
from ._fitting.result import FitResult
from ._levy.subordinators import CompoundPoisson, Drift, Gamma, InverseGaussian, Poisson, Stable, Subordinator
from ._registry import registry
from ._storage import from_dict
from .factors import CIR

__version__ = "0.1.0"

__all__ = [
    "CIR",
    "MSMVE_F1",
    "MSMVE_F2",
    "ApproximationWarning",
    "Bootstrap",
    "CompoundPoisson",
    "Distribution",
    "Drift",
    "Exposure",
    "FactorModel",
    "FitResult",
    "FitWarning",
    "Gamma",
    "GoodnessOfFit",
    "HazardCurve",
    "InfeasibleError",
    "InverseGaussian",
    "MOExponential",
    "MRFPareto",
    "Poisson",
    "ShockCopula",
    "Stable",
    "Subordinator",
    "compare",
    "factors",
    "from_dict",
    "portfolio",
    "pricing",
    "registry",
]


def _publish() -> None:
    """Pickles record a class's module, so it must be the public one that will last."""
    for exported in (vars(factors), vars(portfolio), globals()):
        for name in exported["__all__"]:
            if callable(exported[name]):
                exported[name].__module__ = exported["__name__"]
    HazardCurve.from_distribution.__module__ = __name__


_publish()
