"""Averages over a run that has lost frames."""

import numpy as np
import pytest

import qmcforce.calculators
from qmcforce.analysis import analyse
from qmcforce.errors import QMCWarning
from support import model_command
from support.damage import command, spoil_dataset, words_of


def test_lost_frames_are_left_out_and_no_work_is_counted_across_them(tmp_path, monkeypatch):
    monkeypatch.setattr(qmcforce.calculators, "QMC", model_command.model)
    path = tmp_path / "run.h5"
    command(*words_of("langevin2", path, 12))
    whole = analyse(path).series
    spoil_dataset(path, "frames/forces", 4 * 72, 3 * 72)
    spoil_dataset(path, "recovery/copies", 4096, 4096)
    with pytest.warns(QMCWarning, match="rows 4 to 6"):
        found = analyse(path, equilibration=11).series
    kept = [0, 1, 2, 3, 7, 8, 9, 10, 11]
    assert found["energy"].steps.tolist() == found["molecular_fraction"].steps.tolist() == kept
    assert np.array_equal(found["energy"].values, whole["energy"].values[kept])
    steps, heating = found["stray_heating_K"]
    assert steps.tolist() == [0, 1, 2, 7, 8, 9, 10]
    # The mean friction that scales it is now that of other steps.
    assert np.ptp(heating / whole["stray_heating_K"].values[steps]) < 1e-9
