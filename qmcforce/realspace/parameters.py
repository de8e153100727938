"""All that defines a wavefunction, as plain data that can be stored and carried to another geometry."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from qmcforce.meanfield import MeanField
from qmcforce.wavefunctions.backflow.terms import Backflow
from qmcforce.wavefunctions.element_basis import TunedBasis
from qmcforce.wavefunctions.forms.form import Form, from_numbered
from qmcforce.wavefunctions.forms.multideterminant import Multideterminant
from qmcforce.wavefunctions.forms.pairing import Pairing
from qmcforce.wavefunctions.forms.slater import Slater
from qmcforce.wavefunctions.jastrow.factor import JastrowFactor
from qmcforce.wavefunctions.wave_orbitals import WaveOrbitals

DETERMINANT_ANSATZES = (Slater.determinant_ansatz, Multideterminant.determinant_ansatz)
# By the key that each is stored under.
_FORMS: dict[str, Callable[[Any], Form]] = {
    "occupied": lambda tree: Slater(from_numbered(tree)),
    "unrestricted": lambda tree: Slater(from_numbered(tree), unrestricted=True),
    "pairing": Pairing.from_tree,
    "determinants": Multideterminant.from_tree,
}


def form_from_tree(tree: Mapping[str, Any]) -> Form | None:
    return next((read(tree[key]) for key, read in _FORMS.items() if tree.get(key)), None)


@dataclass(frozen=True, eq=False)
class Orbitals:
    """The mean field and Φ at one twist. A molecule has one, Γ."""

    twist: tuple[float, ...]  # in fractions of the reciprocal vectors
    weight: float
    mean_field: MeanField
    form: Form | None = None  # None: the mean field's determinant, as such
    untouched: bool = True  # whether Φ equals that determinant, in whatever form
    basis: TunedBasis | None = None  # None: the named one. All twists have the same, which is stored once.
    electrons: tuple[int, int] | None = None  # of each spin, if they are not the system's
    waves: WaveOrbitals | None = None  # if they take the place of the mean field's orbitals and the basis

    def form_or_default(self, n_up: int, n_down: int) -> Form:
        """The arguments are the system's."""
        field, electrons = self.mean_field, self.electrons or (n_up, n_down)
        return self.form or Slater.lowest(
            len(field.levels), electrons, field.orbitals.dtype, field.is_unrestricted
        )

    def with_form(self, form: Form) -> Orbitals:
        return dataclasses.replace(self, form=form, untouched=False)

    def to_tree(self) -> dict[str, Any]:
        tree = {"twist": np.array(self.twist), "weight": self.weight, "mean_field": self.mean_field.to_tree()}
        tree |= {"untouched": self.untouched} | (
            {"electrons": list(self.electrons)} if self.electrons else {}
        )
        tree |= {"waves": self.waves.to_tree()} if self.waves else {}
        return tree | (self.form.to_tree() if self.form else {})

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> Orbitals:
        form, field = form_from_tree(tree), MeanField.from_tree(tree["mean_field"])
        twist, untouched = tuple(tree["twist"].tolist()), tree.get("untouched", form is None)
        electrons = (int(own[0]), int(own[1])) if (own := tree.get("electrons")) is not None else None
        waves = WaveOrbitals.from_tree(tree["waves"]) if tree.get("waves") else None
        return cls(twist, tree["weight"], field, form, untouched, electrons=electrons, waves=waves)


@dataclass(frozen=True, eq=False)
class Parameters:
    jastrow: JastrowFactor
    orbitals: tuple[Orbitals, ...]
    backflow: Backflow | None = None

    @property
    def coefficients(self) -> np.ndarray:
        """Those that all twists share: the Jastrow factor's, and then the backflow's."""
        return np.concatenate([part.coefficients for part in self._shared_parts])

    def with_coefficients(self, coefficients: np.ndarray) -> Parameters:
        of_jastrow, of_backflow = np.split(coefficients, [len(self.jastrow.coefficients)])
        return Parameters(
            self.jastrow.with_coefficients(of_jastrow),
            self.orbitals,
            self.backflow and self.backflow.with_coefficients(of_backflow),
        )

    def with_orbitals(self, orbitals: Iterable[Orbitals]) -> Parameters:
        return dataclasses.replace(self, orbitals=tuple(orbitals))

    def free_directions(self) -> np.ndarray:
        """(coefficients, parameters): the changes that the optimiser may make."""
        return scipy.linalg.block_diag(*(part.free_directions() for part in self._shared_parts))

    def radial_laplacians(self) -> np.ndarray:
        """(points, coefficients) roughly ∂E_L/∂c, for one pair at each of a few distances."""
        return scipy.linalg.block_diag(*(part.radial_laplacians() for part in self._shared_parts))

    @property
    def _shared_parts(self) -> list[JastrowFactor | Backflow]:
        return [self.jastrow, self.backflow] if self.backflow else [self.jastrow]

    @property
    def twist_weights(self) -> np.ndarray:
        return np.array([orbitals.weight for orbitals in self.orbitals])

    @property
    def fillings(self) -> list[tuple]:
        """Each twist, with any electrons of its own."""
        return [(own.twist, own.electrons) for own in self.orbitals]

    @property
    def basis(self) -> TunedBasis | None:
        return self.orbitals[0].basis

    def with_basis(self, basis: TunedBasis | None) -> Parameters:
        return self.with_orbitals(dataclasses.replace(own, basis=basis) for own in self.orbitals)

    def without_basis_slopes(self) -> Parameters:
        """The same wavefunction, without the shells that only the optimiser needs."""
        return self.with_basis(self.basis and TunedBasis(self.basis.primitives))

    def to_tree(self) -> dict[str, Any]:
        return {
            "jastrow": self.jastrow.to_tree(),
            "orbitals": [own.to_tree() for own in self.orbitals],
            "basis": self.basis and dict(self.basis.primitives),
        } | ({"backflow": self.backflow.to_tree()} if self.backflow else {})

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> Parameters:
        stored = cls(
            JastrowFactor.from_tree(tree["jastrow"]),
            tuple(map(Orbitals.from_tree, tree["orbitals"])),
            Backflow.from_tree(tree["backflow"]) if tree.get("backflow") else None,
        )
        return stored.with_basis(TunedBasis(tree["basis"]) if tree.get("basis") else None)
