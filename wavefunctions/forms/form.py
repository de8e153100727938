"""What each form of Φ offers, so that it can be sampled, optimised, carried along and stored."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from qmcforce.wavefunctions.antisymmetric.state import Antisymmetric

# 1/τ of the optimiser's implicit step, in hartree. It also stands in for the repulsion that gaps leave out.
RATE = 0.3


class Target(NamedTuple):
    """A family of functions that a form can be converted into. The default is the single determinants."""

    paired: bool = False
    triplets: bool = False
    molecular_orbitals: int | None = None


class Form(Protocol):
    # The `ansatz` under which it can be exported and imported, if it is made of determinants.
    determinant_ansatz: ClassVar[str | None]
    # Whether it can break bonds by itself. Then it is optimised before the Jastrow factor.
    breaks_bonds: ClassVar[bool]

    @property
    def electrons(self) -> tuple[int, int]: ...

    @property
    def family(self) -> Target | None:
        """The family over all of which it can be optimised, if there is one."""

    def leading_orbitals(self) -> tuple[np.ndarray, np.ndarray]:
        """The occupied orbitals of each spin in a determinant that is near Φ."""

    def rotated(self, rotation: np.ndarray) -> Form:
        """With each of its orbitals c replaced by `rotation` @ c."""

    def mixing_gradient(self, by_tables: np.ndarray, to_functions: np.ndarray) -> np.ndarray:
        """From the gradient by the kernels' tables, that by L in (1 + L) `to_functions`."""

    def towards(self, other: Any, to_functions: np.ndarray) -> np.ndarray:
        """The change of the kernels' parameters to a nearby form of the same kind, but for a factor."""

    def tables(self, to_functions: np.ndarray) -> Antisymmetric:
        """For the kernels. `to_functions` (functions, orbitals) holds the mean field's orbitals."""

    def amplitudes(self, up: np.ndarray, down: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Φ/|Φ| and ln|Φ|, from the mean field's orbitals for each spin, (..., electrons, orbitals)."""

    def parametrisation(self, levels: np.ndarray) -> FormParametrisation: ...

    def carried(self, old_levels: np.ndarray, new_levels: np.ndarray, transport: np.ndarray) -> Form:
        """A prediction for a new geometry. `transport` takes old mean-field orbitals to new ones."""

    def to_tree(self) -> dict[str, Any]: ...


class FormParametrisation(Protocol):
    """Real coordinates around a form, with a mean-field model of the metric S and the stiffness K."""

    size: int

    def form(self, coordinates: np.ndarray) -> Form: ...

    def gradient(self, by_tables: np.ndarray, to_functions: np.ndarray) -> np.ndarray:
        """From a gradient by the kernels' parameters, ∂/∂Re + i ∂/∂Im."""

    def steps(self, coordinates: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, float]:
        """−(S/τ + K)⁻¹ g/2 for each row g, and the squared length in S of their mean."""

    def slack(self, coordinates: np.ndarray) -> np.ndarray:
        """The part of the coordinates that has no effect on the form, and should be kept small."""


def orbital_mixing_gradient(form: Form, by_tables: np.ndarray, to_functions: np.ndarray) -> np.ndarray:
    """`Form.mixing_gradient` for a form whose tables begin with its orbitals' coefficients."""
    orbitals = form.tables(to_functions).by_function
    return (by_tables[: orbitals.size].reshape(orbitals.shape) @ orbitals.conj().mT).sum(axis=0)


def as_real(*arrays: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ascontiguousarray(array).ravel().view(float) for array in arrays])


def from_real(coordinates: np.ndarray, *templates: np.ndarray) -> list[np.ndarray]:
    """The inverse of `as_real`."""
    ends = np.cumsum([template.nbytes // 8 for template in templates])
    return [
        np.ascontiguousarray(piece).view(template.dtype).reshape(template.shape)
        for piece, template in zip(np.split(coordinates, ends[:-1]), templates, strict=True)
    ]


def numbered(arrays: tuple[np.ndarray, ...]) -> dict[str, np.ndarray]:
    """One array for each spin, or one for both, as it is stored."""
    return {str(k): array for k, array in enumerate(arrays)}


def from_numbered(tree: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    return tuple(np.ascontiguousarray(tree[key]) for key in sorted(tree))
