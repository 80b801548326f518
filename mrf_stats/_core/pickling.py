"""Pickles name a public class by its public path, so that the file which defines it is free to move."""

import copyreg
import pkgutil
import sys
from abc import ABCMeta
from collections.abc import Callable

_PUBLIC_MODULES = "mrf_stats", "mrf_stats.factors", "mrf_stats.portfolio", "mrf_stats.pricing"


class PickledByPublicName(ABCMeta):
    """The metaclass of public classes that can end up in a pickle."""


def _reduce(cls: type) -> str | tuple[Callable[[str], type], tuple[str]]:
    """How pickle refers to a class: by a call that looks up its public path, or if it has none by its usual name."""
    for module in _PUBLIC_MODULES:
        if getattr(sys.modules[module], cls.__name__, None) is cls:
            return pkgutil.resolve_name, (f"{module}:{cls.__name__}",)
    return cls.__qualname__


copyreg.pickle(PickledByPublicName, _reduce)  # type: ignore[arg-type]
