"""How hard the optimiser must work, which depends on how much the force feels the parameters' errors."""

from __future__ import annotations

from typing import NamedTuple

from qmcforce.realspace.optimize.jitter import AT_FIXED_ORBITALS, WITH_RESPONSE, Prior


class Regime(NamedTuple):
    samples_per_force_sample: float  # behind the parameters, in an optimisation from scratch
    prior: Prior
    measures_further_terms: bool  # of the force, while averaging, to learn what the parameters' noise does
    # The rest is for following the nuclei.
    fewest_samples: float
    spare_samples: float  # a second look at a force's further terms is dear, so a few more save time
    tolerated_signal: float  # the miss, over a step's noise, at which its samples still serve the result
    signal_doubt: float  # how far a miss must stand out from its own scatter
    feels_lag: bool


FORCE_AT_FIXED_ORBITALS = Regime(2.0, AT_FIXED_ORBITALS, False, 512, 0, 0.7, 0.0, True)
# A force that follows the orbitals depends far less on the parameters.
FORCE_WITH_FROZEN_ORBITALS = Regime(0.5, WITH_RESPONSE, True, 256, 160, 3.0, 12.0, False)
# But the noise of so many parameters raises the energy. This factor is on the plain force's samples.
FORCE_WITH_OPTIMISED_ORBITALS = FORCE_WITH_FROZEN_ORBITALS._replace(
    samples_per_force_sample=1.5, measures_further_terms=False, tolerated_signal=0.7
)
# So few samples meet a molecule's loose target that its orbitals, and the ledger, would be noisy. More cost
# little beside its mean field.
FORCE_OF_OPTIMISED_MOLECULE = FORCE_WITH_OPTIMISED_ORBITALS._replace(fewest_samples=2048)


def regime_of(has_force_terms: bool, optimises_orbitals: bool, periodic: bool) -> Regime:
    if not has_force_terms:
        return FORCE_AT_FIXED_ORBITALS
    if not optimises_orbitals:
        return FORCE_WITH_FROZEN_ORBITALS
    return FORCE_WITH_OPTIMISED_ORBITALS if periodic else FORCE_OF_OPTIMISED_MOLECULE
