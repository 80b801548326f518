"""Ranking fits whose likelihoods are in the same units."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.checks import brief
from ..._core.errors import FitWarning, WrongTypeError, warn
from ..notes import is_maximised, listed
from .report import Report

# Why two log-likelihoods cannot be compared, by the aspect in which their fits differ.
_REASONS = {
    "data": "they were fitted to different data, censoring or weights; fit both to the same",
    "baseline": "Cox's baseline gives a partial likelihood, in units of its own; give both baseline='cox' and the same "
    "strata, or neither",
    "margins": "one is fitted to ranks and the other to values; use the same margins=",
    "resolution": "they differ in resolution; use the same resolution=",
    "method": "they do not sum over the same pairs; use method='mle' for both, or the same exposure",
    "ties": "one takes tied values for a single event and the other for two, so their densities have different "
    "units; fit both to intervals, with resolution= in fit or upper= in regress",
}


def _aspects(fit: Report) -> dict[str, ArrayLike]:
    """What two fits must have in common for their log-likelihoods to be comparable, under the keys of ``_REASONS``."""
    data, widths = fit._data_and_widths()
    estimate = fit._estimate
    return {
        "data": data,
        "baseline": estimate.measure.get("baseline", ""),
        "margins": estimate.margins,
        "resolution": widths,
        "method": estimate.measure["method"],
        "ties": estimate.measure["ties"],
    }


def _labelled_fits(results: Iterable[Report] | Mapping[Hashable, Report]) -> tuple[list[Hashable], list[Report]]:
    """The labels and the fits in ``results``. A label is a key or a title, with its position added if it repeats."""
    fits: list[Report] = []
    if np.iterable(results):
        fits = list(results.values() if isinstance(results, Mapping) else results)
    if not fits or not all(isinstance(fit, Report) for fit in fits):
        raise WrongTypeError(
            f"results={brief(results)} is not allowed; pass a list or a mapping of the results of fit."
        )
    labels = list(results) if isinstance(results, Mapping) else [fit._title() for fit in fits]
    uses = Counter(labels)
    return [f"{label} ({k})" if uses[label] > 1 else label for k, label in enumerate(labels)], fits


def _require_comparable(labels: list[Hashable], fits: list[Report]) -> None:
    """Raise unless every fit has a log-likelihood, in the same units as that of the first."""
    for label, fit in zip(labels, fits):
        if fit.method == "moments":
            raise ValueError(
                f"{label} was fitted by moments and has no likelihood to compare; use method='mle' for all the fits, "
                "or method='pairwise' for all."
            )
        of_this, of_first = _aspects(fit), _aspects(fits[0])
        for aspect, reason in _REASONS.items():
            if not np.array_equal(of_this[aspect], of_first[aspect]):
                raise ValueError(f"The likelihoods of {labels[0]} and {label} are not comparable: {reason}.")


def _warn_of_two_stage_fits(labels: list[Hashable], fits: list[Report]) -> None:
    """Warn if some fits took their margins and their dependence from separate likelihoods, so loglik is no maximum."""
    if two_stage := [str(label) for label, fit in zip(labels, fits) if not is_maximised(fit.message)]:
        warn(
            f"The log-likelihood of {listed(two_stage)} is not a maximum, as it comes from a fit in two stages. Such a "
            "fit can be ranked too low, even below a special case of itself. For a fair ranking, fit all the models "
            "with resolution=, the step to which the values were recorded.",
            FitWarning,
        )


def compare(results: Iterable[Report] | Mapping[Hashable, Report]) -> pd.DataFrame:
    """Rank fits to the same data by Akaike's information criterion (AIC), best first.

    Parameters
    ----------
    results : list of results, or mapping from labels to results
        Each is a `FitResult`, a `RegressionResult` or a `CountFit`.

    Returns
    -------
    DataFrame
        It has a row for each fit, and the columns ``loglik``, ``parameters`` (their number), ``aic``, ``delta_aic``
        (the excess over the best), ``bic`` and ``success``.

    Raises
    ------
    ValueError
        If the likelihoods are not comparable. The message says why.

    Warns
    -----
    `FitWarning`
        If a fit was made in two stages, so that its log-likelihood is not a maximum and it may be ranked too low.

    Examples
    --------
    >>> from mrf_stats import MOExponential, MRFPareto, compare
    >>> x = MRFPareto(2, 2.0).rvs(500, random_state=0)
    >>> list(compare([MOExponential.fit(x), MRFPareto.fit(x)]).index)
    ['MRFPareto', 'MOExponential']
    """
    labels, fits = _labelled_fits(results)
    _require_comparable(labels, fits)
    _warn_of_two_stage_fits(labels, fits)
    rows = [(fit.loglik, fit._estimate.size, fit.aic, fit.bic, fit.success) for fit in fits]
    table = pd.DataFrame(
        rows,
        index=pd.Index(labels, name="model", tupleize_cols=False),
        columns=["loglik", "parameters", "aic", "bic", "success"],
    )
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    return table.sort_values("aic", kind="stable")
