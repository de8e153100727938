"""The ASE calculator."""

from __future__ import annotations

import copy
import inspect
import math
import secrets
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError, all_changes

from qmcforce import engine
from qmcforce.calculators import _lockstep
from qmcforce.calculators._ase_conventions import OUTPUT_ARGUMENTS, ConventionalCalculator, Log, Path
from qmcforce.calculators._differences import DifferenceWatch
from qmcforce.calculators._lda import LdaReference
from qmcforce.calculators._saved_results import ON_REQUEST, SavedResults, atoms_tree
from qmcforce.calculators._starting_point import check_atoms, check_identity, with_restart, with_wavefunction
from qmcforce.engine import FamilyState
from qmcforce.errors import InputError, RunError
from qmcforce.estimates.plausibility import check_plausible
from qmcforce.runtime import resources
from qmcforce.runtime.parallel import Team, world
from qmcforce.seams import Origin, Outcome, Run, State
from qmcforce.settings import Settings, describing
from qmcforce.store import wavefunction_file
from qmcforce.system import System, as_atoms, has_former_defaults, imported_tables
from qmcforce.system.tables import Tables

_STATE_VERSION = 1


class QMC(ConventionalCalculator):
    """Quantum Monte Carlo energy, forces and stress, with error bars in `results`.

    One run serves all three, and a molecule's dipole is sampled afterwards if it is asked for. When the
    atoms move, the wavefunction and the walkers follow, and are reoptimised. Units are ASE's, unless a name
    says otherwise. All arguments are keywords:

    comm = None: under an MPI launcher, all ranks
        An mpi4py communicator.
    log = None
        A stream, or a path to append to, for progress.
    directory = '.', label = None
        As in ASE. A relative `log` is put in the directory; no other file is written unasked.
    atoms = None
        Atoms to attach this calculator to.
    restart = None
        A file from `save`, as for `wavefunction`, that also supplies the geometry and the other settings.
    """

    implemented_properties: ClassVar[list[str]] = [
        "energy",
        "free_energy",
        "forces",
        "stress",
        "dipole",
        "density_matrix",
        "magmom",
    ]
    atoms: Atoms | None
    seed: int
    _lineage: tuple[int, ...]  # which spawned copy this is, of which copy, and so on
    _differences = DifferenceWatch()

    def __init__(
        self,
        *,
        comm: Any = None,
        log: Log = None,
        directory: Any = ".",
        label: Any = None,
        atoms: Atoms | None = None,
        restart: Any = None,
        **settings: Any,
    ) -> None:
        """The arguments are described with the class."""
        self._team = world() if comm is None else Team(comm)
        _lockstep.share_world_with_ase(self._team)
        if atoms is not None and not isinstance(atoms, Atoms):
            raise InputError(f"atoms must be an ase.Atoms, not {atoms!r}")
        if restart is None:
            settings, contents = with_wavefunction(settings, Settings.method, self._team)
        else:
            settings, contents = with_restart(settings, restart, self._team)
        self.settings = Settings.create(**settings)
        super().__init__()
        self.parameters.update(self.settings.as_dict())
        self.diagnostics: dict[str, Any] = {}
        self._history: dict[str, np.ndarray] = {}
        self._direct_output(log=log, directory=directory, label=label)
        self._last: FamilyState | None = None
        self._saved: SavedResults | None = None  # until the first calculation
        self._reused: SavedResults | None = None  # if the last results are those
        self._threads = self.settings.threads or resources.available_threads(self._team)
        self._origin = Origin()
        self._seed_streams()
        if contents is not None:
            self._start_from(contents)
        if restart is not None:
            self._return_to_last_geometry(atoms)
        if atoms is not None:
            atoms.calc = self

    def set(self, **changes: Any) -> dict[str, Any]:
        """Change settings. The results are dropped; the wavefunction is kept where it still applies.

        `log`, `directory` and `label` may be changed too, which drops nothing.
        """
        output = {name: changes.pop(name) for name in OUTPUT_ARGUMENTS if name in changes}
        forgets = changes.get("wavefunction", "") is None and self._imported() is not None
        changes, contents = with_wavefunction(changes, self.settings.method, self._team)
        old, new = self.settings.as_dict(), self.settings.replace(**changes)
        changed = {name: value for name, value in new.as_dict().items() if value != old[name]}
        if output:
            self._direct_output(**output)
        if not changed and contents is None and not forgets:
            return {}
        self.settings = new
        self.parameters.update(changed)
        self.reset()
        if forgets:
            self._last = self._saved = None
        if "threads" in changed:
            self._threads = new.threads or resources.available_threads(self._team)
            self._load(self._state_tree())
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
        self._refuse_what_cannot_be_had(atoms, properties)
        if set(properties).isdisjoint(ON_REQUEST) or self.calculation_required(atoms, ["energy"]):
            self._evaluate(atoms)
        assert self._last is not None
        method, state = engine.method_of(self.settings), self._last.state
        if "magmom" in properties:
            self.results["magmom"] = method.magnetic_moment(state)
        if "dipole" in properties and "dipole" not in self.results:
            _lockstep.meet(self._team, "sampling a dipole")
            saved = self._reused.dipole(self.settings) if self._reused else None
            self.results |= saved or method.dipole(state, self._run())
        if "density_matrix" in properties and "density_matrix" not in self.results:
            _lockstep.meet(self._team, "sampling a density matrix")
            self.results |= method.density_matrix(state, self._run())

    def _refuse_what_cannot_be_had(self, atoms: Atoms, properties: Sequence[str]) -> None:
        if "stress" in properties and not atoms.pbc.any():
            raise PropertyNotImplementedError("A molecule has no stress: that needs a periodic cell")
        if not self.settings.compute_forces and {"forces", "stress"} & set(properties):
            raise PropertyNotImplementedError("Forces and stress are switched off by compute_forces=False")
        if "dipole" in properties and atoms.pbc.any():
            raise PropertyNotImplementedError(
                "A periodic cell has no dipole, as that would depend on where the cell is cut. For a "
                "molecule set pbc=False; for a crystal's polarisation, use observe(calc, 'berry_phase')"
            )
        if "dipole" in properties and not engine.method_of(self.settings).has_dipole:
            raise PropertyNotImplementedError(f"method={self.settings.method!r} gives no dipole")
        if "density_matrix" in properties and not engine.method_of(self.settings).has_density_matrix:
            raise PropertyNotImplementedError(
                f"method={self.settings.method!r} gives no density matrix: use an orbital-space method, such "
                "as 'afqmc'"
            )

    def _evaluate(self, atoms: Atoms) -> None:
        self.results = {}
        (agreed,) = _lockstep.agreed_atoms(self._team, [atoms])
        system, method = self._system(agreed), engine.method_of(self.settings)
        last = self._usable_state(system)
        method.check(system, self.settings)
        saved = self._saved_outcome(agreed, last)
        outcome = saved or method.evaluate(system, last, self._run())
        self._evaluations += 1
        if not check_plausible(outcome.results, outcome.expectations, self.settings.refuse_implausible):
            outcome.diagnostics["plausible"] = False
        self._reused, self._saved = self._saved if saved else None, None
        self._last, self._history = FamilyState(self.settings.family, outcome.state), outcome.history
        self._origin = self._origin._replace(requested=False, in_full=False)
        # This rank's own atoms: the first rank's may differ by rounding, which would look like a move.
        self.atoms, self.results, self.diagnostics = atoms.copy(), outcome.results, outcome.diagnostics
        self._differences = self._differences.after(agreed.positions, self.results.get("forces_error"))

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """What has changed since the last run. A molecule's box does not count."""
        changes = super().check_state(atoms, tol)
        return [change for change in changes if change != "cell" or atoms.pbc.any()]

    def save(self, path: Path) -> None:
        """Write the wavefunction, the walkers and the last results, for `QMC(wavefunction=path)`."""
        if self._last is None:
            raise RunError("There is no wavefunction to save yet: calculate something first")
        _lockstep.meet(self._team, "saving a wavefunction")
        contents = {
            "settings": self.settings.as_dict(),
            "seed": seed_of_results(self),
            "atoms": atoms_tree(self.atoms),
            "results": dict(self.results),
            "diagnostics": self.diagnostics,
            "history": self._history,
            "wavefunction": self._state_tree(),
        }
        self._team.on_root(lambda: wavefunction_file.write(path, contents))

    def export_trexio(self, path: Path, overwrite: bool = False) -> None:
        """Write the orbitals as TREXIO: HDF5 if `path` ends in .h5 or .hdf5, else a folder of text files."""
        if self._last is None:
            raise RunError("There are no orbitals to export yet: calculate something first")
        _lockstep.meet(self._team, "exporting orbitals")
        exchange, state = engine.exchange_of(self._last.family), self._last.state

        def write() -> None:
            exchange.check_export(path, self.settings, overwrite)
            exchange.export(state, path)

        self._team.on_root(write)

    def get_atoms(self) -> Atoms:
        """The last structure, or else that of `wavefunction`, with this calculator attached."""
        if self.atoms is not None or self._last is None:
            return super().get_atoms()
        last = self._last.state
        atoms = as_atoms(last.identity["symbols"], last.positions, last.cell, last.identity.get("moments"))
        atoms.calc = self
        return atoms

    def spawn(self, n: int) -> list[QMC]:
        """`n` copies that start from this wavefunction and have independent random streams."""
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 0:
            raise InputError(f"spawn needs a whole number of copies, not {n!r}")
        children = [copy.copy(self) for _ in range(n)]
        for child in children:
            child.parameters, child.diagnostics, child._saved = copy.copy(self.parameters), {}, None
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
        _lockstep.agreed_atoms(team, [image for _, image in pending])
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
            calculator._origin = calculator._origin._replace(in_full=False)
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
            "wavefunction": self._state_tree(),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        if state["version"] > _STATE_VERSION:
            raise InputError("This calculator state was written by a newer qmcforce: upgrade to use it")
        self.seed, self._lineage = int(state["seed"]), tuple(map(int, state["lineage"]))
        self._evaluations, self._children = int(state["evaluations"]), int(state["children"])
        had_import = self._imported() is not None
        self._load(state["wavefunction"])
        self._origin, self._saved, self._reused = self._origin._replace(requested=False), None, None
        if self._last is not None and self._imported() is not None and not had_import:
            # The source is not at hand, so the state supplies the settings that it would have.
            implied = engine.exchange_of(self._last.family).implied_settings(self._last.state)
            defaults, own = Settings().as_dict(), self.settings.as_dict()
            self.set(**{name: value for name, value in implied.items() if own[name] == defaults[name]})
        self.reset()

    def _optimise_in_full(self) -> None:
        """At the next geometry. A wavefunction that only follows lags a little, which stiffens the forces."""
        self._origin = self._origin._replace(in_full=True)

    def _lda_reference(self, atoms: Atoms) -> LdaReference:
        """What the integrators call for `reference="lda"`."""
        return LdaReference(atoms, self._system, self.settings, self._team, self._threads)

    def _seed_streams(self) -> None:
        given = self.settings.seed
        self.seed = self._team.broadcast(secrets.randbits(48) if given is None else given)
        self._lineage = ()
        self._evaluations = self._children = 0

    def _run(self) -> Run:
        """For the next evaluation."""
        key = (len(self._lineage), *self._lineage, self._evaluations, self._team.rank)
        seeds = np.random.SeedSequence(self.seed, spawn_key=key)
        origin = self._origin._replace(spawned=bool(self._lineage))
        return Run(self.settings, self._team, self._threads, self._progress, seeds, origin)

    def _state_tree(self) -> dict[str, Any] | None:
        return None if self._last is None else self._last.to_tree(self._team)

    def _load(self, tree: dict[str, Any] | None) -> None:
        self._last = None if tree is None else FamilyState.from_tree(tree, self._run())

    def _start_from(self, contents: Mapping[str, Any]) -> None:
        self._load(contents["wavefunction"])
        self._origin = Origin(contents["source"], requested=True)
        self._saved = SavedResults.from_contents(contents)

    def _return_to_last_geometry(self, atoms: Atoms | None) -> None:
        """As ASE's calculators do on a restart, which moves the caller's atoms too."""
        assert self._last is not None
        self.atoms = (self.get_atoms() if self._saved is None else self._saved.atoms).copy()
        if atoms is not None:
            check_atoms(self._last.state.identity, atoms, self._origin.name)
            atoms.positions, atoms.cell = self.atoms.positions, self.atoms.cell

    def _saved_outcome(self, atoms: Atoms, last: State | None) -> Outcome | None:
        if self._saved is None or last is None:
            return None
        if (outcome := self._saved.outcome(atoms, self.settings, last)) is not None:
            self._progress.note(
                f"these results are those in {self._origin.name}, from seed {self._saved.seed}: "
                "give another seed for a new run"
            )
        return outcome

    def _imported(self) -> Tables | None:
        return None if self._last is None else imported_tables(self._last.state.identity)

    def _system(self, atoms: Atoms) -> System:
        """An imported basis serves its own atoms alone, so others are refused and do not start afresh."""
        if self._last is None or (imported := self._imported()) is None:
            return self._own_system(atoms)
        family, last = self._last
        check_atoms(last.identity, atoms, self._origin.name)
        system = System.from_atoms(atoms, self.settings, imported, has_former_defaults(last.identity))
        check_identity(last.identity, system.identity(), self._origin.name)
        engine.exchange_of(family).check_fit(last, system, self._run())
        return system

    def _own_system(self, atoms: Atoms) -> System:
        """A wavefunction from before today's defaults keeps its own, for as long as it serves."""
        if self._last is not None and has_former_defaults(identity := self._last.state.identity):
            system = System.from_atoms(atoms, self.settings, as_formerly=True)
            if system.identity() == identity:
                return system
        return System.from_atoms(atoms, self.settings)

    def _usable_state(self, system: System) -> State | None:
        """Other atoms or another family start afresh, unless the user asked for this wavefunction by name."""
        if self._last is None:
            return None
        (family, last), name = self._last, self._origin.name
        if self._origin.requested:
            check_identity(last.identity, system.identity(), name)
            if family != self.settings.family:
                raise InputError(f"{name} is for the {family} methods, not for {self.settings.method}")
        return last if (family, last.identity) == (self.settings.family, system.identity()) else None


QMC.__init__.__signature__ = describing.with_settings(QMC.__init__)  # type: ignore[attr-defined]
QMC.__doc__ = f"{inspect.getdoc(QMC)}\n{describing.docstring_section()}"


class LastEvaluation(NamedTuple):
    """What the observables may know of a calculator. `run` is that of its next evaluation."""

    state: State
    run: Run


def last_evaluation(calculator: QMC) -> LastEvaluation:
    if not isinstance(calculator, QMC):
        raise InputError(f"This needs a QMC calculator, such as atoms.calc, not {type(calculator).__name__}")
    if calculator.atoms is None or calculator._last is None or not calculator.results:
        raise InputError(
            "The calculator has no results with these settings: call atoms.get_potential_energy() first"
        )
    return LastEvaluation(calculator._last.state, calculator._run())


def seed_of_results(calculator: QMC) -> int:
    """Results that came from a file have that file's seed."""
    reused = getattr(calculator, "_reused", None)
    return reused.seed if reused and calculator.results else calculator.seed


def system_of(calculator: QMC, atoms: Atoms) -> System:
    """What the calculator would make of these atoms, at no cost."""
    return calculator._system(atoms)
