"""Estimates and intervals for any statistic of a fitted model, by the delta method or from a bootstrap."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from ..._core import limits
from ..._core.checks import as_floats, brief
from ..._core.errors import FitWarning, InfeasibleError, WrongTypeError, warn, warnings_ignored
from ..._core.randomness import Seeded
from ..._core.types import Array
from .estimate import Estimate
from .intervals import moved

_COMMON_SEED = 0  # of every model, so that a statistic that simulates gets the same random numbers each time
_LEAST_VARIANCE = 1e-12  # of a direction, relative to the largest; a smaller one is rounding
_SHORT_STEP = 0.02  # in standard errors
_ROUGH_SHARE = 0.01  # if noise gives more of a variance, its slopes are taken again over one standard error
_WORST_NOISE_SHARE = 0.25  # if noise then gives more, the statistic is refused
_PROBE_MULTIPLE = 1.01  # of a parameter without an error, to see whether the statistic depends on it
_UNCHANGED = 1e-9  # the relative change that counts as none


class Statistic:
    """A user's function of a model, as a function of the parameters from which ``model_at`` builds that model.

    ``value`` is the vector that it gives at the ``estimates``, and ``labels`` name its entries.
    """

    def __init__(self, function: Callable[..., ArrayLike], model_at: Callable[[Array], Seeded], estimates: Array):
        if not callable(function):
            raise WrongTypeError(
                f"statistic={brief(function)} is not callable; pass a function of the model, such as "
                "lambda model: model.min().mean()."
            )
        self._function = function
        self._model_at = model_at
        result = self._result(estimates)
        self.value = np.atleast_1d(as_floats("statistic(model)", result))
        if self.value.ndim > 1:
            raise ValueError(
                f"statistic(model) has shape {self.value.shape}; return a number or a vector, as with np.ravel."
            )
        limits.require(len(self.value), limits.STATISTICS, "The length of statistic(model)", "return fewer values")
        self.labels = result.index if isinstance(result, pd.Series) else pd.RangeIndex(len(self.value))
        if not np.array_equal(self(estimates), self.value, equal_nan=True):
            raise ValueError(
                "statistic gives another value each time, so it has random numbers of its own; give it a fixed seed, "
                "as in random_state=0, or draw from the model that it is passed without any."
            )

    def _result(self, theta: Array) -> ArrayLike:
        """What the user's function returns for the model with these parameters."""
        model = self._model_at(theta)
        model.random_state = _COMMON_SEED
        return self._function(model)

    def __call__(self, theta: Array) -> Array:
        """The statistic at ``theta``. It has already given its warnings at the estimates."""
        with warnings_ignored():
            return np.atleast_1d(as_floats("statistic(model)", self._result(theta)))

    def table(self, errors: Array, lower: Array, upper: Array) -> pd.DataFrame:
        """The result as users get it, with a row for each entry."""
        columns = {"estimate": self.value, "stderr": errors, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=self.labels)


def _directions(covariance: Array) -> Array:
    """Rows d_k with sum_k d_k' d_k = ``covariance``: independent moves of one standard error. NaN counts as 0."""
    known = np.nan_to_num(covariance)
    errors = np.sqrt(np.maximum(np.diag(known), 0))
    variances, axes = np.linalg.eigh(np.nan_to_num(known / np.outer(errors, errors)))
    is_kept = variances > _LEAST_VARIANCE * variances.max(initial=0)
    return (axes[:, is_kept] * np.sqrt(variances[is_kept])).T * errors


class _Slopes(NamedTuple):
    """A statistic's change per standard error, as (directions, entries), and the variance of its rounding or noise."""

    by_direction: Array
    noise: Array


def _central_differences(statistic: Statistic, estimate: Estimate, directions: Array, step: float) -> _Slopes:
    """The slopes over this many standard errors to each side. The noise comes from the second differences."""
    shape = len(directions), len(statistic.value)
    up, down = (np.reshape([statistic(moved(estimate, side * d)) for d in directions], shape) for side in (step, -step))
    second_differences = up + down - 2 * statistic.value
    return _Slopes((up - down) / (2 * step), (second_differences**2).sum(0) / (6 * max(len(directions), 1)))


def _slopes(statistic: Statistic, estimate: Estimate, directions: Array) -> Array:
    """The statistic's change per standard error along each direction, with the shape (directions, entries).

    A statistic that simulates, or moves in steps, is too rough for short differences, and gets long ones.
    """
    slopes, noise = _central_differences(statistic, estimate, directions, _SHORT_STEP)
    noise_in_variance = len(directions) * noise / 2  # for a step of 1
    is_rough = ~(noise_in_variance / _SHORT_STEP**2 < _ROUGH_SHARE * (slopes**2).sum(0)) & np.isfinite(noise)
    if not is_rough.any():
        return slopes
    long_slopes, _ = _central_differences(statistic, estimate, directions, 1.0)
    is_resolved = noise > (_UNCHANGED * statistic.value) ** 2
    if np.any(is_rough & is_resolved & (noise_in_variance > _WORST_NOISE_SHARE * (long_slopes**2).sum(0))):
        raise InfeasibleError(
            "The noise of statistic is too large beside its standard error, even with common random numbers; let it "
            "simulate more, or use bootstrap().estimate(statistic)."
        )
    return np.where(is_rough, long_slopes, slopes)


def _depends_on_undetermined(statistic: Statistic, estimate: Estimate) -> Array:
    """Marks the entries that change with a parameter that was estimated, but has no error and is on no boundary."""
    is_undetermined = np.isnan(np.diag(estimate.covariance)) & ~np.isin(estimate.status, ("fixed", "boundary"))
    depends = np.zeros(len(statistic.value), bool)
    for k in np.flatnonzero(is_undetermined):
        probe = estimate.estimates.copy()
        probe[k] = min(probe[k] * _PROBE_MULTIPLE, estimate.ranges[k][1]) if probe[k] else _PROBE_MULTIPLE - 1
        depends |= ~np.isclose(statistic(probe), statistic.value, rtol=_UNCHANGED, atol=0)
    if depends.any():
        warn(
            "statistic depends on parameters that have no standard error, so it has none either; fix them, or use "
            "bootstrap().estimate(statistic).",
            FitWarning,
        )
    return depends


def by_delta_method(
    statistic: Statistic, estimate: Estimate, level: float, off_boundaries: Sequence[Array]
) -> pd.DataFrame:
    """The table of a statistic, with the variance g' C g for its gradient g and the estimates' covariance C.

    An interval's ends are the statistic's own values where the parameters have moved by z C g / sqrt(g' C g), for the
    normal quantile z. So they lie within its range. ``off_boundaries`` has, for each parameter on a boundary, all the
    parameters at the far end of its profile interval; the changes up to there are added in quadrature.
    """
    z = stats.norm.isf((1 - level) / 2)
    value = statistic.value
    directions = _directions(estimate.covariance)
    slopes = _slopes(statistic, estimate, directions)
    errors = np.sqrt((slopes**2).sum(0))
    ends = np.tile(value, (2, 1))
    for j in np.flatnonzero((errors > 0) & (errors < np.inf)):
        offsets = z * slopes[:, j] @ directions / errors[j]
        ends[:, j] = [statistic(moved(estimate, side * offsets))[j] for side in (-1, 1)]

    far_values = np.reshape([statistic(theta) for theta in off_boundaries], (-1, len(value)))
    errors = np.sqrt(errors**2 + (((far_values - value) / z) ** 2).sum(0))
    lower, upper = (_farthest(value, ends, far_values, side) for side in (-1, 1))
    is_unknown = _depends_on_undetermined(statistic, estimate) | np.isnan(errors)
    return statistic.table(*np.where(is_unknown, np.nan, [errors, lower, upper]))


def _farthest(value: Array, ends: Array, far_values: Array, side: int) -> Array:
    """The lower (``side`` -1) or upper (1) end of an interval around ``value``, from the distances to that side.

    Those to the two ``ends`` and to the ``far_values`` are added in quadrature. The sum is a value that no model gave,
    so it is held back at 0 or 1 if all the others lie on one side of that.
    """
    distances = np.maximum(side * (np.vstack([(side * ends).max(0) * side, far_values]) - value), 0)
    end = value + side * np.sqrt((distances**2).sum(0))
    seen = np.vstack([value, ends, far_values])
    is_positive = seen.min(0) >= 0
    return np.clip(end, np.where(is_positive, 0, -np.inf), np.where(is_positive & (seen.max(0) <= 1), 1, np.inf))


def by_replicates(statistic: Statistic, thetas: Array, level: float) -> pd.DataFrame:
    """The table of a statistic, with its standard deviation and percentile interval over the rows of ``thetas``."""
    values = np.array([statistic(theta) for theta in thetas])
    tail = (1 - level) / 2
    lower = np.quantile(values, tail, axis=0, method="lower")  # which does not interpolate between infinities
    upper = np.quantile(values, 1 - tail, axis=0, method="higher")
    return statistic.table(values.std(0, ddof=1), lower, upper)
