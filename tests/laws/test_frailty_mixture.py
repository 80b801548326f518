"""The quadrature over one frailty that fits use for rows with many intervals, against the gamma law's closed form."""

import numpy as np
import pytest
from scipy.special import gammaln

from mrf_stats._laws.factor.frailty_mixture import Mixture
from mrf_stats._levy.increments import GammaIncrement


@pytest.mark.parametrize(("dim", "time"), [(2, 1.0), (50, 0.01), (200, 0.05), (5, 1e6)])
@np.errstate(all="ignore")
def test_many_failures_and_large_hazards(dim, time):
    """E[V^d exp(-V d t)] = Gamma(2 + d) / (1 + d t)^(2 + d) for a gamma frailty V of shape 2."""
    times = np.full((1, dim), time)
    value = Mixture(GammaIncrement(2.0, 1.0), np.ones(dim)).log_likelihood(times, times, np.ones((1, dim), bool))
    assert value[0] == pytest.approx(gammaln(2 + dim) - (2 + dim) * np.log1p(dim * time), abs=1e-9)
