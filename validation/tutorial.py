"""Does every command of docs/tutorial.md run as written, in a fresh clone of the last commit?"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--installed", action="store_true", help="skip the installation: qmcforce is on the PATH")
parser.add_argument("--keep", metavar="FOLDER", help="clone into this new folder, and leave it")
arguments = parser.parse_args()

with tempfile.TemporaryDirectory() as scratch:
    clone = Path(arguments.keep or scratch)
    subprocess.run(["git", "clone", "--quiet", Path(__file__).parents[1], clone], check=True)
    text = (clone / "docs/tutorial.md").read_text(encoding="utf-8")
    installation, *blocks = re.findall(r"^```sh\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    script = "".join(blocks if arguments.installed else [installation, *blocks])
    status = subprocess.run(["sh", "-exc", script], cwd=clone, check=False).returncode
print(f"a command failed with status {status}" if status else "every command ran")
sys.exit(status)
