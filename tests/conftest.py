import os
import sys
from pathlib import Path

import pytest

# The tests start qmcforce, i-pi and mpiexec, which sit beside Python even if its environment is not active.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def pytest_collection_modifyitems(items):
    """Of the conformance cases, these share their kernels with others, or need a compilation of their own."""
    for item in items:
        case = str(getattr(item, "callspec", None) and item.callspec.params.get("name"))
        if case.endswith((", agpn", ", pfn", "twisted cell, multideterminant")):
            item.add_marker(pytest.mark.slow)
