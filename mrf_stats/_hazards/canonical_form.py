"""One form for a cumulative hazard that can be written in several ways, so that all of them take the same routes."""

from .base import LINEAR, CumulativeHazard, HazardSum, PowerHazard
from .curves import DistributionCurve, HazardCurve
from .scipy_laws import ScipyHazard, scipy_recipe

_EXPONENTIAL_LAWS = {("expon", ()), ("weibull_min", (1.0,)), ("gamma", (1.0,))}  # scipy's names and shapes


def constant_rate(hazard: CumulativeHazard) -> float | None:
    """The r for which the cumulative hazard is r t at all times; None if its rate is not known to be constant."""
    if hazard in (LINEAR, PowerHazard(1.0)):
        return 1.0
    if isinstance(hazard, HazardCurve):
        return hazard.rates[0] if len(set(hazard.rates)) == 1 else None
    if isinstance(hazard, DistributionCurve):
        return constant_rate(hazard.law)
    if isinstance(hazard, ScipyHazard):
        recipe = scipy_recipe(hazard.frozen)
        if recipe is None:
            return None
        is_exponential = (recipe.name, recipe.shapes) in _EXPONENTIAL_LAWS and recipe.place["loc"] == 0
        return 1 / recipe.place["scale"] if is_exponential else None
    if isinstance(hazard, HazardSum):
        total = 0.0
        for part, weight in hazard.parts:
            rate = constant_rate(part)
            if rate is None:
                return None
            total += weight * rate
        return total
    return None
