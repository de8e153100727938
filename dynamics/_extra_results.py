"""The optional results of a calculator that are carried along, by how they combine."""

# Corrections to add, which are never in the energy and the stress.
FINITE_SIZE = ("finite_size_energy", "finite_size_pressure", "finite_size_potential", "finite_size_kinetic")
FINITE_SIZE_ERRORS = ("finite_size_energy_error", "finite_size_pressure_error")
# The uncertainty of a model, which averaging does not shrink.
SYSTEMATIC = ("finite_size_energy_systematic", "finite_size_pressure_systematic")
# These are in the energy, the stress and the forces already.
TWIST_CORRECTIONS = ("twist_correction_energy", "twist_correction_stress")
TWIST_FORCES = "twist_correction_forces"
# These describe the electrons, and are no part of the nuclei's energy.
_GAPS = (
    "fundamental_gap",
    "electron_addition_energy",
    "electron_removal_energy",
    "finite_size_gap",
    "optical_gap",
    "excitation_energy",
)
LEVELS = (*_GAPS, "finite_size_gap_systematic", "fermi_level")
LEVEL_ERRORS = tuple(f"{name}_error" for name in _GAPS)
# One count for each twist. Symmetry decides how many twists there are, so that can change with the geometry.
TWIST_ELECTRONS = "twist_electrons"

AVERAGED = (*FINITE_SIZE, *SYSTEMATIC, *TWIST_CORRECTIONS, TWIST_FORCES, *LEVELS)
EXTRA_RESULTS = (*AVERAGED, *FINITE_SIZE_ERRORS, *LEVEL_ERRORS, TWIST_ELECTRONS)
