"""`qmcforce export`: the frames of a run file as extended XYZ."""

from __future__ import annotations

import argparse
import os

from qmcforce.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "run", metavar="RUN.h5", help="a file from md, relax or label; the run may still be going"
    )
    parser.add_argument("output", metavar="FRAMES.extxyz", help="one structure per force evaluation")
    parser.add_argument(
        "--relaxed", action="store_true", help="write only a relaxation's estimate of the minimum"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def execute(arguments: argparse.Namespace) -> int:
    from qmcforce.runtime.parallel import world
    from qmcforce.store.run_export import export_frames

    if not world().is_root:
        return 0
    output = arguments.output
    check_output(output, arguments.run, arguments.overwrite)
    count = export_frames(arguments.run, output, relaxed=arguments.relaxed)
    print(f"wrote {count} structure{'' if count == 1 else 's'} to {output}")
    return 0


def check_output(output: str, run: str, overwrite: bool) -> None:
    from qmcforce.runtime.locks import FileLock

    if os.path.exists(output):
        if not os.path.isfile(output):
            raise InputError(f"the output {output} is not a regular file")
        if os.path.exists(run) and os.path.samefile(output, run):
            raise InputError(f"the output {output} is the run file itself; choose another name")
        if not overwrite:
            raise InputError(f"{output} exists; choose another name, or pass --overwrite")
    FileLock.guarding(output).check_free()
