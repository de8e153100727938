"""The trial wavefunction Ψ = e^J Φ as the kernels take it, and the state of a pack of walkers."""

from __future__ import annotations

from typing import Any, NamedTuple

from qmcforce.kernels.compiling import kernel
from qmcforce.kernels.lanes import Array, Precision, precision_of, row, zeros_for
from qmcforce.wavefunctions.antisymmetric.core import factorise
from qmcforce.wavefunctions.antisymmetric.state import Antisymmetric, FormState, make_state
from qmcforce.wavefunctions.backflow.flow import Flow
from qmcforce.wavefunctions.functions import orbitals_at
from qmcforce.wavefunctions.harmonics import make_harmonics
from qmcforce.wavefunctions.jastrow.collective import (
    CollectiveAdjoint,
    CollectiveState,
    Couplings,
    rebuild_totals,
)
from qmcforce.wavefunctions.jastrow.features import Features, FeatureScratch, feature_values
from qmcforce.wavefunctions.jastrow.radial import RadialTerms
from qmcforce.wavefunctions.plane_waves import make_wave_scratch


class Jastrow(NamedTuple):
    present: bool
    radial: RadialTerms
    features: Features
    couplings: Couplings


class Trial(NamedTuple):
    basis: Any  # a `Basis`, or `Splines` of orbitals that have no other form
    antisymmetric: Antisymmetric
    jastrow: Jastrow
    flow: Flow | None = None  # with backflow, which has kernels of its own for all that involves Φ
    down_basis: Any = None  # if the down electrons have their own
    splines: Any = None  # of each spin's orbitals, for moves


class Walkers(NamedTuple):
    """One walker in each lane. All but the electrons' positions is rebuilt by `refresh`."""

    particles: Array  # the electrons, spin up first, then the nuclei
    values: Array  # (electrons, functions) X, valid after a measurement, or a `refresh` without splines
    antisymmetric: FormState
    collective: CollectiveState
    scratch: FeatureScratch
    surroundings: Array  # (electrons, 2) what a sweep keeps of each electron's place among the nuclei


def number_kind(trial: Trial) -> str:
    return "complex" if isinstance(trial.basis.unit, complex) else "real"


def precision(trial: Trial) -> Precision:
    return precision_of(trial.basis.centres)


def variant(trial: Trial) -> tuple[Any, ...]:
    """What the machine code depends on."""
    parts = trial.antisymmetric.form, trial.flow, trial.basis, trial.down_basis, trial.splines
    return number_kind(trial), precision(trial), *map(type, parts)


def count_coefficients(trial: Trial) -> int:
    """The Jastrow factor's, and then those of any backflow."""
    return len(trial.jastrow.radial.coefficients) + (trial.flow.coefficients.size if trial.flow else 0)


def _count_features(jastrow: Jastrow) -> int:
    return jastrow.features.first_wave + 2 * len(jastrow.features.waves.vectors)


def make_walkers(trial: Trial) -> Walkers:
    n, kind = trial.jastrow.radial.n_electrons, number_kind(trial)
    n_features, zeros = _count_features(trial.jastrow), zeros_for(trial.basis.centres)
    return Walkers(
        particles=zeros("vector", n + len(trial.basis.centres)),
        values=zeros(kind, n, trial.antisymmetric.by_function.shape[1]),
        antisymmetric=make_state(trial.antisymmetric, kind),
        collective=CollectiveState(
            zeros("real", n, n_features),
            zeros("real", 2, n_features),
            zeros("real", n, n_features),
            zeros("real", n_features),
        ),
        scratch=FeatureScratch(
            make_harmonics(precision(trial)), make_wave_scratch(trial.jastrow.features.waves)
        ),
        surroundings=zeros("real", n, 2),
    )


def make_collective_adjoint(trial: Trial) -> CollectiveAdjoint:
    n, n_features = trial.jastrow.radial.n_electrons, _count_features(trial.jastrow)
    zeros = zeros_for(trial.basis.centres)
    return CollectiveAdjoint(
        zeros("real", n, n_features), zeros("real", 2, n_features), zeros("real", n_features)
    )


@kernel
def refresh(trial: Trial, walkers: Walkers) -> None:
    """A_i = φ(r_i) and f_i = f(r_i), the orbitals and the Jastrow features, and all that follows."""
    n_electrons, state = len(walkers.values), walkers.antisymmetric
    for atom in range(len(trial.basis.centres)):
        walkers.particles[n_electrons + atom] = row(trial.basis.centres, atom)
    for i in range(n_electrons):
        position = walkers.particles[i]
        orbitals_at(trial, i, walkers.scratch.harmonics, position, walkers.values[i], state.rows[i])
        feature_values(trial.jastrow.features, walkers.scratch, position, walkers.collective.values[i])
    factorise(trial.antisymmetric, state)
    rebuild_totals(trial.jastrow.couplings, walkers.collective)
