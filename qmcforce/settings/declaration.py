"""All that is said of one setting."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal

from qmcforce.settings.values import Kind

# What changes with a setting, which decides whether a stored calculation can go on under another value:
# the wavefunction's form, the result's mean, only its noise and its start, or only the time that it takes.
Effect = Literal["wavefunction", "result", "noise", "pace"]


@dataclasses.dataclass(frozen=True)
class Declaration:
    default: Any
    kind: Kind
    summary: str  # a phrase, which is all that the command's help shows
    details: str = ""  # whole sentences
    _: dataclasses.KW_ONLY
    section: str
    effect: Effect = "result"
    automatic: str = ""  # what a default of None stands for
    former_default: Any = None  # what an earlier release had in the place of an automatic one
    placeholder: str = "N"
    needs: tuple[Any, ...] = ()  # another setting's name, and those of its values under which this is read
    family: str = ""  # the only family of methods that reads it
    page: str = ""  # of the manual

    @property
    def condition(self) -> str:
        return (
            f"{self.needs[0]}={' or '.join(repr(own) for own in self.needs[1:] if own is not None)}"
            if self.needs
            else ""
        )


def setting(*arguments: Any, **keywords: Any) -> Any:
    """A field of `Settings`, from the arguments of a `Declaration`."""
    declaration = Declaration(*arguments, **keywords)
    return dataclasses.field(default=declaration.default, metadata={Declaration: declaration})
