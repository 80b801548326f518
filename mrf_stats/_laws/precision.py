"""How many digits a law's values have."""

from typing import NamedTuple

import numpy as np

from .._core.types import Array

_CLOSED_FORM_ERROR = 1e-15  # a few roundings


class Precision(NamedTuple):
    """Bounds on the errors of a law. A hazard h, which is -log sf, is off by at most ``absolute + relative * h``."""

    relative: float = _CLOSED_FORM_ERROR
    absolute: float = 0.0  # above 0 where a hazard is the difference of two larger numbers
    density: float = 0.0  # the relative error of a density, beyond that of rounding
    integrals: float = 1e-10  # the relative accuracy that is worth asking of an integral over time

    @property
    def is_from_quadrature(self) -> bool:
        """Whether each hazard is a numerical integral, and so is slow and has too few digits for long signed sums."""
        return self.relative > _CLOSED_FORM_ERROR

    def of_logs(self, logs: Array) -> Array:
        """The error of each of these log probabilities, which is the relative error of the probability."""
        return self.absolute + self.relative * np.abs(logs)


CLOSED_FORM = Precision()
DENSITY_LOGS = Precision(absolute=_CLOSED_FORM_ERROR)  # the log of a density has an error even where it is 0
QUADRATURE = Precision(relative=1e-7, density=5e-7, integrals=1e-6)  # of an average over random clocks
