"""The bias of the mixed (Reynolds) and hybrid forces of LRDMC."""

import sys
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from qmcforce.calculators import QMC
from support.cases import chain
from support.references import H2_SLOPES
from validation.common import run_checks
from validation.path import POINTS, WEIGHTS

PER_BOHR = Bohr / Hartree


def _slope(calculator: QMC, atoms: Atoms, direction: np.ndarray) -> np.ndarray:
    """dE along `direction`, and its variance, in atomic units."""
    forces = calculator.get_forces(atoms).ravel() * PER_BOHR
    covariance = calculator.results["forces_covariance"] * PER_BOHR**2
    return np.array([-direction @ forces, direction @ covariance @ direction])


def _slopes(source: QMC, atoms: Atoms, direction: np.ndarray, **settings: Any) -> tuple[np.ndarray, QMC]:
    """Variational, mixed and hybrid, all with one optimised wavefunction."""
    variational = _slope(source, atoms, direction)
    (projected,) = source.spawn(1)
    projected.set(method="lrdmc", optimize="none", **settings)
    mixed = _slope(projected, atoms, direction)
    return np.array([variational, mixed, [2, 4] * mixed + [-1, 1] * variational]), projected


def _listed(slopes: np.ndarray) -> str:
    return ", ".join(
        f"{name} {value:.4f} ± {np.sqrt(variance):.4f}"
        for name, (value, variance) in zip(("VMC", "mixed", "hybrid"), slopes, strict=True)
    )


def h2(length: float, run: dict[str, Any]) -> bool:
    source = QMC(basis="cc-pvtz", target_force_error=0.018, **run)
    slopes, _ = _slopes(source, chain(2, length), np.eye(6)[5], lattice_spacing_bohr=0.3)
    print(f"dE/dR: {_listed(slopes)}; exact {H2_SLOPES[length]:.4f} Ha/bohr")
    return abs(slopes[1, 0] - H2_SLOPES[length]) < 0.002


def h4(run: dict[str, Any]) -> bool:
    """The mean slope of a chain with nodes, as its spacing grows from 1.2 to 1.6 bohr."""
    source, direction = QMC(target_force_error=0.04, **run), np.outer(np.arange(4), [0, 0, 1]).ravel()
    slopes, ends = [], []
    for point in POINTS:
        target = {"target_energy_error": 2e-4 * Hartree} if point in (0, 1) else {}
        own, projected = _slopes(source, chain(4, 1.2 + 0.4 * point), direction, **target)
        slopes.append(own)
        ends.append(np.array([projected.results["energy"], projected.results["energy_error"]]) / Hartree)
    means = np.einsum("pk,pmk->mk", np.transpose([WEIGHTS, WEIGHTS**2]), np.array(slopes))
    secant, error = (ends[-1][0] - ends[0][0]) / 0.4, np.hypot(ends[0][1], ends[-1][1]) / 0.4
    print(f"{_listed(means)}; from the LRDMC energies {secant:.4f} ± {error:.4f} Ha/bohr")
    return abs(means[1, 0] - secant) < 0.03 * abs(secant)


def damping(run: dict[str, Any]) -> bool:
    """The same samples, with the damped layer at the nodes twice and half as thick."""
    slopes, direction = {}, np.outer(np.arange(4), [0, 0, 1]).ravel()
    for thickness in (2.0, 1.0, 0.5):
        calculator = QMC(method="lrdmc", optimize="none", samples=300_000, **run)
        with mock.patch("qmcforce.realspace.vmc.nodes.ONSET", 30.0 / thickness**2):
            slopes[thickness] = _slope(calculator, chain(4, 1.8), direction)
    print(", ".join(f"{own[0]:.4f} ± {np.sqrt(own[1]):.4f} at {key}ε" for key, own in slopes.items()))
    return abs(slopes[2.0][0] - slopes[1.0][0]) < np.sqrt(slopes[1.0][1])


CHECKS = {f"h2-{length}": partial(h2, length) for length in H2_SLOPES} | {"h4": h4, "damping": damping}

if __name__ == "__main__":
    sys.exit(run_checks(__doc__, CHECKS))
