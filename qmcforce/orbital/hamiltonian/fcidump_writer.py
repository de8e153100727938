"""Writing FCIDUMP files."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from qmcforce.errors import InputError
from qmcforce.orbital.hamiltonian.general import GeneralHamiltonian

_NEGLIGIBLE = 1e-13


def fcidump_lines(hamiltonian: GeneralHamiltonian) -> Iterator[str]:
    """In the Hamiltonian's own unit. ORBSYM counts from 1, and multiplies as Molpro's does."""
    if not hamiltonian.is_plain:
        raise InputError("A FCIDUMP file is written only for real orbitals that both spins share")
    return _lines(hamiltonian)


def _lines(hamiltonian: GeneralHamiltonian) -> Iterator[str]:
    (n_up, n_down), labels = (
        hamiltonian.electrons,
        hamiltonian.spin_labels @ 2 ** np.arange(len(hamiltonian.moduli)),
    )
    state, labels = np.bitwise_xor.reduce(labels[list(hamiltonian.reference or ())]), labels[::2]
    yield f" &FCI NORB={hamiltonian.size},NELEC={n_up + n_down},MS2={n_up - n_down},\n"
    yield f"  ORBSYM={','.join(map(str, labels + 1))},\n  ISYM={state + 1},\n &END\n"
    first, second = np.tril_indices(hamiltonian.size)
    products = labels[first] ^ labels[second]
    for pair, (p, q) in enumerate(zip(first, second, strict=True)):
        r, s = (own[: pair + 1][products[: pair + 1] == products[pair]] for own in (first, second))
        for value, *others in zip(
            hamiltonian.repulsion(0, 0, np.array([p]), np.array([q]), r, s), r, s, strict=True
        ):
            if abs(value) > _NEGLIGIBLE:
                yield _line(value, p, q, *others)
    for p, q in zip(first[products == 0], second[products == 0], strict=True):
        if abs(value := hamiltonian.one_body[0, p, q]) > _NEGLIGIBLE:
            yield _line(value, p, q, -1, -1)
    yield _line(hamiltonian.constant, -1, -1, -1, -1)


def _line(value: float, *orbitals: Any) -> str:
    return f"{value:24.16E} {' '.join(f'{own + 1:4d}' for own in orbitals)}\n"
