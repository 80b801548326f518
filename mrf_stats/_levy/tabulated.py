"""The measure behind a user's Bernstein function: their densities, tabulated and checked against psi."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import nnls

from .._core.types import Array
from .._numerics.logspace import quiet
from .measures import Atoms, Measure

_NODES, _WEIGHTS = legendre.leggauss(16)
_TO_COEFFICIENTS = np.linalg.inv(legendre.legvander(_NODES, 15)).T
_DIFFERENTIATE = _TO_COEFFICIENTS @ legendre.legval(_NODES, legendre.legder(np.eye(16)))
_SPAN = 50.0  # in log size; what lies beyond acts as a drift or a killing rate
_PROBES = np.geomspace(1e-4, 1e6, 41)
_PLAIN_ORDER = 30
_TOLERANCE = 1e-8

Density = Callable[[Array], Array]


def _panels(density: Density, importance: Density) -> tuple[Array, Array]:
    """Middles and half-widths, in log size, of panels on which ``density`` is smooth or that are tiny."""
    middle = np.arange(-_SPAN + 0.5, _SPAN)
    half, kept = np.full(len(middle), 0.5), []
    for depth in range(42):
        sizes = np.exp(middle[:, None] + half[:, None] * np.append(_NODES, [-1, 1]))
        values = density(sizes) * importance(sizes)
        coefficients = values[:, :-2] @ _TO_COEFFICIENTS
        # Comparing with the values at the ends finds a jump that falls outside the nodes.
        miss = np.abs(legendre.legval([-1, 1], coefficients.T) - values[:, -2:]).sum(1)
        if depth == 0:
            allowed = 1e-13 * values.mean(1).sum()
        done = ~(miss * half > allowed) | (depth == 41) | (len(middle) > 2000)
        kept.append((middle[done], half[done]))
        half = np.tile(half[~done] / 2, 2)
        middle = np.tile(middle[~done], 2) + half * np.repeat([-1, 1], len(half) // 2)
        if not len(middle):
            break
    return np.concatenate([part[0] for part in kept]), np.concatenate([part[1] for part in kept])


class _Bernstein(Protocol):
    """A user's subordinator, which lies in the layer above."""

    def psi(self, x: Array) -> Array: ...

    def levy_density(self, u: Array) -> Array: ...


class Tabulated(Measure):
    """Exact in psi; in all else a quadrature of the user's densities that reproduces psi to 1e-8."""

    has_infinite_mean = False  # the table of sizes ends

    def __init__(self, owner: _Bernstein, factor: float = 1.0) -> None:
        self._owner, self._factor = owner, factor

    def scaled(self, factor: float) -> "Tabulated":
        return Tabulated(self._owner, self._factor * factor)

    def psi(self, x: Array | float) -> Array:
        x = np.asarray(x, dtype=float)
        return np.where(x == 0, 0.0, self._factor * np.asarray(self._owner.psi(np.where(x == 0, 1.0, x)), float))

    def _density(self, method: str) -> Density:
        """u -> factor * the owner's density of this name at u."""

        def density(sizes: Array) -> Array:
            values = np.nan_to_num(np.asarray(getattr(self._owner, method)(sizes), dtype=float))
            if np.any(values < 0):
                raise ValueError(f"{type(self._owner).__name__}.{method} is negative somewhere; correct it.")
            return self._factor * np.broadcast_to(values, sizes.shape)

        return density

    def _completed(self, sizes: Array, rates: Array, response: Density, method: str) -> Atoms:
        """Add the drift and killing that psi implies, and check that the whole reproduces psi."""
        sizes, rates, ends = sizes[rates > 0], rates[rates > 0], np.exp([-_SPAN - 1, _SPAN + 1])
        target = self.psi(_PROBES)
        rest = 1 - response(_PROBES[:, None] * sizes) @ rates / target
        basis = response(_PROBES[:, None] * ends) / target[:, None]
        extra = nnls(basis / basis.max(0), rest)[0]
        extra = np.where(extra > 1e-11, extra, 0) / basis.max(0)
        miss = np.abs(rest - basis @ extra).max()
        if not miss < _TOLERANCE:
            raise ValueError(
                f"{type(self._owner).__name__}.{method} reproduces psi only to {miss:.1g}, not {_TOLERANCE:g}; "
                "check that they describe the same Bernstein function, and that psi keeps its accuracy near 0."
            )
        sizes, rates = np.append(sizes, ends[extra > 0]), np.append(rates, extra[extra > 0])
        return Atoms(np.log(sizes), np.log(rates))

    def _tabulate(self, method: str, importance: Density) -> tuple[Array, Array, Array]:
        """Sizes u at Gauss nodes in log u, the density there, and the panels' half widths."""
        density = self._density(method)
        middle, half = _panels(density, importance)
        sizes = np.exp(middle[:, None] + half[:, None] * _NODES)
        return sizes, density(sizes), half[:, None]

    @cached_property
    @quiet
    def _levy_table(self) -> tuple[Array, Array, Array]:
        return self._tabulate("levy_density", lambda u: u * u / (1 + u))

    @cached_property
    @quiet
    def _atoms(self) -> Atoms:
        """nu(du) as point masses: density(u) * u * the quadrature weight in log u."""
        sizes, density, half = self._levy_table
        return self._completed(sizes, density * sizes * half * _WEIGHTS, lambda y: -np.expm1(-y), "levy_density")

    @quiet
    def _finer_atoms(self, parts: int) -> Atoms:
        """With each panel cut into parts, since the integrand of an n-th moment is only n^-1/2 wide."""
        sizes, _, half = self._levy_table
        shifts = ((2 * np.arange(parts)[:, None] + 1 + _NODES) / parts - 1).ravel()
        sizes = sizes[:, :1] * np.exp(half * (shifts - _NODES[0]))
        rates = self._density("levy_density")(sizes) * sizes * half * np.tile(_WEIGHTS, parts) / parts
        return self._completed(sizes, rates, lambda y: -np.expm1(-y), "levy_density")

    @property
    def tempering(self) -> float:
        return self._atoms.tempering

    def nodes(self, least: float, total: float, order: int) -> tuple[Array, Array]:
        return self._atoms.nodes(least, total, order)

    def psi_gain(self, base: Array | float, extra: Array | float) -> Array:
        return self._atoms.psi_gain(base, extra)

    def log_moments(self, y: Array, most: int) -> Array:
        return (
            self._atoms if most <= _PLAIN_ORDER else self._finer_atoms(int(np.sqrt(most / _PLAIN_ORDER)) + 1)
        ).log_moments(y, most)

    def draw_lethal(self, rng: np.random.Generator, alive: Array) -> tuple[Array, Array]:
        return self._atoms.draw_lethal(rng, alive)

    def sparing(self, loading: float) -> Atoms:
        return self._atoms.sparing(loading)

    def draw_hitting(self, rng: np.random.Generator, loadings: Array, n: int) -> Array:
        return self._atoms.draw_hitting(rng, loadings, n)

    def has_levy_density(self) -> bool:
        try:
            self._owner.levy_density(np.ones(1))
        except NotImplementedError:
            return False
        return True

    @quiet
    def f1_drivers(self) -> list[Measure]:
        """The driver is -u dg(u) for the Lévy density g."""
        sizes, density, half = self._levy_table
        profile = density.ravel()[np.argsort(sizes.ravel())]
        if np.any(np.diff(profile) > 1e-9 * profile[:-1] + 1e-300):
            raise ValueError("family F1 needs a non-increasing Lévy density (the Jurek class), but this one rises")
        rates = -(density @ _DIFFERENTIATE) * _WEIGHTS * sizes
        rates[np.abs(density[:, 0] - density[:, -1]) <= 1e-13 * density[:, 0]] = 0
        steps = half[:, 0] < 1e-7  # around a jump of g, put its whole fall on one atom
        ends = self._density("levy_density")(sizes[steps, :1] * np.exp(half[steps] * ([-1, 1] - _NODES[0])))
        rates[steps] = 0
        rates[steps, 8] = (ends[:, 0] - ends[:, 1]) * sizes[steps, 8]

        def response(y: Array) -> Array:
            return np.where(y < 1e-3, y / 2 - y**2 / 6 + y**3 / 24, 1 + np.expm1(-y) / y)

        return [self._completed(sizes, rates, response, "levy_density")]

    @quiet
    def f2_driver(self) -> Atoms:
        sizes, density, half = self._tabulate("stieltjes_density", lambda s: s / (1 + s))
        return self._completed(1 / sizes, density * sizes * half * _WEIGHTS, lambda y: y / (1 + y), "stieltjes_density")
