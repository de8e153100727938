"""Another program's wavefunction as messages speak of it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from qmcforce.errors import InputError
from qmcforce.exchange.pyscf_objects import is_pyscf

STRUCTURE_ADVICE = "Take the structure from it, with `qmcforce run FILE` or `calc.get_atoms()`"


def source_name(source: Any) -> str:
    return f"the PySCF {type(source).__name__} object" if is_pyscf(source) else os.fsdecode(source)


@contextlib.contextmanager
def naming(source: Any) -> Iterator[None]:
    """Refusals say what they are about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"cannot use {source_name(source)}: {error}") from None
