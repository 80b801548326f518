"""Each estimator says what is maximised: the likelihood of values or of ranks, both in turn, or a match of moments."""

import numpy as np

from ..._core.observations import Observations
from ..._core.types import Array
from ..._laws.capabilities import fittable
from ..._laws.factor.law import FactorLaw
from ..notes import TWO_STAGE_NOTE, listed
from ..optimize.objective import Summand
from ..optimize.trust_region import trust_region_search
from . import screening
from .base_estimator import START_TOLERANCE, Estimator
from .likelihood import Likelihood
from .pairs import chosen_pairs
from .ranks import grouped
from .tie_lines import find_tie_lines, linked

_PILOT_DIMENSION = 8  # the most components for which a match of all pairs' correlations gives a further start

# The trial of whether exact zeros leave a likelihood unbounded.
_HEAVY_TAIL_MULTIPLE = 1e-9  # of the starting shapes, which makes the tails very heavy
_SMALL_SCALE_MULTIPLES = 1e-40, 1e-80  # of the scales, at the two points that are compared
_CLEAR_GAIN = 1  # in log-likelihood between those points, which counts as rising


class ValueLikelihood(Estimator):
    """The full or the pairwise likelihood of the values."""

    allows_for = ""

    def _starts(self) -> list[Array]:
        """The usual starting parameters, with the scales in the ratios x_k / x_i at which the data show ties.

        Those ratios are found and recorded here.
        """
        usual_starts = super()._starts()
        tie_sets = self.model.at(usual_starts[0]).law.tie_sets
        self._tie_lines = find_tie_lines(self.model, tie_sets, self.data)
        if self._pinned_links:
            labels = [self.model.parameters[place].label for place in sorted(self._pinned_links)]
            self.notes.append(f"Repeated ratios in the data fix {listed(labels)} relative to another scale.")
        if self._tie_lines.errors is not None:
            self.notes.append("Values that are tied to within their rounding count as one event.")
        return [linked(theta, self._tie_lines.links) for theta in usual_starts]

    def _reported_summands(self) -> list[Summand]:
        return self._value_likelihoods()

    def score(self, theta: Array, new: Observations) -> float:
        return self._score_of_values(theta, new, self._sets_of_values)

    def _has_kinks(self) -> bool:
        """Whether the gradient has jumps, which takes scales or margins that can move apart.

        They occur wherever two scales swap the order of failures, or the corner of a row's intervals crosses a line on
        which ties lie or the density is infinite.
        """
        law = self._start_model.law
        has_ties_or_poles = law.has_ties or bool(fittable(law).pole_sets)
        depends_on_order = law.needs_order if self.data.exact.any() else has_ties_or_poles
        time_coordinates = set(self.space.coordinate_of[self.model.is_scale | self.model.is_margin])
        return depends_on_order and len(time_coordinates) > 1

    @property
    def is_full_likelihood(self) -> bool:
        return len(self.reported) == 1

    @property
    def is_concave(self) -> bool:
        """Whether only rates are estimated, from values without intervals, so that the log-likelihood is concave."""
        law = self._start_model.law
        is_linear = isinstance(law, FactorLaw) and law.is_linear_in_rates
        moves_times = self.free[self.model.is_scale | self.model.is_margin].any()
        return is_linear and not moves_times and not self.data.has_intervals

    def unbounded_because(self, theta: Array, still_rising: bool, beside_spike: bool) -> str | None:
        """Text on the exact zeros or the ties that leave the likelihood unbounded, with a remedy; None if none do."""
        is_zero = self.data.exact & (self.data.x == 0)
        still_rising |= self._rises_as_scales_vanish(theta, is_zero)
        if still_rising and is_zero.any():
            return f"zeros in {self.data.rows_text(is_zero.any(1))}; {screening.ZEROS_REMEDY}"
        tied_rows = self._tied_rows
        is_pattern = self.data.weights @ tied_rows > 1  # one tied row can be chance
        if (still_rising and tied_rows.any()) or (beside_spike and is_pattern):
            return (
                f"ties in {self.data.rows_text(tied_rows)}; {screening.ROUNDING_REMEDY}, or use a model that has ties"
            )
        return None

    def _rises_as_scales_vanish(self, theta: Array, is_zero: Array) -> bool:
        """Whether the log-likelihood rises as the scale of a column with exact zeros, or every scale, goes to 0.

        With tails heavy enough, a scale near 0 gains more on the zeros than it loses on all other values.
        """
        coordinate_of = self.space.coordinate_of
        scale_groups = [
            coordinate_of == coordinate_of[place] for i, place in self.model.scale_places.items() if is_zero[:, i].any()
        ]
        if not scale_groups:
            return False
        is_free_scale = self.free & self.model.is_scale
        is_free_shape = self.free & ~is_free_scale & ~self.model.is_rate
        heavy_tailed = np.where(is_free_shape, _HEAVY_TAIL_MULTIPLE * self.starts[0], theta)
        rises = False
        for group in [*scale_groups, is_free_scale]:
            at_small, at_smaller = (
                self.loglik(np.where(group & is_free_scale, heavy_tailed * multiple, heavy_tailed))
                for multiple in _SMALL_SCALE_MULTIPLES
            )
            rises |= at_smaller > at_small + _CLEAR_GAIN
        return rises


class TwoStages(ValueLikelihood):
    """Margins from their own likelihoods and dependence from the ranks, where the joint likelihood has no maximum."""

    allows_for = Estimator.allows_for
    _has_kinks = Estimator._has_kinks
    _consequence = "so the margins come from their own likelihoods and the dependence from the ranks"  # for the notes

    @property
    def _ties_move_with_margins(self) -> bool:
        """Whether ties lie on a curve set by scipy margins. No estimate meets it, so the density is of no use."""
        return bool(self.model.is_margin.any() and self._start_model.law.has_ties)

    def _reported_summands(self) -> list[Summand]:
        """The likelihood of the values or, where that is of no use, those of ranks and margins. A note says which."""
        if self._ties_move_with_margins:
            self.notes.append(
                f"Ties lie on a curve that moves with the margins, {self._consequence}; loglik is that sum."
            )
            return self._maximised_summands()
        if not self._fits_margins:
            screening.refuse_poles(fittable(self._start_model.law).pole_sets, self.data)
        self.notes.append(
            f"{TWO_STAGE_NOTE}, {self._consequence}. loglik is the likelihood of the values at that estimate, and "
            "not a maximum, so AIC and BIC can rank this fit too low."
        )
        return self._value_likelihoods()

    def _maximised_summands(self) -> list[Summand]:
        """The copula's log-likelihood of the binned ranks, and the log-likelihood of each column by itself."""
        return self._rank_likelihoods() + self._margin_likelihoods()

    def score(self, theta: Array, new: Observations) -> float:
        return self._maximised_score(theta, new) if self._ties_move_with_margins else super().score(theta, new)

    def _maximised_score(self, theta: Array, new: Observations) -> float:
        """The sum of the `_maximised_summands` for ``new`` observations."""
        return self._score_of_ranks(theta, new) + self._score_of_values(theta, new, list(np.arange(new.dim)[:, None]))

    @property
    def is_full_likelihood(self) -> bool:
        return False

    @property
    def is_concave(self) -> bool:
        return False

    def measure(self) -> dict[str, str]:
        """What fixes the units of loglik. Where that is not the values' likelihood, results store this class's name."""
        measure = super().measure()
        if self._ties_move_with_margins:
            measure["ties"] = type(self).__name__
        return measure


class Grouped(TwoStages):
    """The likelihood of bins around the exact values, where their own has no maximum and ranks cannot be used."""

    allows_for = ""
    _consequence = "so the values are grouped into bins"

    @property
    def _sees_whole_rows(self) -> bool:
        """Whether all columns are fitted at once, so that the likelihood holds however failures censor a row."""
        return len(self.sets) == 1

    def _maximised_summands(self) -> list[Summand]:
        """The log-likelihood of the binned values of each fitted set of columns: all at once, or pairs."""
        binned = grouped(self.data, self._column_places, self.data)
        model = self._start_model
        return [
            Likelihood(model.restrict(components), model.places(components), binned.columns(components))
            for components in self.sets
        ]

    def _maximised_score(self, theta: Array, new: Observations) -> float:
        return self._score_of_values(theta, grouped(new, self._column_places, self.data), self.sets)


class Moments(Estimator):
    """Least squares on the pairs' Spearman correlations, beside the likelihood of the margins."""

    def _reported_summands(self) -> list[Summand]:
        """No summands, as a fit by moments has no log-likelihood. Censored data are refused here."""
        if self.data.censored.any():
            r, i = np.argwhere(self.data.censored)[0]
            raise ValueError(
                f"method='moments' needs complete values, but {self.data.row(r)}, {self.data.column(i)} is censored; "
                "use method='auto'."
            )
        return []

    def _maximised_summands(self) -> list[Summand]:
        """Least-squares terms for the pairs' Spearman correlations, and the log-likelihood of each column by itself."""
        return self._correlation_matches(self.sets) + self._margin_likelihoods()

    def score(self, theta: Array, new: Observations) -> float:
        raise ValueError("A fit by moments has no likelihood, and so no score; fit with method='auto'.")

    def _has_kinks(self) -> bool:
        return False


class RankLikelihood(Estimator):
    """The likelihood of cells of ranks, which sees the dependence alone."""

    margins = "ranks"

    def _starts(self) -> list[Array]:
        """Starting parameters for the copula. The parameters that ranks cannot show, such as scales, are fixed here."""
        if not self.sets or self.data.dim < 2:
            raise ValueError(
                "margins='ranks' fits only dependence, but no two columns of data share a factor; pass at least two "
                "columns, and an exposure with a shared factor."
            )
        self.free &= ~(self.model.is_scale | self.model.is_margin | self.model.redundant_unit())
        return self._unit_free_starts()

    def _reported_summands(self) -> list[Summand]:
        return self._rank_likelihoods()

    def score(self, theta: Array, new: Observations) -> float:
        return self._score_of_ranks(theta, new)

    def search_starts(self) -> list[Array]:
        """The starts in the coordinates of the search; for a small model with kinks, a match of correlations is first.

        In ranks a tie line can lie anywhere, which makes many maxima; rank correlations point to the right one.
        """
        usual_starts = super().search_starts()
        if not self.objective.has_kinks or self.data.dim > _PILOT_DIMENSION:
            return usual_starts
        all_pairs = chosen_pairs([], self._column_places)
        pilot = self._objective_of(self._correlation_matches(all_pairs), self.space)
        best_match = trust_region_search(pilot, pilot.at(usual_starts[0]), START_TOLERANCE).point.u
        return [best_match, *usual_starts]


class RankMoments(Moments, RankLikelihood):
    """Least squares on the pairs' Spearman correlations alone."""

    def _maximised_summands(self) -> list[Summand]:
        return self._correlation_matches(self.sets)
