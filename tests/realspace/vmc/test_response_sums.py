"""The statistics of the response term, on made-up samples."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

from qmcforce.estimates.estimate import Columns
from qmcforce.kernels.lanes import WIDTH
from qmcforce.meanfield.response.rotations import Rotations
from qmcforce.realspace.vmc.energy import EnergySums
from qmcforce.realspace.vmc.response_sums import Responding, ResponseSums
from qmcforce.runtime.parallel import Team


@dataclasses.dataclass
class KnownResponse:
    """Three rotations of one orbital, each of which follows one coordinate at the given rate."""

    rate: float

    def slopes(self, block_gradients):
        return self.rate * block_gradients

    def is_cheap(self, n_blocks):
        return False


@pytest.mark.parametrize("rate", [-0.8, 0.5])
def test_it_equals_adding_the_orbitals_change_to_each_sample(rate):
    """The term is so correlated with the rest that, taken as independent, its error would be far off."""
    rng, team, threads = np.random.default_rng(0), Team(), 2
    sums = ResponseSums(
        [Responding(1.0, KnownResponse(rate), Rotations(4, 1, 1), np.eye(4))], Columns(3, 6), threads
    )
    frozen, whole = (EnergySums(np.ones(1), threads, Columns(3, 6)) for _ in range(2))
    for index in range(600):
        weights, energies = rng.uniform(0.2, 1, (2, WIDTH)), rng.normal(-5, 1, (2, WIDTH))
        slopes = rng.normal(size=(2, 2, 9, WIDTH)) * [[[0.1]], [[1]]] + 0.3 * energies[:, None, None]
        derivatives = slopes[:, 1, :3] + 2
        by_table = np.zeros((2, 2, 4))
        by_table[:, index % 2, 1:] = np.einsum("ksw,spw->kp", [weights, weights * energies], derivatives)
        batch = SimpleNamespace(weights=weights, energies=energies, slopes=slopes, orbital_sums=by_table)
        sums.add(0, index % threads, batch, np.ones(WIDTH))
        frozen.add(0, index % threads, batch)
        slopes[:, 1, :3] += rate * derivatives
        whole.add(0, index % threads, batch)
    plain, expected = frozen.estimate(team), whole.estimate(team)
    found = sums.amended(plain, 1.0, team, final=True)
    for part, wanted in zip(found.parts, expected.parts, strict=True):
        np.testing.assert_allclose(part.value, wanted.value, atol=1e-9)
    # 150 blocks give each of the three errors to 6%, so this allows their mean 4σ.
    assert np.mean(found.gradient.error / expected.gradient.error) == pytest.approx(1, abs=0.14)
    errors = np.hstack([part.error for part in found.parts])
    np.testing.assert_allclose(np.diag(found.covariance(team)), errors**2)
    assert sums.amended(plain, 1.0, team, final=False).force_error == pytest.approx(found.force_error)


@dataclasses.dataclass
class KnownTable:
    table: np.ndarray

    def slopes(self, block_gradients):
        return block_gradients @ self.table.view(float).T

    def is_cheap(self, n_blocks):
        return True


def test_complex_orbitals_at_several_twists_add_to_forces_and_stress():
    """A coordinate that changes lnΨ by D adds 2 Re cov(E_L, D*) to the slope."""
    rng, team, columns, twist_weights = (
        np.random.default_rng(1),
        Team(),
        Columns(3, 6),
        np.array([0.25, 0.75]),
    )

    def complex_normal(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    tables, to_functions = complex_normal(2, 9, 3), complex_normal(2, 4, 4)
    twists = [
        Responding(weight, KnownTable(table), Rotations(4, 1, 1), orbitals)
        for weight, table, orbitals in zip(twist_weights, tables, to_functions, strict=True)
    ]
    sums, frozen, expected = ResponseSums(twists, columns, 1), EnergySums(twist_weights, 1, columns), 0
    for twist, own in enumerate(twists):
        weights, energies = rng.uniform(0.2, 1, (20, 1, WIDTH)), complex_normal(20, 1, WIDTH) - 5
        energies -= 1j * np.average(energies.imag, weights=weights)  # as it vanishes in the mean
        by_coefficient = complex_normal(20, 4, WIDTH) + 0.3 * energies
        for w, e, o in zip(weights, energies, by_coefficient, strict=True):
            by_table = np.zeros((2, 2, 4), complex)
            by_table[:, 0] = np.array([w[0], w[0] * e[0]]) @ o.conj().T
            batch = SimpleNamespace(
                weights=w, energies=e.real, slopes=np.zeros((1, 2, 9, WIDTH)), orbital_sums=by_table
            )
            sums.add(twist, 0, batch, np.ones(WIDTH))
            frozen.add(twist, 0, batch)
        changes = tables[twist] @ own.to_functions[:, 1:].T @ by_coefficient
        centred = weights * (energies - np.average(energies, weights=weights)) / weights.sum()
        expected += own.weight * 2 * (centred * changes.conj()).sum(axis=(0, 2)).real
    found = sums.amended(frozen.estimate(team), 1.0, team, final=True)
    np.testing.assert_allclose(np.append(found.gradient.value, found.strain.value), expected, atol=1e-9)
