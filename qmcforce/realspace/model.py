"""One geometry's Hamiltonian and basis, in the form that the kernels take."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from qmcforce.kernels.lanes import DOUBLE, Precision
from qmcforce.meanfield import MeanField
from qmcforce.meanfield.mesh_potential import electrons_reach
from qmcforce.realspace.hamiltonian.ewald import make_coulomb
from qmcforce.realspace.hamiltonian.local_energy import Hamiltonian
from qmcforce.realspace.hamiltonian.pseudopotential_tables import make_pseudopotential
from qmcforce.realspace.parameters import Orbitals, Parameters
from qmcforce.realspace.splining import splines_of_gaussians, splines_of_waves
from qmcforce.system import System
from qmcforce.system.slater_sets import is_slater, slater_functions
from qmcforce.system.steps import cusp_charges
from qmcforce.system.twists import spin_kpoints, twist_at
from qmcforce.wavefunctions.antisymmetric.state import Antisymmetric
from qmcforce.wavefunctions.backflow.flow import Flow
from qmcforce.wavefunctions.basis import Basis
from qmcforce.wavefunctions.element_basis import ElementBasis, ShellLayout, TunedBasis
from qmcforce.wavefunctions.jastrow.factor import JastrowFactor, Nucleus
from qmcforce.wavefunctions.lattice import make_lattice
from qmcforce.wavefunctions.shells import make_basis, pyscf_shells, spherical_expansion
from qmcforce.wavefunctions.slater_type import rounding_shell
from qmcforce.wavefunctions.splines import Splines
from qmcforce.wavefunctions.trial import Jastrow, Trial


class _Functions(NamedTuple):
    """The kernels' basis functions for one set of exponents and coefficients, and what is made from them."""

    tuned: TunedBasis | None
    layouts: dict[str, ShellLayout]
    expansion: np.ndarray  # (functions, AOs)
    tables: dict[tuple[tuple[float, ...], bool], list[Basis]]  # by twist and rounding
    orbitals: dict[MeanField, np.ndarray]


class Model:
    def __init__(self, system: System) -> None:
        self.system, self.precision, self.uses_splines = system, DOUBLE, False
        self._splines: dict[tuple[Any, ...], tuple[Splines, ...]] = {}
        self.lattice = make_lattice(system.lattice)
        self.elements = {symbol: _element_basis(system, symbol) for symbol in sorted(set(system.symbols))}
        self._latest = self._make_functions(None)
        self._hamiltonians: dict[int, Hamiltonian] = {}
        self.nuclei = {
            symbol: Nucleus(
                charge=float(system.charges[system.symbols.index(symbol)]),
                cusp_charge=float(cusp_charges(system)[system.symbols.index(symbol)]),
                all_electron=symbol not in system.ecp,
                s_shells=[
                    shell for shell in element.shells if shell.l == 0 and (shell.slater or not shell.power)
                ],
                rounding=element.rounding,
            )
            for symbol, element in self.elements.items()
        }

    def in_precision(self, precision: Precision) -> Model:
        """The same, with tables in that precision."""
        if precision == self.precision:
            return self
        other = copy.copy(self)
        other.precision, other._latest = precision, self._latest._replace(tables={})
        other._hamiltonians, other._splines = {}, {}
        return other

    def with_splines(self, wanted: bool) -> Model:
        """The same, where splines of the orbitals serve for the electrons' moves."""
        other = copy.copy(self)
        other.uses_splines = wanted
        return other

    @property
    def margin(self) -> float:
        """How far the electrons go beyond the nuclei of a slab or a wire."""
        return electrons_reach(self.system.mol) if self.system.dimensions in (1, 2) else 0.0

    @property
    def hamiltonian(self) -> Hamiltonian:
        return self._hamiltonian(self.system.n_electrons)

    def hamiltonian_of(self, trial: Trial) -> Hamiltonian:
        """A twist may have its own number of electrons."""
        return self._hamiltonian(trial.jastrow.radial.n_electrons)

    def _hamiltonian(self, n_electrons: int) -> Hamiltonian:
        if n_electrons not in self._hamiltonians:
            system, precision = self.system, self.precision
            coulomb = make_coulomb(
                self.lattice, system.positions, system.charges, n_electrons, precision, self.margin
            )
            hamiltonian = Hamiltonian(coulomb, make_pseudopotential(system.mol, self.lattice))
            self._hamiltonians[n_electrons] = precision.rounded(hamiltonian)
        return self._hamiltonians[n_electrons]

    def starting_jastrow(self, present: bool) -> JastrowFactor:
        if not present:
            return JastrowFactor.absent(list(self.nuclei))
        return JastrowFactor.starting(self.nuclei, self.lattice, self.system.cell, self.system.positions)

    def trials(self, parameters: Parameters) -> list[Trial]:
        """The trial wavefunction at each twist."""
        system = self.system
        usual, geometry = (system.n_up, system.n_down), (system.symbols, system.positions, system.charges)
        jastrows = {
            electrons: self.precision.rounded(
                parameters.jastrow.at(*geometry, self.lattice, system.cell, electrons)
            )
            for electrons in {own.electrons or usual for own in parameters.orbitals}
        }
        return [self._trial(parameters, own, jastrows[own.electrons or usual]) for own in parameters.orbitals]

    def _trial(self, parameters: Parameters, own: Orbitals, jastrow: Jastrow) -> Trial:
        system, bases = self.system, self._bases(own, rounded=parameters.jastrow.present)
        form = own.form_or_default(system.n_up, system.n_down)
        part = self.precision.rounded(form.tables(self.to_functions(own)))
        splines, functions = None, list[Basis | Splines](bases)
        if own.waves:
            functions = list(self._splined(own, bases, part))
        elif self.uses_splines:
            splines = self._splined(own, bases, part)
            splines = splines[0], splines[-1]
        flow = self._flow(parameters, own.electrons or (system.n_up, system.n_down))
        return Trial(functions[0], part, jastrow, flow, functions[1] if functions[1:] else None, splines)

    def _splined(self, own: Orbitals, bases: list[Basis], part: Antisymmetric) -> tuple[Splines, ...]:
        """For each spin, or one for both."""
        if (key := (own.mean_field, own.form, own.electrons)) not in self._splines:
            system, precision = self.system, self.precision
            kpoints = spin_kpoints(system, twist_at(system, own.twist).kpoint)
            if own.waves:
                spins = range(len(own.waves.spins))
                made = [
                    splines_of_waves(system, bases[0], own.waves, s, kpoints[s], precision) for s in spins
                ]
            else:
                spins = range(1 if len(bases) == 1 and np.array_equal(*part.by_function) else 2)
                made = [
                    splines_of_gaussians(system, bases[-s], part.by_function[s], kpoints[s], precision)
                    for s in spins
                ]
            self._splines[key] = tuple(made)
        return self._splines[key]

    def _flow(self, parameters: Parameters, electrons: tuple[int, int]) -> Flow | None:
        if parameters.backflow is None:
            return None
        first_slot = len(parameters.jastrow.coefficients)
        return self.precision.rounded(
            parameters.backflow.at(self.system.symbols, self.lattice, electrons, first_slot)
        )

    def to_functions(self, orbitals: Orbitals) -> np.ndarray:
        """The mean field's orbitals as combinations of the kernels' basis functions."""
        if orbitals.waves:
            return np.eye(self.system.n_up, dtype=orbitals.mean_field.orbitals.dtype)
        field, functions = orbitals.mean_field, self._functions(orbitals.basis)
        if field not in functions.orbitals:
            functions.orbitals[field] = functions.expansion @ field.orbitals
        return functions.orbitals[field]

    def layouts(self, tuned: TunedBasis | None) -> dict[str, ShellLayout]:
        """The shells of those functions, by element."""
        return self._functions(tuned).layouts

    def _functions(self, tuned: TunedBasis | None) -> _Functions:
        if self._latest.tuned is not tuned:
            self._latest = self._make_functions(tuned)
        return self._latest

    def _make_functions(self, tuned: TunedBasis | None) -> _Functions:
        layouts = {
            symbol: element.layout(tuned.primitives[symbol], tuned.with_slopes) if tuned else element.layout()
            for symbol, element in self.elements.items()
        }
        blocks = {symbol: self.elements[symbol].to_functions(layout) for symbol, layout in layouts.items()}
        expansion = scipy.linalg.block_diag(*(blocks[symbol] for symbol in self.system.symbols))
        return _Functions(tuned, layouts, expansion, {}, {})

    def _bases(self, orbitals: Orbitals, rounded: bool) -> list[Basis]:
        """One for each spin if their twists differ.

        Slater-type functions keep their own cusps unless a Jastrow factor supplies the exact one.
        """
        system, functions, key = self.system, self._functions(orbitals.basis), (orbitals.twist, rounded)
        if key not in functions.tables:
            shells = {symbol: list(layout.shells) for symbol, layout in functions.layouts.items()}
            for symbol, element in self.elements.items():
                if element.rounding and not rounded:
                    shells[symbol][-1] = replace(element.rounding, coefficients=np.zeros(1))
            up, down = spin_kpoints(system, twist_at(system, orbitals.twist).kpoint)
            sites = system.symbols, system.positions, self.lattice
            is_complex = bool(np.any([up, down]) or (orbitals.waves and not orbitals.waves.is_real))
            functions.tables[key] = [
                self.precision.rounded(make_basis(shells, *sites, kpoint, is_complex=is_complex))
                for kpoint in ([up] if np.array_equal(up, down) else [up, down])
            ]
        return functions.tables[key]


def _element_basis(system: System, symbol: str) -> ElementBasis:
    atom, name = system.symbols.index(symbol), system.basis[symbol]
    if not is_slater(name):
        return ElementBasis(*pyscf_shells(system.mol, atom))
    shells = [function.shell() for function in slater_functions(name)]
    return ElementBasis(
        shells, spherical_expansion(shells), rounding_shell(shells, float(cusp_charges(system)[atom]))
    )
