"""The numbers of a ``ShockCopula``, for fitting."""

from typing import Any

import numpy as np

from .._core.checks import NON_NEGATIVE, REAL, scalar, vector
from .._core.errors import WrongTypeError
from .._core.types import Array, Names
from .._fitting.protocol import Parameter, Parametrisation
from .._laws.generators import GENERATORS, Copulas
from .._laws.paired import GeneralPairs, ProportionalPairs
from .._laws.paired_laws import LifetimeLaw
from .._transforms.transformed_law import TransformedLaw

# Weights of the exogenous and of the other systemic shocks against the own ones, and beta's distance from independence.
_PATTERNS = (0.2, 0.5, 1.5), (0.02, 0.1, 8.0), (0.02, 1.0, 0.4), (0.3, 0.05, 30.0)
_SCAN = np.geomspace(0.1, 200, 10)
_FRANK_UNIT, _COMONOTONE = 3.0, 1000.0


class ShockParametrisation(Parametrisation):
    """gamma, lam and beta in turn; only beta where the shocks have laws of their own."""

    def __init__(self, dist: Any, names: Names, fixed: dict[str, Any]) -> None:
        self._dist, self._names, self._dim, self._families = dist, names, dist.dim, list(dist.params["family"])
        self._proportional = "gamma" in dist.params
        components, kind = list(names or range(dist.dim)), "proportional_domain" if self._proportional else "domain"
        labels = (
            {"gamma": ["exogenous", *names] if names else range(dist.dim + 1), "lam": components}
            if self._proportional
            else {}
        )
        self.parameters = [
            Parameter(name, f"{name}[{own}]", NON_NEGATIVE, True) for name in labels for own in labels[name]
        ]
        self.parameters += [
            Parameter("beta", f"beta[{own}]", getattr(GENERATORS[family], kind), ceiling=_COMONOTONE)
            for own, family in zip(components, self._families)
        ]
        arguments = [*labels, "beta"]
        for name in set(fixed) - set(arguments):
            raise WrongTypeError(
                f"fix_{name} names no parameter of this model; use {', '.join(f'fix_{k}' for k in arguments)}."
            )
        held = np.concatenate(
            [
                vector(
                    f"fix_{name}",
                    fixed.get(name, np.nan),
                    REAL,
                    len(dist.params[name]),
                    "entry",
                    None if name == "gamma" else names,
                    True,
                )
                for name in arguments
            ]
        )
        for k in np.flatnonzero(~np.isnan(held)):
            scalar(f"fix_{self.parameters[k].label}", held[k], self.parameters[k].domain)
        self.free = np.isnan(held)
        self.given = np.where(self.free, np.concatenate([dist.params[name] for name in arguments]), held)
        self.build(self.patterns()[0])  # refuses fixed values that leave no model

    def build(self, theta: Array) -> Any:
        params, d = self._dist.params, self._dim
        if self._proportional:
            return type(self._dist)(
                theta[: d + 1], theta[d + 1 : -d], theta[-d:], self._families, params["baseline"], self._names
            )
        return self._dist.from_margins(params["systemic"], params["idiosyncratic"], theta, self._families, self._names)

    def joint(self, theta: Array, components: Array) -> TransformedLaw:
        d, own = self._dim, self._dist._law.pairs
        copulas = Copulas([self._families[i] for i in components], theta[-d:][components])
        if self._proportional:
            exogenous = np.delete(theta[: d + 1], components + 1).sum()
            pairs: Any = ProportionalPairs(exogenous, theta[components + 1], theta[components + d + 1], copulas)
        else:
            own = own.restrict(components)
            pairs = GeneralPairs(own.exogenous, own._systemic, own._own, copulas)
        return TransformedLaw(LifetimeLaw(pairs), self._dist._transform(len(components)))

    def touching(self, components: Array) -> list[Array]:
        d = self._dim
        if not self._proportional:
            return list(components[:, None])
        own = np.concatenate([components + 1, components + d + 1, components + 2 * d + 1])
        return [np.delete(np.arange(d + 1), components + 1), *own[:, None]]

    def bonds(self) -> list[Array]:
        return [np.arange(self._dim)]

    def patterns(self) -> list[Array]:
        d, is_frank = self._dim, np.array(self._families) == "frank"
        independence = np.array([GENERATORS[family].independence for family in self._families])
        starts = []
        for exogenous, systemic, strength in _PATTERNS:
            beta = independence + np.where(is_frank, _FRANK_UNIT, 1.0) * strength
            rates = [exogenous, *[2 * systemic / d] * d, *[1.0] * d] if self._proportional else []
            starts.append(np.where(self.free, np.append(rates, beta), self.given))
        return starts

    def alternatives(self, theta: Array) -> list[list[Array]]:
        """Each beta is tried over its range, also with the exogenous shock's rate handed to that component."""
        kinds = []
        for j, family in enumerate(self._families):
            handed = theta.copy()
            if self._proportional and self.free[[0, j + 1]].all():
                handed[[0, j + 1]] = 0.0, theta[0] + theta[j + 1]
            betas = GENERATORS[family].independence + np.append(_SCAN, [-2.0, -7.0] if family == "frank" else [])
            place = np.arange(len(theta)) == len(theta) - self._dim + j
            for base in [theta] if np.array_equal(handed, theta) else [theta, handed]:
                kinds.append([np.where(place & self.free, beta, base) for beta in betas])
        return kinds

    def work(self) -> float:
        return 8.0 * self._dim
