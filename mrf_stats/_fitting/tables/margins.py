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
    """A model that can be fitted, and whose margins can be replaced."""

    @property
    def names(self) -> Names: ...

    def with_margins(self, margins: object, *, reflect: bool = False) -> object: ...


class WithFittedMargins:
    """The dependence of a ``base`` model, or of its reflection, under scipy margins that are estimated too.

    The parameters are the base model's, without its scales, and then those of each margin.
    """

    def __init__(self, base: HasMargins, margins: Sequence[FamilyHazard], reflect: bool) -> None:
        self._base = base
        self.margins = margins
        self._reflect = reflect
        self._is_dependence = np.array([not parameter.is_scale for parameter in base._parameters()], bool)
        law = reflected(base._transformed.law) if reflect else base._transformed.law
        self._transformed = TransformedLaw(law, FittedMargins([law.margin(i) for i in range(law.dim)], margins))

    def _parameters(self) -> list[Parameter]:
        """The records of the base model's parameters but its scales, followed by those of each margin in turn."""
        parameters = [p for p in self._base._parameters() if not p.is_scale]
        names = self._base.names
        for i, margin in enumerate(self.margins):
            for number in margin._numbers():
                label = f"margins[{names[i] if names else i}].{number.name}"
                unit = margin.values[-1] if number.name == "loc" else 1.0  # loc moves in units of the scale
                parameters.append(Parameter("margins", i, label, number, np.array([i]), unit=unit))
        return parameters

    def _entries_of(self) -> dict[str, tuple[int, str, Names]]:
        """For each argument of the base model, with "margins" for "scale": its length, what an item is for, names."""
        entries = {name: description for name, description in self._base._entries_of().items() if name != "scale"}
        return entries | {"margins": (len(self.margins), "component", self._base.names)}

    def _with_values(self, theta: Array) -> object:
        """The public model with the parameters ``theta``: the base model, which keeps its scales, with new margins."""
        dependence_size = self._is_dependence.sum()
        base_theta = np.array([p.number.value for p in self._base._parameters()])
        base_theta[self._is_dependence] = theta[:dependence_size]
        margin_values = iter(theta[dependence_size:].tolist())
        margins = [margin._with_numbers(margin_values).frozen for margin in self.margins]
        return cast(HasMargins, self._base._with_values(base_theta)).with_margins(margins, reflect=self._reflect)

    def _with_entries(self, argument: str, entries: Mapping[int, object]) -> "WithFittedMargins":
        """A copy with these entries of ``argument`` replaced. A new margin must be a frozen law, and not a family."""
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
        """A model with this one's dependence, whose fit starts from these ``margins``."""
        return WithFittedMargins(self._base, margins, self._reflect)

    def _start_patterns(self) -> list[Array]:
        """The base model's starting values, each followed by the margins' current values."""
        given = np.array([p.number.value for p in self._parameters()])
        return [_with_dependence(given, point) for point in self._base._start_patterns()]

    def _alternatives(self, theta: Array) -> list[list[Array]]:
        """The base model's lists of points near which another maximum may lie, with the margins of ``theta``."""
        kinds = self._base._alternatives(theta[: self._is_dependence.sum()])
        return [[_with_dependence(theta, point) for point in kind] for kind in kinds]


def _with_dependence(theta: Array, dependence: Array) -> Array:
    """A copy of ``theta`` whose leading parameters are replaced by those of ``dependence``."""
    return np.append(dependence, theta[len(dependence) :])


def with_families(model: Estimable, margins: Sequence[FamilyHazard], reflect: bool) -> WithFittedMargins:
    """The model's dependence under these ``margins``, which replace any that it has. Two reflections cancel."""
    if isinstance(model, WithFittedMargins):
        return WithFittedMargins(model._base, margins, reflect != model._reflect)
    return WithFittedMargins(cast(HasMargins, model), margins, reflect)


@quiet
def with_chosen_margins(
    model: Estimable, margins: object, reflect: bool, data: Observations, passed_names: Names
) -> Estimable:
    """The model that ``fit`` estimates for the user's ``margins`` and ``reflect``.

    ``passed_names`` are the columns in the order in which they were passed, which unlabelled margins follow.
    """
    families = model.margins if isinstance(model, WithFittedMargins) else None
    if not isinstance(margins, str):
        as_passed = objects("margins", margins, data.dim, "component", passed_names or data.names)
        order = label_order("data", passed_names, data.names, data.dim) or range(data.dim)
        families = [FamilyHazard.of(f"margins[{k}]", as_passed[k]) for k in order]
    elif choice("margins", margins, ("model", "ranks")) == "ranks":
        uniform = [FamilyHazard.of("margins", stats.uniform())] * data.dim
        return with_families(model, families or uniform, reflect=True) if reflect else model
    if families is None:
        if reflect:
            raise ValueError(
                "reflect=True needs margins of its own; pass scipy families, as in margins=stats.expon, or 'ranks'."
            )
        return model
    is_reflected = isinstance(model, WithFittedMargins) and model._reflect
    return with_families(model, families, reflect and not is_reflected)
