"""A walker's overlap with the trial, the features in which its density matrix is linear, and their adjoints.

An adjoint z̄ of a complex z is defined by dJ = Re(z̄ dz), so the chain rule has no conjugates in it.
"""

from __future__ import annotations

from qmcforce.kernels.compiling import inlined, kernel
from qmcforce.kernels.lanes import Array, Number, clear
from qmcforce.kernels.matrices import inner, reciprocal
from qmcforce.orbital.afqmc.tables import StepTables, StringTables, StringWork


@inlined
def _electrons(tables: StepTables, side: int) -> tuple[int, int]:
    """(first, n) = where the up or the down electrons start in a walker, and how many they are."""
    spin = min(side, len(tables.edges) - 2)
    return tables.edges[spin], tables.edges[spin + 1] - tables.edges[spin]


@kernel
def find_features(tables: StepTables, work: StringWork, walker: Array, out: Array) -> Number:
    """out = the empty block Θ, or for a sum of determinants the first rows of Σ_spin XᵀΦ; and then 1.

    Returns the overlap with the trial.
    """
    size, reach = walker.shape[1], tables.strings.reach
    clear(out)
    out[len(out) - 1] = 1.0
    if reach == 0:
        count = 0
        for spin in range(len(tables.edges) - 1):
            first, n = _electrons(tables, spin)
            for i in range(first, first + n):
                for a in range(n, size):
                    out[count] = walker[i, a]
                    count += 1
        return out[count]
    overlap = _expand(tables, work, walker)
    for side in range(2):
        first, n = _electrons(tables, side)
        for p in range(reach):
            for i in range(n):
                for q in range(size):
                    out[p * size + q] += work.mixing[side, i, p] * walker[first + i, q]
    return overlap


@kernel
def _expand(tables: StepTables, work: StringWork, walker: Array) -> Number:
    """a = exp(Σ Θ_ia E_ai)|0⟩, S = aᵀCa, Y_ia = b·E_ai a/S, and X = (1 − YΘᵀ, Y). Returns S."""
    strings, amplitudes, slopes = tables.strings, work.amplitudes, work.slopes
    clear(amplitudes)
    clear(slopes)
    for side in range(2):
        first, _ = _electrons(tables, side)
        amplitudes[side, 0] = 1.0
        for link in range(strings.ends[side], strings.ends[side + 1]):
            source, target, i, a = _link(strings, link)
            amplitudes[side, target] += strings.shares[link] * walker[first + i, a] * amplitudes[side, source]
    _across_spins(strings, amplitudes, work.partners)
    overlap = inner(amplitudes[0], work.partners[0], len(strings.coefficients))
    scale = reciprocal(overlap)
    for side in range(2):
        first, n = _electrons(tables, side)
        for link in range(strings.ends[side], strings.ends[side + 1]):
            source, target, i, a = _link(strings, link)
            slopes[side, i, a] += strings.signs[link] * work.partners[side, target] * amplitudes[side, source]
        for i in range(n):
            for a in range(n, strings.reach):
                work.mixing[side, i, a] = slopes[side, i, a] = slopes[side, i, a] * scale
            for p in range(n):
                total = 1.0 if p == i else 0.0
                for a in range(n, strings.reach):
                    total -= slopes[side, i, a] * walker[first + p, a]
                work.mixing[side, i, p] = total
    return overlap


@inlined
def _link(strings: StringTables, link: int) -> tuple[int, int, int, int]:
    """(source, target, i, a) = one excitation."""
    return strings.links[link, 0], strings.links[link, 1], strings.links[link, 2], strings.links[link, 3]


@kernel
def _across_spins(strings: StringTables, x: Array, out: Array) -> None:
    """out = (C x_down, Cᵀ x_up)."""
    clear(out)
    for up in range(len(strings.coefficients)):
        total = 0.0
        for down in range(strings.coefficients.shape[1]):
            total += strings.coefficients[up, down] * x[1, down]
            out[1, down] += strings.coefficients[up, down] * x[0, up]
        out[0, up] = total


@kernel
def pull_back_features(
    tables: StepTables,
    work: StringWork,
    bars: StringWork,
    walker: Array,
    by_features: Array,
    by_log_overlap: Number,
    by_walker: Array,
    by_coefficients: Array,
) -> None:
    """by_walker += Σ z̄ ∂z/∂Φ + s̄ ∂ ln S/∂Φ, and likewise for the coefficients."""
    size, strings = walker.shape[1], tables.strings
    if strings.reach == 0:
        count = 0
        for spin in range(len(tables.edges) - 1):
            first, n = _electrons(tables, spin)
            for i in range(first, first + n):
                for a in range(n, size):
                    by_walker[i, a] += by_features[count]
                    count += 1
        return
    scale = reciprocal(_expand(tables, work, walker))
    rest = by_log_overlap
    for side in range(2):
        first, n = _electrons(tables, side)
        for i in range(n):
            for p in range(strings.reach):
                total = 0.0
                for q in range(size):
                    total += by_features[p * size + q] * walker[first + i, q]
                    by_walker[first + i, q] += by_features[p * size + q] * work.mixing[side, i, p]
                bars.mixing[side, i, p] = total
            for a in range(n, strings.reach):
                total = bars.mixing[side, i, a]
                for p in range(n):
                    total -= bars.mixing[side, i, p] * walker[first + p, a]
                    by_walker[first + p, a] -= bars.mixing[side, i, p] * work.slopes[side, i, a]
                bars.slopes[side, i, a] = total * scale
                rest -= total * work.slopes[side, i, a]
    _pull_back_overlap(tables, work, bars, rest * scale, by_walker, by_coefficients)


@kernel
def _pull_back_overlap(
    tables: StepTables,
    work: StringWork,
    bars: StringWork,
    by_overlap: Number,
    by_walker: Array,
    by_coefficients: Array,
) -> None:
    """The derivatives of J = d_upᵀ C a_down + a_upᵀ C d_down, with d = (S̄/2 + Σ Ȳ_ia E_ai) a."""
    strings, amplitudes, tangents = tables.strings, work.amplitudes, bars.amplitudes
    for side in range(2):
        for string in range(tangents.shape[1]):
            tangents[side, string] = 0.5 * by_overlap * amplitudes[side, string]
        for link in range(strings.ends[side], strings.ends[side + 1]):
            source, target, i, a = _link(strings, link)
            tangents[side, target] += strings.signs[link] * bars.slopes[side, i, a] * amplitudes[side, source]
    _across_spins(strings, tangents, bars.partners)
    for side in range(2):
        first, _ = _electrons(tables, side)
        for link in range(strings.ends[side], strings.ends[side + 1]):
            source, target, i, a = _link(strings, link)
            by_walker[first + i, a] += strings.signs[link] * (
                work.partners[side, target] * tangents[side, source]
                + bars.partners[side, target] * amplitudes[side, source]
            )
    for up in range(len(by_coefficients)):
        for down in range(by_coefficients.shape[1]):
            by_coefficients[up, down] += (
                tangents[0, up] * amplitudes[1, down] + amplitudes[0, up] * tangents[1, down]
            )
