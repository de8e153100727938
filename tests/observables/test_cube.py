import numpy as np
import pytest
from ase.io.cube import read_cube
from ase.units import Bohr
from hypothesis import example, given, settings
from hypothesis import strategies as st

from qmcforce.errors import InputError
from qmcforce.observables import write_cube

RESULTS = {
    "spin_density": np.arange(24.0).reshape(2, 3, 4) - 7,
    "grid_origin": np.array([-1.0, 0.5, 0.25]),
    "grid_steps": np.array([[0.3, 0, 0], [0.1, 0.4, 0], [0, -0.1, 0.2]]),
    "numbers": np.array([8, 1]),
    "positions": np.array([[0, 0, 0.1], [0.5, 0.6, 0.7]]),
    "approximation": "extrapolated",
}


@given(st.text(st.characters(), max_size=400))
@example("two\nlines\r\n    2  0.0 0.0 0.0\u2028\x00")
@settings(max_examples=30, deadline=None, derandomize=True)
def test_ase_reads_the_grid_back_whatever_the_comment(tmp_path_factory, comment):
    path = tmp_path_factory.mktemp("cube") / "spin.cube"
    write_cube(path, RESULTS, "spin_density", comment=comment)
    with path.open() as file:
        cube = read_cube(file)
    np.testing.assert_allclose(cube["data"] / Bohr**3, RESULTS["spin_density"], rtol=1e-5)
    for found, name in [
        (cube["origin"], "grid_origin"),
        (cube["spacing"], "grid_steps"),
        (cube["atoms"].positions, "positions"),
    ]:
        np.testing.assert_allclose(found, RESULTS[name], atol=1e-5)
    title = path.read_text("ascii").split("\n")[0]
    assert title.isprintable()
    assert "approximate: extrapolated" in title


def test_a_file_is_not_replaced_unasked_and_mistakes_are_named(tmp_path):
    path = tmp_path / "kept.cube"
    path.write_text("kept")
    for where, name, message in [
        (path, "spin_density", "exists"),
        (tmp_path / "no" / "folder.cube", "spin_density", "cannot write"),
        (path, "charge_density", "no density"),
        (path, "spin", "not a grid"),
    ]:
        with pytest.raises(InputError, match=message):
            write_cube(where, RESULTS, name)
    assert path.read_text() == "kept"
    write_cube(path, RESULTS, "spin_density", comment="mine", overwrite=True)
    assert path.read_text().splitlines()[0].endswith("mine")
