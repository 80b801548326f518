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
from .._fitting.likelihood import Likelihood
from .._laws.factor_law import FactorLaw
from .._transforms.transformed_law import TransformedLaw
from ..factors._wiring import is_fatal
from .baselines import Baseline, Exponential
from .dependence import Dependence
from .lifetimes import Layout, Lifetimes
from .transform import Marginal, OnLoadings, Proportional

_AT_ONCE = 1e-200


@dataclass(frozen=True, eq=False)
class Regression:
    """``theta`` holds the factors' numbers, each stratum's baseline and the coefficients, in that order."""

    rows: Lifetimes
    dependence: Dependence
    baseline: Baseline
    marginal: bool

    def __post_init__(self) -> None:
        rows = self.rows
        if rows.start is not None and (self.marginal or not self.dependence.is_frailty):
            raise ValueError(
                "start= needs frailties, and marginal=False; use dependence='gamma', or entry= for delayed entry."
            )
        if self.pair.has_ties and self.varies_in_clusters:
            raise ValueError(
                "This dependence makes ties, which lie at equal times only if the rows of a cluster share one clock; "
                "leave out marginal=True, and use strata that do not split clusters."
            )
        if not self.pair.regular_at_zero and len(rows.weights) == len(rows.low) and self.dependence.is_frailty:
            raise ValueError(
                "Every cluster has one row, so a stable frailty only reshapes the baseline; name a cluster= column "
                "that joins rows, or use dependence='none'."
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
        rows = self.rows
        marks = np.vstack([rows.strata, *(rows.coding.design if self.marginal else ())])
        first = np.zeros((len(marks), len(rows.weights)))
        first[:, rows.cluster] = marks
        return bool(np.any(first[:, rows.cluster] != marks) or (self.marginal and self.pair.kinds().any()))

    @cached_property
    def reference(self) -> Array:
        """The covariates at which the baseline holds: 0, or the mean of one that lies far from 0.

        A baseline or a factor that cannot absorb a multiple would give another model then, so it keeps 0.
        """
        design, entries = self.rows.coding.design, self.dependence.entries
        absorbs = (
            self.marginal
            or self.dependence.is_frailty
            or all(isinstance(e, float) or (e._is_plain() and (e._is_linear or not is_fatal(e))) for e in entries)
        )
        return np.where(self.is_far & absorbs & (self.baseline.multiplier is not None), design.mean(1), 0.0)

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
        for k, (name, x) in enumerate(zip(rows.coding.names, rows.coding.design)):
            found.append(Parameter("coef", k, name, Number(name, 0.0, REAL), nobody, unit=1 / x.std()))
        return found

    def split(self, theta: Array) -> tuple[Dependence, Array, Array]:
        """The dependence, the baseline's numbers (strata, numbers) and the coefficients."""
        dependence, rest = self.dependence.with_numbers(values := iter(theta.tolist())), np.array(list(values))
        baselines, beta = np.split(rest, [len(rest) - len(self.reference)])
        return dependence, baselines.reshape(len(self.rows.strata_levels), -1), beta

    def transformed(self, layout: Layout, theta: Array, spare: bool = False) -> tuple[TransformedLaw, Layout]:
        """The model of the clusters of one layout, and that layout with any spare places."""
        rows, (dependence, baselines, beta) = self.rows, self.split(theta)
        kind = Marginal if self.marginal else Proportional if dependence.is_frailty else OnLoadings
        law = dependence.on(layout.members).law(layout.rows.shape[1], spare or kind is OnLoadings)
        layout = layout._replace(
            rows=np.pad(layout.rows, ((0, 0), (0, law.dim - layout.rows.shape[1])), constant_values=-1)
        )
        design = layout.of(rows.coding.design - self.reference[:, None], 0.0)
        strata = layout.of(rows.strata, 0) if len(baselines) > 1 else None
        start = None if rows.start is None else layout.of(rows.start, 0.0)
        return TransformedLaw(law, kind(self.baseline, design, strata, start, np.append(baselines, beta), law)), layout

    def likelihood(self, layout: Layout, theta: Array, weights: Array) -> Likelihood:
        rows, (model, layout) = self.rows, self.transformed(layout, theta)
        entry = None if rows.entry is None else layout.of(rows.entry, 0.0)
        seen = Observations(layout.of(rows.low, -np.inf), layout.of(rows.high, np.inf), weights[layout.clusters], entry)
        return Likelihood(model, np.arange(len(theta)), seen)

    def multiples(self, theta: Array, design: Array) -> Array:
        """exp(x . beta), against the baseline's covariates."""
        return np.exp(self.split(theta)[2] @ (design - self.reference[:, None]))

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
            plain = TransformedLaw(law, standard(Exponential(), np.log(multiples)[None], None, None, np.ones(2), law))
            values = []
            for place in [None, *(cast(FactorLaw, law).columns[j][0][-1] for j in frailties)]:
                probe = np.arange(law.dim) == place
                seen = Observations(np.where(probe, _AT_ONCE, low), np.where(probe, _AT_ONCE, high), np.ones(len(low)))
                values.append(Likelihood(plain, np.empty(0, np.intp), seen).first_values)
            means[layout.clusters] = np.exp(np.subtract(values[1:], values[0])).T
        return means
