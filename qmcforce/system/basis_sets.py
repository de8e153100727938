"""Choose, load and check the basis set and the pseudopotential of each element."""

import contextlib
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import cache

from ase.data import atomic_numbers
from pyscf import gto

from qmcforce.errors import InputError, QMCWarning
from qmcforce.system.slater_sets import is_slater, slater_functions, spelled_out
from qmcforce.system.solid_sets import SOLID_PREFIX, for_solid

CARTESIAN_SUFFIX = ":cartesian"
DENSE_BASIS = "dense-dz"
DIFFUSE_PREFIX = "diffuse-"
HIGHEST_ANGULAR_MOMENTUM = 4

# In PySCF's format: [l, [exponent, coefficient], ...]. See docs/theory/mean-field.md for how it was chosen.
_DENSE_SHELLS = {
    "H": [[0, [8.0, 0.149], [1.8, 0.585], [0.6, 1.0]], [0, [0.2, 1.0]], [1, [1.0, 1.0]]],
    "He": [[0, [30.0, 0.0705], [5.5, 0.363], [1.3, 1.0]], [0, [0.32, 1.0]], [1, [1.275, 1.0]]],
}
_DIFFUSE_RATIO = 3.5
_VALENCE_ONLY_PREFIXES = ("ccecp", "bfd", "gth")
_LAST_ELEMENT_A_FAMILY_MAY_OMIT = atomic_numbers["Kr"]


def choose_pseudopotentials(
    request: str | Mapping[str, str | None] | None, elements: Sequence[str]
) -> dict[str, str]:
    """Name the pseudopotential of each element that has one."""
    if request is None or (request == "auto" and set(elements) <= {"H", "He"}):
        return {}
    if isinstance(request, str):
        name = "ccecp" if request == "auto" else request
        # Families such as def2 and Stuttgart treat the light elements with all their electrons.
        chosen = {
            element: name
            for element in elements
            if load_pseudopotential(name, element)
            or atomic_numbers[element] > _LAST_ELEMENT_A_FAMILY_MAY_OMIT
        } or dict.fromkeys(elements, name)
    else:
        chosen = {element: entry for element in elements if (entry := request.get(element))}
        chosen = {element: "ccecp" if name == "auto" else name for element, name in chosen.items()}
    for element, name in chosen.items():
        _check_pseudopotential(name, element)
    return chosen


def choose_basis_sets(
    request: str | Mapping[str, str],
    elements: Sequence[str],
    ecp: Mapping[str, str],
    periodic: bool,
    for_solids: bool = True,
    excited: bool = False,
) -> dict[str, str]:
    """Name the basis of each element. Names keep any ":cartesian", and Slater-type ones are spelled out."""
    names = {
        element: request if isinstance(request, str) else request.get(element, "auto") for element in elements
    }
    explicit = {name.lower().endswith(CARTESIAN_SUFFIX) for name in names.values() if name != "auto"}
    if len(explicit) > 1:
        raise InputError(
            f"Cartesian and spherical shells cannot be mixed: give every basis the suffix "
            f"'{CARTESIAN_SUFFIX}', or none"
        )
    suffix = CARTESIAN_SUFFIX if True in explicit else ""
    dense = periodic and not ecp and set(elements) <= set(_DENSE_SHELLS)
    chosen = {}
    for element, name in names.items():
        name = _without_suffix(name)
        if name == "auto":
            is_solid = periodic and for_solids
            if dense or (is_solid and element in _DENSE_SHELLS and element not in ecp):
                name = DENSE_BASIS
            elif excited and not periodic:
                name = _for_excited_states(element, ecp.get(element))
            else:
                name = SOLID_PREFIX * is_solid + _matching_double_zeta(element, ecp.get(element))
        if not is_slater(name):
            _check_basis(name, element, ecp.get(element))
        elif suffix:
            raise InputError(f"Slater-type shells are spherical: remove the suffix '{CARTESIAN_SUFFIX}'")
        else:
            name = spelled_out(name, element, ecp.get(element))
        chosen[element] = name + suffix
    return chosen


def warn_of_compact_anion(request: str | Mapping[str, str], chosen: Mapping[str, str]) -> None:
    """The default stays as it is, so that an anion and its neutral molecule get the same basis."""
    asked = [request if isinstance(request, str) else request.get(element, "auto") for element in chosen]
    if "auto" not in asked:
        return
    diffuse = {
        element: name.replace("cc-pv", "aug-cc-pv") if "cc-pv" in name else f"{name}d"
        for element, name in chosen.items()
    }
    remedy = "choose one that has them"
    if all(load_basis(name, element) for element, name in diffuse.items()):
        names = list(diffuse.values())
        remedy = f"set basis={names[0] if len(set(names)) == 1 else diffuse!r}"
    warnings.warn(
        "The default basis has no diffuse functions, which an anion needs, so its energy may be much too "
        f"high: {remedy}",
        QMCWarning,
        stacklevel=2,
    )


@cache
def load_basis(name: str, element: str) -> list:
    """The shells in PySCF's format, or [] if there are none. Cached: do not modify them."""
    name = _without_suffix(name)
    if is_slater(name):
        return [function.gaussian_fit() for function in slater_functions(name)]
    if _squashed(name) == _squashed(DENSE_BASIS):
        return _DENSE_SHELLS.get(element, [])
    if name.lower().startswith(SOLID_PREFIX):
        return for_solid(load_basis(name[len(SOLID_PREFIX) :], element), element)
    if name.lower().startswith(DIFFUSE_PREFIX):
        return with_diffuse(load_basis(name[len(DIFFUSE_PREFIX) :], element))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return gto.format_basis({element: name})[element]
        except (RuntimeError, LookupError, ValueError, OSError, AssertionError):
            return []


def with_diffuse(shells: list) -> list:
    """With an s and a p function that are wider than any it has."""
    added = []
    for l in (0, 1):
        exponents = [
            row[0] for shell in shells if shell[0] == l for row in shell[1:] if isinstance(row, list)
        ]
        added += [[l, [min(exponents) / _DIFFUSE_RATIO, 1.0]]] if exponents else []
    return sorted([*shells, *added], key=lambda shell: shell[0])


@cache
def load_pseudopotential(name: str, element: str) -> list:
    """[core electrons, channels] in PySCF's format, or [] if there is none. Cached: do not modify it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return gto.basis.load_ecp(name, element) or []
        except (RuntimeError, LookupError, ValueError, OSError, TypeError):
            return []


def core_electrons(name: str | None, element: str) -> int:
    """The number of electrons that a pseudopotential replaces."""
    terms = load_pseudopotential(name, element) if name else []
    return int(terms[0]) if terms else 0


def _check_pseudopotential(name: str, element: str) -> None:
    terms = load_pseudopotential(name, element)
    if not terms:
        raise InputError(
            f"PySCF has no semilocal pseudopotential '{name}' for {element}. "
            "Try ecp='ccecp' or 'bfd', a dict by element, or ecp=None for all electrons"
        )
    # The first list of a channel holds its r^-2 terms.
    if any(term[1] != 0 for _, powers in terms[1] for term in powers[0]):
        raise InputError(
            f"The pseudopotential '{name}' for {element} diverges as 1/r^2 at the nucleus, which makes "
            "the variance of the local energy infinite. Use ccECP (ecp='ccecp'), which is made for QMC"
        )


def _check_basis(name: str, element: str, ecp: str | None) -> None:
    shells = load_basis(name, element)
    if not shells:
        raise InputError(f"Unknown basis '{name}' for {element}: give a PySCF basis that covers this element")
    highest = max(shell[0] for shell in shells)
    if highest > HIGHEST_ANGULAR_MOMENTUM:
        raise InputError(
            f"The basis '{name}' has shells of angular momentum {highest} on {element}; "
            "shells up to g (4) are supported. Choose a smaller basis"
        )
    valence_only, core = _is_valence_only(name, element), core_electrons(ecp, element)
    if valence_only and ecp is None:
        raise InputError(
            f"The basis '{name}' has no core functions for {element}, which is all-electron here. "
            "Set the matching ecp, or choose an all-electron basis such as 'cc-pvdz'"
        )
    if core and not valence_only and _family(name).partition("(")[0] in gto.basis.ALIAS:
        warnings.warn(
            f"The basis '{name}' is made for all-electron {element} and fits the pseudopotential '{ecp}' "
            "poorly. Set ecp=None, or choose a matching basis such as 'ccecp-cc-pvtz'",
            QMCWarning,
            stacklevel=2,
        )
    if valence_only and (intended := _intended_core(name, element)) not in (None, core):
        warnings.warn(
            f"The basis '{name}' is made for {element} with {intended} core electrons, but the "
            f"pseudopotential '{ecp}' has {core}. Choose a basis and an ecp that belong together, "
            "or leave basis out",
            QMCWarning,
            stacklevel=2,
        )


def _family(name: str) -> str:
    return _squashed(name).removeprefix("diffuse").removeprefix("solid").removeprefix("unc").partition("@")[0]


def _intended_core(name: str, element: str) -> int | None:
    """That of the pseudopotential which the basis was made with, if PySCF has it."""
    family = _family(name)
    if family.startswith("gth"):
        with contextlib.suppress(RuntimeError):
            return atomic_numbers[element] - sum(gto.basis.load_pseudo("gth-pade", element)[0])
    elif found := re.match(r"ccecp(he|reg|28|36)?|bfd", family):
        family = found[0]
    elif "def2" in family:
        family = "def2svp"
    elif "ccp" in family and family.endswith("zpp"):
        family = "ccpvdzpp"
    return core_electrons(family, element) if load_pseudopotential(family, element) else None


def _is_valence_only(name: str, element: str) -> bool:
    if element in ("H", "He"):
        return False
    family = _family(name)
    if family.startswith("ccecpreg"):
        return False
    if family.startswith(_VALENCE_ONLY_PREFIXES) or ("ccp" in family and family.endswith("zpp")):
        return True
    return bool(_intended_core(name, element))


def _matching_double_zeta(element: str, ecp: str | None) -> str:
    if ecp is None:
        candidates = [name for name in ("cc-pvdz", "def2-svp") if not _is_valence_only(name, element)]
    elif _squashed(ecp).startswith("def2"):
        candidates = ["def2-svp"]
    else:
        candidates = [f"{ecp}-cc-pvdz", "bfd-vdz" if _squashed(ecp).startswith("bfd") else ecp]
    for name in candidates:
        if load_basis(name, element):
            return name
    treatment = f"the pseudopotential '{ecp}'" if ecp else "all electrons"
    raise InputError(f"There is no automatic basis for {element} with {treatment}: name one with basis=")


def _for_excited_states(element: str, ecp: str | None) -> str:
    """Helium's excited electron is far wider than the two that its bases are made for."""
    usual = _matching_double_zeta(element, ecp)
    augmented = usual.replace("cc-pv", "aug-cc-pv")
    if augmented == usual or not load_basis(augmented, element):
        return DIFFUSE_PREFIX + usual
    return DIFFUSE_PREFIX + augmented.replace("dz", "tz") if element == "He" else augmented


def _without_suffix(name: str) -> str:
    return name[: -len(CARTESIAN_SUFFIX)] if name.lower().endswith(CARTESIAN_SUFFIX) else name


def _squashed(name: str) -> str:
    """PySCF ignores case, dashes, underscores and spaces in names."""
    return name.lower().replace("-", "").replace("_", "").replace(" ", "")
