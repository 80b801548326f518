"""The log-likelihood of each row of observations, under a transformed law whose numbers vary."""

from functools import cached_property

import numpy as np

from .._core import limits
from .._core.errors import InfeasibleError
from .._core.observations import Observations
from .._core.types import Array
from .._laws.probabilities import log_box
from .._numerics.arrays import distinct_rows, pick, subset_masks, unsort
from .._numerics.logspace import finite_peak
from .._transforms.transformed_law import TransformedLaw
from ..factors._base import Events
from .objective import Derivatives, Summand

TIE_TOLERANCE = 1e-12  # ratios of values that have been through a text file
_NEAR_ZERO = 1e-40


class _Points:
    """Log densities of values that are exact or censored.

    Which values are one event is settled once, under the model given, so that the density's units never change.
    ``errors`` are the relative errors of rounded values, within which they count as equal.
    """

    def __init__(self, model: TransformedLaw, x: Array, exact: Array, errors: Array | None = None) -> None:
        self._exact, self._x = exact, x
        at_zero = np.flatnonzero(np.any(exact & (x == 0), axis=1))
        self.at_edge = np.zeros(len(x))
        if len(at_zero) and model.transform.support()[0].max() == 0:
            self.at_edge[at_zero] = model.logpdf(x[at_zero], exact[at_zero])
            if not model.law.regular_at_zero:  # the density there is a limit
                self._x = np.where(exact & (x == 0), _NEAR_ZERO * np.abs(x[exact]).max(), x)
        z, tolerance = model.transform.forward(self._x), TIE_TOLERANCE
        if errors is not None:
            errors = pick(errors, np.argsort(z, axis=1))
            tolerance = TIE_TOLERANCE + 2 * (errors[:, 1:] + errors[:, :-1])
        self._settle(model, z, True, tolerance)
        if np.any(impossible := self._tied & (self.first_values == -np.inf)):
            self._settle(model, z, ~impossible, tolerance)  # ties that no factor makes

    def _settle(self, model: TransformedLaw, z: Array, ties: bool | Array, tolerance: float | Array) -> None:
        events = model.law.events(z, self._exact, ties, tolerance)
        self.leaders, self.alone = events.leaders(), events.observed & (events.size == 1)
        self._tied = np.asarray((events.size > 1).any(1))
        self._cached: tuple[Array, Events | None] = z, events
        self.first_values = self.values(model) if len(z) else np.empty(0)
        order = np.argsort(events.rank[self._tied], axis=1, kind="stable")
        is_first = np.diff(pick(events.rank[self._tied], order), axis=1, prepend=-1) > 0
        self._leader_of = unsort(
            pick(order, np.maximum.accumulate(is_first * np.arange(order.shape[1]), axis=1)), order
        )

    def _events(self, model: TransformedLaw) -> Events | None:
        """None if a value lies beyond the support. The last events are kept, as many fits never move them."""
        z = model.transform.forward(self._x)
        if not np.array_equal(z, self._cached[0]):
            joined = z.copy()
            joined[self._tied] = pick(z[self._tied], self._leader_of)
            inside = z.max(initial=0) < np.inf
            self._cached = z, model.law.events(joined, self._exact, self._tied, TIE_TOLERANCE) if inside else None
        return self._cached[1]

    def values(self, model: TransformedLaw) -> Array:
        events = self._events(model)
        return (
            np.full(len(self._x), -np.inf) if events is None else model.law.log_density(events) + self._jacobian(model)
        )

    def _jacobian(self, model: TransformedLaw) -> Array:
        return np.einsum("ij->i", np.where(self.leaders, model.transform.log_slope(self._x), 0.0))

    def derivatives(self, template: TransformedLaw, numbers: Array, nodes: Array, weights: Array | None) -> Derivatives:
        """The law's own scores, and by the chain rule those that come through the transform."""
        law, transform = model = template.with_numbers(numbers)
        if (events := self._events(model)) is None:
            return Derivatives(self.values(model), np.zeros((len(self._x), len(nodes))))
        of_law, of_transform = np.split(nodes, [len(nodes) - len(transform.owners)])
        following = np.flatnonzero(of_law[:, 0] * transform.follows_law)
        moves = bool(of_transform.any() or len(following))
        log_density, scores, by_log_z, information = law.scores(events, of_law, moves, None if moves else weights)
        values = log_density + self._jacobian(model)
        if by_log_z is None:
            scores = np.pad(scores, ((0, 0), (0, len(of_transform)))) if len(of_transform) else scores
            return Derivatives(
                values, scores, None if information is None else np.pad(information, (0, len(of_transform)))
            )

        def through_transform(k: int, step: float) -> Array:
            moved = template.with_numbers(numbers + step * (np.arange(len(numbers)) == k))
            rise = np.where(by_log_z != 0, by_log_z * np.log(moved.transform.forward(self._x) / self._cached[0]), 0.0)
            return rise.sum(1) + self._jacobian(moved) + log_density - values

        for k in following.tolist():
            a, b = nodes[k]
            scores[:, k] += (through_transform(k, a) * (b / a) - through_transform(k, b) * (a / b)) / (b - a)
        return Derivatives(values, np.hstack([scores, transform.scores(self._x, by_log_z, self.leaders, of_transform)]))


class _Corners(_Points):
    """Exact values beside intervals: the alternating sum of the densities with each interval censored at an end."""

    def __init__(self, model: TransformedLaw, low: Array, high: Array, errors: Array | None) -> None:
        bounded, self._rows = (low < high) & (high < np.inf), len(low)
        counts = bounded.sum(1)
        remedy = "use method='pairwise'"
        limits.require(
            (2.0**counts).sum() * low.shape[1], limits.DENSE_CELLS, "The size of the intervals' corners", remedy
        )
        self._row = np.repeat(np.arange(len(low)), 1 << counts)
        self._first = np.cumsum(1 << counts) - (1 << counts)
        masks = subset_masks(counts.max())[np.arange(len(self._row)) - self._first[self._row]]
        raised = bounded[self._row] & pick(masks, np.maximum(np.cumsum(bounded, axis=1) - 1, 0)[self._row])
        self._signs, x = 1 - 2 * (raised.sum(1) % 2), np.where(raised, high[self._row], low[self._row])
        super().__init__(model, x, (low == high)[self._row], None if errors is None else errors[self._row])

    def _summed(self, log_terms: Array) -> tuple[Array, Array]:
        """Each row's log sum, NaN where it is lost to cancellation, and each corner's share of it."""
        peak = finite_peak(log_terms[self._first, None], 1)[:, 0]
        terms = self._signs * np.exp(log_terms - peak[self._row])
        total = np.bincount(self._row, terms)
        total = np.where(total > 1e-12 * np.bincount(self._row), total, np.nan)
        return peak + np.log(total), terms / total[self._row]

    def row_values(self, model: TransformedLaw) -> Array:
        return self._summed(self.values(model))[0]


def log_boxes(model: TransformedLaw, low: Array, high: Array) -> Array:
    """log P(low < Z <= high) on the standard scale; NaN if cancellation leaves nothing of one of them."""
    try:
        return log_box(model.law, low, high, for_fitting=True)
    except InfeasibleError:
        return np.full(len(low), np.nan)


class Likelihood(Summand):
    """Each row's density in its exact values and probability of its intervals, over the survival of its entry."""

    def __init__(self, model: TransformedLaw, places: Array, data: Observations, errors: Array | None = None) -> None:
        self._model, self.places, self.weights, self.data = model, places, data.weights, data
        has_interval = (data.failed & ~data.exact).any(1)
        has_exact = data.exact.any(1)
        self._plain = np.flatnonzero(~has_interval) if has_interval.any() else slice(None)
        self._mixed, self._boxed = np.flatnonzero(has_interval & has_exact), np.flatnonzero(has_interval & ~has_exact)

        def of(rows: Array | slice) -> Array | None:
            return None if errors is None else errors[rows]

        self._points = _Points(model, data.low[self._plain], data.exact[self._plain], of(self._plain))
        if len(self._mixed):
            self._corners = _Corners(model, data.low[self._mixed], data.high[self._mixed], of(self._mixed))
        if len(self._boxed):
            bounds = np.stack([data.low[self._boxed], data.high[self._boxed]])
            first, self._box = distinct_rows(np.hstack(list(bounds)))
            self._bounds = bounds[:, first]
        self.has_derivatives = model.law.has_scores and not has_interval.any()

    def values(self, numbers: Array) -> Array:
        model, values = self._model.with_numbers(numbers), np.empty(len(self.weights))
        if len(self._points.leaders):
            values[self._plain] = self._points.values(model)
        if len(self._mixed):
            values[self._mixed] = self._corners.row_values(model)
        if len(self._boxed):
            values[self._boxed] = log_boxes(model, *map(model.transform.forward, self._bounds))[self._box]
        return values

    def derivatives(self, numbers: Array, nodes: Array) -> Derivatives:
        return self._points.derivatives(self._model, numbers, nodes, self.weights)

    def screened(self, theta: Array) -> Array:
        """The rows' values under the model first given, with the true limit where a failure at 0 has no finite one."""
        values = self.values(self.numbers(theta)) if self.data.has_intervals else self._points.first_values.copy()
        values[self._plain] = np.where(np.isfinite(self._points.at_edge), values[self._plain], self._points.at_edge)
        return values

    @cached_property
    def event_marks(self) -> tuple[Array, Array]:
        """Which values have a dimension of their own in the density, and which are alone in their event."""
        marks = np.zeros((2, *self.data.low.shape), bool)
        marks[:, self._plain] = self._points.leaders, self._points.alone
        if len(self._mixed):
            marks[:, self._mixed] = (
                self._corners.leaders[self._corners._first],
                self._corners.alone[self._corners._first],
            )
        return marks[0], marks[1]
