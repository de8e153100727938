"""Read a TREXIO file, following the specification in the library's `trex.org`."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from qmcforce.errors import InputError
from qmcforce.exchange.foreign import Determinants, Foreign, filled
from qmcforce.exchange.shells import ForeignShell, function_count
from qmcforce.exchange.trexio_file import library, stored_groups
from qmcforce.system import as_atoms
from qmcforce.system.tables import LOCAL, Potential

_OTHER_BASES = {"pw": "plane waves", "numerical": "numerical orbitals", "slater": "Slater-type orbitals"}


class _Fields:
    """A file's data by the names in the specification, such as "mo.coefficient"."""

    def __init__(self, file: Any, groups: set[str]) -> None:
        self._file, self._groups, self._library = file, groups, library()

    def has(self, name: str) -> bool:
        if name.partition(".")[0] not in self._groups:
            return False  # the library expects every group to exist, even if empty
        # A field that the installed library does not know yet counts as absent.
        test = getattr(self._library, f"has_{name.replace('.', '_')}", None)
        return test is not None and test(self._file)

    def read(self, name: str, *window: int) -> Any:
        group = name.partition(".")[0]
        if not self.has(name):
            partly = self.has(group)
            raise InputError(
                f"{name} is missing from the {group} group" if partly else f"the {group} group is missing"
            )
        value = getattr(self._library, f"read_{name.replace('.', '_')}")(self._file, *window)
        value = value[0] if window else value
        if isinstance(value, np.ndarray) and not np.isfinite(value).all():
            raise InputError(f"{name} holds numbers that are not finite")
        return value

    def get(self, name: str, default: Any) -> Any:
        return self.read(name) if self.has(name) else default

    def indices(self, name: str, count: int) -> np.ndarray:
        values = self.read(name)
        if ((values < 0) | (values >= count)).any():
            raise InputError(f"{name} has entries outside 0 to {count - 1}")
        return values


@contextlib.contextmanager
def _opened(path: str) -> Iterator[_Fields]:
    trexio, groups = library(), stored_groups(path)
    try:
        with trexio.File(
            path, "r", trexio.TREXIO_TEXT if os.path.isdir(path) else trexio.TREXIO_HDF5
        ) as file:
            yield _Fields(file, groups)
    except trexio.Error as error:
        raise InputError(f"the TREXIO file is damaged or incomplete ({error.message})") from None


def read_atoms(path: str) -> Atoms:
    with _opened(path) as fields:
        return as_atoms(_symbols(fields), fields.read("nucleus.coord"), _cell(fields))


def read_trexio(path: str) -> Foreign:
    with _opened(path) as fields:
        _check_gaussian(fields)
        symbols, cell = _symbols(fields), _cell(fields)
        shells, potentials = _shells(fields, len(symbols)), _potentials(fields, symbols)
        coefficients = fields.read("mo.coefficient")
        if fields.has("mo.coefficient_im"):
            coefficients = coefficients + 1j * fields.read("mo.coefficient_im")
        spins = fields.indices("mo.spin", 2) if fields.has("mo.spin") else np.zeros(len(coefficients), int)
        sets = [np.flatnonzero(spins == spin) for spin in np.unique(spins)]
        electrons = fields.read("electron.up_num"), fields.read("electron.dn_num")
        if min(electrons) < 0 or max(electrons) < 1:
            raise InputError(f"there are {electrons[0]} up and {electrons[1]} down electrons")
        read_determinants = _expansion if fields.has("determinant") or fields.has("csf") else _one_determinant
        return Foreign(
            symbols=symbols,
            positions=fields.read("nucleus.coord"),
            cell=cell,
            twist=np.zeros(3) if cell is None else _twist(fields),
            shells=shells,
            potentials=potentials,
            orbitals=[coefficients[own].T for own in sets],
            determinants=read_determinants(fields, sets, electrons),
        )


def _symbols(fields: _Fields) -> list[str]:
    if not fields.has("nucleus.label"):
        numbers = np.rint(fields.read("nucleus.charge") + fields.get("ecp.z_core", 0)).astype(int)
        labels = [
            chemical_symbols[number] if 0 < number < len(chemical_symbols) else "X" for number in numbers
        ]
    else:
        labels = fields.read("nucleus.label")
    symbols = [re.sub(r"[\d_].*", "", label.strip()).capitalize() for label in labels]
    for atom, symbol in enumerate(symbols):
        if not atomic_numbers.get(symbol):
            raise InputError(f"atom {atom} ({labels[atom]}) is not an element; ghost atoms are not supported")
    return symbols


def _cell(fields: _Fields) -> np.ndarray | None:
    if not fields.get("pbc.periodic", fields.has("cell.a") and fields.has("pbc.k_point")):
        return None
    return np.array([fields.read(f"cell.{axis}") for axis in "abc"])


def _twist(fields: _Fields) -> np.ndarray:
    if (count := fields.get("pbc.k_point_num", 1)) > 1:
        raise InputError(f"the orbitals belong to {count} k-points; write one file for each")
    return np.ravel(fields.get("pbc.k_point", np.zeros(3)))


def _check_gaussian(fields: _Fields) -> None:
    kind = fields.read("basis.type").strip()
    if kind.lower() != "gaussian":
        raise InputError(
            f"the basis is of {_OTHER_BASES.get(kind.lower(), 'an unknown kind')} (basis.type is {kind!r}), "
            "and only Gaussian orbitals are supported"
        )
    for name in ("basis.exponent_im", "basis.coefficient_im", "basis.oscillation_arg"):
        if np.any(fields.get(name, 0)):
            raise InputError(f"complex and oscillating Gaussians ({name}) are not supported")


def _shells(fields: _Fields, n_atoms: int) -> list[ForeignShell]:
    momenta, atoms = fields.read("basis.shell_ang_mom"), fields.indices("basis.nucleus_index", n_atoms)
    count = len(momenta)
    owners, exponents = fields.indices("basis.shell_index", count), fields.read("basis.exponent")
    weights = fields.read("basis.coefficient") * fields.get("basis.prim_factor", 1.0)
    weights = weights * fields.get("basis.shell_factor", np.ones(count))[owners]
    powers = fields.get("basis.r_power", np.zeros(count, int))
    kinds = fields.read("ao.cartesian_shell" if fields.has("ao.cartesian_shell") else "ao.cartesian")
    of_function = fields.indices("ao.shell", count)
    factors = fields.get("ao.normalization", np.ones(len(of_function)))
    shells = []
    for index, kind in enumerate(np.broadcast_to(kinds, count)):
        l, cartesian = int(momenta[index]), bool(kind)
        rows, own = np.flatnonzero(of_function == index), owners == index
        if l < 0 or len(rows) != function_count(l, cartesian):
            raise InputError(
                f"ao.shell gives shell {index} {len(rows)} functions, which does not fit a "
                f"{'Cartesian' if cartesian else 'spherical'} shell of angular momentum {l}"
            )
        radial = exponents[own], weights[own]
        shells.append(
            ForeignShell(int(atoms[index]), l, cartesian, *radial, rows, factors[rows], int(powers[index]))
        )
    return shells


def _potentials(fields: _Fields, symbols: list[str]) -> list[Potential]:
    potentials = [Potential()] * len(symbols)
    if fields.has("ecp.num") or np.any(fields.get("ecp.z_core", 0)):
        atoms, momenta = fields.indices("ecp.nucleus_index", len(symbols)), fields.read("ecp.ang_mom")
        local = fields.read("ecp.max_ang_mom_plus_1")[atoms]
        if ((momenta < 0) | (momenta > local)).any():
            raise InputError("ecp.ang_mom has entries outside 0 to ecp.max_ang_mom_plus_1")
        columns = [fields.read(f"ecp.{name}") for name in ("power", "exponent", "coefficient")]
        terms = np.column_stack([np.where(momenta == local, LOCAL, momenta), *columns])
        potentials = [
            Potential.of(core, terms[atoms == atom]) for atom, core in enumerate(fields.read("ecp.z_core"))
        ]
    # Programs differ in whether the core is taken off the charge.
    for atom, charge in enumerate(fields.get("nucleus.charge", ())):
        number, core = atomic_numbers[symbols[atom]], potentials[atom].core_electrons
        if not np.isclose(charge, [number, number - core]).any():
            cause = f"ecp.z_core is {core}" if fields.has("ecp.num") else "the ecp group is missing"
            cause = cause if charge else "ghost atoms are not supported"
            raise InputError(f"atom {atom} ({symbols[atom]}) has a charge of {charge:g}, and {cause}")
    return potentials


def _one_determinant(fields: _Fields, sets: list[np.ndarray], electrons: tuple[int, int]) -> Determinants:
    if fields.has("mo.occupation"):
        occupations = fields.read("mo.occupation")
    else:
        size = fields.read("mo.num")
        occupations, levels = np.zeros(size), fields.get("mo.energy", np.zeros(size))
        for own, count in zip((sets[0], sets[-1]), electrons, strict=True):
            occupations[own[np.argsort(levels[own], kind="stable")[:count]]] += 1
    return filled([occupations[own] for own in sets], electrons)


def _expansion(fields: _Fields, sets: list[np.ndarray], electrons: tuple[int, int]) -> Determinants:
    count = fields.read("determinant.num")
    words = np.ascontiguousarray(fields.read("determinant.list", 0, count), "<i8").reshape(count, 2, -1)
    coefficients = fields.read("determinant.coefficient", 0, count)
    if len(coefficients) != count:
        raise InputError(f"there are {count} determinants but {len(coefficients)} coefficients")
    bits = np.unpackbits(words.view(np.uint8), axis=-1, bitorder="little")
    if (bits.sum(axis=-1) != electrons).any():
        raise InputError(f"not every determinant has {electrons[0]} up and {electrons[1]} down electrons")
    up, down = (np.nonzero(bits[:, spin])[1].reshape(count, electrons[spin]) for spin in range(2))
    # With orbitals for each spin, the bits count either all of the file's orbitals or those of one spin.
    if len(sets) == 2 and np.isin(up, sets[0]).all() and np.isin(down, sets[1]).all():
        up, down = np.searchsorted(sets[0], up), np.searchsorted(sets[1], down)
    return Determinants(up, down, coefficients)
