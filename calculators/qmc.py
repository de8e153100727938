"""The ASE calculator."""

from __future__ import annotations

import copy
import math
import os
import secrets
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TextIO

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes

from qmcforce.errors import InputError, QMCWarning, RunError
from qmcforce.exchange.pyscf_objects import is_pyscf
from qmcforce.realspace.method.evaluation import Engine
from qmcforce.realspace.method.starting import can_carry
from qmcforce.realspace.state.following import check_atoms, check_fit
from qmcforce.realspace.state.importing import implied_settings, source_name
from qmcforce.realspace.state.snapshot import Snapshot
from qmcforce.realspace.state.trexio_writer import check_export, write_trexio
from qmcforce.runtime import resources
from qmcforce.runtime.parallel import Team, world
from qmcforce.runtime.progress import Progress
from qmcforce.settings import Settings, normalized
from qmcforce.store import wavefunction_file
from qmcforce.system import System, as_atoms, imported_tables
from qmcforce.system.tables import Tables

_STATE_VERSION = 1


class QMC(Calculator):
    """Quantum Monte Carlo energy, forces and stress, with error bars in `results`.

    The keyword arguments are those of docs/settings.md. One run serves all properties of a geometry. When
    the atoms move, the wavefunction and the walkers follow, and are reoptimised.
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "stress"]
    atoms: Atoms | None
    seed: int
    _lineage: tuple[int, ...]  # which spawned copy this is, of which copy, and so on

    def __init__(
        self, *, comm: Any = None, log: str | os.PathLike[str] | TextIO | None = None, **settings: Any
    ) -> None:
        self._team = world() if comm is None else Team(comm)
        settings, contents = _with_file(settings, self._team)
        self.settings = Settings.create(**settings)
        super().__init__()
        self.parameters.update(self.settings.as_dict())
        self.diagnostics: dict[str, Any] = {}
        self._history: dict[str, np.ndarray] = {}
        self._progress = Progress(log if self._team.is_root else None)
        self._snapshot: Snapshot | None = None
        self._threads = self.settings.threads or resources.available_threads(self._team)
        self._from_file, self._source = False, "the wavefunction"
        self._seed_streams()
        if contents is not None:
            self._start_from(contents)

    def set(self, **changes: Any) -> dict[str, Any]:
        """Change settings. The results are dropped; the wavefunction is kept where it still applies."""
        forgets = changes.get("wavefunction", "") is None and self._imported() is not None
        changes, contents = _with_file(changes, self._team)
        old, new = self.settings.as_dict(), self.settings.replace(**changes)
        changed = {name: value for name, value in new.as_dict().items() if value != old[name]}
        if not changed and contents is None and not forgets:
            return {}
        self.settings = new
        self.parameters.update(changed)
        self.reset()
        if forgets:
            self._snapshot = None
        if "threads" in changed:
            self._threads = new.threads or resources.available_threads(self._team)
            if self._snapshot is not None:
                self._snapshot = Snapshot.from_tree(
                    self._snapshot.to_tree(self._team), self._team, self._threads
                )
        if "seed" in changed:
            self._seed_streams()
        if contents is not None:
            self._start_from(contents)
        return changed

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        atoms = self.atoms if atoms is None else atoms
        if atoms is None:
            raise InputError("There are no atoms to calculate")
        if "stress" in properties and not atoms.pbc.any():
            raise PropertyNotImplementedError("A molecule has no stress: that needs a periodic cell")
        if not self.settings.compute_forces and {"forces", "stress"} & set(properties):
            raise PropertyNotImplementedError("Forces and stress are switched off by compute_forces=False")
        self.results = {}
        # Ranks that disagreed about the atoms would average different problems.
        atoms = self._team.broadcast(atoms.copy())
        system = self._system(atoms)
        last = self._usable_snapshot(system)
        key = (len(self._lineage), *self._lineage, self._evaluations, self._team.rank)
        engine = Engine(self.settings, self._threads, self._team, self._progress)
        outcome = engine.evaluate(system, last, np.random.SeedSequence(self.seed, spawn_key=key))
        self._evaluations += 1
        self._snapshot, self._from_file, self._history = outcome.snapshot, False, outcome.history
        self.atoms, self.results, self.diagnostics = atoms, outcome.results, outcome.diagnostics

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """What has changed since the last run. A molecule's box does not count."""
        changes = super().check_state(atoms, tol)
        return [change for change in changes if change != "cell" or atoms.pbc.any()]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the wavefunction, the walkers and the last results, for `QMC(wavefunction=path)`."""
        if self._snapshot is None:
            raise RunError("There is no wavefunction to save yet: calculate something first")
        contents = {
            "settings": self.settings.as_dict(),
            "seed": self.seed,
            "atoms": _atoms_tree(self.atoms),
            "results": dict(self.results),
            "diagnostics": self.diagnostics,
            "history": self._history,
            "wavefunction": self._snapshot.to_tree(self._team),
        }
        wavefunction_file.write(path, contents, self._team)

    def export_trexio(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the orbitals as TREXIO: HDF5 if `path` ends in .h5 or .hdf5, else a folder of text files."""
        snapshot = self._snapshot
        if snapshot is None:
            raise RunError("There are no orbitals to export yet: calculate something first")

        def write() -> None:
            check_export(path, self.settings, overwrite)
            write_trexio(path, snapshot.system(), snapshot.parameters.orbitals[0])

        wavefunction_file.on_root(self._team, write)

    def get_atoms(self) -> Atoms:
        """The last structure, or else that of `wavefunction`, with this calculator attached."""
        if self.atoms is not None or (last := self._snapshot) is None:
            return super().get_atoms()
        atoms = as_atoms(last.identity["symbols"], last.positions, last.cell)
        atoms.calc = self
        return atoms

    def spawn(self, n: int) -> list[QMC]:
        """`n` copies that start from this wavefunction and have independent random streams."""
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 0:
            raise InputError(f"spawn needs a whole number of copies, not {n!r}")
        children = [copy.copy(self) for _ in range(n)]
        for child in children:
            child.parameters, child.diagnostics = copy.copy(self.parameters), {}
            child.reset()
            child._lineage, child._evaluations, child._children = (*self._lineage, self._children), 0, 0
            self._children += 1
        return children

    @staticmethod
    def evaluate_many(calculators: Sequence[QMC], images: Sequence[Atoms]) -> None:
        """Bring each calculator up to date with its image, as for the beads of a ring.

        Under MPI, equal groups of ranks take different images, so their mean fields run side by side too.
        """
        pending = [
            (calculator, image)
            for calculator, image in zip(calculators, images, strict=True)
            if calculator.calculation_required(image, ["energy"])
        ]
        team = pending[0][0]._team if pending else Team()
        groups = math.gcd(team.size, len(pending))
        if groups == 1:
            for calculator, image in pending:
                calculator.calculate(image)
            return
        states = [calculator.get_state() for calculator, _ in pending]
        outcomes: dict[int, Any] = {}
        with team.split(groups) as group:
            for index in range(team.rank % groups, len(pending), groups):
                calculator, image = pending[index]
                outcomes[index] = calculator._evaluate_in(group, states[index], image)
        for share in team.gather(outcomes if team.rank < groups else {}):
            outcomes |= share
        for index, (calculator, image) in enumerate(pending):
            if isinstance(outcomes[index], Exception):
                raise outcomes[index]
            state, results, diagnostics = outcomes[index]
            calculator.set_state(state)
            calculator.atoms, calculator.results, calculator.diagnostics = image.copy(), results, diagnostics

    def _evaluate_in(self, group: Team, state: Mapping[str, Any], atoms: Atoms) -> Any:
        """The new state, results and diagnostics from a part of the ranks, or their error."""
        stand_in = copy.copy(self)
        stand_in._team = group
        stand_in.set_state(state)
        try:
            stand_in.calculate(atoms)
        except (InputError, RunError) as error:
            return error
        return stand_in.get_state(), stand_in.results, stand_in.diagnostics

    def get_state(self) -> dict[str, Any]:
        """All that `set_state` needs to continue exactly, as nested dictionaries of arrays and numbers."""
        return {
            "version": _STATE_VERSION,
            "seed": self.seed,
            "lineage": list(self._lineage),
            "evaluations": self._evaluations,
            "children": self._children,
            "wavefunction": None if self._snapshot is None else self._snapshot.to_tree(self._team),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        if state["version"] > _STATE_VERSION:
            raise InputError("This calculator state was written by a newer qmcforce: upgrade to use it")
        self.seed, self._lineage = int(state["seed"]), tuple(map(int, state["lineage"]))
        self._evaluations, self._children = int(state["evaluations"]), int(state["children"])
        stored, had_import = state["wavefunction"], self._imported() is not None
        self._snapshot = None if stored is None else Snapshot.from_tree(stored, self._team, self._threads)
        self._from_file = False
        if self._snapshot is not None and self._snapshot.has_imported_orbitals and not had_import:
            # The source is not at hand, so the state supplies the settings that it would have.
            implied, defaults, own = (
                implied_settings(self._snapshot),
                Settings().as_dict(),
                self.settings.as_dict(),
            )
            self.set(**{name: value for name, value in implied.items() if own[name] == defaults[name]})
        self.reset()

    def _seed_streams(self) -> None:
        given = self.settings.seed
        self.seed = self._team.broadcast(secrets.randbits(48) if given is None else given)
        self._lineage = ()
        self._evaluations = self._children = 0

    def _start_from(self, contents: Mapping[str, Any]) -> None:
        self._snapshot = Snapshot.from_tree(contents["wavefunction"], self._team, self._threads)
        self._from_file, self._source = True, contents["source"]

    def _imported(self) -> Tables | None:
        return None if self._snapshot is None else imported_tables(self._snapshot.identity)

    def _system(self, atoms: Atoms) -> System:
        """An imported basis serves its own atoms alone, so others are refused and do not start afresh."""
        last, imported = self._snapshot, self._imported()
        if last is None or imported is None:
            return System.from_atoms(atoms, self.settings)
        check_atoms(last, atoms, self._source)
        system = System.from_atoms(atoms, self.settings, imported)
        if last.identity != system.identity():
            raise InputError(wavefunction_file.mismatch(self._source, last.identity, system.identity()))
        # Copies are made to stand at other geometries, as the beads of a ring do.
        check_fit(last, system, self.settings, self._source, strict=not last.ensembles and not self._lineage)
        return system

    def _usable_snapshot(self, system: System) -> Snapshot | None:
        """Other atoms start afresh, unless the user asked for this wavefunction by name."""
        last, path = self._snapshot, self._source
        if last is None or (last.identity != system.identity() and not self._from_file):
            return None
        if last.identity != system.identity():
            raise InputError(wavefunction_file.mismatch(path, last.identity, system.identity()))
        if (self._from_file or last.has_imported_orbitals) and not can_carry(last, system, self.settings):
            warnings.warn(
                f"The orbitals in {path} belong to a distant geometry, or another twist or mean field, "
                "so only its Jastrow factor can be used",
                QMCWarning,
                stacklevel=2,
            )
        return last


def _with_file(given: Mapping[str, Any], team: Team) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The settings, completed from the wavefunction that they name or hold, and its contents."""
    if is_pyscf(source := given.get("wavefunction")):
        given = {**given, "wavefunction": None}  # settings are plain data
    elif (source := normalized(given).get("wavefunction")) is None:
        return dict(given), None
    contents = wavefunction_file.on_root(team, lambda: wavefunction_file.read(source))
    contents["source"] = source_name(source)
    return {**given, **wavefunction_file.inherited_settings(contents, given)}, contents


def _atoms_tree(atoms: Atoms | None) -> dict[str, Any] | None:
    if atoms is None:
        return None
    return {
        "numbers": atoms.numbers,
        "positions": atoms.positions,
        "cell": atoms.cell.array,
        "pbc": atoms.pbc,
    }
