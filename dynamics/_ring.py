"""The free ring polymer with its thermostat: an Ornstein–Uhlenbeck process, solved exactly."""

from __future__ import annotations

import numpy as np
from ase import units
from scipy.linalg import expm

HBAR = units._hbar * units.J * units.s


class FreeRing:
    """One time step of the springs, friction and noise, in mass-scaled coordinates.

    Each normal mode is damped critically, and at least by `friction`.
    """

    def __init__(self, beads: int, kT: float, friction: float, timestep: float) -> None:
        self.spring_frequency = beads * kT / HBAR
        index = np.arange(beads)
        self._modes = _normal_modes(beads)
        frequencies = 2 * self.spring_frequency * np.sin(np.pi * index / beads)
        steps = [oscillator_step(omega, max(friction, 2 * omega), timestep) for omega in frequencies]
        self._drift = np.array([drift for drift, _ in steps])
        self._spread = np.sqrt(beads * kT) * np.array([_root(covariance) for _, covariance in steps])

    def advance(self, positions: np.ndarray, momenta: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """New positions and momenta, each (beads, 3N), from standard `normal` numbers (beads, 2, 3N)."""
        phase = np.stack([self._modes @ positions, self._modes @ momenta], axis=1)
        return self._modes @ (self._drift @ phase + self._spread @ normal).swapaxes(0, 1)


def _normal_modes(beads: int) -> np.ndarray:
    """The Hartley transform: real, symmetric and its own inverse."""
    angles = 2 * np.pi * np.outer(np.arange(beads), np.arange(beads)) / beads
    return (np.cos(angles) + np.sin(angles)) / np.sqrt(beads)


def embedding(beads: int, contracted: int) -> np.ndarray:
    """(beads, contracted) with orthonormal columns. It gives a short ring's modes to a long one's lowest."""
    index = np.arange(contracted)
    return _normal_modes(beads)[
        :, np.where(2 * index <= contracted, index, index - contracted)
    ] @ _normal_modes(contracted)


def oscillator_step(frequency: float, friction: float, time: float) -> tuple[np.ndarray, np.ndarray]:
    """The 2 × 2 propagator of (x, p) for a damped oscillator, and the covariance it gains at kT = 1."""
    # Van Loan's block exponential holds exp(+friction · time), so take a short time and double it.
    doublings = int(np.ceil(np.log2(max(1.0, (friction + frequency) * time))))
    generator = np.array([[0.0, 1.0], [-(frequency**2), -friction]])
    blocks = np.block([[-generator, np.diag([0.0, 2 * friction])], [np.zeros((2, 2)), generator.T]])
    exponential = expm(blocks * time / 2**doublings)
    drift = exponential[2:, 2:].T
    covariance = drift @ exponential[:2, 2:]
    for _ in range(doublings):
        covariance = covariance + drift @ covariance @ drift.T
        drift = drift @ drift
    return drift, covariance


def _root(covariance: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(values, 0))) @ axes.T
