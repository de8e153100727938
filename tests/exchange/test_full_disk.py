"""The TREXIO library says nothing of a full disk, so the export must."""

import os
from pathlib import Path

import pytest

from qmcforce.calculators import QMC
from qmcforce.errors import RunError
from support.small_disk import small_disk

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("name", ["orbitals.h5", "orbitals"])
def test_an_export_that_does_not_fit_is_an_error_and_leaves_nothing(tmp_path, name):
    calculator = QMC(wavefunction=FIXTURES / "wavefunction-v1-expansion.h5", threads=1)
    with small_disk(500), pytest.raises(RunError, match=f"{name}: File too large"):
        calculator.export_trexio(tmp_path / name)
    assert not os.listdir(tmp_path)
    calculator.export_trexio(tmp_path / name)
    assert os.listdir(tmp_path) == [name]
