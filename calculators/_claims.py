"""An output that one run at a time may write, and that a later run goes on from."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

from qmcforce.errors import InputError
from qmcforce.runtime.files import PathLike, naming_write_errors, writable_target
from qmcforce.runtime.locks import FileLock
from qmcforce.runtime.parallel import Team
from qmcforce.store.tree import Tree


def check_output(output: Any, resume: bool) -> None:
    if not isinstance(output, str | os.PathLike | None):
        raise InputError(f"output must be a path, not {output!r}")
    if resume and output is None:
        raise InputError("resume needs an output to go on from")


@contextlib.contextmanager
def claimed(
    path: PathLike | None, resume: bool, team: Team, read: Callable[[PathLike], Tree]
) -> Iterator[Tree | None]:
    """Keeps other runs off the file, if there is one, and yields what an earlier run left in it."""
    with contextlib.ExitStack() as stack:

        def claim() -> Tree | None:
            if path is None:
                return None
            writable_target(path)
            with naming_write_errors(path):
                stack.enter_context(FileLock.guarding(path))
            if not os.path.exists(path):
                return None
            if not resume:
                raise InputError(f"{path} exists: go on from it with resume, or choose another output")
            return read(path)

        yield team.on_root(claim)
