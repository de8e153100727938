"""A Hamiltonian laid out for the kernels, with its reference determinant and its excitation generator."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from qmcforce.errors import InputError
from qmcforce.orbital.determinants import generators
from qmcforce.orbital.determinants.bits import as_key
from qmcforce.orbital.determinants.elements import Elements, Scratch, fill_matrix
from qmcforce.orbital.determinants.generators import AliasTables, BoundTables, Generator, PairClasses
from qmcforce.orbital.hamiltonian.general import GeneralHamiltonian

# Beyond so many entries, heat-bath tables give way to Power and Pitzer's unless they are asked for.
_MOST_ALIASES = 4e7
# Of the mean weight, for every excitation. A density matrix needs those too whose H is nearly zero.
_DENSITY_FLOOR, _BOUND_FLOOR = 0.1, 0.01


class DeterminantSpace:
    """`reserve` is told of each large table in bytes, and may refuse it."""

    def __init__(
        self,
        hamiltonian: GeneralHamiltonian,
        kind: str | None,
        for_densities: bool,
        reserve: Callable[[float], None],
    ) -> None:
        self.hamiltonian, self.electrons = hamiltonian, sum(hamiltonian.electrons)
        self.size, self.dtype = 2 * hamiltonian.size, np.result_type(hamiltonian.one_body, float)
        self.words, self._reserve = -(-self.size // 64), reserve
        # Spin is one more conserved number, of which sums lie between −2 and 2.
        self._labels = np.column_stack([np.arange(self.size) % 2, hamiltonian.spin_labels])
        self._moduli = np.append(5, hamiltonian.moduli)
        elements = self._elements()
        self.filled = np.sort(hamiltonian.reference or self._lowest(elements.pair_energies))
        own = float(np.tril(elements.pair_energies[np.ix_(self.filled, self.filled)]).sum())
        self.elements, self.energy = elements._replace(origin=own), hamiltonian.constant + own
        self.reference = as_key(self.filled, self.words)
        self.generator = self._generator(kind, for_densities)

    def scratch(self) -> Scratch:
        return Scratch.zeros(self.electrons, self.words)

    def neighbours(self, key: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The keys, H and the probabilities of all of its excitations."""
        room = (
            self.electrons * self.size
            + self.electrons**2 * int(np.diff(self.generator.classes.starts).max()) // 2
        )
        found = np.empty((room, self.words), np.uint64), np.empty(room, self.dtype), np.empty(room)
        count = generators.list_neighbours(self.elements, self.generator, key, self.scratch(), *found)
        return found[0][:count], found[1][:count], found[2][:count]

    def matrix(self, keys: np.ndarray) -> sparse.csr_array:
        """H among these, less the reference's energy."""
        starts = np.zeros(len(keys) + 1, np.int64)
        for _ in range(2):
            columns, values = np.empty(starts[-1], np.int32), np.empty(starts[-1], self.dtype)
            fill_matrix(self.elements, keys, self.scratch(), starts, columns, values)
        return sparse.csr_array((values, columns, starts), (len(keys),) * 2)

    def diagonals(self, keys: np.ndarray) -> np.ndarray:
        filled = np.unpackbits(keys.view(np.uint8), axis=1, count=self.size, bitorder="little").astype(float)
        return np.vecdot(filled @ np.tril(self.elements.pair_energies), filled) - self.elements.origin

    def levels(self) -> np.ndarray:
        """The diagonal of the reference's Fock matrix."""
        energies = self.elements.pair_energies
        own = np.diagonal(energies)
        return own + (energies - np.diag(own))[:, self.filled].sum(axis=1)

    def _codes(self, labels: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(np.moveaxis(labels, -1, 0)), self._moduli, mode="wrap")

    def _elements(self) -> Elements:
        hamiltonian, size = self.hamiltonian, self.size
        is_restricted = len(hamiltonian.one_body) == 1
        p, q = np.nonzero(np.equal.outer(*[np.arange(size) % 2] * 2))
        # Equal integrals are stored once, for the pair that stands for the others.
        first, second = (np.maximum(p, q), np.minimum(p, q)) if hamiltonian.has_real_orbitals else (p, q)
        stand_ins = (first - first % 2 * is_restricted) * size + second - second % 2 * is_restricted
        kept, stand_in_of = np.unique(stand_ins, return_inverse=True)
        left, right = np.divmod(kept, size)
        transfers, opposites = (
            self._codes(sign * (self._labels[left] - self._labels[right])) for sign in (1, -1)
        )
        self._reserve(self.dtype.itemsize * 1.0 * np.sum(np.unique(transfers, return_counts=True)[1] ** 2))
        starts, places, blocks, offset = np.zeros(len(kept), int), np.zeros(len(kept), int), [], 0
        for code in np.unique(transfers):
            own, others = np.flatnonzero(transfers == code), np.flatnonzero(opposites == code)
            starts[own], places[others] = offset + len(others) * np.arange(len(own)), np.arange(len(others))
            block = np.zeros((len(own), len(others)), self.dtype)
            for one, two in itertools.product(range(2 - is_restricted), repeat=2):
                rows, columns = left[own] % 2 == one, left[others] % 2 == two
                orbitals = (
                    left[own[rows], None],
                    right[own[rows], None],
                    left[others[columns]],
                    right[others[columns]],
                )
                block[np.ix_(rows, columns)] = hamiltonian.repulsion(
                    one, two, *(index // 2 for index in orbitals)
                )
            blocks.append(block.ravel())
            offset += block.size
        values, (rows, columns) = np.concatenate(blocks), np.zeros((2, size, size), np.int64)
        rows[p, q], columns[p, q] = starts[stand_in_of], places[stand_in_of]
        one_body = np.zeros((size, size), self.dtype)
        one_body[::2, ::2], one_body[1::2, 1::2] = hamiltonian.one_body[0], hamiltonian.one_body[-1]
        energies = values[np.add.outer(np.diagonal(rows), np.diagonal(columns))].real.copy()
        self._exchanges = np.zeros((size, size))
        self._exchanges[p, q] = values[rows[p, q] + columns[q, p]].real
        energies += np.diag(np.diagonal(one_body).real) - self._exchanges
        return Elements(one_body, values, rows, columns, energies, 0.0)

    def _lowest(self, energies: np.ndarray) -> list[int]:
        """Each electron in turn takes the cheapest orbital.

        Then they move, one at a time, while that pays.
        """
        own, spins = np.diagonal(energies), np.arange(self.size) % 2
        pairs, filled = energies - np.diag(own), np.zeros(self.size, bool)
        for _, spin in sorted(
            (k, spin) for spin, n in enumerate(self.hamiltonian.electrons) for k in range(n)
        ):
            filled[np.where(filled | (spins != spin), np.inf, own + pairs @ filled).argmin()] = True
        wanted = self.hamiltonian.sector
        for is_bound in (False, True) if wanted is not None else (False,):
            for step in itertools.count():
                levels, labels = own + pairs @ filled, self._labels
                changes = np.where(
                    filled[:, None] & ~filled & (spins[:, None] == spins),
                    levels - levels[:, None] - pairs,
                    np.inf,
                )
                must_move = False
                if is_bound:
                    lacking = self._codes(np.append(0, wanted - labels[filled, 1:].sum(axis=0)))
                    changes[self._codes(labels - labels[:, None]) != lacking], must_move = (
                        np.inf,
                        step == 0 and lacking != 0,
                    )
                if must_move and np.isinf(changes.min()):
                    raise InputError("No single excitation of the lowest determinant has the symmetry ISYM")
                if changes.min() > -1e-10 and not must_move:
                    break
                filled[list(np.unravel_index(changes.argmin(), changes.shape))] ^= True
        return list(np.flatnonzero(filled))

    def _generator(self, kind: str | None, for_densities: bool) -> Generator:
        size, labels = self.size, self._labels
        codes, class_of = np.unique(self._codes(labels[:, None] + labels), return_inverse=True)
        class_of, pairs = class_of.reshape(size, size), np.transpose(np.triu_indices(size, 1))
        pairs = pairs[np.argsort(class_of[tuple(pairs.T)], kind="stable")]
        of_pairs, (place, offsets) = class_of[tuple(pairs.T)], np.zeros((2, size, size), np.int64)
        starts = np.searchsorted(of_pairs, np.arange(len(codes) + 1))
        place[tuple(pairs.T)], lengths = np.arange(len(pairs)) - starts[of_pairs], np.diff(starts)[of_pairs]
        classes = PairClasses(class_of, place, starts, np.ascontiguousarray(pairs))

        kind = kind or ("heat-bath" if lengths.sum() <= _MOST_ALIASES else "power-pitzer")
        offsets[tuple(pairs.T)], count = np.cumsum(lengths) - lengths, lengths.sum() * (kind == "heat-bath")
        self._reserve(24.0 * count)
        aliases = AliasTables(offsets, np.empty((count, 3)))
        if count:
            stack = np.empty(lengths.max(), np.int64)
            generators.fill_aliases(self.elements, classes, aliases, _DENSITY_FLOOR * for_densities, stack)
        singles = self._single_weights(kind == "uniform", for_densities)
        singles /= np.maximum(singles.sum(axis=1, keepdims=True), 1e-300)
        share = 0.2 if singles.any() else 0.0
        return Generator(
            generators.KINDS.index(kind), share, _running(singles), classes, aliases, self._bounds(class_of)
        )

    def _single_weights(self, are_equal: bool, for_densities: bool) -> np.ndarray:
        """(i, a): a bound on |H| for any determinant."""
        elements, codes, every = self.elements, self._codes(self._labels), np.arange(self.size)
        is_allowed = np.equal.outer(codes, codes) & ~np.eye(self.size, dtype=bool)
        weights = is_allowed.astype(float)
        if not are_equal:
            i, a = (own[:, None] for own in np.nonzero(is_allowed))
            direct = elements.values[elements.rows[a, i] + np.diagonal(elements.columns)]
            same = every[::2] + i % 2
            crossed = elements.values[elements.rows[a, same] + elements.columns[same, i]]
            in_field = (np.abs(direct).sum(axis=1) + np.abs(crossed).sum(axis=1)) * self.electrons / self.size
            weights[is_allowed] = np.abs(elements.one_body[a, i])[:, 0] + in_field
            weights += _DENSITY_FLOOR * for_densities * is_allowed * (weights.mean() or 1.0)
        return weights

    def _bounds(self, class_of: np.ndarray) -> BoundTables:
        codes, spins = self._codes(self._labels), np.arange(self.size) % 2
        weights = np.sqrt(np.abs(self._exchanges - np.diag(np.diagonal(self._exchanges))))
        weights += _BOUND_FLOOR * (weights.max() or 1.0) * np.equal.outer(spins, spins)
        order, (groups, group_of) = np.argsort(codes, kind="stable"), np.unique(codes, return_inverse=True)
        starts = np.append(np.searchsorted(codes[order], groups), [self.size] * 2)
        partners = np.full((class_of.max() + 1, self.size), len(groups))
        partners[class_of, np.arange(self.size)[:, None]] = group_of
        return BoundTables(weights, _running(weights[:, order]), order, starts, partners)


def _running(weights: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.pad(weights.cumsum(axis=1), [(0, 0), (1, 0)]))
