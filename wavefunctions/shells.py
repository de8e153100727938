"""Describe shells of basis functions, and lay them out as the tables that the basis kernels read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from pyscf import gto

from qmcforce.wavefunctions.basis import ATOM, IMAGE, SHELL, Basis
from qmcforce.wavefunctions.harmonics import PROBES, monomials, solid_harmonics
from qmcforce.wavefunctions.lattice import Lattice, folded_images

# A periodic image of a primitive is left out if it stays below this everywhere.
IMAGE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Shell:
    """The 2l + 1 functions S_lm(d) x^power Σ c exp(−αx), with the exponents rising.

    x is d² for Gaussians, and |d| for Slater-type functions.
    """

    l: int
    exponents: np.ndarray
    coefficients: np.ndarray
    power: int = 0
    slater: bool = False

    @property
    def size(self) -> int:
        return 2 * self.l + 1

    @property
    def degree(self) -> int:
        """x is the distance to this power."""
        return 1 if self.slater else 2

    @property
    def norm_power(self) -> float:
        """A primitive keeps its norm if its coefficient goes as this power of its exponent."""
        return (self.l + 1.5) / self.degree + self.power

    def ranges(self, scale: float) -> np.ndarray:
        """The distance beyond which each primitive, and every tighter one, is negligible."""
        x = np.zeros(len(self.exponents))
        for _ in range(4):
            size = scale * np.abs(self.coefficients) * np.maximum(x, 1) ** (self.l / self.degree + self.power)
            x = np.log(np.maximum(size / IMAGE_TOLERANCE, 2)) / self.exponents
        return np.maximum.accumulate((x ** (1 / self.degree))[::-1])[::-1]

    def profile(self, r: np.ndarray) -> np.ndarray:
        """(3, points) the radial factor g, dg/dr, and the radial factor of −½∇²(S_lm g)."""
        x = r**self.degree
        decay = self.degree * self.exponents[:, None] * x
        terms = x**self.power * np.exp(-self.exponents[:, None] * x)
        log_slope = self.degree * self.power - decay  # d ln g / d ln r of each primitive
        laplacian = (log_slope * (log_slope + 2 * self.l + 1) - self.degree * decay) / r**2
        return self.coefficients @ np.array([terms, terms * log_slope / r, -0.5 * terms * laplacian])


@cache
def radial_grid() -> tuple[np.ndarray, np.ndarray]:
    """Radii and weights r² dr that integrate products of any shells. Cached: do not modify them."""
    r = np.geomspace(1e-6, 200, 240)
    return r, r**3 * np.log(r[1] / r[0])


def make_basis(
    shells: Mapping[str, Sequence[Shell]],
    symbols: Sequence[str],
    positions: np.ndarray,
    lattice: Lattice,
    kpoint: np.ndarray | None = None,
    scale: float = 1.0,
    is_complex: bool = False,
) -> Basis:
    """Functions are ordered by atom, then shell, then m. They are complex at a `kpoint`, or if asked.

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
                (shell.l, 2 * shell.power + shell.slater, offset, start, start + count)
                for shell, offset, start, count in zip(species, offsets, starts, counts, strict=False)
                if count
            ]
            images.append((len(records), len(records) + len(reaching), max(record[0] for record in reaching)))
            records += reaching
    firsts = np.cumsum([0] + [sum(shell.size for shell in shells[symbol]) for symbol in symbols])
    atoms = [(first, *image_runs[symbol]) for first, symbol in zip(firsts, symbols, strict=False)]
    k = np.zeros(3) if kpoint is None else np.asarray(kpoint, float)
    jumps = np.rint(positions @ lattice.duals.T) @ lattice.vectors
    return Basis(
        lattice=lattice,
        centres=np.array(positions - jumps, float, order="C"),
        atoms=np.array(atoms, ATOM),
        images=np.array(images, IMAGE),
        image_indices=image_indices,
        unit=1 + 0j if is_complex or k.any() else 1.0,
        turns_per_bohr=k[None] / (2 * np.pi),
        home_turns=-jumps @ k / (2 * np.pi) % 1,
        shells=np.array(records, SHELL),
        primitives=np.array(primitives, float).reshape(-1, 2),
    )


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


def spherical_expansion(shells: Sequence[Shell]) -> np.ndarray:
    """(functions, AOs) for shells that are each one spherical shell of PySCF's."""
    return np.diag(np.concatenate([np.diag(_angular_parts(shell.l, False)[0][2]) for shell in shells]))


def pyscf_shells(mol: Any, atom: int) -> tuple[list[Shell], np.ndarray]:
    """One atom's shells, and its AOs as combinations of their functions."""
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
