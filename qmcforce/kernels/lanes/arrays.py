"""Arrays whose elements are lanes: made and read in Python, indexed like any array in a kernel."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba.core import types
from numba.extending import typeof_impl

from qmcforce.kernels.lanes.types import WIDTH, LanesType

_ALIGNMENT = 8 * WIDTH
_DTYPES = {
    kind: np.dtype([(kind, np.float64, (LanesType(kind).parts, WIDTH))])
    for kind in ("real", "complex", "vector")
}


class _LanesArray(np.ndarray):
    __numba_array_subtype_dispatch__ = True


@typeof_impl.register(_LanesArray)
def _numba_type(array: Any, context: Any) -> Any:
    return types.Array(LanesType(array.dtype.names[0]), array.ndim, "C" if array.flags.c_contiguous else "A")


def zeros(kind: str, *shape: int) -> Any:
    """A zeroed array of "real", "complex" or "vector" lanes, aligned for the widest vector loads."""
    size = math.prod(shape) * _DTYPES[kind].itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    return _LanesArray(shape, _DTYPES[kind], buffer=memory, offset=-memory.ctypes.data % _ALIGNMENT)


def plain(array: Any) -> np.ndarray:
    """A writable float view. The last axis is the lane; complex numbers and vectors add one before it."""
    kind = array.dtype.names[0]
    values = np.asarray(array)[kind]
    return values[..., 0, :] if kind == "real" else values
