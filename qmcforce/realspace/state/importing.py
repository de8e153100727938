"""Turn another program's wavefunction into a snapshot, which needs its source no more."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from qmcforce.errors import InputError
from qmcforce.exchange.espresso import Espresso, is_espresso, read_espresso
from qmcforce.exchange.foreign import Determinants, Foreign
from qmcforce.exchange.pyscf_objects import is_pyscf, read_pyscf
from qmcforce.exchange.shells import to_pyscf
from qmcforce.exchange.sources import naming
from qmcforce.exchange.trexio_reader import read_trexio
from qmcforce.meanfield import MeanField
from qmcforce.realspace.optimize.record import OptimisationRecord
from qmcforce.realspace.parameters import Orbitals, Parameters
from qmcforce.realspace.state.frame import one_electron_matrix, stand_in
from qmcforce.realspace.state.snapshot import Snapshot, twist_setting
from qmcforce.settings import Settings
from qmcforce.system import System, as_atoms
from qmcforce.system.tables import Tables, potentials_by_element
from qmcforce.wavefunctions.forms.frames import leading_directions
from qmcforce.wavefunctions.forms.multideterminant import Multideterminant
from qmcforce.wavefunctions.forms.slater import Slater
from qmcforce.wavefunctions.jastrow.factor import JastrowFactor

# An overlap may be off by the first, plus the second times the sizes of the two orbitals' coefficients:
# nearly dependent functions have large ones, which magnify the other program's rounding.
_OVERLAP_ERROR, _INTEGRAL_ERROR = 1e-4, 1e-6
_NEGLIGIBLE_COEFFICIENT = 1e-9
_NEGLIGIBLE_IMAGINARY_PART = 1e-6


def import_wavefunction(source: Any) -> Snapshot:
    """From the path of a TREXIO file, or of pw.x's folder, or a PySCF object.

    It has no walkers or Jastrow.
    """
    with naming(source):
        if is_espresso(source):
            return _of_plane_waves(read_espresso(source))
        return _snapshot(read_pyscf(source) if is_pyscf(source) else read_trexio(os.fsdecode(source)))


def implied_settings(snapshot: Snapshot) -> dict[str, Any]:
    """Those under which an imported wavefunction is what it was."""
    identity, (orbitals, *_) = snapshot.identity, snapshot.parameters.orbitals
    return {
        "basis": "auto",
        "ecp": "auto",
        "charge": snapshot.system().net_charge,
        "spin": identity["electrons"][0] - identity["electrons"][1],
        "twist": list(orbitals.twist) if any(orbitals.twist) else None,
        "twists": None,
        "ansatz": (orbitals.form and orbitals.form.determinant_ansatz) or "sd",
    }


def _snapshot(foreign: Foreign) -> Snapshot:
    basis, cartesian, to_functions = to_pyscf(foreign.shells, foreign.symbols)
    tables = Tables(basis, potentials_by_element(foreign.symbols, foreign.potentials), cartesian)
    sets, (up, down, coefficients) = [to_functions @ own for own in foreign.orbitals], _distinct(foreign)
    if up.shape[1] < down.shape[1]:
        sets, up, down = sets[::-1], down, up
    valence = sum(map(atomic_numbers.get, foreign.symbols)) - sum(
        p.core_electrons for p in foreign.potentials
    )
    # Rounding undoes the trip through Cartesian components, so that the twist equals the one typed.
    twist = tuple((foreign.twist.round(12) + 0.0).tolist())
    settings = Settings.create(
        charge=valence - up.shape[1] - down.shape[1], spin=up.shape[1] - down.shape[1], twist=twist
    )
    system = System.from_atoms(as_atoms(foreign.symbols, foreign.positions, foreign.cell), settings, tables)

    overlap = one_electron_matrix(system, twist, "int1e_ovlp")
    for own, strings in zip(sets, (up, down) if len(sets) == 2 else (np.hstack([up, down]),), strict=True):
        _check_orthonormal(own, overlap, strings)
    form = _form(
        sets, Determinants(up, down, coefficients), real=not np.iscomplexobj(overlap), overlap=overlap
    )
    kinetic = one_electron_matrix(system, twist, "int1e_kin")
    field = stand_in(overlap, kinetic, np.hstack(form.orbitals), form.leading_orbitals()[0])
    orbitals = Orbitals(twist, 1.0, field).with_form(form.rotated(field.orbitals.conj().T @ overlap))
    return _unsampled(system, settings, orbitals)


def _of_plane_waves(read: Espresso) -> Snapshot:
    """The system keeps a Gaussian basis, which no orbital uses."""
    n_up, n_down = read.electrons
    named = System.from_atoms(read.atoms, Settings.create(ecp=read.ecp))
    if (valence := named.n_electrons - read.charge) != n_up + n_down:
        raise InputError(
            f"it has {n_up + n_down} electrons where PySCF's pseudopotentials of that name have {valence}, "
            "so their cores differ"
        )
    settings = Settings.create(charge=read.charge, spin=n_up - n_down, twist=read.twist)
    system = System.from_atoms(read.atoms, settings, Tables.named(named.basis, named.ecp))
    number = float if read.orbitals.is_real else complex
    field = MeanField(np.zeros((0, n_up), number), np.zeros(n_up), np.zeros((0, 0)), np.nan, 0)
    form = Slater.lowest(n_up, read.electrons, number)
    return _unsampled(system, settings, Orbitals(read.twist, 1.0, field, form, False, waves=read.orbitals))


def _unsampled(system: System, settings: Settings, orbitals: Orbitals) -> Snapshot:
    return Snapshot(
        identity=system.identity(),
        mean_field="",
        twist_setting=twist_setting(settings),
        ansatz="",
        positions=system.positions,
        cell=system.cell,
        parameters=Parameters(JastrowFactor.absent(sorted(system.basis)), (orbitals,)),
        ensembles=[],
        optimisation=OptimisationRecord(),
        curvature=None,
    )


def _distinct(foreign: Foreign) -> Determinants:
    """Each determinant once, normalised, and without those that symmetry forbids."""
    up, down, coefficients = foreign.determinants
    available = min(own.shape[1] for own in foreign.orbitals)
    strings, which = np.unique(np.hstack([up, down]), axis=0, return_inverse=True)
    if len(strings) > 1 and strings.max() >= available:
        raise InputError(f"a determinant uses orbital {strings.max()}, and there are only {available}")
    sums = np.zeros(len(strings), coefficients.dtype)
    np.add.at(sums, which.ravel(), coefficients)
    if not sums.any():
        raise InputError("the coefficients of all determinants vanish")
    sums /= np.linalg.norm(sums)
    kept = np.abs(sums) > _NEGLIGIBLE_COEFFICIENT
    return Determinants(strings[kept, : up.shape[1]], strings[kept, up.shape[1] :], sums[kept])


def _check_orthonormal(orbitals: np.ndarray, overlap: np.ndarray, strings: np.ndarray) -> None:
    """Empty orbitals count too, since they try the d and f conventions hardest, unless they are padding."""
    if strings.max(initial=-1) >= orbitals.shape[1]:
        raise InputError(
            f"a determinant uses orbital {strings.max()}, and there are only {orbitals.shape[1]}"
        )
    sizes, products = np.linalg.norm(orbitals, axis=0), orbitals.conj().T @ overlap @ orbitals
    expected = np.diag((sizes > 0) | np.isin(np.arange(len(sizes)), strings))
    errors = np.abs(products - expected)
    excess = errors / (_OVERLAP_ERROR + _INTEGRAL_ERROR * np.outer(sizes, sizes))
    if not excess.max() <= 1:
        i, j = np.unravel_index(excess.argmax(), excess.shape)
        raise InputError(
            f"the orbitals are not orthonormal: the overlap of orbitals {i} and {j} is off by "
            f"{errors[i, j]:.2g}. Check the order and the normalisation of the basis functions, "
            "and that the coordinates are in bohr"
        )


def _form(
    sets: list[np.ndarray], determinants: Determinants, real: bool, overlap: np.ndarray
) -> Slater | Multideterminant:
    """Φ over the basis functions."""
    up, down, coefficients = determinants
    if len(coefficients) == 1:
        occupied = [sets[0][:, up[0]], sets[-1][:, down[0]]]
        occupied = occupied[:1] if np.array_equal(occupied[0], occupied[1]) else occupied
        return Slater(tuple(_real_span(own, overlap) if real else own for own in occupied))
    used = np.union1d(up, down)
    orbitals = [own[:, used] for own in sets]
    if real:
        orbitals, coefficients = list(map(_real, orbitals)), _real(coefficients)
    return Multideterminant(
        tuple(orbitals), np.searchsorted(used, up), np.searchsorted(used, down), coefficients
    )


def _real(values: np.ndarray) -> np.ndarray:
    if np.abs(values.imag).max(initial=0) > _NEGLIGIBLE_IMAGINARY_PART:
        raise InputError("the wavefunction is complex, which is supported only in a cell away from Γ")
    return values.real


def _real_span(occupied: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """Real orbitals for the same determinant: complex solvers leave arbitrary phases and mixtures."""
    if not occupied.imag.any():
        return occupied.real
    span = leading_directions(_real(occupied @ occupied.conj().T), occupied.shape[1])
    values, vectors = np.linalg.eigh(span.T @ overlap @ span)
    return span @ vectors / np.sqrt(values)
