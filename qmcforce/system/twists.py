"""Twisted boundary conditions: one twist, a grid of them, or a special point chosen by name."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from ase.dft.kpoints import monkhorst_pack
from scipy import optimize

from qmcforce.errors import InputError, QMCWarning
from qmcforce.structure.images import duals_of, repeats_of
from qmcforce.system.symmetry import Symmetry

if TYPE_CHECKING:
    from qmcforce.settings import Settings
    from qmcforce.system.system import System

_SAME_LENGTH = 1e-5
_VANISHES = 1e-7
_SEARCH_POINTS = 12


@dataclass(frozen=True, eq=False)
class Twist:
    fractional: tuple[float, ...]  # of the reciprocal vectors of the cell as the user gave it
    kpoint: np.ndarray  # Cartesian, 1/bohr; exactly zero for Γ and its equivalents
    weight: float
    electrons: tuple[int, int] | None = None  # of each spin, if the twist has numbers of its own


def resolve_twists(system: System, settings: Settings) -> list[Twist]:
    """The twists to average over; the weights add up to one. A molecule has Γ alone."""
    if settings.twists is not None:
        return grid(system, settings.twists)
    if not isinstance(settings.twist, str):
        return [twist_at(system, (0, 0, 0) if settings.twist is None else settings.twist)]
    if system.cell is None or system.lattice is None:
        raise InputError("A twist needs a periodic cell, and this is a molecule")
    if settings.twist == "baldereschi":
        reduced = _baldereschi_point(system.lattice)
    else:
        reduced = _special_twist(system.lattice, (system.n_up, system.n_down))
    fractional = np.rint(system.cell @ duals_of(system.lattice).T) @ reduced
    return [twist_at(system, fractional - np.rint(fractional))]


def twist_at(system: System, fractional: Sequence[float] | np.ndarray, weight: float = 1.0) -> Twist:
    """The twist with these fractions in this cell. Under strain the fractions stay and `kpoint` moves."""
    fractions = np.array(fractional, dtype=float)
    kpoint = np.zeros(3)
    if system.cell is not None:
        kpoint += 2 * np.pi * (fractions - np.rint(fractions)) @ duals_of(system.cell)
    elif fractions.any():
        raise InputError("A twist needs a periodic cell, and this is a molecule")
    return Twist(tuple(fractions.tolist()), kpoint, float(weight))


def spin_kpoints(system: System, kpoint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the up and of the down electrons, where the twist is `kpoint`."""
    if isinstance(system.twist_down, tuple):
        return kpoint, twist_at(system, system.twist_down).kpoint
    return kpoint, 0.0 - kpoint if system.twist_down else kpoint


def grid(system: System, sizes: Sequence[int], symmetry: Symmetry | None = None) -> list[Twist]:
    """Monkhorst and Pack's grid (PRB 13, 5188, 1976), in which k stands for -k and its other images too."""
    points = monkhorst_pack(sizes)
    lasts, counts = np.unique(_stand_ins(system, sizes, symmetry), return_counts=True)
    return [twist_at(system, points[n], count / len(points)) for n, count in zip(lasts, counts, strict=True)]


def grid_symmetry(system: System, sizes: Sequence[int]) -> Symmetry | None:
    """The operations that bring the grid onto itself. None if they do no more than time reversal."""
    symmetry = Symmetry.of(system)
    symmetry = symmetry.among(_images(system, sizes, symmetry.rotations).min(axis=1) >= 0)
    is_useful = not np.array_equal(_stand_ins(system, sizes, symmetry), _stand_ins(system, sizes, None))
    return symmetry if is_useful else None


def unfolded(system: System, sizes: Sequence[int], reduced: Sequence[Twist]) -> list[Twist]:
    """The grid without the crystal's symmetry. Each twist has the electrons of the one that stood for it."""
    points, whole = monkhorst_pack(sizes), grid(system, sizes)
    electrons = {twist.fractional: twist.electrons for twist in reduced}
    stand_ins = points[_stand_ins(system, sizes, grid_symmetry(system, sizes))[-len(whole) :]].tolist()
    return [
        replace(twist, electrons=electrons[own])
        for twist, own in zip(whole, map(tuple, stand_ins), strict=True)
        if own in electrons
    ]


def _stand_ins(system: System, sizes: Sequence[int], symmetry: Symmetry | None) -> np.ndarray:
    """The number of the last point in each one's star. The list runs from -k to k."""
    numbers = np.arange(np.prod(sizes))
    images = _images(system, sizes, symmetry.rotations) if symmetry else numbers[None]
    return np.maximum(images, numbers[-1] - images).max(axis=0)


def _images(system: System, sizes: Sequence[int], rotations: np.ndarray) -> np.ndarray:
    """(rotations, points) the number of the point that each is turned into, or -1 if that is off the grid."""
    assert system.cell is not None
    on_fractions = np.rint(duals_of(system.cell) @ rotations @ system.cell.T)
    places = monkhorst_pack(sizes) @ on_fractions * sizes + (np.array(sizes) - 1) / 2
    numbers = np.ravel_multi_index(tuple(np.rint(places).astype(int).T), tuple(sizes), mode="wrap").T
    return np.where(np.abs(places - np.rint(places)).max(axis=2) < 1e-6, numbers, -1)


def _integer_triples(extents: Sequence[int] | np.ndarray) -> np.ndarray:
    return np.array(list(itertools.product(*(range(-n, n + 1) for n in extents))))


def _stars(lattice: np.ndarray) -> list[np.ndarray]:
    """Short lattice vectors as integer triples, grouped by length, shortest first."""
    triples = _integer_triples(2 * repeats_of(lattice))
    lengths = np.linalg.norm(triples @ lattice, axis=1)
    order = np.argsort(lengths, kind="stable")[1:]
    breaks = np.flatnonzero(np.diff(np.log(lengths[order])) > _SAME_LENGTH) + 1
    return np.split(triples[order], breaks)


def _star_means(point: np.ndarray, stars: list[np.ndarray]) -> np.ndarray:
    return np.array([np.cos(2 * np.pi * star @ point).mean() for star in stars])


def _star_slopes(point: np.ndarray, stars: list[np.ndarray]) -> np.ndarray:
    return np.array([-2 * np.pi * np.sin(2 * np.pi * star @ point) @ star / len(star) for star in stars])


def _common_zeros(stars: list[np.ndarray], starts: np.ndarray) -> list[np.ndarray]:
    fits = (
        optimize.least_squares(_star_means, start, _star_slopes, args=(stars,), gtol=1e-15, max_nfev=40)
        for start in starts
    )
    return [fit.x for fit in fits if np.abs(fit.fun).max() < _VANISHES]


def _baldereschi_point(lattice: np.ndarray) -> np.ndarray:
    """The mean-value point (Baldereschi, PRB 7, 5212, 1973), in fractions of the reciprocal of `lattice`.

    The sum of exp(i k.R) vanishes over as many of the shortest stars as possible, and is least for the
    next. In a long cell the search goes on until the long direction is fixed too.
    """
    repeats = lattice.any(axis=1)
    starts = np.random.default_rng(0).uniform(-0.5, 0.5, (12, 3)) * repeats
    points = list(starts)
    cancelled: list[np.ndarray] = []
    left: list[np.ndarray] = []
    for star in _stars(lattice):
        if zeros := _common_zeros([*cancelled, star], starts):
            points = zeros
            cancelled.append(star)
        else:
            left.append(star)
        if left and np.linalg.matrix_rank(np.vstack(cancelled)) == repeats.sum():
            break
    stars = [*cancelled, left[0]]

    def cost(point: np.ndarray, penalty: float) -> tuple[float, np.ndarray]:
        means = _star_means(point, stars)
        weighted = means * np.append(np.full(len(cancelled), penalty), 1)
        return weighted @ means, 2 * weighted @ _star_slopes(point, stars)

    for penalty in (1e2, 1e4, 1e6, 1e8):
        points = [optimize.minimize(cost, point, (penalty,), jac=True, tol=1e-9).x for point in points]
        points = sorted(points, key=lambda point: round(cost(point, penalty)[0], 6))[:3]
    # Where the conditions only touch zero, the search stalls just short of a simple fraction.
    points = [np.where(abs(12 * k - np.rint(12 * k)) < 5e-3, np.rint(12 * k) / 12, k) for k in points]
    # Equivalent points tie; rounding lets the order of the coordinates decide, not the last digit.
    folded = [(point - np.rint(point)) * repeats for point in points]
    return min(folded, key=lambda point: (round(cost(point, 1)[0], 4), *(-point).round(3)))


def _special_twist(lattice: np.ndarray, counts: tuple[int, int]) -> np.ndarray:
    """The twist at which free electrons in this cell have the kinetic energy of the infinite gas.

    This is the condition of Dagrada et al., PRB 94, 245108 (2016), with the electron gas as the reference
    mean field, so it does not depend on where the atoms are. Of the surface of solutions, the point with
    the widest gap above the occupied levels is taken: its shells are closed.
    """
    reciprocal = 2 * np.pi * np.linalg.inv(lattice).T
    occupied = np.array([count for count in counts if count])
    fermi_wavevectors = (6 * np.pi**2 * occupied / abs(np.linalg.det(lattice))) ** (1 / 3)
    infinite_gas = 0.3 * occupied @ fermi_wavevectors**2
    reach = 1.3 * fermi_wavevectors.max() * np.linalg.norm(lattice, axis=1) / (2 * np.pi)
    waves = _integer_triples(np.ceil(reach).astype(int) + 1)

    def excess_and_gap(point: np.ndarray) -> tuple[float, float]:
        levels = np.sort((((waves + point) @ reciprocal) ** 2).sum(axis=1)) / 2
        return levels.cumsum()[occupied - 1].sum() - infinite_gas, np.diff(levels)[occupied - 1].min()

    points = _integer_triples([_SEARCH_POINTS // 2] * 3) / _SEARCH_POINTS
    excess, gaps = np.array([excess_and_gap(point) for point in points]).T
    below, above = points[excess < 0], points[excess >= 0]
    if not len(below) or not len(above):
        nearest = np.abs(excess).round(10).argmin()
        warnings.warn(
            "No twist gives this cell the kinetic energy of the infinite electron gas; the nearest is off by "
            f"{excess[nearest] / occupied.sum():.1e} Ha per electron. Consider a grid of twists",
            QMCWarning,
            stacklevel=3,
        )
        return points[nearest]

    def crossing(start: np.ndarray) -> np.ndarray:
        step = above[((above - start) ** 2).sum(axis=1).round(10).argmin()] - start
        return start + step * optimize.brentq(lambda t: excess_and_gap(start + t * step)[0], 0, 1)

    widest = np.argsort(-gaps[excess < 0].round(10), kind="stable")[:200]
    return max((crossing(start) for start in below[widest]), key=lambda k: round(excess_and_gap(k)[1], 8))
