"""Every setting, declared once: for the calculator, the options, the config file and the manual."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

from qmcforce.errors import InputError
from qmcforce.settings import values
from qmcforce.settings.combinations import check_combination
from qmcforce.settings.declaration import Declaration, Effect, setting
from qmcforce.settings.values import FLAG, POSITIVE, choice, integer, suggestion

REAL_SPACE, ORBITAL_SPACE = "real-space", "orbital-space"
# `qmcforce.engine` has the code for each family.
_WALKING = ("fciqmc", "ccmc", "dmqmc")
METHOD_FAMILIES = dict.fromkeys(("vmc", "lrdmc", "dmc", "reptation"), REAL_SPACE)
METHOD_FAMILIES |= dict.fromkeys(("afqmc", *_WALKING, "fci"), ORBITAL_SPACE)
# Where a method's default is not the declared one.
_OWN_DEFAULTS: dict[str, dict[str, Any]] = {
    "afqmc": {"mean_field": "hf"},
    **{name: {"mean_field": "hf", "cholesky_threshold": 1e-9} for name in (*_WALKING, "fci")},
}
ANSATZ_SETTINGS = ("ansatz", "molecular_orbitals", "pairing_cutoff", "embedded_orbitals")

_system = partial(setting, section="The system", effect="wavefunction")
_form = partial(
    setting, section="The wavefunction", effect="wavefunction", family=REAL_SPACE, page="theory/wavefunction"
)
_optimisation = partial(setting, section="Optimisation", family=REAL_SPACE, page="theory/optimisation")
_sampling = partial(setting, section="Sampling", effect="noise")
_projection = partial(
    setting, section="Projection", needs=("method", "lrdmc", "dmc", "reptation"), page="theory/projection"
)
_orbitals = partial(
    setting, section="Orbital space", effect="wavefunction", family=ORBITAL_SPACE, page="how-to/afqmc"
)
_afqmc = partial(_orbitals, needs=("method", "afqmc"))
_walking = partial(
    setting,
    section="Walkers on determinants",
    family=ORBITAL_SPACE,
    needs=("method", *_WALKING),
    page="how-to/determinants",
)
_twists = partial(setting, section="Twists and the gap", family=REAL_SPACE, page="how-to/cells")
_excited = partial(setting, section="Excited states", family=REAL_SPACE, page="how-to/excited-states")
_running = partial(setting, section="Running")


@dataclasses.dataclass(frozen=True)
class Settings:
    """What to compute and how well. Make one with `create`, which validates."""

    method: str = _sampling(
        "vmc", choice(METHOD_FAMILIES), "the QMC method", effect="result", page="how-to/choose-a-method"
    )
    basis: str | dict[str, str] = _system(
        "auto",
        values.BASIS,
        "the basis: a PySCF name, slater-dz, or a name for each element",
        "The automatic one is a double-zeta basis that suits `ecp`.",
        placeholder="NAME",
        page="how-to/molecules",
    )
    ecp: str | dict[str, str] | None = _system(
        "auto",
        values.PSEUDOPOTENTIALS,
        "the pseudopotentials: a PySCF name, none, or a name for each element",
        "A system of only H and He automatically has none, and any other has ccECP on every atom. "
        "`None` means all electrons, as does leaving an element out.",
        placeholder="NAME",
        page="how-to/molecules",
    )
    charge: int = _system(
        0, integer(), "the total charge", "The atoms' initial charges are honoured.", placeholder="Q"
    )
    spin: int | None = _system(
        None,
        integer(least=0),
        "the number of up electrons less that of down electrons",
        automatic="from the atoms' magnetic moments, or the lowest",
    )
    mean_field: str = _system(
        "lda",
        values.NAME,
        "the source of the first orbitals: hf, lda, pbe or another PySCF functional",
        "The LDA is Perdew and Zunger's. The orbital-space methods' default is `'hf'`.",
        placeholder="NAME",
        page="theory/mean-field",
    )
    unrestricted: bool | None = _system(
        None,
        FLAG,
        "give each spin its own orbitals, starting from the atoms' magnetic moments",
        "It needs `ansatz='sd'`.",
        automatic="if a cell has moments, or a molecule has opposite ones",
        family=REAL_SPACE,
        page="how-to/magnets",
    )
    state: int = _excited(
        0,
        integer(least=0, most=12),
        "which state of a molecule, among those of its spin, counted from the lowest",
        "All below it are optimised too. The automatic basis then has diffuse functions.",
        effect="wavefunction",
    )
    promotion: tuple[int, int] | None = _excited(
        None,
        values.PROMOTION,
        "also find a cell's optical gap, by promoting an electron between two bands",
        "They are counted down from the highest filled one and up from the lowest empty one, so `0 0` are "
        "those.",
        effect="result",
    )
    ansatz: str = _form(
        "sd",
        choice(("sd", "agp", "agpn", "pfaffian", "pfn", "multideterminant")),
        "the antisymmetric part of the wavefunction",
        "The default is a single Slater determinant.",
        page="how-to/choose-a-method",
    )
    molecular_orbitals: int | None = _form(
        None,
        integer(least=1),
        "how many orbitals the pairing function may use",
        automatic="twice the up electrons",
        needs=("ansatz", "agpn", "pfn"),
    )
    pairing_cutoff: float | None = _form(
        None,
        POSITIVE,
        "atoms that are further apart do not pair, in Å",
        placeholder="ANG",
        needs=("ansatz", "agp", "pfaffian"),
    )
    embedded_orbitals: int | None = _form(
        None,
        integer(least=1),
        "how many orbitals of each atom may pair",
        automatic="all",
        needs=("ansatz", "agp", "pfaffian"),
    )
    jastrow: bool = _form(
        True, FLAG, "use a Jastrow factor", "Without one there is no cusp correction either."
    )
    jastrow_per_atom: bool = _form(
        False, FLAG, "add Jastrow terms for each atom and pair of atoms", needs=("jastrow", True)
    )
    backflow: bool = _form(
        False,
        FLAG,
        "take the orbitals at backflow coordinates",
        "It moves the nodes, and needs `ansatz='sd'`.",
        needs=("jastrow", True),
    )
    optimize: str | None = _optimisation(
        None,
        choice(("all", "jastrow", "none")),
        "which parameters to optimise",
        "`'all'` is the Jastrow factor and the orbitals.",
        automatic="jastrow in a cell whose orbital response is exact, and otherwise all",
        former_default="all",
    )
    optimize_basis: bool = _optimisation(
        False, FLAG, "optimise exponents and contraction coefficients too", "It needs `optimize='all'`."
    )
    optimizer: str = _optimisation(
        "sr",
        choice(("sr", "linear")),
        "stochastic reconfiguration or the linear method",
        needs=("optimize", "all", "jastrow", None),
    )
    orbital_response: bool = _optimisation(
        True, FLAG, "add the orbitals' response to the forces and the stress", page="theory/response"
    )
    wavefunction: str | None = _running(
        None,
        values.PATH,
        "a saved wavefunction, a TREXIO file or Quantum ESPRESSO's PREFIX.save to start from",
        "In Python it may be a PySCF object. It supplies the settings that define it.",
        effect="noise",
        placeholder="FILE",
        page="how-to/saving",
    )
    target_force_error: float = _sampling(
        0.1,
        POSITIVE,
        "sample until the RMS standard error of the force components is below it, in eV/Å",
        placeholder="EV_PER_ANG",
    )
    target_energy_error: float | None = _sampling(
        None,
        POSITIVE,
        "sample until the standard error of the energy is below it, in eV",
        "Where both targets apply, both must be met.",
        automatic="none, but 0.01 per atom without forces or for a lone atom",
        placeholder="EV",
    )
    samples: int | None = _sampling(
        None,
        integer(least=2, most=10**15),  # one sample has no error bar
        "a fixed number of samples, instead of the targets",
        "It is the total over all walkers, threads and ranks, and at least 2; `1e6` is fine.",
    )
    max_seconds: float | None = _sampling(
        None,
        POSITIVE,
        "stop sampling then, warn, and report the error reached",
        "The optimisation comes on top, and is sized to match.",
        effect="pace",
        placeholder="S",
    )
    sweeps_per_sample: int | None = _sampling(
        None,
        integer(least=1, most=1000),
        "sweeps between measurements",
        "A sweep tries to move each electron once. There may be up to 1000.",
        automatic="2 to 4",
        family=REAL_SPACE,
    )
    precision: str | None = _sampling(
        None,
        choice(("single", "double")),
        "the size of the numbers in which samples are computed",
        "Single precision is faster, and is for VMC with one determinant and for AFQMC.",
        automatic="single where its effect is negligible",
        page="theory/vmc",
    )
    splines: bool | None = _sampling(
        None,
        FLAG,
        "move the electrons of a crystal with B-splines of the orbitals",
        automatic="where they are faster",
        family=REAL_SPACE,
        page="how-to/crystals",
    )
    compute_forces: bool = _sampling(True, FLAG, "compute forces and stress", effect="result")
    refuse_implausible: bool = _running(
        True,
        FLAG,
        "refuse an energy that is far from the mean field's or the optimiser's, and not only warn",
        effect="pace",
        page="theory/vmc",
    )
    twist: tuple[float, float, float] | str | None = _system(
        None,
        values.TWIST,
        "a cell's twist: three fractions of the reciprocal vectors, baldereschi or special",
        automatic="0 0 0",
        placeholder="K",
        page="how-to/cells",
    )
    twist_down: tuple[float, float, float] | str | None = _twists(
        None,
        values.TWIST_DOWN,
        "the down electrons' own twist: three fractions, or opposite",
        "It needs `ansatz='sd'`, and a grid takes only `'opposite'`.",
        effect="wavefunction",
        automatic="that of the up electrons",
        placeholder="K",
    )
    twists: tuple[int, int, int] | None = _system(
        None,
        values.TWIST_GRID,
        "the three sizes of a grid of twists to average over",
        f"It may have {values.MAX_TWISTS} points, and excludes `twist`.",
        page="how-to/cells",
    )
    twist_ensemble: str = _twists(
        "canonical",
        choice(("canonical", "grand-canonical")),
        "whether all twists have the same electrons, or are filled to one Fermi level",
        "The second is for metals, and needs `twists`.",
        effect="wavefunction",
    )
    twist_symmetry: bool = _twists(
        True, FLAG, "let one twist stand for all that a crystal's symmetry turns it into", effect="noise"
    )
    twist_correction: bool | None = _twists(
        None,
        FLAG,
        "add what the LDA gains from a dense grid of twists to the energy, forces and stress",
        "It is for cells of H and He.",
        effect="result",
        automatic="with grand-canonical twists",
    )
    dense_twists: tuple[int, int, int] | None = _twists(
        None,
        values.TWIST_GRID,
        "the three sizes of that dense grid",
        effect="result",
        automatic="by the number of electrons",
    )
    measure_gap: bool = _twists(
        False, FLAG, "also find a cell's fundamental gap, by adding and removing an electron", effect="result"
    )
    target_gap_error: float = _twists(
        0.3,
        POSITIVE,
        "sample until the standard error of that gap, or of the optical one, is below it, in eV",
        effect="noise",
        placeholder="EV",
    )
    lattice_spacing_bohr: tuple[float, ...] | None = _projection(
        None,
        values.STEP_SIZES,
        "the lattice spacing; several are extrapolated to zero",
        "Z is the largest charge of an all-electron nucleus.",
        automatic="0.25, or 0.5/Z if less",
        placeholder="A",
        needs=("method", "lrdmc"),
    )
    dmc_timestep_au: tuple[float, ...] | None = _projection(
        None,
        values.STEP_SIZES,
        "the time step; several are extrapolated to zero",
        automatic="0.01, or (0.25/Z)^2 if less",
        placeholder="TAU",
        needs=("method", "dmc", "reptation"),
    )
    population: int | None = _projection(
        None,
        integer(least=1, most=2**16),
        "walkers for each thread and twist",
        "It is rounded up to a multiple of 8, or for AFQMC to whole islands of at least 16.",
        automatic="32 to 256, by the variance; for AFQMC 16 to 128",
        needs=("method", "lrdmc", "dmc", "reptation", "afqmc"),
    )
    projection_time_au: float | None = _projection(
        None,
        POSITIVE,
        "the imaginary time over which unbiased forces and pure estimates follow the walk, in 1/Ha",
        "A reptile is twice as long. A molecule's LRDMC or DMC reads it for nothing else. For AFQMC it is "
        "the length of a window, or of a free projection.",
        automatic="1 to 6 decay times of the slowest mode; for AFQMC 8, or more if the gap is small",
        placeholder="TIME",
        needs=("method", "lrdmc", "dmc", "reptation", "afqmc"),
        page="theory/unbiased",
    )
    force_estimator: str | None = _projection(
        None,
        choice(("reynolds", "hybrid", "unbiased")),
        "how forces are estimated",
        automatic="unbiased for reptation, and otherwise reynolds",
        former_default="reynolds",
        page="theory/unbiased",
    )
    determinant_locality: bool = _projection(
        False, FLAG, "localise pseudopotentials without the Jastrow factor"
    )
    frozen_core: int | None = _orbitals(
        None,
        integer(least=0),
        "how many doubly occupied orbitals are left uncorrelated",
        "Electrons that a pseudopotential replaces do not count.",
        automatic="the chemical cores, such as 1s from boron to magnesium",
    )
    cholesky_threshold: float = _orbitals(
        1e-5,
        values.SMALL,
        "the largest error of a two-electron integral, in Ha",
        "FCIQMC, CCMC, DMQMC and full CI have 1e-9 by default.",
        placeholder="HA",
        effect="result",
    )
    trial: str | None = _afqmc(
        None,
        choice(("rhf", "rohf", "uhf", "casscf")),
        "AFQMC's trial state, or the orbitals and reference of FCIQMC and CCMC",
        "Those two are restricted unless asked, and take no CASSCF.",
        needs=("method", "afqmc", "fciqmc", "ccmc"),
        automatic="casscf if there is an active_space, else rhf for a closed shell and uhf for an open one",
    )
    active_space: tuple[int, int] | None = _orbitals(
        None,
        values.ACTIVE_SPACE,
        "the numbers of electrons and of orbitals in a CASSCF trial state",
        "It is for AFQMC, and for the start of an excited `state`, which otherwise chooses its own.",
        family="",
        needs=("trial", "casscf", None),
    )
    constraint: str = _afqmc(
        "phaseless",
        choice(("phaseless", "ph*", "free")),
        "how the phase is held",
        "The last two need `compute_forces=False`.",
        effect="result",
    )
    afqmc_timestep_au: tuple[float, ...] | None = _afqmc(
        None,
        values.STEP_SIZES,
        "the time step; several are extrapolated to zero",
        automatic="0.01, or less if cores are correlated",
        placeholder="TAU",
        effect="result",
    )
    walkers: tuple[int, ...] | None = _walking(
        None,
        values.POPULATIONS,
        "the population over all threads and ranks; several make a ladder, whose last is the result",
        automatic="from 2000, by factors of 4, until the energy stays",
    )
    walker_timestep_au: float | None = _walking(
        None,
        POSITIVE,
        "the time step",
        "Only DMQMC's result depends on it.",
        automatic="by the children's sizes",
        placeholder="TAU",
    )
    excitation_generator: str | None = _walking(
        None,
        choice(("uniform", "heat-bath", "power-pitzer")),
        "how excitations are drawn",
        automatic="heat-bath, unless its tables exceed 1 GB",
        effect="noise",
    )
    max_memory_gb: float | None = _walking(
        None,
        POSITIVE,
        "the most that tables and walkers may take on each rank",
        automatic="the rank's share of 80 percent of its machine's",
        effect="pace",
        placeholder="GB",
    )
    initiators: bool | None = _walking(
        None,
        FLAG,
        "let only heavy determinants spawn onto empty ones",
        automatic="yes, except on a Heisenberg lattice",
        needs=("method", "fciqmc"),
    )
    deterministic_size: int | None = _walking(
        None,
        integer(least=0, most=200_000),
        "the determinants among which H acts exactly",
        automatic="a sixteenth of the walkers, up to 10000",
        needs=("method", "fciqmc"),
    )
    excitation_level: int = _walking(
        2,
        integer(least=1, most=20),
        "the highest excitation in the cluster operator",
        needs=("method", "ccmc"),
    )
    linked: bool = _walking(False, FLAG, "sample the linked equations", needs=("method", "ccmc"))
    electronic_temperature_K: float | None = _walking(
        None,
        POSITIVE,
        "the electrons' temperature, which must be given",
        needs=("method", "dmqmc"),
        placeholder="K",
    )
    interaction_picture: bool = _walking(
        True,
        FLAG,
        "start from free electrons at that temperature, and not from an infinite one",
        needs=("method", "dmqmc"),
    )
    seed: int | None = _running(
        None,
        integer(least=0),
        "the random seed",
        "The same seed, input, threads and ranks give the same numbers. `calc.seed` holds the one in use.",
        effect="noise",
        automatic="drawn, and recorded",
    )
    threads: int | None = _running(
        None,
        integer(least=1, most=4096),
        "cores to use, also for BLAS and PySCF",
        effect="pace",
        automatic="all",
    )

    @classmethod
    def create(cls, /, **given: Any) -> Settings:
        """Validate and normalise. None selects the default, except that `ecp=None` is all-electron."""
        chosen = normalized(given)
        settings = cls(**_OWN_DEFAULTS.get(chosen.get("method", cls.method), {}) | chosen)
        settings._check_use()
        check_combination(settings)
        return settings

    @property
    def family(self) -> str:
        return METHOD_FAMILIES[self.method]

    @property
    def estimator(self) -> str:
        """That of a projection's forces, if there are any."""
        if self.method not in DECLARATIONS["force_estimator"].needs or not self.compute_forces:
            return ""
        return self.force_estimator or ("unbiased" if self.method == "reptation" else "reynolds")

    @property
    def is_grand_canonical(self) -> bool:
        return self.twist_ensemble == "grand-canonical"

    @property
    def is_usual_threshold(self) -> bool:
        return self.cholesky_threshold == _OWN_DEFAULTS.get(self.method, {}).get(
            "cholesky_threshold", Settings.cholesky_threshold
        )

    def replace(self, /, **changes: Any) -> Settings:
        """What was the old method's default becomes the new method's."""
        usual = Settings(method=self.method, **_OWN_DEFAULTS.get(self.method, {}))
        kept = {name: value for name, value in self.as_dict().items() if value != getattr(usual, name)}
        return self.create(**{"method": self.method, **kept, **changes})

    def as_dict(self) -> dict[str, Any]:
        """Every setting in JSON's types; `create` accepts it back."""
        own = dataclasses.asdict(self)
        return {name: list(value) if isinstance(value, tuple) else value for name, value in own.items()}

    def _check_use(self) -> None:
        for name, declared in DECLARATIONS.items():
            if getattr(self, name) == declared.default:
                continue
            if declared.family not in ("", self.family):
                raise InputError(
                    f"{name} belongs to the {declared.family} methods; "
                    f"method={self.method!r} has no use for it"
                )
            if (
                declared.needs
                and (declared.former_default is None or getattr(self, name) != declared.former_default)
                and (value := getattr(self, owner := declared.needs[0])) not in declared.needs[1:]
            ):
                raise InputError(
                    f"{name} belongs to {declared.condition}; {owner}={value!r} has no use for it"
                )


DECLARATIONS: dict[str, Declaration] = {
    field.name: field.metadata[Declaration] for field in dataclasses.fields(Settings)
}


def affecting(*effects: Effect) -> set[str]:
    return {name for name, declared in DECLARATIONS.items() if declared.effect in effects}


def formerly_default(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> dict[str, Any]:
    """Stored settings that were the default then and are automatic now. A run that goes on keeps them."""
    return {
        name: declared.former_default
        for name, declared in DECLARATIONS.items()
        if declared.former_default is not None
        and stored.get(name) == declared.former_default
        and wanted.get(name, "") is None
    }


def normalized(given: Mapping[str, Any]) -> dict[str, Any]:
    """Each given setting, checked on its own and in its canonical form, less those left to default."""
    for name in given:
        if name not in DECLARATIONS:
            raise InputError(f"unknown setting {name!r}; {suggestion(name, DECLARATIONS)}")
    return {
        name: DECLARATIONS[name].kind.check(name, value)
        for name, value in given.items()
        if value is not None or name == "ecp"
    }
