"""What ASE expects of any calculator, where its base class does not suit one with error bars and a log."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from typing import Any, Self, TextIO

from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError
from ase.outputs import Properties, all_outputs

from qmcforce.errors import InputError
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.progress import Progress

Path = str | os.PathLike[str]
Log = Path | TextIO | None
OUTPUT_ARGUMENTS = ("log", "directory", "label")


class ConventionalCalculator(Calculator):
    _team: Team
    _progress: Progress
    _log: Log = None
    directory: Any
    prefix: str | None

    def calculate_properties(self, atoms: Atoms, properties: Sequence[str]) -> Properties:
        """For `atoms.get_properties`. Unlike ASE's, it does not repeat a run whose results are at hand."""
        for name in properties:
            if name not in all_outputs:
                raise InputError(f"ASE has no property {name!r}; error bars are in calc.results")
            if name not in self.implemented_properties:
                raise PropertyNotImplementedError(f"{name} property not implemented")
        if self.calculation_required(atoms, properties):
            self.calculate(atoms, properties, self.check_state(atoms))
        return self.export_properties()

    def export_properties(self) -> Properties:
        """ASE refuses names that it does not know, such as those of the errors."""
        known = {name: value for name, value in self.results.items() if name in all_outputs}
        return Properties(copy.deepcopy(known))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A stream and a communicator cannot be copied, so they are shared."""
        memo |= {id(own): own for own in (self._team, self._log, self._progress)}
        twin = memo[id(self)] = copy.copy(self)
        twin.__dict__ = copy.deepcopy(self.__dict__, memo)
        return twin

    def _direct_output(self, **changes: Any) -> None:
        """Apply any of `OUTPUT_ARGUMENTS`. If one is bad, nothing changes."""
        directory, prefix = changes.get("directory", self.directory), self.prefix
        if not isinstance(directory, str | os.PathLike):
            raise InputError(f"directory must be a path, not {directory!r}")
        if "label" in changes:
            if not isinstance(label := changes["label"] or "", str | os.PathLike):
                raise InputError(f"label must be text, not {label!r}")
            folder, prefix = os.path.split(label)
            if folder and os.fspath(changes.get("directory", ".")) != ".":
                raise InputError(f"both directory and label={label!r} name a folder: give it once")
            directory = folder or directory
        log = changes.get("log", self._log)
        self._progress = Progress(_placed(log, directory) if self._team.is_root else None)
        self._log, self.directory, self.prefix = log, directory, prefix or None


def _placed(log: Log, directory: Path) -> Log:
    if not isinstance(log, str | os.PathLike) or log == "-" or os.path.isabs(log):
        return log
    try:
        os.makedirs(directory or ".", exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the directory {directory}: {error.strerror}") from None
    return os.path.join(directory, log)
