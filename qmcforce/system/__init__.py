"""One checked geometry: its nuclei and electrons, basis sets, pseudopotentials and twists."""

from qmcforce.system.system import System, as_atoms, has_former_defaults, imported_tables

__all__ = ["System", "as_atoms", "has_former_defaults", "imported_tables"]
