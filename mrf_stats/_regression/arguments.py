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
from .dependence import ClusterDependence
from .lifetimes import Lifetimes, Roles
from .model import Regression

_OPTIONS = ("dependence", "exposure", "baseline", "marginal", "errors", "centres_remote")
_OF_RELEASE_0_2 = {"errors": "auto", "centres_remote": False, "index_names": [None]}  # what its pickles leave unsaid


@dataclass(frozen=True, eq=False)
class Arguments:
    frame: pd.DataFrame
    roles: Roles
    dependence: object
    exposure: Exposure | None
    baseline: str | Sequence[float] | Array
    marginal: bool
    errors: str = "auto"
    centres_remote: bool = True  # see `Regression`

    @cached_property
    def model(self) -> Regression:
        dependence, baseline = ClusterDependence.read(self.dependence, self.exposure), read_baseline(self.baseline)
        rows = Lifetimes(Columns(self.frame), self.roles, self.exposure)
        return Regression(rows, dependence, baseline, self.marginal, self.centres_remote)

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
        table["index_names"] = list(self.frame.index.names)
        rest = {name: getattr(self, name) for name in _OPTIONS}
        return {**table, "categories": categories, "roles": asdict(self.roles), **rest}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Arguments":
        stored = {**_OF_RELEASE_0_2, **stored}
        names = stored["index_names"]
        if len(names) > 1:
            index: pd.Index = pd.MultiIndex.from_tuples(stored["index"], names=names)
        else:
            index = pd.Index(stored["index"], name=names[0], tupleize_cols=False)
        frame = pd.DataFrame(stored["columns"], index=index)
        frame = frame.astype({name: pd.CategoricalDtype(levels) for name, levels in stored["categories"].items()})
        return cls(frame, Roles(**stored["roles"]), **{name: stored[name] for name in _OPTIONS})

    def __reduce__(self) -> tuple[object, ...]:
        return Arguments.from_stored, (self.stored(),)
