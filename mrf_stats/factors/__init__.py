"""Kinds of risk factor, for `FactorModel`.

Numbers, hazard curves and subordinators are factors as they stand. These classes are the rest.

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
