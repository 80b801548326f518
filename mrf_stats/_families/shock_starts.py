"""Where to look for the maxima of a ``ShockCopula`` likelihood. Points hold gamma, lam and beta, or beta alone."""

from collections.abc import Sequence

import numpy as np

from .._core.types import Array
from .._laws.paired.copulas import GENERATORS

# Weights of the exogenous and of the other systemic shocks against the own ones, and beta's distance from independence.
_PATTERNS = (0.2, 0.5, 1.5), (0.02, 0.1, 8.0), (0.02, 1.0, 0.4)
_WEAK, _STRONG, _NEGATIVE = np.geomspace(0.1, 3, 4), (3.0, 7.0, 16.0, 40.0, 100.0), np.array([-2.0, -7.0])
_SHARES = np.geomspace(0.02, 1, 22)
_FRANK_UNIT = 3.0


def patterns(families: Sequence[str], has_rates: bool) -> list[Array]:
    d, unit = len(families), np.where(np.array(families) == "frank", _FRANK_UNIT, 1.0)
    independence = np.array([GENERATORS[family].independence for family in families])
    return [
        np.append([exogenous, *[2 * systemic / d] * d, *[1.0] * d] * has_rates, independence + unit * strength)
        for exogenous, systemic, strength in _PATTERNS
    ]


def alternatives(families: Sequence[str], theta: Array) -> list[list[Array]]:
    """The margins are well determined, but not whose shock is systemic, or how closely it is tied to the own one.

    So each component in turn takes all or half of the systemic rate under a weak bond. Under a strong one its own
    failures lie near a line whose slope its gamma sets, and that is scanned.
    """
    d, kinds = len(families), []
    for j, family in enumerate(families):
        whole = scan = [theta]
        if len(theta) > d:
            whole = [_with_share(theta, d, j, share) for share in (1.0, 0.5)]
            scan = [_with_share(theta, d, j, share) for share in _SHARES]
        is_beta, unit = np.arange(len(theta)) == len(theta) - d + j, _FRANK_UNIT if family == "frank" else 1.0
        for betas in [GENERATORS[family].independence + unit * _WEAK, *[_NEGATIVE] * (family == "frank")]:
            kinds += [[np.where(is_beta, beta, point) for beta in betas] for point in whole]
        kinds += [[np.where(is_beta, unit * beta, point) for point in scan] for beta in _STRONG]
    return kinds


def _with_share(theta: Array, d: int, j: int, share: float) -> Array:
    """Component j gets this share of the systemic rate; the others keep their proportions, and gamma + lam."""
    gamma, lam, is_own = theta[: d + 1], theta[d + 1 : -d], np.arange(d + 1) == j + 1
    others = np.where(is_own, 0.0, gamma + 1e-9 * gamma.sum())
    shared = gamma.sum() * np.where(is_own, share, (1 - share) * others / others.sum())
    return np.concatenate([shared, np.maximum(lam + (gamma - shared)[1:], lam / 4), theta[-d:]])
