"""Ranking fits whose likelihoods are in the same units."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.checks import brief
from ..._core.errors import FitWarning, WrongTypeError, warn
from ..notes import is_maximised, listed
from .report import Report

_REASONS = {
    "data": "they were fitted to different data, censoring or weights; fit both to the same",
    "margins": "one is fitted to ranks and the other to values; use the same margins=",
    "resolution": "they differ in resolution; use the same resolution=",
    "method": "they do not sum over the same pairs; use method='mle' for both, or the same exposure",
    "ties": "one takes tied values for a single event and the other for two, so their densities have different "
    "units; fit both to intervals, with resolution= in fit or upper= in regress",
}


def _measure(fit: Report) -> list[ArrayLike]:
    """What must be equal for two log-likelihoods to be in the same units, in the order of the reasons."""
    (data, widths), found = fit._data_and_widths(), fit._found
    return [data, found.margins, widths, found.measure["method"], found.measure["ties"]]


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
    fits = list(results.values() if isinstance(results, Mapping) else results) if np.iterable(results) else []
    if not fits or not all(isinstance(fit, Report) for fit in fits):
        raise WrongTypeError(
            f"results={brief(results)} is not allowed; pass a list or a mapping of the results of fit."
        )
    labels = list(results) if isinstance(results, Mapping) else [fit._title() for fit in fits]
    uses = Counter(labels)
    labels = [f"{label} ({k})" if uses[label] > 1 else label for k, label in enumerate(labels)]
    for label, fit in zip(labels, fits):
        if fit.method == "moments":
            raise ValueError(
                f"{label} was fitted by moments and has no likelihood to compare; use method='mle' for all the fits, "
                "or method='pairwise' for all."
            )
        for reason, own, first in zip(_REASONS.values(), _measure(fit), _measure(fits[0])):
            if not np.array_equal(own, first):
                raise ValueError(f"The likelihoods of {labels[0]} and {label} are not comparable: {reason}.")
    if two_stage := [str(label) for label, fit in zip(labels, fits) if not is_maximised(fit.message)]:
        warn(
            f"The log-likelihood of {listed(two_stage)} is not a maximum, as it comes from a fit in two stages. Such a "
            "fit can be ranked too low, even below a special case of itself. For a fair ranking, fit all the models "
            "with resolution=, the step to which the values were recorded.",
            FitWarning,
        )
    rows = [(fit.loglik, fit._found.size, fit.aic, fit.bic, fit.success) for fit in fits]
    table = pd.DataFrame(
        rows,
        index=pd.Index(labels, name="model", tupleize_cols=False),
        columns=["loglik", "parameters", "aic", "bic", "success"],
    )
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    return table.sort_values("aic", kind="stable")
