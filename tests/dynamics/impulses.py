"""The stationary energy of a harmonic well under a linear integrator, with no statistical error.

It is the sum, over all sources of randomness and over time, of the energy that follows one unit impulse.
"""

import numpy as np


class Impulses(np.random.Generator):
    """Stands in for both generators. Gives zeros, but for one number in the step that `chosen` is set for."""

    def __init__(self):
        super().__init__(np.random.PCG64(0))
        self.drawn, self.chosen = 0, -1

    def standard_normal(self, size):
        values = np.zeros(size)
        if 0 <= self.chosen - self.drawn < values.size:
            values.flat[self.chosen - self.drawn] = 1.0
        self.drawn += values.size
        return values


def stationary_mean(atoms, make_dynamics, observe, decay_steps, period=1):
    """An integrator whose steps differ repeats itself after `period` of them."""
    source = atoms.calc.rng = Impulses()
    # A nudge too small to count: a geometry that has not changed would not be evaluated again.
    atoms.positions += 1e-7
    dynamics = make_dynamics(source)
    if hasattr(dynamics, "beads"):
        dynamics.bead_positions += 1e-7 * np.arange(dynamics.beads)[:, None, None]
    dynamics.run(0)
    total = 0.0
    for _ in range(period):
        rest = dynamics.get_state()
        source.drawn, source.chosen = 0, -1
        dynamics.run(1)
        next_rest = dynamics.get_state()
        for chosen in range(source.drawn):
            dynamics.set_state(rest)
            atoms.calc.results = {}
            source.drawn, source.chosen = 0, chosen
            for _ in range(decay_steps):
                dynamics.step()
                total = total + observe(dynamics)
        dynamics.set_state(next_rest)
    return total / period
