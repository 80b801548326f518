"""What binds the rows of a cluster: factors, and how they are wired to its members."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from .._core.checks import NON_NEGATIVE, choice, objects
from .._core.parameters import Parameter, bounded, entry_parameters, with_numbers
from .._core.types import Array, Names
from .._exposure import Exposure
from .._families.factor_family import RATES, as_template
from .._families.factor_model import FactorModel
from .._hazards.curves import Curve
from .._laws.factor.law import FactorLaw
from .._levy.subordinators import Drift, Gamma, InverseGaussian, Stable, Subordinator
from ..factors import Frailty
from ..factors._base import Factor, Shock, Term
from ..factors._wiring import Entry, as_entry, is_fatal


@dataclass(frozen=True)
class _MeanOneGamma(Factor):
    """A gamma frailty of mean 1, by its variance, so that no frailty at all is the ordinary value 0."""

    variance: float = bounded(NON_NEGATIVE)
    _is_frailty = True

    def _subordinator(self) -> Subordinator:
        """The gamma subordinator whose value at time 1 has mean 1 and this variance, which must be positive."""
        return Gamma(1 / self.variance) / self.variance

    def public(self) -> Frailty:
        """The public `Frailty` with the same distribution. At variance 0 it is the constant 1."""
        return Frailty(self._subordinator() if self.variance else Drift(1.0))

    def _wire(self, members: Array, loadings: Array) -> list[Term | Shock]:
        """The terms that this frailty adds to the joint cumulative hazard, -log of the joint survival function.

        It acts on the components ``members``, with the weights ``loadings``. The equivalent `Frailty` supplies them.
        """
        return self.public()._wire(members, loadings)


class _MeanOneInverseGaussian(_MeanOneGamma):
    """An inverse Gaussian frailty of mean 1, by its variance."""

    def _subordinator(self) -> Subordinator:
        """The inverse Gaussian subordinator whose value at time 1 has mean 1 and this positive variance."""
        return self.variance**-0.5 * InverseGaussian(self.variance**-0.5)


class FrailtyMoments(NamedTuple):
    """For each cluster with n failures and the total hazard L, what the likelihood needs of its frailty V."""

    log_moment: Array  # log E[V^n exp(-V L)]
    mean: Array  # of V given the data; minus the first derivative of log_moment in L
    variance: Array  # of V given the data; the second derivative of log_moment in L


class _NamedDependence(NamedTuple):
    """What a name in ``dependence=`` stands for. The fields mean the same as in `ClusterDependence`."""

    title: str
    entries: list[Entry]
    labels: list[str | None]


# The factors' numbers are where a search starts.
_NAMED = {
    "gamma": _NamedDependence("gamma frailty", [_MeanOneGamma(0.5)], ["frailty variance"]),
    "stable": _NamedDependence("stable frailty", [Frailty(Stable(0.8))], ["frailty alpha"]),
    "inverse_gaussian": _NamedDependence(
        "inverse Gaussian frailty", [_MeanOneInverseGaussian(0.5)], ["frailty variance"]
    ),
    "shock": _NamedDependence("common shock", [Drift(1.0), 0.1], [None, "common shock rate"]),
    "none": _NamedDependence("independence", [Drift(1.0)], [None]),
}


@dataclass(frozen=True)
class ClusterDependence:
    """The factors that the rows of a cluster share, as ``entries``. A float among them is the rate of a fatal shock.

    Without an ``exposure`` every factor hits the whole cluster. Only a dependence given by name has ``labels``: one for
    each of its parameters, with None for a parameter that is held fixed.
    """

    title: str
    entries: Sequence[Entry]
    exposure: Exposure | None = None
    labels: Sequence[str | None] | None = None

    @classmethod
    def read(cls, dependence: object, exposure: Exposure | None) -> "ClusterDependence":
        """The validated dependence that the arguments ``dependence=`` and ``exposure=`` of `regress` describe."""
        if not isinstance(dependence, str):
            return cls("factors", _read_factors(dependence, exposure), exposure)
        if exposure is not None:
            raise ValueError(
                f"exposure= wires factors, but dependence={dependence!r} has its own wiring; leave out exposure=, "
                "or give a factor for each of its columns, as with dependence=factors.GammaFrailty(1.0) for all."
            )
        named = _NAMED[choice("dependence", dependence, list(_NAMED))]
        return cls(named.title, named.entries, None, named.labels)

    def replaced_by(self, name: str) -> str:
        """For a message, the arguments that select the dependence with this name, as "dependence='gamma'"."""
        return f"dependence={name!r}" + (" without exposure=" if self.exposure is not None else "")

    def parameters(self) -> list[Parameter]:
        """The labelled parameters of all the factors, in the order of the ``entries``."""
        names: Names = None if self.exposure is None else self.exposure.factors
        parameters = [
            parameter
            for j, (entry, members) in enumerate(zip(self.entries, self._members_hit()))
            for parameter in entry_parameters("dependence", RATES, j, names[j] if names else j, entry, members)
        ]
        if self.labels is None:
            return parameters
        labels = [label or "private rate" for label in self.labels]
        return [parameter._replace(label=label) for parameter, label in zip(parameters, labels)]

    def with_numbers(self, values: Iterator[float]) -> "ClusterDependence":
        """A copy whose parameters, in the order of `parameters`, are the next items of ``values``."""
        return replace(self, entries=[with_numbers(entry, values) for entry in self.entries])

    def with_repeated_members(self, members: Array | None) -> "ClusterDependence":
        """A copy whose component i is the exposure's member ``members[i]``; or this itself if there is no repetition.

        The repeats of a member are its recurring events. A fatal shock would end them all at once, so each plain rate
        becomes a drift.
        """
        if members is None or self.exposure is None:
            return self
        entries = [Drift(entry) if isinstance(entry, float) else entry for entry in self.entries]
        return replace(self, entries=entries, exposure=Exposure(self.exposure.matrix[members]))

    def _columns(self, size: int) -> list[tuple[Array, Array]]:
        """For each factor, the indices of the cluster's members that it acts on, and its weight (loading) on each.

        Without an exposure matrix, every factor acts on all ``size`` members with the weight 1.
        """
        if self.exposure is None:
            return [(np.arange(size), np.ones(size))] * len(self.entries)
        return self.exposure._members

    def _members_hit(self) -> list[Array]:
        """For each factor, the indices of the cluster's members that it acts on; [0, 1] without an exposure matrix."""
        return [members for members, _ in self._columns(2)]

    @property
    def is_frailty(self) -> bool:
        """Whether every factor is a frailty, or the constant rate of a shock that hits at most one member.

        Multiplying a row's loadings and private rates is then the same as speeding up its time.
        """
        return all(
            len(members) <= 1 if isinstance(entry, float) else entry._is_frailty
            for entry, members in zip(self.entries, self._members_hit())
        )

    @property
    def is_independence(self) -> bool:
        """Whether no factor is random, as with ``dependence="none"``."""
        return all(isinstance(entry, Drift) for entry in self.entries)

    def shared_frailty(self) -> Frailty | None:
        """The only factor, if it is a frailty that hits every row alike and is no sum of subordinators; else None.

        A drift counts as a constant frailty.
        """
        if len(self.entries) != 1 or self.exposure is not None:
            return None
        factor = _as_public(self.entries[0])
        if isinstance(factor, Drift):
            factor = Frailty(factor)
        return factor if isinstance(factor, Frailty) and len(factor.subordinator._parts()) == 1 else None

    def frailty_moments(self, total_hazard: Array, failure_counts: Array) -> FrailtyMoments:
        """The moments of the `shared_frailty` for each cluster. All three are 0 for one that was never at risk."""
        frailty = cast(Frailty, self.shared_frailty())
        log_moments = frailty._log_weighted_moments(total_hazard, failure_counts, 3)  # orders n, n + 1 and n + 2
        mean, mean_square = np.where(total_hazard > 0, np.exp(log_moments[1:] - log_moments[0]), 0.0)
        is_empty = (total_hazard == 0) & (failure_counts == 0)
        return FrailtyMoments(np.where(is_empty, 0.0, log_moments[0]), mean, mean_square - mean**2)

    def law(self, size: int, with_spares: bool = False) -> FactorLaw:
        """The joint law of a cluster with ``size`` components, on the scale of the baseline's cumulative hazard.

        ``with_spares`` appends a component for each factor that is no fatal shock. Only that factor hits it, and it
        stays unobserved. So the factor remains a term with loadings even where it has one true member, and a failure of
        the spare component can reveal its level.
        """
        columns = list(self._columns(size))
        for j, (members, loadings) in enumerate(columns):
            if with_spares and not is_fatal(self.entries[j]):
                columns[j] = np.append(members, size), np.append(loadings, 1.0)
                size += 1
        return FactorLaw(size, columns, self.entries)

    def factor_model(self, members: Array, multiples: Array) -> FactorModel:
        """The public model of these members, with each one's loadings and private shock rates times its multiple."""
        matrix = np.ones((len(members), len(self.entries))) if self.exposure is None else self.exposure.matrix[members]
        entries = [_as_public(entry) for entry in self.entries]
        for j, (entry, members_hit) in enumerate(zip(entries, self._members_hit())):
            if not is_fatal(entry):
                matrix[:, j] *= multiples
            elif len(members_hit) == 1 and matrix[:, j].any():
                entries[j] = _scaled_shock(entry, float(multiples @ matrix[:, j]))
        return FactorModel(matrix, entries)


def _read_factors(dependence: object, exposure: Exposure | None) -> list[Entry]:
    """The validated factors in the argument ``dependence=``, with their multipliers made explicit as parameters.

    A float among them is the rate of a shock that kills all that it hits, whose ``exposure`` must be 0 or 1.
    """
    names: Names
    if exposure is None:
        count = len(dependence) if isinstance(dependence, list | tuple) else 1
        names = None
    else:
        count = exposure.shape[1]
        names = exposure.factors
    given = objects("dependence", dependence, count, "factor", names)
    entries = [as_entry(f"dependence[{j}]", as_template(entry)) for j, entry in enumerate(given)]
    if exposure is not None:
        loading_is_fatal = np.repeat(list(map(is_fatal, entries)), np.diff(exposure._columns.indptr))
        allowed = ~loading_is_fatal | (exposure._columns.data == 1)
        exposure._require_entries(allowed, "a fatal shock takes only 0 or 1; use a subordinator")
    return [entry if isinstance(entry, float) else cast(Entry, entry._with_multipliers()) for entry in entries]


def _as_public(entry: Entry) -> Entry:
    """The factor itself, unless it is one of this file's frailties of mean 1, which becomes a `Frailty`."""
    return entry.public() if isinstance(entry, _MeanOneGamma) else entry


def _scaled_shock(shock: Entry, multiple: float) -> Entry:
    """A factor whose hazard, for a single lifetime, is ``multiple`` times that of a ``shock`` that always kills."""
    if isinstance(shock, float):
        return shock * multiple
    if isinstance(shock, Curve):
        return Drift(multiple).on_clock(shock)
    return with_numbers(shock, iter(multiple * number.value for number in shock._numbers()))
