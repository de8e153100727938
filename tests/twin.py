"""A slow, obvious twin of the kernels, for one configuration at a time.

Gaussian orbitals and pseudopotential terms come from PySCF, and the kinetic energy from differences.
"""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import erf, erfc, eval_legendre

from qmcforce.realspace.model import Model
from qmcforce.structure.images import duals_of, open_directions, wrapped
from qmcforce.system.twists import spin_kpoints, twist_at
from qmcforce.wavefunctions.harmonics import solid_harmonics
from tests.forms import antisymmetric


def lattice_points(vectors, reach):
    if vectors is None:
        return np.zeros((1, 3))
    limits = np.ceil(reach * np.linalg.norm(duals_of(vectors), axis=1) + 0.5).astype(int) * vectors.any(
        axis=1
    )
    return np.array(list(itertools.product(*(range(-n, n + 1) for n in limits)))) @ vectors


def ewald(cell, positions, charges):
    """Point charges in a neutralising background, summed far beyond need."""
    volume = abs(np.linalg.det(cell))
    kappa = 3 / volume ** (1 / 3)
    d = positions[:, None] - positions
    d -= np.rint(d @ np.linalg.inv(cell)) @ cell
    r = np.linalg.norm(d[:, :, None] + lattice_points(cell, 6 / kappa), axis=-1)
    r[r < 1e-10] = np.inf
    waves = lattice_points(2 * np.pi * np.linalg.inv(cell).T, 12 * kappa)
    waves = waves[waves.any(axis=1)]
    squares, density = (waves**2).sum(axis=1), np.exp(1j * waves @ positions.T) @ charges
    return (
        charges @ (erfc(kappa * r) / r).sum(axis=2) @ charges / 2
        + 2 * np.pi / volume * (np.exp(-squares / (4 * kappa**2)) / squares) @ abs(density) ** 2
        - kappa / np.sqrt(np.pi) * charges @ charges
        - np.pi * charges.sum() ** 2 / (2 * volume * kappa**2)
    )


def slab_sum(cell, positions, charges):
    """Parry's sum for neutral charges (Surf. Sci. 49, 433, 1975)."""
    area = np.linalg.norm(np.cross(*cell[cell.any(axis=1)]))
    kappa, d = 2 / np.sqrt(area), wrapped(positions[:, None] - positions, cell)
    r = np.linalg.norm(d[:, :, None] + lattice_points(cell, 6 / kappa), axis=-1)
    r[r < 1e-10] = np.inf
    z, waves = d @ open_directions(cell).sum(axis=0), lattice_points(2 * np.pi * duals_of(cell), 12 * kappa)
    pairs = (erfc(kappa * r) / r).sum(axis=2) - 2 * kappa / np.sqrt(np.pi) * np.eye(len(charges))
    pairs -= 2 / area * (np.pi * z * erf(kappa * z) + np.sqrt(np.pi) / kappa * np.exp(-((kappa * z) ** 2)))
    for wave in waves[waves.any(axis=1)]:
        g = np.linalg.norm(wave)
        both = sum(np.exp(sign * g * z) * erfc(g / (2 * kappa) + sign * kappa * z) for sign in (1, -1))
        pairs += np.pi / (area * g) * np.cos(d @ wave) * both
    return charges @ pairs @ charges / 2


def wire_sum(cell, positions, charges):
    """Plain sums over neutral cells, whose remainder goes as 1/n²."""

    def up_to(n):
        images = np.outer(np.arange(-n, n + 1), cell.sum(axis=0))
        r = np.linalg.norm(wrapped(positions[:, None] - positions, cell)[:, :, None] + images, axis=-1)
        return charges @ (1 / np.where(r > 1e-10, r, np.inf)).sum(axis=2) @ charges / 2

    return (9 * up_to(3001) - up_to(1000)) / 8


class Twin:
    def __init__(self, system, parameters):
        self.system, self.jastrow, self.backflow = system, parameters.jastrow, parameters.backflow
        (orbitals,) = parameters.orbitals
        self.kpoint, self.down_kpoint = spin_kpoints(system, twist_at(system, orbitals.twist).kpoint)
        self.orbitals = orbitals.mean_field.orbitals
        self.form = orbitals.form_or_default(system.n_up, system.n_down)
        self.is_down = np.arange(system.n_electrons) >= system.n_up
        self.translations = lattice_points(system.lattice, 11)
        self.atom_bases = None
        if parameters.basis or any(name.startswith("slater") for name in system.basis.values()):
            self.atom_bases = self.spelled_out(Model(system), parameters.basis)

    def spelled_out(self, model, tuned):
        """Each element's shells, and its AOs in terms of them, where PySCF does not know them."""
        bases = {}
        for symbol, element in model.elements.items():
            layout = element.layout(tuned and tuned.primitives[symbol])
            shells = layout.shells[: None if self.jastrow.present else len(element.shells)]
            bases[symbol] = shells, element.to_functions(layout)[: sum(shell.size for shell in shells)]
        return bases

    def own_basis(self, points):
        translations, columns = self.far_translations() if self.system.periodic else np.zeros((1, 3)), []
        for symbol, centre in zip(self.system.symbols, self.system.positions, strict=True):
            nearest = self.images(points - centre)[:, len(self.translations) // 2]
            d = nearest[:, None] - translations
            r, phases = (
                np.linalg.norm(d, axis=-1),
                np.exp(1j * ((points - centre)[:, None] - d) @ self.kpoint),
            )
            shells, to_aos = self.atom_bases[symbol]
            functions = []
            for shell in shells:
                x = r if shell.slater else r * r
                radial = x**shell.power * (np.exp(-x[..., None] * shell.exponents) @ shell.coefficients)
                angular = solid_harmonics(shell.l, d.reshape(-1, 3)).reshape(*r.shape, -1)
                functions.append(np.einsum("pt,ptm->pm", phases * radial, angular))
            columns.append(np.hstack(functions) @ to_aos)
        return np.hstack(columns)

    def images(self, displacements):
        """(..., images, 3)."""
        return wrapped(displacements, self.system.lattice)[..., None, :] - self.translations

    def basis(self, points, kpoint=None):
        if self.atom_bases:
            return self.own_basis(points)
        mol = self.system.mol
        if not self.system.periodic:
            return mol.eval_gto("GTOval", points)
        shifts = np.floor(points @ duals_of(self.system.lattice).T) @ self.system.lattice
        kpoint = self.kpoint if kpoint is None else kpoint
        values = mol.pbc_eval_gto(
            "GTOval", points - shifts, kpt=kpoint, Ls=self.far_translations(), cutoff=1e-20
        )
        return values * np.exp(1j * shifts @ kpoint)[:, None]

    def far_translations(self):
        translations = lattice_points(self.system.lattice, 20)
        return translations[np.argsort(np.linalg.norm(translations, axis=1))]

    def shifts(self, electrons):
        """The backflow's displacements."""
        if (backflow := self.backflow) is None:
            return 0.0
        d = self.images(electrons[:, None] - np.vstack([electrons, self.system.positions]))
        d = np.take_along_axis(d, np.linalg.norm(d, axis=-1).argmin(axis=-1)[..., None, None], 2)[:, :, 0]
        r = np.linalg.norm(d, axis=-1) + 1e9 * np.eye(*d.shape[:2])
        of_nuclei = [2 + backflow.elements.index(symbol) for symbol in self.system.symbols]
        kinds = np.array([[*(self.is_down != own), *of_nuclei] for own in self.is_down], int)
        heights, widths = np.moveaxis(backflow.bumps[kinds], -1, 0)
        widths = widths * min(1, 1 / (backflow.shapes[0, 0] * backflow.bumps[..., 1].max()))
        sensors = backflow.baselines + (heights * np.maximum(0, 1 - (r[..., None] / widths) ** 2) ** 4).sum(
            axis=1
        )
        t = np.maximum(0, (1 - r * backflow.shapes[kinds, 0]) / (1 + r * backflow.shapes[kinds, 1]))[
            ..., None
        ]
        coefficients = backflow.coefficients.reshape(len(backflow.shapes), -1, 6)[kinds]
        eta = np.einsum("ipkn,ipn->ipk", coefficients, t**3 * (2 * t - 1) ** np.arange(6))
        return sensors[:, -1:] * np.einsum("ik,ipk,ipa->ia", sensors[:, :-1], eta, d)

    def phi_and_node_proximity(self, electrons):
        values = self.basis(electrons + self.shifts(electrons)) @ self.orbitals
        down = self.basis(electrons, self.down_kpoint) @ self.orbitals if self.system.twist_down else values
        return antisymmetric(self.form, values[~self.is_down], down[self.is_down])

    def psi(self, electrons):
        return self.phi_and_node_proximity(electrons)[0] * np.exp(self.jastrow_exponent(electrons))

    def node_proximity(self, electrons):
        return self.phi_and_node_proximity(electrons)[1]

    def radial(self, function, displacement):
        r = np.linalg.norm(self.images(displacement), axis=-1).min()
        per_cutoff, per_scale = self.jastrow.shapes[function]
        t = max(0, (1 - r * per_cutoff) / (1 + r * per_scale))
        return self.jastrow.coefficients[8 * function : 8 * function + 8] @ t ** np.arange(3, 11)

    def jastrow_exponent(self, electrons):
        jastrow, system = self.jastrow, self.system
        if not jastrow.present:
            return 0.0
        opposite = (self.is_down[:, None] != self.is_down).astype(int)
        pairs = np.triu(np.ones_like(opposite), 1)
        total = sum(self.radial(opposite[i, j], electrons[i] - electrons[j]) for i, j in np.argwhere(pairs))
        slot = 8 * len(jastrow.shapes)
        for kind, element in enumerate(jastrow.elements):
            nuclei = system.positions[np.array(system.symbols) == element]
            for electron, nucleus, function in itertools.product(electrons, nuclei, (2, 3)):
                total += self.radial(2 * kind + function, electron - nucleus)
            d = self.images(electrons[:, None] - nuclei)
            shells = [(int(l), alpha) for owner, l, alpha in jastrow.shells if owner == kind]
            features = [self.feature(l, alpha, d) for l, alpha in shells]
            for a, b in itertools.combinations_with_replacement(range(len(shells)), 2):
                if shells[a][0] == shells[b][0]:
                    products = np.einsum("iam,jam->ij", features[a], features[b])
                    products = products if a == b else products + products.T
                    total += (pairs * products * jastrow.coefficients[slot + opposite]).sum()
                    slot += 2
        for indices, group in zip(jastrow.wave_indices, jastrow.wave_groups, strict=True):
            wavevector = 2 * np.pi * indices @ duals_of(system.cell)
            own = jastrow.coefficients[slot + 3 * group :]
            total += (pairs * own[opposite] * np.cos((electrons[:, None] - electrons) @ wavevector)).sum()
            total += (
                own[2] * (np.cos((electrons[:, None] - system.positions) @ wavevector) @ system.charges).sum()
            )
        return total + (self.per_atom_exponent(electrons, pairs, opposite) if jastrow.atom_terms.size else 0)

    def per_atom_exponent(self, electrons, pairs, opposite):
        """Eqs. 30 and 34 of Nakano et al."""
        jastrow, terms = self.jastrow, self.jastrow.atom_terms
        chi = np.hstack(
            [
                self.feature(int(l), alpha, self.images(electrons - centre)[:, None])[:, 0]
                for symbol, centre in zip(self.system.symbols, self.system.positions, strict=True)
                for owner, l, alpha in jastrow.shells
                if jastrow.elements[int(owner)] == symbol
            ]
        )
        by_pair, by_orbital = np.split(jastrow.coefficients[-terms.size :], [2 * len(terms.pairs)])
        matrices, (a, b) = np.zeros((2, chi.shape[1], chi.shape[1])), terms.pairs.T
        matrices[:, a, b] = matrices[:, b, a] = by_pair.reshape(-1, 2).T
        two_body = pairs * np.choose(opposite, chi @ matrices @ chi.T)
        one_body = chi[:, terms.one_body[:, 0]] * by_orbital[terms.one_body[:, 1 + self.is_down].T]
        return two_body.sum() + one_body.sum()

    @staticmethod
    def feature(l, alpha, d):
        angular = solid_harmonics(l, d.reshape(-1, 3)).reshape(*d.shape[:-1], -1)
        return (4 * alpha) ** (l / 2) * (angular * np.exp(-alpha * (d * d).sum(axis=-1, keepdims=True))).sum(
            axis=2
        )

    def moved(self, electrons, i, position):
        electrons = electrons.copy()
        electrons[i] = position
        return self.psi(electrons)

    def longest_step(self, electrons, i):
        """Three steps must not cross a cutoff of the Jastrow factor, where its third derivative jumps."""
        others = np.vstack([np.delete(electrons, i, axis=0), self.system.positions])
        distances = np.linalg.norm(self.images(electrons[i] - others), axis=-1).min(axis=1)
        gap = np.abs(distances[:, None] - 1 / self.jastrow.shapes[:, 0]).min(initial=np.inf)
        return np.clip(gap / 3, 7e-4, 5e-3)

    def kinetic(self, electrons):
        """Of sixth order, so that the step can be long enough to hide rounding."""
        psi, total = self.psi(electrons), 0
        for i, axis in itertools.product(range(len(electrons)), np.eye(3)):
            h = self.longest_step(electrons, i)
            for offset, weight in ((-3, 2), (-2, -27), (-1, 270), (1, 270), (2, -27), (3, 2)):
                total += (
                    weight * (self.moved(electrons, i, electrons[i] + offset * h * axis) / psi - 1) / h**2
                )
        return -total / 360

    def coulomb(self, electrons):
        positions = np.vstack([electrons, self.system.positions])
        charges = np.append(-np.ones(len(electrons)), self.system.charges)
        if self.system.periodic:
            return (wire_sum, slab_sum, ewald)[self.system.dimensions - 1](
                self.system.lattice, positions, charges
            )
        pairs = itertools.combinations(range(len(charges)), 2)
        return sum(charges[a] * charges[b] / np.linalg.norm(positions[a] - positions[b]) for a, b in pairs)

    def pseudopotential(self, electrons, quaternions, points):
        psi, total = self.psi(electrons), 0
        for (i, electron), (atom, symbol) in itertools.product(
            enumerate(electrons), enumerate(self.system.symbols)
        ):
            for d in self.images(electron - self.system.positions[atom]):
                r = np.linalg.norm(d)
                for l, by_power in self.system.mol._ecp.get(symbol, (0, []))[1] if r < 8 else []:
                    v = sum(
                        t[1] * r ** (n - 2) * np.exp(-t[0] * r * r)
                        for n, ts in enumerate(by_power)
                        for t in ts
                    )
                    if l < 0:
                        total += v
                    elif abs(v) > 1e-9:
                        for direction in Rotation.from_quat(np.roll(quaternions[i], -1)).apply(points):
                            ratio = self.moved(electrons, i, electron - d + r * direction) / psi
                            total += (
                                v * (2 * l + 1) * eval_legendre(l, direction @ d / r) * ratio / len(points)
                            )
        return total

    def local_energy(self, electrons, quaternions, points):
        return (
            self.kinetic(electrons)
            + self.coulomb(electrons)
            + self.pseudopotential(electrons, quaternions, points)
        )
