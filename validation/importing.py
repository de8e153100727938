"""Imported wavefunctions: bare, they give their source's energy and forces within 4σ; and they optimise."""

import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree
from pyscf import M, mcscf
from pyscf.pbc import gto, scf

from qmcforce.calculators import QMC
from qmcforce.realspace.state.importing import import_wavefunction
from support import foreign_files as fixtures
from support.foreign_oracles import energy_of
from support.references import H2_SLOPES, triclinic_h4, triclinic_h4_values
from validation.common import run_checks
from validation.hartree_fock import compare

BARE = {"jastrow": False, "optimize": "none"}
TWIST = (0.25, 0.1, -0.3)


def evaluated(wavefunction: Any, **settings: Any) -> QMC:
    calculator = QMC(wavefunction=wavefunction, **settings)
    calculator.get_atoms().get_potential_energy()
    return calculator


def through_a_file(method: Any, **settings: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        return evaluated(fixtures.write(Path(folder, "a.h5"), fixtures.fields_of(method)), **settings).results


def external_file(name: str, samples: int, run: dict[str, Any]) -> bool:
    if not (fixtures.EXTERNAL / name).exists():
        print(f"skipped; {fixtures.EXTERNAL_ABSENT}")
        return True
    results = evaluated(
        fixtures.EXTERNAL / name, samples=samples, compute_forces=False, **BARE, **run
    ).results
    print(f"{results['energy'] / Hartree:.5f} ± {results['energy_error'] / Hartree:.5f} Ha; ", end="")
    return compare(results, {"energy": fixtures.EXTERNAL_ENERGIES[name] * Hartree})


def casscf(run: dict[str, Any]) -> bool:
    """The errors must also be small enough to tell the expansion from the Hartree-Fock determinant."""
    field = fixtures.water()
    method = mcscf.CASSCF(field, 4, 4).run(conv_tol=1e-10)
    exact, single = (
        {"energy": own.e_tot * Hartree, "forces": -own.nuc_grad_method().kernel() * Hartree / Bohr}
        for own in (method, field)
    )
    results = through_a_file(method, target_force_error=0.03, **BARE, **run)
    apart = [np.max(np.abs(exact[name] - single[name]) / results[f"{name}_error"]) for name in exact]
    print(f"Hartree-Fock lies {apart[0]:.0f}σ and {apart[1]:.0f}σ away; ", end="")
    return compare(results, exact) and min(apart) > 8


def twisted_cell(run: dict[str, Any]) -> bool:
    atoms = triclinic_h4()
    geometry = list(zip(atoms.symbols, atoms.positions / Bohr, strict=True))
    cell = gto.M(atom=geometry, a=atoms.cell[:] / Bohr, unit="bohr", basis="6-31g", verbose=0)
    field = scf.RHF(cell, kpt=cell.get_abs_kpts(TWIST), exxdiv="ewald").density_fit("cc-pvtz-jkfit").run()
    return compare(through_a_file(field, target_force_error=0.03, **BARE, **run), triclinic_h4_values(TWIST))


def optimised_coefficients(run: dict[str, Any]) -> bool:
    """With all signs but the first reversed, CASSCF's energy must come back within 1.5 mHa per atom."""
    method = mcscf.CASSCF(fixtures.water(), 4, 4).run()
    method.ci = -method.ci
    method.ci[0, 0] *= -1
    calculator = evaluated(method, jastrow=False, target_force_error=0.2, **run)
    with tempfile.TemporaryDirectory() as folder:
        calculator.export_trexio(Path(folder, "a.h5"))
        before, after = (
            energy_of(import_wavefunction(own)) - method.e_tot for own in (method, Path(folder, "a.h5"))
        )
    steps, samples = (calculator.diagnostics[f"optimisation_{name}"] for name in ("iterations", "samples"))
    print(f"from {1e3 * before:.1f} to {1e3 * after:.1f} mHa above CASSCF; {steps} steps, {samples} samples")
    return after < 4.5e-3


def with_jastrow(run: dict[str, Any]) -> bool:
    """Stretched H2 from CASSCF(2, 2) ends within 1 mHa of a nearly exact energy, and has its slope."""
    field, large = (
        M(atom="H 0 0 0; H 0 0 3", unit="bohr", basis=basis, verbose=0).RHF().run()
        for basis in ("cc-pvtz", "cc-pv5z")
    )
    method, exact = mcscf.CASSCF(field, 2, 2).run(), large.CISD().run().e_tot
    results = evaluated(method, target_force_error=0.02, **run).results
    energy, energy_error = (results[name] / Hartree for name in ("energy", "energy_error"))
    slope, slope_error = (results[name][0, 2] * Bohr / Hartree for name in ("forces", "forces_error"))
    print(
        f"{energy:.5f} ± {energy_error:.5f} Ha, from {method.e_tot:.5f}; full CI in cc-pV5Z {exact:.5f}; "
        f"dE/dR = {slope:.4f} ± {slope_error:.4f}, exact {H2_SLOPES[3.0]:.4f} Ha/bohr"
    )
    return abs(energy - exact) < 1e-3 and abs(slope - H2_SLOPES[3.0]) < 0.003


CHECKS = {
    **{
        name.removesuffix(".h5"): partial(external_file, name, 300_000 if "ecp" in name else 2_000_000)
        for name in fixtures.EXTERNAL_ENERGIES
    },
    "casscf": casscf,
    "twisted-cell": twisted_cell,
    "optimised-coefficients": optimised_coefficients,
    "with-jastrow": with_jastrow,
}

if __name__ == "__main__":
    sys.exit(run_checks(__doc__, CHECKS))
