"""The sum of the pieces and its derivatives, in the search coordinates."""

from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._numerics.differences import differentiate, offsets
from .protocol import Piece
from .space import Space

_SMOOTHING_REACH, _MANY_PIECES = 0.3, 40


class Derivatives(NamedTuple):
    gradient: Array
    information: Array  # minus the Hessian, or the squared scores in its place
    is_exact: bool
    squares: Array  # of the scores, which show a flat direction more sharply; else the information again
    influence: Array | None  # of each row on the gradient


def entries(piece: Piece, theta: Array) -> Array:
    """-inf where the model refuses the parameters, so that the search turns back."""
    try:
        values = piece.values(theta)
    except (ValueError, OverflowError):
        return np.full(len(piece.weights), -np.inf)
    return np.where(values < np.inf, values, -np.inf)


class _Local:
    """A piece with the free parameters that move it, and what is known of its curvature in them."""

    def __init__(self, piece: Piece, space: Space) -> None:
        self.piece, self._space = piece, space
        owners = [np.unique(space.owner[group]) for group in piece.groups]
        owners = [found[found >= 0] for found in owners]
        self._kept = [k for k, found in enumerate(owners) if len(found)]
        self._groups = list({tuple(owners[k]): owners[k] for k in self._kept}.values())
        self.free = np.concatenate([np.empty(0, np.intp), *self._groups])
        self._spread = np.repeat(np.arange(len(self._groups)), [len(group) for group in self._groups])
        self._squares = np.full(len(self._groups), piece.weights.sum())

    @property
    def size(self) -> int:
        return len(self._groups)

    def derivatives(self, u: Array, exact: bool, reach: float) -> Derivatives:
        """In the parameters' own units, with each entry's scores as the influence."""
        space, piece, pairs = self._space, self.piece, np.ix_(self._spread, self._spread)
        values = space.values(u)
        if (known := piece.derivatives(space.theta(values))) is not None:
            information = -known[1][np.ix_(self._kept, self._kept)][pairs]
            return Derivatives(known[0][self._kept][self._spread], information, True, information, None)
        moved = np.array([group[np.argmax(values[group])] for group in self._groups])

        def at(point: Array) -> Array:
            trial = values.copy()
            trial[moved] = point
            return entries(piece, space.theta(trial))

        unit, reach = space.slopes(u)[0][moved], max(reach, piece.reach)
        base, weights = at(values[moved]), piece.weights
        exact = exact or not piece.is_likelihood

        def steps() -> Array:
            return unit * np.clip(reach / np.sqrt(self._squares), 1e-9, min(reach, 0.05))

        for _ in range(2):  # steps that suited the last point may be far too long for this one
            used = steps()
            nodes = offsets(values[moved], used, space.lower[moved], space.upper[moved])
            scores, hessian = differentiate(at, values[moved], base, nodes, weights if exact else None)
            outer = scores.T @ (scores * weights[:, None])
            self._squares = np.nan_to_num(np.diag(outer) * unit**2, nan=1e6)
            if not exact or np.all(used < 3 * steps()):
                break
        information = outer if hessian is None else -hessian
        squares, scores = outer if piece.is_likelihood else information, scores[:, self._spread]
        return Derivatives(piece.weights @ scores, information[pairs], exact, squares[pairs], scores)


class Objective:
    """A ``rough`` objective has kinks, so its curvature comes from squared scores and not second differences."""

    def __init__(self, pieces: list[Piece], space: Space, rough: bool) -> None:
        self.pieces, self.space, self.rough = pieces, space, rough
        self._locals = [local for piece in pieces if (local := _Local(piece, space)).size]
        self.widest = max((local.size for local in self._locals), default=0)
        self.is_large = len(self._locals) > _MANY_PIECES  # too many for second differences of each

    def value(self, u: Array) -> float:
        """Without the pieces that no free parameter moves."""
        theta, total = self.space.theta_at(u), 0.0
        for piece in (local.piece for local in self._locals):
            total += entries(piece, theta) @ piece.weights
            if not total > -np.inf:
                return -np.inf
        return float(total)

    def derivatives(self, u: Array, exact: bool, rows: int = 0, smoothed: bool = False) -> Derivatives:
        """With ``rows``, also the influence of each of that many rows."""
        size, theta = self.space.size, self.space.theta_at(u)
        gradient, influence, all_exact = np.zeros(size), np.zeros((rows, size)), True
        information, squares = np.zeros((2, size, size))
        for local in self._locals:
            part = local.derivatives(u, exact and not (self.rough or self.is_large), _SMOOTHING_REACH * smoothed)
            gradient[local.free] += part.gradient
            information[np.ix_(local.free, local.free)] += part.information
            squares[np.ix_(local.free, local.free)] += part.squares
            all_exact &= part.is_exact
            if rows and part.influence is not None:
                influence[:, local.free] += local.piece.influence(theta, part.influence)
        first, second = self.space.slopes(u)
        units = np.outer(first, first)
        information = information * units - np.diag(gradient * second) * all_exact
        return Derivatives(
            gradient * first, information, all_exact, squares * units, influence * first if rows else None
        )
