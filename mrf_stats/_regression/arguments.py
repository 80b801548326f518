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

_OPTIONS = ("dependence", "exposure", "baseline", "marginal", "errors", "centres_remote")  # stored as they are
# The values of the keys that pickles of release 0.2 lack.
_DEFAULTS_OF_RELEASE_0_2 = {"errors": "auto", "centres_remote": False, "index_names": [None]}


@dataclass(frozen=True, eq=False)
class Arguments:
    """The arguments of `regress`: the table, the roles of its columns, and the options that choose the model."""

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
        """The regression model that these arguments describe. Building it validates them and the data."""
        dependence = ClusterDependence.read(self.dependence, self.exposure)
        baseline = read_baseline(self.baseline)
        rows = Lifetimes(Columns(self.frame), self.roles, self.exposure)
        return Regression(rows, dependence, baseline, self.marginal, self.centres_remote)

    def stored(self) -> dict[str, object]:
        """The dictionary that a pickle holds: the options, the roles, the index and the columns in use.

        The index and the columns become plain arrays, which outlast the versions of pandas.
        """
        frame = self.frame
        role_columns = [name for role, name in vars(self.roles).items() if role != "covariates"]
        needed = [*role_columns, *self.model.rows.coding.used_columns]
        kept = [name for name in frame if name in needed]
        categorical = [name for name in kept if frame[name].dtype == "category"]
        return {
            "index": frame.index.to_numpy(),
            "columns": {name: frame[name].to_numpy() for name in kept},
            "index_names": list(frame.index.names),
            "categories": {name: frame[name].cat.categories.tolist() for name in categorical},
            "roles": asdict(self.roles),
            **{name: getattr(self, name) for name in _OPTIONS},
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Arguments":
        """The arguments rebuilt from a dictionary that `stored` returned, in this release or an earlier one."""
        stored = {**_DEFAULTS_OF_RELEASE_0_2, **stored}
        index_names = stored["index_names"]
        if len(index_names) > 1:
            index: pd.Index = pd.MultiIndex.from_tuples(stored["index"], names=index_names)
        else:
            index = pd.Index(stored["index"], name=index_names[0], tupleize_cols=False)
        frame = pd.DataFrame(stored["columns"], index=index)
        frame = frame.astype({name: pd.CategoricalDtype(levels) for name, levels in stored["categories"].items()})
        return cls(frame, Roles(**stored["roles"]), **{name: stored[name] for name in _OPTIONS})

    def __reduce__(self) -> tuple[object, ...]:
        return Arguments.from_stored, (self.stored(),)
