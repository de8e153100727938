"""One geometry's Hamiltonian and basis, in the form that the kernels take."""

from __future__ import annotations

import numpy as np

from qmcforce.hamiltonian.ewald import make_coulomb
from qmcforce.hamiltonian.local_energy import Hamiltonian
from qmcforce.hamiltonian.pseudopotential_tables import cusp_charge, make_pseudopotential
from qmcforce.meanfield import MeanField
from qmcforce.parameters import Orbitals, Parameters
from qmcforce.system import System
from qmcforce.twists import twist_at
from qmcforce.wavefunctions.basis import Basis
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
        self._coefficients: dict[MeanField, np.ndarray] = {}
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
        return [
            Trial(
                self._basis(own.twist),
                own.form_or_default(*electrons).tables(self.to_functions(own)),
                jastrow,
            )
            for own in parameters.orbitals
        ]

    def to_functions(self, orbitals: Orbitals) -> np.ndarray:
        """The mean field's orbitals as combinations of the kernels' basis functions."""
        field = orbitals.mean_field
        if field not in self._coefficients:
            self._coefficients[field] = self._expansion @ field.orbitals
        return self._coefficients[field]

    def _basis(self, twist: tuple[float, ...]) -> Basis:
        if twist not in self._bases:
            system = self.system
            kpoint = twist_at(system, twist).kpoint
            self._bases[twist] = make_basis(
                self._shells.shells, system.symbols, system.positions, self.lattice, kpoint
            )
        return self._bases[twist]
