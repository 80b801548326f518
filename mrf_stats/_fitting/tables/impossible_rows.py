"""Rows without a finite likelihood: noticing them at one start, and explaining them when every start has some."""

from collections.abc import Sequence

import numpy as np

from ..._core.observations import Observations
from ..._core.types import Array
from ..notes import listed
from ..parameters import Parametrised
from .screening import ROUNDING_REMEDY, ZEROS_REMEDY

_MOST_SHOWN_VALUES = 8  # of a row in a message; a longer row is abridged


class BadStartError(Exception):
    """Some rows have no finite likelihood at one start. That alone says nothing against the rows.

    ``values`` are the rows' log-likelihoods, each of ``component_count`` components at once.
    """

    def __init__(self, values: Array, component_count: int) -> None:
        self.values = values
        self.component_count = component_count
        self.is_ruled_out = ~np.isfinite(values)


def require_possible(values: Array, component_count: int) -> None:
    """Raise `BadStartError` unless all the rows' log-likelihoods are finite."""
    if not np.isfinite(values).all():
        raise BadStartError(values, component_count)


def explanation(failures: Sequence[BadStartError], model: Parametrised, data: Observations) -> str:
    """The error for a fit whose starts all failed. It blames a row only if every start ruled that row out."""
    is_always_ruled_out = np.all([failure.is_ruled_out for failure in failures], axis=0)
    closest = min(failures, key=lambda failure: failure.is_ruled_out.sum())
    if not is_always_ruled_out.any():
        remedies = ["call fit on a model under which all rows are possible", *_structural_remedies(model, data)]
        return (
            "No starting values were found that allow all rows of data at once; the closest rule out "
            f"{data.rows_text(closest.is_ruled_out)}. To go on, {'; or '.join(remedies)}."
        )
    return _fault_of_row(int(np.argmax(is_always_ruled_out)), closest, model, data)


def _fault_of_row(r: int, failure: BadStartError, model: Parametrised, data: Observations) -> str:
    """The error that says why row r had no finite log-likelihood in this ``failure``, and what the user can do."""
    where = f"{data.row(r)} of data, {np.array2string(data.x[r], threshold=_MOST_SHOWN_VALUES, separator=', ')},"
    if failure.values[r] == np.inf:
        return f"{where} has an infinite density, so the likelihood is unbounded; {ROUNDING_REMEDY}."
    if np.any(data.exact[r] & (data.x[r] == 0)):
        return f"{where} has likelihood 0, as this model cannot produce a failure at 0; {ZEROS_REMEDY}."
    remedies = _structural_remedies(model, data)
    fault = "has likelihood 0: no factor of this model can produce such a row"
    if np.isnan(failure.values[r]):
        fault = "has a probability that is 0 or lost to cancellation"
        if failure.component_count > 2 and data.entry is None:
            remedies.append("use method='pairwise'")
        if np.any(data.failed[r] & ~data.exact[r]):
            remedies.append("give narrow intervals as exact values")
    remedies = remedies or ["check that the model's baseline and factors allow failures at these times"]
    return f"{where} {fault}. To go on, {'; or '.join(remedies)}."


def _structural_remedies(model: Parametrised, data: Observations) -> list[str]:
    """The changes to this model that would let it produce more kinds of row."""
    has_private_factor = np.zeros(data.dim, bool)
    for parameter, is_factor in zip(model.parameters, model.is_factor):
        if is_factor and len(parameter.members) == 1:
            has_private_factor[parameter.members] = True
    remedies = []
    if model.at(model.given).law.has_ties and not has_private_factor.all():
        columns = listed([data.column(i) for i in np.flatnonzero(~has_private_factor)])
        remedies.append(f"add a private factor for {columns} to the exposure, as shared shocks rule out some orders")
    if model.fixed:
        remedies.append(f"change or leave out {', '.join(f'fix_{name}=' for name in model.fixed)}")
    return remedies
