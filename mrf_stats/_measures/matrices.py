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
    limits.require(float(dim) ** 2, limits.DENSE_CELLS, "The size of this matrix", "take a marginal() first")


def _require_few_kinds(law: Law, kinds: int) -> None:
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
    identities = [(entry,) if isinstance(entry, float) or entry._is_plain() else id(entry) for entry in law.entries]
    factors = [labels.setdefault(identity, len(labels)) for identity in identities]
    margins = [labels.setdefault(law.margin(i), len(labels)) for i in range(law.dim)]

    def key(i: int, k: int) -> Hashable:
        loadings = dict(law.rows[k])
        return margins[i], margins[k], tuple((factors[j], a, loadings[j]) for j, a in law.rows[i] if j in loadings)

    return key


def pair_matrix(law: Law, f: Callable[[Array], Value], marks: list[Hashable] | None = None, width: int = 1) -> Array:
    """``f`` of the positions of every pair, of shape (dim, dim, width), with 1 on the diagonal.

    ``marks`` tell apart components that have the same law but differ in what else ``f`` depends on.
    """
    _require_dense(law.dim)
    marks = marks or [None] * law.dim
    members: dict[Hashable, list[int]] = {}
    for i, kind in enumerate(zip(law.kinds().tolist(), marks)):
        members.setdefault(kind, []).append(i)
    groups = list(members.values())
    _require_few_kinds(law, len(groups))
    pair_key = _pair_keys(law)
    values, known = np.ones((len(groups), len(groups), width)), dict[Hashable, Value]()
    for a, group in enumerate(groups):
        for b in range(a + (len(group) == 1), len(groups)):
            i, k = group[0], groups[b][-1]
            if (key := (pair_key(i, k), marks[i], marks[k])) not in known:
                known[key] = known[pair_key(k, i), marks[k], marks[i]] = f(np.array([i, k]))
            values[a, b] = values[b, a] = known[key]
    label = np.empty(law.dim, np.intp)
    for a, group in enumerate(groups):
        label[group] = a
    matrix = values[label[:, None], label]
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

    Components with the same margin up to scale must have units in proportion to their scales.
    """
    law = joint.law
    _require_dense(law.dim)
    matrix, kept = np.full((law.dim, law.dim), np.nan), np.flatnonzero(needed & np.isfinite(means))
    if not np.isfinite(means[needed]).all():
        linked = pair_matrix(law, lambda pair: not law.restrict(pair).independent)[:, :, 0] > 0
        matrix[linked & np.outer(needed, needed)] = np.inf
    if len(kept):
        matrix[np.ix_(kept, kept)] = _with_finite_means(joint.restrict(kept), units[kept])
    return matrix


def _with_finite_means(joint: TransformedLaw, units: Array) -> Array:
    law, transform = joint
    if not isinstance(transform, Scaling):
        marks = [transform.key(i) for i in range(law.dim)]
    elif (rates := constant_rates(law)) is not None:
        means = transform.scale / rates[0] / units
        return constant_matrix(*rates, "covariance") * np.outer(means, means)
    elif (matrix := piecewise_matrix(law, "covariance", transform.scale / units)) is not None:
        return matrix
    else:
        marks = None
    return pair_matrix(law, lambda pair: association(joint.restrict(pair), "covariance", units[pair]), marks)[:, :, 0]


def tail_matrices(joint: TransformedLaw) -> Array:
    """The lower and the upper tail dependence, stacked on the first axis."""
    return np.moveaxis(pair_matrix(joint.law, lambda pair: tail_coefficients(joint.law.restrict(pair)), width=2), 2, 0)
