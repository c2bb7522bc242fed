"""How the search kernels are compiled. They are cached on disk and release the GIL."""

from typing import Any

import numba
import numpy as np

compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
inlined = numba.njit(inline="always", error_model="numpy")

# An unsigned index is not tested for a sign, so that the loop around it can be vectorised.
U: Any = np.uint64
