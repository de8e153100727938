"""A cell's basis at many points, with its derivatives by the nuclei and the strain."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from qmcforce.kernels.compiling import EntryPoint, inlined
from qmcforce.kernels.lanes import WIDTH, Array, clear, plain, splat, zeros
from qmcforce.wavefunctions.basis import Basis, add_values, values_and_slopes
from qmcforce.wavefunctions.harmonics import Harmonics, make_harmonics
from qmcforce.wavefunctions.lattice import make_lattice
from qmcforce.wavefunctions.shells import make_basis, pyscf_shells

# For which images are kept, by precision. Nearly dependent functions get large ones.
_COEFFICIENT_SIZES: dict[type, float] = {np.float32: 0.5, np.float64: 30.0}


@inlined
def _store(lanes: np.ndarray, pack: int, out: np.ndarray) -> None:
    """out[row, pack, lane · parts + part] = lanes[row, part, lane], which interleaves complex numbers."""
    for row in range(len(lanes)):
        if lanes.shape[1] == 1:
            for lane in range(WIDTH):
                out[row, pack, lane] = lanes[row, 0, lane]
        else:
            for lane in range(WIDTH):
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
            precision: make_basis(shells, symbols, cell.atom_coords(), lattice, kpoint, scale)
            for precision, scale in _COEFFICIENT_SIZES.items()
        }
        self.expansion = scipy.sparse.csr_array(
            scipy.sparse.block_diag([elements[own][1] for own in symbols])
        )
        self.expansion.eliminate_zeros()
        self.first_functions = self._bases[np.float64].atoms["first_function"]
        self._harmonics, self._kind = make_harmonics(), "complex" if kpoint.any() else "real"
        self._slopes_scratch = zeros(self._kind, self.expansion.shape[0], 10)

    def values(self, points: np.ndarray) -> np.ndarray:
        """(functions, points)."""
        scratch = zeros(self._kind, self.expansion.shape[0])
        return self._run(tabulate_values, [points], scratch, np.float64)

    def slopes(self, points: np.ndarray, offsets: np.ndarray, precision: Any) -> np.ndarray:
        """(functions, 10, points). A strain carries each point along, but for its rigid offset."""
        return self._run(tabulate_slopes, [points, offsets], self._slopes_scratch, precision)

    def _run(
        self, entry: EntryPoint, vectors: list[np.ndarray], scratch: Array, precision: Any
    ) -> np.ndarray:
        count, packs = len(vectors[0]), [_in_lanes(own) for own in vectors]
        lanes = plain(scratch).reshape(scratch.size, -1, WIDTH)
        out = np.empty((scratch.size, len(packs[0]), lanes[0].size), precision)
        entry(self._bases[precision], self._harmonics, *packs, scratch, lanes, out)
        table = out.view(np.result_type(precision, np.complex64)) if self._kind == "complex" else out
        return table.reshape(*scratch.shape, -1)[..., :count]


def _in_lanes(vectors: np.ndarray) -> Array:
    packs = zeros("vector", -(-len(vectors) // WIDTH))
    plain(packs)[...] = np.resize(vectors, (len(packs), WIDTH, 3)).mT
    return packs
