"""Basis sets and pseudopotentials that are given by their numbers, and not by a name."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmcforce.errors import InputError
from qmcforce.settings import Settings
from qmcforce.system import basis_sets

LOCAL = -1
_LOWEST_POWER = -2  # of r, in PySCF's lists


class Term(NamedTuple):
    """c rⁿ exp(−α r²), in the channel l or in the `LOCAL` one."""

    l: int
    power: int
    exponent: float
    coefficient: float


class Potential(NamedTuple):
    core_electrons: int = 0
    terms: tuple[Term, ...] = ()

    @classmethod
    def of(cls, core_electrons: int, terms: Iterable[Sequence[float]]) -> Potential:
        """Sorted and without vanishing terms, so that equal potentials compare equal."""
        kept = (Term(int(l), int(n), float(alpha), float(c)) for l, n, alpha, c in terms if c)
        return cls(int(core_electrons), tuple(sorted(kept)))

    @classmethod
    def from_pyscf(cls, entry: Sequence | None) -> Potential:
        """Spin–orbit coefficients are dropped."""
        core_electrons, channels = entry or (0, ())
        terms = [
            (l, power, *term[:2])
            for l, by_power in channels
            for power, group in enumerate(by_power, _LOWEST_POWER)
            for term in group
        ]
        return cls.of(core_electrons, terms)

    def to_pyscf(self) -> list:
        powers = range(_LOWEST_POWER, max(term.power for term in self.terms) + 1)
        channels = [
            [l, [[list(term[2:]) for term in self.terms if term[:2] == (l, power)] for power in powers]]
            for l in sorted({term.l for term in self.terms})
        ]
        return [self.core_electrons, channels]

    def is_close(self, other: Potential) -> bool:
        same_size = (self.core_electrons, len(self.terms)) == (other.core_electrons, len(other.terms))
        return same_size and np.allclose(self.terms, other.terms)


def potentials_by_element(symbols: Sequence[str], potentials: Sequence[Potential]) -> dict[str, list]:
    """In PySCF's format, from one for each atom. All-electron elements are left out."""
    for atom, (symbol, potential) in enumerate(zip(symbols, potentials, strict=True)):
        first = symbols.index(symbol)
        if not potential.is_close(potentials[first]):
            raise InputError(
                f"atoms {first} and {atom} are both {symbol} but differ in their pseudopotentials, "
                "and all atoms of an element must share one"
            )
        if potential.core_electrons and not potential.terms:
            raise InputError(f"atom {atom} ({symbol}) has its core removed, but no pseudopotential")
        if any(term.power < -1 for term in potential.terms):
            raise InputError(
                f"the pseudopotential of {symbol} diverges as 1/r^2 at the nucleus, which makes the variance "
                "of the local energy infinite. Make the orbitals with ccECP or BFD"
            )
        if any(term.exponent <= 0 for term in potential.terms):
            raise InputError(f"the pseudopotential of {symbol} has an exponent that is not positive")
    return {symbol: own.to_pyscf() for symbol, own in zip(symbols, potentials, strict=True) if own.terms}


@dataclass(frozen=True)
class Tables:
    """By element, in PySCF's formats."""

    basis: dict[str, list]
    ecp: dict[str, list]
    cartesian: bool

    @classmethod
    def named(cls, basis: dict[str, str], ecp: dict[str, str]) -> Tables:
        return cls(
            {element: basis_sets.load_basis(name, element) for element, name in basis.items()},
            {element: basis_sets.load_pseudopotential(name, element) for element, name in ecp.items()},
            any(name.endswith(basis_sets.CARTESIAN_SUFFIX) for name in basis.values()),
        )

    def to_json(self) -> str:
        return json.dumps({"basis": self.basis, "ecp": self.ecp, "cartesian": self.cartesian}, sort_keys=True)

    @classmethod
    def from_json(cls, text: str) -> Tables:
        stored = json.loads(text)
        return cls(stored["basis"], stored["ecp"], stored["cartesian"])

    def check_names(self, settings: Settings) -> None:
        """A basis or pseudopotential that the settings name cannot replace these, so it must be the same."""
        elements = sorted(self.basis)
        if settings.ecp != "auto":
            named = Tables.named({}, basis_sets.choose_pseudopotentials(settings.ecp, elements))
            for element in elements:
                own, wanted = (Potential.from_pyscf(tables.ecp.get(element)) for tables in (self, named))
                if not own.is_close(wanted):
                    raise _conflict("ecp", settings.ecp, element)
        for element in elements:
            name = settings.basis if isinstance(settings.basis, str) else settings.basis.get(element, "auto")
            if name != "auto":
                own_set, wanted_set = map(
                    _primitives, (self.basis[element], basis_sets.load_basis(name, element))
                )
                if own_set.shape != wanted_set.shape or not np.allclose(own_set, wanted_set):
                    raise _conflict("basis", settings.basis, element)


def _primitives(shells: list) -> np.ndarray:
    """The distinct pairs of angular momentum and exponent."""
    return np.array(sorted({(l, row[0]) for l, *rows in shells for row in rows if np.ndim(row)}))


def _conflict(name: str, value: object, element: str) -> InputError:
    return InputError(
        f"{name}={value!r} is not what the imported orbitals were made with on {element}. "
        f"They bring their own basis and pseudopotentials, so leave {name} out"
    )
