"""Does every command and script of the manual's first pages run as written, in a clone of the last commit?"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

TUTORIALS = ("molecule", "hydrogen")


def commands(page: Path) -> list[str]:
    """The page's shell and Python blocks, in order, each as shell code."""
    blocks = re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    return [code if language == "sh" else f"python - <<'END'\n{code}END\n" for language, code in blocks]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--installed", action="store_true", help="skip the installation: qmcforce is on the PATH"
    )
    parser.add_argument("--keep", metavar="FOLDER", help="clone into this new folder, and leave it")
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        clone = Path(arguments.keep or scratch)
        subprocess.run(["git", "clone", "--quiet", Path(__file__).parents[1], clone], check=True)
        installation, *steps = commands(clone / "docs/start/install.md")
        # Each tutorial starts at the top of the clone, so it gets a subshell.
        steps += ["(\n" + "".join(commands(clone / f"docs/start/{name}.md")) + ")\n" for name in TUTORIALS]
        script = "".join(steps if arguments.installed else [installation, *steps])
        status = subprocess.run(["sh", "-exc", script], cwd=clone, check=False).returncode
    print(f"a command failed with status {status}" if status else "every command ran")
    return status


if __name__ == "__main__":
    sys.exit(main())
