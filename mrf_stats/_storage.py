"""Rebuilding a model from ``to_dict``."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ._core.checks import brief, is_integer
from ._encoding import FORMAT_VERSION, decode
from ._exposure import Exposure
from ._registry import registry

if TYPE_CHECKING:
    from mrf_stats import Distribution

# The only methods that a stored dictionary may call on the model from which it derives.
_DERIVATIONS = (
    "marginal",
    "with_margins",
    "with_baseline",
    "time_changed",
    "survival_copula",
    "shocks",
    "frailty",
    "given",
)


def from_dict(stored: Mapping[str, Any]) -> "Distribution":
    """Rebuild a model from the result of its ``to_dict``. No code is evaluated or imported.

    Parameters
    ----------
    stored : mapping
        As written by this or any earlier release.

    Returns
    -------
    Distribution
        Or the survival copula or frailty, if that is what was stored.

    Examples
    --------
    >>> from mrf_stats import Gamma, MOExponential, from_dict
    >>> import json
    >>> model = MOExponential(3, 0.5 * Gamma(2.0))
    >>> from_dict(json.loads(json.dumps(model.to_dict()))) == model
    True
    """
    if not isinstance(stored, Mapping) or not is_integer(stored.get("format_version")):
        raise ValueError(f"stored={brief(stored)} has no format_version; pass the dictionary that to_dict returned.")
    version = stored["format_version"]
    if not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"stored has format_version {version}, but this release reads up to {FORMAT_VERSION}; upgrade it."
        )
    try:
        return _rebuild(stored)
    except (KeyError, TypeError, AttributeError, IndexError, RecursionError) as error:
        raise ValueError(f"stored is not a valid model ({error!r}); pass what to_dict returned, unchanged.") from None


def _rebuild(stored: Mapping[str, Any]) -> "Distribution":
    """The result of the stored call: a family's constructor, its ``from_margins``, or a method of the model "of"."""
    arguments = {name: decode(value, _rebuild) for name, value in stored["arguments"].items()}
    if "exposure" in arguments and not isinstance(arguments["exposure"], Exposure):  # text would be taken for a path
        raise TypeError("exposure")
    if "of" in stored and stored["method"] in _DERIVATIONS:
        parent = _rebuild(stored["of"])
        return getattr(parent, stored["method"])(**arguments)
    if stored.get("class") in registry and stored.get("method") in (None, "from_margins"):
        family = registry[stored["class"]].cls
        constructor = getattr(family, stored["method"]) if "method" in stored else family
        return constructor(**arguments)
    raise ValueError(
        f"stored names {stored.get('method') or stored.get('class')!r}, which is no model of this package."
    )
