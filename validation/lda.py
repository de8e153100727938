"""The built-in periodic LDA: agreement with PySCF, conditioning of the default basis, and cost."""

import time
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr

from qmcforce.meanfield import solve
from qmcforce.settings import Settings
from qmcforce.system import System
from qmcforce.system.twists import twist_at
from support.cases import SKEWED, case, hydrogen
from support.plane_wave_lda import density_matrix, plane_wave_lda

TOLERANCE = 1e-3  # hartree per atom
SECONDS_ALLOWED = {"h14": None, "h54": 10, "h128": 60}


def agrees(name: str, atoms: Atoms, twist: tuple[float, ...] = (0, 0, 0), **settings: Any) -> bool:
    system = System.from_atoms(atoms, Settings.create(**settings))
    kpoint = twist_at(system, twist).kpoint
    ours = solve(system, "lda", kpoint)
    reference = plane_wave_lda(system, kpoint, 400 if "He" in system.symbols else 200)
    reference.conv_tol = 1e-6
    reference.kernel(density_matrix(system, ours.orbitals))
    difference = (ours.energy - reference.e_tot) / len(atoms)
    print(
        f"{name:34} {ours.energy:10.5f} {reference.e_tot:10.5f} {1e3 * difference:+7.3f} mHa/atom", flush=True
    )
    return bool(reference.converged and abs(difference) < TOLERANCE)


def is_quick(name: str, allowed: float | None) -> bool:
    atoms, settings = case(name), Settings.create()
    start = time.process_time()
    first = solve(System.from_atoms(atoms, settings), "lda")
    middle = time.process_time()
    atoms.rattle(0.01, seed=1)
    solve(System.from_atoms(atoms, settings), "lda", previous=first)
    print(
        f"{name:5} cold {middle - start:5.1f}, warm {time.process_time() - middle:5.1f} core-seconds; least "
        f"overlap eigenvalue {np.linalg.eigvalsh(first.overlap)[0]:.0e}, {first.dropped} dropped",
        flush=True,
    )
    return first.dropped == 0 and (allowed is None or middle - start <= allowed)


def compare_bases() -> bool:
    """The default cell basis keeps every direction, and is within 1 mHa per atom of cc-pVDZ."""
    structures = {
        "H14, r_s 1.2": hydrogen(14, 1.2, seed=1),
        "H14, r_s 1.4": case("h14"),
        "H14, r_s 1.8, molecular": hydrogen(14, 1.8, seed=2, molecular=True),
        "H2, isolated": Atoms("H2", [(0, 0, 0), (0, 0, 1.4 * Bohr)]),
    }
    holds = True
    for name, atoms in structures.items():
        dense, dunning = (
            solve(System.from_atoms(atoms, Settings.create(basis=basis)), "lda")
            for basis in ("dense-dz", "cc-pvdz")
        )
        dense_text, dunning_text = (
            f"{result.energy / len(atoms):.5f} Ha/atom ({np.linalg.eigvalsh(result.overlap)[0]:.0e})"
            for result in (dense, dunning)
        )
        print(f"{name:24} dense-dz {dense_text}, cc-pVDZ {dunning_text}", flush=True)
        holds &= dense.dropped == 0 and (dense.energy - dunning.energy) / len(atoms) < TOLERANCE
    return holds


def main() -> int:
    triclinic, mixture = hydrogen(4, 1.5, seed=1, shape=SKEWED), hydrogen(4, 1.6, seed=2)
    mixture.symbols[:2] = "He"
    twist = (0.25, 0.1, -0.3)
    print(f"{'':34} {'built-in':>10} {'PySCF':>10}")
    checks = [
        agrees("H4 triclinic, twisted", triclinic, twist),
        agrees("H4 triclinic, twisted, cc-pVDZ", triclinic, twist, basis="cc-pvdz"),
        agrees("H4 triclinic, twisted, triplet", triclinic, twist, spin=2),
        agrees("H4 molecular, r_s 1.8, twisted", hydrogen(4, 1.8, seed=3, molecular=True), twist),
        agrees("He2H2, twisted", mixture, twist),
        agrees("h14, Γ", case("h14")),
        compare_bases(),
        *(is_quick(name, allowed) for name, allowed in SECONDS_ALLOWED.items()),
    ]
    return 0 if all(checks) else 1


if __name__ == "__main__":
    raise SystemExit(main())
