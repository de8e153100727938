"""`qmcforce compile`."""

import os
import subprocess
import sys

from qmcforce.cli.main import main
from qmcforce.kernels.cache import cache_directory
from support.cases import hydrogen

FORBIDDING = """
import sys
from qmcforce.cli.main import main
from qmcforce.kernels.cache import MachineCodeCache

def refuse(cache, signature, compiled):
    sys.exit(f"it compiled {cache.path(signature).name}")

MachineCodeCache.save_overload = refuse
sys.exit(main(sys.argv[1:]))
"""


def test_what_it_loads_is_all_that_a_default_run_in_a_twisted_cell_needs(tmp_path, capsys):
    """Compiling anew would take a minute, so only the files that it read are put in an empty cache."""
    listing = "import sys; from qmcforce.kernels.cache import MachineCodeCache as C; path = C.path\n"
    listing += "C.path = lambda *given: print('FILE', found := path(*given), file=sys.stderr) or found\n"
    listing += "from qmcforce.cli.main import main; sys.exit(main(['compile', '--numbers', 'complex']))"
    done = subprocess.run([sys.executable, "-c", listing], capture_output=True, text=True, check=True)
    assert str(cache_directory()) in done.stdout
    (cache := tmp_path / "cache").mkdir()
    for name in {line.removeprefix("FILE ") for line in done.stderr.splitlines() if line.startswith("FILE")}:
        (cache / os.path.basename(name)).symlink_to(name)
    hydrogen(2, 1.8, seed=1).write(path := tmp_path / "h2.extxyz")
    words = ["run", path, "--twist", "special", "--target-force-error", "2", "--threads", "1"]
    environment = os.environ | {"QMCFORCE_CACHE_DIR": str(cache)}
    done = subprocess.run(
        [sys.executable, "-c", FORBIDDING, *words],
        capture_output=True,
        text=True,
        env=environment,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    assert main(["compile", "--method", "dft"]) == 2
    assert "invalid choice" in capsys.readouterr().err
