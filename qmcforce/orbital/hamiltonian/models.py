"""Hamiltonians without atoms, from a few keys: the electron gas, and Hubbard and Heisenberg lattices."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qmcforce.errors import InputError
from qmcforce.orbital.hamiltonian.general import GeneralHamiltonian
from qmcforce.settings import values

# An electron's energy among its images in a cube, times the cube's side.
_CUBIC_MADELUNG = -1.4186487397403098
_MOST_ORBITALS = 2000
# Up to this U/t a Hubbard model is nearer to one determinant of plane waves than to one of sites.
_LARGEST_WEAK_COUPLING = 6.0
_WHOLE, _COUNT = values.integer(least=0).check, values.integer(least=1).check
# For each model its keys, with their defaults. Those that have none must be given.
_KEYS: dict[str, dict[str, Any]] = {
    "hubbard": {
        "lattice": ...,
        "u": ...,
        "t": 1.0,
        "electrons": None,
        "spin": None,
        "periodic": True,
        "twist": None,
        "orbitals": None,
    },
    "heisenberg": {"lattice": ..., "j": 1.0, "spin": None, "periodic": True},
    "electron-gas": {"electrons": ..., "rs": ..., "plane_waves": ..., "spin": None, "madelung": True},
}


def build_model(
    given: Mapping[str, Any], needs_real_orbitals: bool, prefers_sites: bool = False
) -> GeneralHamiltonian:
    """A lattice's energies are in eV, and the electron gas is in atomic units."""
    keys = {str(key).lower().replace("-", "_"): value for key, value in given.items()}
    if len(keys) < len(given):
        raise InputError("the model has a key twice")
    name = values.choice(_KEYS).check("model", keys.pop("model", None))
    for key in (key for key in keys if key not in _KEYS[name]):
        raise InputError(f"the {name} model has no key {key!r}; {values.suggestion(key, _KEYS[name])}")
    keys = _KEYS[name] | keys
    for key in (key for key, value in keys.items() if value is ...):
        raise InputError(f"the {name} model needs the key {key!r}")
    if name == "hubbard" and prefers_sites:
        keys["orbitals"] = keys["orbitals"] or "sites"
    builders = {"hubbard": _hubbard, "heisenberg": _heisenberg, "electron-gas": _electron_gas}
    model = builders[name](keys, needs_real_orbitals)
    levels = np.sort(np.diagonal(model.one_body[0]).real)
    is_open = any(0 < n < model.size and levels[n] - levels[n - 1] < 1e-9 for n in model.electrons)
    return replace(model, has_open_shell=is_open and model.labels is not None)


def _electrons(count: Any, spin: Any, orbitals: int) -> tuple[int, int]:
    count = _COUNT("electrons", count)
    spin = count % 2 if spin is None else _WHOLE("spin", spin)
    if (count - spin) % 2 or spin > count or (count + spin) // 2 > orbitals:
        raise InputError(f"{count} electrons cannot have spin={spin} in {orbitals} orbitals")
    return (count + spin) // 2, (count - spin) // 2


def _numbers(name: str, given: Any) -> list[Any]:
    found = np.asarray(given, object).tolist()
    found = found if isinstance(found, list) else [found]
    if not 1 <= len(found) <= 3:
        raise InputError(f"{name} must be one to three numbers, not {given!r}")
    return found


def _lattice(keys: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its sides, its sites' coordinates, and (axes, N, N) with 1 from each site to the next along an axis."""
    sides = np.array(
        [_COUNT("each side of the lattice", own) for own in _numbers("lattice", keys["lattice"])], object
    )
    if not 2 <= math.prod(sides) <= _MOST_ORBITALS:
        raise InputError(f"the lattice must have from 2 to {_MOST_ORBITALS} sites, not {math.prod(sides)}")
    sides, is_periodic = sides.astype(int), values.FLAG.check("periodic", keys["periodic"])
    sites, steps = np.array(list(np.ndindex(*sides))), np.zeros((len(sides), sides.prod(), sides.prod()))
    for axis, side in enumerate(sides):
        moved = sites + np.eye(len(sides), dtype=int)[axis]
        # Two sites along an axis have one bond, not two.
        exists = (moved[:, axis] < side) | (is_periodic and side > 2)
        steps[
            axis, np.ravel_multi_index(tuple(moved[exists].T), sides, mode="wrap"), np.flatnonzero(exists)
        ] = 1
    return sides, sites, steps


def _hubbard(keys: Mapping[str, Any], needs_real_orbitals: bool) -> GeneralHamiltonian:
    (sides, sites, steps), hopping = _lattice(keys), values.POSITIVE.check("t", keys["t"])
    strength, size = values.NUMBER.check("U", keys["u"]) / hopping, len(sites)
    electrons = _electrons(size if keys["electrons"] is None else keys["electrons"], keys["spin"], size)
    twist = (
        np.zeros(len(sides))
        if keys["twist"] is None
        else np.array([values.NUMBER.check("twist", own) for own in _numbers("twist", keys["twist"])])
    )
    if len(twist) != len(sides) or twist[(sides <= 2) | (not keys["periodic"])].any():
        raise InputError(
            "twist needs one fraction for each side, which is 0 unless that side is periodic and above 2"
        )
    forwards = -np.tensordot(np.exp(-2j * np.pi * twist / sides), steps, 1)
    one_body = np.real_if_close(forwards + forwards.conj().T)
    can_be_waves = keys["periodic"] and not needs_real_orbitals
    usual = "waves" if can_be_waves and abs(strength) <= _LARGEST_WEAK_COUPLING else "sites"
    orbitals = (
        usual
        if keys["orbitals"] is None
        else values.choice(("waves", "sites")).check("orbitals", keys["orbitals"])
    )
    if orbitals == "sites":
        on_site = lambda _, __, p, q, r, s: strength * ((p == q) & (q == r) & (r == s))  # noqa: E731
        return GeneralHamiltonian(0.0, one_body[None].copy(), on_site, electrons, unit=hopping)
    if not can_be_waves:
        raise InputError(
            "orbitals='waves' needs a periodic lattice, and a method that takes complex orbitals"
        )
    waves = np.exp(2j * np.pi * (sites / sides) @ sites.T) / np.sqrt(size)
    levels = np.diag(np.einsum("pk,pq,qk->k", waves.conj(), one_body, waves).real)
    constant = lambda _, __, *orbitals: np.full(np.broadcast(*orbitals).shape, strength / size)  # noqa: E731
    return GeneralHamiltonian(
        0.0, levels[None], constant, electrons, False, sites.repeat(2, axis=0), sides, unit=hopping
    )


def _heisenberg(keys: Mapping[str, Any], needs_real_orbitals: bool) -> GeneralHamiltonian:
    """With one electron on each site, J S·S is an exchange integral of −J/2 and a Coulomb one of −J/4."""
    if needs_real_orbitals:
        raise InputError("A Heisenberg lattice has no integrals of real orbitals: use fciqmc, dmqmc or fci")
    (_, sites, steps), strength = _lattice(keys), values.NUMBER.check("J", keys["j"])
    if not strength:
        raise InputError("J must not be zero")
    size, bonds = len(sites), np.sign(strength) * (steps + steps.mT).sum(axis=0)
    electrons = _electrons(size, keys["spin"], size)
    is_down = np.argsort(np.argsort(sites.sum(axis=1) % 2, kind="stable")) >= electrons[0]

    def repulsion(
        first: int, second: int, p: np.ndarray, q: np.ndarray, r: np.ndarray, s: np.ndarray
    ) -> np.ndarray:
        return -bonds[p, r] * (((p == s) & (q == r)) / 2 + ((p == q) & (r == s)) / 4)

    neel = tuple(2 * np.arange(size) + is_down)
    return GeneralHamiltonian(
        0.0,
        np.zeros((1, size, size)),
        repulsion,
        electrons,
        False,
        reference=neel,
        is_spin_lattice=True,
        unit=abs(strength),
    )


def _electron_gas(keys: Mapping[str, Any], needs_real_orbitals: bool) -> GeneralHamiltonian:
    size = values.integer(least=1, most=_MOST_ORBITALS).check("plane_waves", keys["plane_waves"])
    electrons, reach = _electrons(keys["electrons"], keys["spin"], size), math.ceil(size ** (1 / 3))
    waves = np.array(
        sorted(itertools.product(range(-reach, reach + 1), repeat=3), key=lambda own: np.dot(own, own))
    )
    shells = np.cumsum(np.unique(np.sum(waves**2, axis=1), return_counts=True)[1])
    if size not in shells:
        lower, upper = shells[shells < size][-1], shells[shells > size][0]
        raise InputError(f"plane_waves={size} does not fill a shell: take {lower} or {upper}")
    waves, count = waves[:size], sum(electrons)
    side = values.POSITIVE.check("rs", keys["rs"]) * (4 * np.pi * count / 3) ** (1 / 3)
    squares = np.sum((waves[:, None] - waves) ** 2, axis=2)
    coulomb = np.divide(1 / (np.pi * side), squares, out=np.zeros(squares.shape), where=squares > 0)
    kinetic = np.diag(np.sum(waves**2, axis=1) * (2 * np.pi / side) ** 2 / 2)[None]
    constant = count * _CUBIC_MADELUNG / side * values.FLAG.check("madelung", keys["madelung"])
    if needs_real_orbitals:
        return GeneralHamiltonian(constant, kinetic, _standing_waves(waves, coulomb), electrons)
    of_transfer = lambda _, __, p, q, r, s: coulomb[p, q] + 0 * r  # noqa: E731
    return GeneralHamiltonian(
        constant, kinetic, of_transfer, electrons, False, waves.repeat(2, axis=0), np.full(3, 8 * reach + 1)
    )


def _standing_waves(waves: np.ndarray, coulomb: np.ndarray) -> Any:
    """The repulsion among the real functions cos k·r + sin k·r, which have the same kinetic energy."""
    opposite = (waves[:, None] == -waves).all(axis=2).argmax(axis=1)

    def repulsion(first: int, second: int, *orbitals: np.ndarray) -> np.ndarray:
        total = np.zeros(np.broadcast(*orbitals).shape)
        for flips in itertools.product((0, 1), repeat=4):
            p, q, r, s = (opposite[own] if flip else own for own, flip in zip(orbitals, flips, strict=True))
            # Each function is (1 − i)/2 of its wave and (1 + i)/2 of the opposite one.
            phase = (1j ** (flips[1] + flips[3] - flips[0] - flips[2])).real / 4
            total += phase * coulomb[p, q] * (waves[p] - waves[q] == waves[s] - waves[r]).all(axis=-1)
        return total

    return repulsion
