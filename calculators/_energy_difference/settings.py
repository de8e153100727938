"""One set of settings for all species: what is refused, and what is decided once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ase import Atoms

from qmcforce.errors import InputError
from qmcforce.estimates.goal import OptimisingSettings
from qmcforce.settings import DECLARATIONS, METHOD_FAMILIES, REAL_SPACE, Settings, normalized
from qmcforce.system import System, basis_sets
from qmcforce.system.steps import LENGTH_POWER, STEP_SETTING, cusp_charges

_REFUSED = {
    ("samples", "target_energy_error", "max_seconds"): "target_error decides how long it samples",
    ("charge", "spin"): "each species has its own, from its atoms' initial charges and magnetic moments, "
    "or in the command as in OH:charge=-1,spin=0",
    ("compute_forces", "target_force_error", "force_estimator", "orbital_response"): "it computes no forces",
    ("measure_gap", "target_gap_error", "promotion"): "it measures no gap",
    ("state",): "it is between ground states, and a run with that setting gives its own excitation_energy",
    ("wavefunction",): "each species gets a wavefunction of its own, made in the same way",
}
_OF_CELLS = (
    "twist",
    "twist_down",
    "splines",
    "twists",
    "twist_ensemble",
    "twist_symmetry",
    "twist_correction",
    "dense_twists",
)
_OF_PROJECTIONS = tuple(name for name, own in DECLARATIONS.items() if own.needs[:1] == ("method",))
# In bohr, the finer step's a or √τ: at most the first, and the second over the nuclear charge.
_FINE_LENGTH = {"lrdmc": (0.3, 0.5), "dmc": (0.2, 0.3), "reptation": (0.2, 0.3)}
_COARSE_OVER_FINE = 2.0


def requested_settings(given: Mapping[str, Any]) -> Settings:
    """Orbitals are optimised for all species or for none, where the calculator would decide for each."""
    chosen = normalized(given)
    if chosen.get("compute_forces") is False:
        del chosen["compute_forces"]
    if METHOD_FAMILIES[method := chosen.get("method", Settings.method)] != REAL_SPACE:
        raise InputError(
            f"An energy difference balances optimised real-space wavefunctions, and method={method!r} has "
            "none: run each species with compute_forces=False and the same basis, and subtract"
        )
    for names, reason in _REFUSED.items():
        for name in (name for name in names if name in chosen):
            raise InputError(f"An energy difference has no use for {name}: {reason}")
    return Settings.create(**{"optimize": "all", **chosen}, compute_forces=False)


def with_common_tables(settings: Settings, structures: Sequence[Atoms]) -> Settings:
    """The basis and the pseudopotentials that one system of all the atoms would get."""
    elements = sorted({symbol for atoms in structures for symbol in atoms.symbols})
    has_cell = any(atoms.pbc.any() for atoms in structures)
    ecp = basis_sets.choose_pseudopotentials(settings.ecp, elements)
    basis = basis_sets.choose_basis_sets(settings.basis, elements, ecp, has_cell)
    if settings.determinant_locality and not ecp:
        raise InputError("determinant_locality concerns pseudopotentials, and no species has any")
    for name in () if has_cell else _OF_CELLS:
        if getattr(settings, name) != DECLARATIONS[name].default:
            raise InputError(f"{name} needs a periodic cell, and all species are molecules")
    if not has_cell and any(atoms.get_initial_charges().sum() < -0.5 for atoms in structures):
        basis_sets.warn_of_compact_anion(settings.basis, basis)
    return settings.replace(ecp=ecp or None, basis=basis)


def with_common_steps(settings: Settings, systems: Sequence[System]) -> Settings:
    """From the coarsest to the finest. The automatic ones suit the highest nuclear charge of any species."""
    if settings.method not in STEP_SETTING:
        return settings
    name, (longest, times_charge) = STEP_SETTING[settings.method], _FINE_LENGTH[settings.method]
    fine = min(longest, times_charge / max(1.0, *(cusp_charges(own).max() for own in systems)))
    usual = [float(f"{own ** LENGTH_POWER[settings.method]:.2g}") for own in (_COARSE_OVER_FINE * fine, fine)]
    return settings.replace(**{name: sorted(getattr(settings, name) or usual, reverse=True)})


def steps_of(settings: Settings) -> tuple[float, ...]:
    """VMC counts as one step, of zero."""
    return getattr(settings, STEP_SETTING[settings.method]) if settings.method in STEP_SETTING else (0.0,)


def error_scales(settings: Settings) -> list[float]:
    """a² or τ for each step."""
    if settings.method not in STEP_SETTING:
        return [1.0]
    return [step ** (2 / LENGTH_POWER[settings.method]) for step in steps_of(settings)]


def for_species(settings: Settings, atoms: Atoms, charge: int) -> Settings:
    """Less what does not apply to it."""
    unused = [] if atoms.pbc.any() else list(_OF_CELLS)
    if not set(settings.ecp or ()) & set(atoms.symbols):
        unused.append("determinant_locality")
    return settings.replace(**dict.fromkeys(unused), charge=charge)


def for_optimising(settings: Settings, error: float) -> Settings:
    """As well as VMC would for this error."""
    changes = dict.fromkeys(_OF_PROJECTIONS) | {"method": "vmc", "target_energy_error": error}
    return OptimisingSettings.create(**settings.as_dict() | changes)


def for_sampling(settings: Settings, step: float, **goal: Any) -> Settings:
    """At one step, with the wavefunction as it is."""
    one_step = {STEP_SETTING[settings.method]: step} if step else {}
    return settings.replace(optimize="none", optimizer=None, optimize_basis=None, **one_step, **goal)
