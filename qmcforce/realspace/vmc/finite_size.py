"""The leading two-body finite-size correction, from the electrons' structure factor."""

import numpy as np

# Wavevectors up to this multiple of the shortest one's square enter the fit: two shells in a cube.
_FIT_RANGE = 2.05
_FEWEST_VECTORS = 6


def finite_size_correction(
    wavevectors: np.ndarray, structure_factor: np.ndarray, n_electrons: int, volume: float
) -> tuple[float, float]:
    """The energy per cell and the pressure to add, in atomic units (Chiesa et al., PRL 97, 076404, 2006).

    `structure_factor` is (<|rho_k|^2> - |<rho_k>|^2) / N on `wavevectors` (n, 3), the shortest of one
    half-space. Sums over the cell's wavevectors miss the term k = 0, which is fixed by the limit
    S(k) -> x k^2 / (2 omega_p). The sum rules require x <= 1, with equality in a metal, where potential
    and kinetic energy each gain omega_p / 4.
    """
    plasma_frequency = np.sqrt(4 * np.pi * n_electrons / volume)
    squares = (np.asarray(wavevectors, dtype=float) ** 2).sum(axis=1)
    x = _plasmon_fraction(squares, np.asarray(structure_factor, dtype=float), plasma_frequency)
    potential = plasma_frequency / 4 * x
    # The kinetic term is n k^2 u(k) / 4, and the random-phase approximation gives the Jastrow factor u
    # from S: 2 n u = 1/S - 1/S_0, with 1/S^2 = 1/S_0^2 + (2 omega_p / k^2)^2.
    kinetic = potential / (1 + np.sqrt(1 - x**2))
    return float(potential + kinetic), float((potential + 2 * kinetic) / (3 * volume))


def _plasmon_fraction(squares: np.ndarray, structure_factor: np.ndarray, plasma_frequency: float) -> float:
    """Extrapolate (k^2 / (2 omega_p S))^2 to k = 0. In that approximation it is a straight line in k^2."""
    usable = (squares > 0) & (structure_factor > 0)
    if not usable.any():
        return 0.0
    squares, structure_factor = squares[usable], structure_factor[usable]
    limit = max(_FIT_RANGE * squares.min(), 1.001 * np.sort(squares)[:_FEWEST_VECTORS].max())
    near = squares <= limit
    squares = squares[near]
    ratios = (squares / (2 * plasma_frequency * structure_factor[near])) ** 2
    # A slope needs two clearly different lengths. Errors are relative, hence the weights.
    degree = int(squares.max() > 1.2 * squares.min())
    intercept = np.polyfit(squares, ratios, degree, w=1 / ratios)[-1]
    return float(max(intercept, 1.0) ** -0.5)
