"""Slater-type and tuned shells against PySCF's functions, and against the hydrogen atom."""

import dataclasses

import numpy as np
import pytest
from pyscf.dft import gen_grid

from qmcforce.errors import InputError
from qmcforce.realspace.model import Model
from qmcforce.realspace.parameters import Parameters
from qmcforce.store.tree import load_tree, save_tree
from qmcforce.wavefunctions.element_basis import TunedBasis
from tests.probes import Probe, assert_close


def _atom(symbol, **settings):
    return Probe(symbol, np.zeros((1, 3)), None, settings).randomised(0)


@pytest.mark.parametrize(
    ("basis", "level"), [("1s:1", -1 / 2), ("2p:0.5", -1 / 8), ("3d:0.3333333333", -1 / 18)]
)
def test_a_bare_slater_function_is_an_exact_state_of_hydrogen(basis, level):
    np.testing.assert_allclose(
        _atom("H", basis=f"slater {basis}", jastrow=False).energies(), level, rtol=1e-8
    )


def test_the_core_term_makes_up_for_the_rounding():
    probe = _atom("H", basis="slater 1s:1")
    probe = probe.with_jastrow(Model(probe.system()).starting_jastrow(True).coefficients)
    along_a_line = np.geomspace(0.02, 3, 8)[:, None, None] * [0.6, 0, 0.8]
    np.testing.assert_allclose(probe.changed(electrons=along_a_line).energies(), -0.5, atol=0.1)


@pytest.mark.parametrize("basis", ["slater-dz", "slater 2p:1.5 1s:3 4s:2 4f:2 5g:3 7s:3"])
def test_the_mean_field_sees_nearly_the_same_functions(basis):
    probe = _atom("Ne", basis=basis, ecp=None, jastrow=False)
    mol = probe.system().mol
    grid = gen_grid.Grids(mol).build()
    difference = probe.twin().basis(grid.coords) - mol.eval_gto("GTOval", grid.coords)
    assert 0 < (grid.weights @ np.abs(difference) ** 2).max() < 1e-4


@pytest.mark.parametrize("name", ["water", "Cartesian g shells", "twisted cell"])
def test_a_tuned_basis_starts_as_the_named_one(name):
    probe = Probe.named(name)
    primitives = {symbol: own.primitives for symbol, own in Model(probe.system()).elements.items()}
    tuned = probe.changed(parameters=probe.parameters.with_basis(TunedBasis(primitives, with_slopes=True)))
    assert_close(tuned.energies(), probe.energies())


@pytest.mark.parametrize("name", ["water, per atom", "one core only, tuned Slater", "twisted cell, tuned"])
def test_it_is_stored(name, tmp_path):
    probe = Probe.named(name)
    save_tree(tmp_path / "file.h5", "test", 1, probe.parameters.to_tree())
    stored = Parameters.from_tree(load_tree(tmp_path / "file.h5", "test", 1)[1])
    assert_close(dataclasses.replace(probe, parameters=stored).energies(), probe.energies(), 1e-10)


@pytest.mark.parametrize(
    ("symbol", "basis", "cause"),
    [
        ("H", "slater", "Cannot read"),
        ("H", "slater-tz", "Cannot read"),
        ("H", "slater 1s:-1", "Cannot read"),
        ("H", "slater 1p:1", "l must be less than n"),
        ("H", "slater 1s:0", "exponents must be between"),
        ("H", "slater 1s:1 1s:1.0", "twice"),
        ("H", "slater-dz:cartesian", "spherical"),
        ("K", "slater-dz", "covers H to Ar"),
        ("Ne", "slater-dz", "ecp=None"),
        ("Ne", "slater 1s:9", "do not fit"),
    ],
)
def test_bad_slater_bases_are_refused(symbol, basis, cause):
    with pytest.raises(InputError, match=cause):
        _atom(symbol, basis=basis)
