"""A cell's finite-size corrections and their errors, as results."""

from __future__ import annotations

import numpy as np
from ase.units import Bohr, Hartree

from qmcforce.estimates.estimate import Estimate
from qmcforce.realspace.hamiltonian.ewald import nuclear_repulsion
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.vmc.finite_size import ElectronWaves
from qmcforce.wavefunctions.jastrow.spectrum import pair_spectrum


def size_results(
    sampler: Sampler, estimate: Estimate, counts: tuple[float, float], with_gap: bool
) -> dict[str, float]:
    """`counts` are the electrons of each spin, on average over the twists."""
    model, system = sampler.model, sampler.model.system
    if system.lattice is None or system.dimensions < 3:
        return {}
    measured, jastrow = estimate.extras["structure_factor"], sampler.parameters.jastrow
    wavevectors = model.hamiltonian_of(sampler.trials[0]).coulomb.waves.vectors[: len(measured.value)]
    wavevectors, equal = wavevectors.astype(float), np.square(counts).sum() / sum(counts) ** 2
    spectrum = pair_spectrum(jastrow, sampler.trials[0].jastrow, system.symbols, wavevectors)
    waves = ElectronWaves(system.lattice, counts)
    fit = waves.fit(np.linalg.norm(wavevectors, axis=1), measured.value, [-equal, equal - 1] @ spectrum)
    madelung = -2 * nuclear_repulsion(model.lattice, np.zeros((1, 3)), np.ones(1)).energy if with_gap else 0.0

    def corrections(squared_gap: float) -> np.ndarray:
        potential, kinetic = waves.missed(squared_gap, fit.softening)
        pressure = (potential + 2 * kinetic) / (3 * system.volume * Bohr**3)
        gap = madelung * waves.inverse_permittivity(squared_gap)
        return Hartree * np.array([potential + kinetic, pressure, gap, potential, kinetic])

    def spread(change: float) -> np.ndarray:
        return (
            np.abs(corrections(fit.squared_gap + change) - corrections(max(fit.squared_gap - change, 0))) / 2
        )

    values = corrections(fit.squared_gap)
    noise = np.sqrt(sampler.team.sum(np.sum((measured.factors @ fit.sensitivities) ** 2, keepdims=True)))[0]
    errors, doubts = (
        spread(noise),
        np.hypot(spread(waves.doubt_of(fit.squared_gap)), waves.relative_doubt * values),
    )
    results = {"finite_size_potential": float(values[3]), "finite_size_kinetic": float(values[4])}
    for n, name in enumerate(("energy", "pressure", "gap")[: 2 + with_gap]):
        for ending, own in (("", values), ("_error", errors), ("_systematic", doubts)):
            results[f"finite_size_{name}{ending}"] = float(own[n])
    return sampler.team.broadcast(results)
