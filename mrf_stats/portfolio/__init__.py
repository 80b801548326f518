"""The distribution of a whole portfolio's loss: exact, simulated, or in the limit of many names.

Examples
--------
>>> from mrf_stats import Gamma, MOExponential, portfolio
>>> book = MOExponential(100, 0.02 * Gamma(1.0))
>>> loss = portfolio.default_loss(book, 5, amounts=1.0, random_state=0)
>>> bool(abs(loss.cte(0.9) - book.default_count(5).cte(0.9)) < 4 * loss.stderr.cte(0.9))
True
"""

from ._exact import ExactLoss
from ._large_pool import LargePool, large_pool
from ._losses import aggregate, default_loss
from ._simulated import SimulatedLoss

__all__ = ["ExactLoss", "LargePool", "SimulatedLoss", "aggregate", "default_loss", "large_pool"]
