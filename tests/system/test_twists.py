import itertools

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.dft.kpoints import monkhorst_pack
from ase.units import Bohr
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.settings import Settings
from qmcforce.system import System
from qmcforce.system.twists import resolve_twists, twist_at
from support.cases import case

SKEWED = Atoms("He", cell=[[3, 0, 0], [7, 3.3, 0], [1, -5, -3.6]], pbc=True)


def resolved(atoms, **options):
    chosen = Settings.create(**options)
    system = System.from_atoms(atoms, chosen)
    return system, resolve_twists(system, chosen)


@pytest.mark.parametrize(("atoms", "twist"), [(molecule("H2"), None), (SKEWED, None), (SKEWED, (1, -2, 0))])
def test_gamma_is_exactly_zero(atoms, twist):
    (only,) = resolved(atoms, twist=twist)[1]
    assert not only.kpoint.any()
    assert only.weight == 1


def test_fractions_refer_to_the_cell_as_given_and_survive_strain():
    system, (twist,) = resolved(SKEWED, twist=(0.25, 0.1, -0.3))
    assert system.cell @ twist.kpoint / (2 * np.pi) == pytest.approx([0.25, 0.1, -0.3])
    larger = resolved(Atoms("He", cell=2 * SKEWED.cell.array, pbc=True))[0]
    assert twist_at(larger, twist.fractional, twist.weight).kpoint == pytest.approx(twist.kpoint / 2)


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.tuples(*[st.integers(1, 4)] * 3))
def test_reduced_grid_averages_an_even_function_as_the_full_one_does(sizes):
    def even(point):
        return np.cos(np.dot(point, [1.3, -2.1, 3.7]))

    twists = resolved(SKEWED, twists=sizes)[1]
    assert len(twists) == (np.prod(sizes) + 1) // 2
    average = sum(twist.weight * even(twist.fractional) for twist in twists)
    assert average == pytest.approx(even(monkhorst_pack(sizes)).mean())


@pytest.mark.parametrize(
    ("structure", "published"),
    [("sc", [0.25, 0.25, 0.25]), ("fcc", [0, 0.2953, 0.6223]), ("bcc", [1 / 6, 1 / 6, 0.5])],
)
def test_baldereschi_points_of_the_cubic_lattices(structure, published):
    system, (twist,) = resolved(bulk("He", structure, 4.0), twist="baldereschi")
    neighbours = np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ np.linalg.inv(system.lattice).T
    shortest = min(twist.kpoint / (2 * np.pi) + neighbours, key=np.linalg.norm)
    assert np.sort(np.abs(shortest)) * 4.0 / Bohr == pytest.approx(published, abs=1e-4)


def test_baldereschi_point_cancels_the_shortest_vectors_of_a_skewed_cell():
    system, (twist,) = resolved(SKEWED, twist="baldereschi")
    assert np.abs(np.cos(system.lattice @ twist.kpoint)).max() < 1e-6


@pytest.mark.parametrize("name", ["h14", "h54-triclinic"])
def test_special_twist_has_the_infinite_gas_energy_and_closed_shells(name):
    system, (twist,) = resolved(case(name), twist="special")
    waves = (
        2 * np.pi * np.array(list(itertools.product(range(-5, 6), repeat=3))) @ np.linalg.inv(system.cell).T
    )
    levels = np.sort(((waves + twist.kpoint) ** 2).sum(axis=1) / 2)
    assert levels[: system.n_up].mean() == pytest.approx(1.1049506 / 1.4**2, rel=1e-6)
    assert levels[system.n_up] - levels[system.n_up - 1] > 0.02
