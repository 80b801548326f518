"""A function of time that refuses very early or very late times, turned into one that gives NaN for them.

An integral or a root search visits far tails that add nothing to its result. It can work round NaN there, whereas a
refusal would end it.
"""

from collections.abc import Callable

import numpy as np

from .._core.errors import InfeasibleError, warnings_ignored
from .._core.types import Array

_RESOLUTION = 0.2  # in the log of the time since the origin, to which the ends of the reach are found
_FIRST_STEP = 2.0  # likewise; each further step outwards is twice as long
_LOG_RANGE = 700.0  # of the floats, to either side


class WithinReach:
    """The values of ``f`` at a vector of times, with NaN outside the stretch around ``origin + wait`` that it accepts.

    That stretch runs from ``shortest`` to ``longest`` after the origin. It is sought only when ``f`` first refuses.
    A refusal inside it is passed on.
    """

    def __init__(self, f: Callable[[Array], Array], origin: float, wait: float) -> None:
        self._f = f
        self._origin = origin
        self._log_wait = np.log(wait or 1.0)
        self.shortest, self.longest = 0.0, np.inf
        self.is_limited = False

    def __call__(self, t: Array) -> Array:
        if not self.is_limited:
            try:
                return self._f(t)
            except InfeasibleError:
                if not self._accepts(self._log_wait):
                    raise
            self.shortest, self.longest = np.exp([self._log_end(-1), self._log_end(1)]).tolist()
            self.is_limited = True
        waits = t - self._origin
        is_lost = ((waits > 0) & (waits < self.shortest * (1 - _RESOLUTION / 10))) | (waits > self.longest)
        is_lost &= t < np.inf
        values = np.full(len(t), np.nan)
        if not is_lost.all():
            values[~is_lost] = self._f(t[~is_lost])
        return values

    def _accepts(self, log_wait: float) -> bool:
        """Whether ``f`` gives a value at the time exp(log_wait) after the origin."""
        try:
            with warnings_ignored():
                self._f(np.array([self._origin + np.exp(log_wait)]))
        except InfeasibleError:
            return False
        return True

    def _log_end(self, side: int) -> float:
        """The log of the shortest (``side`` -1) or longest (+1) accepted wait, a little inside; infinite if none."""
        inside, step = self._log_wait, _FIRST_STEP
        while self._accepts(outside := float(np.clip(inside + side * step, -_LOG_RANGE, _LOG_RANGE))):
            if abs(outside) == _LOG_RANGE:
                return side * np.inf
            inside, step = outside, 2 * step
        while abs(outside - inside) > _RESOLUTION:
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if self._accepts(middle) else (inside, middle)
        return inside if inside == self._log_wait else inside - side * _RESOLUTION
