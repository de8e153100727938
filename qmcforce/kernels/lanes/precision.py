"""The two sizes of numbers in the lanes. A vector register holds twice as many of the smaller."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

REGISTER_BYTES = 64


class Precision(NamedTuple):
    name: str
    real: type
    complex: type

    @property
    def width(self) -> int:
        """The number of lanes."""
        return REGISTER_BYTES // np.dtype(self.real).itemsize

    def rounded(self, tables: T) -> T:
        """Plain arrays, alone or anywhere in nested named tuples, with numbers of this size."""
        found: Any = tables
        if self == DOUBLE:
            return tables
        if isinstance(found, tuple):
            return found._make(map(self.rounded, found))  # type: ignore[attr-defined]
        if isinstance(found, np.ndarray) and found.dtype.kind in "fc":
            found = found.astype(self.real if found.dtype.kind == "f" else self.complex, copy=False)
        return found


DOUBLE = Precision("double", np.float64, np.complex128)
SINGLE = Precision("single", np.float32, np.complex64)
PRECISIONS = {own.name: own for own in (SINGLE, DOUBLE)}


def precision_of(table: np.ndarray) -> Precision:
    return SINGLE if table.dtype in (SINGLE.real, SINGLE.complex) else DOUBLE
