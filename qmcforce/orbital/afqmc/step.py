"""The walkers' steps in imaginary time."""

from __future__ import annotations

from qmcforce.kernels.compiling import EntryPoint, kernel
from qmcforce.kernels.lanes import Array, Number, clear, splat, sqrt, squared_modulus, where
from qmcforce.kernels.lanes.primitives import complex_from
from qmcforce.kernels.matrices import apply, invert, reciprocal
from qmcforce.orbital.afqmc.features import find_features
from qmcforce.orbital.afqmc.products import add_row_products, copy_rows, unpack
from qmcforce.orbital.afqmc.tables import (
    CAPPED,
    CONTROL,
    EXPONENT,
    IMPORTANCE,
    RATIO,
    TAYLOR_ORDER,
    StepTables,
    StepTape,
    StepWork,
)


@EntryPoint
def propagate(
    tables: StepTables, work: StepWork, tape: StepTape, walkers: Array, noise: Array, moves: Array
) -> None:
    """Φ ← Π_steps B(x) Φ for each pack, with x from `noise` (packs, steps, vectors)."""
    for pack in range(len(walkers)):
        take_steps(tables, work, tape, walkers[pack], noise[pack], moves[pack])


@kernel
def take_steps(
    tables: StepTables, work: StepWork, tape: StepTape, walker: Array, noise: Array, moves: Array
) -> None:
    """Φ ← B Φ (first block)⁻¹, with B = exp(−τh/2) exp(V) exp(−τh/2), once for each row of `noise`.

    A step's ratio of overlaps is RATIO × exp(EXPONENT). A tape of one step is written over and over.
    """
    depth = len(tape.walkers)
    overlap = find_features(tables, work.strings, walker, tape.features[0])
    for step in range(len(noise)):
        slot = step % depth
        copy_rows(walker, tape.walkers[slot])
        _draw_potential(tables, tape, slot, noise[step], moves[step])
        unpack(tape.potentials[slot], work.square)
        _apply_propagator(tables, work, walker, tape.terms[slot])
        ratio = _restore_form(tables, work, tape.inverses[slot], walker) * reciprocal(overlap)
        overlap = find_features(tables, work.strings, walker, tape.features[(step + 1) % depth])
        moves[step, RATIO] = ratio * overlap


@kernel
def _draw_potential(tables: StepTables, tape: StepTape, slot: int, noise: Array, move: Array) -> None:
    """V = Σ_g u_g √τ L_g, with u = i x − m and m = √τ⟨L − L̄⟩, and ln I = Σ m (m/2 − i x).

    The control is Re Σ i x n, where n are the means that follow m. Its imaginary part carries Σ|n|².
    """
    means, fields, vectors = tape.means[slot], tape.fields[slot], len(noise)
    apply(tables.bias, tape.features[slot], len(means), tables.bias.shape[1], means)
    importance = capped = 0.0
    for g in range(vectors):
        size = squared_modulus(means[g])
        is_capped = size > tables.bias_cap**2
        mean = means[g] * where(is_capped, tables.bias_cap / sqrt(size), 1.0)
        fields[g] = complex_from(-mean.real, noise[g] - mean.imag)
        importance -= mean * (fields[g] + 0.5 * mean)
        capped += where(is_capped, 1.0, 0.0)
    control = reach = splat(0.0, noise)
    for g in range(vectors, len(means)):
        control -= means[g].imag * noise[g - vectors]
        reach += squared_modulus(means[g])
    move[CONTROL] = complex_from(control, reach)
    potential = tape.potentials[slot]
    apply(tables.pairs, fields, len(potential), vectors, potential)
    move[EXPONENT], move[IMPORTANCE], move[CAPPED] = potential[len(potential) - 1], importance, capped


@kernel
def _apply_propagator(tables: StepTables, work: StepWork, walker: Array, terms: Array) -> None:
    """y_order = exp(−τh/2) Φ, y_(k−1) = y_order + V y_k/k, and end = exp(−τh/2) y_0."""
    n = len(walker)
    start = terms[TAYLOR_ORDER * n :]
    clear(start)
    clear(work.end)
    for spin in range(len(tables.halves)):
        first, last = tables.edges[spin], tables.edges[spin + 1]
        add_row_products(walker[first:last], tables.halves[spin], 1.0, start[first:last])
    for k in range(TAYLOR_ORDER, 0, -1):
        copy_rows(start, terms[(k - 1) * n : k * n])
        add_row_products(terms[k * n : (k + 1) * n], work.square, 1.0 / k, terms[(k - 1) * n : k * n])
    for spin in range(len(tables.halves)):
        first, last = tables.edges[spin], tables.edges[spin + 1]
        add_row_products(terms[first:last], tables.halves[spin].T, 1.0, work.end[first:last])


@kernel
def _restore_form(tables: StepTables, work: StepWork, inverses: Array, walker: Array) -> Number:
    """Φ = A⁻¹ end, where A is end's first block. Returns det A, for both spins together."""
    determinant = 1.0
    for spin in range(len(tables.halves)):
        first, last = tables.edges[spin], tables.edges[spin + 1]
        n, inverse, end, out = last - first, inverses[first:last], work.end[first:last], walker[first:last]
        copy_rows(end[:, :n], inverse[:, :n])
        determinant *= invert(inverse, n, work.pivots)
        clear(out)
        add_row_products(inverse[:, :n], end[:, n:].T, 1.0, out[:, n:])
        for i in range(n):
            out[i, i] = 1.0
    return determinant * determinant if len(tables.halves) == 1 else determinant
