"""ipie's phaseless AFQMC on one of our closed-shell Hamiltonians. It needs the `benchmark` extra."""

import contextlib
import io
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ipie.analysis.extraction import extract_observable
from ipie.hamiltonians.generic import GenericRealChol
from ipie.qmc.afqmc import AFQMC
from ipie.trial_wavefunction.single_det import SingleDet

from qmcforce.orbital.hamiltonian.operator import OrbitalHamiltonian

BLOCK = 25  # steps, as ipie has by default


class PeerRun(NamedTuple):
    energies: np.ndarray  # after each block
    weights: np.ndarray
    seconds: float


def run_ipie(hamiltonian: OrbitalHamiltonian, step: float, walkers: int, blocks: int, seed: int) -> PeerRun:
    """In its faster form, which carries one spin."""
    columns = np.ascontiguousarray(hamiltonian.vectors.reshape(len(hamiltonian.vectors), -1).T)
    theirs = GenericRealChol(np.array([hamiltonian.one_body] * 2), columns, hamiltonian.constant)
    trial = SingleDet(np.hstack(hamiltonian.lowest() * 2), hamiltonian.electrons, hamiltonian.size)
    trial.half_rotate(theirs)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        lengths = {"num_walkers": walkers, "num_steps_per_block": BLOCK, "num_blocks": blocks}
        driver = AFQMC.build(
            hamiltonian.electrons, theirs, trial, seed=seed, timestep=step, verbose=False, **lengths
        )
        driver.walkers.rhf, path = True, str(Path(folder, "blocks.h5"))
        started = time.process_time()
        driver.run(estimator_filename=path, verbose=False)
        seconds, table = time.process_time() - started, extract_observable(path)
    return PeerRun(np.real(table["ETotal"].to_numpy()), np.real(table["EDenom"].to_numpy()), seconds)
