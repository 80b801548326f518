"""``exposure="auto"``: a private factor for each component, and the shared factors that the data support.

Every pair of columns is fitted with two private factors and a shared one, and `PairStrengths` finds sets that explain
the shared strengths. Pairs cannot tell one triple from three pairs, so the BIC of the full likelihood then chooses
among that cover and its neighbours.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._core import limits
from ..._core.observations import Observations, grid_of
from ..._core.parallel import Progress, Ticker
from ..._core.types import Array, Names
from ..._exposure import Exposure
from ..._laws.factor.law import FactorLaw
from ..._numerics.logspace import quiet
from ..notes import listed
from ..optimize.objective import Point
from ..optimize.trust_region import positive_definite, trust_region_search
from ..parameters import Estimable, Parametrised
from .base_estimator import Estimator
from .estimator_choice import choose_estimator
from .factor_cover import Cover, Explanation, PairStrengths, in_order, penalty
from .likelihood import Likelihood
from .pairs import canonical_places

_SEARCH_TOLERANCE = 0.02  # the predicted gain in log-likelihood at which the fit of a candidate may stop
_GAIN_MARGIN = 3  # a search is taken to gain at most this many times what a Newton step promises
_LEAST_START = 0.02  # of the mean strength; every factor starts with at least this much
_UNROUNDED_STEP = 1e-12  # relative to the values; it stands for the step of values that lie on no grid
_MOST_CROSSING_WORK = 3e4  # of one row's density; a cover whose frailties overlap more is too slow to try
_QUICK_CROSSING_WORK = 5e3  # the same for the first cover, which is searched from far away
_MOST_TIED_GROUPS = 200  # that may become factors

# Which neighbours of a cover get a full fit.
_PLAUSIBLE_EXCESS = 3  # times log(rows), by which the pairs' criterion of a neighbour may exceed that of the cover
_PLAUSIBLE_EXCESS_WITH_MORE = 1  # the same with a further factor, which can never fit the pairs worse
_WEAK_EVIDENCE = 5  # times log(rows); a factor whose squared Wald statistic is less is tried without
_MOST_NEIGHBOURS = 6  # in one round
_MOST_CHEAP_NEIGHBOURS = 30  # the same where the likelihood is concave, and so is quickly maximised
_MOST_ROUNDS = 60


class _Candidate(NamedTuple):
    """A cover with its fit: all the parameters, of which the private and then the shared strengths come first."""

    cover: Cover
    estimator: Estimator
    theta: Array
    errors: Array
    criterion: float  # the extended BIC, up to a constant


def exposure_of(cover: Cover, dim: int, names: Names = None, named_factors: bool = False) -> Exposure:
    """The exposure with a private factor for each component, and then the ``cover``'s shared ones."""
    factors = [[i] for i in range(dim)] + in_order(cover)
    matrix = np.transpose([np.isin(np.arange(dim), members) for members in factors]).astype(float)
    labels = names or [str(i) for i in range(dim)]
    joint = " & " if any("+" in label for label in labels) else "+"
    factor_names = [joint.join(labels[i] for i in members) for members in factors]
    return Exposure(matrix, names, factor_names if named_factors else None)


def _standard_errors(estimator: Estimator, point: Point) -> Array:
    """Rough standard errors of all the parameters, from the search's own curvature; 0 for those that are held."""
    space = estimator.space
    in_coordinates = np.sqrt(np.diag(np.linalg.inv(positive_definite(point.curvature))))
    return np.append(in_coordinates * space.slopes(point.u)[0], 0.0)[space.coordinate_of]


class _Search:
    """The search on ``data``, for which ``model_for`` gives a family's model from an exposure."""

    def __init__(
        self, model_for: Callable[[Exposure], Estimable], data: Observations, margins: str, tick: Callable[[], None]
    ) -> None:
        self._model_for = model_for
        self._data = data
        self._margins = margins
        self._tick = tick
        self._log_rows = float(np.log(data.size))
        exact = np.abs(data.x[data.exact])
        self._log_step = float(np.log(grid_of(exact) or _UNROUNDED_STEP * exact.mean())) if exact.any() else 0.0
        self.has_skipped = False  # whether some cover was too slow to try
        self._tried: dict[Cover, _Candidate | None] = {}

    def _estimator(self, cover: Cover, data: Observations, method: str) -> Estimator:
        """The estimator of the model with private factors and this cover."""
        model = Parametrised(self._model_for(exposure_of(cover, data.dim)), {})
        return choose_estimator(model, data, self._margins, method, starts_from_given=False)

    def _fitted(self, cover: Cover, estimator: Estimator, start: Array, bound: float = np.inf) -> _Candidate:
        """The candidate at the end of one rough search from ``start``, or from the usual start if that is higher.

        A density has a dimension for each event, and models with other ties count events differently. So each counts
        as the probability of one step of the values' grid. The search gives up once it plainly cannot bring the
        criterion below ``bound``.
        """
        self._tick()
        objective, space = estimator.objective, estimator.space
        likelihoods = [summand for summand in estimator.reported if isinstance(summand, Likelihood)]
        events = sum(likelihood.weights @ likelihood.leaders.sum(1) for likelihood in likelihoods)
        offset = penalty(cover, self._data.dim, self._data.size) - 2 * events * self._log_step

        def is_hopeless(point: Point) -> bool:
            newton_gain = point.gradient @ np.linalg.solve(positive_definite(point.curvature), point.gradient) / 2
            return bool(offset - 2 * (point.value + _GAIN_MARGIN * newton_gain) > bound + 1)

        starts = [space.coordinates(estimator.as_reported(theta)) for theta in (start, estimator.starts[0])]
        first = objective.at(max(starts, key=objective.value))
        point, _ = trust_region_search(objective, first, _SEARCH_TOLERANCE, is_pointless=is_hopeless)
        if point.value == -np.inf:
            raise ValueError("The likelihood cannot be computed.")
        errors = _standard_errors(estimator, point)
        return _Candidate(cover, estimator, space.theta(point.u), errors, offset - 2 * point.value)

    def _pair_strengths(self) -> tuple[PairStrengths, Array]:
        """What each pair shares, and the median over its pairs of each component's total strength."""
        dim = self._data.dim
        shared, errors = np.zeros((dim, dim)), np.full((dim, dim), np.inf)
        totals = np.full((dim, dim), np.nan)
        cover = frozenset({frozenset({0, 1})})
        for i, k in combinations(range(dim), 2):
            with suppress(ValueError):  # such a pair says nothing, and the final fit reports any fault of the data
                estimator = self._estimator(cover, self._data.columns(np.array([i, k])), "mle")
                _, _, theta, pair_errors, _ = self._fitted(cover, estimator, estimator.starts[1])
                # Where ranks show only ratios, the two components' totals are made to average 1.
                unit = theta[:2].mean() + theta[2] if estimator.is_share.any() else 1.0
                shared[i, k], errors[i, k] = theta[2] / unit, pair_errors[2] / unit
                totals[[i, k], [k, i]] = (theta[:2] + theta[2]) / unit
        np.fill_diagonal(totals, np.where(np.isnan(totals).all(1), 1.0, np.nan))
        upper = np.triu_indices(dim, 1)
        return PairStrengths(dim, shared[upper], errors[upper], self._data.size), np.nanmedian(totals, axis=1)

    def _crossing_work(self, cover: Cover) -> float:
        """The operations that a row's density takes because frailties overlap without being nested."""
        law = self._model_for(exposure_of(cover, self._data.dim))._transformed.law
        return law.assignment.crossing_work if isinstance(law, FactorLaw) else 0.0

    def _quick_part(self, explanation: Explanation, pairs: PairStrengths) -> Explanation:
        """The explanation without the factors that the pairs miss least, until it is quick to fit; they may return."""
        while self._crossing_work(explanation.cover) > _QUICK_CROSSING_WORK:
            smaller = [pairs.explained_by(explanation.cover - {frozenset(m)}) for m in in_order(explanation.cover)]
            explanation = min(smaller, key=lambda other: other.criterion)
        return explanation

    def _candidate(self, cover: Cover, strengths: Array, totals: Array, rest: Array | None) -> _Candidate | None:
        """The full fit of a cover, or None if it has none, from these shared ``strengths`` and components' ``totals``.

        ``rest`` holds the start of the parameters that come after the strengths, such as the scales.
        """
        if cover not in self._tried:
            self._tried[cover] = None
            with suppress(ValueError):
                if self._crossing_work(cover) > _MOST_CROSSING_WORK:
                    self.has_skipped = True
                    return None
                estimator = self._estimator(cover, self._data, "mle")
                private = totals - exposure_of(cover, len(totals)).matrix[:, len(totals) :] @ strengths
                factors = np.maximum(np.append(private, strengths), _LEAST_START * totals.mean())
                start = np.append(factors, estimator.starts[0][len(factors) :] if rest is None else rest)
                bound = min((known.criterion for known in self._tried.values() if known), default=np.inf)
                self._tried[cover] = self._fitted(cover, estimator, start, bound)
        return self._tried[cover]

    def _tied_groups(self, best: _Candidate) -> Iterator[frozenset[int]]:
        """The groups with equal values that the best model takes for separate failures, if its family has ties."""
        (likelihood, *_) = best.estimator.reported
        shared = self._model_for(exposure_of(frozenset({frozenset({0, 1})}), 2))._transformed.law
        if isinstance(likelihood, Likelihood) and shared.has_ties:
            x = np.where(likelihood.alone, self._data.x, np.nan)
            is_equal = (x[:, :, None] == x[:, None, :])[(np.diff(np.sort(x, axis=1), axis=1) == 0).any(1)]
            groups, counts = np.unique(is_equal[is_equal.sum(2) > 1], axis=0, return_counts=True)
            for group in groups[np.argsort(-counts, kind="stable")[:_MOST_TIED_GROUPS]]:
                yield frozenset(np.flatnonzero(group).tolist())

    def _worth_fitting(self, best: _Candidate, pairs: PairStrengths) -> Iterator[Cover]:
        """The nearby covers that may beat the best: for unexplained ties, without weak factors, and by the pairs."""
        for group in self._tied_groups(best):
            yield best.cover | {group}
        for j, members in enumerate(in_order(best.cover), self._data.dim):
            if (best.theta[j] / best.errors[j]) ** 2 < _WEAK_EVIDENCE * self._log_rows:
                yield best.cover - {frozenset(members)}
        present = pairs.explained_by(best.cover).criterion
        plausible = []
        for cover, strengths, criterion in pairs.neighbours(best.cover):
            excess = _PLAUSIBLE_EXCESS_WITH_MORE if len(cover) > len(best.cover) else _PLAUSIBLE_EXCESS
            if criterion < present + excess * self._log_rows and strengths.all():
                plausible.append(cover)
        yield from plausible[: _MOST_CHEAP_NEIGHBOURS if best.estimator.is_concave else _MOST_NEIGHBOURS]

    def _improved(self, best: _Candidate, pairs: PairStrengths) -> _Candidate | None:
        """The first neighbour of the best candidate that has a lower BIC; None if none has."""
        matrix = exposure_of(best.cover, self._data.dim).matrix
        factors, rest = np.split(best.theta, [matrix.shape[1]])
        known = dict(zip(map(frozenset, in_order(best.cover)), factors[self._data.dim :]))
        for cover in self._worth_fitting(best, pairs):
            by_pairs = zip(map(frozenset, in_order(cover)), pairs.explained_by(cover).strengths)
            strengths = np.array([known.get(members, strength) for members, strength in by_pairs])
            candidate = self._candidate(cover, strengths, matrix @ factors, rest)
            if candidate and candidate.criterion < best.criterion:
                return candidate
        return None

    def cover(self, method: str) -> Cover:
        """The best cover. If the fit by this ``method`` would use pairs alone, they decide."""
        pairs, totals = self._pair_strengths()
        by_pairs = pairs.best()
        common = pairs.explained_by(frozenset({frozenset(range(self._data.dim))}))
        if self._estimator(common.cover, self._data, method).method != "mle":
            return by_pairs.cover
        explanations = self._quick_part(by_pairs, pairs), common
        starts = [self._candidate(cover, strengths, totals, None) for cover, strengths, _ in explanations]
        best = min(filter(None, starts), key=lambda candidate: candidate.criterion, default=None)
        if best is None:
            return by_pairs.cover
        for _ in range(_MOST_ROUNDS):
            better = self._improved(best, pairs)
            if better is None:
                break
            best = better
        return best.cover


@quiet
def find_exposure(
    model_for: Callable[[Exposure], Estimable], data: Observations, margins: str, method: str, progress: Progress
) -> tuple[Exposure, str]:
    """The exposure that the data support, with factors named after their members, and a note on it for the result.

    ``model_for`` gives the family's model for an exposure, and ``margins`` is "model" or "ranks". The columns are
    searched in an order of their own, so the result does not depend on that in which they were passed.
    """
    remedy = "search within groups of columns, or pass an exposure such as Exposure.sectors"
    limits.require(data.dim, limits.AUTO_DIMENSION, "For exposure='auto', the number of columns", remedy)
    order = np.argsort(canonical_places(data))
    with Ticker("exposure", progress, expected=data.dim * (data.dim + 1) // 2 + _MOST_NEIGHBOURS) as ticker:
        search = _Search(model_for, data.columns(order), margins, ticker.tick)
        in_search_order = search.cover(method) if data.dim > 1 else frozenset()
    cover = frozenset(frozenset(order[list(members)].tolist()) for members in in_search_order)
    exposure = exposure_of(cover, data.dim, data.names, named_factors=True)
    shared = list(exposure.factors or ())[data.dim :]
    note = "The exposure was chosen from the data, which the errors do not allow for; it has "
    note += f"the shared factors {listed(shared)}." if shared else "no shared factor."
    return exposure, note + " Some with more overlapping factors were too slow to try." * search.has_skipped
