"""Turning arguments into validated arrays, with errors that name the argument and the remedy."""

import numbers
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from .errors import WrongTypeError
from .types import Array, Names

brief = reprlib.repr


@dataclass(frozen=True)
class Domain:
    """The values a parameter may take; drives both validation and fitting."""

    text: str
    lower: float = 0.0
    upper: float = np.inf
    has_lower: bool = False
    has_upper: bool = False

    def contains(self, value: Any) -> Any:
        above = value >= self.lower if self.has_lower else value > self.lower
        below = value <= self.upper if self.has_upper else value < self.upper
        return above & below


POSITIVE = Domain("finite and positive")
NON_NEGATIVE = Domain("finite and non-negative", has_lower=True)
HALF_LINE = Domain("non-negative", has_lower=True, has_upper=True)
REAL = Domain("finite", lower=-np.inf)
ANY_NUMBER = Domain("a number", -np.inf, np.inf, has_lower=True, has_upper=True)
EXPONENT = Domain("in (0, 1]", upper=1.0, has_upper=True)
PROBABILITY = Domain("in [0, 1] (a fraction, not a percentage)", upper=1.0, has_lower=True, has_upper=True)
OPEN_PROBABILITY = Domain("in (0, 1) (a fraction, not a percentage)", upper=1.0)


def as_floats(name: str, value: Any) -> Array:
    """A float array, which may be the caller's own and must not be written to."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    try:
        if isinstance(value, pd.DataFrame | pd.Series):
            value = value.to_numpy()
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if array.dtype == object and value is not None:
            if any(isinstance(cell, str | bytes) for cell in array.flat):
                raise TypeError
            return np.where(pd.isna(array), np.nan, array).astype(float)
        if array.dtype.kind not in "fiub":
            raise TypeError
        return array.astype(float)
    except (TypeError, ValueError):
        raise WrongTypeError(
            f"{name}={brief(value)} is not numeric; pass real numbers, in rows of equal length."
        ) from None


def within(name: str, value: Any, domain: Domain, allow_nan: bool = False) -> Array:
    """``value`` as floats, all inside ``domain``."""
    array = as_floats(name, value)
    good = domain.contains(array)
    if allow_nan:
        good = good | np.isnan(array)
    if not np.all(good):
        where = tuple(int(i) for i in np.argwhere(~np.asarray(good))[0])
        label = f"{name}{list(where)}" if where else name
        raise ValueError(f"{label}={array[where]:g} is not allowed: it must be {domain.text}.")
    return array


def scalar(name: str, value: Any, domain: Domain) -> float:
    """One number inside ``domain``."""
    if isinstance(value, float) and domain.contains(value):
        return float(value)
    array = within(name, value, domain)
    if array.ndim:
        raise ValueError(f"{name}={brief(value)} has shape {array.shape}; pass a single number.")
    return float(array)


def is_integer(value: object) -> TypeGuard[int]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def integer(name: str, value: Any, lowest: int, highest: float = np.inf) -> int:
    """One whole number in a range."""
    if not is_integer(value) or not lowest <= value <= highest:
        span = f"of at least {lowest}" if highest == np.inf else f"from {lowest} to {highest}"
        raise ValueError(f"{name}={brief(value)} is not allowed: pass an integer {span}.")
    return int(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name}={brief(value)} is not known; use one of {', '.join(map(repr, options))}.")
    return value


def order_by_name(name: str, labels: Sequence[Any], names: Sequence[str]) -> list[int]:
    """Where each of ``names`` stands among an argument's ``labels``."""
    place = {str(label): k for k, label in enumerate(labels)}
    missing = [label for label in names if label not in place]
    if missing or len(labels) != len(names):
        known = set(names)
        extra = [label for label in place if label not in known]
        raise ValueError(
            f"{name} is matched by name, but has {len(labels)} labels for {len(names)} names "
            f"(missing: {brief(missing)}, unknown: {brief(extra)}); give each name once, "
            "or pass a plain array to match by position."
        )
    return [place[label] for label in names]


def has_labels(index: pd.Index) -> bool:
    """Whether a pandas axis carries more than the default 0, 1, 2, ..."""
    return not (index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))))


def aligned(name: str, value: Any, names: Names) -> Any:
    """A mapping, ``Series`` or ``DataFrame`` in the order of ``names``; anything else as it is."""
    if isinstance(value, Mapping):
        if names is None:
            raise ValueError(f"{name}={brief(value)} goes by name, but there are no names; pass a list.")
        entries = list(value.values())
        return [entries[k] for k in order_by_name(name, list(value), names)]
    if names is not None and isinstance(value, pd.Series) and has_labels(value.index):
        return value.iloc[order_by_name(name, list(value.index), names)]
    if names is not None and isinstance(value, pd.DataFrame) and has_labels(value.columns):
        return value.iloc[:, order_by_name(name, list(value.columns), names)]
    return value


def _wrong_length(name: str, value: Any, size: int, per: str) -> ValueError:
    return ValueError(f"{name}={brief(value)} has the wrong length; pass one value, or {size}: one per {per}.")


def vector(
    name: str, value: Any, domain: Domain, size: int, per: str, names: Names = None, allow_nan: bool = False
) -> Array:
    """A read-only copy of a parameter with one entry ``per`` factor or component."""
    array = within(name, aligned(name, value, names), domain, allow_nan)
    if array.ndim > 1 or array.size not in (1, size):
        raise _wrong_length(name, value, size, per)
    return read_only(np.full(size, array))


def objects(name: str, value: Any, size: int, per: str, names: Names = None) -> tuple[Any, ...]:
    """As ``vector``, for entries that need not be numbers."""
    value = aligned(name, value, names)
    several = isinstance(value, list | tuple | range | pd.Series) or np.ndim(value) > 0
    entries = tuple(value) if several else (value,)
    if len(entries) not in (1, size):
        raise _wrong_length(name, value, size, per)
    return entries * (size // len(entries))


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def position(name: str, key: Any, size: int, names: Names, what: str = "component") -> int:
    """The position of a component or factor given by position or name."""
    if isinstance(key, str) and names is not None and key in names:
        return names.index(key)
    if is_integer(key) and -size <= key < size:
        return int(key) % size
    known = f", or one of {brief(list(names))}" if names else ""
    raise ValueError(f"{name}={brief(key)} is not a {what}; use a position from 0 to {size - 1}{known}.")


def positions(name: str, keys: Any, size: int, names: Names, what: str = "component") -> Array:
    """Distinct positions, from positions, names or a boolean mask."""
    if isinstance(keys, pd.Series) and keys.dtype.kind == "b":
        keys = aligned(name, keys, names)
    listed = [keys] if isinstance(keys, str) or not np.iterable(keys) else list(keys)
    if listed and all(isinstance(key, bool | np.bool_) for key in listed):
        if len(listed) != size:
            raise ValueError(f"{name} is a mask of length {len(listed)}; it needs {size}, one per {what}.")
        return np.flatnonzero(listed)
    found = [position(name, key, size, names, what) for key in listed]
    if len(set(found)) < len(found):
        raise ValueError(f"{name}={brief(keys)} lists a {what} twice; list each once, or pass booleans.")
    return np.array(found, dtype=np.intp)


def censoring_mask(censored: Any, names: Names) -> Array:
    """Booleans only: integer event flags usually mean the opposite."""
    censored = aligned("censored", censored, names)
    mask = np.asarray(censored)
    if mask.dtype == object and all(isinstance(cell, bool | np.bool_) for cell in mask.flat):
        mask = mask.astype(bool)
    if mask.dtype != bool:
        raise WrongTypeError(
            f"censored has dtype {mask.dtype}, but must be boolean, True where a value is censored and with "
            "no gaps. For event flags (1 = observed) pass censored=(event == 0)."
        )
    return mask
