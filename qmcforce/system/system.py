"""The checked description of one geometry, in atomic units."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms
from ase.units import Bohr
from pyscf import gto
from pyscf.pbc import gto as periodic_gto

from qmcforce.errors import InputError, QMCWarning
from qmcforce.structure.images import measure_of, open_directions, pair_distances, reduced, repeats_of
from qmcforce.system import basis_sets, spins
from qmcforce.system.tables import Tables

if TYPE_CHECKING:
    from qmcforce.settings import Settings

_CLOSEST_APPROACH = 0.1 / Bohr
# In bohr. PySCF's cell has this much space where a slab or a wire is open, so that no function spans it.
_VACUUM = 60.0
_IMPORTED = "imported"


@dataclass(frozen=True, eq=False)
class System:
    """Nuclei, electrons, cell, basis and pseudopotentials. The arrays are not to be modified."""

    symbols: tuple[str, ...]
    positions: np.ndarray  # (N, 3), as given: never wrapped into the cell
    charges: np.ndarray  # (N,), nuclear charges less the pseudopotentials' cores
    n_up: int
    n_down: int  # at most n_up
    net_charge: int
    cell: np.ndarray | None  # (3, 3), rows as given, but zero in the directions that do not repeat
    lattice: np.ndarray | None  # (3, 3), the shortest right-handed vectors of the same lattice
    basis: dict[str, str]
    ecp: dict[str, str]  # all-electron elements are left out
    mol: Any  # PySCF's Mole, or its Cell on `lattice`
    imported: Tables | None = None  # the basis and pseudopotentials, where they have no names
    # Where each spin has its own orbitals, those that they start from. None under the former defaults.
    moments: tuple[float, ...] | None = ()
    twist_down: tuple[float, ...] | str | None = None
    open_size: float = 1.0  # the user's cell has this thickness or cross-section where it does not repeat

    @classmethod
    def from_atoms(
        cls, atoms: Atoms, settings: Settings, imported: Tables | None = None, as_formerly: bool = False
    ) -> System:
        """Describe `atoms`, or raise InputError with the reason why they cannot be run.

        `as_formerly` is for wavefunctions from before the bases for solids and the magnetic start.
        """
        _check_atoms(atoms)
        symbols = tuple(atoms.get_chemical_symbols())
        positions = atoms.positions / Bohr
        cell = _periodic_cell(atoms)
        lattice = None if cell is None else _checked_lattice(cell)
        _check_separations(symbols, positions, lattice)
        if cell is None:
            _check_no_twist(settings)
        else:
            _check_open_twists(settings, atoms.pbc)

        elements = sorted(set(symbols))
        if imported is None:
            ecp = basis_sets.choose_pseudopotentials(settings.ecp, elements)
            basis = basis_sets.choose_basis_sets(
                settings.basis, elements, ecp, cell is not None, not as_formerly, settings.state > 0
            )
        else:
            imported.check_names(settings)
            basis, ecp = dict.fromkeys(elements, _IMPORTED), dict.fromkeys(imported.ecp, _IMPORTED)
        tables = imported or Tables.named(basis, ecp)
        cores = _core_electrons(symbols, tables)
        charges = (atoms.numbers - np.array(cores)).astype(float)

        net_charge = _net_charge(atoms, settings.charge)
        n_electrons = round(charges.sum()) - net_charge
        if n_electrons < 1:
            raise InputError(
                f"A charge of {net_charge:+d} leaves no electrons: the neutral system has "
                f"{n_electrons + net_charge} outside its pseudopotentials"
            )
        if net_charge and atoms.pbc.any() and not atoms.pbc.all():
            raise InputError(
                f"A slab or a wire with a charge of {net_charge:+d} has an infinite energy: make it neutral, "
                "or set atoms.pbc = True for a neutralising background"
            )
        spin = spins.total_spin(atoms, settings, n_electrons)
        n_up = (n_electrons + spin) // 2
        moments = spins.starting_moments(atoms, settings, (n_up, n_up - spin), bool(imported), as_formerly)

        mol = _build_pyscf(symbols, positions, lattice, tables, net_charge, spin)
        if n_up > mol.nao:
            raise InputError(
                f"{n_up} electrons of one spin do not fit in {mol.nao} basis functions: "
                "check charge and spin, or choose a larger basis"
            )
        if cell is None and net_charge < 0 and imported is None:
            basis_sets.warn_of_compact_anion(settings.basis, basis)
        if cell is not None and net_charge:
            warnings.warn(
                f"The cell has a charge of {net_charge:+d}, so a uniform neutralising background is added. "
                "Energy and stress include it",
                QMCWarning,
                stacklevel=2,
            )
        electrons, size = (n_up, n_electrons - n_up), 1.0 if cell is None else _open_size(atoms, cell)
        plain = cls(symbols, positions, charges, *electrons, net_charge, cell, lattice, basis, ecp, mol)
        return replace(
            plain, imported=imported, moments=moments, twist_down=settings.twist_down, open_size=size
        )

    @classmethod
    def from_identity(
        cls, identity: dict[str, Any], positions: np.ndarray, cell: np.ndarray | None
    ) -> System:
        """The system that gave this `identity`, at a geometry that has been checked before."""
        symbols, basis, ecp = tuple(identity["symbols"]), identity["basis"], identity["ecp"]
        imported, (n_up, n_down) = imported_tables(identity), identity["electrons"]
        tables = imported or Tables.named(basis, ecp)
        charges = (Atoms(symbols).numbers - np.array(_core_electrons(symbols, tables))).astype(float)
        lattice, net_charge = (
            None if cell is None else _checked_lattice(cell),
            round(charges.sum()) - n_up - n_down,
        )
        mol = _build_pyscf(symbols, positions, lattice, tables, net_charge, n_up - n_down)
        moments, twist_down = (
            tuple(own) if isinstance(own := identity.get(name), list) else own
            for name in ("moments", "twist_down")
        )
        plain = cls(symbols, positions, charges, n_up, n_down, net_charge, cell, lattice, basis, ecp, mol)
        return replace(plain, imported=imported, moments=moments, twist_down=twist_down)

    @property
    def periodic(self) -> bool:
        return self.cell is not None

    @property
    def dimensions(self) -> int:
        """In how many directions it repeats."""
        return 0 if self.cell is None else int(self.cell.any(axis=1).sum())

    @property
    def is_unrestricted(self) -> bool:
        return bool(self.moments)

    @property
    def n_electrons(self) -> int:
        return self.n_up + self.n_down

    @property
    def functions_by_atom(self) -> np.ndarray:
        return np.diff(self.mol.aoslice_by_atom()[:, 2:]).ravel()

    @property
    def volume(self) -> float:
        """The volume of the user's cell, to which ASE refers the stress; zero for a molecule."""
        return 0.0 if self.lattice is None else measure_of(self.lattice) * self.open_size

    def with_electrons(self, electrons: tuple[int, int] | None) -> System:
        """The same object for the same numbers, so that what is cached for it is found again."""
        if electrons is None or electrons == (self.n_up, self.n_down):
            return self
        if electrons not in self._ions:
            mol, (n_up, n_down) = self.mol.copy(), electrons
            mol.charge, mol.spin = self.net_charge + self.n_electrons - n_up - n_down, n_up - n_down
            self._ions[electrons] = replace(self, n_up=n_up, n_down=n_down, net_charge=mol.charge, mol=mol)
        return self._ions[electrons]

    @functools.cached_property
    def _ions(self) -> dict[tuple[int, int], System]:
        return {}

    def identity(self) -> dict[str, Any]:
        """What a wavefunction must match to serve this system. Unchanged by a round trip through JSON."""
        down = self.twist_down
        optional = {
            _IMPORTED: self.imported and self.imported.to_json(),
            "moments": None if self.moments is None else list(self.moments),
            "twist_down": list(down) if isinstance(down, tuple) else down,
            "pbc": repeats_of(np.asarray(self.cell)).tolist() if self.dimensions in (1, 2) else None,
        }
        return {
            "symbols": list(self.symbols),
            "basis": dict(self.basis),
            "ecp": dict(self.ecp),
            "electrons": [self.n_up, self.n_down],
            "periodic": self.periodic,
        } | {name: value for name, value in optional.items() if value is not None}


def has_former_defaults(identity: dict[str, Any]) -> bool:
    """Whether it is of a system that was made `as_formerly`."""
    return "moments" not in identity


def imported_tables(identity: dict[str, Any]) -> Tables | None:
    return Tables.from_json(identity[_IMPORTED]) if _IMPORTED in identity else None


def as_atoms(
    symbols: Sequence[str],
    positions: np.ndarray,
    cell: np.ndarray | None,
    moments: Sequence[float] | None = None,
) -> Atoms:
    """From lengths in bohr."""
    cell = np.zeros((3, 3)) if cell is None else cell
    return Atoms(symbols, positions * Bohr, cell=cell * Bohr, pbc=cell.any(axis=1), magmoms=moments or None)


def _core_electrons(symbols: tuple[str, ...], tables: Tables) -> list[int]:
    return [tables.ecp[symbol][0] if symbol in tables.ecp else 0 for symbol in symbols]


def _check_atoms(atoms: Atoms) -> None:
    if len(atoms) == 0:
        raise InputError("The structure has no atoms")
    unknown = np.flatnonzero((atoms.numbers < 1) | (atoms.numbers > 118))
    if unknown.size:
        raise InputError(
            f"Atom {unknown[0]} is not a known element (atomic number {atoms.numbers[unknown[0]]})"
        )
    broken = np.flatnonzero(~np.isfinite(atoms.positions).all(axis=1))
    if broken.size:
        raise InputError(f"The coordinates of atom {broken[0]} are not finite: {atoms.positions[broken[0]]}")


def _periodic_cell(atoms: Atoms) -> np.ndarray | None:
    if not atoms.pbc.any():
        return None
    cell = np.where(atoms.pbc[:, None], atoms.cell.array / Bohr, 0.0)
    if not np.isfinite(cell).all():
        raise InputError("The cell vectors are not finite")
    sizes = np.linalg.svd(cell[atoms.pbc], compute_uv=False)
    if sizes.prod() <= 1e-10 * np.linalg.norm(cell[atoms.pbc], axis=1).prod():
        raise InputError(
            f"The periodic cell has no {('length', 'area', 'volume')[len(sizes) - 1]}: give an independent "
            "cell vector for each periodic direction, or set atoms.pbc = False for a molecule"
        )
    return cell


def _open_size(atoms: Atoms, cell: np.ndarray) -> float:
    """A vector that the user's cell lacks counts as 1 Å, as it does for ASE's `Cell.complete`."""
    if atoms.pbc.all():
        return 1.0
    size = measure_of(atoms.cell.array) / Bohr**3 / measure_of(cell)
    if not 1e-6 < size < np.inf:
        raise InputError(
            "The cell has no volume: let the vectors that do not repeat be zero, or point outwards"
        )
    return size


def _checked_lattice(cell: np.ndarray) -> np.ndarray:
    lattice = reduced(cell)
    shortest = np.linalg.norm(lattice[lattice.any(axis=1)], axis=1).min()
    if shortest < 3 * _CLOSEST_APPROACH:
        raise InputError(
            f"The cell has almost no volume: every atom overlaps its own image, {shortest * Bohr:.3g} Å away"
        )
    return lattice * np.sign(np.linalg.det(lattice + open_directions(lattice)))


def _check_separations(symbols: tuple[str, ...], positions: np.ndarray, lattice: np.ndarray | None) -> None:
    first, second = np.triu_indices(len(symbols), 1)
    distances = pair_distances(positions, lattice, within=_CLOSEST_APPROACH)[first, second]
    if distances.size and distances.min() < _CLOSEST_APPROACH:
        i, j = first[distances.argmin()], second[distances.argmin()]
        images = "" if lattice is None else ", counting periodic images"
        raise InputError(
            f"Atoms {i} ({symbols[i]}) and {j} ({symbols[j]}) overlap: "
            f"they are {distances.min() * Bohr:.3g} Å apart{images}"
        )


def _check_no_twist(settings: Settings) -> None:
    twist = settings.twist
    twisted = isinstance(twist, str) or (twist is not None and np.any(twist))
    if twisted or settings.twists is not None or settings.twist_down is not None:
        raise InputError("A twist needs a periodic cell, and this is a molecule: remove twist and twists")


def _check_open_twists(settings: Settings, pbc: np.ndarray) -> None:
    if settings.twist == "special" and not pbc.all():
        raise InputError(
            "twist='special' is for a cell that is filled with matter: use 'baldereschi' or a grid"
        )
    for name, plain in (("twist", 0), ("twist_down", 0), ("twists", 1)):
        value = getattr(settings, name)
        if isinstance(value, tuple) and (np.array(value)[~pbc] != plain).any():
            raise InputError(
                f"{name}={value} must be {plain} in the directions that do not repeat (pbc={pbc.tolist()})"
            )


def _net_charge(atoms: Atoms, requested: int | None) -> int:
    on_atoms = float(atoms.get_initial_charges().sum())
    if not spins.is_whole(on_atoms):
        raise InputError(
            f"The initial charges on the atoms add up to {on_atoms:g}, which is not a whole number"
        )
    if requested and round(on_atoms) and requested != round(on_atoms):
        raise InputError(f"charge={requested}, but the initial charges on the atoms add up to {on_atoms:g}")
    return int(requested or round(on_atoms))


def _build_pyscf(
    symbols: tuple[str, ...],
    positions: np.ndarray,
    lattice: np.ndarray | None,
    tables: Tables,
    charge: int,
    spin: int,
) -> Any:
    mol = gto.Mole() if lattice is None else periodic_gto.Cell()
    if lattice is not None:
        across = open_directions(lattice)
        mol.a = lattice + (_VACUUM + np.ptp(positions @ across.T, axis=0).max()) * across
    mol.atom = list(zip(symbols, positions.tolist(), strict=True))
    mol.unit = "bohr"
    mol.basis, mol.ecp, mol.cart = dict(tables.basis), dict(tables.ecp), tables.cartesian
    mol.charge, mol.spin, mol.verbose = charge, spin, 0
    return mol.build(dump_input=False, parse_arg=False)
