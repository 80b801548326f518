"""The log-likelihood of each row of observations, under a transformed law whose numbers vary."""

import numpy as np

from ..._core.errors import InfeasibleError
from ..._core.observations import Observations
from ..._core.types import Array
from ..._laws.capabilities import fittable
from ..._laws.factor.frailty_mixture import Mixture
from ..._laws.probabilities.corners import Corners
from ..._numerics.arrays import distinct_rows, take_by_row, unsort
from ..._transforms.transformed_law import TransformedLaw
from ...factors._base import Events
from ..optimize.objective import Derivatives, Summand

DATA_TIE_TOLERANCE = 1e-12  # ratios of values that have been through a text file
_NEAR_ZERO = 1e-40
_CANCELLATION, _MOST_CORNERED = 1e-3, 6  # the relative error that a rare row may have; intervals in one row
_SCORE_CANCELLATION = 3e3  # scores have fewer digits than values, and the curvature is their difference
Rows = Array | slice


class _Points:
    """Log densities of values that are exact or censored.

    Which values are one event is settled once, under the model given, so that the density's units never change.
    ``errors`` are the relative errors of rounded values, within which they count as equal.
    Points that are added up must share their units, so each follows the ties of the point that ``deciding`` names.
    """

    def __init__(
        self,
        model: TransformedLaw,
        rows: Rows,
        x: Array,
        exact: Array,
        errors: Array | None = None,
        deciding: Rows = slice(None),
    ) -> None:
        self._template, self._exact, self._x = (model := model.rows(rows)), exact, x
        at_zero = np.flatnonzero(np.any(exact & (x == 0), axis=1))
        self.at_edge = np.zeros(len(x))
        if len(at_zero) and model.transform.support()[0].max() == 0:
            self.at_edge[at_zero] = model.logpdf(x[at_zero], exact[at_zero])
            if not model.law.regular_at_zero:  # the density there is a limit
                self._x = np.where(exact & (x == 0), _NEAR_ZERO * np.abs(x[exact]).max(), x)
        z, tolerance = model.transform.forward(self._x), DATA_TIE_TOLERANCE
        if errors is not None:
            errors = take_by_row(errors[rows], np.argsort(z, axis=1))
            tolerance = DATA_TIE_TOLERANCE + 2 * (errors[:, 1:] + errors[:, :-1])
        self._settle(model, z, True, tolerance)
        if np.any(impossible := (self._tied & (self.first_values == -np.inf))[deciding]):
            self._settle(model, z, ~impossible, tolerance)  # ties that no factor makes

    def _settle(self, model: TransformedLaw, z: Array, ties: bool | Array, tolerance: float | Array) -> None:
        events = model.law.events(_finite(z), self._exact, ties, tolerance)
        self.leaders, self.alone = events.leaders(), events.observed & (events.size == 1)
        self._tied = np.asarray((events.size > 1).any(1))
        self._cached = z, events
        self.first_values = self._values(model) if len(z) else np.empty(0)
        order = np.argsort(events.rank[self._tied], axis=1, kind="stable")
        is_first = np.diff(take_by_row(events.rank[self._tied], order), axis=1, prepend=-1) > 0
        self._leader_of = unsort(
            take_by_row(order, np.maximum.accumulate(is_first * np.arange(order.shape[1]), axis=1)), order
        )

    def _events(self, model: TransformedLaw) -> Events:
        """The last are kept, as many fits never move them."""
        z = model.transform.forward(self._x)
        if not np.array_equal(z, self._cached[0]):
            joined = _finite(z).copy()
            joined[self._tied] = take_by_row(joined[self._tied], self._leader_of)
            self._cached = z, model.law.events(joined, self._exact, self._tied, DATA_TIE_TOLERANCE)
        return self._cached[1]._replace(multiples=model.transform.multiples)

    def _jacobian(self, model: TransformedLaw) -> Array:
        """The sum of the events' log slopes; -inf for a row that lies beyond the support."""
        total, z = np.einsum("ij->i", np.where(self.leaders, model.transform.log_slope(self._x), 0.0)), self._cached[0]
        return total if z.max(initial=0) < np.inf else np.where((z < np.inf).all(1), total, -np.inf)

    def _values(self, model: TransformedLaw) -> Array:
        return model.law.log_density(self._events(model)) + self._jacobian(model)

    def values(self, numbers: Array) -> Array:
        return self._values(self._template.with_numbers(numbers))

    def derivatives(self, numbers: Array, nodes: Array, weights: Array | None) -> Derivatives:
        """The law's own scores, and by the chain rule those that come through the transform."""
        law, transform = model = self._template.with_numbers(numbers)
        events = self._events(model)
        of_law, of_transform = np.split(nodes, [len(nodes) - len(transform.owners)])
        following = np.flatnonzero(of_law[:, 0] * transform.follows_law)
        moves = bool(of_transform.any() or len(following))
        log_density, scores, by_log_z, information = fittable(law).scores(
            events, of_law, moves, None if moves else weights
        )
        values = log_density + self._jacobian(model)
        if by_log_z is None:
            scores = np.pad(scores, ((0, 0), (0, len(of_transform)))) if len(of_transform) else scores
            return Derivatives(
                values, scores, None if information is None else np.pad(information, (0, len(of_transform)))
            )

        def through_transform(k: int, step: float) -> Array:
            moved = self._template.with_numbers(numbers + step * (np.arange(len(numbers)) == k))
            rise = np.where(by_log_z != 0, by_log_z * np.log(moved.transform.forward(self._x) / self._cached[0]), 0.0)
            return rise.sum(1) + self._jacobian(moved) + log_density - values

        for k in following.tolist():
            a, b = nodes[k]
            scores[:, k] += (through_transform(k, a) * (b / a) - through_transform(k, b) * (a / b)) / (b - a)
        return Derivatives(values, np.hstack([scores, transform.scores(self._x, by_log_z, self.leaders, of_transform)]))


def _finite(z: Array) -> Array:
    """With a harmless stand-in for values beyond the support."""
    return z if z.max(initial=0) < np.inf else np.where(z < np.inf, z, 1.0)


class _CornerSums:
    """Rows with intervals: the alternating sum of the densities with each interval censored at one of its ends."""

    def __init__(self, model: TransformedLaw, rows: Array, data: Observations, errors: Array | None) -> None:
        low, high = data.low[rows], data.high[rows]
        self._corners = corners = Corners((low < high) & (high < np.inf))
        x, exact = np.where(corners.raised, high[corners.row], low[corners.row]), (low == high)[corners.row]
        self._points = points = _Points(model, rows[corners.row], x, exact, errors, corners.first[corners.row])
        self.leaders, self.alone, self.at_edge = (
            a[corners.first] for a in (points.leaders, points.alone, points.at_edge)
        )
        self.first_values = corners.log_sums(points.first_values, _CANCELLATION)
        shares = corners.shares(points.first_values, self.first_values)
        self.has_sharp_scores = bool(np.abs(shares).max() < _SCORE_CANCELLATION)

    def values(self, numbers: Array) -> Array:
        return self._corners.log_sums(self._points.values(numbers), _CANCELLATION)

    def derivatives(self, numbers: Array, nodes: Array, weights: Array | None) -> Derivatives:
        terms, scores, _ = self._points.derivatives(numbers, nodes, None)
        values = self._corners.log_sums(terms, _CANCELLATION)
        shares = self._corners.shares(terms, values)
        return Derivatives(values, self._corners.weighted(shares, scores))


class _Boxes:
    """Rows without an exact value, by the rules for boxes, which hold however narrow these are."""

    def __init__(self, model: TransformedLaw, rows: Array, low: Array, high: Array) -> None:
        first = box = np.arange(len(low))
        if not model.transform.varies_by_row:
            first, box = distinct_rows(np.hstack([low, high]))
        self._box = box
        self._template, self._bounds = model.rows(rows), (low[first], high[first])
        self.leaders = self.alone = np.zeros(low.shape, bool)
        self.at_edge, self.first_values = np.zeros(len(low)), self._values(self._template)

    def _values(self, model: TransformedLaw) -> Array:
        return log_boxes(model, *map(model.transform.forward, self._bounds))[self._box]

    def values(self, numbers: Array) -> Array:
        return self._values(self._template.with_numbers(numbers))


class _Mixed:
    """Rows with intervals under one frailty, by quadrature over its level."""

    def __init__(self, model: TransformedLaw, rows: Array, data: Observations) -> None:
        self._template, self._low, self._high = model.rows(rows), data.low[rows], data.high[rows]
        self.leaders = self.alone = data.exact[rows]
        self.at_edge, self.first_values = np.zeros(len(rows)), self._values(self._template)

    def _values(self, model: TransformedLaw) -> Array:
        if (mixture := Mixture.of(fittable(model.law))) is None:
            return np.full(len(self._low), np.nan)
        jacobian = np.where(self.leaders, model.transform.log_slope(self._low), 0.0).sum(1)
        low, high = model.transform.forward(self._low), model.transform.forward(self._high)
        return jacobian + mixture.log_likelihood(low, high, self.leaders)

    def values(self, numbers: Array) -> Array:
        return self._values(self._template.with_numbers(numbers))


def log_boxes(model: TransformedLaw, low: Array, high: Array) -> Array:
    """log P(low < Z <= high) on the standard scale; NaN if cancellation leaves nothing of one of them."""
    try:
        return model.law.log_box(low, high, for_fitting=True)
    except InfeasibleError:
        return np.full(len(low), np.nan)


def _routes(model: TransformedLaw, data: Observations) -> Array:
    """How each row is computed. Corners have analytic scores, so they take a few wide intervals where they can."""
    bounded, has_exact = data.failed & ~data.exact, data.exact.any(1)
    low, high = model.transform.forward(data.low), model.transform.forward(data.high)
    widths = np.where(bounded, np.minimum(1 - low / high, (high - low) * fittable(model.law).unit_hazards()), 1.0)
    are_wide = (bounded.sum(1) <= _MOST_CORNERED) & (widths.prod(1) > 1e-6)
    is_plain, is_varied = data.resolution is None and not model.law.needs_order, model.transform.multiples is not None
    is_mixture = is_plain and not is_varied and Mixture.of(fittable(model.law)) is not None
    cases = [~bounded.any(1), is_mixture & ~are_wide, is_varied | has_exact | (are_wide & is_plain)]
    return np.select(cases, ["points", "mixed", "corners"], "boxes")


class Likelihood(Summand):
    """Each row's density in its exact values and probability of its intervals, over the survival of its entry.

    ``first_values`` are the rows' log-likelihoods under the model given, with the true limit for a failure at 0.
    ``leaders`` marks the values that have a dimension of their own in the density, and ``alone`` those in no tie.
    """

    def __init__(self, model: TransformedLaw, places: Array, data: Observations, errors: Array | None = None) -> None:
        self.places, self.weights, self.data = places, data.weights, data
        self._parts: list[tuple[Rows, _Points | _CornerSums | _Mixed | _Boxes]] = []
        self.has_derivatives = fittable(model.law).has_scores and model.transform.multiples is None
        plain: Rows = slice(None)
        if data.has_intervals:
            routes = _routes(model, data)
            plain = np.flatnonzero(routes == "points")
            if len(rows := np.flatnonzero(routes == "corners")):
                self._parts.append((rows, _CornerSums(model, rows, data, errors)))
            if len(rows := np.flatnonzero(routes == "mixed")):
                self._parts.append((rows, _Mixed(model, rows, data)))
            if len(rows := np.flatnonzero(routes == "boxes")):
                self._parts.append((rows, _Boxes(model, rows, data.low[rows], data.high[rows])))
            self.has_derivatives &= all(isinstance(p, _CornerSums) and p.has_sharp_scores for _, p in self._parts)
        if len(data.low[plain]):
            self._parts.append((plain, _Points(model, plain, data.low[plain], data.exact[plain], errors)))
        unseen = np.zeros(data.low.shape, bool)
        self._entry = None if data.entry is None else _Points(model, slice(None), data.entry, unseen)

        parts = [part for _, part in self._parts]
        self.leaders, self.alone = self._by_row([p.leaders for p in parts]), self._by_row([p.alone for p in parts])
        self.first_values = self._by_row([np.where(np.isfinite(p.at_edge), p.first_values, p.at_edge) for p in parts])
        if self._entry is not None:
            self.first_values = self.first_values - self._entry.first_values

    def _by_row(self, arrays: list[Array]) -> Array:
        if len(arrays) == 1:
            return arrays[0]
        joined = np.empty((len(self.weights), *arrays[0].shape[1:]), arrays[0].dtype)
        for (rows, _), array in zip(self._parts, arrays):
            joined[rows] = array
        return joined

    def values(self, numbers: Array) -> Array:
        values = self._by_row([part.values(numbers) for _, part in self._parts])
        return values if self._entry is None else values - self._entry.values(numbers)

    def derivatives(self, numbers: Array, nodes: Array) -> Derivatives:
        weights = None if self.data.has_intervals else self.weights
        found = [p.derivatives(numbers, nodes, weights) for _, p in self._parts if isinstance(p, _Points | _CornerSums)]
        values, scores = self._by_row([d.values for d in found]), self._by_row([d.scores for d in found])
        information = found[0].information
        if self._entry is None:
            return Derivatives(values, scores, information)
        before = self._entry.derivatives(numbers, nodes, weights)
        if information is not None and before.information is not None:
            information = information - before.information
        return Derivatives(values - before.values, scores - before.scores, information)
