"""The two legs of a swap on any notional that defaults erode: one name, a basket or a tranche."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._core import limits
from .._core.checks import POSITIVE, REAL, Domain, as_floats, scalar
from .._core.errors import ApproximationWarning, InfeasibleError, warn
from .._core.types import Array
from .._numerics.quadrature import gauss_legendre, integrate
from .._numerics.rising_curves import RisingCurves, approximate_rising

Discount = float | Callable[[Array], ArrayLike]

SPREAD = Domain(
    "in [0, 2] (a fraction; divide basis points by 10,000)", upper=2.0, includes_lower=True, includes_upper=True
)
CLOSED_FORM_TOLERANCE = 1e-11  # the relative accuracy of the legs, for a loss curve that is cheap to evaluate

_FIRST_DISCOUNT_TOLERANCE = 0.01  # how far from 1 a user's discount factor at time 0 may be
_INTEGRAL_TOLERANCE = 1e-11  # the relative accuracy of the quadrature against a loss curve
_NEGLIGIBLE = 1e-300  # stands in for 0, as a divisor and as an absolute tolerance
_DATE_ROUNDING = 1e-12  # a premium date this close to maturity, in relative terms, is the maturity
_ROUGH_NODES = 8  # in each premium period, which gives all the digits of an ordinary swap
_DENSE_CELLS, _CELL_NODES = 1 << 14, 4  # several nodes for each day of a swap of thirty years
_SILENT_GRID_ERROR, _WORST_GRID_ERROR = 1e-6, 1e-3  # relative: past the first a warning, past the second a refusal


def discount_factors(rate: Discount) -> Callable[[Array], Array]:
    """The function t -> discount factor D(t), from a continuously compounded rate or from a user's own function."""
    if not callable(rate):
        interest = scalar("rate", rate, REAL)
        return lambda t: np.exp(-interest * t)

    def discount(t: Array) -> Array:
        """The user's discount factors at a vector of times, checked to be finite and not negative."""
        try:
            factors = np.broadcast_to(as_floats("rate(t)", rate(t)), t.shape)
        except (TypeError, ValueError):  # it may take one time at a time
            factors = np.array([float(as_floats("rate(t)", rate(time))) for time in t.tolist()])
        is_invalid = ~(factors >= 0) | (factors == np.inf)
        if is_invalid.any():
            k = np.argmax(is_invalid)
            raise ValueError(f"rate({t[k]:g})={factors[k]:g} is no discount factor; return finite, positive numbers.")
        return factors

    first_factor = discount(np.zeros(1))[0]
    if abs(first_factor - 1) > _FIRST_DISCOUNT_TOLERANCE:
        raise ValueError(
            f"rate(0)={first_factor:g}, but a function must give discount factors, which start at 1; "
            "for zero rates r(t), pass lambda t: np.exp(-r(t) * t)."
        )
    return discount


def _on_dense_grid(integrand: Callable[[Array, Array], Array], edges: Array, curves: int) -> Array:
    """The integrals of integrand(x, k) over the range of ``edges``, for each k below ``curves``.

    A Gauss rule on many equal cells, also cut at the edges, averages over the integrand's many small steps. A grid with
    half as many cells gives the error. It warns if that matters, and refuses if it is large.
    """
    nodes, weights = gauss_legendre(_CELL_NODES)

    def with_cells(count: int) -> Array:
        cuts = np.union1d(edges, np.linspace(edges[0], edges[-1], count + 1))
        positions = (cuts[:-1, None] + np.diff(cuts)[:, None] * nodes).ravel()
        lengths = (np.diff(cuts)[:, None] * weights).ravel()
        return np.array([lengths @ integrand(positions, np.full(len(positions), k)) for k in range(curves)])

    coarse, fine = with_cells(_DENSE_CELLS // 2), with_cells(_DENSE_CELLS)
    error = np.max(np.abs(fine - coarse) / np.maximum(np.abs(fine), _NEGLIGIBLE))
    if not error < _WORST_GRID_ERROR:
        raise InfeasibleError("rate(t) is too rough to be integrated; pass a smooth function, or one with small steps.")
    if error > _SILENT_GRID_ERROR:
        warn(f"rate(t) has steps, which give each leg a relative error of about {error:.0e}.", ApproximationWarning)
    return fine


def stieltjes_integrals(lost: RisingCurves, worth: Callable[[Array], Array], breaks: Array) -> Array:
    """The integral of worth(t) dF(t) for each curve F in ``lost``, where ``worth`` is smooth but for ``breaks``.

    The variable of integration is a position: the index of one of the curves' panels, plus the share of it that has
    passed. Time itself would not do, since a panel that closes in on a jump is too narrow for times to resolve.
    """
    widths = np.diff(lost.edges)
    final_losses = np.maximum(lost.last, _NEGLIGIBLE)
    break_panels, break_shares = lost.place(breaks[breaks < lost.edges[-1]])
    edges = np.union1d(np.arange(len(lost.edges)), break_panels + break_shares)

    def integrand(positions: Array, curves: Array) -> Array:
        """worth * dF/d(position) / F(end), for each position and the index of its curve."""
        distinct, rows = np.unique(positions, return_inverse=True)
        panel = np.minimum(distinct.astype(np.intp), len(widths) - 1)
        share = distinct - panel
        t = lost.edges[panel] + share * widths[panel]
        return (worth(t)[:, None] * lost.slopes(panel, share) / final_losses)[rows, curves]

    try:
        smooth_part = integrate(integrand, np.tile(edges, (len(final_losses), 1)), _INTEGRAL_TOLERANCE, _NEGLIGIBLE)
    except InfeasibleError:  # as under a discount function with a step for every day
        smooth_part = _on_dense_grid(integrand, edges, len(final_losses))
    return np.maximum(smooth_part * final_losses + worth(lost.edges) @ lost.jumps, 0.0)


class Schedule:
    """A swap's premium dates t_k, which are k / frequency and last the maturity, with its discount function D.

    ``riskless_annuity`` is the present value of all the premiums at a unit spread: the sum of D(t_k) (t_k - t_(k-1)).
    """

    def __init__(self, rate: Discount, maturity: float, frequency: float) -> None:
        self.discount = discount_factors(rate)
        self.maturity = scalar("maturity", maturity, POSITIVE)
        frequency = scalar("frequency", frequency, POSITIVE)
        limits.require(self.maturity * frequency, limits.SWAP_DATES, "maturity * frequency", "lower one of them")
        periods = int(np.ceil(self.maturity * frequency * (1 - _DATE_ROUNDING)))
        self._dates = np.append(np.arange(periods) / frequency, self.maturity)
        premiums = np.diff(self._dates) * self.discount(self._dates[1:])
        self._paid_by_date = np.append(0.0, np.cumsum(premiums))
        self.riskless_annuity = self._paid_by_date[-1]
        if not 0 < self.riskless_annuity < np.inf:
            raise ValueError(
                f"rate={rate!r} gives premiums the value {self.riskless_annuity:g}; pass it as a fraction."
            )

    def premiums_until(self, t: Array) -> Array:
        """The present value of a unit spread on a notional that is lost at t: the premiums due so far, plus accrual."""
        period = np.searchsorted(self._dates, t, side="right") - 1
        return self._paid_by_date[period] + (t - self._dates[period]) * self.discount(t)

    def rough_rule(self, breaks: Array) -> tuple[Array, Array, Array]:
        """Times t and two sets of weights, which sum a smooth density of default to the protection and to the premiums.

        It is a Gauss rule between each two of the premium dates and the ``breaks``. Its error is not known.
        """
        cuts = np.union1d(self._dates, breaks[breaks < self.maturity])
        nodes, weights = gauss_legendre(_ROUGH_NODES)
        t = (cuts[:-1, None] + np.diff(cuts)[:, None] * nodes).ravel()
        lengths = (np.diff(cuts)[:, None] * weights).ravel()
        return t, lengths * self.discount(t), lengths * self.premiums_until(t)

    def legs(
        self, lost: Callable[[Array], Array], breaks: Array, tolerance: float, noise: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """The protection leg and the annuity for each column of F = lost(times), the expected share of notional lost.

        protection = integral of D dF, and annuity = integral of premiums_until dF + (1 - F(maturity)) * all premiums.
        F is smooth but for ``breaks``. It is approximated to the relative ``tolerance``, or to its absolute ``noise``.
        """
        curves = approximate_rising(lost, self.maturity, breaks, self.discount, tolerance, noise)
        premiums_on_lost = stieltjes_integrals(curves, self.premiums_until, self._dates)
        protection = stieltjes_integrals(curves, self.discount, self._dates)
        return protection, premiums_on_lost + (1 - curves.last) * self.riskless_annuity
