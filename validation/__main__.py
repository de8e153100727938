"""Run every check of the validation suite, each in a process of its own. This takes hours."""

import subprocess
import sys
from pathlib import Path

names = sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py") if path.stem != "common")
failed = []
for name in names:
    print(f"== {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"validation.{name}"], check=False).returncode:
        failed.append(name)
if subprocess.run([sys.executable, "-m", "pytest", "-m", "slow"], check=False).returncode:
    failed.append("the slow tests")
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
