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
        cut_count = len(read_cuts(arguments.baseline))
        remedy = "list fewer times, such as the deciles of the failures, or name a law"
        limits.require(cut_count, limits.BASELINE_CUTS, "The number of cuts in baseline=", remedy)
    strata = arguments.roles.strata
    if strata is not None:
        strata_count = Columns(arguments.frame).require("strata", strata).nunique()
        remedy = "merge its levels or, if they are groups that share a risk, pass it as cluster= in place of strata="
        limits.require(strata_count, limits.STRATA, f"The number of levels of strata={strata!r}", remedy)
    _require_few_parameters(arguments.model)


def _require_few_parameters(model: Regression) -> None:
    """Refuse too many parameters, or too large a table of derivatives. The remedy names the largest kind of them."""
    counts = {
        "baselines": len(model.rows.strata_levels) * len(model.baseline.domains),
        "covariates": len(model.rows.coding.names),
        "dependence": len(model.dependence.parameters()),
    }
    remedies = {
        "baselines": "use fewer strata or cuts",
        "covariates": "use fewer covariates or levels",
        "dependence": "use fewer factors",
    }
    remedy = remedies[max(counts, key=counts.__getitem__)]
    breakdown = ", ".join(f"{count:,} for the {part}" for part, count in counts.items())
    total = sum(counts.values())
    limits.require(total, limits.REGRESSION_PARAMETERS, f"The number of parameters ({breakdown})", remedy)
    limits.require(
        _slope_count(model, total),
        limits.DESIGN_CELLS,
        f"The size of the table of slopes, for {total:,} parameters and {len(model.rows.low):,} rows,",
        f"{remedy}, or fit a sample of the clusters",
    )


def _slope_count(model: Regression, parameter_count: int) -> int:
    """The number of derivatives that the likelihood holds at once: the clusters' scores or, if more, those by row."""
    rows = model.rows
    cluster_count = len(rows.weights)
    baseline_size = len(model.baseline.domains)
    if ClusterTotals.suits(model):  # it works in blocks, which cannot be smaller than one cluster
        largest_cluster = int(np.bincount(rows.cluster).max())
        by_row = largest_cluster * baseline_size
    else:
        places = len(rows.low) if rows.exposure is None else max(len(rows.low), cluster_count * rows.exposure.shape[0])
        by_row = places * (baseline_size + len(rows.coding.names))
    return max(cluster_count * parameter_count, by_row)
