"""Margins whose parameters a fit varies together with those of the law."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from .._core.types import Array
from .._hazards.base import CumulativeHazard
from .._hazards.scipy_family import FamilyHazard
from .._laws.base import Law
from .._numerics.differences import first_differences
from .base import Transform

_KEPT_COLUMNS = 8
_Known = dict[Hashable, tuple[Array, Array]]


class FittedMargins(Transform):
    """z_i = own_i^-1(H_i(x_i)), where own_i is the law's margin and H_i the hazard of a scipy family."""

    follows_law = True

    def __init__(
        self, own: Sequence[CumulativeHazard], new: Sequence[FamilyHazard], known: _Known | None = None
    ) -> None:
        self._own, self.new, self.dim, self._known = own, new, len(own), {} if known is None else known

    def _hazard_and_rate(self, i: int, x: Array) -> tuple[Array, Array]:
        """The latest are kept for all copies, as most steps of a fit leave most margins as they are."""
        new, known = self.new[i], self._known
        key = i, new.values, x.shape, x.tobytes()
        known[key] = found = known.pop(key, None) or (new._cumulative(x), new._log_rate(x))
        if len(known) > _KEPT_COLUMNS * self.dim:
            known.pop(next(iter(known)), None)
        return found

    def _standardised(self, i: int, hazard: Array, log_rate: Array) -> tuple[Array, Array]:
        z = self._own[i]._inverse(hazard)
        return z, np.where(log_rate == -np.inf, -np.inf, log_rate - self._own[i]._log_rate(z))

    def _both(self, x: Array) -> Array:
        return np.stack([self._standardised(i, *self._hazard_and_rate(i, x[..., i])) for i in range(self.dim)], axis=-1)

    def forward(self, x: Array) -> Array:
        return self._both(x)[0]

    def log_slope(self, x: Array) -> Array:
        return self._both(x)[1]

    def backward(self, z: Array) -> Array:
        return np.stack([self.new[i]._inverse(own._cumulative(z[..., i])) for i, own in enumerate(self._own)], axis=-1)

    def restrict(self, components: Array) -> "FittedMargins":
        return FittedMargins([self._own[i] for i in components], [self.new[i] for i in components])

    def key(self, i: int) -> int:
        return i

    def support(self) -> tuple[Array, Array]:
        low, high = np.array([margin.support for margin in self.new]).T
        return low, high

    def with_numbers(self, values: Iterator[float], law: Law) -> "FittedMargins":
        own = [law.margin(i) for i in range(self.dim)]
        return FittedMargins(own, [margin._with_numbers(values) for margin in self.new], self._known)

    @property
    def owners(self) -> Array:
        return np.repeat(np.arange(self.dim), [len(margin.varied) for margin in self.new])

    def scores(self, x: Array, by_log_z: Array, leaders: Array, nodes: Array) -> Array:
        """A margin moves only its own column, so differences of that column are cheap."""
        scores = np.zeros((len(x), len(nodes)))
        for i, margin in enumerate(self.new):
            places, values = np.flatnonzero(self.owners == i), np.array([n.value for n in margin._numbers()])
            wanted = nodes[places, 0] != 0

            def gain(point: Array, i: int = i, values: Array = values, wanted: Array = wanted) -> Array:
                values[wanted] = point
                moved = self.new[i]._with_numbers(iter(values.tolist()))
                z, log_slope = self._standardised(i, moved._cumulative(x[:, i]), moved._log_rate(x[:, i]))
                of_law = np.where(by_log_z[:, i] != 0, by_log_z[:, i] * np.log(z), 0.0)
                return of_law + np.where(leaders[:, i], log_slope, 0.0)

            if wanted.any():
                point = values[wanted]
                scores[:, places[wanted]] = first_differences(gain, point, gain(point), nodes[places[wanted]])
        return scores
