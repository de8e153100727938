"""A cell's basis at many points, with its derivatives by the nuclei and the strain."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from qmcforce.kernels.compiling import EntryPoint, inlined
from qmcforce.kernels.lanes import DOUBLE, SINGLE, Array, Precision, clear, plain, precision_of, splat, zeros
from qmcforce.wavefunctions.basis import Basis, add_values, values_and_slopes
from qmcforce.wavefunctions.harmonics import Harmonics, make_harmonics
from qmcforce.wavefunctions.lattice import Lattice
from qmcforce.wavefunctions.shells import make_basis, pyscf_shells

# For which images are kept. Nearly dependent functions get large coefficients, and double precision.
_COEFFICIENT_SIZES = {SINGLE: 0.5, DOUBLE: 30.0}


@inlined
def _store(lanes: np.ndarray, pack: int, out: np.ndarray) -> None:
    """out[row, pack, lane · parts + part] = lanes[row, part, lane], which interleaves complex numbers."""
    for row in range(len(lanes)):
        if lanes.shape[1] == 1:
            for lane in range(lanes.shape[2]):
                out[row, pack, lane] = lanes[row, 0, lane]
        else:
            for lane in range(lanes.shape[2]):
                out[row, pack, 2 * lane], out[row, pack, 2 * lane + 1] = (
                    lanes[row, 0, lane],
                    lanes[row, 1, lane],
                )


@EntryPoint
def tabulate_values(
    basis: Basis, harmonics: Harmonics, points: Array, scratch: Array, lanes: np.ndarray, out: np.ndarray
) -> None:
    """out = χ(points). `lanes` is a plain view of `scratch`."""
    for pack in range(len(points)):
        clear(scratch)
        add_values(basis, harmonics, points[pack], splat(1.0, points), scratch)
        _store(lanes, pack, out)


@EntryPoint
def tabulate_slopes(
    basis: Basis,
    harmonics: Harmonics,
    points: Array,
    offsets: Array,
    scratch: Array,
    lanes: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = (χ, ∇χ, ∂χ/∂η) at the points, as from `values_and_slopes`."""
    for pack in range(len(points)):
        values_and_slopes(basis, harmonics, points[pack], offsets[pack], scratch)
        _store(lanes, pack, out)


class PointTables:
    """Tables hold the kernels' functions. `expansion` (functions, n_ao) makes PySCF's from them."""

    def __init__(self, cell: Any, lattice: Lattice, kpoint: np.ndarray) -> None:
        symbols = [cell.atom_symbol(atom) for atom in range(cell.natm)]
        elements = {symbol: pyscf_shells(cell, symbols.index(symbol)) for symbol in dict.fromkeys(symbols)}
        shells = {symbol: own for symbol, (own, _) in elements.items()}
        self._bases = {
            precision: precision.rounded(
                make_basis(shells, symbols, cell.atom_coords(), lattice, kpoint, scale)
            )
            for precision, scale in _COEFFICIENT_SIZES.items()
        }
        self.expansion = scipy.sparse.csr_array(
            scipy.sparse.block_diag([elements[own][1] for own in symbols])
        )
        self.expansion.eliminate_zeros()
        self.first_functions = self._bases[DOUBLE].atoms["first_function"]
        self._is_complex = kpoint.any()

    def number(self, precision: Precision) -> type:
        return precision.complex if self._is_complex else precision.real

    def values(self, points: np.ndarray, precision: Precision = DOUBLE) -> np.ndarray:
        """(functions, points)."""
        return values_of(self._bases[precision], self.expansion.shape[0], points)

    def slopes(self, points: np.ndarray, offsets: np.ndarray, precision: Precision) -> np.ndarray:
        """(functions, 10, points). A strain carries each point along, but for its rigid offset."""
        return _run(tabulate_slopes, self._bases[precision], [points, offsets], (self.expansion.shape[0], 10))


def values_of(basis: Basis, n_functions: int, points: np.ndarray) -> np.ndarray:
    """(functions, points), in the precision of the basis."""
    return _run(tabulate_values, basis, [points], (n_functions,))


def _run(entry: EntryPoint, basis: Basis, vectors: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    precision, is_complex = precision_of(basis.centres), isinstance(basis.unit, complex)
    count, packs = len(vectors[0]), [_in_lanes(own, precision) for own in vectors]
    scratch = zeros("complex" if is_complex else "real", *shape, precision=precision)
    lanes = plain(scratch).reshape(scratch.size, -1, precision.width)
    out = np.empty((scratch.size, len(packs[0]), lanes[0].size), precision.real)
    entry(basis, make_harmonics(precision), *packs, scratch, lanes, out)
    return out.view(precision.complex if is_complex else precision.real).reshape(*shape, -1)[..., :count]


def _in_lanes(vectors: np.ndarray, precision: Precision) -> Array:
    packs = zeros("vector", -(-len(vectors) // precision.width), precision=precision)
    plain(packs)[...] = np.resize(vectors, (len(packs), precision.width, 3)).mT
    return packs
