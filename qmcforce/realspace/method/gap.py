"""The fundamental gap of a cell, from the energies with one electron more and one less.

See Yang et al., PRB 101, 085115 (2020). The electron comes and goes at the twists where the mean field has
the edges of its bands. The orbitals and the Jastrow factor stay those of the neutral cell.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from ase.units import Hartree

from qmcforce.errors import InputError
from qmcforce.estimates.estimate import Part
from qmcforce.estimates.goal import Goal
from qmcforce.realspace.parameters import Orbitals, Parameters
from qmcforce.realspace.sampling.ensemble import Ensemble
from qmcforce.settings import Settings
from qmcforce.system import System

# The energy of one twist's wavefunction, from walkers that are not yet in equilibrium with it.
Measurer = Callable[[Parameters, Ensemble, Goal], Part]


def check_gap(system: System, settings: Settings) -> None:
    if not settings.measure_gap:
        return
    if not system.periodic:
        raise InputError(
            "measure_gap is for cells. For a molecule, subtract the energies of runs with a charge"
        )
    if system.dimensions < 3:
        raise InputError("measure_gap charges the cell, and a charged slab or wire has an infinite energy")
    if system.imported:
        raise InputError(
            "measure_gap needs the empty levels of a mean field, and imported orbitals have none"
        )
    if system.n_electrons < 2 or system.n_up >= system.mol.nao:
        raise InputError("measure_gap needs two electrons or more, and a basis with room for another")


def measure_gap(
    system: System,
    settings: Settings,
    parameters: Parameters,
    ensembles: Sequence[Ensemble],
    rng: np.random.Generator,
    measure: Measurer,
) -> dict[str, float]:
    """The results, in eV."""
    ions = [system.with_electrons(own.electrons) for own in parameters.orbitals]
    neutral = [(ion.n_up, ion.n_down) for ion in ions]
    # Either change brings the two spins' numbers nearer, if it can.
    more = [(up + 1, down) if up == down else (up, down + 1) for up, down in neutral]
    fewer = [(up, down - 1) if up == down else (up - 1, down) for up, down in neutral]
    levels = [np.append(own.mean_field.levels, np.inf) for own in parameters.orbitals]
    lowest = int(np.argmin([own[down] for own, (_, down) in zip(levels, neutral, strict=True)]))
    highest = int(np.argmax([own[up - 1] for own, (up, _) in zip(levels, neutral, strict=True)]))
    if not sum(fewer[highest]):
        raise InputError("measure_gap would leave a twist without electrons: use a larger cell")

    # At one twist the neutral energy counts twice, and the least work gives it twice the samples.
    is_direct, error = lowest == highest, settings.target_gap_error / Hartree / 2
    goal = replace(Goal.from_settings(settings, 1), with_forces=False, force_error=np.inf, energy_error=error)

    def energy(twist: int, electrons: tuple[int, int], goal: Goal) -> Part:
        old = parameters.orbitals[twist]
        orbitals = Orbitals(old.twist, 1.0, old.mean_field, basis=old.basis, electrons=electrons)
        walkers = ensembles[twist].refilled(neutral[twist], electrons, system, rng)
        return measure(parameters.with_orbitals([orbitals]), walkers, goal)

    before_adding = energy(lowest, neutral[lowest], goal.loosened(energy=0.5**0.5) if is_direct else goal)
    before_removing = before_adding if is_direct else energy(highest, neutral[highest], goal)
    added, removed = energy(lowest, more[lowest], goal), energy(highest, fewer[highest], goal)
    addition, removal = added.value - before_adding.value, before_removing.value - removed.value
    errors = np.hypot(added.error, before_adding.error), np.hypot(removed.error, before_removing.error)
    results = {
        "electron_addition_energy": addition,
        "electron_addition_energy_error": errors[0],
        "electron_removal_energy": removal,
        "electron_removal_energy_error": errors[1],
        "fundamental_gap": addition - removal,
        "fundamental_gap_error": np.sqrt(np.sum(np.square(errors)) + 2 * is_direct * before_adding.error**2),
    }
    return {name: float(value * Hartree) for name, value in results.items()}
