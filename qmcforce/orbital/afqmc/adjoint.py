"""The steps of `step.py` in reverse. Adjoints are defined as in `features.py`."""

from __future__ import annotations

from qmcforce.kernels.compiling import EntryPoint, kernel
from qmcforce.kernels.lanes import Array, Number, clear, conjugate, sqrt, squared_modulus, where
from qmcforce.kernels.lanes.primitives import complex_from
from qmcforce.kernels.matrices import apply
from qmcforce.orbital.afqmc.features import pull_back_features
from qmcforce.orbital.afqmc.products import add_row_products, copy_rows, unpack
from qmcforce.orbital.afqmc.step import take_steps
from qmcforce.orbital.afqmc.tables import (
    TAYLOR_ORDER,
    AdjointFactors,
    AdjointWork,
    StepTables,
    StepTape,
    StepWork,
    Transposes,
)


@EntryPoint
def retrace(
    tables: StepTables,
    work: StepWork,
    tape: StepTape,
    walkers: Array,
    noise: Array,
    moves: Array,
    transposes: Transposes,
    bars: AdjointWork,
    seeds: Array,
    by_walkers: Array,
    factors: AdjointFactors,
) -> None:
    """Φ̄ ← the adjoint before the steps, from that after them. They are taken again, to fill the tape.

    `seeds` (packs, steps, 3) are the adjoints of each step's ln(ratio of overlaps), ln I and control.
    """
    steps = noise.shape[1]
    for pack in range(len(walkers)):
        after, by_walker, by_coefficients = walkers[pack], by_walkers[pack], factors.coefficients[pack]
        take_steps(tables, work, tape, after, noise[pack], moves[pack])
        clear(bars.features)
        pull_back_features(
            tables,
            work.strings,
            bars.strings,
            after,
            bars.features,
            seeds[pack, steps - 1, 0],
            by_walker,
            by_coefficients,
        )
        for step in range(steps - 1, -1, -1):
            by_ratio, before = seeds[pack, step, 0], tape.walkers[step]
            _through_form(tables, tape.inverses[step], after, by_ratio, by_walker, work.end)
            unpack(tape.potentials[step], work.square)
            _through_propagator(tables, work, bars, before, tape.terms[step], by_walker, factors.halves[pack])
            bars.potential[len(bars.potential) - 1] = by_ratio
            _through_potential(tables, transposes, tape, step, seeds[pack, step], noise[pack, step], bars)
            _keep(tape, step, bars, factors, pack)
            # This walker's overlap is below the line in this step's ratio, and above it in the one before.
            by_overlap = seeds[pack, step - 1, 0] - by_ratio if step else -by_ratio
            pull_back_features(
                tables,
                work.strings,
                bars.strings,
                before,
                bars.features,
                by_overlap,
                by_walker,
                by_coefficients,
            )
            after = before


@kernel
def _through_form(
    tables: StepTables, inverses: Array, after: Array, by_ratio: Number, by_walker: Array, by_end: Array
) -> None:
    """by_end = A⁻ᵀ (r̄ − Θ̄Θᵀ, Θ̄), where r̄ is the adjoint of ln det A."""
    clear(by_end)
    for spin in range(len(tables.halves)):
        first, last = tables.edges[spin], tables.edges[spin + 1]
        n, bar = last - first, by_walker[first:last]
        for i in range(n):
            for j in range(n):
                bar[i, j] = 0.0
            bar[i, i] = by_ratio * (2 // len(tables.halves))
        add_row_products(bar[:, n:], after[first:last, n:], -1.0, bar[:, :n])
        add_row_products(inverses[first:last, :n].T, bar.T, 1.0, by_end[first:last])


@kernel
def _through_propagator(
    tables: StepTables,
    work: StepWork,
    bars: AdjointWork,
    walker: Array,
    terms: Array,
    by_walker: Array,
    by_halves: Array,
) -> None:
    """ȳ_k = V ȳ_(k−1)/k, V̄ = Σ_k ȳ_(k−1)ᵀ y_k/k, and Φ̄ = exp(−τh/2) Σ_k ȳ_k. `work.end` holds its adjoint."""
    electrons, size = walker.shape
    clear(bars.terms)
    for spin in range(len(tables.halves)):
        first, last = tables.edges[spin], tables.edges[spin + 1]
        add_row_products(work.end[first:last], tables.halves[spin], 1.0, bars.terms[first:last])
        add_row_products(terms[first:last].T, work.end[first:last].T, 1.0, by_halves[spin])
    copy_rows(bars.terms[:electrons], bars.start)
    for k in range(1, TAYLOR_ORDER + 1):
        earlier, later = (
            bars.terms[(k - 1) * electrons : k * electrons],
            bars.terms[k * electrons : (k + 1) * electrons],
        )
        add_row_products(earlier, work.square, 1.0 / k, later)
        for i in range(electrons):
            for p in range(size):
                earlier[i, p] *= 1.0 / k
                bars.start[i, p] += later[i, p]
    clear(work.square)
    add_row_products(bars.terms[: TAYLOR_ORDER * electrons].T, terms[electrons:].T, 1.0, work.square)
    pair = 0
    for p in range(size):
        for q in range(p):
            bars.potential[pair + q] = work.square[p, q] + work.square[q, p]
        bars.potential[pair + p] = work.square[p, p]
        pair += p + 1
    clear(by_walker)
    for spin in range(len(tables.halves)):
        first, last = tables.edges[spin], tables.edges[spin + 1]
        add_row_products(bars.start[first:last], tables.halves[spin].T, 1.0, by_walker[first:last])
        add_row_products(bars.start[first:last].T, walker[first:last].T, 1.0, by_halves[spin])


@kernel
def _through_potential(
    tables: StepTables,
    transposes: Transposes,
    tape: StepTape,
    step: int,
    seeds: Array,
    noise: Array,
    bars: AdjointWork,
) -> None:
    """m̄ = −√τ L·V̄ − Ī u, of which a capped m keeps the part that turns it; and z̄ = biasᵀ m̄."""
    (means, features), vectors, by_importance = tables.bias.shape, len(noise), seeds[1]
    apply(transposes.pairs, bars.potential, vectors, len(bars.potential), bars.means)
    for g in range(vectors):
        bar, mean = -bars.means[g] - by_importance * tape.fields[step, g], tape.means[step, g]
        size = squared_modulus(mean)
        turning = (bar - conjugate(mean) * ((bar * mean).real / size)) * (tables.bias_cap / sqrt(size))
        bars.means[g] = where(size > tables.bias_cap**2, turning, bar)
    for g in range(vectors, means):
        bars.means[g] = complex_from(0.0, seeds[2].real * noise[g - vectors])
    apply(transposes.bias, bars.means, features, means, bars.features)


@kernel
def _keep(tape: StepTape, step: int, bars: AdjointWork, factors: AdjointFactors, pack: int) -> None:
    """factors[pack, :, step] = V̄, u*, m̄ and z*."""
    for pair in range(len(bars.potential)):
        factors.potentials[pack, pair, step] = bars.potential[pair]
    for g in range(tape.fields.shape[1]):
        factors.fields[pack, g, step] = conjugate(tape.fields[step, g])
    for g in range(len(bars.means)):
        factors.means[pack, g, step] = bars.means[g]
    for feature in range(len(bars.features)):
        factors.features[pack, feature, step] = conjugate(tape.features[step, feature])
