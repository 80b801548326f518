"""The log-likelihood of each row of observations, under a transformed law whose numbers vary."""

import numpy as np

from ..._core.observations import Observations
from ..._core.types import Array
from ..._laws.capabilities import fittable
from ..._laws.factor.frailty_mixture import Mixture
from ..._transforms.transformed_law import TransformedLaw
from ..optimize.objective import Derivatives, Summand
from .row_likelihoods import BoxRows, CornerRows, MixtureRows, PointRows, RowLikelihoods, Rows
from .shared_corners import has_quick_scores

# A sum over a row's corners is preferred only within these bounds.
_MOST_WIDE_INTERVALS = 6  # k intervals cost 2^k densities
_LEAST_WIDE_VOLUME = 1e-6  # the product of the intervals' widths; the sum cancels more as this shrinks


def _routes(model: TransformedLaw, data: Observations) -> Array:
    """For each row, how its likelihood is computed: "points", "mixture", "corners" or "boxes".

    These are: a density, for a row without intervals; quadrature over one frailty; inclusion-exclusion over the
    intervals' ends; and the probability of a rectangle. Corners have analytic scores, so they take a few wide intervals
    where they can. An interval's width is the lesser of its relative length and its length times the margin's hazard at
    time 1, both after the model's transform of the times.
    """
    law = fittable(model.law)
    is_interval = data.failed & ~data.exact
    low, high = model.transform.forward(data.low), model.transform.forward(data.high)
    widths = np.where(is_interval, np.minimum(1 - low / high, (high - low) * law.unit_hazards()), 1.0)
    is_wide = (is_interval.sum(1) <= _MOST_WIDE_INTERVALS) & (widths.prod(1) > _LEAST_WIDE_VOLUME)

    is_unrounded_and_smooth = data.resolution is None and not law.needs_order
    loadings_vary_by_row = model.transform.multiples is not None
    is_mixture = is_unrounded_and_smooth and not loadings_vary_by_row and Mixture.of(law) is not None
    suits_corners = loadings_vary_by_row | data.exact.any(1) | (is_wide & is_unrounded_and_smooth)
    cases = [~is_interval.any(1), is_mixture & ~is_wide, suits_corners]
    return np.select(cases, ["points", "mixture", "corners"], "boxes")


def _parts_by_route(
    model: TransformedLaw, data: Observations, errors: Array | None
) -> list[tuple[Rows, RowLikelihoods]]:
    """The rows, split by how their log-likelihoods are computed: pairs of row indices and the object that does it.

    ``errors`` are the relative rounding errors of the values, within which they count as tied.
    """
    parts: list[tuple[Rows, RowLikelihoods]] = []
    point_rows: Rows = slice(None)
    if data.has_intervals:
        routes = _routes(model, data)
        point_rows = np.flatnonzero(routes == "points")
        if len(rows := np.flatnonzero(routes == "corners")):
            parts.append((rows, CornerRows(model, rows, data, errors)))
        if len(rows := np.flatnonzero(routes == "mixture")):
            parts.append((rows, MixtureRows(model, rows, data)))
        if len(rows := np.flatnonzero(routes == "boxes")):
            parts.append((rows, BoxRows(model, rows, data)))
    x = data.low[point_rows]
    if len(x):
        parts.append((point_rows, PointRows(model, point_rows, x, data.exact[point_rows], errors)))
    return parts


def _can_give_scores(part: RowLikelihoods) -> bool:
    """Whether these rows have accurate derivatives, provided that the law supplies its own."""
    return isinstance(part, PointRows) or (isinstance(part, CornerRows) and part.has_accurate_scores)


class Likelihood(Summand):
    """The log of each row's density in its exact values and probability of its intervals, given survival to its entry.

    ``errors`` are the relative errors of rounded values, within which they count as tied.
    ``first_values`` are the rows' log-likelihoods under the model given, with the true limit for a failure at 0.
    ``leaders`` marks the values that have a dimension of their own in the density, and ``alone`` those in no tie.
    """

    def __init__(self, model: TransformedLaw, places: Array, data: Observations, errors: Array | None = None) -> None:
        self.places = places
        self.weights = data.weights
        self.data = data
        self._parts = _parts_by_route(model, data, errors)
        parts = [part for _, part in self._parts]
        law_gives_scores = fittable(model.law).has_scores and model.transform.multiples is None
        self.has_derivatives = law_gives_scores and all(map(_can_give_scores, parts))
        self._knows_some_scores = law_gives_scores and has_quick_scores(model.law)
        self._survival_to_entry = None
        if data.entry is not None:
            self._survival_to_entry = PointRows(model, slice(None), data.entry, exact=np.zeros(data.low.shape, bool))

        self.leaders = self._in_row_order([part.leaders for part in parts])
        self.alone = self._in_row_order([part.alone for part in parts])
        self.first_values = self._in_row_order(
            [np.where(np.isfinite(part.limit_at_zero), part.first_values, part.limit_at_zero) for part in parts]
        )
        if self._survival_to_entry is not None:
            self.first_values = self.first_values - self._survival_to_entry.first_values

    def _in_row_order(self, by_part: list[Array]) -> Array:
        """One array over all the data's rows, from an array for each subset of rows that is computed separately."""
        if len(by_part) == 1:
            return by_part[0]
        joined = np.empty((len(self.weights), *by_part[0].shape[1:]), by_part[0].dtype)
        for (rows, _), array in zip(self._parts, by_part):
            joined[rows] = array
        return joined

    def values(self, numbers: Array) -> Array:
        """Each row's log-likelihood when the model has these ``numbers``."""
        values = self._in_row_order([part.values(numbers) for _, part in self._parts])
        return values if self._survival_to_entry is None else values - self._survival_to_entry.values(numbers)

    def some_values(self, numbers: Array, is_wanted: Array) -> Array:
        """The log-likelihoods of the rows that ``is_wanted`` marks, with as little work on the others as can be."""
        values = np.zeros(len(is_wanted))
        for rows, part in self._parts:
            if is_wanted[rows].any():
                values[np.arange(len(values))[rows][is_wanted[rows]]] = part.some_values(numbers, is_wanted[rows])
        if self._survival_to_entry is not None:
            values -= self._survival_to_entry.values(numbers)
        return values[is_wanted]

    def known_scores(self, numbers: Array, nodes: Array) -> Array | None:
        """The scores of the rows that are points, or boxes whose corners cancel little; NaN for the others."""
        if not self._knows_some_scores:
            return None
        scores = self._in_row_order([part.known_scores(numbers, nodes) for _, part in self._parts])
        if self._survival_to_entry is None:
            return scores
        return scores - self._survival_to_entry.known_scores(numbers, nodes)

    def derivatives(self, numbers: Array, nodes: Array) -> Derivatives:
        """Each row's log-likelihood and scores. Only data without intervals may get the information too."""
        weights = None if self.data.has_intervals else self.weights
        by_part = [
            part.derivatives(numbers, nodes, weights)
            for _, part in self._parts
            if isinstance(part, PointRows | CornerRows)
        ]
        values = self._in_row_order([derivatives.values for derivatives in by_part])
        scores = self._in_row_order([derivatives.scores for derivatives in by_part])
        information = by_part[0].information
        if self._survival_to_entry is None:
            return Derivatives(values, scores, information)
        at_entry = self._survival_to_entry.derivatives(numbers, nodes, weights)
        if information is not None and at_entry.information is not None:
            information = information - at_entry.information
        return Derivatives(values - at_entry.values, scores - at_entry.scores, information)


class MarginLikelihood(Likelihood):
    """The log-likelihood of one column whose margin is from a scipy family, so that the law's numbers cancel.

    Those stay as they are at the parameters ``start``, and a search need not differentiate in them.
    """

    def __init__(self, model: TransformedLaw, places: Array, data: Observations, start: Array) -> None:
        super().__init__(model, places, data)
        self._held = super().numbers(start)
        law_size = len(self._held) - len(model.transform.owners)
        self._held[law_size:] = 0.0
        self.places = np.where(places < law_size, -1, places)

    def numbers(self, theta: Array) -> Array:
        return self._held + np.bincount(self.places + 1, theta, len(self._held) + 1)[1:]
