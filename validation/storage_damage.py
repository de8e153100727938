"""Does zeroing or flipping any one 4 kB block of a run file give a wrong export, a traceback or a loss?"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import qmcforce.calculators
from support import damage
from support.damage import KINDS, contents_of, words_of


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--frames", type=int, default=30)
    parser.add_argument("--report-every", type=int, default=1, metavar="N", help="reports are slow")
    arguments = parser.parse_args()
    for kind in arguments.kinds:
        qmcforce.calculators.QMC = KINDS[kind]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "run.h5")
            files = contents_of(path, words_of(kind, path, arguments.frames))
            right, resume = damage.exported(path)[1], words_of(kind, path, arguments.frames + 1)
            for state, contents in files.items():
                starts = range(0, len(contents), damage.BLOCK)
                cases = [(start, how) for how in (damage.zeroed, damage.flipped) for start in starts]
                lost = [
                    damage.check_block(
                        path, contents, *case, right, resume, not count % arguments.report_every
                    )
                    for count, case in enumerate(cases)
                ]
                print(
                    f"{kind:10} {state}: {len(lost)} cases, of which {lost.count(0)} export whole; "
                    f"the worst loses {max(lost)} of {len(right)} structures",
                    flush=True,
                )
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
