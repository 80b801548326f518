"""A distribution run on subordinated clocks, and the way in which it is fitted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from .._core import limits
from .._core.checks import NON_NEGATIVE, objects
from .._core.errors import ApproximationWarning, InfeasibleError, warn
from .._core.parameters import Field, Parameter, entry_parameters
from .._core.types import Argument, Array, Names, Values
from .._exposure import Exposure
from .._exposure.matrix import ExposureLike
from .._fitting.parameters import Estimable
from .._levy.subordinators import Subordinator, require_subordinator
from .._numerics.logspace import quiet
from .._registry import Entry, registry
from .._time_change.clocks import Clocks
from .._time_change.law import TimeChangedLaw
from .._transforms.base import Identity
from .._transforms.composed import on_baselines
from .._transforms.transformed_law import TransformedLaw
from .._univariate.base import out_of_reach
from .base import Derived, Distribution, require_distribution
from .evaluation import Evaluator
from .model import Recipe

Subordinators = Subordinator | Sequence[Subordinator] | Mapping[str, Subordinator]

_SUBORDINATORS = Field(NON_NEGATIVE, "factor", per_time=True)
_FIT_ERROR = 1e-3  # in one row's log-likelihood


def _aligned(exposure: Exposure, dist: Distribution) -> Exposure:
    """The exposure with its rows in the order of the distribution's components; refused if they do not match."""
    if exposure.shape[0] != dist.dim:
        raise ValueError(
            f"exposure has {exposure.shape[0]} rows but the distribution has {dist.dim} components; "
            "give it one row for each component and one column for each subordinator."
        )
    if not (exposure.components and dist.names) or exposure.components == dist.names:
        return exposure
    if set(exposure.components) != set(dist.names):
        raise ValueError(
            f"exposure names {list(exposure.components)}, not the components {list(dist.names)}; rename its rows."
        )
    return exposure._of_components(np.array([exposure.components.index(name) for name in dist.names]))


class _EvaluatorOnClocks(Evaluator):
    def logsf(self, x: Array, floor: float) -> Values:
        """log P(X > x). It is -inf only where the drifts alone end a lifetime; a lost average is refused."""
        logs = super().logsf(x, floor)
        law = self.joint.law
        if isinstance(law, TimeChangedLaw) and np.any(logs == -np.inf):
            points = np.maximum(x[logs == -np.inf], 0)
            points = points[(points < np.inf).all(1)]
            drifts = law.clocks.drift_at(points, np.arange(law.dim))
            hazards = np.array([law.margin(i)._cumulative(points[:, i]) for i in range(law.dim)])
            lost = points[(law.base.logsf(drifts) > floor) & (-hazards.max(0) >= floor)]
            if len(lost):
                raise out_of_reach("average over the clocks", str(lost[0].tolist()))
        return logs


@registry._add
class TimeChanged(Derived):
    """Lifetimes on subordinated clocks: what `Distribution.time_changed` returns, with the same arguments.

    Parameters
    ----------
    dist : Distribution
        The law of the lifetimes in the clocks' time.
    exposure : exposure
    subordinators : one subordinator, or one per column

    Examples
    --------
    >>> from mrf_stats import Gamma, MRFPareto, TimeChanged
    >>> TimeChanged(MRFPareto(2, 3.0), 2, Gamma(1.0)) == MRFPareto(2, 3.0).time_changed(2, Gamma(1.0))
    True
    """

    @quiet
    def __init__(self, dist: Distribution, exposure: ExposureLike, subordinators: Subordinators) -> None:
        require_distribution(dist)
        base = dist._transformed
        if (start := base.transform.support()[0].min()) < 0:
            raise ValueError(
                f"{dist!r} can be negative (its support starts at {start:g}), and no clock reaches a negative level; "
                "change the time first, and call with_margins on the result."
            )
        exposure = _aligned(Exposure.parse(exposure), dist)
        listed = objects("subordinators", subordinators, exposure.shape[1], "factor", exposure.factors)
        for j, subordinator in enumerate(listed):
            require_subordinator(f"subordinators[{j}]", subordinator)
        limits.require(
            float(dist.dim) * len(listed), limits.DENSE_CELLS // 10, "The size of exposure", "use fewer clocks"
        )
        self._clocks = clocks = Clocks(exposure.matrix, listed)
        if still := clocks.still():
            raise ValueError(
                f"The clock of component {exposure._component_label(still[0])} never moves, as all its subordinators "
                "are 0, so it would never fail; expose it to one that rises, such as Drift(1)."
            )
        if clocks.jumps:
            joint = TransformedLaw(TimeChangedLaw(base, clocks), Identity(dist.dim))
        else:
            joint = TransformedLaw(base.law, on_baselines(base.transform, clocks.drifts))
        recipe = Recipe(dist, "time_changed", {"exposure": exposure, "subordinators": listed})
        super().__init__(recipe, joint, dist.names or exposure.components)

    @property
    def dist(self) -> Distribution:
        """The distribution of the lifetimes in the clocks' time."""
        return self._made.maker

    @property
    def exposure(self) -> Exposure:
        """The components' loadings on the subordinators."""
        return self._made.arguments["exposure"]

    @property
    def paper(self) -> Entry:
        """The registry entry with this model's sources."""
        return registry["TimeChanged"]

    @property
    def params(self) -> dict[str, Argument]:
        """The base model's parameters, with ``base_`` before a name that the clocks use too, and then the clocks'."""
        of_clocks = self._made.arguments
        of_base = self._made.maker.params
        return {f"base_{name}" if name in of_clocks else name: value for name, value in of_base.items()} | of_clocks

    @cached_property
    def _evaluator(self) -> Evaluator:
        return _EvaluatorOnClocks(self._transformed, self._margins)

    @classmethod
    def _template(cls, dim: int, names: Names, **structure: object) -> Distribution:
        raise ValueError("TimeChanged.fit needs a base model and clocks; call fit on dist.time_changed(...) instead.")

    def _for_fitting(self, names: Names) -> Estimable:
        """This pair on its clocks, as a model whose parameters a fit can vary; refused for more components."""
        dist, _, arguments = self._made
        if not self._clocks.jumps:
            raise ValueError(f"{self!r} has only drifts, which change the scale of time; fit the base model instead.")
        if self.dim > 2:
            raise InfeasibleError(
                f"A fit on random clocks takes pairs, and this model has {self.dim} components, whose likelihood is an "
                "integral in too many dimensions; build the model for two of them, and fit that."
            )
        base = dist._for_fitting(names)
        if "subordinators" in base._entries_of():
            raise ValueError(f"{self!r} changes the time twice, which cannot be fitted; use a single time change.")
        return _OnFittedClocks(
            base,
            arguments["exposure"],
            [subordinator._with_multipliers() for subordinator in arguments["subordinators"]],
        )


class _OnFittedClocks:
    """The parameters are the base model's, and then those of each subordinator."""

    def __init__(self, base: Estimable, exposure: Exposure, subordinators: Sequence[Subordinator]) -> None:
        self._base, self._exposure, self._subordinators = base, exposure, subordinators
        self.names: Names = getattr(base, "names", None) or exposure.components
        law = TimeChangedLaw(base._transformed, Clocks(exposure.matrix, subordinators)).quick(_FIT_ERROR / 2)
        self._law, self._transformed = law, TransformedLaw(law, Identity(law.dim))

    def _parameters(self) -> list[Parameter]:
        """The base model's parameters, and then those of each subordinator."""
        # The base model's rates and scales are in the clocks' time, so a change of the data's unit leaves them alone.
        parameters = [
            p._replace(number=p.number._replace(per_time=False), is_scale=False) for p in self._base._parameters()
        ]
        names = self._exposure.factors
        for j, (subordinator, (members, _)) in enumerate(zip(self._subordinators, self._exposure._members)):
            parameters += entry_parameters(
                "subordinators", _SUBORDINATORS, j, names[j] if names else j, subordinator, members
            )
        return parameters

    def _entries_of(self) -> dict[str, tuple[int, str, Names]]:
        """For each argument that lists entries: how many there are, what one stands for, and their names."""
        return self._base._entries_of() | {
            "subordinators": (len(self._subordinators), "factor", self._exposure.factors)
        }

    def _with_values(self, theta: Array) -> Distribution:
        """The distribution on clocks with the parameters ``theta``. It warns if the fit's quadrature is rough there."""
        law = self._law.with_numbers(iter(theta.tolist()))
        if law.clocks.jumps and (error := law.quick_error) > _FIT_ERROR:
            warn(
                f"At these estimates the quadrature moves a typical row's log-likelihood by about {error:.1g}; "
                "call fit on the fitted model, which chooses the rule anew.",
                ApproximationWarning,
            )
        dist = cast(Distribution, self._base._with_values(theta[: len(self._base._parameters())]))
        return dist.time_changed(self._exposure, list(law.clocks.subordinators))

    def _with_entries(self, argument: str, entries: Mapping[int, object]) -> _OnFittedClocks:
        """A copy in which these ``entries`` of the list ``argument`` are replaced, by position."""
        if argument != "subordinators":
            return _OnFittedClocks(self._base._with_entries(argument, entries), self._exposure, self._subordinators)
        for j, entry in entries.items():
            require_subordinator(f"fix_subordinators[{j}]", entry)
        changed = [
            cast(Subordinator, entries.get(j, subordinator)) for j, subordinator in enumerate(self._subordinators)
        ]
        return _OnFittedClocks(self._base, self._exposure, changed)

    def _start_patterns(self) -> list[Array]:
        """A list with the one vector from which a fit starts, since each start is costly: the model's parameters.

        A parameter at its lower bound of 0 is raised a little, because rescaling to the data would leave it at 0.
        """
        numbers = [p.number for p in self._parameters()]
        values, is_rate = np.array([n.value for n in numbers]), np.array([n.per_time for n in numbers])
        small = 0.1 * np.where(is_rate, values[is_rate].max(initial=0) or 1.0, 1.0)
        return [np.where((values == 0) & [n.domain.ends[0] == 0 for n in numbers], small, values)]

    def _alternatives(self, theta: Array) -> list[list[Array]]:
        return []
