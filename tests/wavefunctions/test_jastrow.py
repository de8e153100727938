import numpy as np
import pytest

from qmcforce.realspace.model import Model
from qmcforce.wavefunctions.jastrow.per_atom import AtomTerms
from qmcforce.wavefunctions.lattice import inscribed_radius, make_lattice
from qmcforce.wavefunctions.shells import Shell
from tests.probes import OPTIONS, Probe


def _uncancelled_charge(probe, target):
    """The Z of any Z/r that is left in the local energy as the first electron approaches its target."""
    energies = []
    for distance in (2e-6, 1e-6):
        electrons = probe.electrons.copy()
        electrons[:, 0] = target + distance * np.array([0.6, 0, 0.8])
        energies.append(probe.changed(electrons=electrons).energies())
    return np.median(np.abs(energies[1] - energies[0])) * 2e-6


@pytest.mark.parametrize("name", ["water", "g shells", "cell"])
@pytest.mark.parametrize("partner", ["equal spin", "opposite spin", "nucleus"])
def test_local_energy_stays_finite_where_particles_meet(name, partner):
    probe = Probe.named(name)
    target = {
        "equal spin": probe.electrons[:, 1],
        "opposite spin": probe.electrons[:, -1],
        "nucleus": probe.positions[0],
    }
    assert _uncancelled_charge(probe, target[partner]) < 1e-3


@pytest.mark.parametrize("name", [name for name in OPTIONS if not name.startswith("bare")])
def test_per_atom_terms_and_slater_or_tuned_shells_keep_the_nuclear_cusps(name):
    probe = Probe.named(name)
    for nucleus in probe.positions[:2]:
        assert _uncancelled_charge(probe, nucleus) < 1e-3


@pytest.mark.parametrize(("atoms", "near", "far"), [(2, 81, None), (10, 25, 4), (30, 1, 1)])
def test_neighbours_keep_more_per_atom_terms_than_distant_atoms(atoms, near, far):
    shells = [
        Shell(l, np.array([0.1 * 3**k]), np.ones(1)) for l, count in enumerate((3, 2)) for k in range(count)
    ]
    places = np.arange(atoms)
    terms = AtomTerms.among([shells] * atoms, np.abs(places - places[:, None]), polarised=False)
    counts = np.zeros((atoms, atoms), int)
    np.add.at(counts, tuple((terms.pairs // 9).T), 1)
    assert set(np.diag(counts)) == {45} and set(np.diag(counts, 1)) == {near}
    assert set(counts[np.triu_indices(atoms, 2)]) <= {far}


@pytest.mark.parametrize("polarised", [False, True])
def test_per_atom_terms_depend_on_spin_only_in_open_shells(polarised):
    shells = [Shell(l, np.array([0.3]), np.ones(1)) for l in range(2)]
    terms = AtomTerms.among([shells] * 2, 1 - np.eye(2), polarised)
    values = terms.free_directions() @ np.arange(terms.n_parameters)
    equal, opposite = values[: 2 * len(terms.pairs)].reshape(-1, 2).T
    assert len(values) == terms.size and len(set(values)) == terms.n_parameters
    assert set(equal != opposite) == {polarised}


def test_a_pseudopotential_that_keeps_a_coulomb_term_gets_the_matching_cusp():
    probe = Probe(
        "CH",
        np.array([[0, 0, 0], [0, 0, 2.1]]),
        None,
        {"ecp": {"C": "stuttgart"}, "basis": {"C": "stuttgart", "H": "6-31g"}},
    )
    probe = probe.randomised(0)
    assert Model(probe.system()).nuclei["C"].cusp_charge == 4
    assert _uncancelled_charge(probe, probe.positions[0]) < 1e-3


def test_cutoffs_stay_until_the_cell_is_too_small_and_then_keep_their_cusps():
    probe = Probe.named("cell")
    jastrow, cell = probe.parameters.jastrow, probe.system().lattice
    assert jastrow.fitted_to(make_lattice(0.97 * cell)) is jastrow
    shrunk = jastrow.fitted_to(make_lattice(0.9 * cell))
    assert 1 / shrunk.shapes[:, 0].min() < inscribed_radius(make_lattice(0.9 * cell))
    slopes = -shrunk.shapes.sum(axis=1) * (shrunk.coefficients[:32].reshape(4, 8) @ np.arange(3, 11))
    np.testing.assert_allclose(slopes, [0.25, 0.5, 0, -1], atol=1e-10)
