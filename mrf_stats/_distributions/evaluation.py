"""Probabilities, densities and draws."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core import randomness
from .._core.errors import InfeasibleError
from .._core.tables import as_floats, censoring_mask
from .._core.types import Array, FloatArray, Names, Rng, Seed, Size, Summary, Values, Workers
from .._numerics.logspace import quiet
from .._transforms.sampling import draw
from .._transforms.transformed_law import TransformedLaw
from .model import Model


def broadcast_together(name: str, other: Array, x: Array) -> tuple[Array, Array]:
    try:
        if other.shape[-1:] == x.shape[-1:]:
            other, x = np.broadcast_arrays(other, x)
            return other, x
    except ValueError:
        pass
    raise ValueError(
        f"{name} has shape {other.shape}, which does not go with x of shape {x.shape}; give it that shape."
    )


class Evaluation(Model):
    def _start(self, joint: TransformedLaw, names: Names, seed: Seed) -> None:
        self._transformed, self._dim, self._names = joint, joint.law.dim, names
        self._source = randomness.as_source("seed", seed)

    def support(self) -> tuple[Summary, Summary]:
        """The lower and the upper ends of each margin."""
        low, high = self._transformed.transform.support()
        return self._vector(low), self._vector(high)

    @quiet
    def logsf(self, x: ArrayLike) -> Values:
        """The log of `sf`, finite far into the tail."""
        x = self._points("x", x)
        return self._transformed.logsf(x.reshape(-1, self._dim)).reshape(x.shape[:-1])[()]

    @quiet
    def sf(self, x: ArrayLike) -> Values:
        """The probability that every component exceeds its value. This is not ``1 - cdf``.

        Parameters
        ----------
        x : array_like, shape (..., d)

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> MRFPareto(2, 1.0).sf([[1, 2], [0, 1]])
        array([0.25, 0.5 ])
        """
        return np.exp(self.logsf(x))

    def _log_box(self, x: ArrayLike, lower_limit: ArrayLike | None) -> Array:
        high = self._points("x", x)
        low = (
            np.full(self._dim, -np.inf)
            if lower_limit is None
            else as_floats("lower_limit", self._beside("lower_limit", lower_limit, x))
        )
        low, high = broadcast_together("lower_limit", low, high)
        if np.any(low > high) and np.any((low > high) & (low > self._transformed.transform.support()[0])):
            where = np.argwhere(low > high)[0]
            raise ValueError(
                f"lower_limit={low[tuple(where)]:g} is above x={high[tuple(where)]:g} at {where.tolist()}; swap them."
            )
        return self._transformed.log_box(low.reshape(-1, self._dim), high.reshape(-1, self._dim)).reshape(
            high.shape[:-1]
        )

    @quiet
    def cdf(self, x: ArrayLike, *, lower_limit: ArrayLike | None = None) -> Values:
        """The probability that no component exceeds its value, accurate in relative terms.

        Parameters
        ----------
        x : array_like, shape (..., d)
        lower_limit : array_like, shape (..., d), optional
            Gives the probability of the box ``lower_limit < X <= x``.

        Warns
        -----
        ApproximationWarning
            Where only a fixed simulation is feasible; it states the error.

        Examples
        --------
        >>> from mrf_stats import Exposure, MOExponential
        >>> f"{MOExponential(Exposure.common_shock(2), [1, 2, 0.5]).cdf([1e-20, 1e-20]):.1e}"
        '5.0e-21'
        """
        return np.exp(self._log_box(x, lower_limit))[()]

    @quiet
    def logcdf(self, x: ArrayLike, *, lower_limit: ArrayLike | None = None) -> Values:
        """The log of `cdf`."""
        result = self._log_box(x, lower_limit)
        if lower_limit is None and np.any(lost := result == -np.inf):
            law, transform = self._transformed
            z = transform.forward(self._points("x", x)[lost])
            if np.any(np.all([law.margin(i)._cumulative(z[:, i]) > 0 for i in range(self._dim)], axis=0)):
                raise InfeasibleError("This probability is below 1e-295, where its log is lost; cdf gives 0 there.")
        return result[()]

    def _logpdf(self, x: Array, censored: Array | None, singular: bool) -> Values:
        mask = np.zeros(self._dim, bool) if censored is None else censored
        observed, x = broadcast_together("censored", ~mask, x)
        flat = x.reshape(-1, self._dim), observed.reshape(-1, self._dim)
        return quiet(self._transformed.logpdf)(*flat, bool(singular)).reshape(x.shape[:-1])[()]

    def logpdf(self, x: ArrayLike, *, censored: ArrayLike | None = None, singular: bool = True) -> Values:
        """The log of `pdf`, finite far into the tail."""
        mask = None if censored is None else censoring_mask(self._beside("censored", censored, x))
        return self._logpdf(self._points("x", x), mask, singular)

    @quiet
    def pdf(self, x: ArrayLike, *, censored: ArrayLike | None = None, singular: bool = True) -> Values:
        """The density, with one dimension for each distinct event.

        Transform that are equal after scaling are one event if some factor can hit them all at once.
        An event is measured along its lowest-numbered member.

        Parameters
        ----------
        x : array_like, shape (..., d)
        censored : array_like of bool, shape (..., d), optional
            True where only ``X > x`` is known.
        singular : bool
            If False, equal coordinates too get the density of the absolutely continuous part.

        Examples
        --------
        >>> from mrf_stats import Exposure, MOExponential
        >>> model = MOExponential(Exposure.common_shock(2), [1, 2, 0.5])
        >>> model.pdf([[0.1, 0.2], [0.2, 0.2]]).round(4)
        array([1.372 , 0.2483])
        >>> round(float(model.pdf([0.1, 0.2], censored=[False, True])), 4)
        0.5488
        """
        return np.exp(self.logpdf(x, censored=censored, singular=singular))

    def rvs(
        self,
        size: Size = None,
        random_state: Seed = None,
        *,
        rng: Rng = None,
        workers: Workers = 1,
        as_frame: bool = False,
    ) -> FloatArray | pd.DataFrame:
        """Exact draws, of shape ``size + (d,)``.

        Parameters
        ----------
        size : int or tuple of int, optional
        random_state : int, Generator or RandomState, optional
            By default the object's own.
        rng : optional
            Instead, anything that `numpy.random.default_rng` takes.
        workers : int or concurrent.futures.Executor
            Threads or an executor; the draws do not depend on it.
        as_frame : bool
            Return a ``DataFrame`` with a row per draw.

        Examples
        --------
        >>> from mrf_stats import MSMVE_F1, Stable
        >>> MSMVE_F1(3, Stable(0.5)).rvs((4, 1), random_state=0).shape
        (4, 1, 3)
        """
        shape = randomness.as_shape(size, self._dim)
        if as_frame and len(shape) > 1:
            raise ValueError(f"size={size!r} has several axes, but a frame has one row per draw; pass one integer.")
        entropy = randomness.draw_entropy(self._source, random_state, rng)
        return self._sample(
            draw(self._transformed, int(np.prod(shape, dtype=object)), entropy, workers), shape, as_frame
        )
