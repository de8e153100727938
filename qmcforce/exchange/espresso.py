"""The orbitals that Quantum ESPRESSO's pw.x leaves in its folder PREFIX.save.

A grid of k-points becomes one twist of the supercell that has as many cells. All is in atomic units.
"""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import h5py
import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.units import Bohr
from scipy.io import FortranEOFError, FortranFile, FortranFormattingError

from qmcforce.errors import InputError
from qmcforce.exchange.foreign import filled
from qmcforce.wavefunctions.wave_orbitals import WaveBands, WaveOrbitals

_SUMMARY = "data-file-schema.xml"
_FAMILIES = ("ccecp", "bfd")
_NORM_ERROR = 1e-6


class _Point(NamedTuple):
    number: int  # of the file
    sign: int  # −1 if it is the stored one's image under time reversal
    offset: np.ndarray  # k less the twist, in the supercell's reciprocal vectors


@dataclass(frozen=True, eq=False)
class Espresso:
    atoms: Atoms  # the supercell
    twist: tuple[float, ...]
    ecp: dict[str, str]  # PySCF's names
    charge: int
    electrons: tuple[int, int]
    orbitals: WaveOrbitals


def is_espresso(path: Any) -> bool:
    return isinstance(path, str | os.PathLike) and (_folder(path) / _SUMMARY).is_file()


def read_supercell(path: str | os.PathLike[str]) -> Atoms:
    summary = _Summary(_folder(path))
    return summary.atoms().repeat(summary.grid()[0])


def read_espresso(path: str | os.PathLike[str]) -> Espresso:
    summary = _Summary(_folder(path))
    for flag, what in (("uspp", "ultrasoft"), ("paw", "PAW")):
        if summary.flag(f"algorithmic_info/{flag}"):
            raise InputError(f"it was made with {what} potentials, and QMC needs norm-conserving ones")
    if summary.flag("band_structure/noncolin"):
        raise InputError("its spins are not collinear, and electrons here are only up or down")
    converged = summary.output.findtext("convergence_info/scf_conv/convergence_achieved", "true")
    if converged.strip() != "true" and summary.root.findtext("input/control_variables/calculation") == "scf":
        raise InputError("pw.x did not converge")
    (sizes, twist, points), ecp = summary.grid(), summary.potentials()
    is_polarised, is_real = summary.flag("band_structure/lsda"), summary.flag("basis_set/gamma_only")
    stored = np.array([summary.numbers("occupations", own) for own in summary.levels])
    by_spin = np.split(stored[[own.number for own in points]], 1 + is_polarised, axis=1)
    total = round(len(points) * summary.numbers("band_structure/nelec")[0])
    if total % 2 and not is_polarised:
        raise InputError(f"its {total} electrons cannot be paired: set nspin = 2")
    n_up = round(by_spin[0].sum()) if is_polarised else total // 2
    electrons = n_up, total - n_up
    chosen = filled([(2 - is_polarised) * own.ravel() for own in by_spin], electrons)[: len(by_spin)]
    spins = []
    for label, (occupied,) in zip(("up", "dw") if is_polarised else ("",), chosen, strict=True):
        which, bands = np.divmod(occupied, by_spin[0].shape[1])
        used = [(own, bands[which == n]) for n, own in enumerate(points) if n in which]
        spins.append(tuple(_bands(summary.folder, label, *own, sizes, is_real) for own in used))
    if electrons[0] < electrons[1]:
        spins, electrons = spins[::-1], electrons[::-1]
    charge = round(len(points) * float(summary.root.findtext("input/bands/tot_charge", "0")))
    atoms = summary.atoms().repeat(sizes)
    return Espresso(atoms, twist, ecp, charge, electrons, WaveOrbitals(tuple(spins), is_real))


def _folder(path: str | os.PathLike[str]) -> Path:
    return Path(path).parent if Path(path).name == _SUMMARY else Path(path)


class _Summary:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            self.root = ElementTree.parse(folder / _SUMMARY).getroot()
        except (ElementTree.ParseError, OSError) as error:
            raise InputError(f"its {_SUMMARY} is damaged ({error})") from None
        self.output = self._find("output", self.root)
        self.levels = self.output.findall("band_structure/ks_energies")
        self.cell = np.array([self.numbers(f"atomic_structure/cell/a{n}") for n in (1, 2, 3)])

    def flag(self, name: str) -> bool:
        return self.output.findtext(name, "").strip() == "true"

    def numbers(self, name: str, parent: Any = None) -> np.ndarray:
        try:
            return np.array((self._find(name, parent).text or "").split(), float)
        except ValueError:
            raise InputError(f"the entry {name} of its {_SUMMARY} is not made of numbers") from None

    def atoms(self) -> Atoms:
        sites = self._find("atomic_structure/atomic_positions").findall("atom")
        positions = np.array([self.numbers(".", own) for own in sites])
        symbols = [_element(own.get("name", "")) for own in sites]
        return Atoms(symbols, positions * Bohr, cell=self.cell * Bohr, pbc=True)

    def potentials(self) -> dict[str, str]:
        """A UPF file does not say what it was made from, so its name must."""
        found = {}
        for species in self.output.findall("atomic_species/species"):
            name = species.findtext("pseudo_file", "")
            if not (family := next((own for own in _FAMILIES if own in name.lower()), None)):
                raise InputError(
                    f"QMC needs the semilocal form of its pseudopotential {name}, and has that only for "
                    "ccECP and BFD. Use one of those, with that word in the file's name"
                )
            found[_element(species.get("name", ""))] = family
        return found

    def grid(self) -> tuple[tuple[int, ...], tuple[float, ...], list[_Point]]:
        """Its sizes, the supercell's twist, and its points."""
        if not self.levels:
            raise InputError(f"its {_SUMMARY} has no k-points")
        unit = float(self._find("atomic_structure").get("alat", "nan"))
        stored = np.array([self.numbers("k_point", own) for own in self.levels]) @ self.cell.T / unit
        for signs in ((1,), (1, -1)):
            every = np.vstack([sign * stored for sign in signs])
            # Rounded before the remainder, so that a point just below a whole number counts as that.
            places = (every - every[0]).round(6) % 1
            sizes = np.array([len(np.unique(own.round(5))) for own in places.T])
            twist = (sizes * every[0]).round(9)
            twist = twist - np.rint(twist) + 0.0
            offsets = sizes * every - twist
            firsts = np.unique(np.rint(offsets) % sizes, axis=0, return_index=True)[1]
            if np.abs(offsets - np.rint(offsets)).max() < 1e-5 and len(firsts) == sizes.prod():
                whole = np.rint(offsets).astype(int)
                points = [_Point(n % len(stored), signs[n // len(stored)], whole[n]) for n in firsts]
                if self._has_equal_weights(points):
                    return tuple(sizes.tolist()), tuple(twist.tolist()), points
        raise InputError(
            f"its {len(stored)} k-points are not a whole grid. Run pw.x with one k-point, or with nosym = "
            ".true."
        )

    def _has_equal_weights(self, points: list[_Point]) -> bool:
        """Points that symmetry has reduced can look like a coarser grid."""
        weights = np.array([float(self._find("k_point", own).get("weight", "1")) for own in self.levels])
        counts = np.bincount([own.number for own in points], minlength=len(weights))
        declared = self.output.find("band_structure/starting_k_points/monkhorst_pack")
        is_whole = declared is None or np.prod([int(declared.get(f"nk{n}", "1")) for n in "123"]) == len(
            points
        )
        return bool(is_whole and np.allclose(weights / weights.sum(), counts / len(points), atol=1e-6))

    def _find(self, name: str, parent: Any = None) -> ElementTree.Element:
        if (found := (self.output if parent is None else parent).find(name)) is None:
            raise InputError(f"its {_SUMMARY} lacks the entry {name}")
        return found


def _element(label: str) -> str:
    """A species may have a suffix, as in Fe1 or C_up."""
    for symbol in (label[:2].capitalize(), label[:1].upper()):
        if atomic_numbers.get(symbol):
            return symbol
    raise InputError(f"its species {label!r} is no element")


def _bands(
    folder: Path, spin: str, point: _Point, chosen: np.ndarray, sizes: tuple[int, ...], is_real: bool
) -> WaveBands:
    stem = folder / f"wfc{spin}{point.number + 1}"
    path = next((own for own in map(stem.with_suffix, (".hdf5", ".dat")) if own.exists()), None)
    if path is None:
        raise InputError(f"it lacks {stem.name}.hdf5 or .dat: run pw.x without disk_io = 'none' or 'nowf'")
    try:
        indices, coefficients = _read_hdf5(path) if path.suffix == ".hdf5" else _read_records(path)
        coefficients = coefficients[chosen]
    except (OSError, KeyError, IndexError, ValueError, FortranEOFError, FortranFormattingError) as error:
        raise InputError(f"its {path.name} is damaged ({error})") from None
    if is_real:  # only one of each pair ±G is stored
        others = indices.any(axis=1)
        indices = np.vstack([indices, -indices[others]])
        coefficients = np.hstack([coefficients, coefficients[:, others].conj()])
    if not np.abs(coefficients @ coefficients.conj().T - np.eye(len(chosen))).max() < _NORM_ERROR:
        raise InputError(f"the orbitals in its {path.name} are not orthonormal")
    coefficients = coefficients if point.sign > 0 else coefficients.conj()
    return WaveBands(point.sign * indices.astype(int) * sizes + point.offset, coefficients)


def _read_hdf5(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with h5py.File(path, "r", locking=False) as file:
        return file["MillerIndices"][...], file["evc"][...].view(complex)


def _read_records(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with FortranFile(path) as file:
        file.read_record(np.uint8)
        n_bands = file.read_ints()[3]
        file.read_reals()
        return file.read_ints().reshape(-1, 3), np.array([file.read_record(complex) for _ in range(n_bands)])
