import numpy as np
import pytest
from ase.units import Bohr

from support.cases import case, hydrogen


def nearest_neighbours(atoms):
    return np.sort(atoms.get_all_distances(mic=True), axis=1)[:, 1] / Bohr


@pytest.mark.parametrize("name", ["h14", "h54-triclinic"])
def test_cells_have_the_stated_density_and_repeat(name):
    atoms = case(name)
    assert atoms.get_volume() / len(atoms) == pytest.approx(4 * np.pi / 3 * (1.4 * Bohr) ** 3)
    assert nearest_neighbours(atoms).min() > 1.3
    assert atoms == case(name)


def test_molecular_hydrogen_is_paired():
    assert nearest_neighbours(hydrogen(14, 1.8, seed=1, molecular=True)) == pytest.approx(1.4)
