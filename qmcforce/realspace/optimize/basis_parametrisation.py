"""Coordinates for the basis set: each primitive's ln α and coefficient, shared by element.

The kernels evaluate the derivatives of the shells as further shells that no orbital uses. The gradient by the
coefficients that those would have gives the gradient by the basis. The curvature is a model: the kinetic
energy of the change on one atom, weighted by the occupation of the shells and by the atoms' overlap.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import scipy.linalg

from qmcforce.realspace.model import Model
from qmcforce.structure.images import wrapped
from qmcforce.wavefunctions.element_basis import (
    ShellLayout,
    TunedBasis,
    function_labels,
    radial_table,
)
from qmcforce.wavefunctions.forms.form import Form
from qmcforce.wavefunctions.lattice import images_within

_BINDING = 1.0  # hartree; stands in for the orbitals' levels and for 1/τ
# In 1/hartree, the weight of the squared kinetic energy. It slows the primitives inside the nuclear core
# term, which few samples probe.
_ROUGHNESS = 0.3
# Correlation uses functions that one determinant leaves empty.
_LEAST_OCCUPATION = 0.005
_RIDGE = 10.0  # hartree, times 1/samples
# In hartree, times 1/samples: a pull on ln α towards the named basis, so that idle exponents do not wander.
_PULL = 0.5
_LONGEST_STEP = 0.2
# The Jastrow factor and the orbitals make some of the same change, and full steps of all would overshoot.
_SHARING = 2.0
_SLATER_WIDTH = 2.0  # exp(−ζr) is about as wide as exp(−(ζr/this)²)


class BasisParametrisation:
    def __init__(self, origin: TunedBasis, model: Model) -> None:
        self._origin, self._elements, self._symbols = origin, model.elements, model.system.symbols
        self._crowding = {s: _crowding(model, s, own[:, 0].min()) for s, own in origin.primitives.items()}
        self._units = {}
        for symbol, element in self._elements.items():
            coefficients = element.coefficient_units(origin.primitives[symbol])
            self._units[symbol] = np.column_stack([np.ones_like(coefficients), coefficients])
        self._ends = np.cumsum([units.size for units in self._units.values()])
        self.size = int(self._ends[-1])

    def basis(self, coordinates: np.ndarray) -> TunedBasis:
        primitives = {
            symbol: self._elements[symbol].changed(self._origin.primitives[symbol], own * self._units[symbol])
            for symbol, own in self._by_element(coordinates).items()
        }
        return TunedBasis(primitives, with_slopes=True)

    def slopes(self, coordinates: np.ndarray, layouts: Mapping[str, ShellLayout]) -> dict[str, np.ndarray]:
        """`ShellLayout.slopes` by these coordinates."""
        slopes = {}
        for symbol, own in self._by_element(coordinates).items():
            # The unit of a coefficient follows its primitive's normalisation.
            factors = self._elements[symbol].changed(self._units[symbol], own * [1, 0])
            factors[:, 0] = 1
            slopes[symbol] = factors.reshape(-1, 1, 1) * layouts[symbol].slopes
        return slopes

    def gradient(
        self, slopes: Mapping[str, np.ndarray], layouts: Mapping[str, ShellLayout], by_mixing: np.ndarray
    ) -> np.ndarray:
        """From the result of `mixing_gradient`."""
        by_shell = self._summed(by_mixing, layouts)
        return np.concatenate([np.tensordot(slopes[symbol], by_shell[symbol]) for symbol in self._elements])

    def pull(self, basis: TunedBasis, remembered: float) -> np.ndarray:
        """The gradient of the prior on the exponents."""
        ratios = [basis.primitives[s][:, 0] / own.primitives[:, 0] for s, own in self._elements.items()]
        return np.outer(2 * _PULL / remembered * np.log(np.concatenate(ratios)), [1, 0]).ravel()

    def steps(
        self,
        slopes: Mapping[str, np.ndarray],
        layouts: Mapping[str, ShellLayout],
        density: np.ndarray,
        gradients: np.ndarray,
        samples: float,
    ) -> tuple[np.ndarray, float]:
        """As `FormParametrisation.steps`, given the `density_matrix`."""
        metrics, stiffnesses = [], []
        for symbol, occupation in self._summed(density, layouts).items():
            shells, n = layouts[symbol].shells, occupation.shape[1]
            table, sizes = radial_table(shells), np.array([shell.size for shell in shells[:n]])
            if self._elements[symbol].rounding:
                # The Jastrow factor's core term makes up for the rounding.
                table[:, -1] = 0
            overlap = np.equal.outer(sizes, sizes) * (table[0, :n] @ table[0, :n].T)
            least = _LEAST_OCCUPATION * self._symbols.count(symbol) * sizes * np.linalg.inv(overlap)
            values, kinetic = slopes[symbol].mT @ table[:, None]
            weighted_values, weighted_kinetic = (occupation[:n] + least) @ np.array([values, kinetic])
            metrics.append(_products(weighted_values, values))
            energy = _products(weighted_values, kinetic + _BINDING * values)
            stiffnesses.append(
                _SHARING * self._crowding[symbol] * (energy + energy.T) / 2
                + _ROUGHNESS * _products(weighted_kinetic, kinetic)
            )
        stiffness = scipy.linalg.block_diag(*stiffnesses) + _RIDGE / samples * np.eye(self.size)
        steps = -np.linalg.solve(stiffness, gradients.T).T / 2
        steps /= max(1.0, np.abs(steps.mean(axis=0)).max() / _LONGEST_STEP)
        mean = steps.mean(axis=0)
        return steps, float(mean @ scipy.linalg.block_diag(*metrics) @ mean)

    def _by_element(self, coordinates: np.ndarray) -> dict[str, np.ndarray]:
        pieces = np.split(coordinates, self._ends[:-1])
        return {symbol: own.reshape(-1, 2) for symbol, own in zip(self._elements, pieces, strict=True)}

    def _summed(self, matrix: np.ndarray, layouts: Mapping[str, ShellLayout]) -> dict[str, np.ndarray]:
        """(shells, own shells) for each element: a matrix over functions, summed over atoms and m."""
        sums, first = {symbol: np.zeros_like(layouts[symbol].mixing) for symbol in self._elements}, 0
        for symbol in self._symbols:
            shell, harmonic = function_labels(layouts[symbol].shells)
            a, b = np.nonzero(np.equal.outer(harmonic, harmonic) & (shell < sums[symbol].shape[1]))
            np.add.at(sums[symbol], (shell[a], shell[b]), matrix[first + a, first + b].real)
            first += len(shell)
        return sums


def density_matrix(form: Form, to_functions: np.ndarray) -> np.ndarray:
    """Over the kernels' functions, of a determinant that is near Φ."""
    occupied = to_functions @ np.hstack([np.linalg.qr(own)[0] for own in form.leading_orbitals()])
    return occupied @ occupied.conj().T


def _crowding(model: Model, symbol: str, exponent: float) -> float:
    """How many atoms of an element overlap in their widest function. Their changes add up coherently."""
    system, lattice = model.system, model.lattice
    own = system.positions[np.array(system.symbols) == symbol]
    d = wrapped(own[:, None] - own, lattice.cell)
    slater = model.elements[symbol].shells[0].slater
    width = (_SLATER_WIDTH / exponent) ** 2 if slater else 1 / exponent
    shifts = images_within(lattice, 2 * np.sqrt(width)) if system.periodic else np.zeros((1, 3))
    return float(sum(np.exp(-((d - shift) ** 2).sum(axis=-1) / width).sum() for shift in shifts) / len(own))


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of (parameters, shells, points) arrays."""
    return np.tensordot(first, second, ((1, 2), (1, 2)))
