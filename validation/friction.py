"""Does a carried wavefunction heat or cool the nuclei? Runs at 1 eV/Å, 0.5 fs and the default friction.

The path of a run is followed backwards, and the two forces at each point are compared.
"""

from __future__ import annotations

import argparse
import ast
import sys
import tempfile
import time
from functools import partial
from pathlib import Path as Folder
from typing import Any

import numpy as np
from ase import Atoms, units

from qmcforce.calculators import QMC
from qmcforce.calculators._ipi_noise import Thermostat
from qmcforce.calculators.ipi import IPIClient
from qmcforce.dynamics import PIOUD, SecondOrderLangevin
from support import heat
from support.cases import case, hydrogen
from support.ipi_server import serve

TIMESTEP, FRICTION = 0.5 * units.fs, 0.02 / units.fs
FRICTION_LIMIT, TEMPERATURE_LIMIT = 0.0005, 0.02
WHITENING = 1.3  # eV/Å
# The atoms for a seed, the temperature and the twist. The first two have 0.8 and 2.0 g/cm³.
STATES = {
    "dilute": (partial(hydrogen, 14, 1.5), 5000, None),
    "dense": (partial(hydrogen, 14, 1.105), 5000, "special"),
    "molecular": (partial(hydrogen, 14, 1.7, molecular=True), 1500, "special"),
    "h54": (partial(hydrogen, 54, 1.4), 5000, "special"),
    "water": (lambda _: case("water"), 1000, None),
}


class Clock:
    def __init__(self, steps: int) -> None:
        self._steps, self._started = steps, time.process_time()

    def __call__(self, step: int) -> None:
        if step and (step % max(self._steps // 10, 1) == 0):
            seconds = (time.process_time() - self._started) / step
            print(
                f"  step {step} of {self._steps}, {seconds:.2f} core-seconds each",
                file=sys.stderr,
                flush=True,
            )


def equilibrated(arguments: argparse.Namespace) -> tuple[Atoms, float]:
    make, temperature_K, twist = STATES[arguments.state]
    atoms, rng = make(arguments.seed), np.random.default_rng([arguments.seed, 0])
    settings = {"target_force_error": 1.0, "twist": twist, "threads": 1, "seed": arguments.seed}
    atoms.calc = QMC(**settings | ast.literal_eval(arguments.settings))
    SecondOrderLangevin(atoms, TIMESTEP, temperature_K=temperature_K, friction=15 * FRICTION, rng=rng).run(
        arguments.equilibration
    )
    return atoms, temperature_K


def moved(dynamics: Any, steps: int) -> tuple[list[dict[str, Any]], np.ndarray]:
    """The frames, and the random numbers that acted on the centroid."""
    frames, kicks, clock = [], [], Clock(steps)
    for _ in dynamics.irun(steps):
        frames.append(dynamics.results | {"positions": dynamics.atoms.get_positions()})
        if dynamics.nsteps:
            normal = dynamics.rng.latest
            kicks.append(normal[0] if normal.ndim == 3 else normal[None])
        clock(dynamics.nsteps)
    return frames, np.array(kicks)


def is_at_temperature(path: heat.Path, kicks: np.ndarray, friction: float, exact: float) -> bool:
    found = [heat.Measured(*np.divide(own, exact)) for own in heat.temperatures(path, kicks, friction)]
    plain = heat.Measured.of_series(np.sum(path.velocities**2, axis=1) / (path.thermal * exact))
    print(f"temperature over {exact:.3f} times the set one: kinetic {found[0]:.3f} (plainly {plain:.3f}),")
    print(f"configurational {found[1]:.3f}, at a whole friction of {friction * units.fs:.4f}/fs")
    print(f"friction by the ledger {heat.friction_by_ledger(path):+.5f}/fs", flush=True)
    return all(max(abs(own.value - 1), own.error) < TEMPERATURE_LIMIT for own in found)


def classical(atoms: Atoms, temperature_K: float, arguments: argparse.Namespace) -> bool:
    rng = heat.RecordingGenerator(np.random.PCG64([arguments.seed, 1]))
    frames, kicks = moved(
        SecondOrderLangevin(atoms, TIMESTEP, temperature_K=temperature_K, rng=rng), arguments.steps
    )
    path = heat.Path.of(atoms, TIMESTEP, temperature_K, frames)
    labels = [frame["forces_approximation"] for frame in frames]
    print(
        f"{np.mean([frame['samples'] for frame in frames]):.0f} samples a step; "
        f"approximations { {label: labels.count(label) for label in set(labels)} }"
    )
    holds = is_at_temperature(path, kicks, FRICTION + path.noise_friction, path.step_factor())
    frames = frames[-(arguments.back or arguments.steps) :]
    back = heat.replayed_backwards(atoms, frames[:-1], Clock(len(frames)))
    friction = heat.friction_by_reversal(
        *(heat.Path.of(atoms, TIMESTEP, temperature_K, own) for own in (frames[:-1], back))
    )
    print(f"friction by reversal {friction:+.5f}/fs")
    return holds and max(abs(friction.value), friction.error) < FRICTION_LIMIT


def ring(atoms: Atoms, temperature_K: float, arguments: argparse.Namespace) -> bool:
    """Its thermostat acts between the kicks, so the step size changes neither temperature."""
    rng = heat.RecordingGenerator(np.random.PCG64([arguments.seed, 1]))
    dynamics = PIOUD(atoms, TIMESTEP, temperature_K=temperature_K, beads=arguments.beads, rng=rng)
    frames, kicks = moved(dynamics, arguments.steps)
    path = heat.Path.of(atoms, TIMESTEP, temperature_K, frames)
    return is_at_temperature(path, kicks, FRICTION + path.noise_friction, 1.0)


class Recording(QMC):
    frames: list[dict[str, Any]]

    def calculate(self, *arguments: Any, **keywords: Any) -> None:
        super().calculate(*arguments, **keywords)
        self.frames.append(self.results | {"positions": self.atoms.get_positions()})
        self.clock(len(self.frames))


def through_ipi(atoms: Atoms, temperature_K: float, arguments: argparse.Namespace) -> bool:
    """One bead under the real i-PI's `cl` thermostat. The forces' noise is whitened."""
    state, atoms.calc = atoms.calc.get_state(), Recording(**atoms.calc.parameters)
    atoms.calc.set_state(state)
    atoms.calc.frames, atoms.calc.clock = [], Clock(arguments.steps)
    run = {"temperature_K": temperature_K, "timestep": TIMESTEP, "tau": 1 / (2 * FRICTION), "beads": 1}
    options = run | {"whiten": WHITENING, "seed": arguments.seed}
    thermostat = IPIClient(atoms, unix="unused", **options).thermostat_xml
    with tempfile.TemporaryDirectory() as folder:
        server = {"steps": arguments.steps, "temperature_K": temperature_K, "thermostat": thermostat}
        client = serve(Folder(folder), atoms, server, **options)
    path = heat.Path.of(atoms, TIMESTEP, temperature_K, atoms.calc.frames)
    # What the damping and the QMC force leave unexplained is i-PI's and the client's random numbers.
    kept, velocities = Thermostat(**run).damping(WHITENING**2 / atoms.get_masses().min()), path.velocities
    kicks = velocities[1:] - kept * velocities[:-1] - (1 + kept) / 2 * TIMESTEP * path.forces[1:-1]
    print(f"the client expects a heating of {client.heating_K / temperature_K:.1%}")
    return is_at_temperature(
        path, np.vstack([0 * kicks[:1], kicks])[:, None], -np.log(kept) / TIMESTEP, path.step_factor()
    )


def main() -> int:
    movers = {"langevin2": classical, "pioud": ring, "ipi": through_ipi}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("state", nargs="?", choices=STATES, default="dilute")
    parser.add_argument("--integrator", choices=movers, default="langevin2")
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--back", type=int, help="how many of the last steps to retrace (default: all)")
    parser.add_argument("--equilibration", type=int, default=60, help="steps at a high friction")
    parser.add_argument("--beads", type=int, default=4)
    parser.add_argument("--settings", default="{}", help="of the calculator, as a Python dictionary")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    return int(not movers[arguments.integrator](*equilibrated(arguments), arguments))


if __name__ == "__main__":
    sys.exit(main())
