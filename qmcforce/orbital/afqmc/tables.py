"""What the kernels read and write. A walker is an array Φ[electron, orbital] whose first block is 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.kernels import lanes
from qmcforce.kernels.lanes import Array, Precision

TAYLOR_ORDER = 6
# What a step reports for each walker.
RATIO, EXPONENT, IMPORTANCE, CAPPED, CONTROL, REPORTS = range(6)


class StringTables(NamedTuple):
    """A sum of determinants Σ C_IJ |I⟩|J⟩, and the excitations E_ai that lead from string to string."""

    coefficients: np.ndarray  # (up strings, down strings). The first of each is the walkers' own first block.
    links: np.ndarray  # (links, 4): the source, the target, the hole i and the particle a. Up comes first.
    signs: np.ndarray  # (links,)
    shares: np.ndarray  # (links,) the sign over the target's level of excitation, by which links are ordered
    ends: np.ndarray  # (3,) of each spin's links
    reach: int  # no string has an orbital beyond. Zero stands for one determinant, which needs no tables.

    @classmethod
    def none(cls) -> StringTables:
        return cls(
            np.zeros((0, 0)), np.zeros((0, 4), np.int64), np.zeros(0), np.zeros(0), np.zeros(3, np.int64), 0
        )


class StepTables(NamedTuple):
    """The vectors in them are multiplied by the square root of the time step."""

    halves: np.ndarray  # (spins, N, N) half a one-body step, from a spin's own orbitals to the common ones
    pairs: np.ndarray  # (pairs + 1, vectors) the packed L, and last the mean-field shift's negative
    bias: np.ndarray  # (means, features) gives ⟨L − L̄⟩ from a walker's features, and then any control's rows
    edges: np.ndarray  # (spins + 1,) of each spin's electrons. One spin stands for both.
    bias_cap: float
    strings: StringTables


class Transposes(NamedTuple):
    """Copies, since the way back would otherwise read across the rows."""

    pairs: np.ndarray
    bias: np.ndarray


class StringWork(NamedTuple):
    amplitudes: Array  # (2, strings) a, the walker's minors
    partners: Array  # (2, strings) b = ∂S/∂a, for the overlap S
    slopes: Array  # (2, electrons, reach) Y = ∂ ln S/∂Φ
    mixing: Array  # (2, electrons, reach) X, such that the density matrix is XᵀΦ

    @classmethod
    def zeros(cls, tables: StepTables, precision: Precision) -> StringWork:
        strings, electrons = max(tables.strings.coefficients.shape), tables.edges[1]
        shapes = [(2, strings)] * 2 + [(2, electrons, tables.strings.reach)] * 2
        return cls(*(lanes.zeros("complex", *shape, precision=precision) for shape in shapes))


class StepTape(NamedTuple):
    """For each of the last few steps, all that the way back needs of it."""

    walkers: Array  # (steps, electrons, N)
    features: Array  # (steps, features)
    means: Array  # (steps, means) before the cap
    fields: Array  # (steps, vectors)
    potentials: Array  # (steps, pairs + 1)
    terms: Array  # (steps, (order + 1) × electrons, N) of Horner's rule, the last one first
    inverses: Array  # (steps, electrons, electrons) of each spin's first block, one below the other

    @classmethod
    def zeros(cls, tables: StepTables, depth: int, precision: Precision) -> StepTape:
        electrons, size, (means, features) = tables.edges[-1], tables.halves.shape[1], tables.bias.shape
        shapes = [
            (electrons, size),
            (features,),
            (means,),
            (tables.pairs.shape[1],),
            (len(tables.pairs),),
            ((TAYLOR_ORDER + 1) * electrons, size),
            (electrons, tables.edges[1]),
        ]
        return cls(*(lanes.zeros("complex", depth, *shape, precision=precision) for shape in shapes))


class StepWork(NamedTuple):
    square: Array  # (N, N) the potential
    end: Array  # (electrons, N)
    pivots: Array  # (electrons,) real
    strings: StringWork

    @classmethod
    def zeros(cls, tables: StepTables, precision: Precision) -> StepWork:
        electrons, size = tables.edges[-1], tables.halves.shape[1]
        return cls(
            lanes.zeros("complex", size, size, precision=precision),
            lanes.zeros("complex", electrons, size, precision=precision),
            lanes.zeros("real", electrons, precision=precision),
            StringWork.zeros(tables, precision),
        )


class AdjointWork(NamedTuple):
    terms: Array  # ((order + 1) × electrons, N)
    start: Array  # (electrons, N)
    potential: Array  # (pairs + 1,)
    means: Array  # (means,)
    features: Array  # (features,)
    strings: StringWork

    @classmethod
    def zeros(cls, tables: StepTables, precision: Precision) -> AdjointWork:
        electrons, size, (means, features) = tables.edges[-1], tables.halves.shape[1], tables.bias.shape
        shapes = [
            ((TAYLOR_ORDER + 1) * electrons, size),
            (electrons, size),
            (len(tables.pairs),),
            (means,),
            (features,),
        ]
        arrays = (lanes.zeros("complex", *shape, precision=precision) for shape in shapes)
        return cls._make([*arrays, StringWork.zeros(tables, precision)])


class AdjointFactors(NamedTuple):
    """For each pack, the derivatives by the tables. The large ones are left as products for BLAS to form."""

    potentials: Array  # (packs, pairs + 1, steps), to multiply by the next
    fields: Array  # (packs, vectors, steps) conjugated, so that a real product gives the real part
    means: Array  # (packs, means, steps), to multiply by the next
    features: Array  # (packs, features, steps) conjugated
    halves: Array  # (packs, spins, N, N)
    coefficients: Array  # (packs, up strings, down strings)

    @classmethod
    def zeros(cls, tables: StepTables, packs: int, steps: int, precision: Precision) -> AdjointFactors:
        means, features = tables.bias.shape
        shapes = [(rows, steps) for rows in (*tables.pairs.shape, means, features)]
        shapes += [tables.halves.shape, tables.strings.coefficients.shape]
        return cls(*(lanes.zeros("complex", packs, *shape, precision=precision) for shape in shapes))
