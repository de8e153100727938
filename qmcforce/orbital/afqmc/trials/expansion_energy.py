"""The local energy for a sum of determinants, and its adjoint.

A walker is exp(T)|lowest⟩, so the energy is that of exp(−T) H exp(T) on the lowest determinant, and of its
single and double excitations weighted by the overlap's derivatives Y and Z.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qmcforce.orbital.afqmc.trials.strings import Excitations


class _Dressed:
    """One spin's blocks of exp(−T) O exp(T), for each operator O: h, and then every L."""

    def __init__(self, operators: np.ndarray, walkers: np.ndarray, excitations: Excitations) -> None:
        self._operators, self.walkers, self.excitations = operators, walkers, excitations
        (count, n, size), shape = walkers.shape, operators.shape[:2]
        rows = walkers.reshape(count * n, size)
        flat = operators.reshape(-1, size).T
        products = (rows.real @ flat + 1j * (rows.imag @ flat)).reshape(count, n, *shape)
        # Both are (walkers, i, operators, p), for the element from filled orbital i to orbital p.
        self.filled = products[..., :n]
        self._block = walkers[:, :, excitations.particles]
        self.exciting = products[..., n:] - self.filled @ self._block[:, None]
        self.traces = np.einsum("wigi->wg", self.filled)
        self.active = self.exciting[:, excitations.holes].swapaxes(1, 2).reshape(count, shape[0], -1)

    def pull_back(
        self, by_filled: np.ndarray, by_exciting: np.ndarray, by_operators: np.ndarray
    ) -> np.ndarray:
        """Adds to `by_operators`, and returns the adjoint of the walkers."""
        (count, n, size), operators = self.walkers.shape, self._operators
        by_products = np.concatenate([by_filled - by_exciting @ self._block[:, None].mT, by_exciting], axis=3)
        by_rows, rows = (
            by_products.reshape(count * n, operators[..., 0].size),
            self.walkers.reshape(count * n, size),
        )
        by_operators += (by_rows.real.T @ rows.real - by_rows.imag.T @ rows.imag).reshape(operators.shape)
        by_walkers = (by_rows @ operators.reshape(-1, size)).reshape(self.walkers.shape)
        by_walkers[:, :, self.excitations.particles] -= _merged(self.filled).mT @ _merged(by_exciting)
        return by_walkers


def _merged(blocks: np.ndarray) -> np.ndarray:
    """(walkers, i × operators, p)"""
    count, n, operators, width = blocks.shape
    return blocks.reshape(count, n * operators, width)


def _rows(blocks: np.ndarray) -> np.ndarray:
    """(walkers, i, operators × p)"""
    count, n, operators, width = blocks.shape
    return blocks.reshape(count, n, operators * width)


class ExpansionEnergy:
    """`operators` are the rows of h and of each L that the trial reaches. `walkers` are by spin."""

    def __init__(
        self,
        operators: np.ndarray,
        coefficients: np.ndarray,
        excitations: Sequence[Excitations],
        walkers: Sequence[np.ndarray],
    ) -> None:
        self._excitations, self._across = excitations, (coefficients, coefficients.T)
        self._sides = [
            _Dressed(operators, own, links) for own, links in zip(walkers, excitations, strict=True)
        ]
        # h acts once, and each L together with the other electrons' share of it.
        self._strengths = self._sides[0].traces + self._sides[1].traces
        one_body, self._strengths[:, 0] = self._strengths[:, 0].copy(), 1.0
        self._lowest = one_body + (self._strengths[:, 1:] ** 2).sum(axis=1) / 2
        self._singles = []
        for side in self._sides:
            filled, holes = side.filled[:, :, 1:], side.excitations.holes
            self._lowest -= np.einsum("wigj,wjgi->w", filled, filled) / 2
            fock = (self._strengths[:, None, None] @ side.exciting[:, holes])[:, :, 0]
            fock -= _rows(filled[:, holes]) @ _merged(side.exciting[:, :, 1:].swapaxes(1, 2))
            self._singles.append(fock.reshape(len(fock), -1))
        self._active = np.concatenate([side.active[:, 1:] for side in self._sides], axis=2)
        doubles, edge = self._active.mT @ self._active, self._singles[0].shape[1]
        self._parts = slice(edge), slice(edge, None)
        self._doubles = doubles

        self._amplitudes = [links.amplitudes(own) for links, own in zip(excitations, walkers, strict=True)]
        self._raised = [links.raised(own) for links, own in zip(excitations, self._amplitudes, strict=True)]
        self._partners = [self._amplitudes[1 - s] @ self._across[s].T for s in range(2)]
        self._overlap = (self._amplitudes[0] * self._partners[0]).sum(axis=1)
        # Each spin's derivative of the overlap, by an excitation, as a vector over its own strings.
        self._lowered = [links.lowered(own) for links, own in zip(excitations, self._partners, strict=True)]
        self._first = [
            (own @ b[:, :, None])[..., 0] for own, b in zip(self._raised, self._partners, strict=True)
        ]
        self._crossed = [self._raised[1 - s] @ self._across[s].T for s in range(2)]
        up, down = (own @ raised.mT for own, raised in zip(self._lowered, self._raised, strict=True))
        both = self._raised[0] @ self._crossed[0].mT
        self._second = np.block([[up, both], [both.mT, down]])

        singles = sum((f * y).sum(axis=1) for f, y in zip(self._singles, self._first, strict=True))
        self._excited = (singles + (doubles * self._second).sum(axis=(1, 2)) / 2) / self._overlap
        self.energies = self._lowest + self._excited

    def pull_back(
        self, weights: np.ndarray, by_operators: np.ndarray, by_coefficients: np.ndarray
    ) -> list[np.ndarray]:
        """Adds the derivatives of Σ weight · Re(energy), and returns those by each spin's walkers."""
        scales = weights / self._overlap
        by_active = self._active @ (scales[:, None, None] * self._second)
        by_singles = [
            (scales[:, None] * first).reshape(len(scales), *links.shape)
            for first, links in zip(self._first, self._excitations, strict=True)
        ]
        by_traces = weights[:, None] * self._strengths
        for side, bar in zip(self._sides, by_singles, strict=True):
            by_traces[:, 1:] += np.einsum("wiga,wia->wg", side.exciting[:, side.excitations.holes, 1:], bar)
        by_walkers = [
            self._through_operators(side, weights, by_traces, bar, by_active[:, :, part], by_operators)
            for side, bar, part in zip(self._sides, by_singles, self._parts, strict=True)
        ]
        blocks = self._through_strings(scales, by_coefficients)
        for by_walker, links, block in zip(by_walkers, self._excitations, blocks, strict=True):
            by_walker[:, links.holes, links.particles] += block.reshape(len(block), *links.shape)
        return by_walkers

    def _through_operators(
        self,
        side: _Dressed,
        weights: np.ndarray,
        by_traces: np.ndarray,
        by_singles: np.ndarray,
        by_active: np.ndarray,
        by_operators: np.ndarray,
    ) -> np.ndarray:
        holes, filled = side.excitations.holes, side.filled[:, :, 1:]
        by_filled, by_exciting = np.zeros(side.filled.shape, complex), np.zeros(side.exciting.shape, complex)
        np.einsum("wigi->wig", by_filled)[...] = by_traces[:, None]
        by_filled[:, :, 1:] -= weights[:, None, None, None] * filled.swapaxes(1, 3)
        by_filled[:, holes, 1:] -= np.moveaxis(
            side.exciting[:, :, 1:] @ by_singles[:, None].mT, (1, 3), (3, 1)
        )
        by_exciting[:, holes] = self._strengths[:, None, :, None] * by_singles[:, :, None]
        by_exciting[:, :, 1:] -= filled[:, holes].swapaxes(1, 3) @ by_singles[:, None]
        by_exciting[:, holes, 1:] += by_active.reshape(
            *by_active.shape[:2], *side.excitations.shape
        ).swapaxes(1, 2)
        return side.pull_back(by_filled, by_exciting, by_operators)

    def _through_strings(self, scales: np.ndarray, by_coefficients: np.ndarray) -> list[np.ndarray]:
        """The adjoints of each spin's active block."""
        doubles, column = scales[:, None, None] * self._doubles, scales[:, None]
        by_partners, by_raised = [], []
        for s, (links, own) in enumerate(zip(self._excitations, self._parts, strict=True)):
            singles, same = column * self._singles[s], doubles[:, own, own] / 2
            by_partner = (singles[:, None] @ self._raised[s])[:, 0] + links.sum_raised(same @ self._raised[s])
            # The overlap is below the line. Half of it is written with each spin's partner.
            by_partners.append(by_partner - column * self._excited[:, None] * self._amplitudes[s] / 2)
            by_raised.append(
                singles[:, :, None] * self._partners[s][:, None]
                + same @ self._lowered[s]
                + doubles[:, own, self._parts[1 - s]] @ self._crossed[s]
            )
        both = doubles[:, self._parts[0], self._parts[1]] @ self._raised[1]
        by_coefficients += np.real(
            by_partners[0].T @ self._amplitudes[1]
            + self._amplitudes[0].T @ by_partners[1]
            + np.tensordot(self._raised[0], both, ([0, 1], [0, 1]))
        )
        blocks = []
        for s, links in enumerate(self._excitations):
            by_amplitudes = links.sum_lowered(by_raised[s]) + by_partners[1 - s] @ self._across[s].T
            by_amplitudes -= column * self._excited[:, None] * self._partners[s] / 2
            blocks.append((self._raised[s] @ by_amplitudes[:, :, None])[..., 0])
        return blocks
