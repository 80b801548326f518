"""Prices of credit swaps, and premiums of contracts that pay on a failure or on a joint collapse.

Examples
--------
>>> import numpy as np
>>> from mrf_stats import Exposure, MOExponential, pricing
>>> model = MOExponential(Exposure.common_shock(2), [0.02, 0.03, 0.01])
>>> round(float(pricing.first_to_default(model, 0.04, np.inf).single), 10)
0.6
>>> round(float(pricing.cds(model, 0, 0.0, 5).spread), 10)
0.018
"""

from ._premiums import CollapsePremiums, Premiums, collapse, first_or_collapse, first_to_default, kth_to_default
from ._swaps import SwapLegs, basket, cds, tranche

__all__ = [
    "CollapsePremiums",
    "Premiums",
    "SwapLegs",
    "basket",
    "cds",
    "collapse",
    "first_or_collapse",
    "first_to_default",
    "kth_to_default",
    "tranche",
]
