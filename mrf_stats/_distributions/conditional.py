"""The distribution that ``given`` returns, and the reading of its conditions."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from .._core.checks import ANY_NUMBER, REAL, brief, is_integer, scalar
from .._core.errors import InfeasibleError, WrongTypeError
from .._core.types import Argument, Array, Names, Summary, Values
from .._fitting.parameters import Estimable
from .._numerics.logspace import quiet
from .._transforms.conditions import ConditionalTransform, Conditions
from .._transforms.lost_tails import log_tail_error
from .._transforms.transformed_law import TransformedLaw
from .._univariate.base import out_of_reach
from .base import Derived, Distribution
from .dependence import where_known
from .evaluation import Evaluator
from .model import Recipe

_LARGEST_NOISE = 1e-6  # the error of a conditional hazard past which no result would have six digits


def _place(dist: Distribution, name: str, key: Hashable, is_label: bool) -> int:
    """The position of the component ``key``. An integer is one, unless it is a label or could only be a name."""
    if is_integer(key) and dist.names and str(key) in dist.names:
        place = dist.names.index(str(key))
        if not is_label and -dist.dim <= key < dist.dim and key % dist.dim != place:
            raise ValueError(f"{name} has the key {key}, which is both a position and a name; write the name, '{key}'.")
        return place
    return dist._position(name, key)  # type: ignore[arg-type]


def _read(dist: Distribution, name: str, value: object) -> dict[int, float]:
    """The argument ``name`` as a dict from rising positions to values. A stored model passes it as a list of pairs."""
    if isinstance(value, Mapping | pd.Series):
        pairs = [(_place(dist, name, key, isinstance(value, pd.Series)), key, x) for key, x in value.items()]
    elif isinstance(value, list | tuple) and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in value):
        pairs = [(dist._position(name, key), key, x) for key, x in value]
    elif value is None:
        return {}
    else:
        raise WrongTypeError(f"{name}={brief(value)} does not map components to values; pass one like {{0: 2.5}}.")
    by_position = {i: scalar(f"{name}[{key!r}]", x, REAL if name == "at" else ANY_NUMBER) for i, key, x in pairs}
    if len(by_position) < len(pairs):
        raise ValueError(f"{name}={brief(value)} lists a component twice; list each once.")
    return {i: by_position[i] for i in sorted(by_position) if by_position[i] > -np.inf}


def _shown(names: Names, values: Mapping[int, float]) -> str:
    """The text of a dict of conditions, by name if there are names, and cut short if it is long."""
    entries = [f"{names[i] if names else i!r}: {x:.6g}" for i, x in values.items()]
    return f"{{{', '.join(entries[:5] + ['...'] * (len(entries) > 5))}}}"


def _log_density(conditions: Conditions, components: Array) -> float:
    """The log likelihood of what the conditions say about these components."""
    joint, values, observed, _ = conditions
    return float(joint.restrict(components).logpdf(values[None, components], observed[None, components])[0])


def _require_possible(conditions: Conditions, stated: Mapping[int, str], whole: str) -> None:
    """Refuse conditions that cannot happen. ``stated`` has the text of each new one, and ``whole`` that of all."""
    joint, values, observed, _ = conditions
    law, transform = joint.covering(values[None])
    at_start = np.flatnonzero(observed & (transform.forward(values) == 0) & (values >= transform.support()[0]))
    if len(at_start) and (law.has_ties or not law.regular_at_zero):
        raise ValueError(f"{stated[int(at_start[0])]} is at the very start of the support; use a time inside it.")
    for upper, points in ((True, values), (False, np.where(observed, values, np.nan))):
        if log_tail_error(joint, points[None], upper)[0] > -np.inf:
            raise out_of_reach("conditional law", whole)
    log_density = _log_density(conditions, np.arange(len(values)))
    if not log_density > -np.inf:
        impossible = [text for i, text in stated.items() if not _log_density(conditions, np.array([i])) > -np.inf]
        if impossible:
            raise ValueError(f"{impossible[0]} cannot happen to that component; use a value inside its support.")
        raise ValueError(
            f"{whole} cannot all happen in this model, as when a failure would have killed a survivor too, or equal "
            "times would be one event; drop a condition, or change its time."
        )


def given(dist: Distribution, at: object, above: object) -> Distribution:
    """The distribution of the rest of ``dist``, given the arguments of `Distribution.given`."""
    failures = _read(dist, "at", at)
    floors = _read(dist, "above", above)
    names = dist.names
    if not failures and not floors:
        return dist
    if in_both := failures.keys() & floors.keys():
        i = min(in_both)
        raise ValueError(
            f"at={_shown(names, {i: failures[i]})} and above={_shown(names, {i: floors[i]})} name the same component; "
            "keep it in at if it failed, and in above if it survived."
        )
    if len(failures) == dist.dim:
        raise ValueError(
            f"at={_shown(names, failures)} leaves no component; leave one out, or use pdf for its density."
        )
    nothing = Conditions(dist._transformed, np.full(dist.dim, -np.inf), np.zeros(dist.dim, bool), np.arange(dist.dim))
    joint, values, observed, kept = dist._conditions if isinstance(dist, ConditionalDistribution) else nothing
    values, observed = values.copy(), observed.copy()
    stated: dict[int, str] = {}
    for i, x in (failures | floors).items():
        k = kept[i]
        observed[k] = i in failures
        stated[k] = f"{'at' if i in failures else 'above'}={_shown(names, {i: x})}"
        if i in failures and x <= values[k]:
            raise ValueError(f"{stated[k]} contradicts the earlier condition that it exceeds {values[k]:g}; raise it.")
        values[k] = max(values[k], x)
    rest = np.delete(np.arange(dist.dim), list(failures))
    conditions = Conditions(joint, values, observed, kept[rest])
    arguments = {"at": failures, "above": floors}
    whole = " and ".join(f"{name}={_shown(names, pairs)}" for name, pairs in arguments.items() if pairs)
    _require_possible(conditions, stated, whole)
    recipe = Recipe(dist, "given", {name: tuple(pairs.items()) or None for name, pairs in arguments.items()})
    result = ConditionalDistribution(recipe, conditions, dist._names_of(rest))
    if result._law.log_evidence == np.inf:
        raise InfeasibleError(f"The density is infinite at {whole}, where scaled times are equal; set them apart.")
    if not result._law.precision.absolute < _LARGEST_NOISE:
        raise InfeasibleError(f"{whole} is so unlikely that rounding hides what follows; use less extreme values.")
    return result


class _ConditionalEvaluator(Evaluator):
    """Conditioning may magnify any tail, so a point is refused however small the lost tail is."""

    def require_tails(self, x: Array, upper: bool, floor: float) -> None:
        transform = self.joint.transform
        assert isinstance(transform, ConditionalTransform)
        points = x.reshape(-1, self._dim)
        lost = points[transform.loses_tail(points, upper)]
        if len(lost):
            raise out_of_reach("conditional law", brief(lost[0].tolist()))

    @quiet
    def at_horizon(self, t: float) -> TransformedLaw:
        for upper in (False, True):
            self.require_tails(np.full(self._dim, t), upper, -np.inf)
        return self.joint


class ConditionalDistribution(Derived):
    """The distribution of some components given the others, from `Distribution.given`.

    It has all the methods of a `Distribution`. The margin of one component is a `ConditionalMargin`. Counts and order
    statistics leave out the components in ``at``, so `min` is the first failure among the others.

    A component that can share a given failure has an *atom* there, which is a time of positive probability. Only what
    has no meaning is refused: `fit`, and `with_margins` or `survival_copula` if there is an atom.
    """

    def __init__(self, recipe: Recipe, conditions: Conditions, names: Names) -> None:
        self._conditions = conditions
        self._law, self._transform = conditions.applied()
        super().__init__(recipe, TransformedLaw(self._law, self._transform), names)

    @property
    def params(self) -> dict[str, Argument]:
        """The parameters of the model this one derives from, and the conditions by position."""
        maker, method, arguments = self._made
        return maker.params | {
            name: dict(value or ()) if method == "given" else value for name, value in arguments.items()
        }

    def _shown_arguments(self) -> dict[str, str]:
        """The text of each argument for ``repr``, with the conditions by name if the components have names."""
        maker, method, arguments = self._made
        if method != "given":
            return super()._shown_arguments()
        return {name: _shown(maker.names, dict(pairs)) for name, pairs in arguments.items() if pairs}

    def _of_components(self, chosen: Array) -> ConditionalDistribution:
        """The margin of the ``chosen`` positions, under the same conditions."""
        recipe = Recipe(self, "marginal", {"components": tuple(chosen.tolist())})
        kept = self._conditions.kept[chosen]
        return ConditionalDistribution(recipe, self._conditions._replace(kept=kept), self._names_of(chosen))

    @cached_property
    def _evaluator(self) -> Evaluator:
        return _ConditionalEvaluator(self._transformed, self._margins)

    def support(self) -> tuple[Summary, Summary]:
        """The lower and the upper ends of each margin."""
        low, high = self._each_margin(lambda margin: margin.support())
        return self._vector(low), self._vector(high)

    def _hazard_rates(self, t: Array, i: int, failed: Array, failure_times: Array) -> Values:
        """The rates in the model before conditioning, at points that hold the old conditions and the new."""
        joint, values, observed, kept = self._conditions
        observed = observed | np.isin(np.arange(len(values)), kept[failed])

        def rates(t: Array) -> Array:
            x = np.tile(values, (len(t), 1))
            x[:, kept] = np.maximum(t[:, None], values[kept])
            x[:, kept[failed]] = failure_times
            self._evaluator.require_tails(x[:, kept], True, -np.inf)
            log_rates = joint.covering(x).log_rate(x, np.broadcast_to(observed, x.shape), kept[i])
            return np.where(t < self._transform.support()[0][i], 0.0, np.exp(log_rates))

        return where_known(rates, t)

    def _for_fitting(self, names: Names) -> Estimable:
        """Always refused, since a conditional law has no parameters of its own."""
        raise InfeasibleError(
            "A conditional law has no parameters of its own; fit the model before given(), with entry= for the "
            "times that its rows are known to outlive."
        )
