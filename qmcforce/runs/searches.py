"""The runs that end when they have found something: a stationary point, a path, or frequencies."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.filters import FrechetCellFilter
from ase.mep import NEB

from qmcforce.dynamics import NoisyRelax, NoisyVibrations
from qmcforce.dynamics._band import Band
from qmcforce.errors import InputError
from qmcforce.runs.frames import Frame, common_frame, diagnostics_of, with_pressure
from qmcforce.runs.mover import Mover, place
from qmcforce.store.tree import Tree

ROOM_TEMPERATURE_K = 298.15
_PER_IMAGE = ("energy", "energy_error", "forces", "forces_error", "stress", "stress_error")
_Point = tuple[np.ndarray, dict[str, Any]]  # positions, and the results there


class Relaxation(Mover):
    logs_each_step = True
    forgets = "the search's curvature and averaged forces"

    def make(self, options: Tree, atoms: Atoms, seed: int) -> NoisyRelax:
        pressure, order = options.get("pressure_GPa"), options.get("order", 0)
        if pressure is None:
            return NoisyRelax(atoms, order=order)
        if not atoms.pbc.any() or (pressure and not atoms.pbc.all()):
            raise InputError(
                "relaxing at a pressure needs a structure that is periodic in three directions; a slab or a "
                "wire takes only a pressure of 0"
            )
        return NoisyRelax(FrechetCellFilter(atoms, scalar_pressure=pressure * units.GPa), order=order)

    def make_at(self, frame: Frame, options: Tree, atoms: Atoms, seed: int) -> NoisyRelax:
        # Made first, because later checkpoints are read with strains that count from the starting cell.
        optimizer = self.make(options, atoms, seed)
        place(atoms, frame)
        return optimizer

    def iterate(self, optimizer: NoisyRelax, options: Tree, steps: int) -> Iterator[bool]:
        return optimizer.irun(fmax=options["fmax"], steps=steps)

    def frame(self, optimizer: NoisyRelax, atoms: Atoms) -> Frame:
        frame = common_frame(optimizer, atoms) | diagnostics_of([atoms.calc], per_bead=False)
        minimum, positions_error, cell_error = optimizer.get_minimum()
        force, error = optimizer.get_residual()
        curvatures, curvatures_error = optimizer.get_lowest_curvatures()
        frame |= {
            "residual_force": force,
            "residual_force_error": error,
            "converged": optimizer.converged(),
            "minimum_positions": minimum.positions,
            "minimum_positions_error": positions_error,
            "minimum_cell": minimum.cell.array,
            "minimum_cell_error": cell_error,
            "lowest_curvatures": curvatures,
            "lowest_curvatures_error": curvatures_error,
        }
        return with_pressure(frame, atoms, 0.0)


class ReactionPath(Relaxation):
    """The frame is that of a relaxation of the highest image, with the whole path beside it."""

    def make(self, options: Tree, atoms: Atoms, seed: int) -> NoisyRelax:
        images = [atoms.copy() for _ in range(options["images"] + 2)]
        images[-1].positions = options["end_positions"]
        is_free = not (atoms.pbc.any() or atoms.constraints)
        neb = NEB(images, climb=True, method="improvedtangent", remove_rotation_and_translation=is_free)
        neb.interpolate(mic=atoms.pbc.any(), apply_constraint=False)
        # Straight lines can take atoms through each other. Otherwise they are the better start.
        if min(map(_closest, images)) < 0.8 * min(_closest(images[0]), _closest(images[-1])):
            neb.interpolate("idpp", mic=atoms.pbc.any(), apply_constraint=False)
        for image in images:
            image.calc = atoms.calc
        return NoisyRelax(neb, target_barrier_error=options["target_barrier_error"])

    def make_at(self, frame: Frame, options: Tree, atoms: Atoms, seed: int) -> NoisyRelax:
        optimizer = self.make(options, atoms, seed)
        for image, positions in zip(_band(optimizer).images, frame["path_positions"], strict=True):
            image.positions = positions
        return optimizer

    def frame(self, optimizer: NoisyRelax, atoms: Atoms) -> Frame:
        band = _band(optimizer)
        # The images may have moved on since their evaluation.
        evaluated = list(band.frames())
        points = [
            (own.positions, results) for own, results in zip(evaluated, band.image_results, strict=True)
        ]
        evaluated[band.top].calc = band.images[band.top].calc  # for its diagnostics
        frame = super().frame(optimizer, evaluated[band.top]) | {
            "top": band.top,
            "path_positions": band.geometry,
            "barriers": np.array(band.barriers[::2]),
            "barriers_error": np.array(band.barriers[1::2]),
            "path_energies": np.array([own.get("energy", np.nan) for own in band.image_results]),
            "path_energies_error": np.array([own.get("energy_error", 0.0) for own in band.image_results]),
        }
        return frame | _per_image([own if n in band.fresh else None for n, own in enumerate(points)])


class Vibrations(Mover):
    """The frame is that of the centre, with the points of the step beside it."""

    logs_each_step = True
    forgets = "the forces measured so far"

    def make(self, options: Tree, atoms: Atoms, seed: int) -> NoisyVibrations:
        return NoisyVibrations(
            atoms, amplitude=options["amplitude"], symmetry_tolerance=options["symmetry_tolerance"] or None
        )

    def make_at(self, frame: Frame, options: Tree, atoms: Atoms, seed: int) -> NoisyVibrations:
        return self.make(options, atoms, seed)

    def iterate(self, vibrations: NoisyVibrations, options: Tree, steps: int) -> Iterator[bool]:
        return vibrations.irun(options["target_frequency_error"], steps)

    def frame(self, vibrations: NoisyVibrations, atoms: Atoms) -> Frame:
        centre = vibrations._centre()
        frame = common_frame(vibrations, centre) | {"converged": vibrations.converged()}
        first: list[_Point | None] = [(centre.positions, vibrations.results), None, None, None]
        frame |= _per_image(vibrations._points or first)
        if not vibrations.has_modes:
            return frame
        modes = vibrations.get_modes()
        energies = np.array([modes.get_free_energy(own) for own in (0.0, ROOM_TEMPERATURE_K)])
        return frame | {
            "frequencies": modes.frequencies,
            "frequencies_error": modes.frequencies_error,
            "frequencies_approximation": modes.approximation,
            "harmonic_energies": energies[:, 0],
            "harmonic_energies_error": energies[:, 1],
            "geometry_shift": modes.geometry_shift,
            "symmetry_operations": modes.symmetry_operations,
        }


def _band(optimizer: NoisyRelax) -> Band:
    assert isinstance(optimizer._task, Band)
    return optimizer._task


def _closest(atoms: Atoms) -> float:
    distances = atoms.get_all_distances(mic=atoms.pbc.any())
    return float(distances[np.triu_indices(len(atoms), 1)].min(initial=np.inf))


def _per_image(points: Sequence[_Point | None]) -> Frame:
    """Those that were not evaluated are blank."""
    rows = [own and {"positions": own[0], **own[1]} for own in points]
    first = next(row for row in rows if row)
    return {
        f"image_{name}": np.array([row[name] if row else np.nan * first[name] for row in rows])
        for name in ("positions", *_PER_IMAGE)
        if name in first
    }
