"""FCIQMC, CCMC, DMQMC and full CI through the calculator, `solve` and the command.

Statistical tests allow 4σ.
"""

import itertools
import json
import shutil
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr, Hartree, kB
from pyscf import cc, ci, fci, scf
from pyscf.tools import fcidump

from qmcforce.calculators import QMC, solve, write_fcidump
from qmcforce.cli.main import main
from qmcforce.errors import InputError, QMCWarning, RunError
from qmcforce.orbital.determinants.walk import DeterminantWalk
from qmcforce.store import solution_file
from support.killing import kill_and_resume
from support.model_command import differing
from support.orbital_cases import CHAIN_THERMAL, active_space_of, bent_water, chain_of_four
from support.ranks import alone_and_on_two_ranks
from support.single_point import evaluate

MINIMAL = {"basis": "sto-3g", "ecp": None}
RING = {"model": "hubbard", "lattice": 6, "U": 4}
FIXTURES = Path(__file__).parents[1] / "fixtures"


def assert_within(found, name, expected, largest_error):
    errors = np.hypot(found[f"{name}_error"], 1e-4)
    assert np.max(errors) < largest_error
    assert np.max(np.abs(found[name] - np.asarray(expected)) / errors) < 4


def ring_of_six():
    """Stretched, so that products of excitors matter."""
    angles = np.pi / 3 * np.arange(6) + [0, 0.1, 0, 0.15, -0.05, 0.1]
    return Atoms("H6", 1.2 * np.transpose([np.cos(angles), np.sin(angles), 0 * angles]))


def test_the_exact_solver_gives_the_tabulated_water():
    found = evaluate(bent_water(), method="fci", basis="6-31g", ecp=None)
    assert found["energy"] / Hartree == pytest.approx(-76.117510, abs=1e-6)
    np.testing.assert_allclose(found["forces"][0] * Bohr / Hartree, (0.000458, 0.064745, 0.022087), atol=2e-6)


@pytest.mark.parametrize(
    "chosen", [{"deterministic_size": 20}, {"initiators": False, "excitation_generator": "power-pitzer"}]
)
def test_fciqmc_gives_full_cis_energy_forces_and_dipole(chosen):
    """Hartree-Fock misses the forces by 1.5 eV/Å."""
    exact, atoms = bent_water(), bent_water()
    expected = evaluate(exact, method="fci", **MINIMAL)
    found = evaluate(atoms, method="fciqmc", **MINIMAL, **chosen, walkers=800, seed=1)
    assert_within(found, "energy", expected["energy"], 0.01)
    assert_within(found, "density_energy", expected["energy"], 0.03)
    assert_within(found, "forces", expected["forces"], 0.05)
    atoms.get_dipole_moment()
    assert_within(found, "dipole", exact.get_dipole_moment(), 0.01)
    assert found["forces_approximation"] == "initiator" * ("initiators" not in chosen)


def test_the_ladder_climbs_until_the_initiator_error_is_gone_and_is_reported(tmp_path):
    model, output = RING | {"U": 8}, tmp_path / "ring.h5"
    found = solve(
        model, method="fciqmc", seed=1, target_energy_error=0.02, output=output, deterministic_size=10
    )
    assert list(found["ladder_walkers"][:2]) == [2000, 8000]
    assert abs(found["energy"] - solve(model, method="fci")["energy"]) < 0.02 + 4 * found["energy_error"]
    assert main(["report", str(output)]) == 0
    page = output.with_suffix(".html").read_text()
    assert all(title in page for title in ("Population", "Shift", "Projected energy", "Ladder", "Blocking"))


def test_complex_walkers_find_the_twisted_ring():
    model = {"model": "hubbard", "lattice": 5, "U": 3, "electrons": 2, "twist": 0.2}
    found = solve(
        model | {"orbitals": "sites"},
        method="fciqmc",
        walkers=400,
        deterministic_size=5,
        seed=1,
        target_energy_error=0.005,
    )
    assert_within(found, "energy", solve(model | {"orbitals": "waves"}, method="fci")["energy"], 0.006)


def test_spins_need_no_initiators():
    found = solve(
        {"model": "heisenberg", "lattice": 10},
        method="fciqmc",
        seed=1,
        deterministic_size=0,
        target_energy_error=0.004,
    )
    assert_within(found, "energy", -4.515446, 0.0041)
    assert found["energy_approximation"] == ""


def test_a_sign_problem_that_is_not_overcome_gives_no_result():
    with pytest.raises(RunError, match="200 walkers have not overcome the sign problem"):
        solve(
            {"model": "hubbard", "lattice": [3, 3], "U": 6, "electrons": 10},
            method="fciqmc",
            initiators=False,
            walkers=200,
            seed=1,
            samples=3000,
        )
    with pytest.raises(RunError, match="have not overcome the sign problem"):
        solve(
            {"model": "hubbard", "lattice": [3, 3], "U": 6, "electrons": 10},
            method="dmqmc",
            electronic_temperature_K=3000,
            walkers=200,
            seed=1,
        )


def test_the_plateau_is_found_and_passed():
    model = {"model": "hubbard", "lattice": 8, "U": 4, "electrons": 6}
    found = solve(model, method="fciqmc", initiators=False, seed=1, target_energy_error=0.02)
    assert 50 < found["plateau_walkers"] < found["walkers"]
    assert_within(found, "energy", solve(model, method="fci")["energy"], 0.021)


@pytest.mark.parametrize("linked", [False, True])
def test_ccmc_gives_pyscfs_ccsd_energy_and_forces(linked):
    """CISD, which has no products of excitors, lies over 0.12 eV higher."""
    solver = cc.CCSD(scf.RHF(active_space_of(ring_of_six(), **MINIMAL).system.mol).run(conv_tol=1e-12)).run(
        max_cycle=200
    )
    found = evaluate(
        ring_of_six(),
        method="ccmc",
        linked=linked,
        **MINIMAL,
        walkers=1500,
        target_energy_error=0.012,
        seed=1,
    )
    assert (ci.CISD(solver._scf).run().e_tot - solver.e_tot) * Hartree > 0.12
    assert_within(found, "energy", solver.e_tot * Hartree, 0.025)
    assert_within(found, "forces", -solver.Gradients().kernel() * Hartree / Bohr, 0.05)


@pytest.mark.parametrize("linked", [False, True])
def test_ccmc_at_the_highest_level_is_exact(linked):
    atoms = Atoms("H4", [(0, 0, 0), (0, 0.2, 1.0), (1.5, 0, 1.6), (2.3, 0.1, 0.9)])
    expected = evaluate(atoms, method="fci", **MINIMAL)
    found = evaluate(atoms, method="ccmc", excitation_level=4, linked=linked, **MINIMAL, walkers=1000, seed=1)
    assert_within(found, "energy", expected["energy"], 0.03)
    assert_within(found, "forces", expected["forces"], 0.05)
    assert found["energy_approximation"] == "finite-population, finite-basis"


def test_ccmc_takes_unrestricted_orbitals():
    atoms = molecule("NH2")
    expected = cc.UCCSD(scf.UHF(active_space_of(atoms, **MINIMAL).system.mol).run()).run().e_tot
    found = evaluate(
        atoms,
        method="ccmc",
        **MINIMAL,
        frozen_core=0,
        trial="uhf",
        compute_forces=False,
        walkers=1000,
        seed=1,
    )
    assert_within(found, "energy", expected * Hartree, 0.02)


@pytest.mark.parametrize(("beta", "picture"), [(1, False), (2, True)])
def test_dmqmc_gives_the_energies_and_the_slope_of_the_free_one(beta, picture):
    inner, free, first, second = CHAIN_THERMAL[beta]
    chosen = {
        "electronic_temperature_K": Hartree / kB / beta,
        "interaction_picture": picture,
        "walkers": 4000,
    }
    found = evaluate(atoms := chain_of_four(), method="dmqmc", **MINIMAL, **chosen, seed=1)
    assert_within(found, "energy", inner * Hartree, 0.12)
    assert_within(found, "free_energy", free * Hartree, 0.1)
    assert_within(found, "forces", np.outer([first, second, -second, -first], [0, 0, Hartree / Bohr]), 0.4)
    assert atoms.get_potential_energy(force_consistent=True) == found["free_energy"]


def test_dmqmc_takes_spins():
    levels = np.array([-2, -1, 0, 0, 0, 1])  # of a ring of four, at no magnetisation
    found = solve(
        {"model": "heisenberg", "lattice": 4}, method="dmqmc", electronic_temperature_K=1 / kB, seed=1
    )
    assert_within(found, "energy", np.average(levels, weights=np.exp(-levels)), 0.011)
    assert_within(found, "free_energy", -np.log(np.exp(-levels).sum()), 0.011)


def test_the_free_energy_survives_a_reference_and_an_export(tmp_path):
    options = "--basis sto-3g --electronic-temperature-K 4e5 --target-force-error 1 --walkers 200 --seed 1"
    for name, more in (("plain", ""), ("guided", "--reference lda --qmc-every 2")):
        output = tmp_path / f"{name}.h5"
        assert (
            main(
                f"md H2 --method dmqmc {options} --temperature 300 --steps 2 {more} --output {output}".split()
            )
            == 0
        )
        assert main(["export", str(output), str(tmp_path / f"{name}.extxyz")]) == 0
        for frame in ase.io.read(tmp_path / f"{name}.extxyz", ":"):
            heat = frame.get_potential_energy() - frame.get_potential_energy(force_consistent=True)
            # The four determinants are nearly equally likely.
            assert 0.9 < heat / (kB * 4e5 * np.log(4)) < 1


def test_a_killed_dmqmc_run_resumes_bit_for_bit(tmp_path):
    options = "--basis sto-3g --electronic-temperature-K 4e5 --target-force-error 1 --walkers 200 --threads 1"
    words = f"md H2 --method dmqmc {options} --temperature 300 --steps 6 --seed 1".split()
    assert main([*words, "--output", str(tmp_path / "whole.h5")]) == 0
    assert kill_and_resume([sys.executable, "-m", "qmcforce", *words], tmp_path / "killed.h5", [2]) == 1
    assert differing(tmp_path / "whole.h5", tmp_path / "killed.h5") == []


@pytest.mark.parametrize(
    "chosen",
    [
        {"method": "fciqmc", "walkers": [100, 200]},
        {"method": "ccmc", "walkers": 400},
        {"method": "dmqmc", "walkers": 400, "electronic_temperature_K": 2e4},
    ],
)
def test_an_interrupted_solution_goes_on_bit_for_bit(chosen, tmp_path, monkeypatch):
    chosen = chosen | {"seed": 1, "target_energy_error": 0.2}
    whole, advance, calls = solve(RING | {"U": 2}, **chosen), DeterminantWalk.advance, itertools.count(1)

    def interrupted(self, *arguments):
        if next(calls) in (5, 30, 50):
            raise KeyboardInterrupt
        advance(self, *arguments)

    monkeypatch.setattr(DeterminantWalk, "advance", interrupted)
    monkeypatch.setattr("qmcforce.calculators._solve._WORK_PER_CHECKPOINT", 2)
    monkeypatch.setattr("qmcforce.calculators._solve._SECONDS_BETWEEN", 0)
    with pytest.raises(KeyboardInterrupt):
        solve(RING | {"U": 2}, output=tmp_path / "out.h5", **chosen)
    while True:
        try:
            found = solve(RING | {"U": 2}, output=tmp_path / "out.h5", resume=True, **chosen)
            break
        except KeyboardInterrupt:
            continue
    np.testing.assert_equal(found, whole)


@pytest.mark.parametrize("method", ["fciqmc", "ccmc", "dmqmc"])
def test_a_released_file_goes_on(method, tmp_path):
    output = shutil.copy(FIXTURES / f"solution-v1-{method}.h5", tmp_path)
    stored = solution_file.read(output)
    chosen = {name: stored["settings"][name] for name in ("walkers", "electronic_temperature_K")}
    found = solve(
        RING | {"U": 2},
        method=method,
        output=output,
        resume=True,
        samples=stored["results"]["samples"] + 8,
        **chosen,
    )
    assert found["samples"] == stored["results"]["samples"] + 8
    assert abs(found["energy"] - stored["results"]["energy"]) < 2 * found["energy_error"] + 1e-9


def test_threads_and_ranks_agree_with_the_exact_answers():
    script = """if True:
        import json
        import numpy as np
        from ase.units import Hartree, kB
        from qmcforce.orbital.determinants import walk
        from qmcforce.runtime.parallel import world
        from support.orbital_cases import chain_of_four
        from support.single_point import evaluate
        walk._WALKERS_PER_THREAD, threads = 100, 2 // world().size
        hot = {"method": "dmqmc", "electronic_temperature_K": Hartree / kB, "walkers": 1000}
        hot |= {"samples": 16}
        cold = [{"method": name, "walkers": 400, "samples": 320} for name in ("fciqmc", "ccmc")]
        walk.DeterminantWalk.fewest_blocks = 8
        common = {"basis": "sto-3g", "seed": 1, "threads": threads}
        runs = [evaluate(chain_of_four(), **common, **own) for own in (*cold, hot)]
        names = "energy", "energy_error", "forces", "forces_error"
        if world().is_root:
            rows = [[np.ravel(r[name])[-1] for name in names] for r in runs]
            print(json.dumps(rows))
    """
    force = evaluate(chain_of_four(), method="fci", **MINIMAL)["forces"][-1, 2]
    expected = [(-2.197365 * Hartree, force)] * 2 + [(-1.113178 * Hartree, 0.30593 * Hartree / Bohr)]
    for found in map(np.array, alone_and_on_two_ranks(script)):
        # Eight blocks give Student's tails, and CCSD is 0.001 eV from full CI.
        assert (np.abs(found[:, ::2] - expected) < 6 * found[:, 1::2] + 0.002).all()
        assert found[:, 1::2].max() < 0.3


def test_a_written_file_is_read_by_pyscf_and_by_us_with_its_symmetry(tmp_path, capsys):
    path = tmp_path / "FCIDUMP"
    assert main(["fcidump", "H2O", "--basis", "sto-3g", "--ecp", "none", "--output", str(path)]) == 0
    theirs, expected = (
        fcidump.read(str(path), verbose=False),
        evaluate(molecule("H2O"), method="fci", **MINIMAL)["energy"],
    )
    energy = fci.direct_spin1.kernel(theirs["H1"], theirs["H2"], 6, 8, ecore=theirs["ECORE"])[0]
    assert energy * Hartree == pytest.approx(expected, abs=1e-6)
    assert len(set(theirs["ORBSYM"])) == 3
    assert_within(solve(path, method="fciqmc", walkers=300, seed=1), "energy", expected, 0.011)
    with pytest.raises(InputError, match="exists"):
        write_fcidump(path, RING)

    path.write_text(path.read_text().replace("ISYM=1", f"ISYM={theirs['ORBSYM'][3]}"))
    labels = np.array(theirs["ORBSYM"]) - 1
    excited = fci.direct_spin1_symm.kernel(
        theirs["H1"], theirs["H2"], 6, 8, orbsym=labels, wfnsym=labels[3], ecore=theirs["ECORE"]
    )[0]
    assert solve(path, method="fci")["energy_hartree"] == pytest.approx(excited, abs=1e-7)


def test_a_complex_file_gives_the_energy_of_its_real_form(tmp_path):
    space, rng = (
        active_space_of(chain_of_four(), **MINIMAL, cholesky_threshold=1e-10).hamiltonian,
        np.random.default_rng(0),
    )
    turn = np.linalg.qr(rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4)))[0]
    one, vectors = (turn.conj().T @ own @ turn for own in (space.one_body, space.vectors))
    entries = [
        *np.ndenumerate(np.tensordot(vectors, vectors, (0, 0))),
        *(((p, q, -1, -1), own) for (p, q), own in np.ndenumerate(one)),
    ]
    lines = [
        f"({own.real:.14e}, {own.imag:.14e}) {' '.join(str(k + 1) for k in where)}" for where, own in entries
    ]
    (tmp_path / "f").write_text("\n".join(["&FCI NORB=4 NELEC=4 /", *lines, f"({space.constant},0) 0 0 0 0"]))
    assert solve(tmp_path / "f", method="fci")["energy_hartree"] == pytest.approx(-2.197365, abs=1e-6)


def test_a_models_file_goes_to_afqmc_and_to_a_fcidump(tmp_path, capsys):
    path = tmp_path / "gas.toml"
    path.write_bytes(
        'Model = "electron-gas"\r\nelectrons=2\r\nrs=1.\r\nplane-waves=19\r\nmadelung = False\r\n'.encode(
            "utf-8-sig"
        )
    )
    assert (
        main(
            ["solve", str(path), "--method", "afqmc", "--json", "--seed", "1", "--afqmc-timestep-au", "0.05"]
        )
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert abs(found["energy_hartree"] + 0.017888) < 4 * found["energy_error_hartree"] < 0.002
    assert main(["fcidump", str(path), "--output", str(tmp_path / "f")]) == 0
    assert solve(tmp_path / "f", method="fci")["energy_hartree"] == pytest.approx(-0.017888, abs=1e-6)


def test_the_tabulated_models():
    assert solve(RING, method="fci")["energy"] == pytest.approx(-3.668706, abs=1e-6)
    assert solve(RING | {"t": 2, "U": 8}, method="fci")["energy"] == pytest.approx(-2 * 3.668706, abs=2e-6)
    assert solve(RING | {"lattice": [3, 3], "electrons": 10, "orbitals": "waves"}, method="fci")[
        "energy"
    ] == pytest.approx(-6.291052, abs=1e-6)
    assert (
        solve(RING | {"lattice": 4, "orbitals": "waves"}, method="fci")["energy_approximation"]
        == "one-momentum"
    )


@pytest.mark.parametrize(
    ("model", "chosen", "message"),
    [
        (RING | {"model": "hubard"}, {}, "did you mean 'hubbard'"),
        (RING | {"electron": 2}, {}, "did you mean 'electrons'"),
        ({"model": "hubbard", "lattice": 4}, {}, "needs the key 'u'"),
        (RING | {"electrons": 13}, {}, "13 electrons cannot"),
        (RING | {"lattice": [2, "x"]}, {}, "whole number"),
        ({"model": "electron-gas", "rs": 1, "electrons": 2, "plane_waves": 20}, {}, "take 19 or 27"),
        ({"model": "heisenberg", "lattice": 4}, {"method": "afqmc"}, "no integrals of real orbitals"),
        ({"model": "heisenberg", "lattice": 4}, {"method": "ccmc"}, "no reference"),
        (RING, {"method": "dmqmc"}, "needs an electronic_temperature_K"),
        (RING, {"linked": True}, "has no use for it"),
        (RING, {"walkers": 10**7, "max_memory_gb": 0.5}, "max_memory_gb allows 0.5"),
        (RING | {"lattice": [6, 6]}, {"method": "fci"}, "GB of memory"),
    ],
)
def test_what_cannot_work_is_refused(model, chosen, message):
    with pytest.raises(InputError, match=message):
        solve(model, **{"method": "fciqmc"} | chosen)


def test_unrestricted_orbitals_give_no_forces():
    with pytest.raises(InputError, match="gives no forces"):
        QMC(method="ccmc", trial="uhf").get_forces(molecule("OH"))


def test_a_ladder_that_meets_the_memory_limit_says_so():
    with pytest.warns(QMCWarning, match="not seen to stop changing"):
        found = solve(RING, method="fciqmc", max_memory_gb=0.002, seed=1)
    assert found["energy_approximation"] == "initiator, unconverged-population"


def test_a_small_population_without_a_sign_problem_is_not_refused_early():
    chain = {"model": "heisenberg", "lattice": 10}
    found = solve(
        chain, method="fciqmc", walkers=300, deterministic_size=0, samples=30_000, seed=1, threads=1
    )
    assert abs(found["energy"] - solve(chain, method="fci")["energy"]) < 4 * found["energy_error"] < 0.02
