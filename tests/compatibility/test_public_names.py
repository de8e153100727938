"""Every name, argument and option of release 248fbcb is still there. That commit wrote the list."""

import json
from pathlib import Path

from qmcforce.settings import formerly_default
from tests.compatibility.surface import surface

RELEASED = json.loads((Path(__file__).parents[1] / "fixtures" / "surface-248fbcb.json").read_text())
PRESENT = surface()


def test_functions_and_methods_take_the_same_arguments():
    assert RELEASED["names"].keys() <= PRESENT["names"].keys()
    for name, old in RELEASED["names"].items():
        if old is not None:
            new = PRESENT["names"][name]
            assert new["positional"][: len(old["positional"])] == old["positional"], name
            assert old["defaults"].items() <= new["defaults"].items(), name
            assert None not in [value for key, value in new["defaults"].items() if key not in old["defaults"]]


def test_settings_keep_their_defaults_or_have_become_automatic():
    present = PRESENT["settings"] | formerly_default(RELEASED["settings"], PRESENT["settings"])
    assert RELEASED["settings"].items() <= present.items()


def test_commands_keep_their_options():
    for command, options in RELEASED["options"].items():
        assert set(options.split()) <= set(PRESENT["options"][command].split()), command
