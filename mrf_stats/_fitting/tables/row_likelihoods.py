"""Four ways to compute the log-likelihoods of some rows, each for one kind of row.

A failure is an *event*, and so is a tie of several. The density has one dimension for each event, measured along the
time of its lowest-numbered component, the *leader*. z stands for values on the law's standard scale.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..._core.errors import InfeasibleError
from ..._core.observations import Observations
from ..._core.types import Array
from ..._laws.base import Law
from ..._laws.capabilities import fittable
from ..._laws.factor.frailty_mixture import Mixture
from ..._laws.probabilities.corners import Corners
from ..._numerics.arrays import distinct_rows, take_by_row, unsort
from ..._transforms.transformed_law import TransformedLaw
from ...factors._base import Events
from ..optimize.objective import Derivatives
from .shared_corners import SharedCorners

DATA_TIE_TOLERANCE = 1e-12  # relative; it allows for ratios of values that have been through a text file
_NEAR_ZERO = 1e-40  # times the largest exact value, this stands for a failure at 0, where the density is a limit
_CORNER_SUM_TOLERANCE = 1e-3  # the relative error that cancellation may leave in a rare row's probability
# The largest corner's term over its row's sum at which scores are still used. They have fewer digits than values, and
# the curvature is their difference.
_LARGEST_CORNER_SHARE = 3e3

Rows = Array | slice


class RowLikelihoods(ABC):
    """The log-likelihoods of some rows of a table, as a function of the numbers of the model given at the outset."""

    first_values: Array  # (rows,): the log-likelihoods under the model given
    limit_at_zero: Array  # (rows,): the true log density under that model of a row with a failure at 0; else 0
    leaders: Array  # (rows, components): marks the leader of each event
    alone: Array  # (rows, components): marks the exact failures that are in no tie
    _template: TransformedLaw  # the model given, for these rows

    @abstractmethod
    def _values_under(self, model: TransformedLaw) -> Array:
        """Each row's log-likelihood under ``model``, which differs from the constructor's only in parameter values."""

    def values(self, numbers: Array) -> Array:
        """Each row's log-likelihood when the model has these ``numbers``."""
        return self._values_under(self._template.with_numbers(numbers))

    def some_values(self, numbers: Array, is_wanted: Array) -> Array:
        """The `values` of the rows that ``is_wanted`` marks."""
        return self.values(numbers)[is_wanted]

    def known_scores(self, numbers: Array, nodes: Array) -> Array:
        """The rows' scores under a law that supplies its own; NaN in a row that must be differenced instead."""
        return np.full((len(self.first_values), len(numbers)), np.nan)


class PointRows(RowLikelihoods):
    """Log densities of the points ``x``, whose values are ``exact`` or else censored. They stand for these ``rows``.

    Which values are one event is settled once, under the model given, so that the density's units never change.
    ``errors`` are the relative errors of the whole table's rounded values, within which they count as equal.
    Points that are added up must share their units, so each keeps or drops its ties with the point ``deciding`` for it.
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
        model = model.rows(rows)
        self._template = model
        self._exact = exact
        self._x = x
        self.limit_at_zero = np.zeros(len(x))
        is_zero = exact & (x == 0)
        zero_rows = np.flatnonzero(is_zero.any(1))
        if len(zero_rows) and model.transform.support()[0].max() == 0:
            self.limit_at_zero[zero_rows] = model.logpdf(x[zero_rows], exact[zero_rows])
            if not model.law.regular_at_zero:
                self._x = np.where(is_zero, _NEAR_ZERO * np.abs(x[exact]).max(), x)

        z = model.transform.forward(self._x)
        tolerance: float | Array = DATA_TIE_TOLERANCE
        if errors is not None:  # a tolerance for each gap between values that are next to each other in time
            errors = take_by_row(errors[rows], np.argsort(z, axis=1))
            tolerance = DATA_TIE_TOLERANCE + 2 * (errors[:, 1:] + errors[:, :-1])
        self._settle_ties(z, True, tolerance)
        has_impossible_tie = (self._is_tied & (self.first_values == -np.inf))[deciding]
        if has_impossible_tie.any():
            self._settle_ties(z, ~has_impossible_tie, tolerance)

    def _settle_ties(self, z: Array, may_tie: bool | Array, tolerance: float | Array) -> None:
        """Decide, once for all, which failures in each row of transformed times z are simultaneous, and record that.

        Values within ``tolerance`` are one event, in the rows that ``may_tie``. The rows' log densities are recorded
        too.
        """
        events = self._template.law.events(_finite(z), self._exact, may_tie, tolerance)
        self.leaders = events.leaders()
        self.alone = events.observed & (events.size == 1)
        self._is_tied = np.asarray((events.size > 1).any(1))
        self._cached_z = z
        self._cached_events = events
        self.first_values = self._values_under(self._template) if len(z) else np.empty(0)
        self._leader_columns = _first_columns_of_equal_rank(events.rank[self._is_tied])

    def _events(self, model: TransformedLaw) -> Events:
        """The order and ties of each row's times after ``model``'s transform, with the ties decided at construction.

        The last result is cached, since many fits never change the transformed times.
        """
        z = model.transform.forward(self._x)
        if not np.array_equal(z, self._cached_z):
            with_ties = _finite(z).copy()
            with_ties[self._is_tied] = take_by_row(with_ties[self._is_tied], self._leader_columns)
            self._cached_events = model.law.events(with_ties, self._exact, self._is_tied, DATA_TIE_TOLERANCE)
            self._cached_z = z
        return self._cached_events._replace(multiples=model.transform.multiples)

    def _log_jacobians(self, model: TransformedLaw) -> Array:
        """For each row, the log Jacobian of the transform z(x); -inf if its cached z lies beyond the support.

        It is the sum of log(dz/dx) over the exact failures, in which a tie counts once, by its first column.
        """
        totals = np.einsum("ij->i", np.where(self.leaders, model.transform.log_slope(self._x), 0.0))
        if self._cached_z.max(initial=0) < np.inf:
            return totals
        return np.where((self._cached_z < np.inf).all(1), totals, -np.inf)

    def _values_under(self, model: TransformedLaw) -> Array:
        """Each row's log density under ``model``: that of its transformed times, plus the log Jacobian."""
        return model.law.log_density(self._events(model)) + self._log_jacobians(model)

    def derivatives(self, numbers: Array, nodes: Array, weights: Array | None) -> Derivatives:
        """The log densities and their scores: the law's own, and by the chain rule those through the transform.

        ``nodes`` is as in `Summand.derivatives`. Given ``weights``, the information is added if z is fixed and the law
        supplies it.
        """
        model = self._template.with_numbers(numbers)
        law, transform = model
        events = self._events(model)
        transform_size = len(transform.owners)
        law_nodes, transform_nodes = np.split(nodes, [len(nodes) - transform_size])
        law_numbers_moving_z = np.flatnonzero(law_nodes[:, 0] * transform.follows_law)
        z_moves = bool(transform_nodes.any() or len(law_numbers_moving_z))
        log_density, scores, by_log_z, information = fittable(law).scores(
            events, law_nodes, z_moves, None if z_moves else weights
        )
        values = log_density + self._log_jacobians(model)
        if by_log_z is None:
            if transform_size:
                scores = np.pad(scores, ((0, 0), (0, transform_size)))
            if information is not None:
                information = np.pad(information, (0, transform_size))
            return Derivatives(values, scores, information)

        def change_through_transform(k: int, step: float) -> Array:
            """The change in each value, linear in log z, when only the transform feels this step in number k."""
            moved = self._template.with_numbers(numbers + step * (np.arange(len(numbers)) == k))
            log_z_changes = np.log(moved.transform.forward(self._x) / self._cached_z)
            density_changes = np.where(by_log_z != 0, by_log_z * log_z_changes, 0.0)
            return density_changes.sum(1) + self._log_jacobians(moved) + log_density - values

        for k in law_numbers_moving_z.tolist():
            a, b = nodes[k]
            change_at_a = change_through_transform(k, a)
            change_at_b = change_through_transform(k, b)
            scores[:, k] += (change_at_a * (b / a) - change_at_b * (a / b)) / (b - a)  # a parabola's slope at 0
        transform_scores = transform.scores(self._x, by_log_z, self.leaders, transform_nodes)
        return Derivatives(values, np.hstack([scores, transform_scores]))

    def known_scores(self, numbers: Array, nodes: Array) -> Array:
        return self.derivatives(numbers, nodes, None).scores


def _finite(z: Array) -> Array:
    """``z``, with a harmless 1 in place of each value beyond the support."""
    return z if z.max(initial=0) < np.inf else np.where(z < np.inf, z, 1.0)


def _first_columns_of_equal_rank(ranks: Array) -> Array:
    """For each entry of ``ranks`` (points, components), the first column of its row that has the same rank."""
    order = np.argsort(ranks, axis=1, kind="stable")
    starts_run = np.diff(take_by_row(ranks, order), axis=1, prepend=-1) > 0
    start_of_run = np.maximum.accumulate(starts_run * np.arange(order.shape[1]), axis=1)
    return unsort(take_by_row(order, start_of_run), order)


class CornerRows(RowLikelihoods):
    """Rows with intervals: the alternating sum of the densities with each interval censored at one of its ends.

    ``has_accurate_scores`` says that, under the model given, those sums cancel little enough to be differentiated.
    """

    def __init__(self, model: TransformedLaw, rows: Array, data: Observations, errors: Array | None) -> None:
        low, high = data.low[rows], data.high[rows]
        corners = Corners((low < high) & (high < np.inf))
        x = np.where(corners.raised, high[corners.row], low[corners.row])
        exact = (low == high)[corners.row]
        points = PointRows(model, rows[corners.row], x, exact, errors, deciding=corners.first[corners.row])
        self._corners = corners
        self._points = points
        self._template = points._template
        self.leaders = points.leaders[corners.first]
        self.alone = points.alone[corners.first]
        self.limit_at_zero = points.limit_at_zero[corners.first]
        self.first_values = corners.log_sums(points.first_values, _CORNER_SUM_TOLERANCE)
        shares = corners.shares(points.first_values, self.first_values)
        self.has_accurate_scores = bool(np.abs(shares).max() < _LARGEST_CORNER_SHARE)

    def _values_under(self, model: TransformedLaw) -> Array:
        """Each row's log-likelihood under ``model``, by inclusion-exclusion over the ends of its intervals."""
        return self._corners.log_sums(self._points._values_under(model), _CORNER_SUM_TOLERANCE)

    def derivatives(self, numbers: Array, nodes: Array, weights: Array | None) -> Derivatives:
        """The rows' log-likelihoods and scores, which are the corners' scores weighted by their signed shares."""
        log_terms, corner_scores, _ = self._points.derivatives(numbers, nodes, None)
        values = self._corners.log_sums(log_terms, _CORNER_SUM_TOLERANCE)
        shares = self._corners.shares(log_terms, values)
        return Derivatives(values, self._corners.weighted(shares, corner_scores))


class BoxRows(RowLikelihoods):
    """Rows without an exact value, by the rules for the probabilities of boxes, which hold however narrow these are."""

    def __init__(self, model: TransformedLaw, rows: Array, data: Observations) -> None:
        low, high = data.low[rows], data.high[rows]
        if model.transform.varies_by_row:
            representatives = self._box_of_row = np.arange(len(low))
        else:  # equal boxes are computed once
            representatives, self._box_of_row = distinct_rows(np.hstack([low, high]))
        self._template = model.rows(rows)
        self._low, self._high = low[representatives], high[representatives]
        self._corners = SharedCorners(self._low, self._high)
        self._can_share_corners = not model.transform.varies_by_row and len(self._corners.points) > 0
        self.leaders = self.alone = np.zeros(low.shape, bool)
        self.limit_at_zero = np.zeros(len(low))
        self.first_values = self._values_under(self._template)

    def _log_probabilities(self, model: TransformedLaw, is_wanted: Array) -> Array:
        """The log probabilities under ``model`` of the distinct boxes that ``is_wanted`` marks, one by one."""
        forward = model.transform.forward
        return log_boxes(model.law, forward(self._low)[is_wanted], forward(self._high)[is_wanted])

    def _values_under(self, model: TransformedLaw) -> Array:
        """Each row's log probability under ``model`` that all its times lie in their intervals."""
        logs = np.full(len(self._low), np.nan)
        if self._can_share_corners and self._corners.serve(model.law):
            logs = self._corners.log_probabilities(model.law, model.transform.forward(self._corners.points))
        if (is_left := np.isnan(logs)).any():
            logs[is_left] = self._log_probabilities(model, is_left)
        return logs[self._box_of_row]

    def some_values(self, numbers: Array, is_wanted: Array) -> Array:
        logs = np.empty(len(self._low))
        is_wanted_box = np.bincount(self._box_of_row, is_wanted) > 0
        logs[is_wanted_box] = self._log_probabilities(self._template.with_numbers(numbers), is_wanted_box)
        return logs[self._box_of_row[is_wanted]]

    @cached_property
    def _survival_to_corners(self) -> PointRows:
        """The boxes' distinct corners, as rows in which every value is censored."""
        points = self._corners.points
        return PointRows(self._template, slice(None), points, exact=np.zeros(points.shape, bool))

    def known_scores(self, numbers: Array, nodes: Array) -> Array:
        if not self._can_share_corners:
            return super().known_scores(numbers, nodes)
        log_sf, scores, _ = self._survival_to_corners.derivatives(numbers, nodes, None)
        return self._corners.scores(self._template.law, log_sf, scores)[self._box_of_row]


def log_boxes(law: Law, low: Array, high: Array) -> Array:
    """log P(low < Z <= high) for each row, on the standard scale; all NaN if the law refuses one of the boxes."""
    try:
        return law.log_box(low, high, for_fitting=True)
    except InfeasibleError:
        return np.full(len(low), np.nan)


class MixtureRows(RowLikelihoods):
    """Rows with intervals under one frailty, by quadrature over its level."""

    def __init__(self, model: TransformedLaw, rows: Array, data: Observations) -> None:
        self._template = model.rows(rows)
        self._low, self._high = data.low[rows], data.high[rows]
        self.leaders = self.alone = data.exact[rows]
        self.limit_at_zero = np.zeros(len(rows))
        self.first_values = self._values_under(self._template)

    def _values_under(self, model: TransformedLaw) -> Array:
        """Each row's log-likelihood under ``model``; all NaN if its law is no longer a mixture over one frailty."""
        mixture = Mixture.of(fittable(model.law))
        if mixture is None:
            return np.full(len(self._low), np.nan)
        log_jacobians = np.where(self.leaders, model.transform.log_slope(self._low), 0.0).sum(1)
        low, high = model.transform.forward(self._low), model.transform.forward(self._high)
        return log_jacobians + mixture.log_likelihood(low, high, self.leaders)
