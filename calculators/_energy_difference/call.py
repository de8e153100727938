"""The public function."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from typing import Any

from ase import Atoms

from qmcforce.calculators import _lockstep
from qmcforce.calculators._ase_conventions import Log, Path
from qmcforce.calculators._claims import check_output, claimed
from qmcforce.calculators._energy_difference.campaign import Campaign
from qmcforce.calculators._energy_difference.output import as_contents, stored_records
from qmcforce.calculators._energy_difference.reaction import as_side, resolve
from qmcforce.calculators._energy_difference.record import PooledRuns, SpeciesRecord
from qmcforce.calculators._energy_difference.result import EnergyDifference, summarise
from qmcforce.calculators._energy_difference.settings import requested_settings, steps_of
from qmcforce.runtime.parallel import Team, world
from qmcforce.runtime.progress import Progress
from qmcforce.settings.values import POSITIVE
from qmcforce.store import difference_file


def energy_difference(
    reactants: Atoms | Sequence[Atoms],
    products: Atoms | Sequence[Atoms],
    *,
    target_error: float = 0.04,
    output: Path | None = None,
    resume: bool = False,
    log: Log = None,
    comm: Any = None,
    **settings: Any,
) -> EnergyDifference:
    """The energy of the products less that of the reactants, in eV, with a standard error of `target_error`.

    All species get the same settings, and each as many samples as make the whole cheapest. LRDMC and DMC are
    extrapolated to a step of zero, unless only one step is given.

    reactants, products
        Each an `Atoms` or a list of them. A structure that is repeated is computed once. Charge and spin
        come from the atoms' initial charges and magnetic moments.
    output = None, resume = False
        A file that keeps what is finished, and whether to go on from it, also to a lower `target_error`.
    log, comm, and any setting of `QMC` but those about forces, a gap, charge, spin or when to stop
        As for `QMC`.
    """
    team = world() if comm is None else Team(comm)
    _lockstep.share_world_with_ase(team)
    target = POSITIVE.check("target_error", target_error)
    check_output(output, resume)
    left, right = as_side(reactants, "reactants"), as_side(products, "products")
    requested = requested_settings(settings)
    agreed = _lockstep.agreed_atoms(team, left + right)
    species, common = resolve(agreed[: len(left)], agreed[len(left) :], requested)

    with claimed(output, resume, team, difference_file.read) as contents:
        progress = Progress(log if team.is_root else None)
        if output is not None and contents is not None:
            records, seed = stored_records(contents, species, common, output), contents["settings"]["seed"]
            progress.note(f"going on from {output}")
        else:
            records = [SpeciesRecord([PooledRuns() for _ in steps_of(common)]) for _ in species]
            seed = team.broadcast(secrets.randbits(48) if common.seed is None else common.seed)
        common = common.replace(seed=seed)

        def keep() -> None:
            if output is not None:
                team.on_root(lambda: difference_file.write(output, as_contents(species, records, common)))

        Campaign(species, records, common, team, progress, keep).run(target)
    return summarise(species, records, common, target)
