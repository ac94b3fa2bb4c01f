"""Type names that several modules share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Json: TypeAlias = dict[str, Any]
Rng: TypeAlias = int | np.integer[Any] | np.random.SeedSequence | np.random.Generator | None
