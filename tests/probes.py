"""Small systems with random wavefunctions, and the kernels' output for given electron positions."""

import dataclasses
import warnings
import zlib

import numpy as np

from qmcforce.errors import QMCWarning
from qmcforce.kernels.lanes import plain
from qmcforce.meanfield import MeanField
from qmcforce.realspace.method.refinements import refined
from qmcforce.realspace.model import Model
from qmcforce.realspace.optimize.basis_parametrisation import BasisParametrisation
from qmcforce.realspace.parameters import Orbitals, Parameters
from qmcforce.realspace.sampling.backflow_pack import make_pack
from qmcforce.realspace.sampling.ensemble import Ensemble
from qmcforce.realspace.sampling.metropolis import Moves
from qmcforce.realspace.sampling.pack import Measure, Pack
from qmcforce.settings import Settings
from qmcforce.system import System, as_atoms
from tests.forms import random_form
from tests.twin import Twin

TRICLINIC = np.array([[4.4, 0.2, 0], [0.9, 4.8, -0.3], [0.5, -0.7, 5.1]])
_FOUR = [[0.1, 0.3, 0], [1.4, 0.8, 0.5], [2.5, 2.8, -2.3], [3.0, 7.2, 3.7]]
_PAIR, _THREE = [[0, 0.1, 0], [1.1, 1.5, 1.3]], [[0, 0.1, 0.2], [1.5, 1.0, 0], [-1.3, 1.2, 0.4]]

# Symbols, positions and cell in bohr, and settings.
CASES = {
    "water": ("OH2", _THREE, None, {}),
    "radical with p projector": ("SH", _PAIR, None, {}),
    "overlapping cores": ("C2", _PAIR, None, {"spin": 2}),
    "one core only": ("OH2", _THREE, None, {"ecp": {"O": "ccecp"}, "charge": 1}),
    "g shells": ("LiH", _PAIR, None, {"ecp": None, "basis": "cc-pvqz"}),
    "Cartesian g shells": ("LiH", _PAIR, None, {"ecp": None, "basis": "cc-pvqz:cartesian"}),
    "one electron": ("H2", _PAIR, None, {"charge": 1}),
    "bare": ("OH2", _THREE, None, {"jastrow": False}),
    "cell": ("H4", _FOUR, TRICLINIC, {}),
    "twisted cell": ("H4", _FOUR, TRICLINIC, {"twist": (0.25, 0.1, -0.3)}),
    "charged left-handed cell": ("H3He", _FOUR, TRICLINIC[[1, 0, 2]], {"charge": 2}),
    "twisted cell with cores": ("CH", _PAIR, 0.9 * TRICLINIC, {"twist": (0.4, -0.2, 0.1)}),
}
OPEN_CELLS = {
    "slab with cores": ("CH", _PAIR, TRICLINIC * [[1], [0], [1]], {"twist": (0.4, 0, 0.1)}),
    "wire": ("H4", _FOUR, TRICLINIC * [[0], [1], [0]], {}),
}
CASES |= OPEN_CELLS
CASES["two twists"] = ("CH", _PAIR, TRICLINIC, {"twist": (0.25, 0.1, -0.3), "twist_down": (0, 0.4, 0.2)})
_PER_ATOM, _TUNED = {"jastrow_per_atom": True}, {"optimize_basis": True}
_SLATER = {"basis": {"H": "slater-dz", "O": "slater 1s:2.3 2s:1.8 3s:3.2 2p:1.8 2p:3.2 3d:2.3"}}
# Tight enough for the twin's sum over images.
_SLATER_IN_CELLS = {"basis": "slater 1s:2.1 2s:2.9 2p:2.6"}
OPTIONS = {
    f"{name}, {option}": (*CASES[name][:3], CASES[name][3] | settings)
    for name, option, settings in [
        ("water", "per atom", _PER_ATOM),
        ("one core only", "per atom", _PER_ATOM),
        ("twisted cell", "per atom", _PER_ATOM),
        ("one core only", "Slater", _SLATER),
        ("bare", "Slater", {"basis": {"O": "slater 1s:2 3s:2.4 2p:2.2 4d:2.5 4f:2 5g:3"}}),
        ("twisted cell", "Slater", _SLATER_IN_CELLS),
        ("water", "tuned", _TUNED),
        ("one core only", "tuned Slater", _TUNED | _SLATER),
        ("twisted cell", "tuned", _TUNED),
    ]
}
CASES |= OPTIONS
# The conformance suite: each other form of Φ, in molecules and cells, real and complex.
CASES |= {
    f"{name}, {ansatz}": (*CASES[name][:3], CASES[name][3] | {"ansatz": ansatz})
    for ansatz, names in {
        "agp": ["water", "overlapping cores", "cell", "twisted cell"],
        "agpn": ["one core only", "cell", "twisted cell"],
        "pfaffian": ["water", "one core only", "overlapping cores", "cell", "twisted cell"],
        "pfn": ["water", "cell", "twisted cell"],
        "multideterminant": ["water", "one core only", "cell", "twisted cell"],
    }.items()
    for name in names
}
BACKFLOW = {
    f"{name}, backflow": (*CASES[name][:3], CASES[name][3] | {"backflow": True})
    for name in [
        "water",
        "radical with p projector",
        "one core only",
        "one core only, Slater",
        "Cartesian g shells",
        "one electron",
        "cell",
        "twisted cell",
        "charged left-handed cell",
        "twisted cell with cores",
    ]
}
CASES |= BACKFLOW
OTHER_FORMS = [name for name, case in CASES.items() if "ansatz" in case[3]]


@dataclasses.dataclass(frozen=True)
class Probe:
    """Eight configurations of electrons, and all else that their local energies depend on."""

    symbols: str
    positions: np.ndarray
    cell: np.ndarray | None
    settings: dict
    parameters: Parameters | None = None
    electrons: np.ndarray | None = None

    @classmethod
    def named(cls, name, seed=0):
        symbols, positions, cell, settings = CASES[name]
        return cls(symbols, np.array(positions, float), cell, settings).randomised(
            [zlib.crc32(name.encode()), seed]
        )

    def randomised(self, seed):
        rng, model = np.random.default_rng(seed), Model(self.system())
        system, twist = model.system, self.settings.get("twist", (0.0, 0.0, 0.0))
        n = system.mol.nao
        coefficients = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if any(twist) else 0)
        orbitals = Orbitals(twist, 1.0, MeanField(coefficients, np.arange(n, dtype=float), np.eye(n), 0.0, 0))
        if system.is_unrestricted:
            down = dataclasses.replace(orbitals.mean_field, orbitals=coefficients[::-1])
            orbitals = Orbitals(twist, 1.0, MeanField.joined([orbitals.mean_field, down]))
        if ansatz := self.settings.get("ansatz"):
            orbitals = orbitals.with_form(
                random_form(ansatz, n, (system.n_up, system.n_down), any(twist), rng)
            )
        jastrow = model.starting_jastrow(self.settings.get("jastrow", True))
        parameters = refined(Parameters(jastrow, (orbitals,)), model, Settings.create(**self.settings), None)[
            0
        ]
        if parameters.basis:
            parametrisation = BasisParametrisation(parameters.basis, model)
            parameters = parameters.with_basis(
                parametrisation.basis(rng.normal(0, 0.05, parametrisation.size))
            )
        jastrow, (orbitals,) = parameters.jastrow, parameters.orbitals
        directions = jastrow.free_directions()
        change = directions @ rng.normal(0, 0.05, directions.shape[1])
        # The optimiser may tie per-atom values together, which would hide a mix-up of spins.
        change[len(change) - jastrow.atom_terms.size :] = rng.normal(0, 0.015, jastrow.atom_terms.size)
        jastrow = jastrow.with_coefficients(jastrow.coefficients + change)
        electrons = Ensemble.scattered(system, 1, rng).electrons + rng.normal(
            0, 0.4, (8, system.n_electrons, 3)
        )
        backflow = parameters.backflow
        if backflow:
            directions = backflow.free_directions()
            backflow = backflow.with_coefficients(directions @ rng.normal(0, 1, directions.shape[1]))
        return self.changed(parameters=Parameters(jastrow, (orbitals,), backflow), electrons=electrons)

    def changed(self, **changes):
        return dataclasses.replace(self, **changes)

    def with_jastrow(self, coefficients):
        return self.changed(parameters=self.parameters.with_coefficients(coefficients))

    def with_orbitals(self, coefficients, **changes):
        (old,) = self.parameters.orbitals
        new = dataclasses.replace(
            old, mean_field=dataclasses.replace(old.mean_field, orbitals=coefficients), **changes
        )
        return self.changed(parameters=self.parameters.with_orbitals([new]))

    def with_form(self, form):
        (orbitals,) = self.parameters.orbitals
        return self.changed(parameters=self.parameters.with_orbitals([orbitals.with_form(form)]))

    def strained(self, strain):
        stretch = np.eye(3) + strain
        return self.changed(
            positions=self.positions @ stretch, cell=self.cell @ stretch, electrons=self.electrons @ stretch
        )

    @property
    def orbitals(self):
        return self.parameters.orbitals[0].mean_field.orbitals

    def system(self):
        atoms = as_atoms(self.symbols, self.positions, self.cell)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The cell has a charge", QMCWarning)
            return System.from_atoms(atoms, Settings.create(**self.settings))

    def twin(self):
        return Twin(self.system(), self.parameters)

    def log_psi(self):
        twin = self.twin()
        return np.log([abs(twin.psi(electrons)) for electrons in self.electrons])

    def run(self, sweeps=0):
        """One measurement, always with the same random numbers."""
        model = Model(self.system())
        (trial,) = model.trials(self.parameters)
        pack, moves = make_pack(trial, model.hamiltonian), Moves(np.full(len(self.positions), 0.7), 0.004)
        pack.prepare(trial, moves, lambda: None)
        electrons, everything = self.electrons.copy(), Measure(True, True, True, True)
        randoms = pack.draw(np.random.default_rng(1), 1, sweeps, 0.4)
        batch = pack.run(
            trial,
            moves,
            electrons,
            np.random.default_rng(1),
            steps=1,
            sweeps=sweeps,
            step=0.4,
            measure=everything,
        )
        return Reading(model, moves, pack, randoms, batch, electrons)

    def energies(self):
        return self.run().batch.energies[0]


@dataclasses.dataclass(frozen=True)
class Reading:
    model: Model
    moves: Moves
    pack: Pack
    randoms: tuple
    batch: object
    electrons: np.ndarray

    def gradients(self, adjoint):
        """(walkers, electrons and nuclei, 3) of "energy" or "log"."""
        return plain(getattr(self.pack.tape, adjoint).particles).transpose(2, 0, 1)


def derivative(function, h=3e-5):
    """Central differences of fourth order."""
    return (8 * (function(h) - function(-h)) - function(2 * h) + function(-2 * h)) / (12 * h)


def assert_close(actual, expected, tolerance=1e-6):
    """Each walker to a relative `tolerance`; a value that happens to be near zero is judged by the median."""
    scale = np.maximum(np.abs(expected), np.median(np.abs(expected)))
    assert np.all(scale > 0)
    assert np.max(np.abs(actual - expected) / scale) < tolerance
