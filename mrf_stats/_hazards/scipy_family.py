"""A member of a scipy family whose parameters a fit varies. It calls the family directly, as freezing one is slow."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import stats

from .._core.checks import POSITIVE, REAL, brief
from .._core.errors import WrongTypeError
from .._core.parameters import Number
from .._core.types import Array
from .base import CumulativeHazard
from .scipy_laws import Frozen, scipy_recipe, shape_names

_POSITIVE_SHAPES, _REAL_SHAPES = (1.0, 0.4, 2.5, 6.0), (0.01, -0.3, 0.3)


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
            grid = product(_POSITIVE_SHAPES, repeat=family.numargs)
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

    def _numbers(self) -> list[Number]:
        names = _names(self.family)
        return [Number(names[k], self.values[k], REAL if self.is_real[k] else POSITIVE) for k in self.varied]

    def _with_numbers(self, values: Iterator[float]) -> "FamilyHazard":
        return replace(self, values=tuple(next(values) if k in self.varied else v for k, v in enumerate(self.values)))

    def candidates(self, x: Array, hazards: Array) -> Iterator["FamilyHazard"]:
        """Members of a few shapes that pass near two points of a cumulative hazard, each also made wider."""
        yield from [self] * self.is_given
        for shapes in product(*(_REAL_SHAPES if real else _POSITIVE_SHAPES for real in self.is_real[:-2])):
            standard, loc = self.family.isf(np.exp(-hazards), *shapes), self.values[-2]
            is_placed = len(self.values) - 2 in self.varied
            scale = np.ptp(x) / np.ptp(standard) if is_placed else (x.mean() - loc) / standard.mean()
            for wider in (scale * np.array([1.0, 3.0, 30.0])).tolist() if 0 < scale < np.inf else ():
                yield replace(self, values=(*shapes, x.mean() - wider * standard.mean() if is_placed else loc, wider))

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
