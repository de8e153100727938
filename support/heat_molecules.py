"""The 26 molecules of the HEAT set, with published energies in cc-pVDZ with frozen 1s.

Lengths are in Å, angles in degrees and energies in hartree. The energies are those of Table 2 of Sukurma et
al., arXiv:2303.04256, which prints no geometries. The bonds and angles are measured from the HEAT coordinates
that DeepErwin distributes (github.com/mdsunivie/deeperwin, datasets/geometries/HEAT, commit 1653017).

Each geometry was checked by comparing `coupled_cluster_energy` with the paper's CCSD(T), and none was fitted
to it. Of the 26, 25 match, with a largest miss of 6e-7 (N2). Only NH misses by more than 2e-5: it gives
−55.091291, which is 6.2e-3 above the printed −55.097448. That entry is evidently a misprint, since it repeats
the decimals of F2's and lies 5.7e-3 below the paper's own CCSDTQP. `ccsd_t` keeps it as printed, so it
neither confirms NH's geometry nor serves as a reference.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from ase import Atoms
from pyscf import cc, gto, scf


class HeatMolecule(NamedTuple):
    atoms: Atoms
    spin: int  # N_up − N_down
    phaseless: tuple[float, float]  # ph-AFQMC: energy and error
    phaseless_star: tuple[float, float]  # ph*-AFQMC: energy and error
    ccsd_t: float


def _bond(length: float, polar: float, azimuth: float = 0.0) -> np.ndarray:
    theta, phi = np.radians([polar, azimuth])
    return length * np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])


def _linear(symbols: str, *bonds: float) -> Atoms:
    return Atoms(symbols, [(0, 0, z) for z in np.cumsum([0, *bonds])])


def _bent(symbols: str, first: float, second: float, angle: float) -> Atoms:
    return Atoms(symbols, [_bond(first, angle), (0, 0, 0), (0, 0, second)])


def _pyramid(symbols: str, bond: float, angle_to_axis: float) -> Atoms:
    return Atoms(symbols, [(0, 0, 0), *(_bond(bond, angle_to_axis, phi) for phi in (0, 120, 240))])


def _peroxide(oh: float, oo: float, angle: float, dihedral: float) -> Atoms:
    oxygen = _bond(oo, 0)
    return Atoms("HOOH", [_bond(oh, angle), (0, 0, 0), oxygen, oxygen + _bond(oh, 180 - angle, dihedral)])


_ROWS = {
    "H2": (_linear("HH", 0.74186), 0, (-1.16363, 2e-5), (-1.16338, 3e-5), -1.163426),
    "CH": (_linear("CH", 1.11667), 1, (-38.37764, 6e-5), (-38.37705, 7e-5), -38.379655),
    "CH2": (_bent("HCH", 1.07436, 1.07436, 133.734), 2, (-39.04181, 5e-5), (-39.04150, 6e-5), -39.041196),
    "NH": (_linear("NH", 1.03472), 2, (-55.09087, 5e-5), (-55.09077, 7e-5), -55.097448),
    "CH3": (_pyramid("CH3", 1.07511, 90.0), 1, (-39.71651, 6e-5), (-39.71592, 7e-5), -39.715543),
    "NH2": (_bent("HNH", 1.02259, 1.02259, 102.890), 1, (-55.73265, 6e-5), (-55.73222, 8e-5), -55.732506),
    "OH": (_linear("OH", 0.96798), 1, (-75.55854, 6e-5), (-75.55837, 8e-5), -75.559233),
    "HF": (_linear("HF", 0.91517), 0, (-100.22933, 7e-5), (-100.2290, 1e-4), -100.228131),
    "H2O": (_bent("HOH", 0.95623, 0.95623, 104.246), 0, (-76.24249, 8e-5), (-76.24167, 9e-5), -76.241018),
    "NH3": (_pyramid("NH3", 1.01014, 112.426), 0, (-56.40334, 7e-5), (-56.4024, 1e-4), -56.401913),
    "C2H": (_linear("CCH", 1.20532, 1.06187), 1, (-76.3999, 2e-4), (-76.3986, 2e-4), -76.398558),
    "CN": (_linear("CN", 1.16739), 1, (-92.4997, 2e-4), (-92.4973, 2e-4), -92.488695),
    "C2H2": (_linear("HCCH", 1.06126, 1.20410, 1.06126), 0, (-77.1118, 2e-4), (-77.1092, 2e-4), -77.109249),
    "CO": (_linear("CO", 1.12892), 0, (-113.0594, 2e-4), (-113.0567, 2e-4), -113.054431),
    "HCN": (_linear("HCN", 1.06449, 1.15378), 0, (-93.1912, 2e-4), (-93.1881, 2e-4), -93.188321),
    "N2": (_linear("NN", 1.09809), 0, (-109.2781, 2e-4), (-109.2750, 2e-4), -109.275298),
    "HCO": (_bent("HCO", 1.11617, 1.17587, 124.568), 1, (-113.5778, 2e-4), (-113.5757, 2e-4), -113.575706),
    "CF": (_linear("CF", 1.27089), 1, (-137.4764, 1e-4), (-137.4754, 2e-4), -137.474848),
    "NO": (_linear("NO", 1.14788), 1, (-129.5970, 2e-4), (-129.5945, 2e-4), -129.597778),
    "HNO": (_bent("HNO", 1.05095, 1.20817, 108.094), 0, (-130.1736, 2e-4), (-130.1697, 2e-4), -130.170989),
    "O2": (_linear("OO", 1.20577), 2, (-149.9792, 2e-4), (-149.9787, 2e-4), -149.985684),
    "HO2": (_bent("HOO", 0.96867, 1.32776, 104.301), 1, (-150.5606, 2e-4), (-150.5603, 2e-4), -150.558481),
    "OF": (_linear("OF", 1.35011), 1, (-174.5004, 2e-4), (-174.4998, 2e-4), -174.497924),
    "H2O2": (
        _peroxide(0.96096, 1.44952, 99.997, 112.440),
        0,
        (-151.1963, 2e-4),
        (-151.1940, 2e-4),
        -151.19363,
    ),
    "F2": (_linear("FF", 1.41112), 0, (-199.0968, 2e-4), (-199.0965, 2e-4), -199.097448),
    "CO2": (_linear("OCO", 1.16013, 1.16013), 0, (-188.1561, 2e-4), (-188.1525, 2e-4), -188.147429),
}
HEAT: dict[str, HeatMolecule] = {name: HeatMolecule(*row) for name, row in _ROWS.items()}


def coupled_cluster_energy(molecule: HeatMolecule) -> float:
    """CCSD(T) in cc-pVDZ with frozen 1s, from RHF for a closed shell and UHF for an open one."""
    atoms = molecule.atoms
    geometry = list(zip(atoms.get_chemical_symbols(), atoms.positions, strict=True))
    mol = gto.M(atom=geometry, basis="cc-pvdz", spin=molecule.spin, verbose=0)
    mean_field = (scf.UHF if molecule.spin else scf.RHF)(mol).run(conv_tol=1e-11, max_cycle=200)
    cluster = cc.CCSD(mean_field, frozen=int(np.sum(atoms.numbers > 2))).run(conv_tol=1e-8, max_cycle=200)
    if not (mean_field.converged and cluster.converged):
        raise RuntimeError(f"Hartree-Fock or CCSD did not converge for {atoms.get_chemical_formula()}")
    return float(cluster.e_tot + cluster.ccsd_t())
