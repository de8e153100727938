"""Measure the real i-PI's temperature in noisy harmonic wells."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import units

from qmcforce.calculators.ipi import IPIClient
from support.ipi_models import Wells, cluster, uneven_covariance
from support.ipi_server import LANGEVIN, read_properties, serve

TEMPERATURE_K = 300.0
STIFFNESS = 30.0  # eV/Å²
BLOCKS = 20


@dataclass(frozen=True)
class Temperatures:
    """Measured over target temperature, from the momenta and from the potential energy."""

    kinetic: float
    kinetic_error: float
    potential: float
    potential_error: float
    expected_kinetic: float
    expected_potential: float
    predicted_heating: float


def measure_temperatures(
    folder: Path,
    *,
    molecules: int,
    beads: int,
    steps: int,
    whiten: float,
    timestep_fs: float,
    tau_fs: float,
    whitened: bool = True,
) -> Temperatures:
    """The model's noisiest mode is just under `whiten`. If not `whitened`, i-PI runs plain Langevin."""
    atoms = cluster("H3" * molecules)
    atoms.set_masses([1.008, 2.014, 3.016] * molecules)
    atoms.positions /= 3
    atoms.calc = Wells(STIFFNESS, uneven_covariance(atoms, 0.95 * whiten))
    timestep = timestep_fs * units.fs
    options = {"temperature_K": TEMPERATURE_K, "timestep": timestep, "tau": tau_fs * units.fs, "beads": beads}
    options |= {"whiten": whiten if whitened else None, "seed": 1}
    server = {
        "steps": steps,
        "beads": beads,
        "timestep_fs": timestep_fs,
        "thermostat": IPIClient(atoms, unix="unused", **options).thermostat_xml or LANGEVIN.format(tau_fs),
        "properties": "temperature{kelvin}, potential{electronvolt}",
    }
    client = serve(folder, atoms, server, **options)

    thermal = units.kB * TEMPERATURE_K
    # The exact mean potential energy of ring polymers in these wells.
    squared_frequencies = STIFFNESS / atoms.get_masses()[:, None]
    hbar = units._hbar * units.J * units.s
    springs = (2 * beads * thermal / hbar * np.sin(np.pi * np.arange(beads) / beads)) ** 2
    per_mode = 1.5 * thermal * squared_frequencies / (squared_frequencies + springs)
    # A finite step widens the positions, noise or no noise (to leading order for the springs' modes).
    widening = 1 / (1 - squared_frequencies * timestep**2 / 4)
    kick = timestep**2 * whiten**2 / (1.008 * beads * thermal)

    series = read_properties(folder)[steps // 20 :] / [TEMPERATURE_K, per_mode.sum()]
    blocks = np.array([block.mean(axis=0) for block in np.array_split(series, BLOCKS)])
    means, errors = blocks.mean(axis=0), blocks.std(axis=0, ddof=1) / np.sqrt(BLOCKS)
    return Temperatures(
        kinetic=means[0],
        kinetic_error=errors[0],
        potential=means[1],
        potential_error=errors[1],
        expected_kinetic=1 - kick / 4,
        expected_potential=(per_mode * widening).sum() / per_mode.sum(),
        predicted_heating=client.heating_K / TEMPERATURE_K,
    )
