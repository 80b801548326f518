"""Cox's baseline: the likelihood under one shared frailty, maximised over a jump of the hazard at each time of failure.

With the jumps h_k, a cluster's log-likelihood is log E[V^n exp(-V L)] plus the sum over its failures of
log h_k + x . beta. It has n failures, and L is the sum over its rows of exp(x . beta) times the jumps at which the row
is at risk. The information in the log jumps is a diagonal matrix less one of low effective rank. It is never formed:
its product with a vector costs one pass over the rows, and conjugate gradients need only a few of those.
"""

from functools import partial
from typing import NamedTuple, cast

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._fitting.optimize.objective import Derivatives, Summand
from .._numerics.differences import SharedDifferences
from .dependence import ClusterDependence, FrailtyMoments
from .risk_sets import RiskSets

# Newton's method in the log jumps.
_MOST_NEWTON_STEPS = 200
_FINAL_GAIN = 1e-13  # per failure: the predicted gain of the last step, after which only rounding is left
_UNSEEN_GAIN = 1e-10  # per failure: a step that promises less is taken on trust, as rounding hides its gain
_LONGEST_STEP = 4.0
_MOST_HALVINGS = 30

# Conjugate gradients. A tolerance is the relative size of the residual that is left.
_MOST_CONJUGATE_STEPS = 300
_STEP_TOLERANCE = 1e-3  # for a Newton step, which the next one corrects
_INFORMATION_TOLERANCE = 1e-6  # for the information, whose error is about the square of this


class Jumps(NamedTuple):
    """The baseline's jumps beside one set of parameters, with what follows from them."""

    numbers: Array  # the frailty's parameters, and then beta
    sizes: Array  # by jump
    multiples: Array  # exp(x . beta), by spell
    spell_hazards: Array  # that times the jumps at which the spell is at risk
    total_hazards: Array  # L, by unit
    moments: FrailtyMoments  # by unit
    value: float  # the log-likelihood, without the terms that do not depend on the jumps


class FreeBaseline(Summand):
    """Each cluster's log-likelihood at the best jumps, plus 1 - log d for each failure at a time with d of them.

    Without a frailty, the total is then Cox's partial likelihood. The scores and the information are those that
    remain once the jumps have followed the parameters. ``design`` has the shape (covariates, rows).
    """

    has_derivatives = True

    def __init__(self, sets: RiskSets, dependence: ClusterDependence, design: Array) -> None:
        self.sets = sets
        self.weights = sets.weights[: sets.cluster_count]
        self._dependence = dependence
        self._frailty_size = len(dependence.parameters())
        self.places = np.arange(self._frailty_size + len(design))
        self._design = design.take(sets.row, 1)
        self._failure_covariates = sets.over_failures(design.take(sets.failure_rows, 1).T)
        self._last: tuple[Jumps, Array | None] | None = None  # with the slopes of its log jumps in the numbers

    def _moments(self, total_hazards: Array, frailty_numbers: Array) -> FrailtyMoments:
        """For each unit, log E[V^n exp(-V L)], and the mean and variance of the frailty V given its data."""
        dependence = self._dependence.with_numbers(iter(frailty_numbers.tolist()))
        return dependence.frailty_moments(total_hazards, self.sets.failure_counts)

    def _with_sizes(self, numbers: Array, multiples: Array, sizes: Array) -> Jumps:
        """The jumps of these ``sizes``, where the spells have these ``multiples`` of the hazard."""
        sets = self.sets
        spell_hazards = multiples * sets.over_spells(sizes)
        totals = sets.by_unit(spell_hazards)
        moments = self._moments(totals, numbers[: self._frailty_size])
        value = sets.deaths @ np.log(sizes) + sets.weights @ moments.log_moment
        return Jumps(
            numbers, sizes, multiples, spell_hazards, totals, moments, value if np.isfinite(value) else -np.inf
        )

    def _spread(self, jumps: Jumps, by_unit: Array) -> Array:
        """For each jump, the sum over the units of ``by_unit`` times the derivative of their L in the log jump."""
        return jumps.sizes * self.sets.at_risk(jumps.multiples * by_unit[self.sets.unit])

    def total_slopes(self, jumps: Jumps, direction: Array) -> Array:
        """The derivative of each unit's L along a ``direction`` in the log jumps."""
        return self.sets.by_unit(jumps.multiples * self.sets.over_spells(jumps.sizes * direction))

    def expected_deaths(self, jumps: Jumps) -> Array:
        """The failures to expect at each jump, given the frailties' means. At the best jumps they are those seen."""
        return self._spread(jumps, self.sets.weights * jumps.moments.mean)

    def information_times(self, jumps: Jumps, expected: Array, direction: Array) -> Array:
        """The information in the log jumps, times a ``direction`` in them. ``expected`` holds the `expected_deaths`."""
        weighted_variances = self.sets.weights * jumps.moments.variance
        return expected * direction - self._spread(jumps, weighted_variances * self.total_slopes(jumps, direction))

    def _solve(self, jumps: Jumps, expected: Array, target: Array, tolerance: float) -> Array:
        """The direction that `information_times` maps to ``target``, by preconditioned conjugate gradients.

        Away from a maximum the information may not be positive. The result is then still a direction of ascent.
        """
        diagonal = np.maximum(expected, self.sets.deaths)
        solution = np.zeros(len(target))
        residual = target
        search = residual / diagonal
        size = first_size = residual @ search
        for step in range(_MOST_CONJUGATE_STEPS):
            if not size > tolerance**2 * first_size:
                break
            image = self.information_times(jumps, expected, search)
            curvature = search @ image
            if not curvature > 0:
                return solution if step else search
            solution += size / curvature * search
            residual = residual - size / curvature * image
            earlier_size, size = size, residual @ (residual / diagonal)
            search = residual / diagonal + size / earlier_size * search
        return solution

    def _start(self, numbers: Array) -> Jumps:
        """The best of Breslow's jumps without a frailty, the last that were found, and those moved by their slopes."""
        sets = self.sets
        multiples = np.exp(numbers[self._frailty_size :] @ self._design)
        candidates = [sets.deaths / sets.at_risk(multiples * sets.weights[sets.unit])]
        if self._last is not None:
            last, slopes = self._last
            candidates.append(last.sizes * (1.0 if slopes is None else np.exp(slopes @ (numbers - last.numbers))))
        return max((self._with_sizes(numbers, multiples, sizes) for sizes in candidates), key=lambda jumps: jumps.value)

    def best_jumps(self, numbers: Array) -> Jumps:
        """The jumps that maximise the likelihood under these parameters; refused if none are found."""
        if self._last is not None and np.array_equal(self._last[0].numbers, numbers):
            return self._last[0]
        deaths = self.sets.deaths
        jumps = self._start(numbers.copy())
        for _ in range(_MOST_NEWTON_STEPS if jumps.value > -np.inf else 0):
            expected = self.expected_deaths(jumps)
            step = self._solve(jumps, expected, deaths - expected, _STEP_TOLERANCE)
            gain = step @ (deaths - expected) / 2 / deaths.sum()
            step *= min(_LONGEST_STEP / np.abs(step).max(), 1.0)
            for _ in range(_MOST_HALVINGS):
                trial = self._with_sizes(jumps.numbers, jumps.multiples, jumps.sizes * np.exp(step))
                if trial.value > jumps.value or (gain < _UNSEEN_GAIN and trial.value > -np.inf):
                    break
                step /= 2
            else:
                break
            jumps = trial
            if gain < _FINAL_GAIN:
                self._last = jumps, None
                return jumps
        raise InfeasibleError("No baseline maximises the likelihood under these parameters; use baseline='weibull'.")

    def values(self, numbers: Array) -> Array:
        """Each cluster's log-likelihood under the frailty's parameters and the coefficients in ``numbers``."""
        sets = self.sets
        try:
            jumps = self.best_jumps(numbers)
        except InfeasibleError:
            return np.full(len(self.weights), np.nan)
        by_failure = (np.log(jumps.sizes / sets.deaths) + 1)[sets.failure_jumps]
        of_failures = np.bincount(sets.failure_units, by_failure, len(sets.weights))
        of_covariates = self._failure_covariates @ numbers[self._frailty_size :]
        return sets.by_cluster(jumps.moments.log_moment + of_failures + of_covariates)

    def jump_scores(self, jumps: Jumps, direction: Array) -> Array:
        """The derivative of each cluster's log-likelihood along a ``direction`` in the log jumps."""
        sets = self.sets
        of_failures = np.bincount(sets.failure_units, direction[sets.failure_jumps], len(sets.weights))
        return sets.by_cluster(of_failures - jumps.moments.mean * self.total_slopes(jumps, direction))

    def _with_jumps_held(self, jumps: Jumps, nodes: Array) -> tuple[Array, Array, Array]:
        """The clusters' scores, the information, and the information (numbers, jumps) across to the log jumps.

        With the frailty's posterior mean m and variance v, a unit's information is m L'' - v L' L'^T in the
        coefficients and the jumps, and m' L' between those and the frailty's parameters.
        """
        sets, weights = self.sets, self.sets.weights
        _, mean, variance = jumps.moments
        frailty_numbers = jumps.numbers[: self._frailty_size]
        moments_at = partial(self._moments, jumps.total_hazards)
        differences = SharedDifferences(moments_at, frailty_numbers, jumps.moments, nodes[: self._frailty_size])
        mean_slopes = differences.slopes(1) * weights
        total_slopes = sets.by_unit((self._design * jumps.spell_hazards).T).T
        spell_weights = (weights * mean)[sets.unit]

        scores = np.vstack([differences.slopes(0), self._failure_covariates.T - mean * total_slopes]).T
        of_coefficients = (self._design * (spell_weights * jumps.spell_hazards)) @ self._design.T
        of_coefficients -= (total_slopes * (weights * variance)) @ total_slopes.T
        mixed = mean_slopes @ total_slopes.T
        information = np.block([[-differences.curvature(0, weights), mixed], [mixed.T, of_coefficients]])
        across = [self._spread(jumps, slopes) for slopes in mean_slopes]
        for covariate, slopes in zip(self._design, total_slopes):
            by_spell = covariate * spell_weights - (weights * variance * slopes)[sets.unit]
            across.append(jumps.sizes * sets.at_risk(jumps.multiples * by_spell))
        return sets.by_cluster(scores), information, np.array(across)

    def derivatives(self, numbers: Array, nodes: Array) -> Derivatives:
        """Each cluster's log-likelihood and scores, and the total information, with the jumps eliminated.

        The best log jumps move by -I_jj^-1 I_jp for a unit of the parameters, where I_jj is their own information and
        I_jp that across. The scores and the information gain what that move adds.
        """
        jumps = self.best_jumps(numbers)
        scores, information, across = self._with_jumps_held(jumps, nodes)
        expected = self.expected_deaths(jumps)
        slopes = np.array([self._solve(jumps, expected, -row, _INFORMATION_TOLERANCE) for row in across])
        self._last = jumps, slopes.T
        scores = scores + np.transpose([self.jump_scores(jumps, direction) for direction in slopes])
        gained = across @ slopes.T
        return Derivatives(self.values(numbers), scores, cast(Array, information + (gained + gained.T) / 2))
