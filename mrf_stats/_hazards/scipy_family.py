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

# The shapes that a search may start from. The unusual ones are for data that none of the others suit.
_POSITIVE_SHAPES = (1.0, 0.4, 2.5, 6.0)
_REAL_SHAPES = (0.01, -0.3, 0.3)
_UNUSUAL_POSITIVE_SHAPES = (0.1, 30.0, 1e-3, 1e3)
_UNUSUAL_REAL_SHAPES = (1e-6, -2.0, 2.0, -30.0, 30.0)
_MOST_SHAPES = 256  # combinations that are tried, as their number grows exponentially with a family's shapes
_TAIL = 1e-4  # the probability that a law which is placed to cover a value leaves beyond it
_WIDENING = 3  # how many times wider than the quartiles suggest one of the starts is
_NEGATIVE_OFFSET = 0.1  # makes the value that tests for negative shapes negative even if the shape is 0
_SMALL_HAZARD = 1e-3  # below this the hazard comes from the cdf, since log sf may have lost digits


class Landmarks(NamedTuple):
    """What places a law on a column: its quartiles, the cumulative hazards there, and its least and greatest value."""

    quartiles: Array
    hazards: Array
    extremes: Array


@dataclass(frozen=True, eq=False)
class FamilyHazard(CumulativeHazard):
    """The cumulative hazard of a member of a scipy family, with a record of which of its parameters a fit varies."""

    family: stats.rv_continuous
    values: tuple[float, ...]  # the shapes, then loc and scale
    is_real: tuple[bool, ...]  # whether each value may be negative
    varied: tuple[int, ...]  # the indices of the values that are parameters of the fit
    is_given: bool  # whether the values are the user's, and not placeholders

    @classmethod
    def of(cls, name: str, margin: Frozen) -> "FamilyHazard":
        """The hazard of the argument ``name``, a family or a frozen law. ``loc`` is held if it starts the support."""
        recipe = scipy_recipe(margin)
        if recipe is not None:
            margin = recipe.freeze()
        family = getattr(margin, "dist", stats.norm if margin is stats.Normal else margin)
        if not isinstance(family, stats.rv_continuous):
            raise WrongTypeError(
                f"{name}={brief(margin)} cannot be fitted; pass a continuous scipy family such as scipy.stats.lomax, "
                "or a frozen one to start from. For a HazardCurve, fit to ranks and then call with_margins."
            )
        is_given = hasattr(margin, "dist")
        values = _frozen_values(margin) if is_given else _placeholder_values(family)
        *shapes, _, scale = values
        if not (_is_valid(family, shapes) and scale > 0):
            raise ValueError(f"{name} has no valid parameters to start from; freeze {family.name} with valid ones.")
        is_real = [_may_be_negative(family, shapes, k) for k in range(len(shapes))]
        starts_at_loc = family.support(*shapes)[0] == 0
        varied = [k for k, key in enumerate(_parameter_names(family)) if key != "loc" or not starts_at_loc]
        return cls(family, values, (*is_real, True, False), tuple(varied), is_given)

    @property
    def frozen(self) -> Frozen:
        """The frozen scipy distribution with these values."""
        *shapes, loc, scale = self.values
        return self.family(*shapes, loc=loc, scale=scale)

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.family.support(*self.values)
        return float(low), float(high)

    @property
    def holds_loc(self) -> bool:
        """Whether ``loc`` is no parameter of the fit, because the support starts there."""
        return len(self.values) - 2 not in self.varied

    def _numbers(self) -> list[Number]:
        """The name, value and domain of each of the scipy family's parameters that a fit varies."""
        names = _parameter_names(self.family)
        return [Number(names[k], self.values[k], REAL if self.is_real[k] else POSITIVE) for k in self.varied]

    def _with_numbers(self, values: Iterator[float]) -> "FamilyHazard":
        """A copy in which the parameters that a fit varies are taken, in order, from ``values``."""
        new_values = (next(values) if k in self.varied else held for k, held in enumerate(self.values))
        return replace(self, values=tuple(new_values))

    def candidates(self, landmarks: Landmarks, free: Collection[int], unusual_shapes: bool) -> Iterator["FamilyHazard"]:
        """Starts for a fit: members of the family with a few shapes, each placed on the ``landmarks`` in a few ways.

        Only the values whose indices are in ``free`` change.
        """
        choices = [
            _trial_shapes(self.is_real[k], unusual_shapes) if k in free else (shape,)
            for k, shape in enumerate(self.values[:-2])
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
        """Pairs of loc and scale from which to start a fit of the law with these ``shapes``.

        ``landmarks`` summarises the data. The law meets their quartiles, is wider, or just covers their least or
        greatest value. ``free`` holds the positions in (*shapes, loc, scale) of the parameters that may change.
        """
        loc, scale = self.values[-2:]
        is_loc_free = len(shapes) in free
        is_scale_free = len(shapes) + 1 in free
        if not (is_loc_free or is_scale_free):
            return [(loc, scale)]
        quartiles, extremes = landmarks.quartiles, landmarks.extremes
        survivals = np.append(np.exp(-landmarks.hazards), [1 - _TAIL, _TAIL])
        standard_quartiles, standard_extremes = self.family.isf(survivals, *shapes).reshape(2, 2)

        if not is_scale_free:
            covering_locs = extremes - scale * standard_extremes
            matching_loc = quartiles.mean() - scale * standard_quartiles.mean()
            return [(shift, scale) for shift in (matching_loc, covering_locs.mean(), *covering_locs)]

        # The law is stretched about a centre that stays in place: the middle of the quartiles, or else loc.
        if is_loc_free:
            centre, standard_centre = quartiles.mean(), standard_quartiles.mean()
        else:
            centre, standard_centre = loc, 0.0
        matching_scale = np.abs(quartiles - centre).sum() / np.abs(standard_quartiles - standard_centre).sum()
        covering_scales = (extremes - centre) / (standard_extremes - standard_centre)
        scales = (matching_scale, _WIDENING * matching_scale, *covering_scales)
        return [(centre - stretch * standard_centre, stretch) for stretch in scales]

    def _cumulative(self, t: Array) -> Array:
        """-log sf(t), taken as -log(1 - cdf(t)) where it is small."""
        hazard = np.array(0.0 - self.family.logsf(t, *self.values))
        is_small = hazard < _SMALL_HAZARD
        if np.any(is_small):
            hazard[is_small] = -np.log1p(-self.family.cdf(np.asarray(t)[is_small], *self.values))
        return hazard

    def _log_rate(self, t: Array) -> Array:
        """log(pdf(t) / sf(t)); -inf wherever the density is 0."""
        log_density = self.family.logpdf(t, *self.values)
        return np.where(log_density == -np.inf, -np.inf, log_density - self.family.logsf(t, *self.values))

    def _inverse(self, hazard: Array) -> Array:
        return self.family.isf(np.exp(-hazard), *self.values)


def _parameter_names(family: stats.rv_continuous) -> list[str]:
    return [*shape_names(family), "loc", "scale"]


def _frozen_values(frozen: Frozen) -> tuple[float, ...]:
    """The shapes, loc and scale of a frozen law, whether they were passed by position, by keyword or not at all."""
    names = _parameter_names(frozen.dist)
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args)) | frozen.kwds
    return tuple(float(given[name]) for name in names)


def _placeholder_values(family: stats.rv_continuous) -> tuple[float, ...]:
    """Stand-in parameters (*shapes, loc 0, scale 1): the first valid shapes among a few positive trials, or NaNs."""
    combinations = islice(product(_POSITIVE_SHAPES, repeat=family.numargs), _MOST_SHAPES)
    valid = (shapes for shapes in combinations if _is_valid(family, shapes))
    return (*next(valid, [np.nan] * family.numargs), 0.0, 1.0)


def _trial_shapes(is_real: bool, unusual: bool) -> tuple[float, ...]:
    """The starting values that a fit tries for one shape parameter, which may be negative if ``is_real``.

    ``unusual`` asks for the more extreme ones.
    """
    if unusual:
        return _UNUSUAL_REAL_SHAPES if is_real else _UNUSUAL_POSITIVE_SHAPES
    return _REAL_SHAPES if is_real else _POSITIVE_SHAPES


def _may_be_negative(family: stats.rv_continuous, shapes: list[float], k: int) -> bool:
    """Whether the family still accepts ``shapes`` when the k-th is made negative."""
    return _is_valid(family, [*shapes[:k], -abs(shapes[k]) - _NEGATIVE_OFFSET, *shapes[k + 1 :]])


def _is_valid(family: stats.rv_continuous, shapes: list[float] | tuple[float, ...]) -> bool:
    """Whether the family accepts these shapes. scipy reports a support of NaN if it does not."""
    return not np.isnan(family.support(*shapes)[0])
