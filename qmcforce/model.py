"""One geometry's Hamiltonian and basis, in the form that the kernels take."""

from __future__ import annotations

import numpy as np

from qmcforce.hamiltonian.ewald import make_coulomb
from qmcforce.hamiltonian.local_energy import Hamiltonian
from qmcforce.hamiltonian.pseudopotential_tables import cusp_charge, make_pseudopotential
from qmcforce.parameters import Orbitals, Parameters
from qmcforce.system import System
from qmcforce.twists import twist_at
from qmcforce.wavefunctions.basis import Basis
from qmcforce.wavefunctions.determinant import make_determinant
from qmcforce.wavefunctions.jastrow.factor import JastrowFactor, Nucleus
from qmcforce.wavefunctions.lattice import make_lattice
from qmcforce.wavefunctions.shells import OrbitalShells, make_basis
from qmcforce.wavefunctions.trial import Trial


class Model:
    def __init__(self, system: System) -> None:
        self.system = system
        self.lattice = make_lattice(system.lattice)
        self.hamiltonian = Hamiltonian(
            make_coulomb(self.lattice, system.positions, system.charges, system.n_electrons),
            make_pseudopotential(system.mol, self.lattice),
        )
        self._shells = OrbitalShells.from_pyscf(system.mol)
        self._expansion = self._shells.expansion(system.symbols)
        self._bases: dict[tuple[float, ...], Basis] = {}
        self.nuclei = {
            symbol: Nucleus(
                charge=float(system.charges[system.symbols.index(symbol)]),
                cusp_charge=cusp_charge(system.mol, system.symbols.index(symbol)),
                all_electron=symbol not in system.ecp,
                s_shells=[shell for shell in shells if shell.l == shell.power == 0],
            )
            for symbol, shells in self._shells.shells.items()
        }

    def starting_jastrow(self, present: bool) -> JastrowFactor:
        if not present:
            return JastrowFactor.absent(list(self.nuclei))
        return JastrowFactor.starting(self.nuclei, self.lattice, self.system.cell, self.system.positions)

    def trials(self, parameters: Parameters) -> list[Trial]:
        """The trial wavefunction at each twist."""
        system = self.system
        electrons = system.n_up, system.n_down
        jastrow = parameters.jastrow.at(
            system.symbols, system.positions, system.charges, self.lattice, system.cell, electrons
        )
        trials = []
        for orbitals in parameters.orbitals:
            spins = [
                self._expansion @ (orbitals.mean_field.orbitals @ c)
                for c in orbitals.occupied_or_default(*electrons)
            ]
            trials.append(Trial(self._basis(orbitals.twist), make_determinant(spins[0], spins[-1]), jastrow))
        return trials

    def to_mean_field_basis(self, orbitals: Orbitals, gradient: np.ndarray) -> np.ndarray:
        """Turn a derivative by the conjugates of the kernels' coefficients into one by `occupied`'s."""
        return orbitals.mean_field.orbitals.conj().T @ (self._expansion.T @ gradient)

    def _basis(self, twist: tuple[float, ...]) -> Basis:
        if twist not in self._bases:
            system = self.system
            kpoint = twist_at(system, twist).kpoint
            self._bases[twist] = make_basis(
                self._shells.shells, system.symbols, system.positions, self.lattice, kpoint
            )
        return self._bases[twist]
