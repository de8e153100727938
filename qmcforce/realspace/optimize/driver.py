"""How many steps to take, with how many samples, and when to stop.

Noise in the parameters is noise in the forces, and raises the energy. So the final parameters rest on more
samples than the forces will, and on enough to keep that rise below a fixed amount per atom, and below
half of any error asked of the energy.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from ase.units import Hartree

from qmcforce.errors import RunError
from qmcforce.estimates.estimate import Estimate
from qmcforce.estimates.goal import Goal
from qmcforce.realspace.optimize.basis_parametrisation import BasisParametrisation
from qmcforce.realspace.optimize.footing import Footing
from qmcforce.realspace.optimize.gradient import Curvature, Gradient, Listener, is_thinned, sample_gradient
from qmcforce.realspace.optimize.linear import LINEAR
from qmcforce.realspace.optimize.parametrisation import Parametrisation, Step
from qmcforce.realspace.optimize.reconfiguration import RECONFIGURATION
from qmcforce.realspace.optimize.record import OptimisationRecord
from qmcforce.realspace.optimize.regime import regime_of
from qmcforce.realspace.optimize.safeguard import Quality, Safeguard, Visited
from qmcforce.realspace.optimize.window import Window
from qmcforce.realspace.parameters import Parameters
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.vmc.parameter_noise import ParameterNoise
from qmcforce.realspace.vmc.tally import ForceTerm, Tally
from qmcforce.runtime.progress import Progress

_STEP_RULES = {"sr": RECONFIGURATION, "linear": LINEAR}

# What noise may cost full steps, in hartree. Where this limit binds the steps are short, and lose about half.
_NOISE_PER_ATOM = 1.5e-3
_FEWEST_SAMPLES = 1024
_DAMPING, _MOMENTUM = 0.6, 0.5
_FEWEST_AVERAGED_STEPS, _MOST_AVERAGED_STEPS = 12, 300
_MOST_DESCENT_STEPS, _MOST_FOLLOWING_STEPS = 80, 8
# Along a trajectory the parameters remember about this many earlier geometries.
_MEMORY = 12
_LARGEST_GAIN = 0.7
_SAMPLES_PER_TWIST_FOR_TERMS = 4000


@dataclass(frozen=True, eq=False)
class Optimum:
    report: OptimisationRecord
    noise: ParameterNoise  # of the sampler's parameters
    next_parameters: Parameters  # where the next geometry should start
    curvature: Curvature | None = None
    tally: Tally | None = None  # samples already taken with the sampler's parameters
    history: Sequence[tuple[float, float, float]] = ()  # each step's energy, error and variance, in eV
    best: Quality | None = None  # of all the points that it has measured
    footing: Footing | None = None  # if it has only followed the nuclei


class Optimiser:
    """Minimises the energy of the sampler's wavefunction, and leaves the result in the sampler.

    The basis is optimised together with the orbitals, if it comes with its slopes.
    """

    _gradient: Gradient

    def __init__(
        self,
        sampler: Sampler,
        goal: Goal,
        progress: Progress,
        *,
        orbitals: bool,
        method: str = "sr",
        force_terms: Sequence[ForceTerm] = (),
    ) -> None:
        self._sampler, self._goal, self._progress = sampler, goal, progress
        self._orbitals, self._method = orbitals, _STEP_RULES[method]
        self._force_terms, self._damping = force_terms, _DAMPING
        self._regime = regime_of(bool(force_terms), orbitals, sampler.model.system.periodic)
        self._safeguard = Safeguard(has_cusps=sampler.parameters.jastrow.present)
        self._last_qualities: deque[Quality] = deque(maxlen=_FEWEST_AVERAGED_STEPS)
        self._position = np.zeros(0)
        self._report = OptimisationRecord()
        self._remembered = np.inf
        self._curvature: Curvature | None = None
        self._history: list[tuple[float, float, float]] = []
        self._recentre(orbitals)

    @property
    def report(self) -> OptimisationRecord:
        """What it has done so far."""
        return self._report

    @property
    def _best(self) -> Quality | None:
        return self._safeguard.best.quality if self._safeguard.best else None

    def run(self, earlier: OptimisationRecord, curvature: Curvature | None) -> Optimum:
        """The arguments come from the optimum at the last geometry, if there was one."""
        self._curvature = curvature
        if self._parametrisation.size:
            if earlier.iterations and earlier.converged and (optimum := self._follow(earlier)):
                return optimum
            self._from_scratch()
        return self._optimum(self._remembered, self._sampler.parameters)

    def _optimum(self, samples: float, next_parameters: Parameters) -> Optimum:
        """The sampler's parameters are worth so many samples."""
        noise = ParameterNoise(self._report.force_noise_share, self._report.stress_noise_share, samples)
        return Optimum(self._report, noise, next_parameters, self._curvature, None, self._history, self._best)

    def _from_scratch(self) -> None:
        """Descend with ever more samples, then average the parameters over a run of steps.

        It has converged when the mean gradient of that run promises no more than twice the gain that
        noise alone would. Until then the run slides on. If it ends much worse than the best point that it
        has seen, it goes back there for one more try with shorter steps, and otherwise stays there.
        """
        form = self._sampler.parameters.orbitals[0].form
        if self._orbitals and form and form.breaks_bonds:
            # Left to go first, the Jastrow factor would strain to break bonds, and be slow to give that up.
            self._recentre(orbitals=True, jastrow=0)
            self._descend(most_samples=_FEWEST_SAMPLES)
        # Then the Jastrow factor: it lowers the variance, and with it the cost of all that follows.
        per_atom, backflow = (
            self._sampler.parameters.jastrow.atom_terms.n_parameters,
            self._sampler.parameters.backflow,
        )
        later = per_atom + (backflow.free_directions().shape[1] if backflow else 0)
        shared = -later or None
        self._recentre(orbitals=False, jastrow=shared)
        self._descend(most_samples=_FEWEST_SAMPLES)
        if per_atom:
            # They make each step dear, so they join when the rest is near its minimum.
            self._recentre(self._orbitals, jastrow=shared)
            self._descend(most_samples=8 * _FEWEST_SAMPLES)
        self._recentre(self._orbitals)
        self._descend(most_samples=np.inf, fewest_samples=max(_FEWEST_SAMPLES, 4 * later))
        self._recentre(self._orbitals)
        for _ in range(2):
            self._report.converged, best = self._average(), self._safeguard.best
            if best is None or not self._safeguard.is_much_worse(Quality.typical(self._last_qualities), best):
                return
            self._take_back(best)
        self._report.converged = False

    def _follow(self, earlier: OptimisationRecord) -> Optimum | None:
        """Correct a wavefunction that is already close, as after a small move of the nuclei.

        Once a step is well within its own noise, its samples are good for the result too. That step is
        then kept for the next geometry. Returns None if no such step comes soon.
        """
        report, samples = self._report, self._following_samples(earlier)
        report.carry_on(earlier)
        for _ in range(_MOST_FOLLOWING_STEPS):
            step = self._measure(samples, remembered=_MEMORY * samples)
            report.excess_energy = max(step.signal, 0.0)
            doubt = self._regime.signal_doubt * step.noise / np.sqrt(self._parametrisation.size)
            signal = max(step.signal - doubt, 0.0)
            # Weigh what the parameters already know against the new samples, as a Kalman filter would.
            gain = float(np.clip(signal / (signal + step.noise + 1e-300), 2 / _MEMORY, _LARGEST_GAIN))
            taken, wanted = gain * self._trusted_share(step), self._following_samples(report)
            if signal <= self._regime.tolerated_signal * step.noise + 1e-12 and samples > wanted / 2:
                following = self._parametrisation.parameters(self._position + taken * step.change)
                footing = self._parametrisation.footing(
                    self._sampler.parameters, self._gradient, taken * step.shared_noise
                )
                # A miss that is larger than the noise makes the parameters worth fewer samples than the step.
                memory = min(2 / gain - 1, step.noise / signal if signal > 0 else np.inf)
                optimum = self._optimum((2 if self._regime.feels_lag else memory) * samples, following)
                return replace(optimum, tally=self._gradient.tally, footing=footing)
            self._move(taken * step.change)
            samples = wanted
        return None

    def _following_samples(self, report: OptimisationRecord) -> float:
        spare = 0.0 if self._goal.samples else min(report.force_samples / 4, self._regime.spare_samples)
        return max(self._regime.fewest_samples, report.force_samples + spare, report.energy_samples / _MEMORY)

    def _wanted_samples(self) -> float:
        report = self._report
        return max(
            _FEWEST_SAMPLES * _FEWEST_AVERAGED_STEPS,
            self._regime.samples_per_force_sample * report.force_samples,
            report.energy_samples,
        )

    def _descend(self, most_samples: float, fewest_samples: float = _FEWEST_SAMPLES) -> None:
        samples, velocity = float(fewest_samples), np.zeros(self._parametrisation.size)
        for _ in range(_MOST_DESCENT_STEPS if self._parametrisation.size else 0):
            rejected = self._report.rejected_steps
            step = self._measure(samples, remembered=samples, whole_forces=False)
            keep = rejected == self._report.rejected_steps and velocity @ step.gradients.mean(axis=0) < 0
            velocity = self._damping * self._bounded(step) + (_MOMENTUM * velocity if keep else 0)
            self._move(velocity)
            if step.signal <= step.noise + 1e-12:
                if 2 * samples > min(most_samples, self._wanted_samples() / self._averaged_steps()):
                    return
                samples *= 2

    def _averaged_steps(self) -> int:
        """Many small steps, since those in which Jastrow factor and orbitals must move together are slow."""
        wanted = self._wanted_samples()
        affordable = min((wanted / _FEWEST_SAMPLES) ** 0.72, wanted / self._parametrisation.size)
        return int(np.clip(affordable, _FEWEST_AVERAGED_STEPS, _MOST_AVERAGED_STEPS))

    def _average(self) -> bool:
        length, velocity, converged = self._averaged_steps(), np.zeros(self._parametrisation.size), False
        # The first steps of a long run slide out of the window before it is judged.
        least = length + (length - _FEWEST_AVERAGED_STEPS) // 3
        whole_forces = self._is_worth_whole_forces(self._wanted_samples() / length)
        window = Window(length, self._regime.prior, whole_forces)
        for count in range(1, 4 * length):
            rejected, wanted = self._report.rejected_steps, self._wanted_samples()
            if 2 * self._averaged_steps() < length:
                # The noise has fallen so far that steps of this run would have too few samples.
                return self._average()
            step = self._measure(wanted / length, remembered=wanted, whole_forces=whole_forces)
            if self._report.rejected_steps > rejected:
                window.clear()
                velocity[:] = 0
            push = (1 - _MOMENTUM / 2) * self._damping * self._bounded(step)
            if count <= least:
                velocity = _MOMENTUM * velocity + push
                self._move(velocity)
            else:
                # The test has failed, so a long valley lies ahead. Nesterov's steps gather speed in it.
                momentum = float(
                    np.clip(1 - 4 * self._parametrisation.size * length / wanted, _MOMENTUM, 1 - 2 / length)
                )
                velocity = momentum * velocity + push
                self._move(momentum * velocity + push)
            window.add(step, self._position, self._gradient.estimate)
            if count >= least and window.is_full and (converged := window.is_level(self._report)):
                break
        self._move(window.mean_position - self._position)
        return converged

    def _is_worth_whole_forces(self, samples: float) -> bool:
        """Their further terms are dear, and only show the parameters' noise, which may not matter."""
        matters = self._report.force_samples > self._wanted_samples() / 2
        is_cheap = samples > _SAMPLES_PER_TWIST_FOR_TERMS * len(self._sampler.ensembles)
        return not self._force_terms or (self._regime.measures_further_terms and matters and is_cheap)

    def _recentre(self, orbitals: bool, jastrow: int | None = None) -> None:
        model, parameters = self._sampler.model, self._sampler.parameters
        system, basis = model.system, None
        if orbitals and parameters.basis and parameters.basis.with_slopes:
            basis = BasisParametrisation(parameters.basis, model)
        # Eigenvectors can differ in sign between processors, and all ranks must use the same ones.
        parametrisation = Parametrisation(
            parameters, (system.n_up, system.n_down), orbitals, basis, self._method, jastrow
        )
        self._parametrisation = self._sampler.team.broadcast(parametrisation)
        self._position = np.zeros(self._parametrisation.size)
        # The new origin's orbitals are combinations of the old ones, and gradients must refer to them.
        self._sampler.use(self._parametrisation.parameters(self._position))

    def _bounded(self, step: Step) -> np.ndarray:
        return self._trusted_share(step) * step.change

    def _trusted_share(self, step: Step) -> float:
        """How much of the step is within the range of a linear change of Ψ."""
        longest = 0.1 + 0.03 * self._sampler.model.system.n_electrons
        return float(1 / max(1.0, np.sqrt(step.squared_length / longest), np.abs(step.change).max() / 2))

    def _move(self, change: np.ndarray) -> None:
        self._position = self._position + change
        self._sampler.use(self._parametrisation.parameters(self._position))

    def _measure(self, samples: float, remembered: float, whole_forces: bool = True) -> Step:
        """The step from here. If the last move did harm, it is taken back and the damping is halved."""
        sampler, report, self._remembered = self._sampler, self._report, remembered
        while True:
            started = time.monotonic()
            with np.errstate(invalid="ignore", over="ignore"):
                gradient, quality = self._sampled(samples, self._force_terms if whole_forces else ())
            estimate = gradient.estimate
            report.iterations += 1
            report.samples += estimate.samples
            finite = estimate.is_finite and gradient.is_finite
            recent = self._safeguard.recent
            if finite and not self._safeguard.is_much_worse(quality, recent):
                break
            if recent is None:
                raise RunError("The energy to optimise is not finite: check the geometry and the basis")
            self._take_back(recent)
        self._last_qualities.append(quality)
        walkers = [ensemble.electrons.copy() for ensemble in sampler.ensembles]
        if self._safeguard.remember(Visited(self._parametrisation, self._position, quality, walkers)):
            self._damping = min(1.1 * self._damping, _DAMPING)
        n = len(gradient.curvature.metric)
        if self._curvature is not None and len(self._curvature.metric) == n:
            most_steps = min(max(round(remembered / samples), _MEMORY * is_thinned(n)), 2 * _MEMORY)
            gradient = replace(gradient, curvature=self._curvature.joined(gradient.curvature, most_steps))
        self._curvature = gradient.curvature
        self._gradient = gradient
        step = sampler.team.broadcast(self._step(gradient, remembered))
        self._update_needs(estimate, step, time.monotonic() - started)
        energy, error = estimate.energy.value * Hartree, estimate.energy.error * Hartree
        self._history.append((energy, error, estimate.variance * Hartree**2))
        status = f"step {report.iterations}, {energy:.3f} ± {error:.2g} eV"
        self._progress.update(min(report.samples / (1.35 * self._wanted_samples()), 0.99), status)
        return step

    def _sampled(
        self, samples: float, force_terms: Sequence[ForceTerm], listener: Listener | None = None
    ) -> tuple[Gradient, Quality]:
        """This and `_step` are what changes if something else than the energy is minimised."""
        directions, orbitals = self._parametrisation.directions, bool(self._parametrisation.forms)
        wanted = self._goal.with_forces, self._method.needs_skewness
        gradient = sample_gradient(
            self._sampler, samples, directions, orbitals, *wanted, force_terms, listener
        )
        return gradient, Quality.of(gradient.estimate)

    def _step(self, gradient: Gradient, remembered: float) -> Step:
        return self._parametrisation.step(self._position, gradient, remembered)

    def _take_back(self, good: Visited) -> None:
        self._report.rejected_steps += 1
        self._damping = max(self._damping / 2, _DAMPING / 8)
        self._safeguard.recent = None
        for ensemble, electrons in zip(self._sampler.ensembles, good.walkers, strict=True):
            ensemble.electrons[...] = electrons
        if good.parametrisation is self._parametrisation:
            self._move(good.position - self._position)
        else:
            self._sampler.use(good.parametrisation.parameters(good.position))
            self._recentre(bool(self._parametrisation.forms), self._parametrisation.directions.shape[1])

    def _update_needs(self, estimate: Estimate, step: Step, seconds: float) -> None:
        report, goal = self._report, self._goal
        affordable = np.inf
        if np.isfinite(goal.seconds):
            affordable = estimate.samples * goal.seconds / self._sampler.team.broadcast(seconds)
        allowed = _NOISE_PER_ATOM * len(self._sampler.model.system.symbols)
        if goal.samples is None:
            allowed = min(allowed, goal.energy_error / 2)
        elif not goal.with_forces:
            allowed = min(
                allowed, estimate.energy.error * np.sqrt(estimate.samples / goal.samples) / 2 + 1e-9
            )
        needs = goal.samples_for_forces(estimate), step.noise * estimate.samples / allowed
        report.force_samples = _smoothed(report.force_samples, min(needs[0], affordable))
        report.energy_samples = _smoothed(report.energy_samples, min(needs[1], affordable))


def _smoothed(old: float, new: float) -> float:
    """A running geometric mean, which one wild step can at most double."""
    return float(np.sqrt(old * min(new, 4 * old))) if old > 0 else float(new)
