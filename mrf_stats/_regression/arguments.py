"""The call that made a regression. A pickle holds only this, and the model is read from it again."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from .._core.types import Array
from .._exposure import Exposure
from .baselines import read_baseline
from .columns import Columns
from .dependence import Dependence
from .lifetimes import Lifetimes, Roles
from .model import Regression


@dataclass(frozen=True, eq=False)
class Arguments:
    frame: pd.DataFrame
    roles: Roles
    dependence: object
    exposure: Exposure | None
    baseline: str | Sequence[float] | Array
    marginal: bool

    @cached_property
    def model(self) -> Regression:
        dependence, baseline = Dependence.read(self.dependence, self.exposure), read_baseline(self.baseline)
        return Regression(
            Lifetimes(Columns(self.frame), self.roles, self.exposure), dependence, baseline, self.marginal
        )

    def stored(self) -> dict[str, object]:
        """With the columns in use as plain arrays, which outlast the versions of pandas."""
        named = [
            *(name for role, name in vars(self.roles).items() if role != "covariates"),
            *self.model.rows.coding.used,
        ]
        used = [name for name in self.frame if name in named]
        categories = {
            name: self.frame[name].cat.categories.tolist() for name in used if self.frame[name].dtype == "category"
        }
        table = {"index": self.frame.index.to_numpy(), "columns": {name: self.frame[name].to_numpy() for name in used}}
        rest = {name: getattr(self, name) for name in ("dependence", "exposure", "baseline", "marginal")}
        return {**table, "categories": categories, "roles": asdict(self.roles), **rest}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Arguments":
        frame = pd.DataFrame(stored["columns"], index=stored["index"])
        frame = frame.astype({name: pd.CategoricalDtype(levels) for name, levels in stored["categories"].items()})
        return cls(
            frame,
            Roles(**stored["roles"]),
            *(stored[name] for name in ("dependence", "exposure", "baseline", "marginal")),
        )

    def __reduce__(self) -> tuple[object, ...]:
        return Arguments.from_stored, (self.stored(),)
