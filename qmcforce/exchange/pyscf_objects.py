"""Read a converged PySCF mean field, CASSCF or CASCI."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import scf
from pyscf.fci import cistring

from qmcforce.errors import InputError
from qmcforce.exchange.foreign import Determinants, Foreign, filled
from qmcforce.exchange.pyscf_hamiltonian import check_hamiltonian
from qmcforce.exchange.shells import shells_of
from qmcforce.system.tables import Potential


def is_pyscf(value: Any) -> bool:
    return any(kind.__module__.partition(".")[0] == "pyscf" for kind in type(value).__mro__)


def read_pyscf(method: Any) -> Foreign:
    active = hasattr(method, "ncas") and hasattr(method, "ci")
    if not active and not isinstance(method, scf.hf.SCF):
        raise InputError("it is not a mean field, CASSCF or CASCI")
    # An unrestricted CASCI leaves the verdict to its solver.
    converged = method.converged if hasattr(method, "converged") else method.fcisolver.converged
    if method.mo_coeff is None or not np.all(converged):
        raise InputError("it has not converged; run its kernel() until it does")
    mol = method.mol
    periodic = hasattr(mol, "lattice_vectors")
    _check_system(mol, periodic)
    field = method._scf if active else method
    kpoints = getattr(field, "kpts", np.zeros(3))
    kpoints = np.reshape(getattr(kpoints, "kpts", kpoints), (-1, 3))
    if len(kpoints) > 1:
        raise InputError(f"the orbitals belong to {len(kpoints)} k-points; solve a supercell at one")
    coefficients = np.asarray(method.mo_coeff)
    if coefficients.shape[-2] != mol.nao:
        raise InputError("its orbitals mix the spins; use a restricted or unrestricted method")
    orbitals = list(coefficients.reshape(-1, *coefficients.shape[-2:]))
    if active:
        determinants = _expansion(method)
    else:
        occupations = list(np.reshape(method.mo_occ, (len(orbitals), -1)))
        determinants = filled(occupations, _electrons(method, occupations))
    labels = [(mol.atom_symbol(atom), mol.atom_pure_symbol(atom)) for atom in range(mol.natm)]
    potentials = [Potential.from_pyscf(mol._ecp.get(own) or mol._ecp.get(element)) for own, element in labels]
    check_hamiltonian(method, field, potentials)
    return Foreign(
        symbols=[element for _, element in labels],
        positions=mol.atom_coords(),
        cell=np.array(mol.lattice_vectors()) if periodic else None,
        twist=mol.get_scaled_kpts(kpoints[0]) if periodic else np.zeros(3),
        shells=shells_of(mol),
        potentials=potentials,
        orbitals=orbitals,
        determinants=determinants,
    )


def _check_system(mol: Any, periodic: bool) -> None:
    if mol._pseudo:
        raise InputError("it uses GTH pseudopotentials (pseudo=), which are not semilocal; use ecp='ccecp'")
    if not mol.atom_charges().all():
        raise InputError("ghost atoms are not supported")
    if periodic and mol.dimension != 3:
        raise InputError(f"its cell is periodic in only {mol.dimension} of three directions")


def _electrons(field: Any, occupations: list[np.ndarray]) -> list[int]:
    if len(occupations) == 2:
        up = round(occupations[0].sum())
        return [up, round(np.sum(occupations)) - up]
    return list(getattr(field, "nelec", field.mol.nelec))


def _expansion(method: Any) -> Determinants:
    if isinstance(method.ci, list | tuple):
        raise InputError("it holds several states; choose one, as in `mc.ci = mc.ci[0]`")
    # A selected CI lists the strings that it kept.
    strings = getattr(method.ci, "_strs", None) or [
        cistring.make_strings(range(method.ncas), n) for n in method.nelecas
    ]
    if not isinstance(method.ci, np.ndarray) or method.ci.size != len(strings[0]) * len(strings[1]):
        raise InputError("its solver does not give the coefficients of determinants")
    coefficients = np.asarray(method.ci).reshape(len(strings[0]), -1)
    chosen, by_spin = np.nonzero(coefficients), []
    for own, which, core in zip(strings, chosen, np.broadcast_to(method.ncore, 2), strict=True):
        bits = np.asarray(own)[:, None] >> np.arange(method.ncas) & 1
        with_core = np.pad(bits, [(0, 0), (core, 0)], constant_values=1)
        by_spin.append(np.nonzero(with_core)[1].reshape(len(own), -1)[which])
    return Determinants(by_spin[0], by_spin[1], coefficients[chosen])
