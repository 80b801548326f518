"""A member of a scipy family whose parameters a fit varies. It calls the family directly, as freezing one is slow."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from scipy import stats

from .._core.checks import POSITIVE, REAL, brief
from .._core.errors import WrongTypeError
from .._core.parameters import Number
from .._core.types import Array
from .base import CumulativeHazard
from .scipy_laws import Frozen, scipy_recipe, shape_names

_POSITIVE_SHAPES, _REAL_SHAPES = (1.0, 0.4, 2.5, 6.0), (0.01, -0.3, 0.3)
_UNUSUAL_POSITIVE_SHAPES, _UNUSUAL_REAL_SHAPES = (0.1, 30.0, 1e-3, 1e3), (1e-6, -2.0, 2.0, -30.0, 30.0)
_MOST_SHAPES = 256  # combinations that are tried, as their number grows exponentially with a family's shapes
_TAIL = 1e-4  # the probability that a law which is placed to cover a value leaves beyond it


class Landmarks(NamedTuple):
    """What places a law on a column: its quartiles, the cumulative hazards there, and its least and greatest value."""

    quartiles: Array
    hazards: Array
    extremes: Array


@dataclass(frozen=True, eq=False)
class FamilyHazard(CumulativeHazard):
    """``values`` are the shapes, loc and scale; ``is_given`` if they are the user's and not placeholders."""

    family: stats.rv_continuous
    values: tuple[float, ...]
    is_real: tuple[bool, ...]  # whether each may be negative
    varied: tuple[int, ...]
    is_given: bool

    @classmethod
    def of(cls, name: str, margin: Frozen) -> "FamilyHazard":
        """From a family or a frozen law. ``loc`` is held where the support starts at it."""
        if (recipe := scipy_recipe(margin)) is not None:
            margin = recipe.freeze()
        family = getattr(margin, "dist", stats.norm if margin is stats.Normal else margin)
        if not isinstance(family, stats.rv_continuous):
            raise WrongTypeError(
                f"{name}={brief(margin)} cannot be fitted; pass a continuous scipy family such as scipy.stats.lomax, "
                "or a frozen one to start from."
            )
        names, is_given = _names(family), hasattr(margin, "dist")
        if is_given:
            given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, margin.args)) | margin.kwds
            shapes, place = [float(given[key]) for key in names[:-2]], (float(given["loc"]), float(given["scale"]))
        else:
            grid = islice(product(_POSITIVE_SHAPES, repeat=family.numargs), _MOST_SHAPES)
            shapes, place = list(next((s for s in grid if _is_valid(family, s)), [np.nan] * family.numargs)), (0.0, 1.0)
        if not (_is_valid(family, shapes) and place[1] > 0):
            raise ValueError(f"{name} has no valid parameters to start from; freeze {family.name} with valid ones.")
        is_real = [
            _is_valid(family, [*shapes[:k], -abs(shapes[k]) - 0.1, *shapes[k + 1 :]]) for k in range(len(shapes))
        ]
        varied = [k for k, key in enumerate(names) if key != "loc" or family.support(*shapes)[0] != 0]
        return cls(family, (*shapes, *place), (*is_real, True, False), tuple(varied), is_given)

    @property
    def frozen(self) -> Frozen:
        return self.family(*self.values[:-2], loc=self.values[-2], scale=self.values[-1])

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.family.support(*self.values)
        return float(low), float(high)

    @property
    def holds_loc(self) -> bool:
        """Whether ``loc`` is no parameter of the fit, because the support starts there."""
        return len(self.values) - 2 not in self.varied

    def _numbers(self) -> list[Number]:
        names = _names(self.family)
        return [Number(names[k], self.values[k], REAL if self.is_real[k] else POSITIVE) for k in self.varied]

    def _with_numbers(self, values: Iterator[float]) -> "FamilyHazard":
        return replace(self, values=tuple(next(values) if k in self.varied else v for k, v in enumerate(self.values)))

    def candidates(self, landmarks: Landmarks, free: Collection[int], unusual_shapes: bool) -> Iterator["FamilyHazard"]:
        """Members of a few shapes, each placed on the ``landmarks`` in a few ways. Only ``free`` values change."""
        positive = _UNUSUAL_POSITIVE_SHAPES if unusual_shapes else _POSITIVE_SHAPES
        real = _UNUSUAL_REAL_SHAPES if unusual_shapes else _REAL_SHAPES
        choices = [
            (value,) if k not in free else real if self.is_real[k] else positive
            for k, value in enumerate(self.values[:-2])
        ]
        for shapes in islice(product(*choices), _MOST_SHAPES):
            if not _is_valid(self.family, shapes):
                continue
            for loc, scale in self._placements(shapes, landmarks, free):
                if np.isfinite(loc) and 0 < scale < np.inf:
                    yield replace(self, values=(*shapes, float(loc), float(scale)))

    def _placements(
        self, shapes: tuple[float, ...], landmarks: Landmarks, free: Collection[int]
    ) -> list[tuple[float, float]]:
        """Pairs of loc and scale at which these shapes meet the quartiles, are wider, or just cover an extreme."""
        loc, scale = self.values[-2:]
        is_loc_free, is_scale_free = len(shapes) in free, len(shapes) + 1 in free
        if not (is_loc_free or is_scale_free):
            return [(loc, scale)]
        quartiles, extremes = landmarks.quartiles, landmarks.extremes
        levels = np.append(np.exp(-landmarks.hazards), [1 - _TAIL, _TAIL])
        standard_quartiles, standard_extremes = self.family.isf(levels, *shapes).reshape(2, 2)

        if not is_scale_free:
            covering = extremes - scale * standard_extremes
            matching = quartiles.mean() - scale * standard_quartiles.mean()
            return [(shift, scale) for shift in (matching, covering.mean(), *covering)]

        # The law is stretched about a centre that stays in place: the middle of the quartiles, or else loc.
        if is_loc_free:
            centre, standard_centre = quartiles.mean(), standard_quartiles.mean()
        else:
            centre, standard_centre = loc, 0.0
        matching = np.abs(quartiles - centre).sum() / np.abs(standard_quartiles - standard_centre).sum()
        covering = (extremes - centre) / (standard_extremes - standard_centre)
        return [(centre - stretch * standard_centre, stretch) for stretch in (matching, 3 * matching, *covering)]

    def _cumulative(self, t: Array) -> Array:
        hazard = np.array(0.0 - self.family.logsf(t, *self.values))
        if np.any(early := hazard < 1e-3):
            hazard[early] = -np.log1p(-self.family.cdf(np.asarray(t)[early], *self.values))
        return hazard

    def _log_rate(self, t: Array) -> Array:
        log_density = self.family.logpdf(t, *self.values)
        return np.where(log_density == -np.inf, -np.inf, log_density - self.family.logsf(t, *self.values))

    def _inverse(self, hazard: Array) -> Array:
        return self.family.isf(np.exp(-hazard), *self.values)


def _names(family: stats.rv_continuous) -> list[str]:
    return [*shape_names(family), "loc", "scale"]


def _is_valid(family: stats.rv_continuous, shapes: list[float] | tuple[float, ...]) -> bool:
    return not np.isnan(family.support(*shapes)[0])
