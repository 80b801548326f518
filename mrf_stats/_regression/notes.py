"""What a regression's message says about the model and the data, besides how the search ended."""

import numpy as np

from .model import Regression

_FEW_INTERVALS = 8  # the most in one cluster for which a shock is suggested; under it the work doubles with each


def notes_on(model: Regression, tied: int) -> list[str]:
    """The sentences for the fit's message. ``tied`` counts the clusters with equal times that no factor explains."""
    return [*_on_single_rows(model), *_on_ties(model, tied), *_on_origins(model), *_on_free_baseline(model)]


def _on_single_rows(model: Regression) -> list[str]:
    """A note if the model has random factors although every cluster has one row; otherwise an empty list."""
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
    """A note that equal times in ``tied`` clusters count as separate failures, or an empty list if there are none.

    Where a common shock could explain some of those ties, the note says so.
    """
    if not tied or model.has_free_baseline:  # Breslow's rule expects equal times
        return []
    note = f"Equal times in {tied:,} of the clusters count as separate failures"
    explained = _clusters_ending_in_a_tie(model) if _admits_shock(model) else 0
    if explained:
        note += f"; dependence='shock' takes them for one event in the {explained:,} where no row outlives them"
    return [f"{note}."]


def _admits_shock(model: Regression) -> bool:
    """Whether the dependence makes no ties, and the same regression could be fitted with dependence='shock'."""
    rows = model.rows
    if model.pair.has_ties or model.time_scales_differ or rows.start is not None or rows.exposure is not None:
        return False
    return bool(np.bincount(rows.cluster, rows.has_interval).max() <= _FEW_INTERVALS)


def _clusters_ending_in_a_tie(model: Regression) -> int:
    """The number of clusters whose last two or more rows all fail at one time. A common shock leaves no survivor."""
    rows = model.rows
    last_times = np.zeros(len(rows.weights))
    np.maximum.at(last_times, rows.cluster, rows.low)
    is_last = rows.low == last_times[rows.cluster]
    is_exact = rows.low == rows.high
    failures = np.bincount(rows.cluster, is_last & is_exact)
    survivors = np.bincount(rows.cluster, is_last & ~is_exact)
    return int(np.sum((failures > 1) & (survivors == 0) & (rows.weights > 0)))


def _on_origins(model: Regression) -> list[str]:
    """A note for each covariate that lies far from 0, and that cannot be centred without changing the model."""
    uncentred = model.is_far_from_zero & ~model.reference.any(1)
    return [
        f"Here the origin of {name!r} is part of the model, and far from the data; centre it."
        for name in np.array(model.rows.coding.names)[uncentred].tolist()
    ]


def _on_free_baseline(model: Regression) -> list[str]:
    """A note on how far Cox's baseline reaches, or an empty list under any other."""
    if not model.has_free_baseline:
        return []
    last = model.rows.high[model.rows.failed & (model.rows.weights[model.rows.cluster] > 0)].max()
    where = f", at {last:g}" if model.rows.roles.strata is None else " in each stratum"
    return [f"The baseline knows nothing after the last failure{where}."]
