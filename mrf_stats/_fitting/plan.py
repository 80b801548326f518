"""From a model, data and options to the objective that is maximised."""

import hashlib
from typing import NamedTuple

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._laws.base import Law
from . import screening, starts
from .data import Observations
from .objective import Objective, entries
from .pairs import chosen_pairs
from .pieces import Density, FixedTotal, rounded
from .protocol import Parametrisation, Piece
from .ranks import BinnedMargin, RankCells, SpearmanMatch
from .space import Space
from .tie_lines import find_links

_FULL_BOX_DIMENSION = 5  # a box costs 2^d survival probabilities
_PILOT_DIMENSION = 8
_FULL_WORK = 1e6  # parameters squared, times the work of one density


class Settings(NamedTuple):
    margins: str
    method: str
    from_given: bool  # whether the model's own values are a start
    only_given: bool = False  # and the only one, as in a bootstrap


class Plan:
    """``reported`` adds up to the log-likelihood of the result, which need not be what is maximised."""

    def __init__(self, model: Parametrisation, data: Observations, settings: Settings) -> None:
        self.model, self.data, self.by_ranks = model, data, settings.margins == "ranks"
        self.notes, self.tied = list(model.notes), np.zeros(len(data.x), bool)
        self.free, scales = model.free.copy(), list(model.scale_positions().values())
        self.free[scales] &= not self.by_ranks
        self.exact_values = not self.by_ranks and data.resolution is None
        self.two_stage = self.exact_values and bool(model.pole_sets() and self.free[scales].any())
        self._choose_starts(settings)
        self.method = self._chosen_method() if settings.method == "auto" else settings.method
        self.two_stage &= self.method != "moments"
        self.sets = self._component_sets()
        self.constraints, self._dimensions = 0, np.zeros(())
        self.reported: list[Piece] = []
        pieces = self._moment_pieces() if self.method == "moments" else self._likelihood_pieces()
        self.space = Space(model, self.free, self.reference, self.links)
        self._total = self._normalisation(pieces) if self.by_ranks else []
        self.sandwich = self.method != "mle" or self.by_ranks or self.two_stage
        self.objective = Objective(pieces + self._total, self.space, self._is_rough(scales))

    def pilot(self) -> Objective | None:
        """In ranks a tie line can lie anywhere, which makes many maxima; rank correlations point to the right one."""
        if not (self.by_ranks and self.objective.rough and self.data.dim <= _PILOT_DIMENSION):
            return None
        return Objective(self._of_correlations(chosen_pairs(self.data.dim, [])) + self._total, self.space, rough=False)

    def _is_rough(self, scales: list[int]) -> bool:
        """There is a kink wherever two scales swap the order of failures, or a cell's corner meets a tie line."""
        if self.method == "moments":
            return False
        if self.by_ranks or self.two_stage:
            return self._full_law().has_ties
        return len(set(self.space.owner[scales])) > 1 and self._full_law().needs_order

    def _full_law(self) -> Law:
        return self.model.joint(self.reference, np.arange(self.data.dim)).law

    def _choose_starts(self, settings: Settings) -> None:
        model, lines = self.model, not self.by_ranks and settings.method != "moments"
        self.links = find_links(model, self.data) if lines else {}
        self.starts = starts.uncalibrated(model) if self.by_ranks else starts.calibrated(model, self.data, self.links)
        self.reference = self.starts[0]
        if settings.from_given:
            given = starts.linked(model.given, self.links)
            self.starts = [given, *self.starts[: 1 if settings.only_given else None]]
        if self.data.resolution is not None:
            self.links = {}  # boxes do not pin a line exactly, so it is only a start
        if self.links:
            labels = ", ".join(model.parameters[place].label for place in sorted(self.links)[:6])
            self.notes.append(
                f"Repeated ratios in the data fix {labels}{', ...' * (len(self.links) > 6)} relative to another scale."
            )

    def _chosen_method(self) -> str:
        model, dim = self.model, self.data.dim
        if dim <= 2:
            return "mle"
        if not self.exact_values or self.two_stage:
            cheap = self._full_law().exact_is_cheap and self.free.sum() ** 2 * model.work() * dim <= _FULL_WORK
            return "mle" if dim <= _FULL_BOX_DIMENSION or cheap else "pairwise"
        if model.has_fast_likelihood():
            return "mle"
        if max(self.free.sum(), 3) ** 2 * model.work() > _FULL_WORK:
            return "pairwise"
        try:
            fullest = np.argsort(-self.data.observed.sum(1))[:2]
            model.joint(self.reference, np.arange(dim)).logpdf(self.data.filled[fullest], self.data.observed[fullest])
        except InfeasibleError:
            return "pairwise"
        return "mle"

    def _component_sets(self) -> list[Array]:
        dim = self.data.dim
        if self.method == "mle":
            return [np.arange(dim)]
        pairs = chosen_pairs(dim, self.model.bonds())
        if self.by_ranks and not pairs:
            raise ValueError("margins='ranks' fits only dependence, but no factor of exposure is shared; add one.")
        alone = np.setdiff1d(np.arange(dim), pairs)
        return pairs + ([] if self.by_ranks or self.method == "moments" else list(alone[:, None]))

    def _of_values(self, sets: list[Array]) -> list[Piece]:
        if self.data.resolution is not None:
            boxes = [rounded(self.model, self.data, components) for components in sets]
            for box in boxes:
                screening.refuse_impossible(self.data, box.values(self.reference)[box.entry])
            return list(boxes)
        densities = [Density(self.model, self.data, components, self.reference) for components in sets]
        for density in densities:
            screening.refuse_impossible(self.data, density.at_reference)
        self.tied = self.tied | screening.unexplained_ties(densities)
        return list(densities)

    def _of_margins(self) -> list[Piece]:
        return [] if self.by_ranks else self._of_values(list(np.arange(self.data.dim)[:, None]))

    def _of_ranks(self) -> list[Piece]:
        margins = [BinnedMargin(self.data, i, len(self.sets[0])) for i in range(self.data.dim)]
        cells = [RankCells(self.model, pair, margins, self.data.weights) for pair in self.sets if len(pair) > 1]
        for piece in cells:
            screening.refuse_impossible(self.data, piece.values(self.reference)[piece.entry])
        return list(cells)

    def _moment_pieces(self) -> list[Piece]:
        for r, i in np.argwhere(self.data.censored):
            raise ValueError(
                f"method='moments' needs complete values, but {self.data.row(r)}, {self.data.column(i)} is censored; "
                "use method='pairwise'."
            )
        return self._of_correlations(self.sets) + self._of_margins()

    def _of_correlations(self, pairs: list[Array]) -> list[Piece]:
        return [
            SpearmanMatch(self.model, self.data, pair) for pair in pairs if self.data.observed[:, pair].all(1).sum() > 2
        ]

    def _likelihood_pieces(self) -> list[Piece]:
        if self.by_ranks:
            self.reported = self._of_ranks()
            return self.reported
        if self.two_stage:
            screening.refuse_poles(self.model, self.data)
        self.reported = self._of_values(self.sets)
        self._dimensions = np.sum([p.event_marks[0].sum(1) for p in self.reported if isinstance(p, Density)], axis=0)
        if self.two_stage:
            self.notes.append(
                "With a Stable factor, free scales make the likelihood unbounded; so the scales come from the "
                "margins and the dependence from the ranks."
            )
            return self._of_ranks() + self._of_margins()
        if self.exact_values and self.method == "mle" and self.model.has_fast_likelihood():
            self.reported = [self.model.fast_likelihood(self.reported[0])]
        return self.reported

    def _normalisation(self, pieces: list[Piece]) -> list[Piece]:
        """Ranks do not change with the unit of time, which rates and comonotonic shapes would set."""
        for rates in (self.model.rate_positions(), np.flatnonzero(self.free)):
            slower = self.reference.copy()
            slower[rates] /= 1.5
            if len(rates) > 1 and all(
                np.allclose(entries(p, slower), entries(p, self.reference), 0, 1e-4) for p in pieces
            ):
                names = " and ".join(dict.fromkeys(self.model.parameters[k].argument for k in rates))
                self.notes.append(f"Ranks show only the ratios within {names}, so these are scaled to add up to 1.")
                self.constraints = 1
                for theta in self.starts:
                    theta[rates] /= theta[rates].sum() or 1.0
                return [FixedTotal(rates, self.data.size)]
        return []

    def measure(self) -> dict[str, str]:
        """What must be equal for two log-likelihoods to be in the same units."""

        def digest(*arrays: Array) -> str:
            return hashlib.sha256(b"".join(np.ascontiguousarray(a).tobytes() for a in arrays)).hexdigest()

        data, kind = self.data, "ranks" if self.by_ranks else "values"
        columns = [digest(x + 0.0, seen) for x, seen in zip(data.filled.T, data.observed.T)]
        order = np.argsort(columns)  # matching by name may have reordered them
        return {
            "data": digest(np.sort(columns), data.weights),
            "margins": kind,
            "resolution": "none" if self.by_ranks or data.resolution is None else digest(data.resolution[order]),
            "method": "mle" if len(self.sets) == 1 else digest(*self.sets),
            "ties": digest(self._dimensions),
        }
