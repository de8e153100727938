"""The settings in words. `python -m qmcforce.settings.describing` prints the manual's page."""

from __future__ import annotations

import dataclasses
import inspect
import textwrap
from collections.abc import Callable
from typing import Any

from qmcforce.settings.declaration import Declaration
from qmcforce.settings.table import DECLARATIONS, Settings

_SECTIONS = (
    "The system",
    "The wavefunction",
    "Optimisation",
    "Sampling",
    "Twists and the gap",
    "Excited states",
    "Projection",
    "Orbital space",
    "Walkers on determinants",
    "Running",
)
_INTRODUCTION = """\
<!-- Written by `python -m qmcforce.settings.describing`, from qmcforce/settings/table.py. -->

# Settings

Each setting is a keyword of `QMC`, a key of the `--config` file, and an option of the
[command](commands.md) in kebab case: `mean_field="hf"` is `--mean-field hf`.

`None` selects the default, except for `ecp`. Named choices ignore case. An unknown name, a value of the
wrong type, and a setting that the others leave no use for all raise `InputError` before any work.
`QMC` takes [a few more arguments](python.md), such as `log`, which are not settings.
"""


def option_help(declared: Declaration) -> str:
    is_switch = declared.kind.spelling == "switch"
    default = ("yes" if declared.default else "no") if is_switch else declared.automatic or declared.default
    users = (
        f"{' and '.join(declared.needs[1:])}: " if declared.needs[:1] in (("method",), ("ansatz",)) else ""
    )
    text = users + declared.summary + ("" if default is None else f" (default: {default})")
    # Help must print in any locale.
    return text.replace("Å", "Ang")


def with_settings(function: Callable[..., Any]) -> inspect.Signature:
    """The signature of `function`, with every setting in the place of its `**settings`."""
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    declared = [
        inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
        for field in dataclasses.fields(Settings)
    ]
    return signature.replace(parameters=[*own, *declared])


def docstring_section() -> str:
    entries = (
        f"{name} = {_default(declared)}\n"
        + textwrap.fill(_explanation(declared), 100, initial_indent=" " * 4, subsequent_indent=" " * 4)
        for name, declared in DECLARATIONS.items()
    )
    return "\n".join(entries).replace("`", "")


def manual_page() -> str:
    lines = [_INTRODUCTION]
    for section in sorted({declared.section for declared in DECLARATIONS.values()}, key=_SECTIONS.index):
        lines += [f"## {section}", "", "| Setting | Default | Meaning |", "|---|---|---|"]
        for name, declared in DECLARATIONS.items():
            if declared.section == section:
                label = f"[`{name}`](../{declared.page}.md)" if declared.page else f"`{name}`"
                lines.append(f"| {label} | {_default(declared)} | {_explanation(declared)} |")
        lines.append("")
    return "\n".join(lines)


def _default(declared: Declaration) -> str:
    return f"`None`: {declared.automatic}" if declared.automatic else f"`{declared.default!r}`"


def _explanation(declared: Declaration) -> str:
    choices = ", ".join(f"`{word!r}`" for word in declared.kind.choices)
    sentences = [
        f"{declared.summary[0].upper()}{declared.summary[1:]}{f': {choices}' if choices else ''}.",
        declared.details,
        declared.condition and f"It needs `{declared.condition}`.",
    ]
    return " ".join(filter(None, sentences))


if __name__ == "__main__":
    print(manual_page(), end="")
