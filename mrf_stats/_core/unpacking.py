"""A guard for ``Family(*fit)``, which can rebuild a fitted model only if that is of the family itself."""

import functools
from collections.abc import Callable
from typing import ParamSpec

from .errors import WrongTypeError

P = ParamSpec("P")


class DerivedArgument(tuple[object, ...]):
    """A fit's margins or clocks, as its unpacking yields them: a tuple that no family's constructor takes."""

    def __reduce__(self) -> tuple[object, ...]:
        return tuple, (tuple(self),)


def refusing_derived_fits(constructor: Callable[P, None]) -> Callable[P, None]:
    """A family's ``constructor`` that points to ``fit.dist`` when it is passed a fit with other margins or clocks."""

    @functools.wraps(constructor)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> None:
        if any(isinstance(argument, DerivedArgument) for argument in arguments):
            raise WrongTypeError(
                f"This fit has margins or clocks of its own, which {type(arguments[0]).__name__}(*fit) cannot take; "
                "its model is fit.dist."
            )
        constructor(*arguments, **keywords)

    return checked
