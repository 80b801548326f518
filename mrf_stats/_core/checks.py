"""Turning arguments into validated arrays, with errors that name the argument and the remedy."""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from . import limits
from .tables import aligned
from .tables import as_floats as as_floats
from .tables import brief as brief
from .tables import has_labels as has_labels
from .types import Array, Names


@dataclass(frozen=True)
class Domain:
    """The interval of values that a parameter may take, for both validation and fitting.

    ``text`` completes the message "it must be ...". ``includes_lower`` and ``includes_upper`` say which ends belong.
    """

    text: str
    lower: float = 0.0
    upper: float = np.inf
    includes_lower: bool = False
    includes_upper: bool = False

    @property
    def ends(self) -> tuple[float, float]:
        return self.lower, self.upper

    def contains(self, value: float | Array) -> bool | Array:
        """Whether each value lies in the interval; NaN does not."""
        above = value >= self.lower if self.includes_lower else value > self.lower
        below = value <= self.upper if self.includes_upper else value < self.upper
        return above & below


POSITIVE = Domain("finite and positive")
NON_NEGATIVE = Domain("finite and non-negative", includes_lower=True)
HALF_LINE = Domain("non-negative", includes_lower=True, includes_upper=True)
REAL = Domain("finite", lower=-np.inf)
ANY_NUMBER = Domain("a number", -np.inf, np.inf, includes_lower=True, includes_upper=True)
EXPONENT = Domain("in (0, 1]", upper=1.0, includes_upper=True)
PROBABILITY = Domain("in [0, 1] (a fraction, not a percentage)", upper=1.0, includes_lower=True, includes_upper=True)
OPEN_PROBABILITY = Domain("in (0, 1) (a fraction, not a percentage)", upper=1.0)


def within(name: str, value: object, domain: Domain, allow_nan: bool = False) -> Array:
    """``value`` as a float array. The first entry outside ``domain`` is refused, as part of the argument ``name``."""
    array = as_floats(name, value)
    is_allowed = domain.contains(array)
    if allow_nan:
        is_allowed = is_allowed | np.isnan(array)
    if not np.all(is_allowed):
        where = tuple(int(i) for i in np.argwhere(~np.asarray(is_allowed))[0])
        label = f"{name}{list(where)}" if where else name
        raise ValueError(f"{label}={array[where]:g} is not allowed: it must be {domain.text}.")
    return array


def scalar(name: str, value: object, domain: Domain) -> float:
    """``value`` as a float, refused unless it is a single number inside ``domain``."""
    if isinstance(value, float) and domain.contains(value):
        return float(value)
    array = within(name, value, domain)
    if array.ndim:
        raise ValueError(f"{name}={brief(value)} has shape {array.shape}; pass a single number.")
    return float(array)


def is_integer(value: object) -> TypeGuard[int]:
    """Whether the value is an integer of Python or numpy, and not a boolean."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def integer(name: str, value: object, lowest: int, highest: float = np.inf) -> int:
    """``value`` as an int, refused unless it is an integer from ``lowest`` to ``highest``, inclusive."""
    if not is_integer(value) or not lowest <= value <= highest:
        span = f"of at least {lowest}" if highest == np.inf else f"from {lowest} to {highest}"
        raise ValueError(f"{name}={brief(value)} is not allowed: pass an integer {span}.")
    return int(value)


def choice(name: str, value: object, options: Sequence[str]) -> str:
    """``value``, refused unless it is one of the words in ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name}={brief(value)} is not known; use one of {', '.join(map(repr, options))}.")
    return value


def _wrong_length(name: str, value: object, size: int, per: str) -> ValueError:
    """The error for an argument that has neither one entry nor ``size`` of them."""
    return ValueError(f"{name}={brief(value)} has the wrong length; pass one value, or {size}: one per {per}.")


def vector(
    name: str, value: object, domain: Domain, size: int, per: str, names: Names = None, allow_nan: bool = False
) -> Array:
    """``value`` as a read-only array of ``size`` floats inside ``domain``; a single number is repeated.

    Labelled entries are put in the order of ``names``. ``per`` tells errors what an entry stands for, such as "factor".
    """
    array = within(name, aligned(name, value, names, size), domain, allow_nan)
    if array.ndim > 1 or array.size not in (1, size):
        raise _wrong_length(name, value, size, per)
    return read_only(np.full(size, array))


def objects(name: str, value: object, size: int, per: str, names: Names = None) -> tuple[Any, ...]:
    """``value`` as a tuple of ``size`` entries of any type; a single entry is repeated.

    Labelled entries are put in the order of ``names``. ``per`` tells errors what an entry stands for, such as "factor".
    """
    value = aligned(name, value, names, size)
    is_sequence = isinstance(value, list | tuple | range) or (hasattr(value, "__array__") and np.ndim(value) > 0)
    entries = tuple(islice(value, size + 1)) if is_sequence and isinstance(value, Iterable) else (value,)
    if len(entries) not in (1, size):
        raise _wrong_length(name, value, size, per)
    return entries * (size // len(entries))


def read_only(array: Array) -> Array:
    """The array itself, now locked against writing."""
    array.flags.writeable = False
    return array


def position(name: str, key: object, size: int, names: Names, what: str = "component") -> int:
    """The position, from 0, of the component or factor that ``key`` names or numbers; -1 is the last."""
    if isinstance(key, str) and names is not None and key in names:
        return names.index(key)
    if is_integer(key) and -size <= key < size:
        return int(key) % size
    or_a_name = f", or one of {brief(list(names))}" if names else ""
    raise ValueError(f"{name}={brief(key)} is not a {what}; use a position from 0 to {size - 1}{or_a_name}.")


def positions(name: str, keys: object, size: int, names: Names, what: str = "component") -> Array:
    """The distinct positions of the components or factors that ``keys`` selects, by position, name or boolean mask."""
    if isinstance(keys, pd.Series) and keys.dtype.kind == "b":
        keys = aligned(name, keys, names, size)
    is_collection = np.iterable(keys) and not isinstance(keys, str)
    most_keys = size + limits.DIMENSION  # an iterator may be endless
    listed = list(islice(keys, most_keys)) if is_collection and isinstance(keys, Iterable) else [keys]
    if listed and all(isinstance(key, bool | np.bool_) for key in listed):
        if len(listed) != size:
            raise ValueError(f"{name} is a mask of length {len(listed)}; it needs {size}, one per {what}.")
        return np.flatnonzero(np.array(listed))
    selected = [position(name, key, size, names, what) for key in listed]
    if len(set(selected)) < len(selected):
        raise ValueError(f"{name}={brief(keys)} lists a {what} twice; list each once, or pass booleans.")
    return np.array(selected, dtype=np.intp)
