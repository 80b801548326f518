"""scipy.stats-style multivariate distributions for things that fail together.

Examples
--------
>>> from mrf_stats import MRFPareto
>>> model = MRFPareto("1 1 0; 1 0 1", shape=[2.0, 0.7, 1.1], scale=[100, 250], comonotonic=[0])
>>> model.fit(model.rvs(1000, random_state=1)).success
True
"""

from . import factors, portfolio, pricing
from ._core.errors import ApproximationWarning, FitWarning, InfeasibleError
from ._core.errors import hide_private_classes as _hide_private_classes
from ._distributions.base import Distribution
from ._distributions.conditional import ConditionalDistribution as _ConditionalDistribution
from ._distributions.time_changed import TimeChanged
from ._exposure import Exposure
from ._families.count_fit import CountFit
from ._families.factor_model import FactorModel
from ._families.marshall_olkin import MOExponential
from ._families.min_stable import MSMVE_F1, MSMVE_F2
from ._families.pareto import MRFPareto
from ._families.shock_copula import ShockCopula
from ._fitting.inference.bootstrap import Bootstrap, GoodnessOfFit
from ._fitting.inference.comparison import compare
from ._fitting.tables.result import FitResult
from ._hazards.curves import HazardCurve
from ._levy.subordinators import CompoundPoisson, Drift, Gamma, InverseGaussian, Poisson, Stable, Subordinator
from ._registry import registry
from ._regression.regress import regress
from ._regression.result import RegressionResult
from ._storage import from_dict
from ._univariate.base import UnivariateLaw as _UnivariateLaw
from ._univariate.counts import CountLaw as _CountLaw
from .factors import CIR

__version__ = "0.2.0"

__all__ = [
    "CIR",
    "MSMVE_F1",
    "MSMVE_F2",
    "ApproximationWarning",
    "Bootstrap",
    "CompoundPoisson",
    "CountFit",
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
    "RegressionResult",
    "ShockCopula",
    "Stable",
    "Subordinator",
    "TimeChanged",
    "compare",
    "factors",
    "from_dict",
    "portfolio",
    "pricing",
    "registry",
    "regress",
]


# Pickles record a function's module, so it must be the public one that will last.
HazardCurve.from_distribution.__module__ = __name__
portfolio.large_pool.__module__ = portfolio.__name__

_PUBLIC = [vars(module)[name] for module in (factors, portfolio, pricing) for name in module.__all__]
_PUBLIC += [globals()[name] for name in __all__] + [_ConditionalDistribution, _UnivariateLaw, _CountLaw]
_hide_private_classes([member for member in _PUBLIC if isinstance(member, type) and not issubclass(member, Exception)])
