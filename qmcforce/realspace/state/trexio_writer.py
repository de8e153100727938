"""Write the orbitals of a determinant, or of a sum of them, as a TREXIO file."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qmcforce import __version__
from qmcforce.errors import InputError, RunError
from qmcforce.exchange.foreign import Determinants
from qmcforce.exchange.shells import shells_of
from qmcforce.exchange.trexio_file import HDF5_SUFFIXES, is_trexio, library
from qmcforce.realspace.parameters import DETERMINANT_ANSATZES, Orbitals
from qmcforce.runtime.files import naming_write_errors, replacing, reserve
from qmcforce.settings import Settings
from qmcforce.system import System
from qmcforce.system.slater_sets import is_slater
from qmcforce.system.tables import LOCAL, Potential, Term
from qmcforce.wavefunctions.forms.frames import canonical_frame
from qmcforce.wavefunctions.forms.multideterminant import Multideterminant
from qmcforce.wavefunctions.forms.slater import Slater

_Sets = tuple[list[np.ndarray], list[np.ndarray], Determinants | None]

# As in the specification's example: readers expect at least an s projector beside the local channel.
_EMPTY_CHANNEL = Term(0, 0, 1.0, 0.0)
# Upper bounds on what either back end writes.
_RECORD_BYTES, _BYTES_PER_NUMBER = 2**18, 32
_OWN_BASIS = "Orbitals in a Slater-type or an optimised basis cannot be exported: use a Gaussian one as it is"


def check_export(path: str | os.PathLike[str], settings: Settings, overwrite: bool) -> None:
    """Refuse whatever can be refused before a run."""
    library()
    if settings.ansatz not in DETERMINANT_ANSATZES:
        raise InputError(f"TREXIO holds determinants, and ansatz={settings.ansatz!r} is none: use 'sd'")
    if settings.backflow:
        raise InputError(
            "TREXIO has no place for backflow, and the orbitals are poorer without it: use save instead"
        )
    names = [settings.basis] if isinstance(settings.basis, str) else settings.basis.values()
    if settings.optimize_basis or any(map(is_slater, names)):
        raise InputError(_OWN_BASIS)
    if settings.twists not in (None, (1, 1, 1)):
        raise InputError(
            "Orbitals are exported at one twist, and this is a grid: use twist instead of twists"
        )
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists; choose another name, or ask to overwrite it")
    if os.path.lexists(path) and not (is_trexio(path) and os.path.isfile(path) == _is_hdf5(path)):
        raise InputError(
            f"{path} is not a TREXIO file of this kind, so it is not replaced; choose another name"
        )
    if os.path.isdir(path) and not all(map(_belongs_to_trexio, os.listdir(path))):
        raise InputError(
            f"the folder {path} holds other files too, so it is not replaced; choose another name"
        )
    try:
        tempfile.TemporaryFile(dir=Path(path).resolve().parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def write_trexio(path: str | os.PathLike[str], system: System, orbitals: Orbitals) -> None:
    """HDF5 if the name says so, and otherwise a folder of text files. A failure leaves the old file."""
    if orbitals.basis or any(map(is_slater, system.basis.values())):
        raise InputError(_OWN_BASIS)
    if orbitals.waves or system.twist_down or system.dimensions in (1, 2):
        raise InputError(
            "TREXIO is written for Gaussian orbitals at one twist, of a molecule or of a cell that repeats "
            "in all three directions: keep this wavefunction with save"
        )
    trexio = library()
    vectors, occupations, determinants = _complete_sets(system, orbitals)
    shells = shells_of(system.mol)
    order = np.concatenate([shell.rows for shell in shells])
    coefficients = (orbitals.mean_field.orbitals @ np.hstack(vectors))[order].T
    fields = _system_fields(system, orbitals.twist) | _ecp_fields(system) | _basis_fields(system)
    fields |= {
        "mo_type": "QMC",
        "mo_num": len(coefficients),
        "mo_coefficient": coefficients.real,
        "mo_occupation": np.concatenate(occupations),
        "mo_spin": np.repeat(np.arange(len(vectors)), vectors[0].shape[1]),
    }
    if np.iscomplexobj(coefficients):
        fields["mo_coefficient_im"] = coefficients.imag
    with naming_write_errors(path), replacing(path) as draft:
        _check_room(draft.parent, fields, determinants)
        try:
            with trexio.File(
                str(draft), "w", trexio.TREXIO_HDF5 if _is_hdf5(path) else trexio.TREXIO_TEXT
            ) as file:
                _write_fields(file, fields)
                if determinants is not None:
                    _write_determinants(file, determinants)
        except trexio.Error as error:
            raise RunError(f"cannot write {path}: {error.message}") from None


def _belongs_to_trexio(name: str) -> bool:
    """The text format has a file for each group and long list, and one more for the length of a list."""
    stem, _, suffix = name.partition(".")
    return not stem or (suffix in ("txt", "txt.size") and hasattr(library(), f"has_{stem}"))


def _check_room(folder: Path, fields: Mapping[str, Any], determinants: Determinants | None) -> None:
    """The library does not report a full disk: it leaves a truncated file, as if all were well."""
    numbers = sum(np.size(value) for value in fields.values())
    if determinants is not None:
        numbers += len(determinants.coefficients) * (3 + fields["mo_num"] // 32)
    with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
        reserve(trial, _RECORD_BYTES + _BYTES_PER_NUMBER * numbers)


def _is_hdf5(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in HDF5_SUFFIXES


def _complete_sets(system: System, orbitals: Orbitals) -> _Sets:
    """Orthonormal orbitals with the occupied ones first, and their occupations: for each spin or for both."""
    form, levels = orbitals.form_or_default(system.n_up, system.n_down), orbitals.mean_field.levels
    if type(form) not in _EXPORTS:
        raise InputError("TREXIO holds determinants, and this wavefunction is a geminal power or a Pfaffian")
    sets, by_spin, determinants = _EXPORTS[type(form)](form, levels)
    return sets, by_spin if len(sets) == 2 else [by_spin[0] + by_spin[1]], determinants


def _of_expansion(form: Multideterminant, levels: np.ndarray) -> _Sets:
    if form.coefficients.imag.any():
        raise InputError("TREXIO has no place for complex coefficients of determinants")
    sets = [np.hstack([own, canonical_frame(levels, own).empty]) for own in form.orbitals]
    coefficients = form.coefficients.real / np.linalg.norm(form.coefficients)
    return sets, form.occupations(len(levels)), Determinants(form.up, form.down, coefficients)


def _of_determinant(form: Slater, levels: np.ndarray) -> _Sets:
    by_spin = [(np.arange(len(levels)) < count).astype(float) for count in form.electrons]
    return _determinant_sets(form, levels), by_spin, None


_EXPORTS: dict[type, Callable[[Any, np.ndarray], _Sets]] = {
    Slater: _of_determinant,
    Multideterminant: _of_expansion,
}


def _determinant_sets(form: Slater, levels: np.ndarray) -> list[np.ndarray]:
    """One set if the down orbitals lie among the up ones."""
    up, down = (canonical_frame(levels, own) for own in (form.occupied[0], form.occupied[-1]))
    if np.linalg.norm(up.empty.conj().T @ down.occupied) > 1e-10:
        return [np.hstack([frame.occupied, frame.empty]) for frame in (up, down)]
    inner = canonical_frame(levels @ np.abs(up.occupied) ** 2, up.occupied.conj().T @ down.occupied)
    return [np.hstack([up.occupied @ inner.occupied, up.occupied @ inner.empty, up.empty])]


def _system_fields(system: System, twist: tuple[float, ...]) -> dict[str, Any]:
    fields = {
        "metadata_code_num": 1,
        "metadata_code": [f"qmcforce {__version__}"],
        "nucleus_num": len(system.symbols),
        "nucleus_label": list(system.symbols),
        "nucleus_charge": system.charges,
        "nucleus_coord": system.positions,
        "electron_num": system.n_electrons,
        "electron_up_num": system.n_up,
        "electron_dn_num": system.n_down,
        "pbc_periodic": int(system.periodic),
    }
    if system.cell is not None:
        fields |= dict(zip(("cell_a", "cell_b", "cell_c"), system.cell, strict=True))
        fields |= {"pbc_k_point_num": 1, "pbc_k_point": np.array(twist), "pbc_k_point_weight": np.ones(1)}
    return fields


def _ecp_fields(system: System) -> dict[str, Any]:
    if not system.ecp:
        return {}
    potentials = [Potential.from_pyscf(system.mol._ecp.get(symbol)) for symbol in system.symbols]
    local = [max([0, *(term.l for term in own.terms)]) + 1 for own in potentials]
    rows = [
        (atom, local[atom] if term.l == LOCAL else term.l, *term[1:])
        for atom, own in enumerate(potentials)
        for term in (*own.terms, *([] if any(term.l == 0 for term in own.terms) else [_EMPTY_CHANNEL]))
    ]
    names = ("ecp_nucleus_index", "ecp_ang_mom", "ecp_power", "ecp_exponent", "ecp_coefficient")
    return {
        "ecp_num": len(rows),
        "ecp_max_ang_mom_plus_1": local,
        "ecp_z_core": [own.core_electrons for own in potentials],
    } | dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


def _basis_fields(system: System) -> dict[str, Any]:
    shells = shells_of(system.mol)
    owners = np.repeat(np.arange(len(shells)), [len(shell.exponents) for shell in shells])
    # Readers that ignore the factors take the coefficients to be those of normalised primitives.
    norms = np.concatenate([system.mol.gto_norm(shell.l, shell.exponents) for shell in shells])
    return {
        "basis_type": "Gaussian",
        "basis_shell_num": len(shells),
        "basis_prim_num": len(owners),
        "basis_nucleus_index": [shell.atom for shell in shells],
        "basis_shell_ang_mom": [shell.l for shell in shells],
        "basis_shell_factor": np.ones(len(shells)),
        "basis_r_power": [0] * len(shells),
        "basis_shell_index": owners,
        "basis_exponent": np.concatenate([shell.exponents for shell in shells]),
        "basis_coefficient": np.concatenate([shell.weights for shell in shells]) / norms,
        "basis_prim_factor": norms,
        "ao_cartesian": int(system.mol.cart),
        "ao_num": int(system.mol.nao),
        "ao_shell": np.repeat(np.arange(len(shells)), [len(shell.rows) for shell in shells]),
        "ao_normalization": np.concatenate([shell.factors for shell in shells]),
    }


def _write_fields(file: Any, fields: Mapping[str, Any]) -> None:
    for name, value in fields.items():
        getattr(library(), f"write_{name}")(file, value.flatten() if isinstance(value, np.ndarray) else value)


def _write_determinants(file: Any, determinants: Determinants) -> None:
    trexio, count = library(), len(determinants.coefficients)
    bits = np.zeros((count, 2, 64 * trexio.get_int64_num(file)), np.uint8)
    for spin, strings in enumerate((determinants.up, determinants.down)):
        np.put_along_axis(bits[:, spin], strings, 1, axis=1)
    words = np.packbits(bits, axis=-1, bitorder="little").view("<i8").reshape(count, -1)
    trexio.write_determinant_list(file, 0, count, words)
    trexio.write_determinant_coefficient(file, 0, count, determinants.coefficients)
