"""A calculator's results as a table to read, and as JSON."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import GPa, Hartree

from qmcforce.settings import REAL_SPACE, Settings

_VOIGT_ORDER = ("xx", "yy", "zz", "yz", "xz", "xy")
_MOST_DECIMALS = 8
_COUNTS = ("walkers", "outliers", "capped_weights", "capped_energies", "capped_biases", "killed_walkers")


def results_json(results: Mapping[str, Any]) -> str:
    """One JSON object with the keys of `results`, at full precision, arrays as nested lists."""
    return json.dumps(dict(results), default=lambda value: value.tolist(), allow_nan=False)


def pressure_with_error(results: Mapping[str, Any]) -> tuple[float, float]:
    """In eV/Å^3. The diagonal stresses are correlated, so the error needs their covariance."""
    variance = np.asarray(results["forces_stress_covariance"])[-6:-3, -6:-3].sum()
    return -float(np.mean(results["stress"][:3])), math.sqrt(max(variance, 0.0)) / 3


def results_table(
    atoms: Atoms,
    results: Mapping[str, Any],
    settings: Settings,
    seed: int,
    diagnostics: Mapping[str, Any] | None = None,
) -> str:
    """Plain ASCII, so that it prints in any locale."""
    formula = atoms.get_chemical_formula()
    system = f"{formula} in a cell of {atoms.get_volume():.4f} Ang^3" if atoms.pbc.all() else formula
    system += {1: " as a wire", 2: " as a slab"}.get(int(atoms.pbc.sum()), "")
    sections = [
        [f"{system}: {_method(settings, diagnostics or {})}"],
        aligned(
            [*_energy_rows(results), *(_pressure_rows(results) if atoms.pbc.all() else [])],
            left_columns=(0, 2, 4),
        ),
    ]
    if "overlaps" in results:
        sections.append(_lower_states(results))
    if "forces" in results:
        sections.append(_forces(atoms, results))
    if "stress" in results:
        entries = with_errors(np.asarray(results["stress"]) / GPa, np.asarray(results["stress_error"]) / GPa)
        sections.append(
            ["Stress (GPa)", *aligned([["", *row] for row in zip(_VOIGT_ORDER, entries, strict=True)])]
        )
    if "dipole" in results:
        entries = with_errors(np.asarray(results["dipole"]), np.asarray(results["dipole_error"]))
        sections.append(
            ["Dipole (e Ang)", *aligned([["", *row] for row in zip("xyz", entries, strict=True)])]
        )
    return "\n\n".join("\n".join(lines) for lines in [*sections, _closing(results, seed)])


def solution_table(name: str, method: str, results: Mapping[str, Any]) -> str:
    """For a Hamiltonian without atoms."""
    energies = aligned(_energy_rows(results), left_columns=(0, 2, 4))
    sections = [[f"{name}: {method.upper()}"], energies, _closing(results, results["seed"])]
    return "\n\n".join("\n".join(lines) for lines in sections)


def _closing(results: Mapping[str, Any], seed: int) -> list[str]:
    lines = [f"{results['samples']} samples, seed {seed}. Errors are one standard error."]
    if counts := [f"{name.replace('_', ' ')} {results[name]}" for name in _COUNTS if name in results]:
        lines.append(f"Counted: {', '.join(counts)}.")
    for name, subject in (("energy", "energy is"), ("forces", "forces are"), ("dipole", "dipole is")):
        if labels := results.get(f"{name}_approximation"):
            lines.append(f"The {subject} approximate: {labels}.")
    return lines


def _method(settings: Settings, diagnostics: Mapping[str, Any]) -> str:
    if settings.family != REAL_SPACE:
        details = {"trial": "{} trial", "orbitals": "{} orbitals", "frozen_core": "{} frozen"}
        parts = [form.format(diagnostics[name]) for name, form in details.items() if name in diagnostics]
        return ", ".join([settings.method.upper(), *parts])
    jastrow = "with" if settings.jastrow else "without"
    form = f"state {settings.state}" if settings.state else f"ansatz {settings.ansatz}"
    wavefunction = f"{form} {jastrow} Jastrow factor" + (" and backflow" if settings.backflow else "")
    optimised = settings.optimize or diagnostics.get("optimize", "automatic")
    return f"{settings.method.upper()}, {wavefunction}, optimize {optimised}"


def _energy_rows(results: Mapping[str, Any]) -> list[list[str]]:
    def row(label: str, energy: float, error: float) -> list[str]:
        return [label, _with_error(energy, error), "eV", _with_error(energy / Hartree, error / Hartree), "Ha"]

    def exact(label: str, energy: float) -> list[str]:
        return [label, f"{energy:+.4f}", "eV", f"{energy / Hartree:+.5f}", "Ha"]

    table = []
    for label, name, size in (("Energy", "energy", "energy"), ("Fundamental gap", "fundamental_gap", "gap")):
        if name not in results:
            continue
        table.append(row(label, results[name], results[f"{name}_error"]))
        if f"twist_correction_{name}" in results:
            table.append(exact("  of it, twist correction", results[f"twist_correction_{name}"]))
        if f"finite_size_{size}" in results:
            shift, doubt = _size_correction(results, size)
            label = "  finite-size correction"
            table.append(row(label, shift, doubt) if doubt else exact(label, shift))
            table.append(
                row("  corrected", results[name] + shift, math.hypot(results[f"{name}_error"], doubt))
            )
    for label, name in (
        ("Excitation energy", "excitation_energy"),
        ("Optical gap", "optical_gap"),
        ("Free energy", "free_energy"),
        ("From the densities", "density_energy"),
        ("Shift", "shift"),
    ):
        if f"{name}_error" in results:
            table.append(row(label, results[name], results[f"{name}_error"]))
    ladder = (results.get(f"ladder_{name}", ())[:-1] for name in ("walkers", "energies", "energies_error"))
    table += [row(f"  with {walkers:.0f} walkers", *own) for walkers, *own in zip(*ladder, strict=True)]
    # Walkers on determinants have no local energy.
    if "walkers" in results or not results["samples"]:
        return table
    variance = results["variance"]
    return [*table, ["Variance", f"{variance:.5g}", "eV^2", f"{variance / Hartree**2:.5g}", "Ha^2"]]


def _pressure_rows(results: Mapping[str, Any]) -> list[list[str]]:
    if "stress" not in results:
        return []
    pressure, error = pressure_with_error(results)
    rows = [["Pressure", _with_error(pressure / GPa, error / GPa)]]
    if "twist_correction_stress" in results:
        rows.append(
            ["  of it, twist correction", f"{-np.mean(results['twist_correction_stress'][:3]) / GPa:+.3f}"]
        )
    if "finite_size_pressure" in results:
        shift, doubt = _size_correction(results, "pressure")
        rows.append(
            [
                "  finite-size correction",
                _with_error(shift / GPa, doubt / GPa) if doubt else f"{shift / GPa:+.3f}",
            ]
        )
        rows.append(["  corrected", _with_error((pressure + shift) / GPa, math.hypot(error, doubt) / GPa)])
    return [[*row, "GPa", "", ""] for row in rows]


def _size_correction(results: Mapping[str, Any], name: str) -> tuple[float, float]:
    """With its two errors together. Older files have neither."""
    errors = (results.get(f"finite_size_{name}_{kind}", 0.0) for kind in ("error", "systematic"))
    return results[f"finite_size_{name}"], math.hypot(*errors)


def _lower_states(results: Mapping[str, Any]) -> list[str]:
    rows = [["", "State", "Energy (eV)", "Overlap", "Transition dipole (e Ang): x", "y", "z"]]
    for n in range(len(results["overlaps"])):
        own = (
            (results[name][n], results[f"{name}_error"][n])
            for name in ("state_energies", "overlaps", "transition_dipoles")
        )
        rows.append(["", str(n), *(entry for pair in own for entry in with_errors(*map(np.ravel, pair)))])
    doubts = results["state_approximation"]
    return ["The states below", *aligned(rows), *([f"  This state is in doubt: {doubts}"] if doubts else [])]


def _forces(atoms: Atoms, results: Mapping[str, Any]) -> list[str]:
    errors = np.ravel(results["forces_error"])
    entries = with_errors(np.ravel(results["forces"]), errors)
    rows = [
        ["", str(index), symbol, *entries[3 * index : 3 * index + 3]]
        for index, symbol in enumerate(atoms.symbols)
    ]
    heading = ["", "", "", *(axis.center(len(entries[0])) for axis in "xyz")]
    title = f"Forces (eV/Ang), RMS error {np.sqrt(np.mean(errors**2)):.2g}"
    return [title, *aligned([heading, *rows], left_columns=(2,))]


def _with_error(value: float, error: float) -> str:
    return with_errors(np.array([value]), np.array([error]))[0]


def with_errors(values: np.ndarray, errors: np.ndarray) -> list[str]:
    """Entries of one width, with enough decimals for two digits of the smallest error."""
    resolved = errors[errors > 10.0**-_MOST_DECIMALS]
    decimals = 1 - math.floor(math.log10(resolved.min())) if resolved.size else _MOST_DECIMALS
    decimals = min(max(decimals, 0), _MOST_DECIMALS)
    return aligned(
        [
            [f"{value:z.{decimals}f}", "+/-", f"{error:.{decimals}f}"]
            for value, error in zip(values, errors, strict=True)
        ],
        gap=" ",
    )


def aligned(rows: Sequence[Sequence[str]], left_columns: Sequence[int] = (), gap: str = "  ") -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        gap.join(
            cell.ljust(widths[column]) if column in left_columns else cell.rjust(widths[column])
            for column, cell in enumerate(row)
        ).rstrip()
        for row in rows
    ]
