"""Matrices of a pairwise quantity, computing each distinct kind of pair once."""

from collections.abc import Callable, Hashable

import numpy as np

from .._core import limits
from .._core.types import Array
from .._laws.base import Law
from .._laws.derived.reflected import unreflected
from .._laws.factor.law import FactorLaw
from .._laws.factor.warped import WarpedLaw
from .._transforms.base import Scaling
from .._transforms.transformed_law import TransformedLaw
from .association import association
from .marshall_olkin import constant_matrix, constant_rates, piecewise_matrix
from .tail_dependence import tail_coefficients

Value = float | tuple[float, ...]


def _require_dense(dim: int) -> None:
    """Refuse a matrix of shape (dim, dim) that has too many cells."""
    limits.require(float(dim) ** 2, limits.DENSE_CELLS, "The size of this matrix", "take a marginal() first")


def _require_few_kinds(law: Law, kinds: int) -> None:
    """Refuse a pairwise matrix if ``kinds``, the number of groups of exchangeable components, gives too many pairs."""
    most = limits.PAIRS_ON_CLOCKS if law.precision.is_from_quadrature else limits.PAIRS
    limits.require(kinds**2 // 2, most, "The number of distinct pairs", "take a marginal() first, or use rvs()")


def require_feasible_matrix(law: Law) -> None:
    """Refuse a matrix over the pairs of this law that is too large, before any work is spent on its margins."""
    _require_dense(law.dim)
    if law.precision.is_from_quadrature:
        _require_few_kinds(law, len(np.unique(law.kinds())))


def _pair_keys(law: Law) -> Callable[[int, int], Hashable]:
    """A function of two positions whose values are equal for pairs of components that have the same law."""
    law = unreflected(law)
    law = law.plain if isinstance(law, WarpedLaw) else law
    if not isinstance(law, FactorLaw):
        return lambda i, k: (i, k)
    labels: dict[Hashable, int] = {}

    def label(identity: Hashable) -> int:
        """A number for each distinct object, which is quicker to hash and compare than the object."""
        return labels.setdefault(identity, len(labels))

    # The equality of a user's factor cannot be relied on, so it matches only itself.
    factors = [label((entry,) if isinstance(entry, float) or entry._is_plain() else id(entry)) for entry in law.entries]
    margins = [label(law.margin(i)) for i in range(law.dim)]

    def key(i: int, k: int) -> Hashable:
        """The two margins, and each shared factor with its two loadings."""
        loadings_of_k = dict(law.rows[k])
        shared = tuple((factors[j], loading, loadings_of_k[j]) for j, loading in law.rows[i] if j in loadings_of_k)
        return margins[i], margins[k], shared

    return key


def _exchangeable_groups(law: Law, marks: list[Hashable]) -> list[list[int]]:
    """The positions of the components, in groups that are exchangeable under the law and have equal ``marks``."""
    members: dict[Hashable, list[int]] = {}
    for i, kind_and_mark in enumerate(zip(law.kinds().tolist(), marks)):
        members.setdefault(kind_and_mark, []).append(i)
    return list(members.values())


def pair_matrix(law: Law, f: Callable[[Array], Value], marks: list[Hashable] | None = None, width: int = 1) -> Array:
    """The symmetric ``f`` of the positions of every pair, of shape (dim, dim, width), with 1 on the diagonal.

    ``marks`` tell apart components that have the same law but differ in what else ``f`` depends on.
    """
    _require_dense(law.dim)
    marks = marks or [None] * law.dim
    groups = _exchangeable_groups(law, marks)
    _require_few_kinds(law, len(groups))
    pair_key = _pair_keys(law)
    by_group = np.ones((len(groups), len(groups), width))
    computed: dict[Hashable, Value] = {}
    for a, group in enumerate(groups):
        first_partner = a if len(group) > 1 else a + 1  # a group of one has no pair within it
        for b in range(first_partner, len(groups)):
            i, k = group[0], groups[b][-1]
            key = pair_key(i, k), marks[i], marks[k]
            if key not in computed:
                swapped_key = pair_key(k, i), marks[k], marks[i]
                computed[key] = computed[swapped_key] = f(np.array([i, k]))
            by_group[a, b] = by_group[b, a] = computed[key]
    group_of = np.empty(law.dim, np.intp)
    for a, group in enumerate(groups):
        group_of[group] = a
    matrix = by_group[group_of[:, None], group_of]
    matrix[np.diag_indices(law.dim)] = 1.0
    return matrix


def rank_correlations(joint: TransformedLaw, kind: str) -> Array:
    """The matrix of Kendall's tau or Spearman's rho."""
    _require_dense(joint.law.dim)
    if (rates := constant_rates(joint.law)) is not None:
        matrix = np.minimum(constant_matrix(*rates, kind), 1.0)
    elif (piecewise := piecewise_matrix(joint.law, kind)) is not None:
        matrix = piecewise
    else:
        return pair_matrix(joint.law, lambda pair: association(joint.restrict(pair), kind))[:, :, 0]
    np.fill_diagonal(matrix, 1.0)
    return matrix


def covariances(joint: TransformedLaw, means: Array, units: Array, needed: Array) -> Array:
    """cov(X_i / unit_i, X_k / unit_k) off the diagonal; NaN for components that are not ``needed``.

    It is inf for a dependent pair with an infinite mean, and NaN for such an independent one. Components with the
    same margin up to scale must have units in proportion to their scales.
    """
    law = joint.law
    _require_dense(law.dim)
    matrix = np.full((law.dim, law.dim), np.nan)
    if not np.isfinite(means[needed]).all():
        is_dependent = pair_matrix(law, lambda pair: not law.restrict(pair).independent)[:, :, 0] > 0
        matrix[is_dependent & np.outer(needed, needed)] = np.inf
    kept = np.flatnonzero(needed & np.isfinite(means))
    if len(kept):
        matrix[np.ix_(kept, kept)] = _covariances_with_finite_means(joint.restrict(kept), units[kept])
    return matrix


def _covariances_with_finite_means(joint: TransformedLaw, units: Array) -> Array:
    """cov(X_i / unit_i, X_k / unit_k) off the diagonal: at once for a scaled Marshall-Olkin law, or else by pairs."""
    law, transform = joint
    if not isinstance(transform, Scaling):
        marks = [transform.key(i) for i in range(law.dim)]
    elif (rates := constant_rates(law)) is not None:
        marginal_rates, joint_rates = rates
        means = transform.scale / marginal_rates / units
        return constant_matrix(marginal_rates, joint_rates, "covariance") * np.outer(means, means)
    elif (matrix := piecewise_matrix(law, "covariance", transform.scale / units)) is not None:
        return matrix
    else:
        marks = None
    return pair_matrix(law, lambda pair: association(joint.restrict(pair), "covariance", units[pair]), marks)[:, :, 0]


def tail_matrices(joint: TransformedLaw) -> Array:
    """The matrices of the lower and the upper tail dependence, of shape (2, dim, dim)."""
    coefficients = pair_matrix(joint.law, lambda pair: tail_coefficients(joint.law.restrict(pair)), width=2)
    return np.moveaxis(coefficients, 2, 0)
