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
from tests.forms import normal

COLUMNS = Columns(3, 6)


@dataclasses.dataclass
class KnownTable:
    """The rates (9, 3) at which three empty orbitals mix into one that is occupied."""

    table: np.ndarray
    cheap: bool = False
    right_hand_sides: int = 0
    failure: str = ""
    is_collective: bool = False

    def slopes(self, gradients, n_exact=None):
        self.right_hand_sides += len(gradients)
        return gradients @ self.table.view(float).T

    def is_cheap(self, n_gradients):
        return self.cheap


def sampled(rng, steps, is_complex=False, threads=1, twist_weights=(1.0,), cheap=False):
    """The sums with the term, those without, and those in which each sample holds its own share of it."""
    orbital = np.eye(4, 1)[None]
    twists = [
        Responding(
            weight,
            KnownTable(normal(rng, is_complex, 9, 3), cheap),
            Rotations(4, 1, 1),
            normal(rng, is_complex, 4, 4),
            orbital,
        )
        for weight in twist_weights
    ]
    sums = ResponseSums(twists, COLUMNS, threads)
    frozen, whole = (EnergySums(np.array(twist_weights), threads, COLUMNS) for _ in range(2))
    for count in steps:
        length = sums.longest_batch(count)
        for size in np.diff([*range(0, count, length), count]):
            for twist, thread in np.ndindex(len(twists), threads):
                weights, energies = rng.uniform(0.2, 1, (size, WIDTH)), rng.normal(-5, 1, (size, WIDTH))
                # The derivatives of the local energy and of lnΨ by the coefficients, for each sample.
                local = normal(rng, is_complex, size, 2, 4, WIDTH) + 0.3 * energies[:, None, None]
                rates = twists[twist].response.table @ twists[twist].to_functions[:, 1:].T
                term = (rates @ local).real
                slopes = 0.5 * rng.normal(size=term.shape) - 0.8 * term
                products = local[:, 0] + 2 * energies[:, None] * local[:, 1]
                following = np.einsum("sw,ksfw->kfw", weights, [local[:, 1], products])[:, None, :, None]
                batch = SimpleNamespace(
                    weights=weights, energies=energies, slopes=slopes, following_sums=following
                )
                sums.add(twist, thread, batch, np.ones(WIDTH))
                frozen.add(twist, thread, batch)
                slopes += term
                whole.add(twist, thread, batch)
    return sums, frozen.estimate(Team()), whole.estimate(Team()), twists


@pytest.mark.parametrize(
    "case",
    [{}, {"threads": 3}, {"is_complex": True, "twist_weights": (0.25, 0.75)}],
    ids=["real", "threads", "complex twists"],
)
def test_it_equals_adding_the_orbitals_change_to_each_sample(case):
    """The term cancels so much of the rest that, taken as independent, its error would be far off."""
    sums, plain, expected, _ = sampled(np.random.default_rng(0), [200, 30, 7], cheap=True, **case)
    found = sums.amended(plain, Team(), final=True)
    for part, wanted in zip(found.parts, expected.parts, strict=True):
        np.testing.assert_allclose(part.value, wanted.value, atol=1e-9)
    # Some 200 blocks give each of the nine errors to 5%, and they are correlated.
    errors, wanted = (np.hstack([part.error for part in own.parts]) for own in (found, expected))
    assert np.mean(errors / wanted) == pytest.approx(1, abs=0.12)
    assert plain.force_error > 1.5 * expected.force_error
    np.testing.assert_allclose(np.diag(found.covariance(Team())), errors**2)


@pytest.mark.parametrize("steps", [[32], [16, 16, 5]], ids=["equal blocks", "unequal blocks"])
def test_the_few_blocks_of_a_short_run_give_an_unbiased_variance(steps):
    """To 4σ of 1.5%. Leaving out the share that the mean takes would lower it by 6 to 10%."""
    rng, ratios = np.random.default_rng(1), []
    for _ in range(150):
        sums, plain, expected, _ = sampled(rng, steps)
        found = sums.amended(plain, Team(), final=True)
        ratios.append(np.mean((found.strain.error / expected.strain.error) ** 2))
    assert np.std(ratios) / np.sqrt(len(ratios)) < 0.02
    assert np.mean(ratios) == pytest.approx(1, abs=0.055)


def test_the_same_samples_are_pulled_back_once_and_a_passing_look_at_more_not_at_all():
    sums, plain, _, (twist,) = sampled(np.random.default_rng(2), [32])
    first = sums.amended(plain, Team(), final=False)
    assert sums.amended(plain, Team(), final=True).force_error == first.force_error
    later = sums.amended(dataclasses.replace(plain, samples=2 * plain.samples), Team(), final=False)
    assert later.force_error == pytest.approx(first.force_error, rel=0.03)
    assert twist.response.right_hand_sides == 1 + 16
