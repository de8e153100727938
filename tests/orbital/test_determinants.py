"""What FCIQMC, CCMC and DMQMC share: matrix elements, excitations, and the store of walkers."""

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ase.build import molecule
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2

from qmcforce.orbital.afqmc.trials.determinant import unrestricted_orbitals
from qmcforce.orbital.determinants.bits import as_key
from qmcforce.orbital.determinants.exact import connected_ground_state
from qmcforce.orbital.determinants.generators import KINDS
from qmcforce.orbital.determinants.space import DeterminantSpace
from qmcforce.orbital.determinants.store import EXCITATION_SHIFT, Mail, Store
from qmcforce.orbital.determinants.swarm import Swarm
from qmcforce.orbital.dmqmc.start import FreeEnsemble
from qmcforce.orbital.fciqmc.spawning import probe
from qmcforce.orbital.hamiltonian.general import from_vectors
from qmcforce.orbital.hamiltonian.models import build_model
from qmcforce.orbital.hamiltonian.point_group import symmetry_adapted
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.progress import Progress
from support.orbital_cases import active_space_of, full_ci

GAS = {"model": "electron-gas", "rs": 1}


@functools.cache
def hamiltonian_of(name):
    if name in ("water", "cation"):
        space = active_space_of(
            molecule("H2O"), basis="sto-3g", ecp=None, charge=int(name == "cation"), cholesky_threshold=1e-10
        )
        orbitals = unrestricted_orbitals(space.hamiltonian) if name == "cation" else np.eye(6)[None]
        return from_vectors(space.hamiltonian, *symmetry_adapted(space, orbitals)), space.hamiltonian
    models = {
        "long gas": GAS | {"electrons": 4, "spin": 2, "plane_waves": 33},
        "twisted sites": {
            "model": "hubbard",
            "lattice": 5,
            "U": 3,
            "electrons": 4,
            "twist": 0.2,
            "orbitals": "sites",
        },
        "spins": {"model": "heisenberg", "lattice": [2, 4]},
    }
    return build_model(models[name], False), None


def space_of(hamiltonian, kind="uniform", for_densities=False):
    return DeterminantSpace(hamiltonian, kind, for_densities, lambda size: None)


@pytest.mark.parametrize("name", ["water", "cation"])
def test_the_elements_give_pyscfs_full_ci_within_one_symmetry(name):
    general, plain = hamiltonian_of(name)
    assert general.labels.shape[1] == 2  # C2v
    assert connected_ground_state(space_of(general), Progress()) == pytest.approx(full_ci(plain)[0], abs=1e-8)


@pytest.mark.parametrize(
    ("model", "other"),
    [
        ({"model": "hubbard", "lattice": 5, "U": 3, "electrons": 2, "twist": 0.2}, {"orbitals": "sites"}),
        (GAS | {"electrons": 2, "plane_waves": 33}, {}),
    ],
)
def test_two_sets_of_orbitals_give_one_energy(model, other):
    """Complex sites against real momenta, and standing waves against strings of two words."""
    first, second = build_model(model, False), build_model(model | other, not other)
    energies = [connected_ground_state(space_of(own), Progress()) for own in (first, second)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["water", "cation", "long gas", "spins"])
def test_probabilities_match_frequencies_over_all_excitations(name, kind):
    space, draws = space_of(hamiltonian_of(name)[0], kind), 400_000
    keys, values, _ = space.neighbours(space.reference)
    key = keys[np.abs(values).argmax()]
    keys, values, chances = space.neighbours(key)
    assert (chances[np.abs(values) > 1e-12] > 0).all()
    assert len(np.unique(keys, axis=0)) == len(keys)

    # Probes are posted for every excitation that is drawn, but for those onto a reference that is none here.
    store, scratch = Store.zeros(2, space.words, 2, space.dtype), space.scratch()
    store.keys[0], store.weights[0, 0], store.used[0], scratch.random[0] = key, draws, 1, 7
    mail = Mail.zeros(draws + 2, space.words, space.dtype)
    count = probe(space.generator, ~key, store, scratch, mail)
    drawn = mail.rows[:count, : space.words][mail.tags[:count] >> EXCITATION_SHIFT != 0]
    _, indices = np.unique(np.vstack([keys, drawn]), axis=0, return_inverse=True)
    assert indices.max() == len(keys) - 1
    seen = np.bincount(indices[len(keys) :], minlength=len(keys))[indices[: len(keys)]]
    is_common = draws * chances > 10
    seen, expected = (
        np.append(own[is_common], draws - own[is_common].sum()) for own in (seen, draws * chances)
    )
    assert chi2.sf(np.sum((seen - expected) ** 2 / expected), len(seen) - 1) > 1e-4


def test_complex_elements_are_hermitian():
    space = space_of(hamiltonian_of("twisted sites")[0])
    matrix = space.matrix(np.vstack([space.reference, space.neighbours(space.reference)[0]])).toarray()
    assert np.abs(matrix.imag).max() > 0.1
    np.testing.assert_allclose(matrix, matrix.conj().T, atol=1e-12)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.lists(st.tuples(st.integers(0, 30), st.integers(-3, 3)), max_size=200), st.integers(1, 3))
def test_annihilation_adds_up_each_key_once_on_any_number_of_threads(children, threads):
    space = space_of(hamiltonian_of("long gas")[0])
    keys = np.array([as_key([k, 65 - k], 2) for k, _ in children], np.uint64).reshape(-1, 2)
    weights = np.array([weight for _, weight in children], float)
    with ThreadPoolExecutor(threads) as pool:
        swarm = Swarm(space, 1, 1, Team(), threads, pool, lambda size: None)
        swarm.pour_in(lambda shard: (keys[shard.thread :: threads], weights[shard.thread :: threads]))
    found, sums = swarm.gathered("keys", "incoming")
    assert len(found) == len({k for k, _ in children})
    for key, (total,) in zip(found, sums, strict=True):
        assert total == weights[(keys == key).all(axis=1)].sum()


def test_balancing_evens_out_a_heavy_determinant():
    space = space_of(hamiltonian_of("long gas")[0])
    keys = space.neighbours(space.reference)[0]
    weights = np.append(5.0 * len(keys), np.full(len(keys) - 1, 10.0))[:, None]
    swarm = Swarm(space, 1, 1, Team(), 2, None, lambda size: None)
    swarm.replace({"keys": keys, "weights": weights})
    before = swarm.imbalance()
    swarm.balance()
    assert swarm.imbalance() < 1.05 < before
    assert swarm.gathered("weights")[0].sum() == weights.sum()


def test_free_electrons_are_drawn_by_their_weight():
    exponents, draws = np.random.default_rng(0).normal(size=8), 50_000
    ensemble = FreeEnsemble(exponents, (2, 1), False)
    fillings = [(*up, down) for up in itertools.combinations(range(0, 8, 2), 2) for down in range(1, 8, 2)]
    weights = np.exp([-exponents[list(own)].sum() for own in fillings])
    assert ensemble.log_partition == pytest.approx(np.log(weights.sum()))
    drawn, expected = ensemble.draw(draws, 1, np.random.default_rng(1)), draws * weights / weights.sum()
    seen = np.array([np.count_nonzero(drawn == as_key(own, 1)) for own in fillings])
    assert chi2.sf(np.sum((seen - expected) ** 2 / expected), len(seen) - 1) > 1e-4
