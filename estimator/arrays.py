"""Array types, and the decorator for compiled loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Array = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile with Numba on first call, cache the result, and release the GIL while it runs."""
    return _jit(function)


def lean(function: _Function) -> _Function:
    """`compiled`, for loops that allocate nothing. Counting references to array views would be most of their time."""
    return _jit(function, _nrt=False, forceinline=True, fastmath={"contract", "arcp", "nsz", "reassoc"})


def _jit(function: _Function, **options: object) -> _Function:
    import numba

    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function))
    except RuntimeError:  # No folder is writable for the cache.
        return cast(_Function, numba.njit(nogil=True, error_model="numpy", **options)(function))


def grown(array: Array, rows: int, fill: float) -> Array:
    """`array` with at least `rows` rows; new ones hold `fill`."""
    if len(array) >= rows:
        return array
    return np.concatenate([array, np.full((rows - len(array), *array.shape[1:]), fill, array.dtype)])
