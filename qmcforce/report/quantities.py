"""The names and units under which averages are shown, and their tables."""

from __future__ import annotations

from collections.abc import Mapping

from ase import units

from qmcforce.analysis import Average
from qmcforce.report.content import Table

THERMAL = {
    "temperature_K": ("Temperature", "K"),
    "stray_heating_K": ("Its part from stray heating by the forces", "K"),
    "parameter_work": ("Work of the wavefunction's changes, per step", "meV"),
    "compensated_work": ("What the integrator took out for that", "meV"),
    "difference_force": ("RMS difference from the reference's forces", "eV/Å"),
    "energy": ("Potential energy", "eV"),
    "energy_per_atom": ("Potential energy per atom", "eV"),
    "kinetic_energy": ("Kinetic energy of the nuclei", "eV"),
    "primitive_kinetic_energy": ("Kinetic energy by the primitive estimator", "eV"),
    "total_energy": ("Potential plus kinetic energy", "eV"),
    "pressure": ("Pressure", "GPa"),
    "electronic_pressure": ("Its part from the stress", "GPa"),
    "nuclear_pressure": ("Its part from the nuclei's motion", "GPa"),
    "molecular_fraction": ("Fraction of H in pairs", ""),
    "lasting_molecular_fraction": ("Molecular fraction (pairs that last)", ""),
}
AT_REST = {"energy_per_atom": ("Energy per atom", "eV"), "pressure": ("Pressure from the stress", "GPa")}
CELL = {
    "volume": ("Volume", "Å³"),
    "density_g_cm3": ("Density", "g/cm³"),
    "rs": ("r_s", "bohr"),
    **{f"cell_{edge}": (f"Edge {edge}", "Å") for edge in "abc"},
    **{f"cell_{angle}": (f"Angle {angle}", "degrees") for angle in ("alpha", "beta", "gamma")},
    "enthalpy": ("Enthalpy", "eV"),
    "enthalpy_per_atom": ("Enthalpy per atom", "eV"),
}
_FINITE_SIZE = {
    "corrected_energy": ("Corrected potential energy", "eV"),
    "corrected_energy_per_atom": ("Corrected potential energy per atom", "eV"),
    "corrected_enthalpy": ("Corrected enthalpy", "eV"),
    "corrected_enthalpy_per_atom": ("Corrected enthalpy per atom", "eV"),
    "corrected_pressure": ("Corrected pressure", "GPa"),
    "finite_size_energy": ("Correction to the energy", "eV"),
    "finite_size_potential": ("Its part from the electrons' potential energy", "eV"),
    "finite_size_kinetic": ("Its part from the electrons' kinetic energy", "eV"),
    "finite_size_energy_systematic": ("The model's uncertainty, which is in the error bars", "eV"),
    "finite_size_pressure": ("Correction to the pressure", "GPa"),
    "finite_size_pressure_systematic": ("The model's uncertainty, which is in the error bars", "GPa"),
}
_TWISTS = {
    "twist_correction_energy": ("Energy", "eV"),
    "twist_correction_pressure": ("Pressure", "GPa"),
    "twist_correction_force": ("RMS force component", "eV/Å"),
}
_GAP = {
    "fundamental_gap": ("Fundamental gap", "eV"),
    "corrected_gap": ("With the finite-size correction", "eV"),
    "electron_addition_energy": ("Energy of adding an electron", "eV"),
    "electron_removal_energy": ("Energy of removing an electron", "eV"),
    "optical_gap": ("Optical gap", "eV"),
    "excitation_energy": ("Excitation energy", "eV"),
}
_SCALES = {"meV": 1e-3, "GPa": units.GPa}


def scale_of(unit: str) -> float:
    return _SCALES.get(unit, 1.0)


def averages_table(
    title: str,
    quantities: Mapping[str, tuple[str, str]],
    averages: Mapping[str, Average],
    counted: bool = True,
) -> list[Table]:
    """One table, or none if it would be empty. With `counted`, it says what each mean rests on."""
    columns = 3 if counted else 2
    rows = [
        (label, f"{mean.in_units(scale_of(unit))} {unit}", f"{mean.independent_samples:.0f}")[:columns]
        for name, (label, unit) in quantities.items()
        if (mean := averages.get(name))
    ]
    heading = ("Quantity", "Mean", "Independent samples") if counted else ()
    return [Table(title, rows, heading)] if rows else []


def correction_tables(averages: Mapping[str, Average], counted: bool = True) -> list[Table]:
    return [
        *averages_table("With the finite-size correction", _FINITE_SIZE, averages, counted),
        *averages_table("Twist correction, already in all of the above", _TWISTS, averages, counted),
        *averages_table("The gap", _GAP, averages, counted),
    ]
