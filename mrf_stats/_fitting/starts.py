"""Starting values at which each margin expects as many failures as were seen, whatever the unit of time."""

import numpy as np
from scipy.optimize import brentq

from .._core.types import Array
from .._transforms.transformed_law import TransformedLaw
from .data import Observations
from .protocol import Parametrisation
from .space import Links

_SAMPLED_ROWS, _ROUNDS = 400, 4


class _Margins:
    def __init__(self, model: Parametrisation, data: Observations) -> None:
        self._model, self._events = model, data.weights @ data.observed / data.weights.sum()
        # Weighted quantiles, so that a weight and repeated rows give the same start.
        self._x = np.empty((_SAMPLED_ROWS, data.dim))
        for i, column in enumerate(data.filled.T):
            order = np.argsort(column)
            levels = (np.arange(_SAMPLED_ROWS) + 0.5) / _SAMPLED_ROWS * data.weights.sum()
            self._x[:, i] = column[order[np.searchsorted(np.cumsum(data.weights[order]), levels)]]
            self._x[-1, i] = self._x[-1, i] or column.max()

    def joint(self, theta: Array, i: int) -> TransformedLaw:
        return self._model.joint(theta, np.array([i]))

    def typical(self, theta: Array) -> float:
        z = np.array([self.joint(theta, i).transform.forward(self._x[:, [i]]).mean() for i in range(len(self._events))])
        return float(np.exp(np.log(z / self._events).mean())) if np.all((z > 0) & (z < np.inf)) else 1.0

    def excess(self, joint: TransformedLaw, i: int, stretch: float = 1.0) -> float:
        """The log of expected over observed failures."""
        return float(np.clip(np.log(-joint.logsf(self._x[:, [i]] / stretch).mean() / self._events[i]), -50, 50))

    def stretch(self, theta: Array, i: int) -> float:
        joint, centre = self.joint(theta, i), np.log(self._x[:, i].mean())
        ends = centre - 40, centre + 40
        if not self.excess(joint, i, np.exp(ends[0])) > 0 > self.excess(joint, i, np.exp(ends[1])):
            return float(np.exp(centre))
        return float(np.exp(brentq(lambda v: self.excess(joint, i, np.exp(v)), *ends, xtol=1e-3)))


def calibrated(model: Parametrisation, data: Observations, links: Links) -> list[Array]:
    margins, rates, starts = _Margins(model, data), model.rate_positions(), []
    scales = {i: place for i, place in model.scale_positions().items() if model.free[place]}
    touched = [np.concatenate([np.empty(0, np.intp), *model.touching(np.array([i]))]) for i in range(data.dim)]
    for theta in model.patterns():
        theta[list(scales.values())] = 1.0
        if scales:
            theta[list(scales.values())] = [margins.stretch(theta, i) for i in scales]
        elif len(rates):
            theta[rates] /= margins.typical(theta)
            for _ in range(_ROUNDS):
                total, count = np.zeros((2, len(theta)))
                for i, places in enumerate(touched):
                    total[places] += np.nan_to_num(margins.excess(margins.joint(theta, i), i))
                    count[places] += 1
                theta[rates] *= np.exp(-np.clip(total / np.maximum(count, 1), -5, 5))[rates]
        starts.append(linked(theta, links))
    return starts


def linked(theta: Array, links: Links) -> Array:
    theta = theta.copy()
    for follower, (leader, multiple) in links.items():
        theta[follower] = theta[leader] * multiple
    return theta


def uncalibrated(model: Parametrisation) -> list[Array]:
    """For ranks, which have no unit."""
    starts, rates = model.patterns(), model.rate_positions()
    for theta in starts:
        theta[rates] /= theta[rates].sum()
    return starts
