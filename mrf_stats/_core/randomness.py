"""Seeds: from the user's generator to one independent stream per chunk of work."""

import hashlib
import math
from collections.abc import Iterable

import numpy as np

from . import limits
from .checks import brief, integer, is_integer
from .errors import WrongTypeError
from .types import Rng, Seed, Size

Source = np.random.Generator | np.random.RandomState
GLOBAL_STATE: np.random.RandomState = np.random.randint.__self__  # type: ignore[attr-defined]

_RANDOM_STATE_SEEDS = 2**32  # a RandomState takes only integer seeds below this
_ENTROPY_BYTES = 16  # 128 bits, the size of a SeedSequence's pool


def as_source(name: str, seed: object) -> Source | None:
    """The generator that a seed stands for, as in scipy; None for numpy's global state, which pickles must not copy."""
    if seed is None or seed is np.random or seed is GLOBAL_STATE:
        return None
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return seed
    if is_integer(seed) and seed >= 0:
        return np.random.RandomState(seed) if seed < _RANDOM_STATE_SEEDS else np.random.default_rng(seed)
    raise WrongTypeError(
        f"{name}={brief(seed)} is not a seed; pass a non-negative int, a numpy Generator or a RandomState."
    )


def draw_entropy(default: Source | None, random_state: Seed, rng: Rng = None, *, use: str = "rvs") -> int:
    """A 128-bit integer drawn from ``rng`` or ``random_state``, or else from ``default`` or numpy's global state.

    One seed gives unrelated bits to each ``use``. Otherwise a bootstrap with the seed that drew its data would
    resample them with the very numbers that made them.
    """
    if rng is not None and random_state is not None:
        raise WrongTypeError("Both random_state and rng were given; pass only one.")
    source = default
    if isinstance(rng, np.random.RandomState):
        source = rng
    elif rng is not None:
        source = np.random.default_rng(rng)  # type: ignore[arg-type]
    elif random_state is not None:
        source = as_source("random_state", random_state)
    bits = (source or GLOBAL_STATE).bytes(_ENTROPY_BYTES)
    if use != "rvs":
        bits = hashlib.sha256(use.encode() + bits).digest()[:_ENTROPY_BYTES]
    return int.from_bytes(bits, "little")


def stream(entropy: int, chunk: int) -> np.random.Generator:
    """The generator of one chunk: the same whichever worker runs it."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(entropy, spawn_key=(chunk,))))


def as_shape(size: Size, numbers_per_draw: int = 1) -> tuple[int, ...]:
    """The ``size`` argument of a method that draws, as a shape; refused if one call would draw too many numbers."""
    lengths: Iterable[object]
    if size is None:
        lengths = ()
    elif isinstance(size, Iterable) and np.ndim(size):
        lengths = size
    else:
        lengths = [size]
    shape = tuple(integer("size", length, 0) for length in lengths)
    limits.require(
        math.prod(shape) * numbers_per_draw, limits.DRAW_CELLS, "The count of numbers drawn", "draw in batches"
    )
    return shape


class Seeded:
    """An immutable object that carries a random state."""

    _source: Source | None = None

    @property
    def random_state(self) -> Source:
        """The generator behind ``rvs``, which is numpy's global one unless seeded. Assign a seed to change it."""
        return self._source or GLOBAL_STATE

    @random_state.setter
    def random_state(self, seed: Seed) -> None:
        self._source = as_source("random_state", seed)

    def __setattr__(self, name: str, value: object) -> None:
        """Refuse to set any public attribute but ``random_state``."""
        if not name.startswith("_") and name != "random_state":
            raise AttributeError(f"{type(self).__name__} is immutable; build a new one to change {name}.")
        super().__setattr__(name, value)
