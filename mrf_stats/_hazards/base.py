"""Cumulative hazards of single lifetimes, with their rates and inverses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._numerics.logspace import HUGE, TINY, log_expm1, log_sum, softplus
from .._numerics.roots import newton_inverse

UNDERFLOW_HAZARD = 745  # beyond this, the survival probability exp(-H) underflows to 0
_NEGLIGIBLE_HAZARD = 1e-17  # below this, exp(-H) rounds to 1
_LATE_TIME = 1e250  # a hazard that is level from here to HUGE counts as bounded
_UNSEEN_HAZARD = 25  # a hazard that stops above this leaves an infinite lifetime a probability of about 1e-11 at most

# A power is read off at three points. The two estimates that they give must agree to this relative tolerance.
_POWER_TOLERANCE = 1e-9
_RELATIVE_ONSET_GAPS = 2.0 ** np.array([-36, -43, -50])  # after a positive start; the last is a few roundings wide
_ONSET_GAPS_AFTER_ZERO = 10.0 ** -np.outer([100, 20, 10], [1, 2, 3])  # the first row with finite log rates is used
_FLAT_ORDER, _FLAT_GROWTH = (
    5,
    1.1,
)  # an onset's order counts as infinite if it exceeds the first, and grows by the second
_TAIL_STEP = 100.0  # the tail index is read off at hazards of one, two and three times this
_LIGHT_TAIL_RATIO = 0.9  # a tail is lighter than any power if successive steps in log t shrink by more than this

# The search for the time at which a hazard becomes infinite.
_LEAST_RELATIVE_GAP, _GREATEST_GAP = 1e-9, 1e308  # the range after the start that is searched
_SEARCH_ROUNDS, _SEARCH_POINTS = 8, 33  # each round narrows the bracket in log time 32 times
_NEAR_OVERFLOW = 1e290  # a hazard that gets this large before it is inf has merely overflowed

_KNOT_ROUNDING = 1e-15  # the relative distance from a knot within which times count as indistinguishable
_MOST_UNRESOLVED = 1e-6  # the probability that may lie so close to a knot


class CumulativeHazard(ABC):
    """H(t) = -log P(lifetime > t), an increasing function with value 0 at the start. Equal functions compare equal.

    Methods work elementwise. Those that take or give v = log t raise `out_of_range` where the answer depends on times
    beyond the range of floats, unless a subclass overrides them with formulas that hold there.
    """

    _regular_at_zero = False  # whether the rate at 0 is known to be positive and finite
    _is_piecewise_linear = False  # whether the rate is known to be constant between knots

    @abstractmethod
    def _cumulative(self, t: Array) -> Array:
        """The cumulative hazard H(t)."""

    @abstractmethod
    def _log_rate(self, t: Array) -> Array:
        """The log of the hazard rate H'(t)."""

    def _inverse(self, hazard: Array) -> Array:
        """The time at which the cumulative hazard reaches ``hazard``, or inf if it never does.

        The default is Newton's method.
        """

        def log_hazard_and_rate(t: Array, _: Array) -> tuple[Array, Array]:
            return np.log(self._cumulative(t)), self._log_rate(t)

        targets = np.ravel(hazard)
        guess = targets / self._cumulative(np.ones(1))
        return newton_inverse(log_hazard_and_rate, np.log(targets), guess).reshape(np.shape(hazard))

    def _knots(self) -> Array:
        """The times at which the rate jumps."""
        return np.empty(0)

    def _sped_up(self, speed: float) -> "CumulativeHazard | None":
        """This cumulative hazard at speed * t, as a function of t, if that is of the same class; otherwise None."""
        return None

    @property
    def _start(self) -> float:
        """The time from which the hazard is positive; inf if it is always 0."""
        knots = self._knots()
        if not len(knots) and not self._is_bounded:
            return 0.0
        times = np.append(knots, np.inf)
        return times[self._cumulative(times) == 0].max(initial=0)

    @property
    def _end(self) -> float:
        """The time by which the lifetime has surely ended, or inf if there is none.

        It is the first time at which the rate jumps and the cumulative hazard is infinite.
        """
        knots = self._knots()
        if not len(knots):
            return np.inf
        return knots[self._cumulative(knots) == np.inf].min(initial=np.inf)

    @property
    def _is_bounded(self) -> bool:
        """Whether the cumulative hazard stops rising at a finite value, so that the lifetime may be infinite."""
        late, later = self._cumulative(np.array([_LATE_TIME, HUGE]))
        return bool(late == later < np.inf)

    @property
    def _may_be_infinite(self) -> bool:
        """Whether the lifetime is infinite with a probability that is not negligible."""
        return self._is_bounded and bool(self._cumulative(np.array([HUGE]))[0] < _UNSEEN_HAZARD)

    def _cumulative_at_log(self, v: Array) -> Array:
        """The cumulative hazard at the time t = exp(v)."""
        t = np.exp(v)
        any_too_early = np.any((t < TINY) & (v > -np.inf))
        any_too_late = np.any((t > HUGE) & (v < np.inf))
        if any_too_early or any_too_late:
            earliest_hazard, latest_hazard = self._cumulative(np.array([TINY, HUGE]))
            if any_too_early and earliest_hazard > _NEGLIGIBLE_HAZARD:
                raise out_of_range()
            if any_too_late and latest_hazard < UNDERFLOW_HAZARD and not self._is_bounded:
                raise out_of_range()
        return self._cumulative(t)

    def _log_rate_at_log(self, v: Array) -> Array:
        """The log of the hazard rate, per unit of t, at the time t = exp(v)."""
        return self._log_rate(np.clip(np.exp(v), TINY, HUGE))  # beyond these nothing is left to fail

    def _log_inverse(self, hazard: Array) -> Array:
        """The log of the time at which the cumulative hazard reaches ``hazard``."""
        v = np.log(self._inverse(hazard))
        overflowed = (v == np.inf) & (hazard < UNDERFLOW_HAZARD) & ~np.bool(self._is_bounded)
        underflowed = (v == -np.inf) & (hazard > _NEGLIGIBLE_HAZARD)
        if (overflowed | underflowed).any():
            raise out_of_range()
        return v

    def _onset(self, start: float) -> tuple[float, float]:
        """The order p and log c, where the cumulative hazard is H(start + t) ~ c t^p as t -> 0.

        They are read off the rate, c p t^(p - 1). The order is inf if H is flatter than any power, and NaN unless the
        rate shows its power beyond doubt.
        """
        for gaps in [start * _RELATIVE_ONSET_GAPS] if start else _ONSET_GAPS_AFTER_ZERO:
            log_gaps = np.log((start + gaps) - start)  # the gaps that are left after rounding
            log_rates = self._log_rate(start + gaps)
            if not np.isfinite(log_rates).all():
                continue
            outer_order, order = 1 + np.diff(log_rates) / np.diff(log_gaps)
            if abs(order - outer_order) < _POWER_TOLERANCE * order:
                return order, log_rates[2] - (order - 1) * log_gaps[2] - np.log(order)
            is_flat = order > max(_FLAT_GROWTH * outer_order, _FLAT_ORDER)
            return (np.inf if is_flat else np.nan), 0.0
        return np.nan, 0.0

    def _tail_index(self) -> float:
        """The limit of -log sf(t) / log t: inf for tails lighter than any power, and NaN where it is in doubt."""
        log_times = np.log(self._inverse(_TAIL_STEP * np.array([1, 2, 3])))
        first_step, second_step = np.diff(log_times)
        if abs(second_step - first_step) < _POWER_TOLERANCE * second_step:
            return _TAIL_STEP / second_step
        return np.inf if second_step < _LIGHT_TAIL_RATIO * first_step < np.inf else np.nan


def last_finite_hazard(hazard: Callable[[Array], Array], start: float) -> float:
    """The last finite value of a cumulative hazard that jumps to inf at some time after ``start``.

    The result is inf if there is no such jump: the hazard stays finite, overflows, or is inf just after ``start``.
    """
    low, high = np.log([max(_LEAST_RELATIVE_GAP * abs(start), TINY), _GREATEST_GAP])
    is_infinite = np.isinf(hazard(start + np.exp([low, high])))
    if is_infinite.tolist() != [False, True]:
        return np.inf
    for _ in range(_SEARCH_ROUNDS):
        log_gaps = np.linspace(low, high, _SEARCH_POINTS)
        hazards = hazard(start + np.exp(log_gaps))
        last = np.argmax(hazards == np.inf) - 1
        low, high = log_gaps[last : last + 2]
    return np.inf if hazards[last] > _NEAR_OVERFLOW else hazards[last]


def require_resolved(cumulative: Callable[[Array], Array], knots: Array) -> None:
    """Refuse a lifetime with much of its mass so close to a knot that floats cannot tell the times apart."""
    if not len(knots):
        return
    survival_before = np.exp(-cumulative(knots * (1 - _KNOT_ROUNDING)))
    survival_after = np.exp(-cumulative(knots * (1 + _KNOT_ROUNDING)))
    masses = survival_before - survival_after
    if masses.max() > _MOST_UNRESOLVED:
        raise InfeasibleError(
            f"A share {masses.max():.1g} of the lifetimes lies within rounding of {knots[masses.argmax()]:g}, "
            "where their order is lost; use a curve with less mass at the ends of its support."
        )


def out_of_range() -> InfeasibleError:
    """The error to raise when a result depends on times that are too small or too large for floats."""
    return InfeasibleError(
        "This needs lifetimes below 1e-300 or above 1e300, where this model's hazards cannot be evaluated; "
        "use less extreme parameters or points."
    )


@dataclass(frozen=True)
class AtLogs(CumulativeHazard):
    """The hazard ``plain``, with log times in place of times as arguments and results. Its rate is per unit of time."""

    plain: CumulativeHazard

    def _cumulative(self, t: Array) -> Array:
        return self.plain._cumulative_at_log(t)

    def _log_rate(self, t: Array) -> Array:
        return self.plain._log_rate_at_log(t)

    def _inverse(self, hazard: Array) -> Array:
        return self.plain._log_inverse(hazard)


@dataclass(frozen=True)
class LinearHazard(CumulativeHazard):
    """H(t) = t, the hazard of an exponential lifetime."""

    _regular_at_zero = _is_piecewise_linear = True

    def _cumulative(self, t: Array) -> Array:
        return t

    def _log_rate(self, t: Array) -> Array:
        return np.zeros(np.shape(t))

    def _inverse(self, hazard: Array) -> Array:
        return hazard


@dataclass(frozen=True)
class LomaxHazard(CumulativeHazard):
    """H(t) = log(1 + slope * t), the hazard of a Lomax lifetime."""

    slope: float = 1.0

    _regular_at_zero = True

    def _sped_up(self, speed: float) -> "LomaxHazard":
        return LomaxHazard(self.slope * speed)

    def _cumulative(self, t: Array) -> Array:
        """log(1 + slope * t), taken as log slope + log t where the product overflows."""
        hazard = np.log1p(self.slope * t)
        if self.slope <= 1:
            return hazard
        return np.where(hazard < np.inf, hazard, np.log(self.slope) + np.log(t))

    def _log_rate(self, t: Array) -> Array:
        return np.log(self.slope) - self._cumulative(t)

    def _inverse(self, hazard: Array) -> Array:
        return np.expm1(hazard) / self.slope

    def _cumulative_at_log(self, v: Array) -> Array:
        return softplus(v + np.log(self.slope))

    def _log_rate_at_log(self, v: Array) -> Array:
        return np.log(self.slope) - self._cumulative_at_log(v)

    def _log_inverse(self, hazard: Array) -> Array:
        return log_expm1(hazard) - np.log(self.slope)


@dataclass(frozen=True)
class PowerHazard(CumulativeHazard):
    """H(t) = t^power, the hazard of a Weibull lifetime."""

    power: float

    def _cumulative(self, t: Array) -> Array:
        return t**self.power

    def _log_rate(self, t: Array) -> Array:
        return np.log(self.power) + xlogy(self.power - 1, t)

    def _inverse(self, hazard: Array) -> Array:
        return hazard ** (1 / self.power)

    def _cumulative_at_log(self, v: Array) -> Array:
        return np.exp(self.power * v)

    def _log_rate_at_log(self, v: Array) -> Array:
        return np.log(self.power) + (self.power - 1) * v

    def _log_inverse(self, hazard: Array) -> Array:
        return np.log(hazard) / self.power

    def _onset(self, start: float) -> tuple[float, float]:
        """The order p = power and log c = 0, where the cumulative hazard begins as c t^p."""
        return self.power, 0.0


LINEAR = LinearHazard()
LOMAX = LomaxHazard()


@dataclass(frozen=True)
class HazardSum(CumulativeHazard):
    """H(t) = the sum of weight * part(t) over distinct parts: the hazard of the first of independent lifetimes."""

    parts: tuple[tuple[CumulativeHazard, float], ...]

    @classmethod
    def of(cls, parts: Iterable[tuple[CumulativeHazard, float]]) -> "HazardSum":
        """The sum of these (hazard, weight) pairs, with inner sums opened, equal hazards merged and zeros left out."""
        weights: dict[CumulativeHazard, float] = {}
        for part, weight in parts:
            if weight > 0:
                inner_parts = part.parts if isinstance(part, HazardSum) else [(part, 1.0)]
                for inner, inner_weight in inner_parts:
                    weights[inner] = weights.get(inner, 0.0) + float(weight * inner_weight)
        return cls(tuple(weights.items()))

    def _cumulative(self, t: Array) -> Array:
        return sum((weight * part._cumulative(t) for part, weight in self.parts), np.zeros(np.shape(t)))

    def _log_rate(self, t: Array) -> Array:
        """The log of the weighted sum of the parts' rates; -inf for an empty sum."""
        log_rates = [np.log(weight) + part._log_rate(t) for part, weight in self.parts]
        return log_sum(np.array(log_rates), 0) if log_rates else np.full(np.shape(t), -np.inf)

    def _inverse(self, hazard: Array) -> Array:
        """The time at which the cumulative hazard reaches ``hazard``. Only a sum of several needs Newton's method."""
        if not self.parts:
            return np.where(hazard > 0, np.inf, hazard)
        if len(self.parts) == 1:
            part, weight = self.parts[0]
            return part._inverse(hazard / weight)
        return super()._inverse(hazard)

    def _cumulative_at_log(self, v: Array) -> Array:
        return sum((weight * part._cumulative_at_log(v) for part, weight in self.parts), np.zeros(np.shape(v)))

    def _log_rate_at_log(self, v: Array) -> Array:
        """The log of the weighted sum of the summands' hazard rates, at the time t = exp(v)."""
        return log_sum(np.array([np.log(weight) + part._log_rate_at_log(v) for part, weight in self.parts]), 0)

    @property
    def _is_bounded(self) -> bool:
        return all(part._is_bounded for part, _ in self.parts)

    def _knots(self) -> Array:
        return all_knots(part for part, _ in self.parts)


def all_knots(hazards: Iterable[CumulativeHazard]) -> Array:
    """The sorted, distinct times at which the rate of any of these hazards jumps."""
    return np.unique(np.concatenate([np.empty(0), *(hazard._knots() for hazard in hazards)]))


def sole_part(hazard: CumulativeHazard) -> tuple[CumulativeHazard, float]:
    """The (part, weight) of a `HazardSum` that has only one part, and (hazard, 1.0) for any other hazard."""
    return hazard.parts[0] if isinstance(hazard, HazardSum) and len(hazard.parts) == 1 else (hazard, 1.0)
