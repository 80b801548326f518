"""From times to the standard scale under proportional hazards: a transform that varies by row."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._core.types import Array
from .._laws.base import Law
from .._numerics.logspace import TINY
from .._transforms.base import Transform
from .baselines import Baseline


@dataclass(frozen=True, eq=False)
class Proportional(Transform):
    """z = exp(x . beta) H(t), which suits frailties; start-stop rows get H(t) - H(start).

    Arrays have the shape (clusters, members), and ``design`` has the covariates before that. The ``numbers`` are
    the baseline's for each stratum in turn, and then beta.
    """

    baseline: Baseline
    design: Array
    strata: Array | None
    start: Array | None
    numbers: Array
    law: Law

    varies_by_row = True

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.design.shape[2]

    @cached_property
    def _split(self) -> tuple[Array, Array]:
        """The baseline's numbers (strata, numbers), and x . beta."""
        own, beta = np.split(self.numbers, [len(self.numbers) - len(self.design)])
        return own.reshape(-1, len(self.baseline.domains)), np.tensordot(beta, self.design, 1)

    def _baseline(self, t: Array, table: Array) -> tuple[Array, Array]:
        """The cumulative hazard at risk and the log rate; a time of 0 or less, or of inf, gives its limit."""
        numbers = table[0] if self.strata is None else table.T[:, self.strata]

        def at(times: Array) -> tuple[Array, Array]:
            inside = np.where((times > 0) & (times < np.inf), times, 1.0)
            hazard, log_rate = self.baseline.hazards(inside, np.log(inside), *numbers)
            return np.where(inside == times, hazard, np.maximum(times, 0.0)), log_rate

        hazard, log_rate = at(t)
        return hazard if self.start is None else np.maximum(hazard - at(self.start)[0], 0.0), log_rate

    @cached_property
    def _last(self) -> list[tuple[Array, Array, Array]]:
        return []

    def _hazards(self, t: Array) -> tuple[Array, Array]:
        """The baseline's, kept between the calls for z, its slope and its scores."""
        if not self._last or self._last[0][0] is not t:
            self._last[:] = [(t, *self._baseline(t, self._split[0]))]
        return self._last[0][1:]

    def forward(self, x: Array) -> Array:
        return self._hazards(x)[0] * np.exp(self._split[1])

    def log_slope(self, x: Array) -> Array:
        return self._hazards(x)[1] + self._split[1]

    def scores(self, x: Array, by_log_z: Array, leaders: Array, nodes: Array) -> Array:
        """The baseline's numbers act on each value alone, so one difference serves all strata."""
        table, hazard = self._split[0], self._hazards(x)[0]
        by_hazard, scores = by_log_z / np.maximum(hazard, TINY), np.zeros((len(nodes), len(x)))
        scores[table.size :] = np.einsum("kij,ij->ki", self.design, by_log_z + leaders)
        strata = np.zeros(1, np.intp) if self.strata is None else self.strata

        def gain(moved: Array) -> Array:
            cumulative, log_rate = self._baseline(x, moved) if moved is not table else self._hazards(x)
            return by_hazard * cumulative + leaders * np.exp(np.where(leaders, log_rate - self._hazards(x)[1], 0.0))

        base, offsets = gain(table), nodes[: table.size].reshape(*table.shape, 2)
        for k in np.flatnonzero(offsets.any((0, 2))):
            a, b = offsets[:, k].T
            near, far = (gain(table + step[:, None] * (np.arange(table.shape[1]) == k)) - base for step in (a, b))
            slopes = near * np.nan_to_num(b / a / (b - a))[strata] - far * np.nan_to_num(a / b / (b - a))[strata]
            for level in range(len(table)):
                scores[level * table.shape[1] + k] = np.einsum(
                    "ij->i", slopes if len(table) == 1 else slopes * (strata == level)
                )
        return scores.T

    def with_numbers(self, values: Iterator[float], law: Law) -> "Proportional":
        return replace(self, numbers=np.fromiter(values, float, len(self.numbers)), law=law)

    @property
    def owners(self) -> Array:
        return np.zeros(len(self.numbers), np.intp)

    def rows(self, which: Array | slice) -> "Proportional":
        strata, start = (None if a is None else a[which] for a in (self.strata, self.start))
        return replace(self, design=self.design[:, which], strata=strata, start=start)

    def backward(self, z: Array) -> Array:
        raise NotImplementedError("Only likelihoods are taken under this transform.")

    def restrict(self, components: Array) -> Transform:
        raise NotImplementedError("Only likelihoods of whole clusters are taken under this transform.")

    def key(self, i: int) -> int:
        return i


class OnLoadings(Proportional):
    """z = H(t), and exp(x . beta) multiplies the loadings and private rates; so ties stay at equal times."""

    @property
    def multiples(self) -> Array:
        return np.exp(self._split[1])

    def forward(self, x: Array) -> Array:
        return self._hazards(x)[0]

    def log_slope(self, x: Array) -> Array:
        return self._hazards(x)[1]


class Marginal(Proportional):
    """exp(x . beta) H(t) is each margin's own hazard, so z is where the law's margin reaches that."""

    follows_law = True

    def _by_margin(self, method: str, values: Array) -> Array:
        return np.column_stack([getattr(self.law.margin(i), method)(column) for i, column in enumerate(values.T)])

    def forward(self, x: Array) -> Array:
        return self._by_margin("_inverse", super().forward(x))

    def log_slope(self, x: Array) -> Array:
        return super().log_slope(x) - self._by_margin("_log_rate", self.forward(x))

    def scores(self, x: Array, by_log_z: Array, leaders: Array, nodes: Array) -> Array:
        z, step = self.forward(x), 1e-5
        up, here, down = (self._by_margin("_log_rate", z * np.exp(shift)) for shift in (step, 0.0, -step))
        by_log_hazard = (by_log_z - leaders * (up - down) / (2 * step)) * super().forward(x) / (z * np.exp(here))
        return super().scores(x, np.where(z > 0, by_log_hazard, 0.0), leaders, nodes)
