"""A regression model: a dependence, a baseline for each stratum and coefficients; and its clusters' likelihood."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy import stats

from .._core.checks import REAL
from .._core.observations import Observations
from .._core.parameters import Number, Parameter
from .._core.types import Array
from .._distributions.base import Distribution
from .._families.factor_model import FactorModel
from .._fitting.tables.likelihood import Likelihood
from .._laws.factor.law import FactorLaw
from .._transforms.transformed_law import TransformedLaw
from ..factors._wiring import is_fatal
from .baselines import Baseline, ConstantRate
from .dependence import ClusterDependence
from .lifetimes import Layout, Lifetimes
from .orthogonal_basis import Basis, is_remote, means_by_stratum
from .transform import Marginal, OnLoadings, Proportional

_AT_ONCE = 1e-200


@dataclass(frozen=True, eq=False)
class Regression:
    """``theta`` holds the factors' numbers, each stratum's baseline and the coefficients, in that order.

    With a ``basis`` the coefficients are those of a search. ``centres_remote`` is False for fits that were stored by
    release 0.2, whose baselines hold at covariates chosen column by column, however remote from the data.
    """

    rows: Lifetimes
    dependence: ClusterDependence
    baseline: Baseline
    marginal: bool
    centres_remote: bool = True
    basis: Basis | None = None

    def __post_init__(self) -> None:
        rows, dependence = self.rows, self.dependence
        if rows.start is not None and (self.marginal or not dependence.is_frailty):
            changes = [] if dependence.is_frailty else [f"use {dependence.replaced_by('gamma')}"]
            changes += ["leave out marginal=True"] if self.marginal else []
            raise ValueError(
                f"start= needs frailties, and marginal=False; {', and '.join(changes)}. If each row is a whole life "
                "that came under observation late, pass that column as entry= instead."
            )
        if self.pair.has_ties and self.varies_in_clusters:
            changes = ["leave out marginal=True"] if self.marginal else []
            if self._varies_in_a_cluster(rows.strata[None]):
                changes.append(f"make {rows.roles.strata!r} a covariate in place of strata=")
            raise ValueError(
                "This dependence makes ties, which lie at equal times only if the rows of a cluster share one clock; "
                f"{', and '.join(changes)}, or else use {dependence.replaced_by('gamma')}."
            )
        if not self.pair.regular_at_zero and len(rows.weights) == len(rows.low) and dependence.is_frailty:
            raise ValueError(
                "Every cluster has one row, so a stable frailty only reshapes the baseline; name a cluster= column "
                f"that joins rows, or use {dependence.replaced_by('none')}."
            )
        if self.marginal and any(self.pair.margin(i)._may_never_end for i in range(self.pair.dim)):
            raise ValueError(
                "Under this dependence some rows never fail, so it has no copula; leave out marginal=True."
            )

    @cached_property
    def pair(self) -> FactorLaw:
        """The law of two rows, or of all members of an exposure."""
        return self.dependence.law(2 if self.dependence.exposure is None else self.dependence.exposure.shape[0])

    @cached_property
    def varies_in_clusters(self) -> bool:
        """Whether equal times within a cluster can differ on the standard scale."""
        if self._varies_in_a_cluster(self.rows.strata[None]):
            return True
        return self.marginal and (self._varies_in_a_cluster(self.rows.coding.design) or bool(self.pair.kinds().any()))

    def _varies_in_a_cluster(self, columns: Array) -> bool:
        """Whether two rows of some cluster differ in one of these columns, which have the shape (columns, rows)."""
        of_one_row = np.zeros((len(columns), len(self.rows.weights)))
        of_one_row[:, self.rows.cluster] = columns
        return bool(np.any(of_one_row[:, self.rows.cluster] != columns))

    @cached_property
    def reference(self) -> Array:
        """The covariates at which each stratum's baseline holds, of shape (covariates, strata).

        Each is 0, or its mean if it lies far from 0. Where that point is still remote from the data, as it can be if a
        calendar year is interacted, all are at their means. A model that cannot absorb a multiple of the hazard would
        become another model by such a move, so it keeps 0.
        """
        design, strata = self.rows.coding.design, self.rows.strata
        shape = len(design), len(self.rows.strata_levels)
        scales_with_time = self.marginal or self.dependence.is_frailty
        has_free_rates = all(
            isinstance(entry, float) or (entry._is_plain() and (entry._is_linear or not is_fatal(entry)))
            for entry in self.dependence.entries
        )
        if self.baseline.multiplier is None or not (scales_with_time or has_free_rates):
            return np.zeros(shape)
        point = np.where(self.is_far, design.mean(1), 0.0)
        groups = strata if scales_with_time else np.zeros_like(strata)  # the rate of a shock is common to all strata
        if self.centres_remote and is_remote(point, design, groups):
            return np.broadcast_to(means_by_stratum(design, groups), shape)
        return np.broadcast_to(point[:, None], shape)

    @cached_property
    def design(self) -> Array:
        """What the coefficients multiply, of shape (covariates, rows)."""
        design = self.rows.coding.design
        if self.reference.any():
            design = design - self.reference[:, self.rows.strata]
        return design if self.basis is None else self.basis.design(design)

    @cached_property
    def is_far(self) -> Array:
        """Marks the covariates that lie further from 0 than their own range."""
        return np.abs(self.rows.coding.design).min(1) > np.ptp(self.rows.coding.design, axis=1)

    @cached_property
    def parameters(self) -> list[Parameter]:
        rows, nobody, found = self.rows, np.empty(0, np.intp), self.dependence.parameters()
        counts, at_risk = rows.weights[rows.cluster], rows.middle - rows.origin
        rates = np.bincount(rows.strata, counts * rows.failed) / np.bincount(rows.strata, counts * at_risk)
        for k, level in enumerate(rows.strata_levels):
            head = "baseline" if rows.roles.strata is None else f"baseline[{level}]"
            for (name, domain), value in zip(self.baseline.domains.items(), self.baseline.start(float(rates[k]))):
                found.append(Parameter("baseline", k, f"{head}.{name}", Number(name, value, domain), nobody, True))
        for k, (name, x) in enumerate(zip(rows.coding.names, self.design)):
            found.append(Parameter("coef", k, name, Number(name, 0.0, REAL), nobody, unit=1 / x.std()))
        return found

    def split(self, theta: Array) -> tuple[ClusterDependence, Array, Array]:
        """The dependence, the baseline's numbers (strata, numbers) and the coefficients."""
        dependence, rest = self.dependence.with_numbers(values := iter(theta.tolist())), np.array(list(values))
        baselines, beta = np.split(rest, [len(rest) - len(self.rows.coding.names)])
        return dependence, baselines.reshape(len(self.rows.strata_levels), -1), beta

    def transformed(self, layout: Layout, theta: Array, spare: bool = False) -> tuple[TransformedLaw, Layout]:
        """The model of the clusters of one layout, and that layout with any spare places."""
        rows, (dependence, baselines, beta) = self.rows, self.split(theta)
        kind = Marginal if self.marginal else Proportional if dependence.is_frailty else OnLoadings
        law = dependence.on(layout.members).law(layout.rows.shape[1], spare or kind is OnLoadings)
        layout = layout._replace(
            rows=np.pad(layout.rows, ((0, 0), (0, law.dim - layout.rows.shape[1])), constant_values=-1)
        )
        design = layout.of(self.design, 0.0)
        strata = layout.of(rows.strata, 0) if len(baselines) > 1 else None
        start = None if rows.start is None else layout.of(rows.start, 0.0)
        return TransformedLaw(law, kind(self.baseline, design, strata, start, np.append(baselines, beta), law)), layout

    def likelihood(self, layout: Layout, theta: Array, weights: Array) -> Likelihood:
        rows, (model, layout) = self.rows, self.transformed(layout, theta)
        entry = None if rows.entry is None else layout.of(rows.entry, 0.0)
        seen = Observations(layout.of(rows.low, -np.inf), layout.of(rows.high, np.inf), weights[layout.clusters], entry)
        return Likelihood(model, np.arange(len(theta)), seen)

    def multiples(self, theta: Array, design: Array, strata: Array) -> Array:
        """exp(x . beta) for rows with this design and these strata, against the covariates of their baselines."""
        return np.exp(self.split(theta)[2] @ (design - self.reference[:, strata]))

    def law_of(self, theta: Array, members: Array | None, multiples: Array, strata: Array) -> Distribution:
        """The public distribution of some rows of one cluster."""
        (dependence, baselines, _), size = self.split(theta), len(multiples)
        members = np.arange(size) if members is None else members
        model: Distribution = FactorModel(*dependence.wired(members, np.ones(size) if self.marginal else multiples))
        if self.marginal:
            model = model.with_margins([stats.expon(scale=1 / multiple) for multiple in multiples])
        clocks = {k: self.baseline.public(*baselines[k].tolist()) for k in set(strata.tolist())}
        return model.with_baseline([clocks[k] for k in strata.tolist()])

    def rates_given_data(self, theta: Array) -> Array:
        """Under frailties and private rates, each row's expected multiple of the baseline, covariates aside."""
        dependence, rows = self.split(theta)[0], self.rows
        random = [j for j, entry in enumerate(dependence.entries) if not isinstance(entry, float)]
        levels = np.tile(
            [entry if isinstance(entry, float) else 0.0 for entry in dependence.entries], (len(rows.weights), 1)
        )
        levels[:, random] = self.posterior_means(theta, random)
        loadings = 1.0 if rows.exposure is None else rows.exposure.matrix[rows.member]
        return (levels[rows.cluster] * loadings).sum(1)

    def posterior_means(self, theta: Array, frailties: list[int]) -> Array:
        """Each frailty's mean given a cluster's data, of shape (clusters, frailties).

        That is the density of one more failure at time 0 under that frailty alone, given all the rest.
        """
        rows, means = self.rows, np.empty((len(self.rows.weights), len(frailties)))
        for own in rows.layouts(np.ones(len(rows.weights))):
            (law, transform), layout = self.transformed(own, theta, spare=True)
            low, high = (
                transform.forward(layout.of(a, absent)) for a, absent in ((rows.low, 0.0), (rows.high, np.inf))
            )
            multiples = np.ones(low.shape) if transform.multiples is None else transform.multiples
            standard = OnLoadings if transform.multiples is not None else Proportional
            plain = TransformedLaw(law, standard(ConstantRate(), np.log(multiples)[None], None, None, np.ones(2), law))
            values = []
            for place in [None, *(cast(FactorLaw, law).columns[j][0][-1] for j in frailties)]:
                probe = np.arange(law.dim) == place
                seen = Observations(np.where(probe, _AT_ONCE, low), np.where(probe, _AT_ONCE, high), np.ones(len(low)))
                values.append(Likelihood(plain, np.empty(0, np.intp), seen).first_values)
            means[layout.clusters] = np.exp(np.subtract(values[1:], values[0])).T
        return means
