"""Time the production sampler, statistics included: default Jastrow factor, one sweep per sample."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from ase import Atoms

from qmcforce import meanfield
from qmcforce.estimates.goal import Goal
from qmcforce.realspace.method.ansatz import in_ansatz
from qmcforce.realspace.method.precision import choose_precision
from qmcforce.realspace.method.refinements import refined
from qmcforce.realspace.model import Model
from qmcforce.realspace.parameters import Orbitals, Parameters
from qmcforce.realspace.sampling.ensemble import Ensemble
from qmcforce.realspace.sampling.pack import Measure
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.vmc.tally import produce
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.progress import Progress
from qmcforce.settings import Settings
from qmcforce.system import System


def make_sampler(atoms: Atoms, threads: int = 1, team: Team | None = None, **settings: Any) -> Sampler:
    """A molecule's cost depends on where its electrons are. A cell's does not, so its orbitals are random."""
    checked, team = Settings.create(**settings), team or Team()
    system = System.from_atoms(atoms, checked)
    twist, n, rng = settings.get("twist", (0.0, 0.0, 0.0)), system.mol.nao, np.random.default_rng(0)
    if system.periodic:
        orbitals = np.linalg.qr(
            rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if any(twist) else 0)
        )[0]
        field = meanfield.MeanField(orbitals, np.arange(n) / n, np.eye(n), 0.0, 0)
    else:
        field = meanfield.solve(system, "lda")
    model = Model(system)
    parameters = Parameters(model.starting_jastrow(True), (Orbitals(twist, 1.0, field),))
    parameters = in_ansatz(parameters, system, checked, False)[0]
    parameters = refined(parameters, model, checked, None)[0]
    model = model.in_precision(choose_precision(system, checked, parameters))
    model = model.with_splines(bool(checked.splines))
    ensemble = Ensemble.scattered(system, threads, rng)
    ensemble.step, ensemble.epsilon_squared = 0.37, 0.01
    seeds = np.random.SeedSequence(team.rank)
    sampler = Sampler(model, parameters, [ensemble], 1, seeds, ThreadPoolExecutor(threads), team)
    sampler.prepare(lambda: None)
    sampler.run(0, Measure(), lambda *_: None, settle=1 if system.periodic else 30)
    return sampler


def seconds_per_sample(sampler: Sampler, forces: bool, duration: float = 2.0) -> float:
    """Wall time, over a run that is lengthened until it takes about `duration`."""
    samples = 2 * sampler.samples_per_step
    while True:
        started = time.perf_counter()
        produce(sampler, Goal(forces, np.inf, np.inf, samples, np.inf), Progress())
        elapsed = sampler.team.broadcast(time.perf_counter() - started)
        if elapsed > 0.6 * duration:
            return elapsed / samples
        samples *= min(int(np.ceil(duration / elapsed)), 20)
