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
_REMOTE_DISTANCE = 20.0
_ROUNDING = 1e-9  # in standard deviations; added to that distance, for an axis along which the data do not vary


def means_by_stratum(design: Array, strata: Array) -> Array:
    """The mean of each covariate in each stratum, of shape (covariates, strata)."""
    sizes = np.bincount(strata)
    return np.reshape([np.bincount(strata, column) / sizes for column in design], (len(design), len(sizes)))


def is_remote(point: Array, design: Array, strata: Array) -> bool:
    """Whether the covariates ``point`` lie far from some stratum's mean, along a principal axis of the design.

    The axes are those of the correlations within strata, and distances are compared with the data's range on each.
    """
    if not len(design):
        return False
    means = means_by_stratum(design, strata)
    centred = design - means[:, strata]
    gram = centred @ centred.T
    deviations = np.sqrt(np.diag(gram) / len(strata))
    _, eigenvectors = linalg.eigh(gram / np.outer(deviations, deviations))
    axes = eigenvectors.T / deviations
    distances = np.abs(axes @ (point[:, None] - means)).max(1)
    return bool(np.any(distances > _REMOTE_DISTANCE * np.ptp(axes @ centred, axis=1) + _ROUNDING))


def _nearly_collinear(design: Array) -> Array:
    """The indices of the covariates whose variance inflation factor is too large, for a design (covariates, rows)."""
    if len(design) < 2:
        return np.empty(0, np.intp)
    gram = design @ design.T
    lengths = np.sqrt(np.diag(gram))
    eigenvalues, eigenvectors = linalg.eigh(gram / np.outer(lengths, lengths))
    inflation = eigenvectors**2 @ (1 / np.maximum(eigenvalues, np.finfo(float).eps))  # the diagonal of the inverse
    return np.flatnonzero(inflation > _MOST_INFLATION)


@dataclass(frozen=True, eq=False)
class Basis:
    """A linear map from the parameters of a search to those that are reported.

    The reported coefficients at the indices ``mixed`` are ``matrix`` times those of the search, and all other
    parameters are unchanged. The matrix is upper triangular with a diagonal of ones, so the last of the mixed
    coefficients is unchanged too. The indices are negative, since the coefficients stand last among the parameters.
    """

    mixed: Array
    matrix: Array

    @classmethod
    def of(cls, design: Array, unmixed: int | None = None) -> "Basis":
        """The basis that makes the nearly collinear covariates of a design (covariates, rows) orthogonal.

        The coefficient at the negative index ``unmixed`` is put last among them, so that the map leaves it unchanged.
        """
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
        """The orthogonalised design (covariates, rows), which the coefficients of the search multiply."""
        if not len(self.mixed):
            return design
        orthogonal = design.copy()
        orthogonal[self.mixed] = self.matrix.T @ design[self.mixed]
        return orthogonal

    def map_parameters(self, theta: Array) -> Array:
        """A copy of ``theta`` with the map applied along its first axis. A NaN spreads only to what depends on it."""
        block = theta[self.mixed]
        is_unknown = (self.matrix != 0) @ np.isnan(block)
        mapped = theta.copy()
        mapped[self.mixed] = np.where(is_unknown, np.nan, self.matrix @ np.nan_to_num(block))
        return mapped

    def map_estimate(self, fit: Estimate) -> Estimate:
        """The fit with the map applied to its estimates, their covariance and its other local maxima.

        A mixed coefficient takes the first status, such as "to infinity", of the coefficients that it depends on.
        """
        if not len(self.mixed):
            return fit
        status = list(fit.status)
        for place, row in zip(self.mixed, self.matrix):
            sources = self.mixed[row != 0]
            status[place] = next((fit.status[source] for source in sources if fit.status[source]), "")
        return replace(
            fit,
            estimates=self.map_parameters(fit.estimates),
            covariance=self.map_parameters(self.map_parameters(fit.covariance).T),
            status=status,
            inflation=None if fit.inflation is None else self._map_inflation(fit.inflation, np.diag(fit.covariance)),
            rivals=[self.map_parameters(theta) for theta in fit.rivals],
        )

    def _map_inflation(self, inflation: Array, variances: Array) -> Array:
        """Each parameter's ratio of its variance to the model-based one, after the map to the user's coefficients.

        ``inflation`` has those ratios and ``variances`` the variances before the map, where the coefficients belong to
        orthogonalised covariates and are taken as uncorrelated.
        """
        contributions = self.matrix**2 * variances[self.mixed]
        curvature_variances = contributions @ (1 / inflation[self.mixed])
        mapped = inflation.copy()
        mapped[self.mixed] = np.nan_to_num(contributions.sum(1) / curvature_variances, nan=1.0)
        return mapped
