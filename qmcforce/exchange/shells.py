"""Gaussian shells in TREXIO's conventions, and their translation to and from PySCF's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import gto

from qmcforce.errors import InputError
from qmcforce.system.basis_sets import HIGHEST_ANGULAR_MOMENTUM
from qmcforce.wavefunctions.harmonics import PROBES, monomials


@dataclass(frozen=True, eq=False)
class ForeignShell:
    """The functions N_i P_i(r) rⁿ Σ w exp(−α r²).

    P are monomials in alphabetical order, or Racah's solid harmonics in the order m = 0, +1, −1, +2, …
    """

    atom: int
    l: int
    cartesian: bool
    exponents: np.ndarray
    weights: np.ndarray
    rows: np.ndarray  # where each function stands among the coefficients of an orbital
    factors: np.ndarray  # N_i
    power: int = 0  # n

    @property
    def degree(self) -> int:
        return self.l + self.power


def function_count(l: int, cartesian: bool) -> int:
    return (l + 1) * (l + 2) // 2 if cartesian else 2 * l + 1


def shells_of(mol: Any) -> list[ForeignShell]:
    """One shell for each of PySCF's contractions, with `rows` in its order of functions."""
    shells, first = [], 0
    for index in range(mol.nbas):
        l, exponents = int(mol.bas_angular(index)), mol.bas_exp(index)
        size = function_count(l, mol.cart)
        order = np.arange(size) if mol.cart else _pyscf_positions(l)
        factors = np.full(size, 1.0 if mol.cart and l > 1 else _unit_norm(l))
        for weights in mol._libcint_ctr_coeff(index).T:
            used = weights != 0
            atom, cartesian = int(mol.bas_atom(index)), bool(mol.cart)
            shells.append(
                ForeignShell(atom, l, cartesian, exponents[used], weights[used], first + order, factors)
            )
            first += size
    return shells


def to_pyscf(
    shells: Sequence[ForeignShell], symbols: Sequence[str]
) -> tuple[dict[str, list], bool, np.ndarray]:
    """PySCF's basis by element, whether it is Cartesian, and the matrix that takes coefficients to it.

    An element gets every shell that any of its atoms has. If some shell needs Cartesian functions, all
    become Cartesian. Either enlarges the basis, and leaves the orbitals as they were.
    """
    for shell in shells:
        _check(shell, symbols[shell.atom])
    cartesian = any(shell.degree > 1 and (shell.cartesian or shell.power > 0) for shell in shells)
    basis: dict[str, list] = {symbol: [] for symbol in symbols}
    placed = []
    for shell in sorted(shells, key=lambda shell: shell.degree):
        radial, norm = _normalised(shell)
        known = basis[symbols[shell.atom]]
        index = next((i for i, other in enumerate(known) if _is_same(radial, other)), len(known))
        if index == len(known):
            known.append(radial)
        placed.append((shell, index, norm))
    if bare := [symbol for symbol, own in basis.items() if not own]:
        raise InputError(f"there are no basis functions on {bare[0]}")

    offsets = {
        symbol: np.cumsum([0, *(function_count(radial[0], cartesian) for radial in own)])
        for symbol, own in basis.items()
    }
    firsts = np.cumsum([0, *(offsets[symbol][-1] for symbol in symbols)])
    matrix = np.zeros((firsts[-1], sum(len(shell.rows) for shell in shells)))
    for shell, index, norm in placed:
        start, stop = firsts[shell.atom] + offsets[symbols[shell.atom]][index : index + 2]
        block = np.linalg.lstsq(_pyscf_polynomials(shell.degree, cartesian), _polynomials(shell))[0]
        matrix[start:stop, shell.rows] = norm * block.round(14) * shell.factors
    return basis, cartesian, matrix


def _check(shell: ForeignShell, symbol: str) -> None:
    if shell.power < 0 or shell.power % 2:
        raise InputError(f"a shell on {symbol} has a factor r^{shell.power}; only even powers are supported")
    if shell.degree > HIGHEST_ANGULAR_MOMENTUM:
        raise InputError(
            f"the basis has shells of angular momentum {shell.degree} on {symbol}; "
            "shells up to g (4) are supported"
        )
    if not shell.weights.any() or (shell.exponents <= 0).any():
        raise InputError(f"a shell on {symbol} vanishes, or has an exponent that is not positive")


def _normalised(shell: ForeignShell) -> tuple[list, float]:
    """The radial function in PySCF's format, which implies unit norm, and the factor taken out of it."""
    exponents, which = np.unique(shell.exponents[shell.weights != 0], return_inverse=True)
    weights = np.bincount(which, shell.weights[shell.weights != 0])
    overlaps = gto.gaussian_int(2 * shell.degree + 2, exponents[:, None] + exponents)
    coefficients = weights / gto.gto_norm(shell.degree, exponents)
    norm = np.sqrt(weights @ overlaps @ weights) * np.sign(coefficients[np.abs(coefficients).argmax()])
    return [shell.degree, *np.column_stack([exponents, coefficients / norm])[::-1].tolist()], float(norm)


def _is_same(first: list, second: list) -> bool:
    same_size = (first[0], len(first)) == (second[0], len(second))
    return same_size and np.allclose(first[1:], second[1:], rtol=1e-9, atol=1e-12)


def _unit_norm(l: int) -> float:
    """Takes Racah's harmonics to those with unit norm on the sphere."""
    return float(np.sqrt((2 * l + 1) / (4 * np.pi)))


def _pyscf_positions(l: int) -> np.ndarray:
    """Of m = 0, +1, −1, … in PySCF's shell, which runs from −l to l, but has p as x, y, z."""
    if l == 1:
        return np.array([2, 0, 1])
    return l + np.array([0, *(sign * m for m in range(1, l + 1) for sign in (1, -1))])


def _pyscf_polynomials(l: int, cartesian: bool) -> np.ndarray:
    """PySCF's angular factors at the probe points."""
    return monomials(l, PROBES) if cartesian and l > 1 else monomials(l, PROBES) @ gto.cart2sph(l)


def _polynomials(shell: ForeignShell) -> np.ndarray:
    """P_i rⁿ at the probe points."""
    l, radii = shell.l, np.linalg.norm(PROBES, axis=1, keepdims=True)
    if shell.cartesian:
        return radii**shell.power * monomials(l, PROBES)
    return radii**shell.power * _pyscf_polynomials(l, False)[:, _pyscf_positions(l)] / _unit_norm(l)
