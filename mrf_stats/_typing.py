"""Type aliases used across the package."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Names: TypeAlias = tuple[str, ...] | None
Key: TypeAlias = int | str
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
Size: TypeAlias = int | Sequence[int] | None
Workers: TypeAlias = int | Executor
