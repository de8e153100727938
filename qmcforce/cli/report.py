"""`qmcforce report`: a run as one HTML page, with its warnings also on standard output."""

from __future__ import annotations

import argparse
import os
import sys
import textwrap

from qmcforce.cli.export import check_output

# Longer tables, such as a list of labels, are left to the page.
_MOST_PRINTED_ROWS = 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN.h5", help="the output of any command; it may still be running")
    parser.add_argument("--output", metavar="REPORT.html", help="the page (default: RUN.html)")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def execute(arguments: argparse.Namespace) -> int:
    from qmcforce.report.content import Table
    from qmcforce.report.files import describe
    from qmcforce.report.page import as_html
    from qmcforce.runtime.files import replacing_text
    from qmcforce.runtime.parallel import world

    if not world().is_root:
        return 0
    output = arguments.output or os.path.splitext(arguments.run)[0] + ".html"
    check_output(output, arguments.run, arguments.overwrite)
    with replacing_text(output) as file:
        report = describe(arguments.run)
        file.write(as_html(report, arguments.run))

    lines = [f"{report.title}. {report.status}"]
    for table in report.results:
        if isinstance(table, Table) and 0 < len(table.rows) <= _MOST_PRINTED_ROWS:
            rows = [row for row in (table.heading, *table.rows) if row]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += ["", table.title]
            lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines += [
        "",
        *(textwrap.fill(f"Warning: {note}", 110, subsequent_indent="  ") for note in report.warnings),
    ]
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join([*lines, f"wrote {output}"]).encode(encoding, "replace").decode(encoding))
    return 0
