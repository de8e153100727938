"""From one form of Φ to another: exactly where that is possible, and otherwise by maximum overlap."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from qmcforce.wavefunctions.forms.form import RATE, Form, Target
from qmcforce.wavefunctions.forms.frames import canonical_frame, leading_directions
from qmcforce.wavefunctions.forms.multideterminant import Multideterminant
from qmcforce.wavefunctions.forms.pair_statistics import bracket
from qmcforce.wavefunctions.forms.pairing import Pairing, Restriction
from qmcforce.wavefunctions.forms.pairing_parametrisation import PairingParametrisation
from qmcforce.wavefunctions.forms.skew import skewed
from qmcforce.wavefunctions.forms.slater import Slater

_LEAST_HALF_GAP = 0.1  # hartree
# Too weak to change Φ, but it makes the lowest empty orbitals the next natural pairs.
_VANISHING_WEIGHT = 1e-11
_TRIPLET_SEED = 0.3
_MOST_FITTING_STEPS = 30


def convert(form: Form, target: Target, levels: np.ndarray) -> tuple[Form, float]:
    """Also returns |⟨old|new⟩| of the normalised functions, without any Jastrow factor."""
    return _CONVERSIONS[type(form)](form, target, levels)


def _from_determinant(form: Slater, target: Target, levels: np.ndarray) -> tuple[Form, float]:
    return _in_family(_paired(form, levels), target) if target.paired else form, 1.0


def _from_expansion(form: Multideterminant, target: Target, levels: np.ndarray) -> tuple[Form, float]:
    leading, overlap = form.leading()
    return _from_determinant(leading, target, levels)[0], overlap


def _from_pairing(form: Pairing, target: Target, levels: np.ndarray) -> tuple[Form, float]:
    if not target.paired:
        fit, overlap = _fitted(_in_family(form, Target(True, False, form.electrons[0])), form)
        (p, q, _), m = fit.pairs.first(form.electrons[1]), form.n_orbitals
        up, down = np.hstack([p[:m], fit.unpaired]), q[m:]
        restricted = up.shape == down.shape and np.linalg.svd(up.conj().T @ down)[1].min() > 1 - 1e-8
        return Slater((up,) if restricted else (up, down)), overlap
    new = _in_family(form, target)
    exact = target.triplets >= form.triplets and (new.rank or np.inf) >= (form.rank or form.n_orbitals)
    return (new, 1.0) if exact else _fitted(new, form)


_CONVERSIONS: dict[type, Callable[[Any, Target, np.ndarray], tuple[Form, float]]] = {
    Slater: _from_determinant,
    Multideterminant: _from_expansion,
    Pairing: _from_pairing,
}


def restricted(pairing: Pairing, restriction: Restriction) -> Pairing:
    functions = scipy.linalg.block_diag(restriction.functions, restriction.functions)
    kept = np.tile(restriction.allowed, (2, 2)) * (functions.conj().T @ pairing.matrix @ functions.conj())
    return pairing.changed(matrix=functions @ kept @ functions.T, restriction=restriction)


def overlap_of(first: Pairing, second: Pairing) -> float:
    log = bracket(first, second)[0] - (bracket(first, first)[0] + bracket(second, second)[0]) / 2
    return min(float(np.exp(log)), 1.0)


def _paired(slater: Slater, levels: np.ndarray) -> Pairing:
    """Any weights give the same determinant. Deep pairs get large ones, as they have once optimised."""
    (n_up, n_down), m = slater.electrons, len(levels)
    frame, up = canonical_frame(levels, slater.occupied[-1]), np.linalg.qr(slater.occupied[0])[0]
    left, _, right = np.linalg.svd(up.conj().T @ frame.occupied)
    partners, unpaired = up @ left[:, :n_down] @ right, up @ left[:, n_down:]
    depths = levels @ np.abs(frame.occupied) ** 2
    half_gap = max(frame.gaps.min(initial=1.0) / 2, _LEAST_HALF_GAP)
    block = (partners * (1 + (depths.max(initial=-np.inf) - depths) / half_gap)) @ frame.occupied.T
    empty = canonical_frame(levels, up).empty
    block += (empty * (_VANISHING_WEIGHT * np.linspace(2, 1, m - n_up))) @ empty.T
    return Pairing(slater.electrons, _opposite_spins(block), unpaired, triplets=False)


def _opposite_spins(block: np.ndarray) -> np.ndarray:
    return skewed(np.pad(block, [(0, len(block)), (len(block), 0)]))


def _in_family(pairing: Pairing, target: Target) -> Pairing:
    if target.triplets != pairing.triplets:
        pairing = _with_triplets(pairing) if target.triplets else _without_triplets(pairing)
    count = target.molecular_orbitals
    rank = None if count is None else count - pairing.unpaired.shape[1]
    return pairing.without_redundancy().changed(rank=rank, restriction=None).truncated()


def _with_triplets(geminal: Pairing) -> Pairing:
    """The same Φ. With no ↓↓ pairs it has as many ↑↑ pairs as the spin needs, and no more.

    So where it needs none, their function is free. One that is not zero lets ↓↓ pairs have a gradient.
    """
    geminal, m = geminal.without_redundancy(), geminal.n_orbitals
    kept = geminal.unpaired.shape[1] % 2
    unpaired, matrix = geminal.unpaired[:, kept:], geminal.matrix.copy()
    if unpaired.size:
        matrix[:m, :m] = skewed(unpaired[:, 0::2] @ unpaired[:, 1::2].T)
    else:
        p, _, weights = geminal.pairs.first(geminal.n_pairs)
        full = (p[:m] * np.sqrt(weights))[:, ::-1][:, : len(weights) // 2 * 2]
        matrix[:m, :m] = _TRIPLET_SEED * skewed(full[:, 0::2] @ full[:, 1::2].T)
    return geminal.changed(matrix=matrix, unpaired=geminal.unpaired[:, :kept], triplets=True)


def _without_triplets(pfaffian: Pairing) -> Pairing:
    (n_up, n_down), m = pfaffian.electrons, pfaffian.n_orbitals
    block = pfaffian.matrix[:m, m:]
    if n_up == n_down and np.linalg.norm(block - block.T) < 0.4 * np.linalg.norm(block):
        block = (block + block.T) / 2
    paired = leading_directions(block, n_down)
    rest = np.hstack([pfaffian.matrix[:m, :m], np.abs(pfaffian.matrix).max() * pfaffian.unpaired])
    unpaired = leading_directions(rest - paired @ (paired.conj().T @ rest), n_up - n_down)
    return Pairing(pfaffian.electrons, _opposite_spins(block), unpaired, triplets=False)


def _fitted(guess: Pairing, original: Pairing) -> tuple[Pairing, float]:
    """Climb the overlap along its natural gradient."""
    best, highest, damping = guess, -np.inf, 1.0
    for _ in range(_MOST_FITTING_STEPS if guess.n_pairs else 0):
        (mixed, *towards), (own, *away) = (
            bracket(guess, other, with_slopes=True) for other in (original, guess)
        )
        if abs(mixed - own / 2 - highest) < 1e-7:
            break
        if mixed - own / 2 > highest:
            best, highest, parametrisation = (
                guess,
                mixed - own / 2,
                PairingParametrisation(guess, np.zeros(guess.n_orbitals)),
            )
            slopes = [2 * (a - b) for a, b in zip(away, towards, strict=True)]
            gradient = parametrisation.gathered(
                *(slope if np.iscomplexobj(guess.matrix) else slope.real for slope in slopes)
            )
            step = RATE * parametrisation.steps(np.zeros(parametrisation.size), gradient[None])[0][0]
        else:
            damping /= 2
        guess = parametrisation.form(damping * step)
    return best, overlap_of(best, original)
