"""TREXIO files made from the specification's formulas alone, with none of the package's conventions."""

import functools
import itertools
import os
from pathlib import Path

import numpy as np
import trexio
from pyscf import gto, mcscf, scf
from pyscf.fci import addons
from scipy.special import sph_harm_y

WATER = "O 0 0 0.22; H 0.04 1.5 -0.9; H 0 -1.38 -0.83"
CCECP = {"basis": "ccecp-cc-pvdz", "ecp": "ccecp"}

# Files by other people, which the project does not hold, with their Hartree-Fock energies in hartree.
EXTERNAL = Path(os.environ.get("QMCFORCE_TREXIO_FILES", Path(__file__).parents[2] / "shared" / "trexio"))
EXTERNAL_ENERGIES = {
    "H2_ae_ccpvdz_sphe.h5": -1.126925,
    "H2_ae_ccpvdz_cart.h5": -1.126925,
    "Li_ae_ccpvdz_cart.h5": -7.432430,
    "N2_ecp_ccpvtz_cart.h5": -18.258571,
    "water_ccecp_ccpvqz.h5": -16.944529,
}
# A folder that was asked for and is not there is a failure, and no reason to skip.
EXTERNAL_EXPECTED = "QMCFORCE_TREXIO_FILES" in os.environ or EXTERNAL.is_dir()
EXTERNAL_ABSENT = "needs jQMC's example files: set QMCFORCE_TREXIO_FILES to their folder"


def molecule(atom, **options):
    return gto.M(atom=atom, unit="bohr", verbose=0, **options)


@functools.cache
def water():
    return scf.RHF(molecule(WATER, **CCECP)).run(conv_tol=1e-11)


@functools.cache
def stretched_h2():
    """Its second determinant is worth 60 mHa."""
    field = scf.RHF(molecule("H 0 0 0; H 1.44 1.8 1.92", basis="cc-pvdz")).run()
    return mcscf.CASSCF(field, 2, 2).run(conv_tol=1e-11)


def angular_functions(l, cartesian, d):
    """(points, functions)"""
    if cartesian:
        words = itertools.combinations_with_replacement(range(3), l)
        return np.column_stack([d[:, list(word)].prod(axis=1) for word in words])
    r = np.linalg.norm(d, axis=1)
    angles = np.arccos(d[:, 2] / r), np.arctan2(d[:, 1], d[:, 0])
    c = {m: np.sqrt(4 * np.pi / (2 * l + 1)) * r**l * sph_harm_y(l, m, *angles) for m in range(-l, l + 1)}
    columns = [c[0]]
    for m in range(1, l + 1):
        columns += [(c[-m] + (-1) ** m * c[m]) / np.sqrt(2), 1j * (c[-m] - (-1) ** m * c[m]) / np.sqrt(2)]
    return np.column_stack(columns).real


def function_values(fields, points):
    """(points, functions), without periodic images."""
    values = np.empty((len(points), fields["ao_num"]))
    for shell, (atom, l) in enumerate(
        zip(fields["basis_nucleus_index"], fields["basis_shell_ang_mom"], strict=True)
    ):
        d, own = points - fields["nucleus_coord"][atom], fields["basis_shell_index"] == shell
        r = np.linalg.norm(d, axis=1, keepdims=True)
        weights = (
            fields["basis_shell_factor"][shell]
            * (fields["basis_prim_factor"] * fields["basis_coefficient"])[own]
        )
        radial = r ** fields["basis_r_power"][shell] * np.exp(-fields["basis_exponent"][own] * r**2) @ weights
        values[:, fields["ao_shell"] == shell] = radial[:, None] * angular_functions(
            l, fields["ao_cartesian"], d
        )
    return values * fields["ao_normalization"]


def basis_fields(shells, cartesian, rng):
    """`shells` are (atom, l, power, exponents, weights). All three normalisation factors are random."""
    atoms, momenta, powers, exponents, weights = zip(*shells, strict=True)
    owners = np.repeat(np.arange(len(shells)), list(map(len, exponents)))
    sizes = [(l + 1) * (l + 2) // 2 if cartesian else 2 * l + 1 for l in momenta]
    primitive_factors = rng.uniform(0.5, 2, len(owners))
    return {
        "basis_type": "Gaussian",
        "basis_shell_num": len(shells),
        "basis_prim_num": len(owners),
        "basis_nucleus_index": np.array(atoms),
        "basis_shell_ang_mom": np.array(momenta),
        "basis_r_power": np.array(powers),
        "basis_shell_factor": rng.uniform(0.5, 2, len(shells)) * rng.choice([-1, 1], len(shells)),
        "basis_shell_index": owners,
        "basis_exponent": np.concatenate(exponents),
        "basis_coefficient": np.concatenate(weights) / primitive_factors,
        "basis_prim_factor": primitive_factors,
        "ao_cartesian": int(cartesian),
        "ao_num": sum(sizes),
        "ao_shell": np.repeat(np.arange(len(shells)), sizes),
        "ao_normalization": rng.uniform(0.5, 2, sum(sizes)),
    }


def _ecp_fields(mol):
    rows, local = [], np.zeros(mol.natm, int)
    for atom in range(mol.natm):
        channels = mol._ecp.get(mol.atom_symbol(atom), (0, []))[1]
        local[atom] = 1 + max((l for l, _ in channels), default=-1)
        for l, by_power in channels:
            channel = local[atom] if l < 0 else l
            rows += [(atom, channel, n - 2, *term) for n, terms in enumerate(by_power) for term in terms]
    if not rows:
        return {}
    cores = [mol.atom_nelec_core(atom) for atom in range(mol.natm)]
    names = ["ecp_nucleus_index", "ecp_ang_mom", "ecp_power", "ecp_exponent", "ecp_coefficient"]
    columns = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    return {"ecp_num": len(rows), "ecp_max_ang_mom_plus_1": local, "ecp_z_core": cores} | columns


def fields_of(method, seed=0):
    """A PySCF result with its shells shuffled. The coefficients are fitted to PySCF's values in space."""
    mol, rng, periodic = method.mol, np.random.default_rng(seed), hasattr(method.mol, "a")
    shells = [
        (
            mol.bas_atom(i),
            mol.bas_angular(i),
            0,
            mol.bas_exp(i),
            column * gto.gto_norm(mol.bas_angular(i), mol.bas_exp(i)),
        )
        for i in range(mol.nbas)
        for column in mol.bas_ctr_coeff(i).T
    ]
    fields = {
        "nucleus_num": mol.natm,
        "nucleus_label": [f"{mol.atom_pure_symbol(atom)}{atom + 1}" for atom in range(mol.natm)],
        "nucleus_charge": mol.atom_charges().astype(float),
        "nucleus_coord": mol.atom_coords(),
        "electron_up_num": int(mol.nelec[0]),
        "electron_dn_num": int(mol.nelec[1]),
        "pbc_periodic": int(periodic),
    }
    if periodic:
        fields |= dict(zip(["cell_a", "cell_b", "cell_c"], mol.lattice_vectors(), strict=True))
        fields |= {"pbc_k_point_num": 1, "pbc_k_point": mol.get_scaled_kpts(method.kpt)}
    fields |= _ecp_fields(mol) | basis_fields(
        [shells[i] for i in rng.permutation(len(shells))], mol.cart, rng
    )

    offsets = rng.normal(size=(400, 1, 3)) * np.geomspace(0.05, 2, 400)[:, None, None]
    points = (mol.atom_coords() + offsets).reshape(-1, 3)
    by_spin = np.reshape(method.mo_coeff, (-1, *np.shape(method.mo_coeff)[-2:]))
    values = gto.eval_gto(mol, "GTOval", points) @ np.hstack(by_spin)
    coefficients = np.linalg.lstsq(function_values(fields, points), values)[0].T
    fields |= {"mo_num": len(coefficients), "mo_coefficient": coefficients.real}
    fields["mo_spin"] = np.repeat(np.arange(len(by_spin)), by_spin.shape[2])
    if np.iscomplexobj(coefficients):
        fields["mo_coefficient_im"] = coefficients.imag
    if not hasattr(method, "ci"):
        return fields | {"mo_occupation": np.ravel(method.mo_occ), "mo_energy": np.ravel(method.mo_energy)}
    core = list(range(method.ncore))
    return fields | {
        "determinants": [
            (c, [*core, *(up + method.ncore)], [*core, *(down + method.ncore)])
            for c, up, down in addons.large_ci(method.ci, method.ncas, method.nelecas, 0, return_strs=False)
        ]
    }


def write(path, fields):
    """Fields that are None are left out."""
    fields = {name: value for name, value in fields.items() if value is not None}
    determinants = fields.pop("determinants", [])
    with trexio.File(
        str(path), "w", trexio.TREXIO_HDF5 if path.suffix == ".h5" else trexio.TREXIO_TEXT
    ) as file:
        for name, value in fields.items():
            getattr(trexio, f"write_{name}")(
                file, value.ravel().tolist() if isinstance(value, np.ndarray) else value
            )
        if determinants:
            words = trexio.get_int64_num(file)
            bits = [
                np.concatenate([trexio.to_bitfield_list(words, list(map(int, own))) for own in spins])
                for _, *spins in determinants
            ]
            trexio.write_determinant_list(file, 0, len(bits), np.array(bits))
            trexio.write_determinant_coefficient(file, 0, len(bits), np.array([c for c, *_ in determinants]))
    return path
