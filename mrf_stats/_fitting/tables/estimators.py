"""Each estimator says what is maximised: the likelihood of values or of ranks, both in turn, or a match of moments."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from ..._core import limits
from ..._core.errors import InfeasibleError
from ..._core.observations import Observations
from ..._core.types import Array
from ..._laws.capabilities import fittable
from ..._laws.factor.law import FactorLaw
from ..._laws.probabilities.boxes import DIRECT_ROUTES
from ..inference.problem import Problem, normalised
from ..notes import TWO_STAGE_NOTE, listed
from ..optimize.objective import Objective, Summand
from ..optimize.space import Links, Space, require_few_parameters
from ..optimize.trust_region import trust_region_search
from ..parameters import Parametrised
from . import screening, starts
from .censoring import Censoring
from .impossible_rows import BadStartError, explanation, require_possible
from .likelihood import Likelihood
from .margin_starts import with_placed_margins
from .pairs import canonical_places, chosen_pairs
from .ranks import BinnedMargin, RankCells, SpearmanMatch, grouped
from .tie_lines import TieLines, find_tie_lines, linked

_FULL_BOX_DIMENSION = 5  # a box costs 2^d survival probabilities
_FULL_WORK = 4e5  # parameters, times the work of one density
_PILOT_DIMENSION = 8
_COMPETING_RISKS = (
    "In data, failures censor other components, as with competing risks. That biases ranks, pairs and single margins, "
    "on which this fit rests; use method='mle' and margins='model'."
)


class Estimator(Problem, ABC):
    """The objective for a table of values, summed over ``sets`` of components: all of them at once, or pairs."""

    allows_for = ", allowing for ranks"

    def __init__(self, model: Parametrised, data: Observations, method: str, given_first: bool) -> None:
        self.model, self.data, self.method, self.free, self.notes = (
            model,
            data,
            method,
            model.free.copy(),
            model.notes[:],
        )
        self.tied = np.zeros(len(data.x), bool)  # rows with ties that the model takes for separate failures
        self._lines = TieLines({})
        self.starts = self._starts()
        summands = self._from_possible_start(given_first)
        reported, notes = self.reported, self.notes
        is_share = self._sharing_time_unit(summands)
        if is_share.any():
            names = " and ".join(dict.fromkeys(model.parameters[k].argument for k in np.flatnonzero(is_share)))
            notes.append(f"The dependence shows only the ratios within {names}, so these are scaled to add up to 1.")
        self.starts = [normalised(theta, is_share) for theta in self.starts]
        if given_first:
            self.starts.append(linked(np.where(self.free, model.given, self.starts[0]), self._lines.links))
        spread = float(np.ptp(np.log(np.append(data.x[data.x > 0], 1.0))))
        space = Space(model.parameters, self.free, self.starts, self._pinned_links, spread)
        events = float(data.weights @ data.failed.sum(1))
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
        self.reported, self.notes = reported, notes

    @abstractmethod
    def _reported(self) -> list[Summand]:
        """The summands of the log-likelihood, which need not be those that are maximised."""

    @property
    def _pinned_links(self) -> Links:
        return self._lines.links if self._lines.is_pinned else {}

    def _from_possible_start(self, given_first: bool) -> list[Summand]:
        """The summands to maximise, set up at the first start that rules out no row. That start is put first."""
        usual, notes = self.starts, self.notes
        given = [[np.where(self.free, self.model.given, usual[0]), *usual]] if given_first else []
        failures = []
        for attempt in chain([usual], starts.fallbacks(self.model, usual, self.free), given):
            self.starts = [linked(theta, self._pinned_links) for theta in attempt]
            self.notes, self.tied[:] = notes[:], False
            try:
                self._reference = self.model.at(self.starts[0])
                self.reported = self._reported()
                return self._summands()
            except BadStartError as failure:
                failures.append(failure)
        raise ValueError(explanation(failures, self.model, self.data))

    @property
    def _fits_margins(self) -> bool:
        """Whether scipy margins are estimated. Columns then share no unit, and equal numbers in them are no ties."""
        return bool(self.free[self.model.is_margin].any())

    def _summands(self) -> list[Summand]:
        return list(self.reported)

    def _has_kinks(self) -> bool:
        """There is one wherever the corner of a cell of ranks crosses a tie line."""
        return self._reference.law.has_ties

    def _starts(self) -> list[Array]:
        if self.model.is_margin.any():
            return self._unit_free_starts()
        screening.require_lifetimes(self.data)
        return starts.calibrated(self.model, self.data)

    def _unit_free_starts(self) -> list[Array]:
        rates = self.free & self.model.is_rate
        return [normalised(theta, rates) for theta in starts.patterns(self.model)]

    def _sharing_time_unit(self, summands: Sequence[Summand]) -> Array:
        """A mask of the parameters whose common multiple changes no summand; all False if there are none.

        A copula does not change with the unit of time, which rates or comonotonic shapes would set.
        """
        nothing = np.zeros(len(self.free), bool)
        if self.margins != "ranks" and not self.model.is_margin.any():
            return nothing
        theta = self.starts[0]
        for rates in (self.free & self.model.is_rate, self.free & ~self.model.is_margin):
            slower = np.where(rates, theta / 1.5, theta)
            if rates.any() and all(
                np.allclose(s.values(s.numbers(slower)), s.values(s.numbers(theta)), 0, 1e-4) for s in summands
            ):
                return rates
        return nothing

    def search_starts(self) -> list[Array]:
        """Fitted margins are first brought to their best values one by one, if the joint likelihood allows those."""
        if not self._fits_margins:
            return super().search_starts()
        margins = self.free & self.model.is_margin
        space = Space(self.parameters, margins, self.starts, {})
        alone = Objective(self._of_margins(), space)
        best = space.theta(trust_region_search(alone, alone.at(space.coordinates(self.starts[0])), 0.01).point.u)
        refined = [self.space.coordinates(np.where(margins, best, theta)) for theta in self.starts]
        return refined if self.objective.at(refined[0]).value > -np.inf else refined + super().search_starts()

    def alternatives(self, u: Array) -> list[list[Array]]:
        """Kinds of points near which another maximum may lie; a smooth one inside the domain suggests none."""
        theta, has_kinks = self.space.theta(u), self.objective.has_kinks
        kinds = [
            [np.where(self.free, point, theta) for point in kind] for kind in self.model.model._alternatives(theta)
        ]
        if not kinds and (has_kinks or np.any(self.space.on_boundary(u) | (np.abs(u) > 5))):
            kinds = [[point] for point in starts.far_points(self.model, theta, with_rates=has_kinks)]
        if self.tied.any() and np.any(scales := self.free & self.model.is_scale):  # ties line up on one ridge
            kinds.append([np.where(scales, np.exp(np.log(theta[self.model.is_scale]).mean()), theta)])
        return [[self.space.coordinates(self.as_reported(theta)) for theta in kind] for kind in kinds]

    @property
    def is_full_likelihood(self) -> bool:
        return False

    @property
    def is_concave(self) -> bool:
        """The likelihood of exact values is concave in rates."""
        is_linear = (
            isinstance(law := self._reference.law, FactorLaw)
            and law.is_linear_in_rates
            and not self.free[self.model.is_scale | self.model.is_margin].any()
        )
        return is_linear and type(self) is ValueLikelihood and not self.data.has_intervals

    @property
    def is_composite(self) -> bool:
        return len(self.sets) > 1

    def warnings(self) -> list[str]:
        sentences = screening.tie_warnings(self.data.rows_text(self.tied)) if self.tied.any() else []
        if not self._sees_whole_rows and Censoring(self.data).depends_on_failures:
            sentences.append(_COMPETING_RISKS)
        return sentences

    @property
    def _sees_whole_rows(self) -> bool:
        """Whether the objective is the likelihood of whole rows, which holds however their failures censor them."""
        return self.is_full_likelihood

    @cached_property
    def _places(self) -> Array:
        return canonical_places(self.data)

    @cached_property
    def sets(self) -> list[Array]:
        if self.method == "mle":
            return [np.arange(self.data.dim)]
        return chosen_pairs([p.members for p in self.model.parameters if len(p.members) > 1], self._places)

    def _likelihoods(self, sets: list[Array]) -> list[Summand]:
        found: list[Summand] = []
        for chosen in sets:
            part, places, errors = self._reference.restrict(chosen), self._reference.places(chosen), self._lines.errors
            own = Likelihood(part, places, self.data.columns(chosen), None if errors is None else errors[:, chosen])
            require_possible(own.first_values, len(chosen))
            if not self._fits_margins:
                self.tied |= screening.unexplained_ties(own)
            found.append(own)
        return found

    def _of_values(self) -> list[Summand]:
        """A component that is in no pair stands alone."""
        return self._likelihoods(self.sets + list(np.setdiff1d(np.arange(self.data.dim), self.sets)[:, None]))

    def _of_margins(self) -> list[Summand]:
        return self._likelihoods(list(np.arange(self.data.dim)[:, None]))

    def _of_ranks(self) -> list[Summand]:
        """A pair's cells can be staggered in two ways, which few rows would tell apart; so both count."""
        orders = [(0, 1), (1, 0)] if self.data.dim == 2 else [tuple(self._places)]
        grids = [
            [BinnedMargin(self.data, i, place, len(self.sets[0])) for i, place in enumerate(order)] for order in orders
        ]
        found = [RankCells(self._reference, chosen, grids, self.data.weights) for chosen in self.sets]
        for cells, chosen in zip(found, self.sets):
            values = cells.values(cells.numbers(self.starts[0]))[cells.cell].sum(0)
            require_possible(values, len(chosen))
        return list(found)

    def _of_correlations(self, pairs: list[Array]) -> list[Summand]:
        seen = [pair for pair in pairs if self.data.failed[:, pair].all(1).sum() > 2]
        return [SpearmanMatch(self._reference, pair, self.data) for pair in seen]

    def measure(self) -> dict[str, str]:
        def digest(*arrays: Array) -> str:
            return hashlib.sha256(b"".join(np.ascontiguousarray(a).tobytes() for a in arrays)).hexdigest()

        densities = [s for s in self.reported if isinstance(s, Likelihood) and self.data.exact.any()]
        dimensions = np.sum([summand.leaders.sum(1) for summand in densities], axis=0)
        return {"method": "mle" if len(self.sets) == 1 else digest(*self.sets), "ties": digest(dimensions)}


class ValueLikelihood(Estimator):
    """The full or the pairwise likelihood of the values."""

    allows_for = ""

    def _starts(self) -> list[Array]:
        found = super()._starts()
        self._lines = find_tie_lines(self.model, self.model.at(found[0]).law.tie_sets, self.data)
        if self._lines.links and self._lines.is_pinned:
            labels = [self.model.parameters[place].label for place in sorted(self._lines.links)]
            self.notes.append(f"Repeated ratios in the data fix {listed(labels)} relative to another scale.")
        if self._lines.errors is not None:
            self.notes.append("Values that are tied to within their rounding count as one event.")
        return [linked(theta, self._lines.links) for theta in found]

    def _reported(self) -> list[Summand]:
        return self._of_values()

    def _has_kinks(self) -> bool:
        """There is one wherever two scales swap the order of failures, or a box's corner meets a tie or a pole."""
        law = self._reference.law
        has_kinks = law.needs_order if self.data.exact.any() else law.has_ties or bool(fittable(law).pole_sets)
        return has_kinks and len(set(self.space.coordinate_of[self.model.is_scale | self.model.is_margin])) > 1

    @property
    def is_full_likelihood(self) -> bool:
        return len(self.reported) == 1

    def unbounded_because(self, theta: Array, still_rising: bool, beside_spike: bool) -> str | None:
        """With tails heavy enough, a scale near 0 gains more on exact zeros than it loses on all other values."""
        zeros, scales = self.data.exact & (self.data.x == 0), self.free & self.model.is_scale
        heavy = np.where(self.free & ~scales & ~self.model.is_rate, 1e-9 * self.starts[0], theta)
        own = [
            self.space.coordinate_of == self.space.coordinate_of[k]
            for i, k in self.model.scale_places.items()
            if zeros[:, i].any()
        ]
        for shrunk in [*own, scales] if own else []:
            near, far = (self.loglik(np.where(shrunk & scales, heavy * step, heavy)) for step in (1e-40, 1e-80))
            still_rising |= far > near + 1
        if still_rising and zeros.any():
            return f"zeros in {self.data.rows_text(zeros.any(1))}; {screening.ZEROS_REMEDY}"
        is_pattern = self.data.weights @ self.tied > 1  # one tied row can be chance
        if (still_rising and self.tied.any()) or (beside_spike and is_pattern):
            return f"ties in {self.data.rows_text(self.tied)}; {screening.REMEDY}, or use a model that has ties"
        return None


class TwoStages(ValueLikelihood):
    """Margins from their own likelihoods and dependence from the ranks, where the joint likelihood has no maximum."""

    allows_for = Estimator.allows_for
    _has_kinks = Estimator._has_kinks
    _route = "so the margins come from their own likelihoods and the dependence from the ranks"

    def _reported(self) -> list[Summand]:
        """Under fitted margins ties lie on a curve that no estimate meets exactly, so their density is of no use."""
        if self.model.is_margin.any() and self._reference.law.has_ties:
            self.notes.append(f"Ties lie on a curve that moves with the margins, {self._route}; loglik is that sum.")
            return self._stand_ins()
        if not self._fits_margins:
            screening.refuse_poles(fittable(self._reference.law).pole_sets, self.data)
        self.notes.append(
            f"{TWO_STAGE_NOTE}, {self._route}. loglik is the likelihood of the values at that estimate, and "
            "not a maximum, so AIC and BIC can rank this fit too low."
        )
        return self._of_values()

    def _stand_ins(self) -> list[Summand]:
        return self._of_ranks() + self._of_margins()

    def _summands(self) -> list[Summand]:
        return self._stand_ins()

    @property
    def is_full_likelihood(self) -> bool:
        return False

    def measure(self) -> dict[str, str]:
        is_plain = not (self.model.is_margin.any() and self._reference.law.has_ties)
        return super().measure() | ({} if is_plain else {"ties": type(self).__name__})


class Grouped(TwoStages):
    """The same need where the data have no ranks: the likelihood of the bins that the exact values lie in."""

    allows_for = ""
    _route = "so the values are grouped into bins"

    @property
    def _sees_whole_rows(self) -> bool:
        return len(self.sets) == 1

    def _stand_ins(self) -> list[Summand]:
        binned, reference = grouped(self.data, self._places), self._reference
        return [Likelihood(reference.restrict(c), reference.places(c), binned.columns(c)) for c in self.sets]


class Moments(Estimator):
    """Least squares on the pairs' Spearman correlations, beside the likelihood of the margins."""

    def _reported(self) -> list[Summand]:
        if self.data.censored.any():
            r, i = np.argwhere(self.data.censored)[0]
            raise ValueError(
                f"method='moments' needs complete values, but {self.data.row(r)}, {self.data.column(i)} is censored; "
                "use method='auto'."
            )
        return []

    def _summands(self) -> list[Summand]:
        return self._of_correlations(self.sets) + self._of_margins()

    def _has_kinks(self) -> bool:
        return False


class RankLikelihood(Estimator):
    """The likelihood of cells of ranks, which sees the dependence alone."""

    margins = "ranks"

    def _starts(self) -> list[Array]:
        if not self.sets or self.data.dim < 2:
            raise ValueError(
                "margins='ranks' fits only dependence, but no two columns of data share a factor; pass at least two "
                "columns, and an exposure with a shared factor."
            )
        self.free &= ~(self.model.is_scale | self.model.is_margin | self.model.redundant_unit())
        return self._unit_free_starts()

    def _reported(self) -> list[Summand]:
        return self._of_ranks()

    def search_starts(self) -> list[Array]:
        """In ranks a tie line can lie anywhere, which makes many maxima; rank correlations point to the right one."""
        found = super().search_starts()
        if self.objective.has_kinks and self.data.dim <= _PILOT_DIMENSION:
            pilot = self._objective_of(self._of_correlations(chosen_pairs([], self._places)), self.space)
            found.insert(0, trust_region_search(pilot, pilot.at(found[0]), 0.01).point.u)
        return found


class RankMoments(Moments, RankLikelihood):
    """Least squares on the pairs' Spearman correlations alone."""

    def _summands(self) -> list[Summand]:
        return self._of_correlations(self.sets)


def _require_room(model: Parametrised, data: Observations, margins: str) -> None:
    """Refuse a fit that has too many parameters or scores, before any likelihood is set up."""
    count = int(np.count_nonzero(model.free & model.is_factor if margins == "ranks" else model.free))
    require_few_parameters(count)
    limits.require(
        len(data.low) * count,
        limits.FIT_SCORES,
        "The number of rows times that of free parameters",
        "fix some parameters, merge equal rows with weights=, or fit a sample of the rows",
    )


def choose_estimator(
    model: Parametrised, data: Observations, margins: str, method: str, given_first: bool
) -> Estimator:
    """``method="auto"`` is the full likelihood where that is feasible, and otherwise pairs."""
    screening.require_usable(data)
    _require_room(model, data, margins)
    if not data.can_be_simulated and (margins == "ranks" or method == "moments"):
        remedies = ["margins='model' or scipy families"] if margins == "ranks" else []
        if method == "moments":
            remedies.append("method='auto'")
        raise ValueError(f"upper= and entry= leave the data without ranks; use {', with '.join(remedies)}.")
    if margins == "model":
        model = with_placed_margins(model, data)
    if data.entry is not None:
        if method == "pairwise" and data.dim > 2:
            raise ValueError("entry= conditions on whole rows, which a sum over pairs cannot; use method='mle'.")
        method = "mle"
    if method == "moments":
        return (RankMoments if margins == "ranks" else Moments)(model, data, method, given_first)
    law, size = model.at(starts.patterns(model)[0]).law, max(model.free.sum(), 3)
    kind: type[Estimator] = RankLikelihood
    if margins == "model":
        has_poles = fittable(law).pole_sets and model.free[model.is_scale | model.is_margin].any()
        is_singular = data.exact.any() and (has_poles or (law.has_ties and model.free[model.is_margin].any()))
        kind = ValueLikelihood if not is_singular else TwoStages if data.can_be_simulated else Grouped
    has_competing_risks = kind is not RankLikelihood and Censoring(data).depends_on_failures
    if has_competing_risks and kind is TwoStages:
        kind = Grouped
    if method != "auto" or data.dim <= 2:
        return kind(model, data, "mle" if method == "auto" else method, given_first)
    if kind is ValueLikelihood and not data.has_intervals:
        is_quick = size * law.cost.density <= _FULL_WORK or law.cost.density <= data.dim
    else:
        is_quick = data.dim <= _FULL_BOX_DIMENSION or (
            law.box_routes is DIRECT_ROUTES and size**2 * data.dim**2 <= _FULL_WORK / 4
        )
    try:
        return kind(model, data, "mle" if is_quick or has_competing_risks else "pairwise", given_first)
    except InfeasibleError:
        return kind(model, data, "pairwise", given_first)
