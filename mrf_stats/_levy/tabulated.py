"""The measure behind a user's Bernstein function: their densities, tabulated and checked against psi."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import nnls

from .._core.types import Array
from .._numerics.logspace import quiet
from .measures import Atoms, Measure

# A Gauss-Legendre rule on [-1, 1], with the matrices from values at its nodes to Legendre coefficients and to slopes.
_NODE_COUNT = 16
_NODES, _WEIGHTS = legendre.leggauss(_NODE_COUNT)
_TO_COEFFICIENTS = np.linalg.inv(legendre.legvander(_NODES, _NODE_COUNT - 1)).T
_DIFFERENTIATE = _TO_COEFFICIENTS @ legendre.legval(_NODES, legendre.legder(np.eye(_NODE_COUNT)))

# The panels of a table.
_SPAN = 50.0  # in log size; what lies beyond acts as a drift or a killing rate
_PANEL_TOLERANCE = 1e-13  # the error allowed on one panel, relative to the whole integral
_MOST_HALVINGS = 41  # ends the refinement at a jump of the density
_MOST_OPEN_PANELS = 2000  # ends the refinement of a density that is rough everywhere
_PLAIN_ORDER = 30  # moments of a higher order need finer panels

# The check against psi.
_PROBES = np.geomspace(1e-4, 1e6, 41)  # the arguments of psi at which it is made
_TOLERANCE = 1e-8  # relative
_LEAST_EXTRA_SHARE = 1e-11  # a drift or killing rate that explains less of psi is dropped

# The driver of family F1.
_RISE_TOLERANCE, _RISE_FLOOR = 1e-9, 1e-300  # the relative and absolute rise in a density that counts as rounding
_FLAT_TOLERANCE = 1e-13  # a density is constant on a panel if it changes by no more than this share
_JUMP_HALF_WIDTH = 1e-7  # a narrower panel is taken to hold a jump of the density
_SERIES_BOUND = 1e-3  # below this, 1 - (1 - exp(-y)) / y cancels, and its series is used

SizeFunction = Callable[[Array], Array]


class _DensityTable(NamedTuple):
    """A density at the Gauss nodes of panels in log size, with a row for each panel."""

    sizes: Array  # (panels, nodes)
    densities: Array  # (panels, nodes)
    half_widths: Array  # (panels, 1), in log size

    def node_masses(self) -> Array:
        """The measure that each node stands for: density(u) * u * the quadrature weight in log u."""
        return self.densities * self.sizes * self.half_widths * _WEIGHTS


def _panels(density: SizeFunction, importance: SizeFunction) -> tuple[Array, Array]:
    """The middles and half-widths of quadrature panels in log jump size, each tiny or with density * importance smooth.

    A panel is halved until the polynomial through its nodes also meets the values at its ends. That test finds even a
    jump that falls outside the nodes.
    """
    middles = np.arange(-_SPAN + 0.5, _SPAN)
    half_widths = np.full(len(middles), 0.5)
    final_middles, final_half_widths = [], []
    for halvings in range(_MOST_HALVINGS + 1):
        sizes = np.exp(middles[:, None] + half_widths[:, None] * np.append(_NODES, [-1, 1]))
        integrand = density(sizes) * importance(sizes)
        coefficients = integrand[:, :-2] @ _TO_COEFFICIENTS
        end_errors = np.abs(legendre.legval([-1, 1], coefficients.T) - integrand[:, -2:]).sum(1)
        if halvings == 0:
            allowed = _PANEL_TOLERANCE * integrand.mean(1).sum()
        must_stop = halvings == _MOST_HALVINGS or len(middles) > _MOST_OPEN_PANELS
        is_final = ~(end_errors * half_widths > allowed) | must_stop
        final_middles.append(middles[is_final])
        final_half_widths.append(half_widths[is_final])
        half_widths = np.tile(half_widths[~is_final] / 2, 2)
        middles = np.tile(middles[~is_final], 2) + half_widths * np.repeat([-1, 1], len(half_widths) // 2)
        if not len(middles):
            break
    return np.concatenate(final_middles), np.concatenate(final_half_widths)


def _levy_kernel(y: Array) -> Array:
    """1 - exp(-y): what a unit mass at u in the Lévy measure adds to the Laplace exponent at x, for y = u x."""
    return -np.expm1(-y)


def _f1_kernel(y: Array) -> Array:
    """1 - (1 - exp(-y)) / y: what jumps of L of size u and unit rate add to a Laplace exponent at x, for y = u x.

    The exponent is that of the integral of max(1 - s, 0) dL(s), where L is a subordinator.
    """
    return np.where(y < _SERIES_BOUND, y / 2 - y**2 / 6 + y**3 / 24, 1 + np.expm1(-y) / y)


def _f2_kernel(y: Array) -> Array:
    """y / (1 + y): what jumps of L of size u and unit rate add to a Laplace exponent at x, for y = u x.

    The exponent is that of the integral of max(-log s, 0) dL(s), where L is a subordinator.
    """
    return y / (1 + y)


class _Bernstein(Protocol):
    """A user's subordinator, which lies in the layer above."""

    def psi(self, x: Array) -> Array: ...

    def levy_density(self, u: Array) -> Array: ...


class Tabulated(Measure):
    """The Lévy measure of a user's subordinator ``owner``, times ``factor``.

    psi is the user's own. All else comes from point masses that tabulate their densities and reproduce psi to 1e-8.
    """

    has_infinite_mean = False  # the table of sizes ends

    def __init__(self, owner: _Bernstein, factor: float = 1.0) -> None:
        self._owner = owner
        self._factor = factor

    def scaled(self, factor: float) -> "Tabulated":
        return Tabulated(self._owner, self._factor * factor)

    def psi(self, x: Array | float) -> Array:
        """The factor times the user's Laplace exponent. It is 0 at 0, where the user's formula is not called."""
        x = np.asarray(x, dtype=float)
        exponent = np.asarray(self._owner.psi(np.where(x == 0, 1.0, x)), float)
        return np.where(x == 0, 0.0, self._factor * exponent)

    def _density(self, method: str) -> SizeFunction:
        """The density named ``method`` of the user's subordinator, times this measure's constant factor, as a function.

        The function takes NaN for 0 and refuses negative values.
        """

        def density(sizes: Array) -> Array:
            densities = np.nan_to_num(np.asarray(getattr(self._owner, method)(sizes), dtype=float))
            if np.any(densities < 0):
                raise ValueError(f"{type(self._owner).__name__}.{method} is negative somewhere; correct it.")
            return self._factor * np.broadcast_to(densities, sizes.shape)

        return density

    def _checked_atoms(self, sizes: Array, rates: Array, kernel: SizeFunction, method: str) -> Atoms:
        """Point masses at these jump sizes and rates, plus a tiny and a huge one for any drift and killing.

        Those two are inferred from psi, the user's Laplace exponent. The sum of rate * kernel(size * x) over the masses
        must reproduce psi(x); otherwise ValueError blames the user's ``method``.
        """
        is_positive = rates > 0
        sizes, rates = sizes[is_positive], rates[is_positive]
        target = self.psi(_PROBES)
        unexplained = 1 - kernel(_PROBES[:, None] * sizes) @ rates / target

        extra_sizes = np.exp([-_SPAN - 1, _SPAN + 1])
        basis = kernel(_PROBES[:, None] * extra_sizes) / target[:, None]
        extra_shares = nnls(basis / basis.max(0), unexplained)[0]
        extra_rates = np.where(extra_shares > _LEAST_EXTRA_SHARE, extra_shares, 0) / basis.max(0)
        error = np.abs(unexplained - basis @ extra_rates).max()
        if not error < _TOLERANCE:
            raise ValueError(
                f"{type(self._owner).__name__}.{method} reproduces psi only to {error:.1g}, not {_TOLERANCE:g}; "
                "check that they describe the same Bernstein function, and that psi keeps its accuracy near 0."
            )
        is_needed = extra_rates > 0
        return Atoms(np.log(np.append(sizes, extra_sizes[is_needed])), np.log(np.append(rates, extra_rates[is_needed])))

    def _tabulate(self, method: str, importance: SizeFunction) -> _DensityTable:
        """The user's density ``method`` at quadrature nodes that resolve density * importance in log jump size."""
        density = self._density(method)
        middles, half_widths = _panels(density, importance)
        sizes = np.exp(middles[:, None] + half_widths[:, None] * _NODES)
        return _DensityTable(sizes, density(sizes), half_widths[:, None])

    @cached_property
    @quiet
    def _levy_table(self) -> _DensityTable:
        """The Lévy density g, at the nodes of quadrature panels that resolve the integral of u / (1 + u) * g(u) du."""
        return self._tabulate("levy_density", importance=lambda u: u * u / (1 + u))

    @cached_property
    @quiet
    def _atoms(self) -> Atoms:
        """The Lévy measure as point masses, at the quadrature nodes where its density is tabulated."""
        table = self._levy_table
        return self._checked_atoms(table.sizes, table.node_masses(), _levy_kernel, "levy_density")

    @quiet
    def _finer_atoms(self, parts: int) -> Atoms:
        """The Lévy measure as point masses at quadrature nodes, with each panel of nodes cut into equal ``parts``."""
        table = self._levy_table
        nodes = ((2 * np.arange(parts)[:, None] + 1 + _NODES) / parts - 1).ravel()  # on [-1, 1]
        sizes = table.sizes[:, :1] * np.exp(table.half_widths * (nodes - _NODES[0]))
        rates = self._density("levy_density")(sizes) * sizes * table.half_widths * np.tile(_WEIGHTS, parts) / parts
        return self._checked_atoms(sizes, rates, _levy_kernel, "levy_density")

    @property
    def tempering(self) -> float:
        return self._atoms.tempering

    def nodes(self, least: float, total: float, order: int) -> tuple[Array, Array]:
        return self._atoms.nodes(least, total, order)

    def psi_gain(self, base: Array | float, extra: Array | float) -> Array:
        return self._atoms.psi_gain(base, extra)

    def log_moments(self, y: Array, most: int) -> Array:
        """The logs of the integrals of u^n exp(-u y) nu(du), for n = 1..most on a new first axis.

        High orders get finer atoms, since the integrand of the n-th is only n^-1/2 wide in log u.
        """
        if most <= _PLAIN_ORDER:
            return self._atoms.log_moments(y, most)
        parts = int(np.sqrt(most / _PLAIN_ORDER)) + 1
        return self._finer_atoms(parts).log_moments(y, most)

    def draw_lethal(self, rng: np.random.Generator, alive: Array) -> tuple[Array, Array]:
        return self._atoms.draw_lethal(rng, alive)

    def sparing(self, loading: float) -> Atoms:
        return self._atoms.sparing(loading)

    def draw_hitting(self, rng: np.random.Generator, loadings: Array, n: int) -> Array:
        return self._atoms.draw_hitting(rng, loadings, n)

    def has_levy_density(self) -> bool:
        """Whether the user's class defines ``levy_density``."""
        try:
            self._owner.levy_density(np.ones(1))
        except NotImplementedError:
            return False
        return True

    @quiet
    def f1_drivers(self) -> list[Measure]:
        """The one measure that drives family F1, as atoms: -u dg(u) for the Lévy density g, which must not rise."""
        sizes, densities, half_widths = self._levy_table
        by_size = densities.ravel()[np.argsort(sizes.ravel())]
        if np.any(np.diff(by_size) > _RISE_TOLERANCE * by_size[:-1] + _RISE_FLOOR):
            raise ValueError("family F1 needs a non-increasing Lévy density (the Jurek class), but this one rises")
        rates = -(densities @ _DIFFERENTIATE) * _WEIGHTS * sizes
        is_flat = np.abs(densities[:, 0] - densities[:, -1]) <= _FLAT_TOLERANCE * densities[:, 0]
        rates[is_flat] = 0

        # A jump of g has no derivative, so the whole fall across its panel goes on one atom.
        has_jump = half_widths[:, 0] < _JUMP_HALF_WIDTH
        panel_ends = sizes[has_jump, :1] * np.exp(half_widths[has_jump] * ([-1, 1] - _NODES[0]))
        before, after = self._density("levy_density")(panel_ends).T
        middle = _NODE_COUNT // 2
        rates[has_jump] = 0
        rates[has_jump, middle] = (before - after) * sizes[has_jump, middle]
        return [self._checked_atoms(sizes, rates, _f1_kernel, "levy_density")]

    @quiet
    def f2_driver(self) -> Atoms:
        """The measure that drives family F2, as atoms: the user's Stieltjes measure, with each s moved to u = 1 / s."""
        table = self._tabulate("stieltjes_density", importance=lambda s: s / (1 + s))
        return self._checked_atoms(1 / table.sizes, table.node_masses(), _f2_kernel, "stieltjes_density")
