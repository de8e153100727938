"""One run from start or checkpoint to its end."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TextIO

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from qmcforce.errors import InputError, QMCWarning, RunError
from qmcforce.runs.frames import status_of
from qmcforce.runs.journal import Journal
from qmcforce.runs.movers import MOVERS
from qmcforce.runs.muting import MutableLog
from qmcforce.runtime.parallel import world
from qmcforce.runtime.progress import Progress
from qmcforce.runtime.signals import StopRequest
from qmcforce.store.run_reader import atoms_as_tree
from qmcforce.store.tree import Tree


@dataclass(frozen=True)
class Job:
    """What to compute. All of it is recorded in the run file, and checked on resuming."""

    atoms: Atoms
    method: str
    options: Tree
    # The calculator's settings, which the driver only records.
    settings: Tree = field(default_factory=dict)
    seed: int | None = None


class JobEnd(NamedTuple):
    dynamics: Any
    atoms: Atoms
    # All steps are taken, or the relaxation has converged.
    complete: bool
    # The signal that stopped the run, or 0.
    signal: int


def run_job(
    job: Job,
    make_calculator: Callable[[int, Any], Any],
    output: str | os.PathLike[str],
    steps: int,
    *,
    resume: bool = False,
    log: TextIO | None = None,
) -> JobEnd:
    """Run until step `steps`, recording every frame in `output`.

    `make_calculator(seed, log)` returns an ASE calculator. If it has a state that changes, it needs
    `get_state` and `set_state` for a resumed run to equal an undisturbed one.
    """
    team = world()
    _check(job, steps, make_calculator)
    mover = MOVERS[job.method]
    log = log if team.is_root else None
    description = {
        "method": job.method,
        "options": job.options,
        "settings": job.settings,
        "atoms": atoms_as_tree(job.atoms),
        "seed": job.seed,
    }
    with (
        Journal(output, description, resume, team) as journal,
        contextlib.closing(Progress(log)) as progress,
    ):
        calculator_log = MutableLog(log) if log is not None else None
        atoms = job.atoms.copy()
        resumed = journal.state is not None or journal.fallback is not None
        dynamics = _dynamics(job, atoms, lambda seed: make_calculator(seed, calculator_log), journal)
        if journal.fallback is not None and team.is_root:
            warnings.warn(
                f"{output} has no usable checkpoint, so the run goes on from its last whole frame, step "
                f"{dynamics.nsteps}. It will not equal an undisturbed run: the wavefunction, the random "
                f"numbers and {mover.forgets} start afresh",
                QMCWarning,
                stacklevel=2,
            )
        first = dynamics.nsteps
        progress.note(f"{f'resuming {output} at step {first}' if resumed else output}, seed {journal.seed}")

        complete, signal, kept = False, 0, first if resumed else None
        iterator = mover.iterate(dynamics, job.options, max(steps - first, 0))
        with contextlib.ExitStack() as stack:
            stop = None
            while not signal and (done := _advance(iterator, kept, output)) is not None:
                complete = done
                if stop is None:
                    # Only now, so that a signal need not wait for the long start from scratch.
                    stop = stack.enter_context(StopRequest(team))
                    if not mover.logs_each_step:
                        progress.phase(job.method)
                        if calculator_log is not None:
                            calculator_log.muted = True
                    if journal.fallback is not None:
                        journal.checkpoint(dynamics.get_state)
                if dynamics.nsteps == kept:
                    continue
                frame = mover.frame(dynamics, atoms)
                due = journal.append(frame)
                kept, signal = dynamics.nsteps, stop.agreed()
                if due or signal or complete or kept == steps:
                    journal.checkpoint(dynamics.get_state)
                status = status_of(frame, steps)
                if mover.logs_each_step:
                    progress.note(status)
                else:
                    progress.update((kept - first) / max(steps - first, 1), status)
        if complete:
            signal = 0
            for _ in iterator:  # lets a relaxation move to its estimate
                pass
        return JobEnd(dynamics, atoms, complete, signal)


def _dynamics(job: Job, atoms: Atoms, make_calculator: Callable[[int], Any], journal: Journal) -> Any:
    """At the start, at the journal's checkpoint, or failing that at its last frame."""
    mover, seed = MOVERS[job.method], journal.seed
    if (frame := journal.fallback) is not None:
        # The run's own seed would repeat the random numbers of its first steps.
        seed = int(np.random.default_rng([seed, int(frame["step"]), *b"fallback"]).integers(2**63))
    atoms.calc = make_calculator(seed)
    if journal.kept_settings:
        atoms.calc.set(**journal.kept_settings)
    if frame is not None:
        dynamics = mover.make_at(frame, job.options, atoms, seed)
        dynamics.nsteps = int(frame["step"])
    elif journal.state is not None:
        dynamics = mover.make(job.options, atoms, seed)
        dynamics.set_state(journal.state)
        journal.state = None
    else:
        mover.warm_up(atoms)
        dynamics = mover.make(job.options, atoms, seed)
    return dynamics


def _check(job: Job, steps: int, make_calculator: Callable[[int, Any], Any]) -> None:
    """Refuse bad arguments before a file is made or a force computed."""
    if steps < 1:
        raise InputError(f"steps must be positive, not {steps}")
    if job.method not in MOVERS:
        raise InputError(f"unknown method {job.method!r}: choose from {', '.join(MOVERS)}")
    trial = job.atoms.copy()
    trial.calc = make_calculator(0, None) if "reference" in job.options else SinglePointCalculator(trial)
    MOVERS[job.method].make(job.options, trial, 0)


def _advance(iterator: Any, kept: int | None, output: str | os.PathLike[str]) -> bool | None:
    try:
        return next(iterator, None)
    except (RuntimeError, ArithmeticError, ValueError) as error:
        if kept is None:
            raise
        raise RunError(
            f"step {kept + 1} failed: {error}. {output} keeps the frames up to step {kept}"
        ) from error
