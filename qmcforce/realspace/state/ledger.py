"""The work of the change in the parameters between two geometries, which the forces know nothing of.

Along the straight line between them, ΔE = −F̄·ΔR + ḡ·Δθ, where the bars are means of the two ends and g is
the gradient by the parameters θ. The energy is bounded, so in the long run ḡ·Δθ is what the nuclei gain.
"""

from __future__ import annotations

import numpy as np

from qmcforce.realspace.model import Model
from qmcforce.realspace.optimize.footing import Footing
from qmcforce.realspace.parameters import Orbitals, Parameters
from qmcforce.realspace.state.snapshot import Snapshot


def parameter_work(
    last: Snapshot, now: Footing, parameters: Parameters, model: Model, follows: bool
) -> float:
    """ḡ·Δθ in hartree. If the force `follows` the predictor, the predictor's part is left out of Δθ."""
    if (then := last.footing) is None or not _have_same_parameters(then, now):
        return 0.0
    if now.forms and last.parameters.fillings != parameters.fillings:
        return 0.0
    twice = (then.by_coefficients + now.by_coefficients) @ (now.coefficients - then.coefficients)
    for twist, (before, after) in enumerate(zip(then.forms, now.forms, strict=True)):
        old, new = last.parameters.orbitals[twist], parameters.orbitals[twist]
        old_levels, new_levels = old.mean_field.levels, new.mean_field.levels
        if follows:
            transport = last.transport(old, new.mean_field, model.system)
            forth = before.carried(old_levels, new_levels, transport)
            back = after.carried(new_levels, old_levels, transport.conj().T)
        else:
            onwards, backwards = last.at_fixed_coefficients(old, new.mean_field, model.system)
            forth, back = before.rotated(onwards), after.rotated(backwards)
        old_functions = model.to_functions(Orbitals(old.twist, old.weight, old.mean_field, basis=new.basis))
        twice += np.vdot(then.by_tables[twist], before.towards(back, old_functions)).real
        twice -= np.vdot(now.by_tables[twist], after.towards(forth, model.to_functions(new))).real
    return float(twice - then.shared_noise) / 2


def _have_same_parameters(first: Footing, second: Footing) -> bool:
    shapes = [[own.coefficients.shape, *map(np.shape, own.by_tables)] for own in (first, second)]
    return shapes[0] == shapes[1]
