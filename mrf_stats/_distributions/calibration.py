"""``with_corr``: the model with the same margins and wiring whose correlations are nearest to a target."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import optimize, stats

from .._core import limits
from .._core.checks import Domain, within
from .._core.errors import ApproximationWarning, warn, warnings_ignored
from .._core.parameters import Parameter
from .._core.tables import label_order
from .._core.types import Array, Names
from .._fitting.optimize.space import Links, Space
from .._hazards.scipy_laws import Frozen
from .._univariate.closed import Exponential, Lomax, ScipyLaw
from .model import Model, as_argument

if TYPE_CHECKING:
    from .base import Distribution

_CORRELATION = Domain("in [-1, 1]", -1.0, 1.0, includes_lower=True, includes_upper=True)
_ROUNDING = 1e-8  # of a target's symmetry and diagonal
_SILENT_GAP = 1e-6  # a larger gap between a correlation and its target is a miss
_CLOSE_ENOUGH = 1e-10  # a gap at which the search stops
_REACH = 14.0  # in the coordinates of the search, which are about logs, to each side of the start
_LEAST_START = 1e-3  # of the largest parameter; a rate of 0 starts here, since it sets the unit of its coordinate
_STEP = 1e-6  # of the finite differences, in the coordinates
_MOST_STEPS = 60
_OUT_OF_REACH = 10.0  # the residual of a model that cannot be built or computed

# The margins are held by a penalty on their log hazards at these levels and at their kinks, and then made exact.
_HELD_LEVELS = np.array([0.001, 0.05, 0.3, 0.7, 0.95, 0.999])
_PENALTY_WEIGHTS = 0.1, 30.0  # the first soon finds an exact match, and the second holds them where there is none
_KEPT_MARGIN = 1e-9  # the largest change in a log hazard that counts as none
_LEAST_SLOPE = 1e-5  # of the log hazards in a coordinate; a smaller one is an error of the differences
_CLEAR_GAIN = 2  # if both miss, new margins are used only where they divide the misfit by this


def read_target(target: object, dim: int, names: Names) -> Array:
    """The user's ``target`` as a checked matrix (dim, dim) in the order of the components."""
    if isinstance(target, pd.DataFrame):
        rows, columns = (label_order("target", tuple(map(str, axis)), names, dim) for axis in target.axes)
        if rows is None and list(map(str, target.index)) != list(map(str, target.columns)):
            raise ValueError("target labels its rows and its columns differently; give both the same labels and order.")
        target = target.iloc[rows or slice(None), columns or slice(None)].to_numpy()
    matrix = within("target", target, _CORRELATION)
    if not matrix.ndim:
        return np.where(np.eye(dim), 1.0, matrix)
    if matrix.shape != (dim, dim):
        raise ValueError(f"target has shape {matrix.shape}; pass one number, or a matrix of shape ({dim}, {dim}).")
    for fault, remedy, is_wrong in (
        ("is not symmetric", "pass (target + target.T) / 2", np.abs(matrix - matrix.T) > _ROUNDING),
        ("lacks ones on its diagonal", "pass correlations", np.diag(np.abs(np.diag(matrix) - 1) > _ROUNDING)),
    ):
        if is_wrong.any():
            i, k = np.argwhere(is_wrong)[0]
            raise ValueError(f"target {fault}: target[{i}, {k}] is {matrix[i, k]:g}; {remedy}.")
    return matrix


def _root_and_derivation(dist: "Distribution") -> tuple["Distribution", Callable[["Distribution"], "Distribution"]]:
    """The model of a family from which ``dist`` derives, and the function that derives the same from another."""
    maker, method, arguments = dist._recipe()
    if not isinstance(maker, Model):
        return dist, lambda model: model
    root, earlier = _root_and_derivation(cast("Distribution", maker))
    plain = {name: as_argument(value) for name, value in arguments.items()}
    return root, lambda model: getattr(earlier(model), cast(str, method))(**plain)


def _margins_of(dist: "Distribution") -> list[Frozen]:
    """The margins, as scipy's named distributions where they are such, since those are quicker."""
    margins = []
    for law in map(dist.marginal, range(dist.dim)):
        if isinstance(law, Lomax):
            margins.append(stats.lomax(law._power, scale=law._scale))
        elif isinstance(law, Exponential):
            margins.append(stats.expon(scale=law.mean()))
        else:
            margins.append(law._margin.frozen if isinstance(law, ScipyLaw) else law)
    return margins


def _symmetries(parameters: list[Parameter], kinds: Array, target: Array) -> Links:
    """Links that keep equal the private parameters of components which neither the model nor the target tells apart."""
    like = np.arange(len(kinds))
    for i in range(len(kinds)):
        others = ~np.eye(len(kinds), dtype=bool) & (np.arange(len(kinds)) != i)
        like[i] = np.argmax((kinds == kinds[i]) & np.all((target == target[i]) | ~others, axis=1))
    leaders: dict[tuple[object, ...], int] = {}
    links: Links = {}
    for place, p in enumerate(parameters):
        if len(p.members) == 1:
            leader = leaders.setdefault((p.argument, p.number.name, p.number.value, like[p.members[0]]), place)
            if leader != place:
                links[place] = leader, 1.0
    return links


class _Match(NamedTuple):
    """A model, and its correlations less their targets, for each pair."""

    model: "Distribution"
    gaps: Array


class _Calibration:
    """Searches over the parameters of the family behind ``dist``, for its correlations of the kind ``method``."""

    def __init__(self, dist: "Distribution", method: str, target: Array) -> None:
        self._dist = dist
        self._method = method
        self._pairs = np.triu_indices(dist.dim, 1)
        root, self._derive = _root_and_derivation(dist)
        self._root = cast("Distribution", root._for_fitting(None))
        parameters = self._root._parameters()
        given = np.array([p.number.value for p in parameters])
        is_at_lower_end = given == [p.number.domain.lower for p in parameters]
        start = given + is_at_lower_end * _LEAST_START * np.abs(given).max()
        links = _symmetries(parameters, dist._transformed.law.kinds(), target) if root.dim == dist.dim else {}
        self._space = Space(parameters, np.array([not p.is_scale for p in parameters]), [start], links)
        limits.require(self._space.size, limits.CALIBRATED_PARAMETERS, "The number of unlike parameters", "use fewer")
        self._start = self._space.coordinates(start)
        law, transform = dist._transformed
        self._held_points = np.vstack([dist.value_at_risk(_HELD_LEVELS), transform.kinks(law.knots())])
        self._held_points = self._held_points[np.isfinite(self._held_points).any(1)]
        self._held_hazards = self._log_hazards(dist)

    def _log_hazards(self, model: "Distribution") -> Array:
        """The log of each margin's cumulative hazard at its held points; 0 where that is not finite."""
        law, transform = model._transformed
        z = transform.forward(self._held_points)
        logs = np.log([law.margin(i)._cumulative(z[:, i]) for i in range(law.dim)]).ravel()
        return np.where(np.isfinite(logs), logs, 0.0)

    def _model(self, u: Array) -> "Distribution":
        return self._derive(self._root._with_values(self._space.theta(u)))

    def _correlations(self, model: "Distribution") -> Array:
        return np.asarray(model.corr(self._method))[self._pairs]

    def _margin_changes(self, model: "Distribution") -> Array:
        return self._log_hazards(model) - self._held_hazards

    def _least_squares(
        self, residuals: Callable[["Distribution"], Array], start: Array, enough: float, method: str
    ) -> Array:
        """The coordinates, searched from ``start``, of the model with the least sum of squared ``residuals``.

        The search ends early if no residual exceeds ``enough``. Of scipy's methods, "dogbox" reaches bounds such as a
        rate of 0, and "trf" drifts less along directions that change nothing.
        """
        size = len(residuals(self._model(start)))

        @lru_cache(maxsize=1)
        def at(*u: float) -> Array:
            try:
                return np.nan_to_num(residuals(self._model(np.array(u))), nan=_OUT_OF_REACH)
            except ValueError:
                return np.full(size, _OUT_OF_REACH)

        def jacobian(u: Array) -> Array:
            here = at(*u)
            if np.abs(here).max() < enough:
                return np.zeros((size, len(u)))
            steps = np.where(u + _STEP < high, _STEP, -_STEP)
            return np.transpose([(at(*(u + step)) - here) / step.sum() for step in np.diag(steps)])

        low = np.maximum(self._space.low, self._start - _REACH)
        high = np.minimum(self._space.high, self._start + _REACH)
        options = {"method": method, "xtol": 1e-12, "ftol": 1e-8, "gtol": 1e-15, "max_nfev": _MOST_STEPS}
        return optimize.least_squares(lambda u: at(*u), start, jacobian, (low, high), **options).x

    @cached_property
    def _can_keep_margins(self) -> bool:
        """Whether the parameters can move in some direction without changing the margins."""
        here = self._margin_changes(self._model(self._start))
        steps = np.where(self._start + _STEP < self._space.high, _STEP, -_STEP)
        changes = [self._margin_changes(self._model(self._start + step)) - here for step in np.diag(steps)]
        return np.linalg.matrix_rank(np.array(changes) / _STEP, _LEAST_SLOPE) < len(steps)

    def within_family(self, wanted: Array) -> _Match:
        """The nearest model whose own parameters keep the margins; ``dist`` itself if no other does."""

        def penalised(weight: float, model: "Distribution") -> Array:
            return np.append(self._correlations(model) - wanted, weight * self._margin_changes(model))

        model = self._dist
        if self._can_keep_margins:
            u = self._start
            for weight in _PENALTY_WEIGHTS:
                u = self._least_squares(partial(penalised, weight), u, _CLOSE_ENOUGH, "dogbox")
            candidate = self._model(self._least_squares(self._margin_changes, u, _KEPT_MARGIN / 1000, "dogbox"))
            if np.abs(self._margin_changes(candidate)).max() < _KEPT_MARGIN:
                model = candidate
        return _Match(model, self._correlations(model) - wanted)

    def with_old_margins(self, wanted: Array) -> _Match:
        """The nearest model with any parameters, which gets the margins of ``dist`` from ``with_margins``."""
        margins = _margins_of(self._dist)

        def gaps(model: "Distribution") -> Array:
            return self._correlations(model.with_margins(margins) if self._method == "pearson" else model) - wanted

        model = self._model(self._least_squares(gaps, self._start, _CLOSE_ENOUGH, "trf"))
        return _Match(model.with_margins(margins), gaps(model))

    def nearest(self, wanted: Array) -> _Match:
        """The match within the family, unless that misses and one with ``with_margins`` is clearly nearer."""
        best = self.within_family(wanted)
        if np.abs(best.gaps).max() > _SILENT_GAP:
            try:
                other = self.with_old_margins(wanted)
            except ValueError:  # a law with atoms, or lives that may never end, takes no other margins
                return best
            is_stuck = np.allclose(best.gaps + wanted, self._correlations(self._dist), rtol=0, atol=_SILENT_GAP)
            if (1 if is_stuck else _CLEAR_GAIN) * np.linalg.norm(other.gaps) < np.linalg.norm(best.gaps) - _SILENT_GAP:
                return other
        return best


def _out_of_range(calibration: _Calibration, method: str, target: float, gaps: Array) -> ValueError:
    """The error for one number that the nearest model misses by these ``gaps``, which are all to one side."""
    far_target = float(np.sign(gaps[0]))
    far_gaps = calibration.nearest(np.full(len(gaps), far_target)).gaps
    low, high = np.sort([target + gaps.mean(), far_target + far_gaps.mean()]).round(3) + 0.0
    return ValueError(
        f"target={target:g} is out of range: with this wiring, the mean of corr({method!r}) runs from about {low:g} to "
        f"{high:g}; pass a number between those."
    )


def with_corr(dist: "Distribution", target: object, method: str) -> "Distribution":
    """The result of `Distribution.with_corr`."""
    matrix = read_target(target, dist.dim, dist.names)
    pairs = np.triu_indices(dist.dim, 1)
    present = np.asarray(dist.corr(method))[pairs]
    if np.isnan(present).any():
        remedy = "method='kendall'" if method == "pearson" else "a model whose lifetimes are finite"
        raise ValueError(f"This model has no corr({method!r}) for some pair, so it cannot be matched; use {remedy}.")
    if np.all(np.abs(present - matrix[pairs]) < _ROUNDING):
        return dist
    with warnings_ignored():
        calibration = _Calibration(dist, method, matrix)
        model, gaps = calibration.nearest(matrix[pairs])
        worst = np.argmax(np.abs(gaps))
        if np.isscalar(target) and (np.all(gaps > _SILENT_GAP) or np.all(gaps < -_SILENT_GAP)):
            raise _out_of_range(calibration, method, matrix[pairs][0], gaps)
    if abs(gaps[worst]) > _SILENT_GAP:
        i, k = (dist.names[end[worst]] if dist.names else int(end[worst]) for end in pairs)
        warn(
            f"This wiring cannot match target. The largest gap is {abs(gaps[worst]):.2g}, for the pair ({i!r}, {k!r}).",
            ApproximationWarning,
        )
    return model
