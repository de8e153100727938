"""Overdamped Langevin dynamics, with the covariance of the forces as its metric."""

from __future__ import annotations

from typing import IO, Any

import numpy as np
from ase import Atoms

from qmcforce.dynamics._checks import count, positive
from qmcforce.dynamics._reaching import SavedState
from qmcforce.dynamics._thermal import ThermalIntegrator

# The largest share of the random motion that force noise may supply. Beyond 1/4, `_lead` has no solution.
_LARGEST_NOISE_SHARE = 0.15


class FirstOrderLangevin(ThermalIntegrator):
    """Samples the canonical distribution of positions, with small moves along stiff directions.

    The method is that of Mazzola and Sorella, as given by Nakano et al., JCP 152, 204121 (2020), Sec. VIII C:
    the covariance of QMC forces resembles the Hessian, and serves as the metric. Masses play no part, and a
    step is not a span of time.

    `step` is the RMS random displacement that one step gives one coordinate, in Å. It is shortened, with a
    warning, in directions where the force noise would be too large a part of it. The metric is the mean of
    the covariance over about `metric_memory` steps, plus `regularization` times its mean eigenvalue.

    With D the mobility, a step displaces the atoms by D F + η, and the covariance of that sum is 2 kT D.
    Half of η is applied a step late (Leimkuhler and Matthews, 2013), which removes the first-order bias
    of the step. The noise in F cannot be split so; its bias is cancelled by applying (1 + β) D F now and
    taking β D F back in the next step.
    """

    def __init__(
        self,
        atoms: Atoms,
        step: float = 0.01,
        *,
        temperature_K: float,
        metric_memory: int = 100,
        regularization: float = 0.5,
        rng: np.random.Generator | None = None,
        fixcm: bool = False,
        logfile: IO[str] | str | None = None,
        loginterval: int = 1,
        **kwargs: Any,
    ) -> None:
        self.step_length = positive("step", step)
        self.metric_memory = count("metric_memory", metric_memory, least=1)
        self.regularization = positive("regularization", regularization)
        temperature_K = positive("temperature_K", temperature_K)
        super().__init__(atoms, 0.0, temperature_K, rng, fixcm, loginterval=loginterval, **kwargs)
        self._projector = self._make_projector(self._root_mass**2)
        size = len(self._root_mass)
        self._moves = 0
        self._mean_covariance = np.zeros((size, size))
        self._metric = np.zeros((size, size))
        self._deferred = np.zeros(size)
        # The positions minus their running mean, which has the memory of the metric.
        self._lag = np.zeros(size)
        if logfile is not None:
            self.attach(self._write_log, loginterval, self.openfile(logfile, mode="a", comm=self.comm))

    def get_temperature(self) -> float:
        """The thermostat's temperature in K: there are no momenta to measure one from."""
        return self.temperature_K

    def todict(self) -> dict[str, Any]:
        return super().todict() | {
            "step": self.step_length,
            "metric_memory": self.metric_memory,
            "regularization": self.regularization,
        }

    def get_state(self) -> SavedState:
        return super().get_state() | {
            "moves": self._moves,
            "mean_covariance": self._mean_covariance,
            "metric": self._metric,
            "deferred": self._deferred,
            "lag": self._lag,
        }

    def set_state(self, state: SavedState) -> None:
        super().set_state(state)
        self._moves = int(state["moves"])
        self._mean_covariance, self._metric = state["mean_covariance"], state["metric"]
        self._deferred, self._lag = state["deferred"], state["lag"]

    def _move(self) -> None:
        projector = self._projector
        covariance = projector @ self._results.get("forces_covariance", np.zeros_like(projector)) @ projector
        self._moves += 1
        weight = 1 / min(self._moves, self.metric_memory)
        self._mean_covariance = (1 - weight) * self._mean_covariance + weight * covariance
        variances, axes = np.linalg.eigh(self._mean_covariance)
        variances = np.maximum(variances, 0)
        mobility = self._mobility(variances, axes)

        drift = mobility * (axes.T @ projector @ self._results["forces"].ravel())
        lead = _lead(mobility * variances / (2 * self._kT)) * drift
        random = self._random_displacement(covariance, (axes * np.sqrt(mobility)) @ axes.T)
        metric = (axes / mobility) @ axes.T
        correction = mobility * (axes.T @ self._metric_force(metric, weight))

        displacement = projector @ (axes @ (drift + lead + correction) + random / 2 + self._deferred)
        self._deferred = random / 2 - axes @ lead
        self._metric = metric
        self._lag = (1 - weight) * self._lag + displacement
        self.atoms.positions += displacement.reshape(-1, 3)

    def _mobility(self, variances: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """The displacement per unit force along each axis of the mean covariance."""
        isotropic = self.step_length**2 / (2 * self._kT)
        if not variances.any():
            return np.full(len(variances), isotropic)
        inverse = 1 / (variances * self.degrees_of_freedom / variances.sum() + self.regularization)
        allowed = np.sum(axes * (self._projector @ axes), axis=0)
        mobility = isotropic * inverse * self.degrees_of_freedom / (inverse @ allowed)
        excess = mobility * variances / (2 * self._kT * _LARGEST_NOISE_SHARE)
        if excess.max() > 2:
            self._warn_once(
                "shortened",
                f"the force noise is too strong for step={self.step_length:g}, so moves are up to "
                f"{np.sqrt(excess.max()):.1f} times shorter and the atoms explore slowly: "
                "lower target_force_error, or raise samples",
            )
        return mobility / np.maximum(excess, 1)

    def _random_displacement(self, covariance: np.ndarray, root_mobility: np.ndarray) -> np.ndarray:
        """What the force noise leaves to be added. Linear in the covariance, so an estimate will do."""
        shares, axes = np.linalg.eigh(root_mobility @ covariance @ root_mobility / (2 * self._kT))
        if shares[-1] > 1:
            self._warn_once(
                "surge",
                "a surge of force noise exceeded the thermal motion of a step, and heats the run if it "
                "recurs: lower step or target_force_error",
            )
        # The symmetric root does not depend on the arbitrary choice among degenerate axes.
        root = (axes * np.sqrt(2 * self._kT * np.maximum(1 - shares, 0))) @ axes.T
        return root_mobility @ root @ self.rng.standard_normal(len(shares))

    def _metric_force(self, metric: np.ndarray, weight: float) -> np.ndarray:
        """The force whose mean supplies the drift kT div D that a metric varying with position needs.

        This is the last term of Eq. 164 in Nakano et al., to which it reduces for a memory of one step. A
        running mean changes in answer to all the moves that it remembers, so they replace the last move.
        """
        return -(1 - weight / 2) * (metric - self._metric) @ self._lag

    def _write_log(self, file: IO[str]) -> None:
        if self.nsteps == 0:
            file.write(f"{'Step':<9} {'Epot[eV]':>12} {'Error[eV]':>12}\n")
        energy, error = self._results["energy"], self._results.get("energy_error", 0.0)
        file.write(f"{self.nsteps:<9d} {energy:12.4f} {error:12.4f}\n")
        file.flush()


def _lead(share: np.ndarray) -> np.ndarray:
    """β for force noise that is a fraction f of the random motion.

    In a harmonic well of stiffness K the variance is too large by the fraction
    D K (f/2 − β + 2 f β (1 + β)), to first order. This is the smaller root.
    """
    return share / (1 - 2 * share + np.sqrt(1 - 4 * share))
