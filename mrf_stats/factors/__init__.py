"""The kinds of risk factor that `FactorModel` takes besides numbers, hazard curves and subordinators.

A factor's *members* are the components with a positive loading on it. In the formulas of these classes, :math:`a_i` is
a member's loading, and :math:`z_i` is its time divided by its scale. A factor's *term* is what it adds to minus the
logarithm of the survival function.

Examples
--------
>>> from mrf_stats import FactorModel, Gamma
>>> from mrf_stats.factors import GammaFrailty, MinStableF1
>>> model = FactorModel("1 1 1; 1 1 0", [GammaFrailty(2.0), MinStableF1(Gamma(1.0)), 0.1])
>>> round(float(model.sf([0.1, 0.2])), 4)
0.4925
"""

from ._cir import CIR
from ._f1 import MinStableF1
from ._f2 import MinStableF2
from ._frailty import Frailty
from ._gamma_frailty import GammaFrailty
from ._remainder import RemainderCurve
from ._shocks import ComonotonicShock

__all__ = ["CIR", "ComonotonicShock", "Frailty", "GammaFrailty", "MinStableF1", "MinStableF2", "RemainderCurve"]
