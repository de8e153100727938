"""The settings that the calculator, the command line and the TOML file share.

Checks that need the atoms or PySCF are in `qmcforce.system`. This package imports nothing heavy, because the
command line builds its help from it.
"""

from qmcforce.settings.table import (
    ANSATZ_SETTINGS,
    DECLARATIONS,
    METHOD_FAMILIES,
    ORBITAL_SPACE,
    REAL_SPACE,
    Settings,
    affecting,
    formerly_default,
    normalized,
)
from qmcforce.settings.values import suggestion

__all__ = [
    "ANSATZ_SETTINGS",
    "DECLARATIONS",
    "METHOD_FAMILIES",
    "ORBITAL_SPACE",
    "REAL_SPACE",
    "Settings",
    "affecting",
    "formerly_default",
    "normalized",
    "suggestion",
]
