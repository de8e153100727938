"""Self-consistent field iterations for restricted orbitals, closed or open shell, real or complex.

Orbitals are held as a unitary matrix in an orthonormal basis. Arrays with a leading spin axis have
one entry for a closed shell, and two (up, down) otherwise.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, optimize, special


class ScfModel(Protocol):
    """A mean-field Hamiltonian. Its *field* is the array that is made self-consistent."""

    overlap: np.ndarray

    def first_field(self) -> np.ndarray:
        """The field of superposed atoms."""

    def field(self, orbitals: np.ndarray, occupations: np.ndarray) -> tuple[np.ndarray, float]:
        """The field and the total energy of orbitals (n_ao, n) with occupations (spins, n) up to 1."""

    def fock(self, field: np.ndarray) -> np.ndarray:
        """The one-electron Hamiltonians in that field, (spins, n_ao, n_ao)."""

    def screen(self, change: np.ndarray) -> np.ndarray:
        """The step to take when the output field differs from the input by `change`."""


class ScfSolution(NamedTuple):
    vectors: np.ndarray
    levels: np.ndarray
    energy: float
    residual: float


class Pulay:
    """Extrapolation to the least residual (Pulay, Chem. Phys. Lett. 73, 393, 1980)."""

    def __init__(self, depth: int = 10) -> None:
        self._history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=depth)

    def extrapolate(self, value: np.ndarray, residual: np.ndarray) -> np.ndarray:
        self._history.append((value, residual))
        products = np.array([[np.vdot(a, b).real for _, a in self._history] for _, b in self._history])
        weights = least_residual(products)
        return np.sum([weight * old for weight, (old, _) in zip(weights, self._history, strict=True)], axis=0)


def least_residual(products: np.ndarray) -> np.ndarray:
    """Weights with a sum of one that minimise the combined residual, from the residuals' inner products."""
    scale = 1 / np.sqrt(np.einsum("...ii->...i", products)[..., None] + 1e-300)
    scaled = products * scale * scale.mT + 1e-12 * np.eye(products.shape[-1])
    weights = (scale * np.linalg.solve(scaled, scale / scale.max(axis=-2, keepdims=True)))[..., 0]
    return weights / weights.sum(axis=-1, keepdims=True)


def fermi_occupations(levels: np.ndarray, count: int, temperature: float) -> np.ndarray:
    """Occupations between 0 and 1 that add up to `count`."""
    if count in (0, len(levels)):
        return np.full(len(levels), float(count > 0))

    def filling(fermi_level: float) -> np.ndarray:
        return special.expit((fermi_level - levels) / temperature)

    bounds = levels.min() - 50 * temperature, levels.max() + 50 * temperature
    return filling(optimize.brentq(lambda level: filling(level).sum() - count, *bounds, xtol=1e-14))


class ScfProblem:
    """A model with `counts` electrons of each spin, in the orthonormal basis `span` (n_ao, n_mo)."""

    def __init__(self, model: ScfModel, span: np.ndarray, n_up: int, n_down: int) -> None:
        self.model, self.span = model, span
        self.counts = (n_up,) if n_up == n_down else (n_up, n_down)
        self.size = span.shape[1]
        self.filled = np.array([np.arange(self.size) < count for count in self.counts], dtype=float)
        self.groups = [slice(0, n_down), slice(n_down, n_up), slice(n_up, self.size)]

    def first_orbitals(self) -> tuple[np.ndarray, np.ndarray]:
        """Levels and vectors in the field of superposed atoms."""
        return np.linalg.eigh(self._focks(self.model.first_field()).mean(axis=0))

    def iterate(self, vectors: np.ndarray, tolerance: float, cycles: int, shift: float = 0.0) -> ScfSolution:
        """Whole occupations: Roothaan steps with Pulay's extrapolation on the orbital gradient.

        A level `shift` holds the occupied orbitals where levels would otherwise swap places.
        """
        pulay = Pulay()
        for cycle in range(cycles + 1):
            field, energy = self._field(vectors, self.filled)
            focks = self._focks(field)
            fock = _common_fock(focks, vectors, self.filled)
            density = _projector(vectors, self.filled.mean(axis=0))
            gradient = fock @ density - density @ fock
            residual = float(np.abs(gradient).max())
            if not residual >= tolerance or cycle == cycles:
                break
            vectors = np.linalg.eigh(pulay.extrapolate(fock, gradient) - 2 * shift * density)[1]
            if len(focks) == 2 and not shift:
                vectors = self._open_shell_first(vectors, focks[0])
        return ScfSolution(*self._canonical(vectors, fock), energy, residual)

    def minimise(self, vectors: np.ndarray, cycles: int) -> np.ndarray:
        """Whole occupations: go downhill over rotations exp(K) of `vectors`. Slow, but cannot oscillate."""
        group = self.filled.sum(axis=0)
        rows, columns = np.nonzero(group[:, None] < group[None, :])
        fock = self._focks(self._field(vectors, self.filled)[0]).mean(axis=0)
        levels = _diagonal(fock, vectors)
        scale = 0.5 / np.sqrt(np.maximum(levels[rows] - levels[columns], 0.1))

        def generator(angles: np.ndarray) -> np.ndarray:
            lower = np.zeros_like(vectors)
            lower[rows, columns] = scale * np.ascontiguousarray(angles).view(vectors.dtype)
            return lower - lower.conj().T

        def energy_and_slope(angles: np.ndarray) -> tuple[float, np.ndarray]:
            rotation = generator(angles)
            rotated = vectors @ linalg.expm(rotation)
            field, energy = self._field(rotated, self.filled)
            force = 4 * (self._focks(field) @ rotated * self.filled[:, None, :]).mean(axis=0)
            slope = linalg.expm_frechet(-rotation, vectors.conj().T @ force, compute_expm=False)
            return energy, (scale * (slope - slope.conj().T)[rows, columns]).view(float)

        start = np.zeros(len(rows), vectors.dtype).view(float)
        options = {"maxfun": cycles, "maxcor": 30, "ftol": 0.0, "gtol": 1e-7}
        found = optimize.minimize(energy_and_slope, start, jac=True, method="L-BFGS-B", options=options)
        return vectors @ linalg.expm(generator(found.x))

    def iterate_smeared(
        self,
        levels: np.ndarray,
        vectors: np.ndarray,
        temperature: float,
        tolerance: float,
        cycles: int,
        damping: float = 1.0,
        agreed: Callable[[float], float] = float,
    ) -> ScfSolution:
        """Fermi occupations, for metals: Pulay's extrapolation on the change of the field.

        The energy returned is that of the lowest orbitals, wholly filled. Where ranks share the model,
        `agreed` gives all of them one residual to stop by.
        """
        pulay = Pulay()
        occupations = self._smeared(levels, temperature)
        field, _ = self._field(vectors, occupations)
        for _ in range(cycles):
            levels, vectors = np.linalg.eigh(_common_fock(self._focks(field), vectors, occupations))
            occupations = self._smeared(levels, temperature)
            change = self._field(vectors, occupations)[0] - field
            residual = agreed(float(np.sqrt(np.mean(np.abs(change) ** 2))))
            if not residual >= tolerance:
                break
            field = pulay.extrapolate(field + damping * self.model.screen(change), change)
        return ScfSolution(vectors, levels, self._field(vectors, self.filled)[1], residual)

    def _smeared(self, levels: np.ndarray, temperature: float) -> np.ndarray:
        return np.array([fermi_occupations(levels, count, temperature) for count in self.counts])

    def _field(self, vectors: np.ndarray, occupations: np.ndarray) -> tuple[np.ndarray, float]:
        used = occupations.max(axis=0) > 1e-9
        return self.model.field(self.span @ vectors[:, used], occupations[:, used])

    def _focks(self, field: np.ndarray) -> np.ndarray:
        return self.span.conj().T @ self.model.fock(field) @ self.span

    def _open_shell_first(self, vectors: np.ndarray, fock_up: np.ndarray) -> np.ndarray:
        """Unpaired electrons fill the lowest levels of their own spin's Hamiltonian."""
        paired = self.counts[-1]
        order = paired + np.argsort(_diagonal(fock_up, vectors[:, paired:]).round(10), kind="stable")
        return np.hstack([vectors[:, :paired], vectors[:, order]])

    def _canonical(self, vectors: np.ndarray, fock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Diagonalise within each group of equal occupation, which leaves the determinant alone."""
        vectors, levels = vectors.copy(), np.empty(self.size)
        for group in self.groups:
            block = vectors[:, group]
            levels[group], rotation = np.linalg.eigh(block.conj().T @ fock @ block)
            vectors[:, group] = block @ rotation
        return vectors, levels


def _projector(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (vectors * weights) @ vectors.conj().T


def _diagonal(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (vectors.conj() * (matrix @ vectors)).sum(axis=0).real


def _common_fock(focks: np.ndarray, vectors: np.ndarray, occupations: np.ndarray) -> np.ndarray:
    """Roothaan's one operator for both spins (Rev. Mod. Phys. 32, 179, 1960).

    It is the mean of the two, but couples open to empty orbitals as spin up does, and open to
    closed ones as spin down does.
    """
    if len(focks) == 1:
        return focks[0]
    up, down = occupations
    coupling = _projector(vectors, up - down) @ (focks[0] - focks[1]) @ _projector(vectors, 1 - up - down)
    return (focks[0] + focks[1] + coupling + coupling.conj().T) / 2
