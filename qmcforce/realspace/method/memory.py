"""What a real-space run needs of the machine."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qmcforce.kernels.lanes import SINGLE, WIDTH
from qmcforce.meanfield.models import has_periodic_dft, mesh_memory
from qmcforce.meanfield.response.cell_term import response_memory
from qmcforce.realspace.projection.projection import FEWEST_WALKERS
from qmcforce.realspace.projection.schemes import Scheme
from qmcforce.realspace.splining import spline_shape
from qmcforce.realspace.vmc.response_scope import has_whole_forces
from qmcforce.runtime.resources import require_memory
from qmcforce.settings import Settings
from qmcforce.system import System
from qmcforce.system.twists import Twist, spin_kpoints
from qmcforce.wavefunctions.spline_tables import table_bytes
from qmcforce.wavefunctions.wave_orbitals import WaveOrbitals


def check_memory(
    system: System,
    settings: Settings,
    threads: int,
    twists: Sequence[Twist],
    waves: WaveOrbitals | None = None,
) -> None:
    """Refuse a job whose largest arrays alone would not fit."""
    kpoint = max((twist.kpoint for twist in twists), key=np.any)
    complex_numbers, n_twists = bool(np.any(spin_kpoints(system, kpoint)) or waves), len(twists)
    n_electrons, n_functions = system.n_electrons, int(system.mol.nao)
    per_thread = WIDTH * n_electrons * (6 * n_functions + 2 * n_electrons)
    per_twist = n_functions * (6 * n_functions + 8 * threads * n_electrons)
    if settings.backflow:
        # The Jacobian and the basis's derivatives, and the optimiser's matrices over some 150 parameters.
        per_thread += WIDTH * n_electrons * (8 * n_functions + 21 * n_electrons)
        per_twist += threads * 300**2
    needed: float = (16 if complex_numbers else 8) * (
        threads * per_thread + n_twists * per_twist + 30 * n_functions**2
    )
    if waves or settings.splines:
        spins = len(waves.spins) if waves else 1 + system.is_unrestricted
        needed += (
            n_twists * spins * table_bytes(spline_shape(system, waves), system.n_up, complex_numbers, SINGLE)
        )
    if has_periodic_dft(system, settings.mean_field) and not waves:
        responds = settings.compute_forces and settings.orbital_response and has_whole_forces(settings)
        needed += (response_memory if responds else mesh_memory)(system, kpoint)
    require_memory(needed, "This job", "use fewer atoms, threads or twists, less vacuum, or a smaller basis")


def check_memory_for_paths(system: System, settings: Settings, populations: int, scheme: Scheme) -> None:
    """Refuse unbiased forces whose paths would not fit even with the fewest walkers and a short window."""
    if settings.estimator == "unbiased":
        time = (settings.projection_time_au or 1.0) * (2 if settings.method == "reptation" else 1)
        strides = populations * (settings.population or FEWEST_WALKERS) * scheme.strides(time)
        # A place and a kick for each electron.
        remedy = "use fewer twists or threads, a smaller population or a coarser step"
        require_memory(48 * system.n_electrons * strides, "Following the walk", remedy)
