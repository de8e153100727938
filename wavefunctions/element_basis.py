"""One element's orbital basis, with any exponents and contraction coefficients, and its derivatives by them.

Changed shells are recombined to be as close as they can to the original ones. So the mean field's
coefficients still apply, and a change adds only what no choice of those coefficients on one atom could.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qmcforce.wavefunctions.shells import Shell, radial_grid
from qmcforce.wavefunctions.slater_type import slope_at_nucleus


@dataclass(frozen=True, eq=False)
class TunedBasis:
    """The exponents and coefficients that replace those of the named basis."""

    primitives: Mapping[str, np.ndarray]  # for each element (primitives, 2), as `ElementBasis.primitives`
    with_slopes: bool = False  # whether the kernels also evaluate the derivatives by them; not stored


@dataclass(frozen=True, eq=False)
class ShellLayout:
    """The shells that the kernels evaluate for one element: its own, any slope shells, any rounding."""

    shells: list[Shell]
    mixing: np.ndarray  # (shells, own shells) what stands in for each original shell
    # (2 · primitives, shells, own shells): how the own shells, with the coefficients that `mixing` gives
    # them, change with each primitive's ln α at a fixed norm, and with its coefficient
    slopes: np.ndarray


@dataclass(frozen=True, eq=False)
class ElementBasis:
    shells: Sequence[Shell]
    expansion: np.ndarray  # (functions, AOs) PySCF's AOs as combinations of the shells' functions
    rounding: Shell | None = None  # see `rounding_shell`

    @property
    def primitives(self) -> np.ndarray:
        """(primitives, 2) exponents and coefficients, shell after shell."""
        return np.vstack([np.column_stack([shell.exponents, shell.coefficients]) for shell in self.shells])

    @property
    def owners(self) -> np.ndarray:
        """The shell of each primitive."""
        return np.repeat(np.arange(len(self.shells)), [len(shell.exponents) for shell in self.shells])

    def layout(self, primitives: np.ndarray | None = None, with_slopes: bool = False) -> ShellLayout:
        n = len(self.shells)
        if primitives is None:
            return self._rounded(ShellLayout(list(self.shells), np.eye(n), np.zeros((0, n, n))))
        own = [_with_primitives(shell, primitives[self.owners == k]) for k, shell in enumerate(self.shells)]
        shells, slopes = self._slope_shells(own, primitives) if with_slopes else (own, np.zeros((0, n, n)))
        overlaps = _overlaps(shells, [*own, *self.shells])
        metric, original = overlaps[:, :n], overlaps[:, n:]
        mixing = np.linalg.solve(metric[:n], original[:n])
        if with_slopes:
            # The derivative of the normal equations for `mixing`.
            missed = np.linalg.solve(mixing.T, (original - metric @ mixing).T).T
            slopes[:, :n] += np.linalg.solve(metric[:n], slopes.mT @ missed - metric.T @ slopes)
        return self._rounded(ShellLayout(shells, np.pad(mixing, [(0, len(shells) - n), (0, 0)]), slopes))

    def to_functions(self, layout: ShellLayout) -> np.ndarray:
        """(functions of the layout, AOs)."""
        (shell, m), (own_shell, own_m) = function_labels(layout.shells), function_labels(self.shells)
        return (layout.mixing[np.ix_(shell, own_shell)] * (m[:, None] == own_m)) @ self.expansion

    def coefficient_units(self, primitives: np.ndarray) -> np.ndarray:
        """The coefficient with which each primitive alone would have the norm of its shell."""
        units = []
        for k, shell in enumerate(self.shells):
            rows = primitives[self.owners == k]
            parts = [_with_primitives(shell, np.array([[alpha, 1.0]])) for alpha in rows[:, 0]]
            overlaps = _overlaps(parts, parts)
            units.append(np.sqrt(rows[:, 1] @ overlaps @ rows[:, 1] / np.diag(overlaps)))
        return np.concatenate(units)

    def changed(self, primitives: np.ndarray, change: np.ndarray) -> np.ndarray:
        """`change` (primitives, 2) is that of ln α at a fixed norm, and that of the coefficient."""
        powers = np.array([shell.norm_power for shell in self.shells])[self.owners]
        exponents, coefficients = primitives[:, 0], primitives[:, 1] + change[:, 1]
        return np.column_stack(
            [exponents * np.exp(change[:, 0]), coefficients * np.exp(powers * change[:, 0])]
        )

    def _slope_shells(self, own: list[Shell], primitives: np.ndarray) -> tuple[list[Shell], np.ndarray]:
        """The derivative by a coefficient is one primitive. That by its exponent has a higher power."""
        shells, units = list(own), self.coefficient_units(primitives)
        slopes = np.zeros((len(primitives), 2, len(own) + 2 * len(primitives), len(own)))
        for p, (k, (alpha, c), unit) in enumerate(zip(self.owners, primitives, units, strict=True)):
            alone, plain, size = _with_primitives(own[k], np.array([[alpha, unit]])), k, c
            if len(own[k].exponents) > 1:
                plain, size = len(shells), unit
                shells.append(alone)
            slopes[p, :, plain, k] = alone.norm_power * c / size, 1 / size
            slopes[p, 0, len(shells), k] = -c / unit
            shells.append(
                dataclasses.replace(alone, coefficients=alpha * alone.coefficients, power=alone.power + 1)
            )
        return shells, slopes.reshape(2 * len(primitives), -1, len(own))[:, : len(shells)]

    def _rounded(self, layout: ShellLayout) -> ShellLayout:
        if self.rounding is None:
            return layout
        rounded = np.vstack([np.eye(len(layout.shells)), [slope_at_nucleus(s) for s in layout.shells]])
        return ShellLayout([*layout.shells, self.rounding], rounded @ layout.mixing, rounded @ layout.slopes)


def function_labels(shells: Sequence[Shell]) -> tuple[np.ndarray, np.ndarray]:
    """Each function's shell, and the index l² + m of its harmonic."""
    harmonics = [shell.l**2 + np.arange(shell.size) for shell in shells]
    return np.repeat(np.arange(len(shells)), [shell.size for shell in shells]), np.concatenate(harmonics)


def radial_table(shells: Sequence[Shell]) -> np.ndarray:
    """(2, shells, points) values and kinetic terms, weighted so that inner products are radial integrals."""
    r, volumes = radial_grid()
    return np.stack([shell.profile(r)[::2] * r**shell.l * np.sqrt(volumes) for shell in shells], axis=1)


def _overlaps(first: Sequence[Shell], second: Sequence[Shell]) -> np.ndarray:
    same_l = np.equal.outer([shell.l for shell in first], [shell.l for shell in second])
    return same_l * (radial_table(first)[0] @ radial_table(second)[0].T)


def _with_primitives(shell: Shell, primitives: np.ndarray) -> Shell:
    exponents, coefficients = primitives[np.argsort(primitives[:, 0])].T
    return dataclasses.replace(shell, exponents=exponents, coefficients=coefficients)
