"""Where to look for the maxima of a ``ShockCopula`` likelihood.

For d components, a point holds the d + 1 gammas, the d lams and the d betas, or the betas alone if the model has no
rates. Betas are given in units of 1, or of ``_FRANK_UNIT`` for Frank's family.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._laws.paired.copulas import GENERATORS


class _StartPattern(NamedTuple):
    """A starting point, in which every lam is 1."""

    exogenous: float  # gamma_0
    systemic: float  # half the sum of the other gammas, which are equal
    strength: float  # beta's distance from independence


_PATTERNS = (_StartPattern(0.2, 0.5, 1.5), _StartPattern(0.02, 0.1, 8.0), _StartPattern(0.02, 1.0, 0.4))
_WEAK_STRENGTHS = np.geomspace(0.1, 3, 4)  # beta's distances from independence, for weak dependence
_STRONG_BETAS = (3.0, 7.0, 16.0, 40.0, 100.0)
_NEGATIVE_BETAS = np.array([-2.0, -7.0])  # only Frank's family allows them; they are used without a unit
_LARGE_SHARES = (1.0, 0.5)  # of the systemic rate, tried for one component under weak dependence
_SCANNED_SHARES = np.geomspace(0.02, 1, 22)  # of the systemic rate, tried for one component under strong dependence
_FRANK_UNIT = 3.0  # Frank's beta must be larger than the others' to give as much dependence
_GAMMA_FLOOR = 1e-9  # this share of the total is added to the gammas, so that they have proportions even if they are 0
_LAM_SHRINKAGE = 4  # a lam is divided by at most this, so that it cannot turn negative


def patterns(families: Sequence[str], has_rates: bool) -> list[Array]:
    """The starting points for components with these copula families. Without ``has_rates`` they hold only betas."""
    d = len(families)
    unit = np.where(np.array(families) == "frank", _FRANK_UNIT, 1.0)
    independence = np.array([GENERATORS[family].independence for family in families])
    points = []
    for exogenous, systemic, strength in _PATTERNS:
        gamma = [exogenous] + [2 * systemic / d] * d
        lam = [1.0] * d
        points.append(np.append(gamma + lam if has_rates else [], independence + unit * strength))
    return points


def alternatives(families: Sequence[str], theta: Array) -> list[list[Array]]:
    """Lists of points near which another maximum may lie, given one at ``theta``; each list gives one new start.

    The margins are well determined, but not whose shock is systemic, or how closely it is tied to the component's own.
    So each component in turn takes all or half of the systemic rate under weak dependence. Under strong dependence its
    own failures lie near a line whose slope its gamma sets, so its share is scanned.
    """
    d = len(families)
    has_rates = len(theta) > d
    candidate_lists = []
    for j, family in enumerate(families):
        with_large_share = [_with_share(theta, d, j, share) for share in _LARGE_SHARES] if has_rates else [theta]
        with_scanned_share = [_with_share(theta, d, j, share) for share in _SCANNED_SHARES] if has_rates else [theta]
        is_beta = np.arange(len(theta)) == len(theta) - d + j
        unit = _FRANK_UNIT if family == "frank" else 1.0
        beta_lists = [GENERATORS[family].independence + unit * _WEAK_STRENGTHS]
        if family == "frank":
            beta_lists.append(_NEGATIVE_BETAS)
        for betas in beta_lists:
            for point in with_large_share:
                candidate_lists.append([np.where(is_beta, beta, point) for beta in betas])
        for beta in _STRONG_BETAS:
            candidate_lists.append([np.where(is_beta, unit * beta, point) for point in with_scanned_share])
    return candidate_lists


def _with_share(theta: Array, d: int, j: int, share: float) -> Array:
    """The parameter vector ``theta`` with this ``share`` of the common shock's total rate given to component j.

    ``theta`` holds d + 1 rates gamma of that shock's causes (an outside one, then one per component), d extra rates lam
    of the components, and d copula parameters. The other gammas divide the rest in their old proportions. Each
    component keeps its gamma + lam, unless its lam would shrink too far.
    """
    gamma = theta[: d + 1]
    lam = theta[d + 1 : -d]
    is_chosen = np.arange(d + 1) == j + 1
    others = np.where(is_chosen, 0.0, gamma + _GAMMA_FLOOR * gamma.sum())
    new_gamma = gamma.sum() * np.where(is_chosen, share, (1 - share) * others / others.sum())
    new_lam = np.maximum(lam + (gamma - new_gamma)[1:], lam / _LAM_SHRINKAGE)
    return np.concatenate([new_gamma, new_lam, theta[-d:]])
