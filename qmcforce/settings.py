"""The validated settings that the calculator, the command line and the TOML file share.

Checks that need the atoms or PySCF are in `qmcforce.system`. This module imports nothing heavy,
because the command line builds its help from it.
"""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
import os
import reprlib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from qmcforce.errors import InputError

CHOICES = {
    "method": ("vmc", "lrdmc", "dmc"),
    "ansatz": ("sd", "agp", "agpn", "pfaffian", "pfn", "multideterminant"),
    "optimizer": ("sr", "linear"),
    "optimize": ("all", "jastrow", "none"),
    "twist": ("baldereschi", "special"),
    "force_estimator": ("reynolds", "hybrid"),
}
ANSATZ_SETTINGS = ("ansatz", "molecular_orbitals", "pairing_cutoff", "embedded_orbitals")
# Settings that are read only when another has one of these values.
_NEEDS: dict[str, tuple[Any, ...]] = {
    "lattice_spacing_bohr": ("method", "lrdmc"),
    "dmc_timestep_au": ("method", "dmc"),
    "population": ("method", "lrdmc", "dmc"),
    "force_estimator": ("method", "lrdmc", "dmc"),
    "determinant_locality": ("method", "lrdmc", "dmc"),
    "molecular_orbitals": ("ansatz", "agpn", "pfn"),
    "pairing_cutoff": ("ansatz", "agp", "pfaffian"),
    "embedded_orbitals": ("ansatz", "agp", "pfaffian"),
    "jastrow_per_atom": ("jastrow", True),
    "optimizer": ("optimize", "all", "jastrow"),
}

MAX_TWISTS = 4096
MAX_THREADS = 4096
MAX_SAMPLES = 10**15
MAX_SWEEPS_PER_SAMPLE = 1000
MAX_POPULATION = 2**16


@dataclasses.dataclass(frozen=True)
class Settings:
    """What to compute and how well; see docs/settings.md. Make one with `create`, which validates."""

    method: str = "vmc"
    basis: str | dict[str, str] = "auto"
    ecp: str | dict[str, str] | None = "auto"
    charge: int = 0
    spin: int | None = None
    mean_field: str = "lda"
    ansatz: str = "sd"
    molecular_orbitals: int | None = None
    pairing_cutoff: float | None = None
    embedded_orbitals: int | None = None
    jastrow: bool = True
    jastrow_per_atom: bool = False
    optimize: str = "all"
    optimize_basis: bool = False
    optimizer: str = "sr"
    orbital_response: bool = True
    wavefunction: str | None = None
    target_force_error: float = 0.1
    target_energy_error: float | None = None
    samples: int | None = None
    max_seconds: float | None = None
    sweeps_per_sample: int | None = None
    compute_forces: bool = True
    twist: tuple[float, float, float] | str | None = None
    twists: tuple[int, int, int] | None = None
    lattice_spacing_bohr: tuple[float, ...] | None = None
    dmc_timestep_au: tuple[float, ...] | None = None
    population: int | None = None
    force_estimator: str = "reynolds"
    determinant_locality: bool = False
    seed: int | None = None
    threads: int | None = None

    @classmethod
    def create(cls, /, **given: Any) -> Settings:
        """Validate and normalise. None selects the default, except that `ecp=None` is all-electron."""
        settings = cls(**normalized(given))
        settings._check_combination()
        return settings

    def replace(self, /, **changes: Any) -> Settings:
        return self.create(**{**self.as_dict(), **changes})

    def as_dict(self) -> dict[str, Any]:
        """Every setting in JSON's types; `create` accepts it back."""
        values = dataclasses.asdict(self)
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}

    def _check_combination(self) -> None:
        for name, (owner, *values) in _NEEDS.items():
            if getattr(self, name) != getattr(Settings, name) and getattr(self, owner) not in values:
                raise InputError(
                    f"{name} belongs to {owner}={' or '.join(map(repr, values))}; "
                    f"{owner}={getattr(self, owner)!r} has no use for it"
                )
        if self.force_estimator == "hybrid" and not self.compute_forces:
            raise InputError("force_estimator='hybrid' has nothing to estimate with compute_forces=False")
        if self.optimize_basis and self.optimize != "all":
            raise InputError(f"optimize_basis needs optimize='all', not {self.optimize!r}")
        if self.twist is not None and self.twists is not None:
            raise InputError("give either twist (one point) or twists (a grid to average over), not both")
        if self.optimize == "jastrow" and not self.jastrow:
            raise InputError(
                "optimize='jastrow' has nothing to optimise with jastrow=False; use 'none' or 'all'"
            )


def normalized(given: Mapping[str, Any]) -> dict[str, Any]:
    """Each given setting, checked on its own and in its canonical form, less those left to default."""
    for name in given:
        if name not in _NORMALIZERS:
            raise InputError(f"unknown setting {name!r}; {suggestion(name, _NORMALIZERS)}")
    return {
        name: _NORMALIZERS[name](name, value)
        for name, value in given.items()
        if value is not None or name == "ecp"
    }


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about a word that is not among the known ones."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {_listed(known)}"


def _listed(words: Iterable[str]) -> str:
    return ", ".join(map(repr, words))


def _refusal(name: str, expected: str, value: Any) -> InputError:
    return InputError(f"{name} must be {expected}, not {reprlib.repr(value)}")


def _plain(value: Any) -> Any:
    """NumPy's scalars and arrays as Python's numbers and lists."""
    return value.tolist() if hasattr(value, "tolist") else value


def _is_finite_number(value: Any) -> bool:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    try:
        return math.isfinite(value)
    except OverflowError:
        return False


def _flag(name: str, value: Any) -> bool:
    value = _plain(value)
    if not isinstance(value, bool):
        raise _refusal(name, "true or false", value)
    return value


def _integer(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> int:
    value = _plain(value)
    # Whole floats pass, because people write samples=1e6.
    if not _is_finite_number(value) or value != int(value):
        raise _refusal(name, "a whole number", value)
    if value < least:
        raise _refusal(name, f"at least {least}", value)
    if value > most:
        raise _refusal(name, f"at most {most:g}", value)
    return int(value)


def _positive(name: str, value: Any) -> float:
    value = _plain(value)
    if not _is_finite_number(value) or value <= 0:
        raise _refusal(name, "a finite positive number", value)
    return float(value)


def _word(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise _refusal(name, "a name", value)
    return str(value).strip()


def _lowercase_word(name: str, value: Any) -> str:
    return _word(name, value).lower()


def _choice(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise _refusal(name, f"one of {_listed(CHOICES[name])}", value)
    word = value.strip().lower()
    if word not in CHOICES[name]:
        raise InputError(f"unknown {name} {value!r}; {suggestion(word, CHOICES[name])}")
    return word


def _path(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise _refusal(name, "the path of a file", value)
    return os.fsdecode(value)


def _by_element(name: str, table: Mapping[Any, Any]) -> dict[str, Any]:
    from ase.data import chemical_symbols

    entries = {}
    for key, value in table.items():
        symbol = str(key).strip().capitalize()
        if symbol not in chemical_symbols[1:]:
            raise InputError(f"{name} has an entry for {key!r}, which is not the symbol of an element")
        if symbol in entries:
            raise InputError(f"{name} has two entries for {symbol}")
        entries[symbol] = value
    return entries


def _library_name(name: str, value: Any) -> str:
    word = _word(name, value)
    return "auto" if word.lower() == "auto" else word


def _basis(name: str, value: Any) -> str | dict[str, str]:
    if isinstance(value, str):
        return _library_name(name, value)
    if not isinstance(value, Mapping) or not value:
        raise _refusal(name, "a name or a dict of names by element", value)
    return {key: _library_name(f"{name} of {key}", entry) for key, entry in _by_element(name, value).items()}


def _is_none(value: Any) -> bool:
    # TOML and the command line can only spell it as a word.
    return value is None or (isinstance(value, str) and value.strip().lower() == "none")


def _ecp(name: str, value: Any) -> str | dict[str, str] | None:
    if isinstance(value, Mapping):
        value = {key: entry for key, entry in _by_element(name, value).items() if not _is_none(entry)} or None
    return None if _is_none(value) else _basis(name, value)


def _triple(name: str, value: Any, expected: str) -> list[Any]:
    value = _plain(value)
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise _refusal(name, expected, value)
    return [_plain(member) for member in value]


def _twist(name: str, value: Any) -> tuple[float, ...] | str:
    if isinstance(value, str):
        return _choice(name, value)
    expected = f"three fractions of the reciprocal vectors or one of {_listed(CHOICES[name])}"
    fractions = _triple(name, value, expected)
    if not all(map(_is_finite_number, fractions)):
        raise _refusal(name, expected, value)
    return tuple(map(float, fractions))


def _twist_grid(name: str, value: Any) -> tuple[int, ...]:
    sizes = _triple(name, value, "a grid of three positive whole numbers")
    grid = tuple(_integer(f"each size in {name}", size, least=1) for size in sizes)
    if math.prod(grid) > MAX_TWISTS:
        raise _refusal(name, f"a grid of at most {MAX_TWISTS} points", value)
    return grid


def _step_sizes(name: str, value: Any) -> tuple[float, ...]:
    value = _plain(value)
    steps = tuple(_positive(name, step) for step in (value if isinstance(value, list | tuple) else [value]))
    if not steps or len(set(steps)) < len(steps):
        raise _refusal(name, "a positive number or a list of distinct ones", value)
    return steps


_NORMALIZERS: dict[str, Callable[[str, Any], Any]] = {
    "method": _choice,
    "basis": _basis,
    "ecp": _ecp,
    "charge": _integer,
    "spin": partial(_integer, least=0),
    "mean_field": _lowercase_word,
    "ansatz": _choice,
    "molecular_orbitals": partial(_integer, least=1),
    "pairing_cutoff": _positive,
    "embedded_orbitals": partial(_integer, least=1),
    "jastrow": _flag,
    "jastrow_per_atom": _flag,
    "optimize": _choice,
    "optimize_basis": _flag,
    "optimizer": _choice,
    "orbital_response": _flag,
    "wavefunction": _path,
    "target_force_error": _positive,
    "target_energy_error": _positive,
    "samples": partial(_integer, least=2, most=MAX_SAMPLES),  # one sample has no error bar
    "max_seconds": _positive,
    "sweeps_per_sample": partial(_integer, least=1, most=MAX_SWEEPS_PER_SAMPLE),
    "compute_forces": _flag,
    "twist": _twist,
    "twists": _twist_grid,
    "lattice_spacing_bohr": _step_sizes,
    "dmc_timestep_au": _step_sizes,
    "population": partial(_integer, least=1, most=MAX_POPULATION),
    "force_estimator": _choice,
    "determinant_locality": _flag,
    "seed": partial(_integer, least=0),
    "threads": partial(_integer, least=1, most=MAX_THREADS),
}
