"""VMC, LRDMC and DMC behind the `Method` seam."""

from __future__ import annotations

from typing import Any

from qmcforce.meanfield.models import check_mean_field
from qmcforce.realspace.method.ansatz import target_of
from qmcforce.realspace.method.evaluation import GeometryRun
from qmcforce.realspace.method.gap import check_gap
from qmcforce.realspace.method.promotion import check_promotion
from qmcforce.realspace.method.splines import check_splines
from qmcforce.realspace.method.states import check_state, evaluate_states
from qmcforce.realspace.method.twist_plan import check_twists
from qmcforce.realspace.projection.schemes import plan_projection
from qmcforce.realspace.state import following, importing, trexio_writer
from qmcforce.realspace.state.snapshot import Snapshot
from qmcforce.realspace.survey.dipole import dipole_results
from qmcforce.runtime.files import PathLike
from qmcforce.seams import Exchange, Method, Outcome, Run
from qmcforce.settings import Settings
from qmcforce.store.tree import Tree
from qmcforce.system import System


class RealSpaceExchange(Exchange):
    def read(self, source: Any) -> Snapshot:
        return importing.import_wavefunction(source)

    def implied_settings(self, state: Snapshot) -> dict[str, Any]:
        return importing.implied_settings(state) if state.has_imported_orbitals else {}

    def check_fit(self, state: Snapshot, system: System, run: Run) -> None:
        is_first = not state.ensembles and not run.origin.spawned
        following.check_fit(state, system, run.settings, run.origin.name, strict=is_first)

    def check_export(self, path: PathLike, settings: Settings, overwrite: bool) -> None:
        trexio_writer.check_export(path, settings, overwrite)

    def export(self, state: Snapshot, path: PathLike) -> None:
        trexio_writer.write_trexio(path, state.system(), state.parameters.orbitals[0])


class RealSpace(Method):
    exchange = RealSpaceExchange()
    has_dipole = True

    def check(self, system: System, settings: Settings) -> None:
        plan_projection(system, settings)
        target_of(system, settings)
        check_twists(system, settings)
        check_gap(system, settings)
        check_splines(system, settings)
        check_promotion(system, settings)
        check_state(system, settings)
        if not system.imported:
            check_mean_field(system, settings.mean_field)

    def evaluate(self, system: System, last: Snapshot | None, run: Run) -> Outcome:
        if run.settings.state:
            return evaluate_states(system, last, run)
        return GeometryRun(system, run).evaluate(last.lower[0] if last and last.lower else last)

    def load(self, tree: Tree, run: Run) -> Snapshot:
        return Snapshot.from_tree(tree, run.team, run.threads)

    def dipole(self, state: Snapshot, run: Run) -> dict[str, Any]:
        return dipole_results(state, run)

    def magnetic_moment(self, state: Snapshot) -> float:
        """Grand-canonical twists have electrons of their own."""
        counts = [own.electrons or state.identity["electrons"] for own in state.parameters.orbitals]
        moments = [n_up - n_down for n_up, n_down in counts]
        if len(set(moments)) == 1:  # the weights' rounding must not spoil a whole number
            return float(moments[0])
        return float(state.parameters.twist_weights @ moments)
