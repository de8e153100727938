"""Warnings in plain words that apply to any kind of run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from ase import Atoms

RESULTS_READ = ("energy_approximation", "forces_approximation", "samples", "energy_error", "forces_error")

_SMALL_CELL = 100  # atoms
_FEW_SAMPLES = 256
# An error bar is itself noisy, so a small miss means nothing.
_MISSED_BY = 1.2
_MEANINGS = {
    "frozen-orbitals": "the orbitals were not optimised, which can bias forces by tenths of an eV/Å and "
    "the stress likewise; use optimize=all",
    "small-gap": "two orbitals nearly have one energy, so their response to each other was damped",
    "fermi-level": "the twists do not hold the cell's electrons on average, and the Fermi level's own slopes "
    "are left out; use twist_correction or another grid",
    "between-qmc-steps": "it is the reference's plus the last difference, which is sound for averages",
    "contracted-ring": "QMC sees a smoothed ring; raise --contracted-beads to see what that changes",
    "restricted-pairing": "the pairing function is held to a form that changes as the atoms move",
    "unconverged-optimisation": "the optimisation did not converge, so the forces may be biased",
    "dropped-basis-directions": "the basis is nearly dependent here; a more compact one avoids that",
    "reynolds": "the projected forces leave out how the exact ground state responds to the nuclei; "
    "use force_estimator=unbiased",
    "hybrid": "the forces are extrapolated from VMC and the projection, leaving a second-order error",
    "optimised-parameters": "the projected forces leave out how a pairing function, a sum of determinants or "
    "the basis follows the nuclei",
    "unconverged-window": "the result was still changing at the end of the projection time; lengthen it",
    "fixed-node": "the nodes are those of the trial wavefunction, so the energy can lie above the exact one",
    "fixed-phase": "the phase is that of the trial wavefunction, so the energy can lie above the exact one",
    "phaseless": "the walkers' phase is held by the trial state, which moves the energy either way, "
    "typically by millihartrees; compare with a better trial state",
    "finite-projection-time": "the projection may not have reached the ground state; compare with a longer "
    "one",
    "initiator": "only heavy determinants spawn onto empty ones; the ladder of populations shows what is "
    "left of that",
    "unconverged-population": "the energy was still changing with the number of walkers, or had no second "
    "one to compare with",
    "finite-population": "products of noisy amplitudes leave a bias that falls with the walkers; see the "
    "ladder",
    "truncated-cluster": "the cluster operator ends at excitation_level; raise it to see what that changes",
    "one-momentum": "the shell is open, and a state of another total momentum may lie lower",
    "finite-basis": "the energy is that of the basis; use a larger one, or extrapolate",
    "finite-spacing": "one lattice spacing was used; give several to extrapolate to zero",
    "finite-time-step": "one time step was used; give several to extrapolate to zero",
    "poor-extrapolation": "the points fit the extrapolation poorly, so its error bar is too small",
    "finite-cell": "the difference has cells in it, and no finite-size correction",
    "determinant-locality": "pseudopotentials are localised without the Jastrow factor",
}
_OF_MODES = {
    "not-stationary": "the structure is not relaxed, which moves them by more than the target",
    "anharmonic": "the displacements were too large for these forces; choose a smaller amplitude",
    "poor-fit": "no Hessian fits the forces within their noise, so the errors were widened",
}


def about_modes(labels: str) -> list[str]:
    """The labels of the forces behind them are explained with the evaluations."""
    own = [label for label in labels.split(", ") if label in _OF_MODES]
    return [f"The frequencies are approximate ({label}): {_OF_MODES[label]}." for label in own]


def about_setup(atoms: Atoms, settings: Mapping[str, Any]) -> list[str]:
    notes = []
    if not settings.get("jastrow", True):
        notes.append("There is no Jastrow factor, so the electrons' correlation is largely missing.")
    elif settings.get("optimize") == "none" and not settings.get("wavefunction"):
        notes.append("The wavefunction was not optimised, so the energy is higher than it need be.")
    if atoms.pbc.all() and len(atoms) < _SMALL_CELL:
        notes.append(
            f"A cell of {len(atoms)} atoms is small, and its finite-size correction rests on a model. Repeat "
            "with larger cells, and see what is left with `qmcforce extrapolate`."
        )
    twist = settings.get("twist")
    if atoms.pbc.all() and not settings.get("twists") and not (isinstance(twist, str) or np.any(twist)):
        notes.append(
            "Only the Γ point is sampled, which gives a metal large errors in energy and pressure. "
            "Use --twist special, or a grid of --twists."
        )
    return notes


def about_evaluations(evaluations: Iterable[Mapping[str, Any]], settings: Mapping[str, Any]) -> list[str]:
    """From the results of each evaluation. A `force_error` among them is compared with the target."""
    counts: Counter[str] = Counter()
    total = 0
    for results in evaluations:
        total += 1
        for name, subject in (("energy", "energy is"), ("forces", "forces are")):
            for label in filter(None, str(results.get(f"{name}_approximation", "")).split(", ")):
                meaning = f": {_MEANINGS[label]}" if label in _MEANINGS else ""
                counts[f"The {subject} approximate ({label}){meaning}."] += 1
        # DMQMC's samples are whole independent runs, and full CI has none.
        if 0 <= results.get("samples", -1) < _FEW_SAMPLES and settings.get("method") not in ("dmqmc", "fci"):
            counts[f"With fewer than {_FEW_SAMPLES} samples, an error bar is itself uncertain."] += 1
        if settings.get("samples") is None:
            for name in ("force_error", "energy_error"):
                if results.get(name, 0) > _MISSED_BY * (settings.get(f"target_{name}") or np.inf):
                    counts[f"Sampling ended well short of target_{name}; is max_seconds too low?"] += 1
    return [
        note if count == total else f"{note} This holds for {count} of {total} frames."
        for note, count in counts.items()
    ]


def with_force_error(results: Mapping[str, Any]) -> dict[str, Any]:
    """The results, and the RMS error of their forces as `force_error`."""
    if "forces_error" not in results:
        return dict(results)
    return {**results, "force_error": float(np.sqrt(np.mean(np.square(results["forces_error"]))))}
