"""The limits on the size of a regression, which are checked before anything of that size is made."""

import numpy as np

from .._core import limits
from .arguments import Arguments
from .baselines import read_cuts
from .cluster_totals import ClusterTotals
from .columns import Columns
from .model import Regression


def require_feasible(arguments: Arguments) -> None:
    """Refuse a call with too many cuts, strata or parameters, or with too many parameters for its rows."""
    if not isinstance(arguments.baseline, str):
        remedy = "list fewer times, such as the deciles of the failures, or name a law"
        limits.require(
            len(read_cuts(arguments.baseline)), limits.BASELINE_CUTS, "The number of cuts in baseline=", remedy
        )
    if (name := arguments.roles.strata) is not None:
        strata = Columns(arguments.frame).require("strata", name).nunique()
        remedy = "merge its levels or, if they are groups that share a risk, pass it as cluster= in place of strata="
        limits.require(strata, limits.STRATA, f"The number of levels of strata={name!r}", remedy)
    _require_few_parameters(arguments.model)


def _require_few_parameters(model: Regression) -> None:
    counts = {
        "baselines": len(model.rows.strata_levels) * len(model.baseline.domains),
        "covariates": len(model.rows.coding.names),
        "dependence": len(model.dependence.parameters()),
    }
    remedies = {"baselines": "use fewer strata or cuts", "covariates": "use fewer covariates or levels"}
    remedy = remedies.get(max(counts, key=counts.__getitem__), "use fewer factors")
    parts = ", ".join(f"{count:,} for the {part}" for part, count in counts.items())
    parameters = sum(counts.values())
    limits.require(parameters, limits.REGRESSION_PARAMETERS, f"The number of parameters ({parts})", remedy)
    what = f"The size of the table of slopes, for {parameters:,} parameters and {len(model.rows.low):,} rows,"
    limits.require(_slopes(model, parameters), limits.DESIGN_CELLS, what, f"{remedy}, or fit a sample of the clusters")


def _slopes(model: Regression, parameters: int) -> int:
    """The number of derivatives that the likelihood holds at once."""
    rows = model.rows
    clusters = len(rows.weights)
    if ClusterTotals.suits(model):
        return max(clusters * parameters, int(np.bincount(rows.cluster).max()) * len(model.baseline.domains))
    places = len(rows.low) if rows.exposure is None else max(len(rows.low), clusters * rows.exposure.shape[0])
    return max(clusters * parameters, places * (len(model.baseline.domains) + len(rows.coding.names)))
