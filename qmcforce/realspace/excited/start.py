"""The first wavefunctions of a molecule's lowest states: a small state-averaged CASSCF, of one total spin."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from pyscf import fci, lib, mcscf
from pyscf.fci import cistring

from qmcforce.errors import InputError
from qmcforce.meanfield import MeanField
from qmcforce.realspace.excited.singles import Singles, hartree_fock
from qmcforce.system import System
from qmcforce.wavefunctions.forms.multideterminant import Multideterminant

MOST_DETERMINANTS = 1300
# In hartree. Single excitations may have states this close in the wrong order.
_UNCERTAIN_ORDER = 0.02
# An orbital that takes or gives this share of an electron, in any of the states, must be active.
_LEAST_SHARE = 0.08
# The cost of a sample grows with the occupations of one spin. Orbitals are added for correlation up to these.
_USUAL_STRINGS = 6
_SPIN_PENALTY = 1.0


class Expansions(NamedTuple):
    forms: list[Multideterminant]
    energies: np.ndarray


def count_determinants(system: System, electrons: int, orbitals: int) -> int:
    spin = system.n_up - system.n_down
    return math.comb(orbitals, (electrons + spin) // 2) * math.comb(orbitals, (electrons - spin) // 2)


def check_active_space(system: System, active_space: tuple[int, int], state: int) -> None:
    (electrons, orbitals), spin = active_space, system.n_up - system.n_down
    core, odd = divmod(system.n_electrons - electrons, 2)
    if (
        odd
        or not 0 <= core <= system.n_down
        or not (electrons + spin) // 2 <= orbitals <= system.mol.nao - core
    ):
        raise InputError(
            f"active_space={active_space} does not fit {system.n_electrons} electrons with spin={spin} in "
            f"{system.mol.nao} basis functions: the rest must be pairs, and the orbitals must hold all"
        )
    if (count := count_determinants(system, electrons, orbitals)) > MOST_DETERMINANTS:
        raise InputError(
            f"active_space={active_space} has {count} determinants, and the most is {MOST_DETERMINANTS}"
        )
    if _count_states(electrons, orbitals, spin) <= state:
        raise InputError(f"active_space={active_space} has too few states of this spin for state={state}")


def starting_expansions(
    system: System, singles: Singles, state: int, frame: MeanField, active_space: tuple[int, int] | None
) -> Expansions:
    """For the states up to `state`, in terms of the orbitals of `frame`."""
    method, spin = hartree_fock(system), system.n_up - system.n_down
    with lib.with_omp_threads(1):
        orbitals, n_holes, n_particles = _ranked(system, method, singles, state)
        electrons, size = active_space or _usual_space(system, orbitals.shape[1], n_holes, n_particles, state)
        if size > orbitals.shape[1] or _count_states(electrons, size, spin) <= state:
            raise InputError(
                f"The basis has too few functions to describe state={state}: choose a larger one"
            )
        counts = (electrons + spin) // 2, (electrons - spin) // 2
        casscf = mcscf.CASSCF(method, size, counts)
        if system.n_electrons > 1:
            casscf.fix_spin_(_SPIN_PENALTY, spin / 2 * (spin / 2 + 1))
            casscf.state_average_([1 / (state + 1)] * (state + 1))
            casscf.conv_tol, casscf.max_cycle_macro = 1e-6, 100
            casscf.kernel(orbitals)
            orbitals = casscf.mo_coeff.copy()
            active = slice(casscf.ncore, casscf.ncore + size)
            orbitals[:, active] @= np.linalg.eigh(-casscf.fcisolver.make_rdm1(casscf.ci, size, counts))[1]
        functions, energies, vectors = _states_of_one_spin(casscf, orbitals, spin)
    core = np.arange(casscf.ncore)
    up, down = (
        np.array([[*core, *(len(core) + own)] for own in cistring.gen_occslst(range(size), n)], int)
        for n in counts
    )
    used = scipy.linalg.polar(frame.orbitals.T @ frame.overlap @ orbitals[:, : len(core) + size])[0]
    pairs = np.repeat(up, len(down), axis=0), np.tile(down, (len(up), 1))
    forms = [Multideterminant((used,), *pairs, own, functions) for own in vectors.T[: state + 1]]
    return Expansions(forms, energies[: state + 1])


def _count_states(electrons: int, orbitals: int, spin: int) -> int:
    """By Weyl's formula."""
    up, down = (electrons + spin) // 2, (electrons - spin) // 2
    return (spin + 1) * math.comb(orbitals + 1, down) * math.comb(orbitals + 1, up + 1) // (orbitals + 1)


def _ranked(system: System, method: Any, singles: Singles, state: int) -> tuple[np.ndarray, int, int]:
    """Orbitals that matter more towards the gap, and how many filled and empty ones must be active.

    Those that the excitations use come first, and then those that have the most exchange with them.
    """
    wanted = state * (1 if system.n_up == system.n_down else 2)
    chosen = singles.energies < singles.energies[:wanted].max(initial=0) + _UNCERTAIN_ORDER
    ranges, sets, needed = (slice(system.n_down), slice(system.n_up, None)), [], []
    for densities, own in zip((singles.holes, singles.particles), ranges, strict=True):
        shares, axes = np.linalg.eigh(-densities[chosen].sum(axis=0)[own, own])
        sets.append(singles.orbitals[:, own] @ axes)
        needed.append(int((-shares > _LEAST_SHARE).sum()))
    unpaired = singles.orbitals[:, system.n_down : system.n_up]
    partners = [np.hstack([unpaired, own[:, :count]]) for own, count in zip(sets, needed, strict=True)][::-1]
    for own, count, partner in zip(sets, needed, partners, strict=True):
        exchange = method.get_k(dm=partner @ partner.T)
        own[:, count:] @= np.linalg.eigh(-own[:, count:].T @ exchange @ own[:, count:])[1]
    return np.hstack([sets[0][:, ::-1], unpaired, sets[1]]), needed[0], needed[1]


def _usual_space(system: System, available: int, holes: int, particles: int, state: int) -> tuple[int, int]:
    spin = system.n_up - system.n_down

    def space(holes: int, particles: int) -> tuple[int, int]:
        return 2 * holes + spin, holes + spin + particles

    if count_determinants(system, *space(holes, particles)) > MOST_DETERMINANTS:
        raise InputError(
            f"The states up to state={state} use {space(holes, particles)[1]} orbitals, which make too many "
            "determinants: give a smaller active_space"
        )
    # To correlate only some pairs would favour the state in which they are whole.
    if system.n_down > 2 or count_determinants(system, *space(system.n_down, particles)) > _USUAL_STRINGS**3:
        return space(holes, particles)
    holes = system.n_down
    while (
        particles < available - system.n_up
        and math.comb(holes + spin + particles + 1, holes + spin) <= _USUAL_STRINGS
    ):
        particles += 1
    return space(holes, particles)


def _states_of_one_spin(
    casscf: Any, orbitals: np.ndarray, spin: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spin functions, and the energies and vectors among those.

    PySCF's own only has a penalty on spin.
    """
    size, counts = casscf.ncas, casscf.nelecas
    shape = tuple(math.comb(size, n) for n in counts)
    units, (one_body, constant) = np.eye(math.prod(shape)).reshape(-1, *shape), casscf.get_h1eff(orbitals)
    squares, axes = np.linalg.eigh([fci.spin_op.contract_ss(own, size, counts).ravel() for own in units])
    functions = axes[:, np.abs(squares - spin / 2 * (spin / 2 + 1)) < 0.1]
    solver = fci.direct_spin1
    operator = solver.absorb_h1e(one_body, casscf.get_h2eff(orbitals), size, counts, 0.5)
    matrix = np.array([solver.contract_2e(operator, own, size, counts).ravel() for own in units])
    energies, vectors = np.linalg.eigh(functions.T @ matrix @ functions)
    return functions, energies + constant, functions @ vectors
