"""Describe Gaussian shells, and lay them out as the tables that the basis kernels read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto

from qmcforce.wavefunctions.basis import ATOM, IMAGE, SHELL, Basis
from qmcforce.wavefunctions.harmonics import PROBES, monomials, solid_harmonics
from qmcforce.wavefunctions.lattice import Lattice, folded_images

# A periodic image of a primitive is left out if it stays below this everywhere.
IMAGE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Shell:
    """The 2l + 1 functions S_lm(d) d^(2·power) Σ c exp(−α d²), with the exponents rising."""

    l: int
    exponents: np.ndarray
    coefficients: np.ndarray
    power: int = 0

    @property
    def size(self) -> int:
        return 2 * self.l + 1

    def ranges(self, scale: float) -> np.ndarray:
        """The distance beyond which each primitive, and every tighter one, is negligible."""
        squared = np.zeros(len(self.exponents))
        for _ in range(4):
            size = scale * np.abs(self.coefficients) * np.maximum(squared, 1) ** (self.l / 2 + self.power)
            squared = np.log(np.maximum(size / IMAGE_TOLERANCE, 2)) / self.exponents
        return np.maximum.accumulate(np.sqrt(squared)[::-1])[::-1]


def make_basis(
    shells: Mapping[str, Sequence[Shell]],
    symbols: Sequence[str],
    positions: np.ndarray,
    lattice: Lattice,
    kpoint: np.ndarray | None = None,
    scale: float = 1.0,
) -> Basis:
    """Functions are ordered by atom, then shell, then m. They are complex unless `kpoint` is None or zero.

    `scale` is the typical size of the coefficients that they will be given.
    """
    images: list[tuple[int, int, int]] = []
    records: list[tuple[int, ...]] = []
    primitives: list[tuple[float, float]] = []
    image_runs = {}
    longest = max((shell.ranges(scale)[0] for species in shells.values() for shell in species), default=0.0)
    image_indices, all_distances = folded_images(lattice, longest)
    for symbol, species in shells.items():
        ranges = [shell.ranges(scale) for shell in species]
        offsets = np.cumsum([0] + [shell.size for shell in species])
        starts = len(primitives) + np.cumsum([0] + [len(shell.exponents) for shell in species])
        primitives += [
            pair for shell in species for pair in zip(shell.exponents, shell.coefficients, strict=True)
        ]
        distances = all_distances[all_distances < max((reach[0] for reach in ranges), default=0.0)]
        image_runs[symbol] = (len(images), len(images) + len(distances))
        for counts in np.array([(reach > distances[:, None]).sum(axis=1) for reach in ranges]).T.tolist():
            reaching = [
                (shell.l, shell.power, offset, start, start + count)
                for shell, offset, start, count in zip(species, offsets, starts, counts, strict=False)
                if count
            ]
            images.append((len(records), len(records) + len(reaching), max(record[0] for record in reaching)))
            records += reaching
    firsts = np.cumsum([0] + [sum(shell.size for shell in shells[symbol]) for symbol in symbols])
    atoms = [(first, *image_runs[symbol]) for first, symbol in zip(firsts, symbols, strict=False)]
    k = np.zeros(3) if kpoint is None else np.asarray(kpoint, float)
    return Basis(
        lattice=lattice,
        centres=np.array(positions, float, order="C"),
        atoms=np.array(atoms, ATOM),
        images=np.array(images, IMAGE),
        image_indices=image_indices,
        unit=1 + 0j if k.any() else 1.0,
        turns_per_bohr=k[None] / (2 * np.pi),
        shells=np.array(records, SHELL),
        primitives=np.array(primitives, float).reshape(-1, 2),
    )


@dataclass(frozen=True)
class OrbitalShells:
    """A PySCF basis as shells by element, and each element's AOs as combinations of those."""

    shells: dict[str, list[Shell]]
    expansions: dict[str, np.ndarray]  # (functions, AOs)

    @classmethod
    def from_pyscf(cls, mol: Any) -> OrbitalShells:
        first_atoms = {mol.atom_pure_symbol(atom): atom for atom in reversed(range(mol.natm))}
        parts = {symbol: _atom_shells(mol, atom) for symbol, atom in sorted(first_atoms.items())}
        return cls({s: part[0] for s, part in parts.items()}, {s: part[1] for s, part in parts.items()})

    def expansion(self, symbols: Sequence[str]) -> np.ndarray:
        """The matrix that takes orbital coefficients from PySCF's AOs to the functions of `make_basis`."""
        return scipy.linalg.block_diag(*(self.expansions[symbol] for symbol in symbols))


def _angular_parts(l: int, cartesian: bool) -> list[tuple[int, int, np.ndarray]]:
    """PySCF's angular factors as (l′, power, coefficients). A Cartesian shell holds several l′."""
    if l < 2:
        return [(l, 0, np.eye(2 * l + 1) * np.sqrt((2 * l + 1) / (4 * np.pi)))]
    if not cartesian:
        return [(l, 0, np.eye(2 * l + 1))]
    squared = (PROBES**2).sum(axis=1, keepdims=True)
    blocks = [squared**power * solid_harmonics(l - 2 * power, PROBES) for power in range(l // 2 + 1)]
    fit = np.linalg.lstsq(np.hstack(blocks), monomials(l, PROBES))[0]
    pieces = np.split(fit, np.cumsum([block.shape[1] for block in blocks])[:-1])
    return [(l - 2 * power, power, piece) for power, piece in enumerate(pieces)]


def _atom_shells(mol: Any, atom: int) -> tuple[list[Shell], np.ndarray]:
    contractions = []
    for index in mol.atom_shell_ids(atom):
        l, exponents = int(mol.bas_angular(index)), mol.bas_exp(index)
        for column in (mol.bas_ctr_coeff(index) * gto.gto_norm(l, exponents)[:, None]).T:
            contractions.append((l, {alpha: c for alpha, c in zip(exponents, column, strict=True) if c}))
    # A primitive that is a function by itself is taken out of the contractions, so it is evaluated once.
    free = {(l, *terms) for l, terms in contractions if len(terms) == 1}
    shells: list[Shell] = []
    offsets: dict[Any, int] = {}
    entries, n_aos = [], 0
    for l, terms in contractions:
        rest = tuple(sorted((alpha, c) for alpha, c in terms.items() if (l, alpha) not in free))
        pieces = [(rest, 1.0)] if rest else []
        for alpha in sorted(alpha for alpha in terms if (l, alpha) in free):
            norm = float(gto.gto_norm(l, alpha))
            pieces.append((((alpha, norm),), terms[alpha] / norm))
        parts = _angular_parts(l, mol.cart)
        for radial, weight in pieces:
            for lower_l, power, angular in parts:
                key = (lower_l, power, radial)
                if key not in offsets:
                    offsets[key] = sum(shell.size for shell in shells)
                    exponents, coefficients = np.array(radial).T
                    shells.append(Shell(lower_l, exponents, coefficients, power))
                entries.append((offsets[key], n_aos, weight * angular))
        n_aos += parts[0][2].shape[1]
    expansion = np.zeros((sum(shell.size for shell in shells), n_aos))
    for function, ao, block in entries:
        expansion[function : function + block.shape[0], ao : ao + block.shape[1]] += block
    return shells, expansion
