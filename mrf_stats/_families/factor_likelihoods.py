"""Full likelihoods whose derivatives are cheap in any dimension."""

from typing import Any

import numpy as np
from scipy import sparse

from .._core.types import Array
from .._fitting.data import Observations
from .._fitting.pieces import Density
from .._fitting.protocol import Parameter, Piece
from .._laws.factor_law import Column, FactorLaw
from .._numerics.arrays import row_blocks
from .._numerics.differences import differentiate, offsets
from ..factors._base import Events
from ..factors._shocks import ShockSets


class ArnoldLikelihood(Piece):
    """One frailty on everyone; the parameters are its shape and the scales."""

    def __init__(self, data: Observations) -> None:
        self.groups, self.weights = list(np.arange(data.dim + 1)[:, None]), np.ones(1)
        self._x, self._row_weights, self._failures = data.filled, data.weights, data.observed.sum(1)
        self._events = data.weights @ data.observed
        self._beyond = np.cumsum(np.bincount(self._failures, data.weights)[:0:-1])[::-1]  # rows with over k failures

    def values(self, theta: Array) -> Array:
        shape, scale = theta[0], theta[1:]
        rising = self._beyond @ np.log(shape + np.arange(len(self._beyond)))
        decay = (self._row_weights * (shape + self._failures)) @ np.log1p(self._x @ (1 / scale))
        return np.array([rising - self._events @ np.log(scale) - decay])

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        shape, scale = theta[0], theta[1:]
        total, inverse = self._x @ (1 / scale), 1 / (shape + np.arange(len(self._beyond)))
        shares, power = self._x / scale / (1 + total[:, None]), self._row_weights * (shape + self._failures)
        pull, hessian = power @ shares, np.empty((len(theta), len(theta)))
        hessian[0, 0] = -self._beyond @ inverse**2
        hessian[0, 1:] = hessian[1:, 0] = self._row_weights @ shares / scale
        hessian[1:, 1:] = (shares.T @ (shares * power[:, None]) + np.diag(self._events - 2 * pull)) / np.outer(
            scale, scale
        )
        return np.append(
            self._beyond @ inverse - self._row_weights @ np.log1p(total), (pull - self._events) / scale
        ), hessian


class _Factor:
    """A factor that is not linear in its numbers: its total hazard, then its rate for each event it touches."""

    def __init__(
        self, column: Column, places: Array, entry: Any, events: Events, numbering: Array, weights: Array
    ) -> None:
        members, loadings = column
        self.places, self._entry, self._weights = places, entry, weights
        self._column, self._events = (np.arange(len(members)), loadings), events.columns(members)
        self._leading = numbering[:, members] >= 0
        self.touched = numbering[:, members][self._leading]

    def __call__(self, values: Array) -> Array:
        entry = self._entry._with_numbers(iter(values.tolist()))
        law, rates = FactorLaw(len(self._column[0]), [self._column], [entry]), np.zeros(len(self.touched))
        for term in law.terms:
            rates += np.exp(term.log_event_rates(self._events)[self._leading])  # type: ignore[index]
        return np.append(self._weights @ law.hazard(self._events.z), rates)


class MemorylessLikelihood(Piece):
    """The log-likelihood is the sum over events of log(total rate), less each factor's total hazard.

    So every factor is differentiated alone, and constant shocks need only counts and total times.
    """

    def __init__(
        self, density: Density, factors: list[tuple[Column, Array, Any]], parameters: list[Parameter], scale: Array
    ) -> None:
        self.groups, self.weights = list(np.arange(len(parameters))[:, None]), np.ones(1)
        self._lower, self._upper = np.reshape([(p.domain.lower, p.domain.upper) for p in parameters], (-1, 2)).T
        data, events, leaders = density.data, density.events, density.event_marks[0]
        self._log_units = data.weights @ leaders @ np.log(scale)
        numbering = np.where(leaders, np.cumsum(leaders).reshape(leaders.shape) - 1, -1)
        self._counts = np.repeat(data.weights, leaders.sum(1))
        self._others = [
            _Factor(column, places, entry, events, numbering, data.weights)
            for column, places, entry in factors
            if entry is not None and len(column[0])
        ]
        shocks = [(column[0], places[0]) for column, places, entry in factors if entry is None and len(column[0])]
        self._times, found = np.zeros(len(parameters)), [np.empty((2, 0), np.intp)]
        if shocks:
            sets, places = (
                ShockSets([members for members, _ in shocks], data.dim),
                np.array([place for _, place in shocks]),
            )
            for rows in row_blocks(len(leaders), len(sets.flat), 1 << 18):
                self._times[places] += data.weights[rows] @ sets.latest(events.z[rows])
                point, first, shock = sets.matches(events.rows(rows))
                found.append(np.array([numbering[rows][point, first], places[shock]]))
        event, place = np.hstack(found)
        self._causes = sparse.csr_array(
            (np.ones(len(event)), (event, place)), shape=(len(self._counts), len(parameters))
        )
        if not self._others:  # events with the same possible causes need to be kept only once
            keys = self._causes @ np.random.default_rng(0).random(len(parameters))
            _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
            self._causes, self._counts = self._causes[first], np.bincount(kind, self._counts)

    def _totals(self, theta: Array) -> tuple[Array, list[Array]]:
        rates, parts = self._causes @ theta, [factor(theta[factor.places]) for factor in self._others]
        for factor, part in zip(self._others, parts):
            rates[factor.touched] += part[1:]
        return rates, parts

    def values(self, theta: Array) -> Array:
        rates, parts = self._totals(theta)
        hazard = self._times @ theta + sum(part[0] for part in parts)
        return np.array([self._counts @ np.log(rates) - hazard - self._log_units])

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        rates, parts = self._totals(theta)
        gradient, hessian, slopes = -self._times, np.zeros((len(theta), len(theta))), self._causes
        for factor, part in zip(self._others, parts):
            places, point = factor.places, theta[factor.places]
            steps = 1e-4 * np.where(point > 0, point, 1e-3 * np.median(rates))
            nodes = offsets(point, steps, self._lower[places], self._upper[places])
            own, curvature = differentiate(
                factor, point, part, nodes, np.append(-1, (self._counts / rates)[factor.touched])
            )
            gradient[places] -= own[0]
            hessian[np.ix_(places, places)] += curvature
            where = np.repeat(factor.touched, len(places)), np.tile(places, len(factor.touched))
            slopes = slopes + sparse.csr_array((own[1:].ravel(), where), shape=slopes.shape)
        outer = slopes.T @ slopes.multiply((self._counts / rates**2)[:, None])
        return gradient + slopes.T @ (self._counts / rates), hessian - outer.toarray()
