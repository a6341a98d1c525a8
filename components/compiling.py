"""How the numerics are compiled."""

from typing import Any

from numba import njit

kernel = njit(cache=True, nogil=True, error_model="numpy")
# For functions that make no array: counting references to their arguments would cost more than their work.
leaf: Any = njit(cache=True, nogil=True, error_model="numpy", _nrt=False, forceinline=True)  # pyright: ignore
