"""Covariates as a search needs them: near their origin, and far from collinear.

A calendar year and its square are collinear to seven digits, though the data tell their effects apart well. So a search
uses the part of each such column that the earlier ones do not explain, and its results are mapped back.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._core.types import Array
from .._fitting.inference.estimate import Estimate

# A variance that the other columns inflate by more than this magnifies the error of a differenced curvature too much.
_MOST_INFLATION = 1e3
# In ranges of the data. So far away, an ordinary effect multiplies the hazard by e^20 and more.
_REMOTE = 20.0
_ROUNDING = 1e-9  # in standard deviations


def means_by_stratum(design: Array, strata: Array) -> Array:
    """The mean of each covariate in each stratum, of shape (covariates, strata)."""
    sizes = np.bincount(strata)
    return np.reshape([np.bincount(strata, column) / sizes for column in design], (len(design), len(sizes)))


def is_remote(point: Array, design: Array, strata: Array) -> bool:
    """Whether these covariates lie far from some stratum's rows, along a principal axis of the design."""
    if not len(design):
        return False
    means = means_by_stratum(design, strata)
    centred = design - means[:, strata]
    products = centred @ centred.T
    spreads = np.sqrt(np.diag(products) / len(strata))
    axes = linalg.eigh(products / np.outer(spreads, spreads))[1].T / spreads
    distances = np.abs(axes @ (point[:, None] - means)).max(1)
    return bool(np.any(distances > _REMOTE * np.ptp(axes @ centred, axis=1) + _ROUNDING))


def _nearly_collinear(design: Array) -> Array:
    """The places of the covariates whose variance inflation factor is too large."""
    if len(design) < 2:
        return np.empty(0, np.intp)
    products = design @ design.T
    lengths = np.sqrt(np.diag(products))
    values, vectors = linalg.eigh(products / np.outer(lengths, lengths))
    inflation = vectors**2 @ (1 / np.maximum(values, np.finfo(float).eps))
    return np.flatnonzero(inflation > _MOST_INFLATION)


@dataclass(frozen=True, eq=False)
class Basis:
    """The coefficients at the places ``mixed`` are ``matrix`` times those of the search; all others are their own.

    The matrix is upper triangular with a diagonal of ones, so the last of the mixed coefficients is its own too.
    Places count from the end, where the coefficients stand among the parameters.
    """

    mixed: Array
    matrix: Array

    @classmethod
    def of(cls, design: Array, unmixed: int | None = None) -> "Basis":
        """The basis that makes nearly collinear covariates orthogonal, and keeps the coefficient ``unmixed``."""
        mixed = _nearly_collinear(design) - len(design)
        if not len(mixed):
            return cls(mixed, np.eye(0))
        mixed = mixed[np.argsort(mixed == unmixed, kind="stable")]
        triangle = np.linalg.qr(design[mixed].T, mode="r")
        return cls(mixed, linalg.solve_triangular(triangle, np.diag(np.diag(triangle))))

    def inverse(self) -> "Basis":
        """The map from the reported coefficients to those of the search."""
        return Basis(self.mixed, linalg.solve_triangular(self.matrix, np.eye(len(self.mixed))))

    def design(self, design: Array) -> Array:
        """The covariates that the coefficients of the search multiply."""
        if not len(self.mixed):
            return design
        orthogonal = design.copy()
        orthogonal[self.mixed] = self.matrix.T @ design[self.mixed]
        return orthogonal

    def parameters(self, theta: Array) -> Array:
        """The image of the parameters on the first axis. A NaN spreads only to those that depend on it."""
        image, block = theta.copy(), theta[self.mixed]
        is_unknown = (self.matrix != 0) @ np.isnan(block)
        image[self.mixed] = np.where(is_unknown, np.nan, self.matrix @ np.nan_to_num(block))
        return image

    def estimate(self, fit: Estimate) -> Estimate:
        """The image of a fit's estimates, with their covariance and status."""
        if not len(self.mixed):
            return fit
        status = list(fit.status)
        for place, row in zip(self.mixed, self.matrix):
            status[place] = next((fit.status[source] for source in self.mixed[row != 0] if fit.status[source]), "")
        return replace(
            fit,
            estimates=self.parameters(fit.estimates),
            covariance=self.parameters(self.parameters(fit.covariance).T),
            status=status,
            inflation=None if fit.inflation is None else self._inflation(fit.inflation, np.diag(fit.covariance)),
            rivals=[self.parameters(theta) for theta in fit.rivals],
        )

    def _inflation(self, inflation: Array, variances: Array) -> Array:
        """Each mixed variance over the model's own, taking the coefficients of orthogonal columns as uncorrelated."""
        shares = self.matrix**2 * variances[self.mixed]
        image = inflation.copy()
        image[self.mixed] = np.nan_to_num(shares.sum(1) / (shares @ (1 / inflation[self.mixed])), nan=1.0)
        return image
