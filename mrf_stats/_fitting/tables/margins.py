"""A model's dependence under scipy margins, as one thing to fit."""

from collections.abc import Mapping, Sequence
from typing import Protocol, cast

import numpy as np
from scipy import stats

from ..._core.checks import choice, objects
from ..._core.errors import WrongTypeError
from ..._core.observations import Observations
from ..._core.parameters import Parameter
from ..._core.tables import label_order
from ..._core.types import Array, Names
from ..._hazards.scipy_family import FamilyHazard
from ..._laws.derived.reflected import reflected
from ..._numerics.logspace import quiet
from ..._transforms.fitted_margins import FittedMargins
from ..._transforms.transformed_law import TransformedLaw
from ..parameters import Estimable


class HasMargins(Estimable, Protocol):
    @property
    def names(self) -> Names: ...

    def with_margins(self, margins: object, *, reflect: bool = False) -> object: ...


class WithFittedMargins:
    """The parameters are the base model's, without its scales, and then those of each margin."""

    def __init__(self, base: HasMargins, margins: Sequence[FamilyHazard], reflect: bool) -> None:
        self._base, self.margins, self._reflect = base, margins, reflect
        self._is_kept = np.array([not parameter.is_scale for parameter in base._parameters()], bool)
        law = reflected(base._transformed.law) if reflect else base._transformed.law
        self._transformed = TransformedLaw(law, FittedMargins([law.margin(i) for i in range(law.dim)], margins))

    def _parameters(self) -> list[Parameter]:
        found, names = [p for p in self._base._parameters() if not p.is_scale], self._base.names
        for i, margin in enumerate(self.margins):
            for number in margin._numbers():
                label, unit = f"margins[{names[i] if names else i}].{number.name}", margin.values[-1]
                found.append(
                    Parameter("margins", i, label, number, np.array([i]), unit=unit if number.name == "loc" else 1.0)
                )
        return found

    def _entries_of(self) -> dict[str, tuple[int, str, Names]]:
        entries = {name: own for name, own in self._base._entries_of().items() if name != "scale"}
        return entries | {"margins": (len(self.margins), "component", self._base.names)}

    def _with_values(self, theta: Array) -> object:
        whole, values = (
            np.array([p.number.value for p in self._base._parameters()]),
            iter(theta[self._is_kept.sum() :].tolist()),
        )
        whole[self._is_kept] = theta[: self._is_kept.sum()]
        margins = [margin._with_numbers(values).frozen for margin in self.margins]
        return cast(HasMargins, self._base._with_values(whole)).with_margins(margins, reflect=self._reflect)

    def _with_entries(self, argument: str, entries: Mapping[int, object]) -> "WithFittedMargins":
        if argument != "margins":
            return WithFittedMargins(self._base._with_entries(argument, entries), self.margins, self._reflect)
        margins = list(self.margins)
        for i, law in entries.items():
            margins[i] = FamilyHazard.of(f"fix_margins[{i}]", law)
            if not margins[i].is_given:
                raise WrongTypeError(
                    f"fix_margins[{i}] is the family {margins[i].family.name}, which has no values to hold; freeze it "
                    "with its parameters, or pass it in margins= to have them fitted."
                )
        return self.starting_from(margins)

    def starting_from(self, margins: Sequence[FamilyHazard]) -> "WithFittedMargins":
        """The same dependence with other margins."""
        return WithFittedMargins(self._base, margins, self._reflect)

    def _with_margin_values(self, dependence: Array, theta: Array) -> Array:
        return np.append(dependence, theta[len(dependence) :])

    def _start_patterns(self) -> list[Array]:
        given = np.array([p.number.value for p in self._parameters()])
        return [self._with_margin_values(point, given) for point in self._base._start_patterns()]

    def _alternatives(self, theta: Array) -> list[list[Array]]:
        kinds = self._base._alternatives(theta[: self._is_kept.sum()])
        return [[self._with_margin_values(point, theta) for point in kind] for kind in kinds]


def with_families(model: Estimable, margins: Sequence[FamilyHazard], reflect: bool) -> WithFittedMargins:
    """A model's own fitted margins give way to the new ones, and two reflections cancel."""
    if isinstance(model, WithFittedMargins):
        return WithFittedMargins(model._base, margins, reflect != model._reflect)
    return WithFittedMargins(cast(HasMargins, model), margins, reflect)


@quiet
def with_chosen_margins(
    model: Estimable, margins: object, reflect: bool, data: Observations, passed: Names
) -> Estimable:
    """What ``fit`` estimates for these arguments. Unlabelled margins go with the columns as they were ``passed``."""
    own = model.margins if isinstance(model, WithFittedMargins) else None
    if not isinstance(margins, str):
        listed = objects("margins", margins, data.dim, "component", passed or data.names)
        order = label_order("data", passed, data.names, data.dim) or range(data.dim)
        own = [FamilyHazard.of(f"margins[{k}]", listed[k]) for k in order]
    elif choice("margins", margins, ("model", "ranks")) == "ranks":
        uniform = [FamilyHazard.of("margins", stats.uniform())] * data.dim
        return with_families(model, own or uniform, True) if reflect else model
    if own is None:
        if reflect:
            raise ValueError(
                "reflect=True needs margins of its own; pass scipy families, as in margins=stats.expon, or 'ranks'."
            )
        return model
    is_reflected = isinstance(model, WithFittedMargins) and model._reflect
    return with_families(model, own, reflect and not is_reflected)
