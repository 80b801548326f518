"""What all fits to a table share: finding a possible start, and building summands from values, ranks or moments."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from ..._core.observations import Observations
from ..._core.types import Array
from ..inference.problem import Problem, normalised
from ..optimize.objective import Objective, Summand
from ..optimize.space import Links, Space
from ..optimize.trust_region import trust_region_search
from ..parameters import Parametrised
from . import screening, starts
from .censoring import Censoring
from .impossible_rows import BadStartError, explanation, require_possible
from .likelihood import Likelihood, MarginLikelihood
from .pairs import canonical_places, chosen_pairs
from .ranks import BinnedMargin, RankCells, SpearmanMatch
from .tie_lines import TieLines, linked, relative_errors

START_TOLERANCE = 0.01  # the predicted gain at which a search that only improves a start may stop
_FAR_COORDINATE = 5  # a maximum with a search coordinate of larger size prompts a look for other maxima
_TRIAL_SLOWDOWN = 1.5  # rates are divided by this to see whether the objective depends on the unit of time
_UNCHANGED_ENTRY = 1e-4  # an entry of a summand that moves by no more than this in that trial counts as unchanged
_FEWEST_FOR_CORRELATION = 3  # rows in which both of a pair fail; the rank correlation of two rows is always 1 or -1
_COMPETING_RISKS = (
    "In data, failures censor other components, as with competing risks. That biases ranks, pairs and single margins, "
    "on which this fit rests; use method='mle' and margins='model'."
)


def _digest(*arrays: Array) -> str:
    """A hash of the arrays' bytes, as hexadecimal text."""
    return hashlib.sha256(b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)).hexdigest()


def _are_alike_at(summands: Sequence[Summand], theta: Array, other: Array) -> bool:
    """Whether all values that the ``summands`` add up are nearly equal at the parameters ``theta`` and ``other``."""
    for summand in summands:
        at_other = summand.values(summand.numbers(other))
        at_theta = summand.values(summand.numbers(theta))
        if not np.allclose(at_other, at_theta, rtol=0, atol=_UNCHANGED_ENTRY):
            return False
    return True


class Estimator(Problem, ABC):
    """The objective for a table of values, summed over ``sets`` of components: all of them at once, or pairs.

    ``method`` is "mle", "pairwise" or "moments". If ``starts_from_given``, the model's own values are a start too.
    """

    allows_for = ", allowing for ranks"

    def __init__(self, model: Parametrised, data: Observations, method: str, starts_from_given: bool) -> None:
        self.model = model
        self.data = data
        self.method = method
        self.free = model.free.copy()
        self.notes = model.notes[:]
        self._tied_rows = np.zeros(len(data.x), bool)  # rows with ties that the model takes for separate failures
        self._tie_lines = TieLines({})
        self.starts = self._starts()
        summands = self._summands_at_possible_start(starts_from_given)

        is_share = self._sharing_time_unit(summands)
        if is_share.any():
            names = " and ".join(dict.fromkeys(model.parameters[k].argument for k in np.flatnonzero(is_share)))
            self.notes.append(
                f"The dependence shows only the ratios within {names}, so these are scaled to add up to 1."
            )
        self.starts = [normalised(theta, is_share) for theta in self.starts]
        if starts_from_given:
            self.starts.append(linked(np.where(self.free, model.given, self.starts[0]), self._tie_lines.links))

        log_range = float(np.ptp(np.log(np.append(data.x[data.x > 0], 1.0))))
        space = Space(model.parameters, self.free, self.starts, self._pinned_links, log_range)
        events = float(data.weights @ data.failed.sum(1))
        reported = self.reported  # this and the notes are reset by the base class
        notes = self.notes
        super().__init__(
            model.parameters,
            self.free,
            self.starts,
            summands,
            data.weights,
            events,
            space,
            is_share=is_share,
            row_count=data.size,
        )
        self.reported = reported
        self.notes = notes

    @abstractmethod
    def _reported_summands(self) -> list[Summand]:
        """The terms whose sum is reported as the log-likelihood, which need not be those that are maximised."""

    def _maximised_summands(self) -> list[Summand]:
        """The terms whose sum the search maximises: by default, those of the reported log-likelihood."""
        return list(self.reported)

    @cached_property
    def _column_places(self) -> Array:
        """Each column's position in an order that does not depend on the order in which the columns were passed."""
        return canonical_places(self.data)

    @cached_property
    def sets(self) -> list[Array]:
        """The sets of components that each have a summand: one of all of them for "mle", and otherwise pairs."""
        if self.method == "mle":
            return [np.arange(self.data.dim)]
        dependent_sets = [p.members for p in self.model.parameters if len(p.members) > 1]
        return chosen_pairs(dependent_sets, self._column_places)

    @property
    def _sets_of_values(self) -> list[Array]:
        """The ``sets``, and each column that is in none of them."""
        return self.sets + list(np.setdiff1d(np.arange(self.data.dim), self.sets)[:, None])

    @property
    def _pinned_links(self) -> Links:
        """The ratios of scales that the search holds fixed, since ties in the data give them closely enough."""
        return self._tie_lines.links if self._tie_lines.is_pinned else {}

    @property
    def _fits_margins(self) -> bool:
        """Whether scipy margins are estimated. Columns then share no unit, and equal numbers in them are no ties."""
        return bool(self.free[self.model.is_margin].any())

    def _starts(self) -> list[Array]:
        """The usual starting parameter vectors. Scales and rates are matched to the data unless margins are scipy's."""
        if self.model.is_margin.any():
            return self._unit_free_starts()
        screening.require_lifetimes(self.data)
        return starts.calibrated(self.model, self.data)

    def _unit_free_starts(self) -> list[Array]:
        """Starting parameters for a fit of the copula, in each of which the free rates add up to 1."""
        is_free_rate = self.free & self.model.is_rate
        return [normalised(theta, is_free_rate) for theta in starts.patterns(self.model)]

    def _summands_at_possible_start(self, starts_from_given: bool) -> list[Summand]:
        """The terms of the objective, set up at the first starting parameters under which no row is impossible.

        That start is put first in ``starts``, and the log-likelihood ``reported`` is set up at it too. Raises if there
        is none. With ``starts_from_given``, the model's own values are tried last.
        """
        usual_starts = self.starts
        earlier_notes = self.notes
        attempts = chain([usual_starts], starts.fallbacks(self.model, usual_starts, self.free))
        if starts_from_given:
            given = np.where(self.free, self.model.given, usual_starts[0])
            attempts = chain(attempts, [[given, *usual_starts]])
        failures = []
        for attempt in attempts:
            self.starts = [linked(theta, self._pinned_links) for theta in attempt]
            self.notes = earlier_notes[:]
            self._tied_rows[:] = False
            try:
                self._start_model = self.model.at(self.starts[0])
                self.reported = self._reported_summands()
                return self._maximised_summands()
            except BadStartError as failure:
                failures.append(failure)
        raise ValueError(explanation(failures, self.model, self.data))

    def _sharing_time_unit(self, summands: Sequence[Summand]) -> Array:
        """A mask of parameters that can all be multiplied by one number without changing the objective; or all False.

        A copula does not change with the unit of time, which rates or comonotonic shapes would set.
        """
        if self.margins == "ranks" or self.model.is_margin.any():
            theta = self.starts[0]
            for candidates in (self.free & self.model.is_rate, self.free & ~self.model.is_margin):
                slower = np.where(candidates, theta / _TRIAL_SLOWDOWN, theta)
                if candidates.any() and _are_alike_at(summands, theta, slower):
                    return candidates
        return np.zeros(len(self.free), bool)

    def _checked(self, likelihood: Likelihood) -> Likelihood:
        """The same likelihood, once its rows with ties that the model lacks are recorded.

        Raises `BadStartError` if a row is impossible under the first starting parameters.
        """
        require_possible(likelihood.first_values, likelihood.data.dim)
        if not self._fits_margins:
            self._tied_rows |= screening.unexplained_ties(likelihood)
        return likelihood

    def _likelihood(self, components: Array) -> Likelihood:
        """The checked log-likelihood of the values of these columns."""
        model, errors = self._start_model, self._tie_lines.errors
        of_columns = None if errors is None else errors[:, components]
        columns = self.data.columns(components)
        return self._checked(Likelihood(model.restrict(components), model.places(components), columns, of_columns))

    def _likelihoods(self, sets: list[Array]) -> list[Summand]:
        """The checked log-likelihood of the values of each set of columns."""
        return [self._likelihood(components) for components in sets]

    def _margin_likelihood(self, column: Array) -> Likelihood:
        """The checked log-likelihood of one column, in which the law is held if the margin is from a scipy family."""
        model, places = self._start_model, self._start_model.places(column)
        if not self.model.is_margin[places >= 0].any():
            return self._likelihood(column)
        values = self.data.columns(column)
        return self._checked(MarginLikelihood(model.restrict(column), places, values, self.starts[0]))

    def _value_likelihoods(self) -> list[Summand]:
        """The log-likelihood of each fitted set of columns (all at once, or pairs), and of each column in none."""
        return self._likelihoods(self._sets_of_values)

    def _margin_likelihoods(self) -> list[Summand]:
        """The log-likelihood of each column by itself."""
        return [self._margin_likelihood(column) for column in np.arange(self.data.dim)[:, None]]

    def _grids(self) -> list[list[BinnedMargin]]:
        """One or two grids, each with the binned ranks of every column.

        The bins' edges are shifted from column to column. Two columns can be shifted in two ways, which few rows would
        tell apart; so both count.
        """
        staggerings = [(0, 1), (1, 0)] if self.data.dim == 2 else [tuple(self._column_places)]
        return [
            [BinnedMargin(self.data, i, place, len(self.sets[0])) for i, place in enumerate(places)]
            for places in staggerings
        ]

    def _rank_likelihoods(self) -> list[Summand]:
        """For each fitted set of columns (all at once, or pairs), the copula's log-likelihood of their binned ranks.

        Raises `BadStartError` if a row's cell has probability 0 at the start.
        """
        grids = self._grids()
        likelihoods = [RankCells(self._start_model, components, grids, self.data.weights) for components in self.sets]
        for likelihood, components in zip(likelihoods, self.sets):
            by_cell = likelihood.values(likelihood.numbers(self.starts[0]))
            require_possible(by_cell[likelihood.cell_of_row].sum(0), len(components))
        return list(likelihoods)

    def _correlation_matches(self, pairs: list[Array]) -> list[Summand]:
        """A least-squares summand for the Spearman correlation of each pair that fails together in enough rows."""
        usable = [pair for pair in pairs if self.data.failed[:, pair].all(1).sum() >= _FEWEST_FOR_CORRELATION]
        return [SpearmanMatch(self._start_model, pair, self.data) for pair in usable]

    @abstractmethod
    def score(self, theta: Array, new: Observations) -> float:
        """The reported log-likelihood at ``theta``, of ``new`` observations in place of the fitted ones."""

    def _score_of_values(self, theta: Array, new: Observations, sets: list[Array]) -> float:
        """The sum, over these ``sets`` of columns, of the log-likelihood of their ``new`` values."""
        if new.entry is not None and len(sets) > 1:
            raise ValueError("entry= conditions on whole rows, which this fit does not see; fit with method='mle'.")
        model = self.model.at(theta)
        errors = None if self._tie_lines.errors is None else relative_errors(new)
        total = 0.0
        for components in sets:
            of_set = None if errors is None else errors[:, components]
            likelihood = Likelihood(
                model.restrict(components), model.places(components), new.columns(components), of_set
            )
            total += float(likelihood.first_values @ new.weights)
        return total

    def _score_of_ranks(self, theta: Array, new: Observations) -> float:
        """The copula's log-likelihood of the cells in which ``new`` values fall, among the fitted data's bins."""
        if not new.can_be_simulated:
            raise ValueError("upper= and entry= leave data without ranks, on which this fit rests; leave them out.")
        grids = [[margin.holding(new, i) for i, margin in enumerate(grid)] for grid in self._grids()]
        cells = [RankCells(self.model.at(theta), components, grids, new.weights) for components in self.sets]
        return sum(float(summand.values(summand.numbers(theta)) @ summand.weights) for summand in cells)

    def _has_kinks(self) -> bool:
        """Whether the gradient has jumps, as where a corner of a cell of binned ranks crosses the line of ties."""
        return self._start_model.law.has_ties

    def search_starts(self) -> list[Array]:
        """The starts in the coordinates of the search, with any fitted margins at their own likelihoods' maxima.

        If the objective rules out the first of those, the plain starts are added.
        """
        if not self._fits_margins:
            return super().search_starts()
        is_free_margin = self.free & self.model.is_margin
        margin_space = Space(self.parameters, is_free_margin, self.starts, {})
        margins_alone = Objective(self._margin_likelihoods(), margin_space)
        start = margins_alone.at(margin_space.coordinates(self.starts[0]))
        best = margin_space.theta(trust_region_search(margins_alone, start, START_TOLERANCE).point.u)
        refined = [self.space.coordinates(np.where(is_free_margin, best, theta)) for theta in self.starts]
        if self.objective.at(refined[0]).value > -np.inf:
            return refined
        return refined + super().search_starts()

    def alternatives(self, u: Array) -> list[list[Array]]:
        """Lists of coordinates near which another maximum may lie, given one at u; each list gives one new start.

        They are the family's own, if it has any. Otherwise only kinks, or a maximum at an extreme, suggest some.
        """
        theta = self.space.theta(u)
        has_kinks = self.objective.has_kinks
        kinds = [
            [np.where(self.free, point, theta) for point in kind] for kind in self.model.model._alternatives(theta)
        ]
        is_extreme = self.space.on_boundary(u) | (np.abs(u) > _FAR_COORDINATE)
        if not kinds and (has_kinks or is_extreme.any()):
            kinds = [[point] for point in starts.far_points(self.model, theta, with_rates=has_kinks)]
        is_free_scale = self.free & self.model.is_scale
        if self._tied_rows.any() and is_free_scale.any():  # equal scales put all the ties on one ridge
            common_scale = np.exp(np.log(theta[self.model.is_scale]).mean())
            kinds.append([np.where(is_free_scale, common_scale, theta)])
        return [[self.space.coordinates(self.as_reported(point)) for point in kind] for kind in kinds]

    @property
    def is_full_likelihood(self) -> bool:
        return False

    @property
    def is_composite(self) -> bool:
        return len(self.sets) > 1

    @property
    def _sees_whole_rows(self) -> bool:
        """Whether the objective is the likelihood of whole rows, which holds however their failures censor them."""
        return self.is_full_likelihood

    def warnings(self) -> list[str]:
        """Sentences on ties that the model cannot produce, and on competing risks that bias this estimator."""
        sentences = []
        if self._tied_rows.any():
            sentences.append(screening.tie_warning(self.data.rows_text(self._tied_rows)))
        if not self._sees_whole_rows and Censoring(self.data).depends_on_failures:
            sentences.append(_COMPETING_RISKS)
        return sentences

    def measure(self) -> dict[str, str]:
        """Hashes of the sets of components and of each row's number of density dimensions, which fix loglik's units."""
        densities = [s for s in self.reported if isinstance(s, Likelihood) and self.data.exact.any()]
        dimensions = np.sum([density.leaders.sum(1) for density in densities], axis=0)
        return {"method": "mle" if len(self.sets) == 1 else _digest(*self.sets), "ties": _digest(dimensions)}
