"""What AFQMC needs of the machine."""

from __future__ import annotations

import math
from typing import NamedTuple

from qmcforce.orbital.afqmc.plan import WalkPlan
from qmcforce.orbital.afqmc.tables import TAYLOR_ORDER
from qmcforce.orbital.afqmc.trials.choice import TrialChoice
from qmcforce.runtime.resources import ranks_per_host, require_memory
from qmcforce.seams import Run

_USUAL_STEP, _USUAL_GAP = 0.01, 1.0


class ProblemSize(NamedTuple):
    functions: int  # the orbitals with the core
    orbitals: int
    electrons: tuple[int, int]
    vectors: int
    differenced: int = 0  # the coordinates along which the Hamiltonian is differenced


def expected_vectors(functions: int, threshold: float) -> int:
    """About 6 for each function at 1e-5, and one and a half more for each further digit."""
    return min(
        math.ceil(functions * max(-1.5 * math.log10(threshold) - 1.4, 2)), functions * (functions + 1) // 2
    )


def needed_bytes(size: ProblemSize, choice: TrialChoice, run: Run, differentiates: bool) -> float:
    """For one rank. The factors count the arrays of each kind that exist at once."""
    step = min(run.settings.afqmc_timestep_au or [_USUAL_STEP])
    vectors, n = size.vectors * size.functions**2, size.orbitals
    plan = WalkPlan.make(run.settings, step, _USUAL_GAP, sum(size.electrons), vectors, run.threads)
    counts = size.electrons if choice.name == "uhf" else tuple(set(size.electrons))
    rotations, walker = sum(count * (n - count) for count in counts), sum(counts) * n
    matrices = 3 * rotations**2
    if choice.name == "uhf" or differentiates:
        matrices = 7 * rotations**2
    if choice.shape is not None:
        strings = math.prod(math.comb(choice.shape.orbitals, count) for count in choice.shape.electrons)
        matrices = 4 * rotations**2 + 40 * strings + 3 * vectors
        matrices += differentiates * (
            4 * (strings + n * choice.shape.reach) ** 2 + run.threads * plan.batch * strings
        )
    number = 2 if plan.precision.name == "double" else 1  # a complex one, in doubles
    total: float = 4 * vectors + matrices + 4 * number * plan.walkers * walker
    if differentiates:
        stored = size.differenced / 2 if size.differenced else 4.5
        islands = plan.batch // plan.island
        tape = (plan.steps + 1) * (n * n / 2 + (TAYLOR_ORDER + 2) * walker) * 16 * (1 + islands)
        total += (stored + 2) * vectors + run.threads * (
            (5 + 2 * islands) * vectors + 3 * rotations**2 + tape
        )
        total += number * plan.segments * walker * (plan.walkers + run.threads * plan.batch)
    return 8.0 * total


def check_memory(size: ProblemSize, choice: TrialChoice, run: Run, differentiates: bool) -> None:
    """Every rank has its own copy of everything."""
    remedy = "use a smaller basis or active_space, a larger frozen_core, fewer threads or ranks, or no forces"
    needed = ranks_per_host(run.team) * needed_bytes(size, choice, run, differentiates)
    run.team.on_root(lambda: require_memory(needed, "This AFQMC job", remedy))
