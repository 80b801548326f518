"""The distribution that ``given`` returns, and the reading of its conditions."""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd

from .._core.checks import ANY_NUMBER, REAL, brief, is_integer, scalar
from .._core.errors import InfeasibleError, WrongTypeError
from .._core.types import Argument, Array, Names, Summary
from .._laws.derived.conditional import ConditionalLaw
from .._numerics.logspace import quiet
from .._transforms.conditions import ConditionalTransform, Conditions
from .._transforms.lost_tails import log_tail_error
from .._transforms.transformed_law import TransformedLaw
from .._univariate.base import UnivariateLaw, out_of_reach
from .._univariate.conditional import ConditionalMargin
from .base import Derived, Distribution
from .evaluation import Evaluator
from .margins import MarginalLaws
from .model import Recipe

_LARGEST_NOISE = 1e-6


def _place(dist: Distribution, name: str, key: Hashable, is_label: bool) -> int:
    """An integer is a position, unless it is a ``Series`` label or could only be a name."""
    if is_integer(key) and dist.names and str(key) in dist.names:
        place = dist.names.index(str(key))
        if not is_label and -dist.dim <= key < dist.dim and key % dist.dim != place:
            raise ValueError(f"{name} has the key {key}, which is both a position and a name; write the name, '{key}'.")
        return place
    return dist._position(name, key)  # type: ignore[arg-type]


def _read(dist: Distribution, name: str, value: object) -> dict[int, float]:
    """Positions and their values, in order. Pairs of them are how a stored model holds its conditions."""
    if isinstance(value, Mapping | pd.Series):
        pairs = [(_place(dist, name, key, isinstance(value, pd.Series)), key, x) for key, x in value.items()]
    elif isinstance(value, list | tuple) and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in value):
        pairs = [(dist._position(name, key), key, x) for key, x in value]
    elif value is None:
        return {}
    else:
        raise WrongTypeError(f"{name}={brief(value)} does not map components to values; pass one like {{0: 2.5}}.")
    found = {i: scalar(f"{name}[{key!r}]", x, REAL if name == "at" else ANY_NUMBER) for i, key, x in pairs}
    if len(found) < len(pairs):
        raise ValueError(f"{name}={brief(value)} lists a component twice; list each once.")
    return {i: found[i] for i in sorted(found) if found[i] > -np.inf}


def _shown(names: Names, values: Mapping[int, float]) -> str:
    entries = [f"{names[i] if names else i!r}: {x:.6g}" for i, x in values.items()]
    return f"{{{', '.join(entries[:5] + ['...'] * (len(entries) > 5))}}}"


def _log_density(conditions: Conditions, components: Array) -> float:
    joint, values, observed, _ = conditions
    return float(joint.restrict(components).logpdf(values[None, components], observed[None, components])[0])


def _require_possible(conditions: Conditions, stated: Mapping[int, str], whole: str) -> None:
    """``stated`` says what is new about some components, and ``whole`` all that is new."""
    joint, values, observed, _ = conditions
    law, transform = joint.covering(values[None])
    for i in np.flatnonzero(observed & (transform.forward(values) == 0) & (values >= transform.support()[0])).tolist():
        if law.has_ties or not law.regular_at_zero:
            raise ValueError(f"{stated[i]} is at the very start of the support; use a time inside it.")
    for upper, points in ((True, values), (False, np.where(observed, values, np.nan))):
        if log_tail_error(joint, points[None], upper)[0] > -np.inf:
            raise out_of_reach("conditional law", whole)
    log_density = _log_density(conditions, np.arange(len(values)))
    if not log_density > -np.inf:
        for i in (i for i in stated if not _log_density(conditions, np.array([i])) > -np.inf):
            raise ValueError(f"{stated[i]} cannot happen to that component; use a value inside its support.")
        raise ValueError(
            f"{whole} cannot all happen in this model, as when a failure would have killed a survivor too, or equal "
            "times would be one event; drop a condition, or change its time."
        )


def given(dist: Distribution, at: object, above: object) -> Distribution:
    failures, floors, names = _read(dist, "at", at), _read(dist, "above", above), dist.names
    if not failures and not floors:
        return dist
    for i in failures.keys() & floors.keys():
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
    values, observed, stated = values.copy(), observed.copy(), dict[int, str]()
    for i, x in (failures | floors).items():
        k, observed[kept[i]] = kept[i], i in failures
        stated[k] = f"{'at' if i in failures else 'above'}={_shown(names, {i: x})}"
        if i in failures and x <= values[k]:
            raise ValueError(f"{stated[k]} contradicts the earlier condition that it exceeds {values[k]:g}; raise it.")
        values[k] = max(values[k], x)
    rest = np.delete(np.arange(dist.dim), list(failures))
    conditions, arguments = Conditions(joint, values, observed, kept[rest]), {"at": failures, "above": floors}
    whole = " and ".join(f"{name}={_shown(names, own)}" for name, own in arguments.items() if own)
    _require_possible(conditions, stated, whole)
    recipe = Recipe(dist, "given", {name: tuple(own.items()) or None for name, own in arguments.items()})
    result = ConditionalDistribution(recipe, conditions, dist._names_of(rest))
    if result._law.log_evidence == np.inf:
        raise InfeasibleError(f"The density is infinite at {whole}, where scaled times are equal; set them apart.")
    if not result._law.precision.absolute < _LARGEST_NOISE:
        raise InfeasibleError(f"{whole} is so unlikely that rounding hides what follows; use less extreme values.")
    return result


def _refused(name: str, remedy: str) -> Callable[..., NoReturn]:
    def method(self: Distribution, *arguments: object, **keywords: object) -> NoReturn:
        raise InfeasibleError(
            f"{name} is not available after given(), since it is written for laws without atoms or known "
            f"survivors; {remedy}."
        )

    method.__doc__ = f"Not available for a conditional law: {remedy}."
    return method


class _ConditionalMargins(MarginalLaws):
    """The margins of a conditional law, which may have atoms."""

    @quiet
    def __getitem__(self, i: int) -> UnivariateLaw:
        law, transform = self._joint.restrict([i])
        assert isinstance(law, ConditionalLaw) and isinstance(transform, ConditionalTransform)
        return ConditionalMargin(law, transform)

    def _keys(self) -> list[Hashable]:
        law, transform = self._joint
        return [(kind, transform.key(i)) for i, kind in enumerate(law.kinds().ravel())]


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

    It is a `Distribution` with these members: `dim`, `names`, `params`, `paper`, `random_state`, `support`, `sf`,
    `logsf`, `cdf`, `logcdf`, `pdf`, `logpdf`, `rvs`, `mean`, `var`, `std`, `value_at_risk`, `cte`, `marginal`,
    `default_count`, `given`, `plot` and `to_dict`. The margin of one component is a `ConditionalMargin`, and
    `default_count` leaves out the components in ``at``.

    The other methods, such as measures of dependence and order statistics, raise an `InfeasibleError` that says what to
    do instead.
    """

    def __init__(self, recipe: Recipe, conditions: Conditions, names: Names) -> None:
        self._conditions, (self._law, self._transform) = conditions, conditions.applied()
        super().__init__(recipe, TransformedLaw(self._law, self._transform), names)

    @property
    def params(self) -> dict[str, Argument]:
        """The parameters of the model this one derives from, and the conditions by position."""
        maker, method, arguments = self._made
        return maker.params | {name: dict(own or ()) if method == "given" else own for name, own in arguments.items()}

    def _shown_arguments(self) -> dict[str, str]:
        maker, method, arguments = self._made
        if method != "given":
            return super()._shown_arguments()
        return {name: _shown(maker.names, dict(pairs)) for name, pairs in arguments.items() if pairs}

    def _of_components(self, chosen: Array) -> "ConditionalDistribution":
        recipe, kept = Recipe(self, "marginal", {"components": tuple(chosen.tolist())}), self._conditions.kept[chosen]
        return ConditionalDistribution(recipe, self._conditions._replace(kept=kept), self._names_of(chosen))

    @cached_property
    def _margins(self) -> MarginalLaws:
        return _ConditionalMargins(self._transformed)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return _ConditionalEvaluator(self._transformed, self._margins)

    def support(self) -> tuple[Summary, Summary]:
        """The lower and the upper ends of each margin."""
        low, high = self._each_margin(lambda margin: margin.support())
        return self._vector(low), self._vector(high)


_REMEDIES = {
    "estimate it from rvs()": "cov corr entropy tie_probability decompose weighted_premium kendall_function",
    "use default_count(t), or rvs()": "order_statistic",
    "call given() again": "conditional_sf conditional_mean regression solvency_bonus economic_cte hazard",
    "call it before conditioning": "survival_copula with_margins with_baseline tail_dependence stdf pickands fit",
    "change the time before conditioning": "time_changed",
}
for _remedy, _methods in _REMEDIES.items():
    for _method in _methods.split():
        setattr(ConditionalDistribution, _method, _refused(_method, _remedy))
