"""The small matrix products of a step, with another matrix in each lane."""

from __future__ import annotations

from qmcforce.kernels.compiling import inlined, kernel
from qmcforce.kernels.lanes import Array, Number


@kernel
def add_row_products(left: Array, right: Array, weight: float, out: Array) -> None:
    """out += weight · left rightᵀ. Eight sums at a time save loads and hide latency."""
    rows, columns = out.shape
    for j in range(0, columns, 4):
        last = columns - 1
        first, second, third, fourth = (
            right[j],
            right[min(j + 1, last)],
            right[min(j + 2, last)],
            right[min(j + 3, last)],
        )
        for i in range(0, rows - 1, 2):
            upper, lower = left[i], left[i + 1]
            a = b = c = d = e = f = g = h = 0.0
            for k in range(len(upper)):
                x, y = upper[k], lower[k]
                a, e = a + x * first[k], e + y * first[k]
                b, f = b + x * second[k], f + y * second[k]
                c, g = c + x * third[k], g + y * third[k]
                d, h = d + x * fourth[k], h + y * fourth[k]
            _add_four(out[i], j, weight * a, weight * b, weight * c, weight * d)
            _add_four(out[i + 1], j, weight * e, weight * f, weight * g, weight * h)
        if rows % 2:
            upper = left[rows - 1]
            a = b = c = d = 0.0
            for k in range(len(upper)):
                x = upper[k]
                a, b, c, d = a + x * first[k], b + x * second[k], c + x * third[k], d + x * fourth[k]
            _add_four(out[rows - 1], j, weight * a, weight * b, weight * c, weight * d)


@inlined
def _add_four(row: Array, j: int, a: Number, b: Number, c: Number, d: Number) -> None:
    """row[j:] += (a, b, c, d), as far as the row goes."""
    row[j] += a
    if j + 1 < len(row):
        row[j + 1] += b
    if j + 2 < len(row):
        row[j + 2] += c
    if j + 3 < len(row):
        row[j + 3] += d


@kernel
def copy_rows(source: Array, out: Array) -> None:
    """out = source."""
    for i in range(len(source)):
        for p in range(source.shape[1]):
            out[i, p] = source[i, p]


@kernel
def unpack(triangle: Array, out: Array) -> None:
    """out[p, q] = out[q, p] = triangle[p(p + 1)/2 + q], for q ≤ p."""
    pair = 0
    for p in range(len(out)):
        for q in range(p + 1):
            out[p, q] = out[q, p] = triangle[pair]
            pair += 1
