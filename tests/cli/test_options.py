import argparse
import dataclasses

import pytest

from qmcforce.cli.options import add_calculator_options, calculator_arguments, join_list_values
from qmcforce.errors import InputError
from qmcforce.settings import Settings

CONFIG = """# Müller's settings: 1D-2 is True enough
mean-field = "hf"
jastrow = false
target_force_error = 0.05
seed = 12
wavefunction = "1d2 #True.h5"
twist = [0.25, -0.5, 0]

[basis]
O = "6-311g(2d,2p)"
"""
CONFIGURED = {
    "mean_field": "hf",
    "jastrow": False,
    "target_force_error": 0.05,
    "seed": 12,
    "wavefunction": "1d2 #True.h5",
    "twist": [0.25, -0.5, 0.0],
    "basis": {"O": "6-311g(2d,2p)"},
}


def make_parser():
    parser = argparse.ArgumentParser()
    parser.add_argument("structure")
    add_calculator_options(parser)
    return parser


@pytest.fixture
def keywords(tmp_path):
    def parse(line="", config=None):
        words = [*line.split(), "H2"]
        if config is not None:
            (tmp_path / "a.toml").write_bytes(config.encode() if isinstance(config, str) else config)
            words += ["--config", str(tmp_path / "a.toml")]
        return calculator_arguments(make_parser().parse_args(join_list_values(words)))

    return parse


@pytest.mark.parametrize("name", [field.name for field in dataclasses.fields(Settings)])
def test_every_setting_is_an_option(name):
    assert f"--{name.replace('_', '-')} " in make_parser().format_help()


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("", {}),
        ("--ecp none --no-jastrow --charge -1", {"ecp": None, "jastrow": False, "charge": -1}),
        ("--samples 2e4 --seed 0", {"samples": 20000, "seed": 0}),
        (f"--seed {2**100 + 1}", {"seed": 2**100 + 1}),
        ("--basis 6-31g(d,p)", {"basis": "6-31g(d,p)"}),
        ("--basis O=6-31g(d,p),H=sto-3g", {"basis": {"O": "6-31g(d,p)", "H": "sto-3g"}}),
        ("--twist 0.25 -1/4 -1e-1", {"twist": [0.25, -0.25, -0.1]}),
        ("--twist special", {"twist": "special"}),
        ("--twists 2 2 1", {"twists": [2, 2, 1]}),
    ],
)
def test_options_become_keywords(keywords, line, expected):
    assert keywords(line) == expected


def test_options_win_over_the_file_and_over_its_rival_settings(keywords):
    assert keywords("--jastrow --seed 3", CONFIG) == CONFIGURED | {"jastrow": True, "seed": 3}
    found = keywords("--twists 2 2 2 --target-force-error 1", 'twist = "special"\nsamples = 50')
    assert found == {"twists": [2, 2, 2], "target_force_error": 1.0}


@pytest.mark.parametrize(
    "config",
    [
        *[CONFIG.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")],
        CONFIG.replace("\n", "\r\n"),
        "\n\n" + CONFIG.replace(" = ", "\t=\t") + "\n\n",
        CONFIG.replace("0.05", "5.D-02").replace("-0.5", "-.5").replace("false", "False"),
        CONFIG.replace("0.05", "0.0_5").replace("12", "1_2"),
    ],
    ids=range(9),
)
def test_a_config_as_people_save_it_gives_the_clean_result(keywords, config):
    assert keywords(config=config) == CONFIGURED


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ("sampels = 5", "a.toml: unknown setting 'sampels'; did you mean 'samples'"),
        ("max_seconds = 0,5", "line 1.*decimal comma"),
        ("mean_field = hf", "in quotes"),
        ("mean_field = “hf”", "straight quotes"),
        ('wavefunction = "C:\\work\\a.h5"', "single quotes"),
        ('mean_field = "hf"\nmean-field = "lda"', "twice"),
        ("[qmc]\nsamples = 5", r"not under \[qmc\]"),
        ('[basis]\nH = "sto-3g"\nsamples = 5', "'samples', which is not the symbol"),
        ('wavefunction = "é.h5"'.encode("cp1252"), "unknown encoding"),
        ("seed = 2020-01-02", "seed must be a whole number"),
        (b"\x89HDF\0\0\0\0", "not a text file"),
        ("#" * (2**20 + 1), "limit of 1 MiB"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_config_is_refused_with_its_cause(keywords, config, cause):
    with pytest.raises(InputError, match=cause):
        keywords(config=config)
