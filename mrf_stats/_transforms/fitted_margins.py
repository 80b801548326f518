"""Margins whose parameters a fit varies together with those of the law."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from .._core.types import Array
from .._hazards.base import CumulativeHazard
from .._hazards.scipy_family import FamilyHazard
from .._laws.base import Law
from .._numerics.differences import first_differences
from .equal_hazards import EqualHazards, matched_log_slope, matched_time, matched_values

_CACHED_PER_COMPONENT = 8  # columns of hazards and log rates; it bounds the memory of the cache
_ColumnCache = dict[Hashable, tuple[Array, Array]]  # the most recently used come last


class FittedMargins(EqualHazards):
    """The transform under which x has the law's copula, and ``margins`` from scipy families with free parameters."""

    follows_law = True

    def __init__(
        self,
        law_margins: Sequence[CumulativeHazard],
        margins: Sequence[FamilyHazard],
        cache: _ColumnCache | None = None,
    ) -> None:
        self.law_margins = law_margins
        self.margins = margins
        self.dim = len(law_margins)
        self._cache = {} if cache is None else cache

    def _hazard_and_log_rate(self, i: int, column: Array) -> tuple[Array, Array]:
        """The cumulative hazard and the log rate of margin i at the values in ``column``.

        The copies from `with_numbers` share a cache, as most steps of a fit leave most margins as they are.
        """
        margin = self.margins[i]
        key = i, margin.values, column.shape, column.tobytes()
        hazard_and_log_rate = self._cache.pop(key, None) or (margin._cumulative(column), margin._log_rate(column))
        self._cache[key] = hazard_and_log_rate
        if len(self._cache) > _CACHED_PER_COMPONENT * self.dim:
            self._cache.pop(next(iter(self._cache)), None)
        return hazard_and_log_rate

    def _marginal_hazards(self, x: Array) -> Iterator[Array]:
        return (hazard for hazard, _ in self._marginal_hazards_and_log_rates(x))

    def _marginal_hazards_and_log_rates(self, x: Array) -> Iterator[tuple[Array, Array]]:
        return (self._hazard_and_log_rate(i, x[..., i]) for i in range(self.dim))

    def backward(self, z: Array) -> Array:
        return matched_values(self.law_margins, self.margins, z)

    def restrict(self, components: Array) -> "FittedMargins":
        return FittedMargins([self.law_margins[i] for i in components], [self.margins[i] for i in components])

    def key(self, i: int) -> int:
        """The component's index, since no two components are known to have the same map."""
        return i

    def support(self) -> tuple[Array, Array]:
        low, high = np.array([margin.support for margin in self.margins]).T
        return low, high

    def with_numbers(self, values: Iterator[float], law: Law) -> "FittedMargins":
        """A copy for this law, whose margins take their parameters in turn from ``values``."""
        law_margins = [law.margin(i) for i in range(self.dim)]
        return FittedMargins(law_margins, [margin._with_numbers(values) for margin in self.margins], self._cache)

    @property
    def owners(self) -> Array:
        """The component to which each varied parameter of the margins belongs."""
        return np.repeat(np.arange(self.dim), [len(margin.varied) for margin in self.margins])

    def scores(self, x: Array, by_log_z: Array, leaders: Array, nodes: Array) -> Array:
        """The derivatives of each row's log density in the margins' parameters, of shape (rows, parameters).

        A margin moves only its own column, so differences of that column are cheap.
        """
        scores = np.zeros((len(x), len(nodes)))
        for i in range(self.dim):
            places = np.flatnonzero(self.owners == i)
            is_wanted = nodes[places, 0] != 0
            if is_wanted.any():
                wanted = places[is_wanted]
                scores[:, wanted] = self._margin_scores(
                    i, x[:, i], by_log_z[:, i], leaders[:, i], is_wanted, nodes[wanted]
                )
        return scores

    def _margin_scores(
        self, i: int, x: Array, by_log_z: Array, leaders: Array, is_wanted: Array, nodes: Array
    ) -> Array:
        """The derivatives of each row's log density in those parameters of margin i that ``is_wanted`` marks.

        ``x``, ``by_log_z`` and ``leaders`` are column i of the arguments of `scores`. ``nodes`` has the two offsets of
        each wanted parameter.
        """
        margin, law_margin = self.margins[i], self.law_margins[i]
        parameters = np.array([number.value for number in margin._numbers()])

        def linearised(wanted_parameters: Array) -> Array:
            """Each row's log density up to a constant, with the law's part taken to first order in log z."""
            parameters[is_wanted] = wanted_parameters
            moved = margin._with_numbers(iter(parameters.tolist()))
            z = matched_time(law_margin, moved._cumulative(x))
            log_slope = matched_log_slope(law_margin, z, moved._log_rate(x))
            of_law = np.where(by_log_z != 0, by_log_z * np.log(z), 0.0)
            return of_law + np.where(leaders, log_slope, 0.0)

        current = parameters[is_wanted]
        return first_differences(linearised, current, linearised(current), nodes)
