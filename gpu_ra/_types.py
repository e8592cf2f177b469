"""Names for the array types that recur."""

import os
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.signedinteger[Any]]
Mask: TypeAlias = NDArray[np.bool_]

#: A NumPy or CuPy array, whichever the engine at hand works on.
DeviceArray: TypeAlias = Any

#: A sequence, mapping, DataFrame or 2-D array of marginals.
Marginals: TypeAlias = Any

PathLike: TypeAlias = str | os.PathLike[str]

EPSILON = 2.0**-52
