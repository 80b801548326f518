"""Differential entropy of a joint law."""

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._laws.base import Law, for_ranks
from .._laws.derived.reflected import unreflected
from .._laws.factor.law import FactorLaw
from .._laws.factor.warped import WarpedLaw
from .double_integral import integrate_plane


def mutual_information(law: Law) -> float:
    """The sum of the margins' entropies less the joint one; it depends on the copula alone."""
    if law.has_ties:
        raise ValueError("A law with ties has no differential entropy; take marginal(i).entropy() of its margins.")
    return sum(_of_block(part) for _, part in unreflected(law).blocks() if not part.independent)


def _of_block(law: Law) -> float:
    """E log(joint density / the product of the marginal densities)."""
    plain = law.plain if isinstance(law, WarpedLaw) else law
    if isinstance(plain, FactorLaw) and (shape := plain.arnold_shape()) is not None:
        d, k = law.dim, np.arange(law.dim)
        return np.log1p(k / shape).sum() + d * (1 + 1 / shape) - (shape + d) * (1 / (shape + k)).sum()
    if law.dim > 2:
        raise InfeasibleError(
            f"The entropy of {law.dim} dependent components has no closed form or feasible quadrature; "
            "estimate it as -dist.logpdf(dist.rvs(n)).mean()."
        )

    law = for_ranks(law).covering(1e-17, 35.0)

    def integrand(z: Array, log_area: Array) -> Array:
        joint = law.log_density(law.events(z, np.ones(z.shape, bool), ties=False, tolerance=0.0))
        apart = sum(law.margin(i)._log_rate(z[:, i]) - law.margin(i)._cumulative(z[:, i]) for i in range(2))
        return np.where(np.isfinite(joint), np.exp(joint + log_area) * (joint - apart), 0.0)

    return integrate_plane(law, integrand, 1e-13, 35.0, False)
