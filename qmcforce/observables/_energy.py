"""The parts of the energy, and the agreement of the two kinetic estimators as a check of the sampling."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase.units import Hartree

from qmcforce.realspace.hamiltonian.ewald import make_coulomb, nuclear_repulsion
from qmcforce.realspace.hamiltonian.local_energy import Hamiltonian
from qmcforce.realspace.model import Model
from qmcforce.realspace.survey.quantity import Quantity, Samples

_PARTS = ("kinetic_energy", "electron_electron_energy", "electron_ion_energy", "pseudopotential_energy")
_TOLERATED_MISMATCH = 4.0  # standard errors


class EnergyParts(Quantity):
    """Each part is the step in the local energy as one more term joins the Hamiltonian.

    In a cell, electrons and ions each have their own neutralising background.
    """

    size = len(_PARTS) + 1
    # The mixed estimate of the total is exact by itself.
    mixed_share = np.append(np.full(len(_PARTS), 2.0), 1.0)
    is_diagonal = np.array([False, True, True, False, False])

    def __init__(self, model: Model) -> None:
        system, (coulomb, cores) = model.system, model.hamiltonian
        no_cores = cores._replace(site_atoms=cores.site_atoms[:0])
        electrons = make_coulomb(
            model.lattice, system.positions, 0 * system.charges, system.n_electrons, margin=model.margin
        )
        self._stages = [Hamiltonian(electrons, no_cores), Hamiltonian(coulomb, no_cores)]
        self._stages += [model.hamiltonian] if system.ecp else []
        self._ion_ion = nuclear_repulsion(model.lattice, system.positions, system.charges).energy

    def sums(self, samples: Samples) -> np.ndarray:
        probe, trial = samples.reader.probe, samples.reader.trial
        seed = probe.quadrature_seed()
        stages = [probe.local_energies(trial, stage, samples.positions, seed) for stage in self._stages]
        running = np.array([samples.kinetic_energies[:, 0], stages[0], stages[1], stages[-1]])
        parts = np.diff(running, axis=0, prepend=0.0)
        parts[_PARTS.index("electron_ion_energy")] -= self._ion_ion
        return np.vstack([parts, stages[-1]]) @ samples.weights

    def results(self, values: np.ndarray) -> dict[str, Any]:
        return dict(zip([*_PARTS, "energy"], values * Hartree, strict=True))

    def constants(self) -> dict[str, Any]:
        return {"ion_ion_energy": self._ion_ion * Hartree}


class KineticCheck(Quantity):
    """⟨−½∇²Ψ/Ψ⟩ = ⟨½|∇Ψ/Ψ|²⟩ by parts, if the samples follow |Ψ|² and Ψ is smooth."""

    size, mixed_share, is_diagonal = 1, 0.0, False

    def sums(self, samples: Samples) -> np.ndarray:
        return samples.weights @ np.diff(samples.kinetic_energies)

    def results(self, values: np.ndarray) -> dict[str, Any]:
        return {"kinetic_mismatch": values[0] * Hartree}

    def doubts(self, results: dict[str, Any]) -> dict[str, str]:
        mismatch, error = results["kinetic_mismatch"], results["kinetic_mismatch_error"]
        if abs(mismatch) <= _TOLERATED_MISMATCH * error:
            return {}
        return {
            "kinetic-mismatch": f"The two kinetic estimators differ by {mismatch:.3g} ± {error:.2g} eV, "
            "so the walkers do not represent the wavefunction: take more samples, or more sweeps_per_sample"
        }
