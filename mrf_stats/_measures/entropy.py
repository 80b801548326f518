"""Differential entropy of a joint law."""

import numpy as np

from .._core.types import Array
from .._laws.base import NEGLIGIBLE_HAZARD, Law, for_ranks
from .._laws.derived.conditional import ConditionalLaw
from .._laws.derived.reflected import unreflected
from .._laws.factor.law import FactorLaw
from .._laws.factor.warped import WarpedLaw
from . import from_draws
from .double_integral import integrate_plane

_LEAST_HAZARD, _MOST_HAZARD = 1e-13, 35.0  # the marginal hazards between which a pair's density is integrated


def mutual_information(law: Law) -> float:
    """The sum of the margins' entropies less the joint one; it depends on the copula alone."""
    if law.has_ties:
        raise ValueError("A law with ties has no differential entropy; take marginal(i).entropy() of its margins.")
    return sum(_block_information(block) for _, block in unreflected(law).blocks() if not block.independent)


def _block_information(law: Law) -> float:
    """The mutual information of a group of dependent components, by a closed form, quadrature or simulation."""
    plain = law.plain if isinstance(law, WarpedLaw) else law
    if isinstance(plain, FactorLaw) and (shape := plain.arnold_shape()) is not None:
        return _gamma_frailty_information(law.dim, shape)
    if law.dim > 2 or isinstance(law, ConditionalLaw):
        why = f"the entropy of these {law.dim} dependent components has no closed form or feasible quadrature"
        return from_draws.mutual_information(law, why)
    return _pair_information(law)


def _gamma_frailty_information(dim: int, shape: float) -> float:
    """The mutual information of ``dim`` components whose only factor is one shared gamma frailty of this shape."""
    k = np.arange(dim)
    return np.log1p(k / shape).sum() + dim * (1 + 1 / shape) - (shape + dim) * (1 / (shape + k)).sum()


def _pair_information(law: Law) -> float:
    """E log(joint density / the product of the marginal densities) of a pair, as an integral over the plane."""
    law = for_ranks(law).covering(NEGLIGIBLE_HAZARD, _MOST_HAZARD)

    def integrand(z: Array, log_area: Array) -> Array:
        log_joint = law.log_density(law.events(z, np.ones(z.shape, bool), ties=False, tolerance=0.0))
        log_product = sum(law.margin(i)._log_rate(z[:, i]) - law.margin(i)._cumulative(z[:, i]) for i in range(2))
        return np.where(np.isfinite(log_joint), np.exp(log_joint + log_area) * (log_joint - log_product), 0.0)

    return integrate_plane(law, integrand, _LEAST_HAZARD, _MOST_HAZARD, open_end=False)
