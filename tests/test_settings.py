import dataclasses
import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.errors import InputError
from qmcforce.settings import Settings, normalized

NAMES = [field.name for field in dataclasses.fields(Settings)]


def test_none_selects_the_default_except_for_the_pseudopotential():
    assert Settings.create(**dict.fromkeys(NAMES)) == Settings(ecp=None)
    assert Settings.create(target_force_error=None).target_force_error == 0.1


@pytest.mark.parametrize(
    ("name", "value", "canonical"),
    [
        ("method", " VMC", "vmc"),
        ("mean_field", "HF", "hf"),
        ("basis", {"h": "cc-pVTZ"}, {"H": "cc-pVTZ"}),
        ("ecp", "None", None),
        ("ecp", {"O": "ccecp", "H": None}, {"O": "ccecp"}),
        ("ecp", {}, None),
        ("charge", np.float64(-1), -1),
        ("samples", 1e5, 100000),
        ("seed", 2**127 + 1, 2**127 + 1),
        ("jastrow", np.False_, False),
        ("max_seconds", np.int32(3), 3.0),
        ("wavefunction", Path("a.h5"), "a.h5"),
        ("twist", np.array([0, 0.5, 0.25]), (0.0, 0.5, 0.25)),
        ("twist", "Baldereschi", "baldereschi"),
        ("twists", [np.int64(2), 2, 1], (2, 2, 1)),
        ("lattice_spacing_bohr", 0.2, (0.2,)),
        ("dmc_timestep_au", np.array([0.02, 0.01]), (0.02, 0.01)),
    ],
)
def test_values_take_one_form(name, value, canonical):
    assert repr(normalized({name: value})[name]) == repr(canonical)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"sampels": 10}, "did you mean 'samples'"),
        ({"optimise": None}, "did you mean 'optimize'"),
        ({"optimize": "jastro"}, "did you mean 'jastrow'"),
        ({"optimize": False}, "one of 'all'"),
        ({"twist": "baldareschi"}, "did you mean 'baldereschi'"),
        ({"samples": True}, "whole number"),
        ({"samples": 10.5}, "whole number"),
        ({"samples": "100"}, "whole number"),
        ({"samples": 0}, "at least"),
        ({"threads": 10**6}, "at most"),
        ({"spin": -1}, "at least 0"),
        ({"seed": -1}, "at least 0"),
        ({"jastrow": 1}, "true or false"),
        ({"target_force_error": math.nan}, "finite positive"),
        ({"target_energy_error": 0}, "finite positive"),
        ({"max_seconds": math.inf}, "finite positive"),
        ({"basis": {"Hh": "sto-3g"}}, "'Hh'"),
        ({"basis": {"H": "sto-3g", "h": "6-31g"}}, "two entries"),
        ({"ecp": {"O": 2}}, "ecp of O"),
        ({"twist": (0, 0)}, "three fractions"),
        ({"twist": (0, 0, math.nan)}, "three fractions"),
        ({"twists": (2, 0, 2)}, "at least 1"),
        ({"twists": (99, 99, 99)}, "at most 4096"),
        ({"twist": (0, 0, 0), "twists": (2, 2, 2)}, "not both"),
        ({"jastrow": False, "optimize": "jastrow"}, "nothing to optimise"),
        ({"lattice_spacing_bohr": 0.2}, "belongs to method='lrdmc'"),
        ({"dmc_timestep_au": 0.01}, "belongs to method='dmc'"),
        ({"dmc_timestep_au": [0.01, 0.01]}, "distinct"),
        ({"lattice_spacing_bohr": []}, "distinct"),
    ],
)
def test_bad_settings_name_their_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Settings.create(**arguments)


def test_replace_keeps_the_rest_and_validates():
    original = Settings.create(ecp=None, samples=100, twists=(2, 2, 2))
    assert original.replace(samples=None) == Settings(ecp=None, twists=(2, 2, 2))
    with pytest.raises(InputError, match="not both"):
        original.replace(twist="special")


scalars = st.none() | st.booleans() | st.integers(-2, 9) | st.floats() | st.sampled_from(["", "none", "sd"])
values = scalars | st.lists(scalars, max_size=3) | st.dictionaries(st.sampled_from(["H", "o", 1]), scalars)


@settings(derandomize=True, deadline=None, max_examples=500)
@given(st.sampled_from(NAMES), values)
def test_any_value_is_refused_by_name_or_survives_json(name, value):
    try:
        created = Settings.create(**{name: value})
    except InputError as error:
        assert name in str(error)
    else:
        assert Settings.create(**json.loads(json.dumps(created.as_dict(), allow_nan=False))) == created
