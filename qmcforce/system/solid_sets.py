"""A molecular basis, made fit for a solid. See docs/theory/mean-field.md for the reasons."""

from __future__ import annotations

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

SOLID_PREFIX = "solid-"

# In atomic units, the widest exponent is the first over the squared covalent radius, plus the second.
_TIGHTNESS, _LEAST_WIDEST, _MOST_WIDEST = 0.3, 0.035, 0.2
# Between the exponents of successive free functions, and from the last to the contracted ones.
_FREE_RATIO, _CONTRACTED_RATIO = 2.6, 1.9
_POLARISATION_RATIO = 1.5
# Transition metals have more neighbours for their radius.
_WITH_D_ELECTRONS = 1.6
# A contraction is dropped if the functions before it leave less of its norm than this.
_LEAST_NEW = 0.02


def for_solid(shells: list, element: str) -> list:
    """Both in PySCF's format."""
    radius = covalent_radii[atomic_numbers[element]] / Bohr
    widest = min(_TIGHTNESS / radius**2 + _LEAST_WIDEST, _MOST_WIDEST)
    if any(shell[0] == 2 and len(shell) > 2 for shell in shells):
        widest *= _WITH_D_ELECTRONS
    made = []
    for l in sorted({shell[0] for shell in shells}):
        tables = [np.array([row for row in shell[1:] if np.ndim(row)]) for shell in shells if shell[0] == l]
        functions = [table[table[:, k] != 0][:, [0, k]] for table in tables for k in range(1, table.shape[1])]
        contracted = [own for own in functions if len(own) > 1]
        free = sorted(float(own[0, 0]) for own in functions if len(own) == 1)
        least = widest * (1 if l == 0 or (contracted and l == 1) else _POLARISATION_RATIO)
        exponents = _spaced(free, least, is_tail=bool(contracted))
        inner = _refitted(l, contracted, exponents) if contracted else []
        made += [[l, *own.tolist()] for own in inner] + [[l, [alpha, 1.0]] for alpha in exponents]
    return made


def _spaced(free: list[float], least: float, is_tail: bool) -> list[float]:
    """Rising from at least `least`. The first of a contracted shell takes the place of its tail."""
    exponents: list[float] = []
    for alpha in [least, *free[1:]] if is_tail else free:
        exponents.append(round(float(max(alpha, _FREE_RATIO * exponents[-1] if exponents else least)), 4))
    return exponents


def _refitted(l: int, contracted: list[np.ndarray], free: list[float]) -> list[np.ndarray]:
    """What each needs, beside the free functions, of its own tighter primitives to keep its shape."""

    def overlaps(first: np.ndarray, second: np.ndarray, power: int = 0) -> np.ndarray:
        """With a power of 2, in proportion to those of the Laplacians."""
        products, sums = np.outer(first, second), first[:, None] + second
        return (2 * np.sqrt(products) / sums) ** (l + 1.5) * (products / sums) ** power

    own = np.unique(np.concatenate([table[:, 0] for table in contracted]))[::-1]
    is_apart = np.abs(np.log(own[:, None] / free)).min(axis=1) > np.log(_CONTRACTED_RATIO)
    kept = own[is_apart & (own > free[0])]
    every = np.append(kept, free)
    # A fit of the values themselves would ripple near the nucleus, and the local energy with it.
    metric, inner = overlaps(every, every, 2), overlaps(kept, kept)
    found: list[np.ndarray] = []
    for exponents, coefficients in (table.T for table in contracted if len(kept)):
        fit = np.linalg.solve(metric, overlaps(every, exponents, 2) @ coefficients)[: len(kept)]
        new = fit - sum((other @ inner @ fit) * other for other in found)
        if (size := np.sqrt(new @ inner @ new)) > _LEAST_NEW * np.sqrt(fit @ inner @ fit):
            found.append(new / size)
    # Rounded, so that every machine has the same basis.
    return [np.column_stack([kept, np.round(column, 6)]) for column in found]
