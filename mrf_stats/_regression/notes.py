"""What a regression's message says about the model and the data, besides how the search ended."""

import numpy as np

from .model import Regression

_FEW_INTERVALS = 8  # in one cluster; under a shock the work doubles with each


def notes_on(model: Regression, tied: int) -> list[str]:
    """The sentences for the message. ``tied`` counts the clusters with equal times that no factor explains."""
    return [*_on_single_rows(model), *_on_ties(model, tied), *_on_origins(model)]


def _on_single_rows(model: Regression) -> list[str]:
    rows, dependence = model.rows, model.dependence
    if len(rows.weights) < len(rows.low) or dependence.is_independence:
        return []
    cause = "Without cluster=, each row" if rows.roles.cluster is None else "Each row is alone in its cluster, and so"
    factor = "a frailty" if dependence.is_frailty else "factors"
    return [
        f"{cause} has {factor} of its own, which changes the shape of its hazard but joins no rows. For ordinary "
        f"proportional hazards use {dependence.replaced_by('none')}; if rows belong together, name their cluster=."
    ]


def _on_ties(model: Regression, tied: int) -> list[str]:
    """Ties are common in rounded times, and harmless unless they are the point."""
    if not tied:
        return []
    note = f"Equal times in {tied:,} of the clusters count as separate failures"
    if _admits_shock(model) and (ended := _clusters_ending_in_a_tie(model)):
        note += f"; dependence='shock' takes them for one event in the {ended:,} where no row outlives them"
    return [f"{note}."]


def _admits_shock(model: Regression) -> bool:
    """Whether the same call would work with a common shock in place of a dependence that makes no ties."""
    rows = model.rows
    if model.pair.has_ties or model.varies_in_clusters or rows.start is not None or rows.exposure is not None:
        return False
    return bool(np.bincount(rows.cluster, rows.failed & (rows.low < rows.high)).max() <= _FEW_INTERVALS)


def _clusters_ending_in_a_tie(model: Regression) -> int:
    """The number of clusters whose last rows all fail at one time. A common shock leaves no survivor."""
    rows = model.rows
    ends = np.zeros(len(rows.weights))
    np.maximum.at(ends, rows.cluster, rows.low)
    is_last, is_exact = rows.low == ends[rows.cluster], rows.low == rows.high
    failures = np.bincount(rows.cluster, is_last & is_exact)
    survivors = np.bincount(rows.cluster, is_last & ~is_exact)
    return int(np.sum((failures > 1) & (survivors == 0) & (rows.weights > 0)))


def _on_origins(model: Regression) -> list[str]:
    uncentred = model.is_far & ~model.reference.any(1)
    return [
        f"Here the origin of {name!r} is part of the model, and far from the data; centre it."
        for name in np.array(model.rows.coding.names)[uncentred].tolist()
    ]
