"""One component given the value or the survival of others: the conditions are checked here, and then computed."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import as_floats, brief
from .._core.errors import WrongTypeError
from .._core.types import Array, Values
from .._laws.base import NEGLIGIBLE_HAZARD
from .._measures import conditional_means, from_draws
from .._numerics.logspace import HUGE, NEAR_ZERO, limit_at_zero
from .._transforms.lost_tails import LOG_SMALLEST, log_tail_error
from .._univariate.base import UnivariateLaw, out_of_reach
from .dependence import where_known
from .evaluation import Evaluator

_FURTHER_HAZARD = 100  # a conditional mean draws on hazards this far beyond the given one


class PairConditions:
    """The laws of component ``wanted`` given component ``known``, which are positions in the evaluator's law."""

    def __init__(self, evaluator: Evaluator, wanted: int, known: int) -> None:
        self._pair = evaluator.joint.restrict([wanted, known])
        self._wanted = evaluator.margins[wanted]
        self._known = evaluator.margins[known]

    def _values(self, at: ArrayLike | None, above: ArrayLike | None) -> Array:
        """The values of whichever condition was passed, once they are seen to be possible and within reach."""
        if (at is None) == (above is None):
            raise WrongTypeError(f"at={brief(at)} and above={brief(above)}: pass exactly one of them.")
        name = "above" if at is None else "at"
        values = as_floats(name, above if at is None else at)
        if at is None:
            is_possible = self._known.logsf(values) > -np.inf
        else:
            is_possible = (self._known.logpdf(values) > -np.inf) | (values == self._known.a)
        impossible = values[~(is_possible & (values < np.inf) | np.isnan(values))]
        if impossible.size:
            raise ValueError(
                f"{name}={impossible[0]:g} cannot happen to the given component; use a value inside its support."
            )
        for upper in (True,) if at is None else (False, True):
            self._require_tail(1, name, values.ravel(), upper, -np.inf)
        return values

    def _require_tail(self, member: int, name: str, values: Array, upper: bool, floor: float) -> None:
        """Refuse the ``values`` of the argument ``name`` at which a tail of one member of the pair is lost."""
        lost = values[log_tail_error(self._pair.restrict([member]), values[:, None], upper) > floor]
        if lost.size:
            raise out_of_reach("conditional law", f"{name}={lost[0]:g}")

    def sf(self, x: ArrayLike, at: ArrayLike | None, above: ArrayLike | None) -> Values:
        """P(the wanted component > x, given that the known one equals ``at`` or exceeds ``above``)."""

        def log_sf(x: Array, value: Array) -> Array:
            self._require_tail(0, "x", x, True, LOG_SMALLEST)
            pair = self._pair.covering(np.column_stack([x, value]))
            return conditional_means.log_conditional_sf(pair, x, value, at is not None)

        values = self._values(at, above)
        return np.exp(where_known(log_sf, as_floats("x", x), values))

    def mean(self, at: ArrayLike | None, above: ArrayLike | None) -> Values:
        """E[the wanted component, given that the known one equals ``at`` or exceeds ``above``]."""
        values = self._values(at, above)
        given_hazard = -np.nanmin(np.append(self._known.logsf(values), 0))
        pair = self._pair.covering_hazards(NEGLIGIBLE_HAZARD, _FURTHER_HAZARD + given_hazard)
        return where_known(lambda y: conditional_means.conditional_mean(pair, self._wanted, y, at is not None), values)

    def _means(self, values: Array, is_exact: bool) -> Array:
        """The wanted component's means, given that the known one equals, or else exceeds, these unchecked values."""
        return conditional_means.conditional_mean(self._pair, self._wanted, values, is_exact)

    def weighted_mean(self, weight: Callable[[Array], Array]) -> float:
        """E[X weight(Y)] / E[weight(Y)], for the wanted component X and the known one Y."""

        def mean_given(y: Array) -> Array:
            if np.all(y == np.inf):  # never to fail is to outlive the largest time, not to fail at it
                return self._means(np.full(len(y), HUGE), False)
            return self._means(y, True)

        return conditional_means.weighted_premium(weight, self._known, mean_given)


class FurtherConditions(PairConditions):
    """One component of a conditional law given another, which is the same law under one more condition.

    A ratio of densities would be wrong at an atom of the known component. So ``law_given(value, is_exact)`` supplies
    the wanted one's law, given that the known one equals the value, or else exceeds it.
    """

    def __init__(
        self, evaluator: Evaluator, wanted: int, known: int, law_given: Callable[[float, bool], UnivariateLaw]
    ) -> None:
        super().__init__(evaluator, wanted, known)
        self._law_given = law_given

    def _laws(self, values: Array, is_exact: bool) -> Iterator[tuple[Array, UnivariateLaw]]:
        """For each distinct value of the known component: where it stands, and the wanted one's law given it."""
        for value in np.unique(values).tolist():
            yield values == value, self._law_given(value, is_exact)

    def sf(self, x: ArrayLike, at: ArrayLike | None, above: ArrayLike | None) -> Values:
        def survival(x: Array, values: Array) -> Array:
            chances = np.empty(len(x))
            for places, law in self._laws(values, at is not None):
                chances[places] = law.sf(x[places])
            return chances

        values = self._values(at, above)
        return where_known(survival, as_floats("x", x), values)

    def _means(self, values: Array, is_exact: bool) -> Array:
        """The wanted component's means, given that the known one equals, or else exceeds, each of the ``values``."""
        if not is_exact and self._wanted._log_never > -np.inf:  # the ratio of survivals sees a life without end
            return super()._means(values, is_exact)
        means = np.empty(len(values))
        for places, law in self._laws(values, is_exact):
            means[places] = law.mean()
        return means

    def mean(self, at: ArrayLike | None, above: ArrayLike | None) -> Values:
        return where_known(lambda values: self._means(values, at is not None), self._values(at, above))

    def weighted_mean(self, weight: Callable[[Array], Array]) -> float:
        """From draws, since the quadrature takes seconds here, unless a sample would miss the wanted one's tail."""
        if from_draws.has_moment(self._pair, 0, 2):
            return from_draws.weighted_mean(self._pair, weight, "quadrature is slow for this conditional law")
        return super().weighted_mean(weight)


def hazard_rates(evaluator: Evaluator, t: Array, i: int, failed: Array, failure_times: Array) -> Values:
    """The rate of component i at the times t, given that those ``failed`` did so at their times and the rest live."""
    transform = evaluator.joint.transform
    dim = transform.dim
    start = transform.support()[0]

    def rates(t: Array) -> Array:
        x = np.repeat(t[:, None], dim, 1)
        x[:, failed] = failure_times
        evaluator.require_tails(x, True, -np.inf)
        joint = evaluator.joint.covering(x)
        observed = np.broadcast_to(np.isin(np.arange(dim), failed), x.shape)
        is_at_start = (x == start) & (start > -np.inf)
        if joint.law.regular_at_zero or not is_at_start.any():
            log_rates = joint.log_rate(x, observed, i)
        else:  # the limit from inside the support
            unit = transform.backward(np.ones(dim)) - start
            near = [joint.log_rate(np.where(is_at_start, start + unit * step, x), observed, i) for step in NEAR_ZERO]
            log_rates = limit_at_zero(np.array(near))
        return np.where(t < start[i], 0.0, np.exp(log_rates))

    return where_known(rates, t)
