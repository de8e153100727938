import os
import sys
from pathlib import Path

import pytest

# The tests start qmcforce, i-pi and mpiexec, which sit beside Python even if its environment is not active.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
# The tests run side by side, one on each core. The libraries read this as they load, in subprocesses too.
os.environ |= dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


@pytest.fixture(scope="session", autouse=True)
def _one_thread_unless_a_test_asks_for_more():
    """So a seed also draws the same samples, whatever the number of cores."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("qmcforce.runtime.resources.available_threads", lambda team: 1)
        yield


def pytest_collection_modifyitems(items):
    """Of the conformance cases, these share their kernels with others, or need a compilation of their own."""
    for item in items:
        case = str(getattr(item, "callspec", None) and item.callspec.params.get("name"))
        if case.endswith((", agpn", ", pfn", "twisted cell, multideterminant")):
            item.add_marker(pytest.mark.slow)
