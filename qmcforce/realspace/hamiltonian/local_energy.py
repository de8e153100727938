"""The local energy ĤΨ/Ψ, and the reverse sweep that differentiates its real part and ln|Ψ|.

E = Σ_i B_i·Y_i − ½ Σ_i (∇_i²J + |∇_iJ|²) + V, where Y_i = −½∇²χ − ∇_iJ·∇χ plus the non-local part.
Here Ψ = e^J Φ, X_i = χ(r_i) is the basis at electron i, B = ∂lnΦ/∂X, and V is all of the local potential.
"""

from __future__ import annotations

from typing import NamedTuple

from qmcforce.kernels.compiling import kernel
from qmcforce.kernels.lanes import Array, Number, clear, dot, zeros_for
from qmcforce.realspace.hamiltonian.coulomb import Coulomb, CoulombScratch, coulomb_energy
from qmcforce.realspace.hamiltonian.ewald import make_coulomb_scratch
from qmcforce.realspace.hamiltonian.nonlocal_part import add_nonlocal, nonlocal_adjoint
from qmcforce.realspace.hamiltonian.pseudopotential import Pseudopotential, Spheres, local_part
from qmcforce.realspace.hamiltonian.pseudopotential_tables import make_spheres
from qmcforce.realspace.hamiltonian.tilt import Tilt, add_kicks, make_tilt
from qmcforce.wavefunctions.adjoint import Adjoint, clear_adjoint, make_adjoint
from qmcforce.wavefunctions.antisymmetric.core import local_value, local_value_adjoint, rebuild
from qmcforce.wavefunctions.functions import kinetic_adjoint, values_and_kinetic
from qmcforce.wavefunctions.jastrow.collective import (
    CollectiveAdjoint,
)
from qmcforce.wavefunctions.trial import (
    Trial,
    Walkers,
    count_coefficients,
    make_collective_adjoint,
    number_kind,
    precision,
)
from qmcforce.wavefunctions.whole_jastrow import jastrow_kinetic_adjoint, jastrow_laplacian


class Hamiltonian(NamedTuple):
    coulomb: Coulomb
    pseudopotential: Pseudopotential


class Tape(NamedTuple):
    """What the forward sweep keeps for the reverse one, and where both leave their derivatives."""

    operated: Array  # (electrons, functions) Y, and then Ȳ
    values_bar: Array  # (electrons, functions) X̄
    spheres: Spheres
    coulomb: CoulombScratch
    collective: CollectiveAdjoint
    energy: Adjoint
    log: Adjoint
    tilt: Tilt


def make_tape(trial: Trial, hamiltonian: Hamiltonian) -> Tape:
    n_electrons = hamiltonian.coulomb.n_electrons
    shape = n_electrons, trial.antisymmetric.by_function.shape[1]
    sizes = n_electrons, len(trial.basis.centres), count_coefficients(trial)
    zeros = zeros_for(trial.basis.centres)
    return Tape(
        operated=zeros(number_kind(trial), *shape),
        values_bar=zeros(number_kind(trial), *shape),
        spheres=make_spheres(hamiltonian.pseudopotential, n_electrons),
        coulomb=make_coulomb_scratch(hamiltonian.coulomb),
        collective=make_collective_adjoint(trial),
        energy=make_adjoint(*sizes, precision(trial)),
        log=make_adjoint(*sizes, precision(trial)),
        tilt=make_tilt(n_electrons, zeros),
    )


@kernel
def local_energy(
    trial: Trial, hamiltonian: Hamiltonian, walkers: Walkers, tape: Tape, rotations: Array, with_adjoint: bool
) -> Number:
    """The forward sweep: E = Σ_i B_i·Y_i − ½ Σ_i (∇_i²J + |∇_iJ|²) + V.

    It also rebuilds the inverse matrices, so rounding errors cannot build up.
    """
    particles, potential = walkers.particles, hamiltonian.pseudopotential
    clear_adjoint(tape.energy)
    clear_adjoint(tape.log)
    total = coulomb_energy(hamiltonian.coulomb, particles, tape.coulomb, with_adjoint, tape.energy)
    total += local_part(potential, particles, tape.spheres, tape.energy)
    if trial.jastrow.present:
        total -= 0.5 * jastrow_laplacian(trial.jastrow, walkers, tape.log)
    add_kicks(tape.tilt, tape.log)
    for i in range(len(walkers.values)):
        drift = tape.log.particles[i]
        total -= 0.5 * dot(drift, drift)
        values_and_kinetic(
            trial, i, walkers.scratch.harmonics, particles[i], drift, walkers.values[i], tape.operated[i]
        )
        if tape.spheres.counts[i]:
            add_nonlocal(
                trial,
                walkers,
                tape.spheres,
                potential,
                tape.tilt,
                rotations[i],
                i,
                tape.operated[i],
                tape.values_bar[i],
            )
    rebuild(trial.antisymmetric, walkers.values, walkers.antisymmetric)
    return total + local_value(trial.antisymmetric, walkers.antisymmetric, tape.operated)


@kernel
def reverse_sweep(
    trial: Trial,
    hamiltonian: Hamiltonian,
    walkers: Walkers,
    tape: Tape,
    rotations: Array,
    with_parameters: bool,
) -> None:
    """tape.energy = ∂ Re E and tape.log = ∂ ln|Ψ|, completing a forward sweep with `with_adjoint`."""
    particles, potential = walkers.particles, hamiltonian.pseudopotential
    energy, log = tape.energy, tape.log
    local_value_adjoint(trial.antisymmetric, walkers.antisymmetric, tape.values_bar, tape.operated)
    clear(tape.collective.fields)
    for i in range(len(walkers.values)):
        energy_share, log_share = kinetic_adjoint(
            trial,
            i,
            walkers.scratch.harmonics,
            particles[i],
            log.particles[i],
            tape.values_bar[i],
            tape.operated[i],
            energy,
            log,
        )
        energy.particles[i] += energy_share
        log.particles[i] += log_share
        if tape.spheres.counts[i]:
            nonlocal_adjoint(
                trial,
                walkers,
                tape.spheres,
                potential,
                rotations[i],
                i,
                tape.operated[i],
                tape.collective,
                with_parameters,
                energy,
            )
    if trial.jastrow.present:
        jastrow_kinetic_adjoint(trial.jastrow, walkers, tape.collective, with_parameters, energy, log)
