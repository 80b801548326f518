"""Type aliases used across the package."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
FloatArray: TypeAlias = NDArray[np.float64]
Values: TypeAlias = np.float64 | FloatArray  # one number for one point, and an array for several
Summary: TypeAlias = FloatArray | pd.Series | pd.DataFrame  # labelled where the components have names
Argument: TypeAlias = FloatArray | Sequence[object] | object  # of a constructor: numbers, factors, laws, an exposure
Names: TypeAlias = tuple[str, ...] | None  # of the components or factors; None if they go by position
Place: TypeAlias = int | np.integer  # a position or a length
Key: TypeAlias = int | str  # the position or the name of a component or factor
ByComponent: TypeAlias = Mapping[int, float] | Mapping[str, float] | Mapping[Key, float] | pd.Series  # for some of them
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
Rng: TypeAlias = Seed | ArrayLike | np.random.SeedSequence | np.random.BitGenerator
Size: TypeAlias = int | Sequence[int] | None
Workers: TypeAlias = int | Executor
