"""Arrays whose elements are lanes: made and read in Python, indexed like any array in a kernel."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.core import types
from numba.extending import typeof_impl

from qmcforce.kernels.lanes.precision import DOUBLE, PRECISIONS, REGISTER_BYTES, Precision, precision_of
from qmcforce.kernels.lanes.types import PARTS, LanesType

_DTYPES = {
    (kind, precision): np.dtype([(kind, precision.real, (parts, precision.width))])
    for kind, parts in PARTS.items()
    for precision in PRECISIONS.values()
}
_ELEMENTS = {dtype: LanesType(*key) for key, dtype in _DTYPES.items()}


class _LanesArray(np.ndarray):
    __numba_array_subtype_dispatch__ = True


@typeof_impl.register(_LanesArray)
def _numba_type(array: Any, context: Any) -> Any:
    return types.Array(_ELEMENTS[array.dtype], array.ndim, "C" if array.flags.c_contiguous else "A")


def zeros(kind: str, *shape: int, precision: Precision = DOUBLE) -> Any:
    """A zeroed array of "real", "complex" or "vector" lanes, aligned for the widest vector loads."""
    dtype = _DTYPES[kind, precision]
    memory = np.zeros(math.prod(shape) * dtype.itemsize + REGISTER_BYTES, np.uint8)
    return _LanesArray(shape, dtype, buffer=memory, offset=-memory.ctypes.data % REGISTER_BYTES)


def zeros_for(table: np.ndarray) -> Callable[..., Any]:
    """`zeros`, with the precision of a plain table that the lanes will meet."""
    return functools.partial(zeros, precision=precision_of(table))


def plain(array: Any) -> np.ndarray:
    """A writable float view. The last axis is the lane; complex numbers and vectors add one before it."""
    kind = array.dtype.names[0]
    values = np.asarray(array)[kind]
    return values[..., 0, :] if kind == "real" else values
