"""What holds the tables and the names together. import-linter checks the layers."""

import ast
import collections
import os
from pathlib import Path

import qmcforce
from qmcforce import engine
from qmcforce.realspace.method.ansatz import ANSATZES
from qmcforce.runs.catalogue import RUN_KINDS
from qmcforce.runs.movers import MOVERS
from qmcforce.settings import DECLARATIONS, METHOD_FAMILIES

PACKAGE = Path(qmcforce.__file__).parent


def test_every_name_that_users_can_choose_has_its_code():
    assert set(METHOD_FAMILIES.values()) == set(engine.FAMILIES)
    assert set(DECLARATIONS["ansatz"].kind.choices) == set(ANSATZES)
    assert set(RUN_KINDS) == set(MOVERS)


def test_a_class_name_has_one_meaning():
    places = collections.defaultdict(list)
    for folder, _, names in os.walk(PACKAGE, followlinks=True):
        for path in (Path(folder, name) for name in names if name.endswith(".py")):
            for node in ast.parse(path.read_bytes()).body:
                if isinstance(node, ast.ClassDef):
                    places[node.name.lstrip("_")].append(path.name)
    assert {"QMC", "Trial", "PIOUD"} <= set(places)
    assert {name: files for name, files in places.items() if len(files) > 1} == {}


def test_few_modules_lie_loose():
    assert len(list(PACKAGE.glob("*.py"))) <= 5
