"""A regression model: a dependence, a baseline for each stratum and coefficients; and its clusters' likelihood."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import stats

from .._core.checks import REAL
from .._core.observations import Observations
from .._core.parameters import Number, Parameter
from .._core.types import Array
from .._distributions.base import Distribution
from .._fitting.tables.likelihood import Likelihood
from .._hazards.curves import Curve, EstimatedCurve
from .._hazards.scipy_laws import Frozen
from .._laws.factor.law import FactorLaw
from .._transforms.transformed_law import TransformedLaw
from ..factors._wiring import is_fatal
from .baselines import Baseline, ConstantRate, Cox
from .dependence import ClusterDependence
from .free_baseline import FreeBaseline
from .lifetimes import Layout, Lifetimes
from .orthogonal_basis import Basis, is_remote, means_by_stratum
from .risk_sets import RiskSets
from .transform import Marginal, OnLoadings, Proportional

_JUST_AFTER_ZERO = 1e-200  # the time of a failure that adds no hazard, yet is positive


class RegressionParameters(NamedTuple):
    """A vector of a regression's parameters, split into its parts."""

    dependence: ClusterDependence  # with its parameters filled in
    baselines: Array  # of the shape (strata, parameters of one baseline)
    beta: Array  # the coefficients


@dataclass(frozen=True, eq=False)
class Regression:
    """A proportional hazards model for clustered rows, without values for its parameters.

    The methods take those as ``theta``: the factors' parameters, each stratum's baseline and the coefficients beta, in
    that order. With a ``basis``, beta belongs to the orthogonalised covariates that a search uses.

    ``centres_remote`` is False for fits that were stored by release 0.2, whose baselines hold at covariates chosen
    column by column, however remote from the data.
    """

    rows: Lifetimes
    dependence: ClusterDependence
    baseline: Baseline
    marginal: bool
    centres_remote: bool = True
    basis: Basis | None = None

    def __post_init__(self) -> None:
        self._check_free_baseline()
        self._check_recurrent_events()
        self._check_ties()
        self._check_single_rows()
        self._check_copula()

    @property
    def has_free_baseline(self) -> bool:
        return isinstance(self.baseline, Cox)

    def _check_free_baseline(self) -> None:
        """Refuse Cox's baseline unless a cluster's likelihood needs only its failures and its total hazard."""
        if not self.has_free_baseline:
            return
        rows = self.rows
        obstacles = {
            "a dependence other than 'none', 'gamma', 'stable' and 'inverse_gaussian'": self.dependence.labels is None
            or self.dependence.shared_frailty() is None,
            "marginal=True": self.marginal,
            "intervals in upper=": rows.has_interval.any(),
        }
        for obstacle, is_present in obstacles.items():
            if is_present:
                raise ValueError(
                    f"baseline='cox' cannot go with {obstacle}, since its jumps are found from exact times under one "
                    "shared frailty; use baseline='weibull', or a list of cut times for a flexible one."
                )
        never_at_risk = rows.failed & (rows.origin == rows.high)
        rows.table.refuse(never_at_risk, "A failure comes at the very start of its row", "start that row earlier")

    def _check_recurrent_events(self) -> None:
        """Refuse start-stop rows unless all factors are frailties and the hazard ratios are conditional on them."""
        dependence = self.dependence
        if self.rows.start is None or (dependence.is_frailty and not self.marginal):
            return
        changes = []
        if not dependence.is_frailty:
            changes.append(f"use {dependence.replaced_by('gamma')}")
        if self.marginal:
            changes.append("leave out marginal=True")
        raise ValueError(
            f"start= needs frailties, and marginal=False; {', and '.join(changes)}. If each row is a whole life "
            "that came under observation late, pass that column as entry= instead."
        )

    def _check_ties(self) -> None:
        """Refuse a dependence that makes simultaneous failures, if a cluster's rows transform time in different ways.

        They can do so by lying in different strata, or, with ``marginal=True``, by differing in covariates or in the
        factors that act on them.
        """
        if not (self.pair.has_ties and self.time_scales_differ):
            return
        changes = []
        if self.marginal:
            changes.append("leave out marginal=True")
        if self._varies_in_a_cluster(self.rows.strata[None]):
            changes.append(f"make {self.rows.roles.strata!r} a covariate in place of strata=")
        raise ValueError(
            "This dependence makes ties, which lie at equal times only if the rows of a cluster share one clock; "
            f"{', and '.join(changes)}, or else use {self.dependence.replaced_by('gamma')}."
        )

    def _check_single_rows(self) -> None:
        """Refuse a stable frailty if every cluster has one row."""
        has_single_rows = len(self.rows.weights) == len(self.rows.low)
        if not self.pair.regular_at_zero and has_single_rows and self.dependence.is_frailty:
            raise ValueError(
                "Every cluster has one row, so a stable frailty only reshapes the baseline; name a cluster= column "
                f"that joins rows, or use {self.dependence.replaced_by('none')}."
            )

    def _check_copula(self) -> None:
        """Refuse ``marginal=True``, which needs the dependence's copula, if rows may never fail, so it has none."""
        if self.marginal and any(self.pair.margin(i)._may_be_infinite for i in range(self.pair.dim)):
            raise ValueError(
                "Under this dependence some rows never fail, so it has no copula; leave out marginal=True."
            )

    @cached_property
    def pair(self) -> FactorLaw:
        """The joint law of two rows, or of all members of an exposure, at the factors' starting values."""
        exposure = self.dependence.exposure
        return self.dependence.law(2 if exposure is None else exposure.shape[0])

    @cached_property
    def time_scales_differ(self) -> bool:
        """Whether two rows of a cluster can have different time scales, so that equal times differ for the factors.

        That happens if they lie in different strata or, in a marginal model, differ in covariates or in their wiring.
        """
        if self._varies_in_a_cluster(self.rows.strata[None]):
            return True
        return self.marginal and (self._varies_in_a_cluster(self.rows.coding.design) or bool(self.pair.kinds().any()))

    def _varies_in_a_cluster(self, columns: Array) -> bool:
        """Whether two rows of some cluster differ in one of these columns, which have the shape (columns, rows)."""
        representative = np.zeros((len(columns), len(self.rows.weights)))  # the values of one row of each cluster
        representative[:, self.rows.cluster] = columns
        return bool(np.any(representative[:, self.rows.cluster] != columns))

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
        point = np.where(self.is_far_from_zero, design.mean(1), 0.0)
        groups = strata if scales_with_time else np.zeros_like(strata)  # the rate of a shock is common to all strata
        if self.centres_remote and is_remote(point, design, groups):
            return np.broadcast_to(means_by_stratum(design, groups), shape)
        return np.broadcast_to(point[:, None], shape)

    @cached_property
    def design(self) -> Array:
        """The covariates that beta multiplies: less their `reference`, and in any ``basis``; (covariates, rows)."""
        design = self.rows.coding.design
        if self.reference.any():
            design = design - self.reference[:, self.rows.strata]
        return design if self.basis is None else self.basis.design(design)

    @cached_property
    def is_far_from_zero(self) -> Array:
        """A mask of the covariates whose values all lie further from 0 than their range is wide."""
        return np.abs(self.rows.coding.design).min(1) > np.ptp(self.rows.coding.design, axis=1)

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The label, range and starting value of each entry of ``theta``.

        A baseline starts near its stratum's failures per unit of time at risk, and a coefficient starts at 0.
        """
        rows = self.rows
        parameters = self.dependence.parameters()
        no_members = np.empty(0, np.intp)
        row_weights = rows.weights[rows.cluster]
        failures = np.bincount(rows.strata, row_weights * rows.failed)
        time_at_risk = np.bincount(rows.strata, row_weights * (rows.middle - rows.origin))
        rates = failures / time_at_risk
        for k, level in enumerate(rows.strata_levels):
            prefix = "baseline" if rows.roles.strata is None else f"baseline[{level}]"
            for (name, domain), value in zip(self.baseline.domains.items(), self.baseline.start(float(rates[k]))):
                number = Number(name, value, domain)
                parameters.append(Parameter("baseline", k, f"{prefix}.{name}", number, no_members, is_scale=True))
        for k, (name, covariate) in enumerate(zip(rows.coding.names, self.design)):
            parameters.append(Parameter("coef", k, name, Number(name, 0.0, REAL), no_members, unit=1 / covariate.std()))
        return parameters

    def split(self, theta: Array) -> RegressionParameters:
        """The parameter vector as the dependence, the table of the strata's baselines, and the coefficients."""
        values = iter(theta.tolist())
        dependence = self.dependence.with_numbers(values)
        remaining = np.array(list(values))
        baselines, beta = np.split(remaining, [len(remaining) - len(self.rows.coding.names)])
        return RegressionParameters(
            dependence, baselines.reshape(len(self.rows.strata_levels), len(self.baseline.domains)), beta
        )

    def _transform_class(self, dependence: ClusterDependence) -> type[Proportional]:
        """The class that transforms the times, which decides what the hazard ratio exp(x . beta) multiplies.

        That is a row's marginal hazard if ``marginal``; its cumulative baseline hazard if the factors are frailties;
        and otherwise its loadings, the weights with which the factors act on it.
        """
        if self.marginal:
            return Marginal
        return Proportional if dependence.is_frailty else OnLoadings

    def _layout_law(self, layout: Layout, theta: Array, with_spares: bool = False) -> tuple[TransformedLaw, Layout]:
        """The joint law of each cluster's times under ``theta``, and the ``layout`` padded to the law's dimension.

        A layout arranges the rows of some clusters as an array (clusters, positions). The added positions hold no row:
        they belong to extra, unobserved components, which `ClusterDependence.law` may add if ``with_spares`` or if the
        covariates multiply the factors' loadings.
        """
        rows = self.rows
        dependence, baselines, beta = self.split(theta)
        transform_class = self._transform_class(dependence)
        width = layout.rows.shape[1]
        law = dependence.with_repeated_members(layout.members).law(width, with_spares or transform_class is OnLoadings)
        layout = layout._replace(rows=np.pad(layout.rows, ((0, 0), (0, law.dim - width)), constant_values=-1))
        design = layout.arrange(self.design, 0.0)
        strata = layout.arrange(rows.strata, 0) if len(baselines) > 1 else None
        start = None if rows.start is None else layout.arrange(rows.start, 0.0)
        transform = transform_class(self.baseline, design, strata, start, np.append(baselines, beta), law)
        return TransformedLaw(law, transform), layout

    def likelihood(self, layout: Layout, theta: Array, weights: Array) -> Likelihood:
        """The log-likelihood of a layout's clusters, set up at ``theta``. ``weights`` covers all clusters."""
        rows = self.rows
        law, layout = self._layout_law(layout, theta)
        entry = None if rows.entry is None else layout.arrange(rows.entry, 0.0)
        low = layout.arrange(rows.low, -np.inf)
        high = layout.arrange(rows.high, np.inf)
        return Likelihood(law, np.arange(len(theta)), Observations(low, high, weights[layout.clusters], entry))

    def multiples(self, theta: Array, design: Array, strata: Array) -> Array:
        """Each row's hazard ratio exp((x - reference) . beta), for a design (covariates, rows) and the rows' strata."""
        return np.exp(self.split(theta).beta @ (design - self.reference[:, strata]))

    def free_baseline(self, weights: Array) -> FreeBaseline:
        """The likelihood under Cox's baseline, of the clusters with these ``weights``."""
        return FreeBaseline(RiskSets(self.rows, weights), self.dependence, self.design)

    @cached_property
    def fitted_baseline(self) -> FreeBaseline:
        """The `free_baseline` of the data as they were passed, which finds the jumps for any parameters."""
        return self.free_baseline(self.rows.weights)

    def baseline_law(self, theta: Array, stratum: int, jump_multiples: Array | float = 1.0) -> Frozen | Curve:
        """One stratum's baseline, as ``with_baseline`` takes it.

        Cox's is linear between its jumps, each of which is first multiplied by its entry of ``jump_multiples``.
        """
        if not self.has_free_baseline:
            return self.baseline.public(*self.split(theta).baselines[stratum].tolist())
        sets = self.fitted_baseline.sets
        sizes = (self.fitted_baseline.best_jumps(theta).sizes * jump_multiples)[sets.jump_strata == stratum]
        times = sets.jump_times[sets.jump_strata == stratum]
        return EstimatedCurve(np.append(times, 2 * times[-1]), np.append(sizes / np.diff(times, prepend=0), 0.0))

    def distribution(
        self, theta: Array, members: Array | None, multiples: Array, baselines: list[Frozen | Curve]
    ) -> Distribution:
        """The public joint distribution of some rows of one cluster.

        For each row, the arguments give its member of the exposure, its hazard ratio and its `baseline_law`.
        """
        dependence = self.split(theta).dependence
        size = len(multiples)
        if members is None:
            members = np.arange(size)
        model: Distribution = dependence.factor_model(members, np.ones(size) if self.marginal else multiples)
        if self.marginal:
            model = model.with_margins([stats.expon(scale=1 / multiple) for multiple in multiples])
        return model.with_baseline(baselines)

    def posterior_rates(self, theta: Array) -> Array:
        """Each row's expected multiple of the baseline hazard given the data, covariates aside.

        It is the sum, over the factors, of the row's loading times a frailty's posterior mean or a private rate. The
        dependence must have no other factors.
        """
        rows = self.rows
        entries = self.split(theta).dependence.entries
        frailties = [j for j, entry in enumerate(entries) if not isinstance(entry, float)]
        private_rates = [entry if isinstance(entry, float) else 0.0 for entry in entries]
        levels = np.tile(private_rates, (len(rows.weights), 1))
        levels[:, frailties] = self.posterior_means(theta, frailties)
        loadings = 1.0 if rows.exposure is None else rows.exposure.matrix[rows.member]
        return (levels[rows.cluster] * loadings).sum(1)

    def posterior_means(self, theta: Array, frailties: list[int]) -> Array:
        """The mean of each of the factors with these indices given a cluster's data, of shape (clusters, frailties).

        It equals the density of one more failure at time 0, in a spare component that only this frailty hits, given all
        the rest. So it is a ratio of the likelihoods with and without that failure.
        """
        rows = self.rows
        if self.has_free_baseline:
            return self._posterior_means_under_jumps(theta)[:, None]
        means = np.empty((len(rows.weights), len(frailties)))
        for unpadded in rows.layouts(np.ones(len(rows.weights))):
            (law, transform), layout = self._layout_law(unpadded, theta, with_spares=True)
            low = transform.forward(layout.arrange(rows.low, 0.0))
            high = transform.forward(layout.arrange(rows.high, np.inf))
            standard = _on_standard_scale(cast(FactorLaw, law), transform.multiples, low.shape)
            spares = [cast(FactorLaw, law).columns[j][0][-1] for j in frailties]  # each factor's last member
            without_failure = _loglik_with_instant_failure(standard, low, high, None)
            with_failure = [_loglik_with_instant_failure(standard, low, high, spare) for spare in spares]
            means[layout.clusters] = np.exp(np.subtract(with_failure, without_failure)).T
        return means

    def _posterior_means_under_jumps(self, theta: Array) -> Array:
        """The mean of each cluster's frailty given its data under Cox's baseline, also for clusters of weight 0."""
        rows, sets = self.rows, self.fitted_baseline.sets
        cumulative = np.append(0.0, np.cumsum(self.fitted_baseline.best_jumps(theta).sizes))
        start = 0.0 if rows.start is None else rows.start
        hazards = cumulative[sets.jumps_until(rows.strata, rows.low)] - cumulative[sets.jumps_until(rows.strata, start)]
        dependence, _, beta = self.split(theta)
        totals = np.maximum(np.bincount(rows.cluster, hazards * np.exp(beta @ self.design)), _JUST_AFTER_ZERO)
        return dependence.frailty_moments(totals, np.bincount(rows.cluster, rows.failed).astype(np.intp)).mean


def _on_standard_scale(law: FactorLaw, multiples: Array | None, shape: tuple[int, ...]) -> TransformedLaw:
    """The law with a transform that leaves times as they are, but multiplies the factors' weights on each row.

    ``multiples`` has those multipliers, or is None for none. Its ``shape`` is (clusters, components of the law).
    """
    transform_class = Proportional if multiples is None else OnLoadings
    log_multiples = np.zeros(shape) if multiples is None else np.log(multiples)
    rate_and_coefficient = np.ones(2)  # H(t) = t, and the only covariate is the log of the multiple
    transform = transform_class(ConstantRate(), log_multiples[None], None, None, rate_and_coefficient, law)
    return TransformedLaw(law, transform)


def _loglik_with_instant_failure(model: TransformedLaw, low: Array, high: Array, place: int | None) -> Array:
    """Each cluster's log-likelihood for times in (low, high], but with any component ``place`` failing just after 0."""
    fails = np.arange(model.law.dim) == place
    low = np.where(fails, _JUST_AFTER_ZERO, low)
    high = np.where(fails, _JUST_AFTER_ZERO, high)
    return Likelihood(model, np.empty(0, np.intp), Observations(low, high, np.ones(len(low)))).first_values
