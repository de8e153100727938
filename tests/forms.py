"""Random forms of Φ, and their values straight from the definitions."""

import itertools

import numpy as np
import scipy.linalg

from qmcforce.wavefunctions.forms.multideterminant import Multideterminant
from qmcforce.wavefunctions.forms.pairing import Pairing
from qmcforce.wavefunctions.forms.slater import Slater


def normal(rng, is_complex, *shape):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def random_form(ansatz, m, electrons, is_complex, rng):
    (n_up, n_down), orthonormal = electrons, np.linalg.qr(normal(rng, is_complex, m, m))[0]
    if ansatz == "sd":
        return Slater((orthonormal[:, :n_up], orthonormal[:, m - n_down :]))
    if ansatz == "multideterminant":
        width = min(n_up + 2, m)
        strings = [list(itertools.combinations(range(width), n)) for n in electrons]
        terms = list(itertools.product(*strings))
        up, down = zip(*(terms[k] for k in rng.permutation(len(terms))[:12]), strict=True)
        coefficients = normal(rng, is_complex, len(up))
        return Multideterminant((orthonormal[:, :width],), np.array(up), np.array(down, int), coefficients)
    triplets = ansatz.startswith("pf")
    matrix = normal(rng, is_complex, 2 * m, 2 * m) / np.sqrt(m)
    if not triplets:
        matrix[:m, :m] = matrix[m:] = 0
    unpaired = orthonormal[:, : (n_up - n_down) % 2 if triplets else n_up - n_down]
    rank = n_up + 1 - unpaired.shape[1] if ansatz in ("agpn", "pfn") else None
    return Pairing(electrons, matrix - matrix.T, unpaired, triplets, rank).truncated()


def pfaffian(matrix):
    """By expansion along the first row."""
    rows = matrix.tolist()

    def minor(indices):
        if not indices:
            return 1.0
        first, *rest = indices
        return sum((-1) ** k * rows[first][j] * minor(rest[:k] + rest[k + 1 :]) for k, j in enumerate(rest))

    return minor(list(range(len(rows))))


def _determinants(up, down):
    node_proximity = sum(
        (abs(a) ** 2).sum(axis=1) @ (abs(np.linalg.inv(a)) ** 2).sum(axis=0) for a in (up, down)
    )
    return np.linalg.det(up) * np.linalg.det(down), node_proximity


def antisymmetric(form, up, down):
    """Φ and its node proximity, from the orbitals' values at each spin's electrons."""
    if isinstance(form, Slater):
        return _determinants(up @ form.occupied[0], down @ form.occupied[-1])
    if isinstance(form, Multideterminant):
        up, down = up @ form.orbitals[0], down @ form.orbitals[-1]
        parts = np.array(
            [_determinants(up[:, a], down[:, b]) for a, b in zip(form.up, form.down, strict=True)]
        )
        terms = form.coefficients * parts[:, 0]
        return terms.sum(), abs(terms / terms.sum()) ** 2 @ parts[:, 1].real
    rows = scipy.linalg.block_diag(up, down)
    border = rows[:, : up.shape[1]] @ form.unpaired
    matrix = np.block([[rows @ form.matrix @ rows.T, border], [-border.T, np.zeros((border.shape[1],) * 2)]])
    left, weights, _ = np.linalg.svd(form.matrix)
    highest_full = weights[2 * form.n_pairs - 1]
    scales = highest_full * abs(rows @ left) ** 2 @ np.minimum(weights / highest_full, 1) ** 2 + (
        abs(border) ** 2
    ).sum(axis=1)
    scales = np.append(scales, np.ones(border.shape[1]))
    return pfaffian(matrix), scales @ abs(np.linalg.inv(matrix)) ** 2 @ scales / 2


def in_fock_space(form, m):
    """The coefficient of every determinant of m orbitals, normalised."""
    one = np.eye(m)
    strings = (itertools.combinations(range(m), n) for n in form.electrons)
    with np.errstate(all="ignore"):
        vector = np.array([_value(form, one[list(a)], one[list(b)]) for a, b in itertools.product(*strings)])
    return vector / np.linalg.norm(vector)


def _value(form, up, down):
    phase, log = form.amplitudes(up, down)
    return np.nan_to_num(phase * np.exp(log))
