"""The package's errors and warnings."""

import importlib
import inspect
import os
import re
import sys
import threading
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from types import FrameType, ModuleType
from typing import cast

import numpy as np

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


class InfeasibleError(ValueError):
    """A result cannot be computed reliably, or lies past a stated limit.

    Examples
    --------
    >>> from mrf_stats import Exposure, InfeasibleError
    >>> try:
    ...     Exposure.all_subsets(40)
    ... except InfeasibleError:
    ...     print("refused")
    refused
    """


class ApproximationWarning(UserWarning):
    """A result is approximate; the message states its error.

    Examples
    --------
    >>> from mrf_stats import ApproximationWarning, MRFPareto
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ApproximationWarning)  # refuse approximations
    ...     p = MRFPareto(3, 2.0).cdf([1, 2, 3])
    """


class FitWarning(UserWarning):
    """The data or the optimum of a fit needs attention.

    Examples
    --------
    >>> from mrf_stats import FitWarning, MRFPareto
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", FitWarning)  # accept only clean fits
    ...     fit = MRFPareto.fit(MRFPareto(2, 2.0).rvs(500, random_state=0))
    """


class WrongTypeError(TypeError, ValueError):
    """An argument of the wrong type; also a ValueError, as all bad input here is."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside the package."""
    frame: FrameType | None = sys._getframe(1)
    level = depth = 2
    while frame is not None:
        if frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
            level = depth + 1
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=level)


def rounded_up(error: float) -> str:
    """The text of an error bound, rounded up to a power of ten so that repeats of a warning are shown once."""
    return f"{10 ** np.ceil(np.log10(error)):.0e}"


class _PatternPerThread(threading.local):
    """The message pattern of a warning filter, which matches nothing until a thread sets a ``match`` for itself.

    No Python code runs in a match, so no other thread can change the list of filters in the middle of one.
    """

    match = re.compile("(?!)").match


@contextmanager
def warnings_ignored() -> Iterator[None]:
    """Ignore the warnings of this thread alone.

    ``warnings.catch_warnings`` swaps the filters of the whole process. It would hide the warnings of other threads,
    and two that overlap can leave one's filters in place for good.
    """
    pattern = _PatternPerThread()
    vars(pattern)["match"] = re.compile("").match
    rule = ("ignore", pattern, Warning, None, 0)
    filters = cast(list[object], warnings.filters)
    filters.insert(0, rule)
    try:
        yield
    finally:
        del pattern.match  # another thread may have copied the filters meanwhile
        with suppress(ValueError):
            filters.remove(rule)


@contextmanager
def drawing() -> Iterator[None]:
    """Marks the making of draws. A refusal from within must not advise the user to estimate the answer from draws."""
    try:
        yield
    except InfeasibleError as refusal:
        reason, advised = re.subn(r",? or (estimate \w+|more draws) from rvs\(\)", "", str(refusal))
        if not advised:
            raise
        raise InfeasibleError(f"These draws need a value that is out of reach. {reason}") from None


def hide_private_classes(documented: Collection[type]) -> None:
    """Keep the private relatives of the ``documented`` classes out of the errors that a wrong call raises.

    Python names the class that defines a method, as in "Report.summary() takes 1 positional argument". The methods of
    their private bases and subclasses get their bare names instead.
    """
    descendants = list(documented)
    for known in descendants:  # the list grows as it is walked
        descendants += known.__subclasses__()
    for relative in {base for known in descendants for base in known.__mro__} - set(documented):
        for name, member in vars(relative).items() if relative.__module__.startswith("mrf_stats.") else ():
            function = getattr(member, "__func__", member)
            while inspect.isfunction(function) and (name == "__init__" or not name.startswith("_")):
                function.__qualname__ = name
                function = getattr(function, "__wrapped__", None)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f'This needs {package}, from the extra mrf_stats[{extra}]: run `pip install ".[{extra}]"` '
            f"in the project's folder, or `pip install {package}`."
        ) from error
