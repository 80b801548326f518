"""Calls on a class in place of a model, as scipy allows: ``MRFPareto.sf(x, 2, 3.0)`` and ``MRFPareto.fit(data)``."""

import functools
import inspect
from collections.abc import Callable
from typing import Concatenate, Generic, ParamSpec, TypeVar, overload

from .._core.errors import WrongTypeError
from .model import Model

P = ParamSpec("P")
R = TypeVar("R")
M = TypeVar("M")


def _on_new_model(method: Callable[..., R], family: type) -> Callable[..., R]:
    """A version of a ``method`` that takes its own required arguments, and then those of the ``family``'s constructor.

    Keywords go to the method if it has them, and otherwise to the constructor. With a model as its first argument,
    it is the plain method.
    """
    _, *own = inspect.signature(method).parameters.values()
    own_names = {parameter.name for parameter in own}
    required = [parameter.name for parameter in own if parameter.default is parameter.empty]

    @functools.wraps(method)
    def call(*arguments: object, **keywords: object) -> R:
        if "self" in keywords or (arguments and isinstance(arguments[0], Model)):
            return method(*arguments, **keywords)
        for_method = {name: keywords.pop(name) for name in own_names & keywords.keys()}
        leading = sum(name not in for_method for name in required)
        constructor = inspect.signature(family)
        try:
            inspect.signature(method).bind(None, *arguments[:leading], **for_method)
            constructor.bind(*arguments[leading:], **keywords)
        except TypeError as error:
            name = f"{family.__name__}.{method.__name__}"
            order = [*required, *(p.name for p in constructor.parameters.values() if p.kind is not p.KEYWORD_ONLY)]
            raise WrongTypeError(
                f"{name}: {error}. On the class, call it as {name}({', '.join(order)}), with any other arguments by "
                "keyword; or build a model, and call its method."
            ) from None
        return method(family(*arguments[leading:], **keywords), *arguments[:leading], **for_method)

    call.__module__ = family.__module__  # where pickle looks for it
    call.__qualname__ = f"{family.__qualname__}.{method.__name__}"
    return call


class AlsoUnfrozen(Generic[P, R]):
    """Marks a method that may be called on a family's class too, with the constructor's arguments after its own."""

    def __init__(self, method: Callable[Concatenate[M, P], R]) -> None:
        self._method: Callable[..., R] = method
        self._by_family: dict[type, Callable[..., R]] = {}
        self.__doc__ = method.__doc__
        self.__wrapped__ = method

    @overload
    def __get__(self, model: None, family: type) -> Callable[..., R]: ...

    @overload
    def __get__(self, model: object, family: type) -> Callable[P, R]: ...

    def __get__(self, model: object, family: type) -> Callable[..., R]:
        if model is not None:
            return self._method.__get__(model, family)
        if family not in self._by_family:
            self._by_family[family] = _on_new_model(self._method, family)
        return self._by_family[family]


class OnClassOrModel(Generic[P, R]):
    """Marks a method whose first argument is the model, or the class if it is called on that."""

    def __init__(self, method: Callable[Concatenate[M, P], R]) -> None:
        self._method: Callable[..., R] = method
        self.__doc__ = method.__doc__

    def __get__(self, model: object, family: type) -> Callable[P, R]:
        return self._method.__get__(family if model is None else model)
