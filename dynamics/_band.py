"""ASE's nudged elastic band under noise: first the path, then its saddle point, and last the barrier."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import minimize_rotation_and_translation
from ase.calculators.singlepoint import SinglePointCalculator
from ase.geometry import find_mic

from qmcforce.dynamics import _coordinates
from qmcforce.dynamics._aim import LARGEST_ERROR, Aim, AskedError
from qmcforce.dynamics._barrier import Barriers, barriers_from
from qmcforce.dynamics._bonds import ModelHessian
from qmcforce.dynamics._evaluation import holding
from qmcforce.dynamics._landscape import Landscape
from qmcforce.dynamics._noise import NoiseFinder, Results
from qmcforce.dynamics._points import evaluate_each, nudge
from qmcforce.dynamics._pursuit import Pursuit
from qmcforce.dynamics._reaching import (
    SavedState,
    Steering,
    can_spawn,
    no_array,
    optimise_in_full,
    restore,
    spawn,
    state_of,
)
from qmcforce.dynamics._string import Course, String
from qmcforce.errors import InputError, QMCWarning

_PATH, _SADDLE, _BARRIER, _DONE = range(4)
_PATH_ERROR = 1.5  # times that of a stationary point


def _energy_of(results: Results) -> tuple[float, float]:
    """With its error. The forces of hot electrons are the slope of their free energy."""
    name = "free_energy" if "free_energy_error" in results else "energy"
    return results.get(name, 0.0), results.get(f"{name}_error", 0.0)


class Band:
    """It offers what a `Pursuit` does. `results` and the estimate are those of the highest image."""

    def __init__(self, neb: Any, reference: Any, barrier_error: float) -> None:
        self._neb, self._reference, self._barrier_error = neb, reference, barrier_error
        self.images: list[Atoms] = list(neb.images)
        _check(self.images, np.asarray(neb.k, dtype=float))
        self.atom_count = len(self.images[0])
        if neb.remove_rotation_and_translation:
            for earlier, later in pairwise(self.images):
                minimize_rotation_and_translation(earlier, later)
        self._landscapes = [Landscape(image) for image in self.images[1:-1]]
        self._finder, self._precision = NoiseFinder(), AskedError()
        self.forget()

    def forget(self) -> None:
        self._stage, self._string = _PATH, String(no_array(), no_array())
        self._summit: Pursuit | None = None
        self._bases: list[np.ndarray] = []
        self.image_results: list[Results] = [{} for _ in self.images]
        self._evaluated_at = self.geometry
        self.fresh: list[int] = []  # the images that the last step evaluated
        self.barriers, self._settled_for = Barriers(), (0.0, False)
        self._energies = np.zeros((0, 2, 3))  # each time, the values and the errors of the ends and the top

    @property
    def has_begun(self) -> bool:
        return bool(self._bases)

    @property
    def top(self) -> int:
        """The index of the highest inner image."""
        return self._string.top + 1

    @property
    def results(self) -> Results:
        return self.image_results[self.top]

    @property
    def has_given_up(self) -> bool:
        return self._summit is not None and self._summit.has_given_up

    @property
    def geometry(self) -> np.ndarray:
        return np.array([image.positions for image in self.images])

    @property
    def calculators(self) -> list[Any]:
        """One for each image. Ends that have none, and images that share one, get copies where they can."""
        if any(image.calc is None for image in self.images[1:-1]):
            raise InputError(
                "every inner image needs a calculator, on every rank: QMC calculators share out the images "
                "themselves, so NEB's parallel=True is not needed"
            )
        seen: list[Any] = []
        for image in (*self.images[1:-1], self.images[0], self.images[-1]):
            source = image.calc or self.images[1].calc
            is_taken = any(source is own for own in seen)
            image.calc = spawn(source, 1)[0] if is_taken and can_spawn(source) else source
            seen.append(image.calc)
        return [image.calc for image in self.images]

    def frames(self) -> Iterator[Atoms]:
        """The images where they were last evaluated, with those results. No calculation is started."""
        for image, positions, results in zip(
            self.images, self._evaluated_at, self.image_results, strict=True
        ):
            frame = image.copy()
            frame.positions = positions
            frame.calc = holding(frame, results)
            yield frame

    def residual(self, aim: Aim) -> tuple[float, float]:
        if self._summit is not None and self._summit.has_begun:
            return self._summit.residual(aim)
        course = self._course(aim)
        return course.force, course.force_error

    def lowest_curvatures(self, aim: Aim) -> tuple[np.ndarray, np.ndarray]:
        if self._summit is not None and self._summit.has_begun:
            return self._summit.lowest_curvatures(aim)
        return np.full(2, np.nan), np.full(2, np.nan)

    def best(self, aim: Aim) -> tuple[Atoms, np.ndarray, np.ndarray]:
        if self._summit is not None and self._summit.has_begun:
            return self._summit.best(aim)
        image = self.images[self.top]
        return image.copy(), np.full((len(image), 3), np.nan), np.zeros((3, 3))

    def settle(self, aim: Aim) -> tuple[np.ndarray, np.ndarray]:
        best, positions_error, cell_error = self.best(aim)
        self.images[self.top].positions = best.positions
        return positions_error, cell_error

    def is_found(self, aim: Aim) -> bool:
        return self._stage == _DONE

    def step(self, aim: Aim, steering: Steering) -> None:
        before, self.fresh = self.geometry, []
        try:
            if self._stage == _PATH:
                self._step_path(aim, steering)
            elif self._stage == _SADDLE:
                self._step_summit(aim, steering)
            else:
                self._measure_barriers(aim, steering)
        except BaseException:
            self._place(before)
            raise
        self.plan(aim)

    def plan(self, aim: Aim) -> None:
        if self._summit is not None:
            self._summit.plan(aim)
            if self._stage == _SADDLE and self._summit.is_found(aim):
                self._stage = _BARRIER
        if self._stage == _PATH:
            course = self._course(aim)
            # Over many images, noise alone would keep the largest force above fmax.
            if (
                course.force_error <= _PATH_ERROR * aim.error
                and course.force < aim.fmax + 2.5 * course.force_error
            ):
                self._string.learn()
                self._end_path(self._course(aim), aim)

    def is_outdated(self, aim: Aim) -> bool:
        """Whether the path was settled for a looser run, or for a band that has since been told to climb."""
        return self._stage != _PATH and (
            aim.fmax < self._settled_for[0] or self._neb.climb != self._settled_for[1]
        )

    def get_state(self) -> SavedState:
        return {
            "stage": self._stage,
            "geometry": self.geometry,
            "evaluated_at": self._evaluated_at,
            "string": self._string.get_state(),
            "precision": dict(vars(self._precision)),
            "bases": self._bases,
            "symmetries": self._landscapes[0].symmetries,
            "summit": None if self._summit is None else self._summit.get_state(),
            "image_results": self.image_results,
            "settled_for": list(self._settled_for),
            "energies": self._energies,
            "barriers": np.array(self.barriers),
            "calculators": [state_of(own) for own in self.calculators],
        }

    def set_state(self, state: SavedState) -> None:
        for calculator, own in zip(self.calculators, state["calculators"], strict=True):
            restore(calculator, own)
        self._stage, self._string, self._bases = state["stage"], String(**state["string"]), state["bases"]
        self.image_results, self._evaluated_at = list(state["image_results"]), state["evaluated_at"].copy()
        self.barriers, self._summit = Barriers(*state["barriers"]), None
        self._settled_for, self._energies = tuple(state["settled_for"]), state["energies"]
        self._precision = AskedError(**state["precision"])
        for landscape in self._landscapes:
            landscape.symmetries = state["symmetries"]
        if state["summit"] is not None:
            self._summit = self._climber(None)
            self._summit.set_state(state["summit"])
        self._place(state["geometry"])

    def _step_path(self, aim: Aim, steering: Steering) -> None:
        finest, signal, course = 0.95 * _PATH_ERROR * aim.error, None, None
        if self.has_begun:
            force, error = self.residual(aim)
            signal = max(force - 3.5 * error, 0.0)
            if aim.can_steer or error <= max(_PATH_ERROR * aim.error, signal / 2):
                self._string.learn()
                course = self._course(aim)
            self._go(
                self._string.positions + nudge(self._string.repeats) if course is None else course.positions
            )
        is_repeat, wanted = self.has_begun and course is None, aim.descent_error(finest, signal)
        steering.aim_at(wanted / self._precision.per_target)
        found = self._evaluate(range(1, len(self.images) - 1))
        pairs = list(zip(self._landscapes, found, strict=True))
        # Noise could hide a field from outside, and to let a free molecule drift a little does no harm.
        symmetries = min(
            0 if _coordinates.has_net_force(own) else _coordinates.symmetries_shown(landscape.atoms, own)
            for landscape, own in pairs
        )
        for landscape in self._landscapes:
            landscape.symmetries = min(landscape.symmetries, symmetries)
        if not self.has_begun:
            models = np.array([ModelHessian.of(own).whole for own in self.images[1:-1]])
            self._string = String(models, models / 4)
        forces, covariances, bases = zip(*(landscape.forces(own) for landscape, own in pairs), strict=True)
        self._bases = list(bases)
        self._string.choose_top(*np.transpose([_energy_of(own) for own in found]))
        means = np.array([basis @ (own @ basis) for basis, own in zip(bases, forces, strict=True)])
        variances = np.array(
            [np.sum(b * (own @ b)) / b.shape[1] for b, own in zip(bases, covariances, strict=True)]
        )
        if is_repeat:
            self._string.repeat(means, variances)
        else:
            self._string.arrive(
                course, np.array([own.position for own in self._landscapes]), means, variances
            )
        self._precision.note(wanted, np.sqrt(variances.max()))

    def _end_path(self, course: Course, aim: Aim) -> None:
        if course.force_error:
            self._go(course.positions)
        self._stage, self._settled_for = _BARRIER, (aim.fmax, bool(self._neb.climb))
        if course.is_at_end:
            warnings.warn(
                "The energy rises all the way to one end of the band, so there is no saddle point between "
                "the images, and the barrier is only the energy of the highest inner one",
                QMCWarning,
                stacklevel=2,
            )
        elif self._neb.climb:
            hint = course.tangents[self._string.top]
            self._stage, self._summit = _SADDLE, self._climber(hint)

    def _climber(self, hint: np.ndarray | None) -> Pursuit:
        return Pursuit(self.images[self.top], 1, self._reference, hint, is_bracketed=True)

    def _step_summit(self, aim: Aim, steering: Steering) -> None:
        assert self._summit is not None
        self._summit.step(aim, steering)
        self._record(self.top, self._summit.results)

    def _measure_barriers(self, aim: Aim, steering: Steering) -> None:
        """Energies that cannot be asked for to an error are computed again, a few times at most."""
        self.settle(aim)
        indices, wanted = [0, self.top, len(self.images) - 1], self._barrier_error / np.sqrt(2)
        computed = [own for own in indices if not isinstance(self.images[own].calc, SinglePointCalculator)]
        force_error = LARGEST_ERROR if steering.sets_energies else aim.error_of_one(8)
        if len(self._energies):
            force_error *= np.clip(wanted / max(self._energies[0, 1].max(), 1e-12), 0.2, 1.0)
        steering.aim_at(force_error, wanted)
        for index in indices:
            image = self.images[index]
            optimise_in_full(image.calc)  # so that the three are equally good
            if index not in computed:
                image.get_potential_energy()  # which fails if the stored one is for another geometry
                self._record(index, dict(image.calc.results))
        places = self.geometry
        self._place([own + nudge(len(self._energies)) * (n in computed) for n, own in enumerate(places)])
        self._evaluate(computed)
        self._place(places)
        found = np.transpose([_energy_of(self.image_results[n]) for n in indices])
        self._energies = np.concatenate([self._energies, [found]])
        excess = (0.0, 0.0) if self._summit is None else self._summit.excess_energy(aim)
        if barriers := barriers_from(self._energies, np.isin(indices, computed), wanted, excess):
            self._stage, self.barriers = _DONE, barriers

    def _evaluate(self, indices: Any) -> list[Results]:
        found = evaluate_each([self.images[index] for index in indices], self._finder)
        for index, results in zip(indices, found, strict=True):
            self._record(index, results)
        return found

    def _record(self, index: int, results: Results) -> None:
        self.image_results[index], self._evaluated_at[index] = results, self.images[index].positions
        self.fresh.append(index)

    def _course(self, aim: Aim) -> Course:
        springs = np.asarray(self._neb.k, dtype=float)
        return self._string.course(self._links, self._bases, springs, self._neb.climb, aim.maxstep)

    def _links(self, inner: np.ndarray) -> np.ndarray:
        first, last = self.images[0], self.images[-1]
        links = np.diff([first.positions.ravel(), *inner, last.positions.ravel()], axis=0)
        if first.pbc.any():
            return find_mic(links.reshape(-1, 3), first.cell, first.pbc)[0].reshape(links.shape)
        return links

    def _go(self, positions: np.ndarray) -> None:
        for landscape, position in zip(self._landscapes, positions, strict=True):
            landscape.position = position

    def _place(self, geometry: Any) -> None:
        for image, positions in zip(self.images, geometry, strict=True):
            image.positions = positions


def _check(images: list[Atoms], springs: np.ndarray) -> None:
    if len(images) < 3:
        raise InputError(f"a band needs an image between its two ends, and this has {len(images)} in all")
    if springs.shape != (len(images) - 1,) or not (springs > 0).all():
        raise InputError(f"a band of {len(images)} images needs {len(images) - 1} positive spring constants")
    for index, (earlier, later) in enumerate(pairwise(images)):
        if np.abs(earlier.positions - later.positions).max() < 1e-6:
            raise InputError(f"images {index} and {index + 1} are the same: call neb.interpolate() first")
