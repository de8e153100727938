"""Exact properties of a snapshot's Φ, from PySCF's integrals."""

import dataclasses

import numpy as np
from pyscf import ao2mo, fci, scf
from pyscf.fci import cistring

from qmcforce.realspace.state.following import follow
from qmcforce.runtime.parallel import Team
from qmcforce.settings import Settings
from qmcforce.system import System
from qmcforce.wavefunctions.forms.multideterminant import Multideterminant


def orbitals_of(snapshot):
    """For each spin, over the basis functions."""
    (own,) = snapshot.parameters.orbitals
    form = own.form_or_default(*snapshot.identity["electrons"])
    sets = (
        form.orbitals if isinstance(form, Multideterminant) else [np.linalg.qr(c)[0] for c in form.occupied]
    )
    return [own.mean_field.orbitals @ sets[spin] for spin in (0, -1)]


def energy_of(snapshot):
    """Of a molecule's bare Φ, in hartree."""
    mol, form, sets = snapshot.system().mol, snapshot.parameters.orbitals[0].form, orbitals_of(snapshot)
    if not isinstance(form, Multideterminant):
        return scf.uhf.UHF(mol).energy_tot(np.array([c @ c.T for c in sets]))
    width, (up, down) = sets[0].shape[1], sets
    vector = np.zeros([cistring.num_strings(width, n) for n in form.electrons])
    places = [cistring.strs2addr(width, own.shape[1], (1 << own).sum(axis=1)) for own in (form.up, form.down)]
    vector[tuple(places)] = form.coefficients / np.linalg.norm(form.coefficients)
    core = [c.T @ scf.hf.get_hcore(mol) @ c for c in sets]
    repulsion = [ao2mo.general(mol, (a, a, b, b)) for a, b in ((up, up), (up, down), (down, down))]
    return fci.direct_uhf.energy(core, repulsion, vector, width, form.electrons) + mol.energy_nuc()


def amplitudes_of(snapshot, electrons):
    """Φ at `electrons` (samples, electrons, 3), relative to the first sample."""
    (own,), system = snapshot.parameters.orbitals, snapshot.system()
    points = electrons.reshape(-1, 3)
    if system.periodic:
        values = system.mol.pbc_eval_gto(
            "GTOval", points, kpt=2 * np.pi * np.linalg.solve(system.cell, own.twist)
        )
    else:
        values = system.mol.eval_gto("GTOval", points)
    rows = (values @ own.mean_field.orbitals).reshape(*electrons.shape[:2], -1)
    signs, logs = own.form_or_default(system.n_up, system.n_down).amplitudes(
        *np.split(rows, [system.n_up], axis=1)
    )
    return signs / signs[0] * np.exp(logs - logs[0])


def followed(snapshot, atoms, **settings):
    own = snapshot.system()
    settings = Settings.create(spin=own.n_up - own.n_down, **settings)
    system = System.from_atoms(atoms, settings, own.imported)
    parameters = dataclasses.replace(
        snapshot.parameters, orbitals=(follow(snapshot, system, settings, Team()),)
    )
    return dataclasses.replace(snapshot, positions=system.positions, parameters=parameters)
