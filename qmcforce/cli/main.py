"""The entry point: picks the subcommand, and turns every way of ending into a message and a status."""

from __future__ import annotations

import argparse
import contextlib
import importlib
import io
import os
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, TextIO

from qmcforce import __version__
from qmcforce.cli.options import join_list_values, log_path
from qmcforce.errors import InputError, RunError
from qmcforce.settings import suggestion

# Each is a module of this package with add_arguments(parser) and execute(arguments) -> int.
SUBCOMMANDS = {
    "build": "write a starting structure of liquid or solid hydrogen",
    "run": "compute the energy, forces and stress of one structure",
    "difference": "compute a reaction or binding energy to a target error",
    "solve": "compute the energy of a Hamiltonian in a FCIDUMP file, or of a model",
    "fcidump": "write the integrals of a structure, or of a MODEL.toml, as a FCIDUMP file",
    "relax": "find a minimum or a saddle point with noisy forces",
    "path": "find a reaction path, its saddle point and its barrier",
    "vibrations": "compute harmonic frequencies, or a cell's phonons, to a target error",
    "md": "run Langevin or path-integral dynamics",
    "label": "compute energies, forces and stresses for a file of many frames",
    "report": "write one HTML page with the results, plots and warnings of a run",
    "extrapolate": "fit the energy and pressure of several sizes of cell to the limit of a large one",
    "export": "write the frames of a run file as extended XYZ",
    "observe": "sample densities, correlations, spin and polarisation, or compare two wavefunctions",
    "ipi": "serve forces to i-PI",
    "compile": "compile the kernels now, as before a batch job",
}

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
# How long a failed rank waits for the others to fail too before it aborts them.
_PATIENCE_SECONDS = 3.0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if {"-h", "--help", "--version"} & set(words):
        with contextlib.suppress(InputError):  # reported below
            return _execute(words, is_root=True)  # argparse answers and exits, without NumPy or MPI

    from qmcforce.runtime.parallel import world

    try:
        team = world()
    except InputError as error:
        _say(_diagnose(error)[1])
        return BAD_INPUT
    # A communicator of its own, so that waiting on it cannot pair up with a collective of the calculation.
    failures = team.comm.Dup() if team.size > 1 else None
    try:
        with (
            warnings.catch_warnings(),
            contextlib.redirect_stdout(sys.stdout if team.is_root else io.StringIO()),
        ):
            warnings.showwarning = partial(_show_warning, sys.stderr if team.is_root else io.StringIO())
            # ASE raises this on reading a file, but nothing here relies on its view of the ranks.
            warnings.filterwarnings("ignore", "MPI was initialized in ase.parallel")
            status = _execute(words, team.is_root)
            sys.stdout.flush()
        return status
    except (Exception, KeyboardInterrupt) as error:
        status, message = _diagnose(error)
    _flush_or_drop_output()
    if failures is not None and not _all_ranks_arrive(failures):
        _say(f"{message} (on rank {team.rank})")
        time.sleep(0.2)  # the launcher drops output that it has not forwarded by the abort
        team.comm.Abort(status)
    if team.is_root:
        _say(message)
    return status


def _execute(argv: list[str], is_root: bool) -> int:
    parser = _Parser(
        prog="qmcforce",
        description="Quantum Monte Carlo energies, forces and stress with error bars.",
        epilog="`qmcforce COMMAND --help` lists the options of a command.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"qmcforce {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    parsers = {
        name: commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
        )
        for name, purpose in SUBCOMMANDS.items()
    }
    name = argv[0] if argv else ""
    if name not in SUBCOMMANDS:
        if name and not name.startswith("-"):
            raise InputError(f"unknown command {name!r}; {suggestion(name, SUBCOMMANDS)}")
        parser.parse_args(argv[:1])  # answers --help and --version
        parser.error("the command must come first")
    module = importlib.import_module(f"qmcforce.cli.{name}")
    module.add_arguments(parsers[name])
    arguments = _parse(parsers[name], argv[1:])
    path = log_path(arguments)
    if path is None or not is_root:
        return module.execute(arguments)
    with _log_as_standard_error(path):
        return module.execute(arguments)


@contextlib.contextmanager
def _log_as_standard_error(path: str) -> Iterator[None]:
    from qmcforce.runtime.progress import LogFile

    with contextlib.ExitStack() as stack:
        if Path(path).is_fifo():
            stack.enter_context(open(path, "a"))  # or its reader would take the first line for the last
        log: Any = LogFile(path, partial(_show_warning, sys.stderr))
        stack.enter_context(contextlib.redirect_stderr(log))
        yield


def _parse(parser: argparse.ArgumentParser, words: list[str]) -> argparse.Namespace:
    arguments, extra = parser.parse_known_args(join_list_values(words))
    for word in extra:
        if word.startswith("--"):
            option = word.partition("=")[0]
            raise InputError(f"unknown option {option}; {suggestion(option, parser._option_string_actions)}")
    if extra:
        parser.error(f"unexpected argument {extra[0]!r}")
    return arguments


def _diagnose(error: BaseException) -> tuple[int, str]:
    """The exit status and the message."""
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, "qmcforce: interrupted"
    if isinstance(error, BrokenPipeError):
        cause = "the program reading the output closed it (broken pipe)"
    elif isinstance(error, MemoryError):
        cause = f"out of memory{f' ({error})' if str(error) else ''}; try fewer threads or a smaller system"
    elif isinstance(error, InputError | RunError | OSError):
        cause = str(error)
    else:  # a bug, and whoever mends it needs the traceback
        return FAILED, "".join(traceback.format_exception(error)).rstrip()
    return BAD_INPUT if isinstance(error, InputError) else FAILED, f"qmcforce: error: {cause}"


def _all_ranks_arrive(comm: Any) -> bool:
    """Whether every rank has failed, as on bad input; then all can leave without an abort's noise."""
    request = comm.Ibarrier()
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _flush_or_drop_output() -> None:
    try:
        sys.stdout.flush()
    except OSError:
        # Or Python would try again on leaving, and print a second complaint.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _show_warning(stream: TextIO, message: Warning | str, *_: Any, **__: Any) -> None:
    _say(f"qmcforce: warning: {' '.join(str(message).split())}", stream)


def _say(text: str, stream: TextIO | None = None) -> None:
    stream = stream or sys.stderr
    with contextlib.suppress(OSError):
        # On a terminal, a progress bar may be on the line.
        print(("\r\x1b[K" if stream.isatty() else "") + text, file=stream, flush=True)
