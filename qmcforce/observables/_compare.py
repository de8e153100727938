"""Correlated sampling: one set of walkers serves two wavefunctions, so most of their noise cancels.

See Nakano et al., JCP 152, 204121 (2020), Sec. XI A.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from ase.units import Hartree

from qmcforce.calculators import QMC
from qmcforce.errors import InputError
from qmcforce.observables._subject import SAMPLING_SETTINGS, subject_of
from qmcforce.realspace.model import Model
from qmcforce.realspace.sampling.ensemble import Ensemble
from qmcforce.realspace.state.snapshot import Snapshot
from qmcforce.realspace.survey.measuring import with_labels
from qmcforce.realspace.survey.quantity import Quantity, Samples
from qmcforce.realspace.survey.subject import Reader, Subject
from qmcforce.realspace.survey.survey import surveying
from qmcforce.structure.images import deformation_of
from qmcforce.system import System

_LEAST_EFFECTIVE_SHARE = 0.3
_DIFFERENCE_STEP = 1e-4  # bohr


def compare(reference: QMC, other: QMC, **sampling: Any) -> dict[str, Any]:
    """The variational energy of `other` less that of `reference`, and the overlap of their wavefunctions.

    They must have the same atoms, electrons and twists, at the same or a nearby geometry. The walkers are
    those of `reference`, and `sampling` overrides its `samples`, `seed`, `max_seconds` and
    `sweeps_per_sample`. Under MPI every rank must call this. See docs/reference/results.md for the results.
    """
    first, second = subject_of(reference, sampling, SAMPLING_SETTINGS), subject_of(other, {}, ())
    _check_comparable(first, second)
    with surveying(first) as survey:
        comparison = Comparison(survey.readers, second.readers(first.threads))
        results = survey.variational([comparison])[0].results(comparison, first.team)
    projected = {first.settings.method, second.settings.method} != {"vmc"}
    return with_labels(results | {"samples": survey.samples}, [comparison], ["variational"] * projected)


def check_same_particles(first: System, second: System) -> None:
    ours, theirs = first.identity(), second.identity()
    for name in ("symbols", "electrons", "periodic"):
        if ours[name] != theirs[name]:
            raise InputError(
                f"Correlated sampling needs the same {name} in both, not {ours[name]} and {theirs[name]}"
            )


def _check_comparable(first: Subject, second: Subject) -> None:
    check_same_particles(first.system, second.system)
    if first.is_grand_canonical or second.is_grand_canonical:
        raise InputError("Correlated sampling needs the same electrons at every twist: use canonical twists")
    here, there = (
        np.array([[*own.twist, own.weight] for own in subject.snapshot.parameters.orbitals])
        for subject in (first, second)
    )
    if here.shape != there.shape or not np.allclose(here, there, rtol=0, atol=1e-9):
        raise InputError("Correlated sampling needs the same twists in both, as fractions")
    if not first.snapshot.is_near(second.system):
        raise InputError(
            "The two geometries are too far apart for correlated sampling: subtract two runs' energies"
        )


def warp(snapshot: Snapshot, model: Model, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The electrons as they follow the nuclei to `model`, and the Jacobian of each sample.

    Its sign is kept, so the change of variables stays exact where the map folds over.
    """

    def moved(electrons: np.ndarray) -> np.ndarray:
        return replace(snapshot, ensembles=[Ensemble(electrons)]).warped_ensembles(model)[0].electrons

    # Each electron moves by itself, so one difference serves them all.
    slopes = [moved(positions + step) - moved(positions - step) for step in _DIFFERENCE_STEP * np.eye(3)]
    return moved(positions), np.linalg.det(np.stack(slopes, axis=-1) / (2 * _DIFFERENCE_STEP)).prod(axis=1)


class Comparison(Quantity):
    """The energy reweights by the warped Ψ′. The overlap is that of the two functions as they stand."""

    size = 9

    def __init__(self, ours: list[list[Reader]], theirs: list[list[Reader]]) -> None:
        self._theirs, self._first, self._second = theirs, ours[0][0].subject, theirs[0][0].subject
        cells = self._first.system.cell, self._second.system.cell
        self._strain = (
            np.eye(3) if cells[0] is None or cells[1] is None else deformation_of(cells[0], cells[1])
        )
        self._same_geometry = self._first.snapshot.is_at(self._second.system)
        # The norms are arbitrary. A rough ratio of them, the same on all ranks, keeps the sums in range.
        offsets = []
        for own, other, ensemble in zip(ours, theirs, self._first.snapshot.ensembles, strict=True):
            warped = self._warped(ensemble.electrons)[0]
            offsets.append(
                np.median((other[0].logarithms(warped) - own[0].logarithms(ensemble.electrons)).real)
            )
        self._offsets = self._first.team.broadcast(offsets)

    def _warped(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._same_geometry:
            return positions, np.ones(len(positions))
        return warp(self._first.snapshot, self._second.model, positions)

    def sums(self, samples: Samples) -> np.ndarray:
        ours, theirs = samples.reader, self._theirs[samples.reader.twist][samples.thread]
        positions, weights = samples.positions, samples.weights
        warped, jacobians = self._warped(positions)
        base = ours.logarithms(positions) + self._offsets[ours.twist]
        ratios = np.exp(theirs.logarithms(warped) - base)
        reweighted = weights * jacobians * np.abs(ratios) ** 2
        if not self._same_geometry:
            ratios = np.exp(theirs.logarithms(positions @ self._strain) - base)
        unwarped, seed = weights * np.abs(ratios) ** 2, ours.probe.quadrature_seed()
        energies, other_energies = (
            reader.probe.local_energies(reader.trial, reader.subject.model.hamiltonian, where, seed)
            for reader, where in ((ours, positions), (theirs, warped))
        )
        # Where Ψ′ has underflowed it has no local energy, and no weight.
        other_energy = reweighted @ np.where(reweighted == 0, 0.0, other_energies)
        product = weights @ ratios
        norms = [[own.sum(), own @ own] for own in (reweighted, unwarped)]
        return np.append(
            [weights @ energies, other_energy, product.real, product.imag, weights @ weights], norms
        )

    def of_twist(self, means: np.ndarray) -> np.ndarray:
        energy, other_energy, real, imaginary, guiding = means[:5]
        norms, squares = np.maximum(means[5:].reshape(2, 2).T, np.finfo(float).tiny)
        overlap = np.hypot(real, imaginary) / np.sqrt(norms[1])
        return np.append([other_energy / norms[0] - energy, overlap], guiding * norms**2 / squares)

    def results(self, values: np.ndarray) -> dict[str, Any]:
        return {
            "energy_difference": values[0] * Hartree,
            "overlap": values[1],
            "effective_share": values[2],
            "overlap_effective_share": values[3],
        }

    def doubts(self, results: dict[str, Any]) -> dict[str, str]:
        checks = [
            ("degenerate-weights", "effective_share", "energy difference"),
            ("degenerate-overlap-weights", "overlap_effective_share", "overlap"),
        ]
        return {
            label: f"The weights have degenerated to {results[key]:.1%} of the samples, so the "
            f"{subject} and its error bar cannot be trusted: the wavefunctions are too different"
            for label, key, subject in checks
            if results[key] < _LEAST_EFFECTIVE_SHARE
        }
