"""Cells whose volume has a known distribution at constant pressure, with noisy forces and stress."""

import numpy as np
from ase import Atoms, units
from ase.stress import full_3x3_to_voigt_6_stress

from qmcforce.dynamics import PIOUD, SecondOrderLangevin
from support.models import SpawningModel

_HBAR = units._hbar * units.J * units.s


class CellModel:
    """The noise of the stress is large enough to heat the cell, and is correlated with that of the forces."""

    count: int
    volume: float
    pressure: float
    temperature_K: float
    force_noise: float
    stress_noise: float
    options: dict

    def atoms(self, withheld=(), seed=0):
        rng, size = np.random.default_rng(self.count), 3 * self.count
        atoms = Atoms(f"H{self.count}", cell=[self.volume ** (1 / 3)] * 3, pbc=True)
        self.sites = rng.random((self.count, 3))
        atoms.set_scaled_positions(self.sites)
        factor = rng.standard_normal((size + 6, size)) / np.sqrt(size)
        factor[size : size + 3] += factor[0]
        factor *= np.repeat([self.force_noise, self.stress_noise], [size, 6])[:, None]

        class Withholding(SpawningModel):
            def calculate(self, *arguments):
                super().calculate(*arguments)
                self.results = {name: value for name, value in self.results.items() if name not in withheld}

        atoms.calc = Withholding(self.exact, factor, blocks=64, seed=seed)
        return atoms

    def dynamics(self, atoms, beads=1, seed=0, **changes):
        options = {"temperature_K": self.temperature_K, "pressure": self.pressure} | self.options | changes
        rng = np.random.default_rng([seed, 1])
        return (
            SecondOrderLangevin(atoms, rng=rng, **options)
            if beads == 1
            else PIOUD(atoms, beads=beads, rng=rng, **options)
        )

    def exact_volume(self, beads=1):
        """Its mean and its standard deviation."""
        volumes = np.linspace(0.002, 8, 40_000) * self.volume
        exponents = (self.free_energy(volumes, beads) + self.pressure * volumes) / (
            units.kB * self.temperature_K
        )
        weights = np.exp(exponents.min() - exponents)
        mean = np.average(volumes, weights=weights)
        return mean, np.sqrt(np.average((volumes - mean) ** 2, weights=weights))


class IdealGas(CellModel):
    count, volume, temperature_K = 8, 200.0, 1000.0
    pressure = 9 * units.kB * temperature_K / volume
    force_noise, stress_noise = 0.4, 0.0025
    options = {"timestep": 3.0 * units.fs, "friction": 0.06 / units.fs, "barostat_time": 25 * units.fs}  # noqa: RUF012

    def exact(self, atoms):
        return {"energy": 0.0, "forces": np.zeros((self.count, 3)), "stress": np.zeros(6)}

    def free_energy(self, volumes, beads):
        return -self.count * units.kB * self.temperature_K * np.log(volumes)


class HarmonicSolid(CellModel):
    """Atoms on springs at sites that move with the cell. The springs stiffen as it shrinks.

    So thermal and zero-point motion both expand it, by several percent.
    """

    count, volume, temperature_K, pressure = 4, 20.0, 600.0, 0.02
    force_noise, stress_noise = 0.7, 0.1
    options = {"timestep": 0.5 * units.fs, "friction": 0.05 / units.fs, "barostat_time": 100 * units.fs}  # noqa: RUF012
    bulk_modulus, shear_energy, stiffness, grueneisen = 0.5, 3.0, 8.0, 1.0

    def spring(self, volume):
        return self.stiffness * (self.volume / volume) ** (2 * self.grueneisen)

    def shape_energy(self, cell):
        """It is independent of the volume."""
        return self.shear_energy * (np.sum(cell**2) / abs(np.linalg.det(cell)) ** (2 / 3) - 3)

    def exact(self, atoms):
        cell = atoms.cell.array
        volume, moves = abs(np.linalg.det(cell)), atoms.positions - self.sites @ cell
        spring, strain, metric = (
            self.spring(volume),
            volume / self.volume - 1,
            cell.T @ cell / volume ** (2 / 3),
        )
        of_springs = spring * np.sum(moves**2) / 2
        virial = spring * moves.T @ moves + 2 * self.shear_energy * metric
        virial += np.eye(3) * (
            self.bulk_modulus * strain * volume
            - 2 * self.grueneisen * of_springs
            - 2 * self.shear_energy * np.trace(metric) / 3
        )
        energy = of_springs + self.bulk_modulus * self.volume * strain**2 / 2
        return {
            "energy": energy + self.shear_energy * (np.trace(metric) - 3),
            "forces": -spring * moves,
            "stress": full_3x3_to_voigt_6_stress(virial / volume),
        }

    def free_energy(self, volumes, beads):
        kT = units.kB * self.temperature_K
        ring = (2 * beads * kT / _HBAR * np.sin(np.pi * np.arange(beads) / beads)) ** 2
        vibrations = 1.5 * self.count * kT * np.log(self.spring(volumes)[:, None] / 1.008 + ring).sum(axis=1)
        return vibrations + self.bulk_modulus * (volumes - self.volume) ** 2 / (2 * self.volume)


def cell_of(dynamics):
    return getattr(dynamics, "whole_step_cell", dynamics.atoms.cell.array)
