"""The search for a minimum from noisy forces, on plain vectors.

It descends by quasi-Newton steps until the forces are close to their noise. Then it evaluates a small cloud
of points about the minimum: their mean force locates it, and their differences measure the curvature
that turns the error of that force into an error of position.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qmcforce.dynamics._reaching import SavedState

_FIRST_CURVATURE = 50.0  # eV/Å²
_LEAST_CURVATURE = 0.02
_LONGEST_HISTORY = 600
# The force on a bond departs from linear by about this times curvature · displacement², in 1/Å.
_ANHARMONICITY = 4.0
_WIDEST_CLOUD = 0.03  # Å


class MinimumEstimate(NamedTuple):
    position: np.ndarray
    covariance: np.ndarray
    # The mean force of the points behind the estimate, and its RMS error along a free direction.
    force: np.ndarray
    force_error: float
    points: int
    curvatures: np.ndarray
    axes: np.ndarray


@dataclass
class Search:
    hessian: np.ndarray
    basis: np.ndarray
    # The covariance of the forces per unit of `variances`.
    noise_shape: np.ndarray
    positions: np.ndarray
    forces: np.ndarray
    variances: np.ndarray = field(default_factory=lambda: np.zeros(0))
    cloud_size: int = 0

    @classmethod
    def start(cls, size: int) -> Search:
        empty = np.zeros((0, size))
        return cls(_FIRST_CURVATURE * np.eye(size), np.eye(size), np.zeros((size, size)), empty, empty)

    def get_state(self) -> SavedState:
        return {
            "hessian": self.hessian,
            "basis": self.basis,
            "noise_shape": self.noise_shape,
            "positions": self.positions,
            "forces": self.forces,
            "variances": self.variances,
            "cloud_size": self.cloud_size,
        }

    @classmethod
    def from_state(cls, state: SavedState) -> Search:
        return cls(
            hessian=state["hessian"],
            basis=state["basis"],
            noise_shape=state["noise_shape"],
            positions=state["positions"],
            forces=state["forces"],
            variances=state["variances"],
            cloud_size=state["cloud_size"],
        )

    @property
    def cycle(self) -> int:
        """The fewest points that make a cloud."""
        return int(np.clip(self.basis.shape[1] + 4, 8, 16))

    def add(self, position: np.ndarray, force: np.ndarray, covariance: np.ndarray, basis: np.ndarray) -> None:
        """Take in an evaluation. `basis` spans the directions worth moving in."""
        self.basis = basis
        projector = basis @ basis.T
        force, covariance = projector @ force, projector @ covariance @ projector
        variance = max(float(np.trace(covariance)), 0.0) / max(basis.shape[1], 1)
        if self.cloud_size:
            self.cloud_size += 1
            kept = min(self.cloud_size, _LONGEST_HISTORY) - 1
        else:
            kept = 0
            if len(self.positions):
                self._learn_from_step(position, force, covariance)
        if variance > 0:
            self.noise_shape = (kept * self.noise_shape + covariance / variance) / (kept + 1)
        first = len(self.positions) - kept
        self.positions = np.vstack([self.positions[first:], position])
        self.forces = np.vstack([self.forces[first:], force])
        self.variances = np.append(self.variances[first:], variance)

    def estimate(self, maxstep: float) -> MinimumEstimate:
        """The minimum, as a Newton step from the mean of the later points."""
        points = min(len(self.positions), max(self.cycle, 3 * len(self.positions) // 4))
        variances = self.variances[-points:]
        weights = _weights(variances) / _weights(variances).sum()
        force = self.basis @ (self.basis.T @ (weights @ self.forces[-points:]))
        variance = float(weights**2 @ variances)
        curvatures, doubts, axes = self._curvatures()
        step = _limited(axes @ (axes.T @ force / curvatures), maxstep)
        inverse = (axes / curvatures) @ axes.T
        covariance = variance * inverse @ self.noise_shape @ inverse
        covariance += (axes * (doubts / curvatures * (axes.T @ step)) ** 2) @ axes.T
        position = weights @ self.positions[-points:] + step
        return MinimumEstimate(position, covariance, force, np.sqrt(variance), points, curvatures, axes)

    def next_position(self, fmax: float, maxstep: float) -> np.ndarray:
        estimate = self.estimate(maxstep)
        if not self.cloud_size:
            return estimate.position
        # As wide as it can be while anharmonicity shifts the mean force by no more than fmax / 20.
        widths = np.minimum(np.sqrt(fmax / (20 * _ANHARMONICITY * estimate.curvatures)), _WIDEST_CLOUD)
        return estimate.position + estimate.axes @ (widths * (estimate.axes.T @ self._pattern()))

    def _pattern(self) -> np.ndarray:
        """One of `cycle` vectors that sum to zero and spread evenly, with RMS 1 along each direction."""
        turn, index = divmod(self.cloud_size - 1, self.cycle)
        vectors = np.random.default_rng(turn).standard_normal((self.cycle, len(self.basis))) @ self.basis
        left, _, right = np.linalg.svd(vectors - vectors.mean(axis=0), full_matrices=False)
        rank = min(self.cycle - 1, self.basis.shape[1])
        scale = np.sqrt(self.cycle * self.basis.shape[1] / rank)
        return scale * self.basis @ (left[index, :rank] @ right[:rank])

    def _learn_from_step(self, position: np.ndarray, force: np.ndarray, covariance: np.ndarray) -> None:
        """A BFGS update, in which the part of the surprise that noise could explain is discounted."""
        step = position - self.positions[-1]
        expected = self.hessian @ step
        stiffness = step @ expected
        if stiffness <= 0:
            return
        noise = covariance + self.variances[-1] * self.noise_shape
        surprise = self.forces[-1] - force - expected
        along = (step @ surprise) / stiffness
        across = surprise - along * expected
        along *= _believed(along**2, 2 * step @ noise @ step / stiffness**2)
        across *= _believed(across @ across, 2 * np.trace(noise))
        # Powell's damping keeps the Hessian positive.
        damping = 1.0 if along > -0.8 else -0.8 / along
        change = expected + damping * (along * expected + across)
        self.hessian = (
            self.hessian
            + np.outer(change, change) / (step @ change)
            - np.outer(expected, expected) / stiffness
        )

    def _curvatures(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Hessian's eigenvalues, their standard errors, and its axes.

        It is the symmetric least-squares fit to the cloud, drawn towards the Hessian of the descent in
        directions that the cloud says little about.
        """
        hessian = self.basis.T @ self.hessian @ self.basis
        if self.cloud_size < 2 or not self.variances.any():
            curvatures, axes = np.linalg.eigh(hessian)
            return np.maximum(curvatures, _LEAST_CURVATURE), np.zeros(len(curvatures)), self.basis @ axes
        weights = _weights(self.variances)
        moves = (self.positions - np.average(self.positions, axis=0, weights=weights)) @ self.basis
        responses = -(self.forces - np.average(self.forces, axis=0, weights=weights)) @ self.basis
        prior_values, prior_axes = np.linalg.eigh(hessian)
        # The descent's curvatures are trusted to about half their size, and less if they are small.
        prior = (prior_axes / (prior_values / 2 + 2.0) ** 2) @ prior_axes.T
        information = moves.T @ (weights[:, None] * moves) + prior
        target = responses.T @ (weights[:, None] * moves) + hessian @ prior
        # The normal equations H I + I H = T + Tᵀ are diagonal in the eigenbasis of I.
        values, frame = np.linalg.eigh(information)
        fitted = frame @ (frame.T @ (target + target.T) @ frame / np.add.outer(values, values)) @ frame.T
        curvatures, axes = np.linalg.eigh(fitted)
        doubts = np.sqrt((1 / values) @ (frame.T @ axes) ** 2)
        return np.maximum(curvatures, np.maximum(doubts, _LEAST_CURVATURE)), doubts, self.basis @ axes


def longest(vector: np.ndarray) -> float:
    """The largest norm among the triples of a vector: ASE's measure of forces and steps."""
    return float(np.linalg.norm(vector.reshape(-1, 3), axis=1).max())


def _limited(step: np.ndarray, maxstep: float) -> np.ndarray:
    return step * maxstep / max(longest(step), maxstep)


def _weights(variances: np.ndarray) -> np.ndarray:
    return 1 / np.maximum(variances, 1e-16)


def _believed(squared: float, noise: float) -> float:
    """James–Stein shrinkage of a signal whose square is `squared`."""
    return 1 - noise / squared if squared > noise else 0.0
