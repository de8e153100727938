"""A cell's basis at many points, with its derivatives by the nuclei and the strain."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from qmcforce.kernels.compiling import EntryPoint, inlined
from qmcforce.kernels.lanes import DOUBLE, SINGLE, Array, Precision, clear, plain, splat, zeros
from qmcforce.wavefunctions.basis import Basis, add_values, values_and_slopes
from qmcforce.wavefunctions.harmonics import Harmonics, make_harmonics
from qmcforce.wavefunctions.lattice import make_lattice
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

    def __init__(self, cell: Any, kpoint: np.ndarray) -> None:
        symbols = [cell.atom_symbol(atom) for atom in range(cell.natm)]
        elements = {symbol: pyscf_shells(cell, symbols.index(symbol)) for symbol in dict.fromkeys(symbols)}
        shells, lattice = (
            {symbol: own for symbol, (own, _) in elements.items()},
            make_lattice(cell.lattice_vectors()),
        )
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
        self._kind = "complex" if kpoint.any() else "real"
        self._harmonics = {precision: make_harmonics(precision) for precision in self._bases}

    def number(self, precision: Precision) -> type:
        return precision.complex if self._kind == "complex" else precision.real

    def values(self, points: np.ndarray, precision: Precision = DOUBLE) -> np.ndarray:
        """(functions, points)."""
        return self._run(tabulate_values, [points], (), precision)

    def slopes(self, points: np.ndarray, offsets: np.ndarray, precision: Precision) -> np.ndarray:
        """(functions, 10, points). A strain carries each point along, but for its rigid offset."""
        return self._run(tabulate_slopes, [points, offsets], (10,), precision)

    def _run(
        self, entry: EntryPoint, vectors: list[np.ndarray], shape: tuple[int, ...], precision: Precision
    ) -> np.ndarray:
        count, packs = len(vectors[0]), [_in_lanes(own, precision) for own in vectors]
        scratch = zeros(self._kind, self.expansion.shape[0], *shape, precision=precision)
        lanes = plain(scratch).reshape(scratch.size, -1, precision.width)
        out = np.empty((scratch.size, len(packs[0]), lanes[0].size), precision.real)
        entry(self._bases[precision], self._harmonics[precision], *packs, scratch, lanes, out)
        return out.view(self.number(precision)).reshape(*scratch.shape, -1)[..., :count]


def _in_lanes(vectors: np.ndarray, precision: Precision) -> Array:
    packs = zeros("vector", -(-len(vectors) // precision.width), precision=precision)
    plain(packs)[...] = np.resize(vectors, (len(packs), precision.width, 3)).mT
    return packs
