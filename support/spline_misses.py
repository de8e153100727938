"""What it does to the results that the walk follows the splines, by weighting the same samples for each."""

from copy import deepcopy
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from ase import Atoms

from qmcforce.calculators import QMC
from qmcforce.calculators.qmc import last_evaluation
from qmcforce.estimates.results import as_results
from qmcforce.kernels.compiling import EntryPoint
from qmcforce.kernels.lanes import plain, splat, zeros
from qmcforce.meanfield.point_tables import values_of
from qmcforce.realspace.model import Model
from qmcforce.realspace.sampling.pack import Measure
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.vmc.response_scope import FollowingOrbitals
from qmcforce.realspace.vmc.tally import Tally
from qmcforce.runtime.parallel import Team
from qmcforce.wavefunctions.splines import add_values
from qmcforce.wavefunctions.trial import Trial


@EntryPoint
def _read_splines(splines, places, out):
    for n in range(len(places)):
        add_values(splines, None, places[n], splat(1.0, places), out[n])


def density_ratios(trial: Trial, positions: np.ndarray) -> np.ndarray:
    """(steps, walkers) |Ψ|² with the splines over that with the Gaussians, for a complex closed shell."""
    (steps, electrons, _, walkers), coefficients = positions.shape, trial.antisymmetric.by_function[0]
    places, out = zeros("vector", steps * electrons), zeros("complex", steps * electrons, electrons // 2)
    plain(places)[...] = positions.reshape(-1, 3, walkers)
    _read_splines(trial.splines[0], places, out)
    splined = (plain(out)[..., 0, :] + 1j * plain(out)[..., 1, :]).mT
    exact = values_of(trial.basis, len(coefficients), positions.mT.reshape(-1, 3)).T @ coefficients
    first, second = (
        np.linalg.slogdet(own.reshape(steps, 2, electrons // 2, walkers, -1).swapaxes(2, 3)).logabsdet
        for own in (splined, exact)
    )
    return np.exp(2 * (first - second).sum(axis=1))


def spline_misses(atoms: Atoms, calculator: QMC, steps: int) -> dict[str, float]:
    """The largest changes, in eV per atom and eV/Å, with their noise; and the scatter of that of ln|Ψ|²."""
    calculator.get_forces(atoms)
    state, run = last_evaluation(calculator)
    settings = run.settings.replace(optimize=calculator.diagnostics["optimize"])
    model = Model(system := state.system())
    following = FollowingOrbitals(system, settings, state.parameters, 1, Team())
    (splined,), every = model.with_splines(True).trials(state.parameters), []

    def sample(with_splines: bool) -> dict[str, np.ndarray]:
        walkers = deepcopy(state.ensembles)
        sampler = Sampler(model, state.parameters, walkers, 3, np.random.SeedSequence(0), None, Team())
        tally, walk = Tally(sampler, True, following.force_terms), sampler.run

        def reweighted(steps: int, measure: Measure, sink, *rest) -> None:
            def add(twist: int, thread: int, batch) -> None:
                every.append(ratios := density_ratios(splined, batch.positions))
                # These sums are over a whole batch, which is therefore one step.
                changed = {
                    "weights": ratios * batch.weights,
                    "following_sums": ratios[0] * batch.following_sums,
                }
                sink(twist, thread, SimpleNamespace(**vars(batch) | changed) if with_splines else batch)

            walk(steps, replace(measure, positions=True), add, longest=1)

        sampler.run = reweighted
        tally.take_steps(steps)
        return as_results(tally.estimate(final=True), system.volume, Team())

    first, second = sample(True), sample(False)
    return {
        "energy": abs(first["energy"] - second["energy"]) / len(atoms),
        "forces": float(np.abs(first["forces"] - second["forces"]).max()),
        "scatter": float(np.log(every).std()),
    }
