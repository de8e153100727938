"""A density as a Gaussian cube file."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import ase.io.cube
import numpy as np
from ase import Atoms
from ase.units import Bohr

from qmcforce.errors import InputError
from qmcforce.runtime.files import replacing_text
from qmcforce.runtime.parallel import Team, world
from qmcforce.settings import suggestion

GRIDS = ("charge_density", "charge_density_error", "spin_density", "spin_density_error")
# Some readers keep a line in a buffer of 256 bytes, and take what is left for the next line.
_LONGEST_TITLE = 250


def write_cube(
    path: str | os.PathLike[str],
    results: Mapping[str, Any],
    name: str = "charge_density",
    *,
    comment: str = "",
    overwrite: bool = False,
    comm: Any = None,
) -> None:
    """Write a density from `observe`, or its error, in electrons per bohr³ as the format has it.

    Under MPI every rank of `comm` (by default the world) must call this, and the first one writes.
    """
    if name not in GRIDS:
        raise InputError(f"{name!r} is not a grid; {suggestion(str(name), GRIDS)}")
    if name not in results:
        raise InputError("These results have no density: ask `observe` for 'density'")
    team = world() if comm is None else Team(comm)
    team.on_root(lambda: _write(path, results, name, comment, overwrite))


def _write(
    path: str | os.PathLike[str], results: Mapping[str, Any], name: str, comment: str, overwrite: bool
) -> None:
    values = np.asarray(results[name]) * Bohr**3
    box = np.asarray(results["grid_steps"]) * np.array(values.shape)[:, None]
    atoms = Atoms(numbers=results["numbers"], positions=results["positions"], cell=box)
    approximation = f" (approximate: {results['approximation']})" if results["approximation"] else ""
    title = f"qmcforce {name} in electrons/bohr^3{approximation}. {comment}"
    # Escapes keep the user's text on its one line, whatever it holds.
    title = title.encode("unicode_escape").decode("ascii")[:_LONGEST_TITLE]
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists; choose another name, or ask to overwrite it")
    with replacing_text(path) as file:
        ase.io.cube.write_cube(file, atoms, values, results["grid_origin"], title)
