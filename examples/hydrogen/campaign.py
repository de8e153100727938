"""An isotherm of liquid hydrogen: build a cell at each density, run it, and plot pressure and g(r).

Repeat the command to continue after a stop, or with more --steps to go further.
"""

import argparse
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from ase.units import GPa
from cell import atom_count, density, hydrogen_cell
from matplotlib.figure import Figure

from qmcforce.analysis import Analysis, analyse

# A hot liquid tolerates noisy forces, and a high friction soon carries off the heat of the random start.
SETTINGS = ["--twist", "special", "--target-force-error", "1.0", "--friction", "0.05"]


def parse() -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Other options go to `qmcforce md`.", allow_abbrev=False
    )
    parser.add_argument("--atoms", type=atom_count, default=14, help="in each cell (default: 14)")
    parser.add_argument("--steps", type=int, default=2000, help="at each density (default: 2000)")
    parser.add_argument("--densities", type=density, nargs="+", default=[0.8, 1.2, 1.6, 2.0], help="g/cm³")
    parser.add_argument("--temperature", type=float, default=5000, help="in K (default: 5000)")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs at once, on one core each")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path("campaign"), help="for runs and figures")
    return parser.parse_known_args()


def run(arguments: argparse.Namespace, options: list[str], grams: float) -> Path | None:
    """The run file, or None if the run failed."""
    name = f"h{arguments.atoms}-{arguments.temperature:g}K-{grams:g}"
    cell, output, log = (arguments.folder / f"{name}.{ending}" for ending in ("xyz", "h5", "log"))
    seed = arguments.seed * 10**6 + round(1000 * grams)  # densities must not share their noise
    hydrogen_cell(arguments.atoms, grams, seed).write(cell)
    print(f"{grams:g} g/cm³: running, with progress in {log}", flush=True)
    command = [sys.executable, "-m", "qmcforce"]
    dynamics = ["--temperature", arguments.temperature, "--steps", arguments.steps, "--seed", seed]
    files = ["--output", output, "--resume", "--log", log]
    md = [*command, "md", cell, *files, *dynamics, "--threads", 1, *SETTINGS, *options]
    if subprocess.run(list(map(str, md)), check=False).returncode:
        return None
    subprocess.run([*command, "report", output, "--overwrite"], check=False, stdout=subprocess.DEVNULL)
    return output


def published(temperature: float) -> dict[float, float]:
    table = np.loadtxt(Path(__file__).with_name("published.csv"), delimiter=",")
    return {grams: pressure for kelvin, grams, pressure in table if kelvin == temperature}


def tabulate(analyses: dict[float, Analysis], reference: dict[float, float]) -> str:
    lines = [
        "| g/cm³ | T (K) | P (GPa) | P corrected (GPa) | SCAN+vv10 (GPa) | Gap | In molecules "
        "| Stray heating (K) | Remark |",
        "|---|---|---|---|---|---|---|---|---|",
    ]
    for grams, analysis in analyses.items():
        averages = analysis.averages
        raw, corrected = (averages[name].in_units(GPa) for name in ("pressure", "corrected_pressure"))
        gap = f"{corrected.value / reference[grams] - 1:+.1%}" if grams in reference else ""
        remark = "drifting" if analysis.drifting else "" if corrected.reliable else "too short"
        cells = [grams, averages.get("temperature_K", ""), raw, corrected, reference.get(grams, ""), gap]
        cells += [averages.get(name, "") for name in ("lasting_molecular_fraction", "stray_heating_K")]
        cells += [remark]
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines) + "\n"


def plot(analyses: dict[float, Analysis], reference: dict[float, float], title: str) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    if reference:
        left.plot(list(reference), list(reference.values()), color="0.5", label="SCAN+vv10 (Cozza et al.)")
    for name, style, label in (("pressure", "s", "raw"), ("corrected_pressure", "o", "corrected for size")):
        means = [analysis.averages[name].in_units(GPa) for analysis in analyses.values()]
        values, errors = np.transpose([(mean.value, mean.error) for mean in means])
        left.errorbar(list(analyses), values, errors, fmt=style, markersize=4, label=f"QMC, {label}")
    for grams, analysis in analyses.items():
        pair = analysis.pair_correlations["H-H"]
        right.plot(pair.r, pair.g, label=f"{grams:g} g/cm³")
        right.fill_between(pair.r, pair.g - pair.error, pair.g + pair.error, alpha=0.3)
    left.set(xlabel="Density (g/cm³)", ylabel="Pressure (GPa)")
    right.set(xlabel="r (Å)", ylabel="g(r)")
    left.legend()
    right.legend()
    figure.suptitle(title)
    return figure


def main() -> int:
    arguments, options = parse()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    densities = sorted(set(arguments.densities))
    with ThreadPoolExecutor(max(arguments.jobs, 1)) as pool:
        outputs = list(pool.map(lambda grams: run(arguments, options, grams), densities))
    analyses = {grams: analyse(path) for grams, path in zip(densities, outputs, strict=True) if path}
    if analyses:
        reference, name = published(arguments.temperature), f"h{arguments.atoms}-{arguments.temperature:g}K"
        table, title = (
            tabulate(analyses, reference),
            f"{arguments.atoms} atoms at {arguments.temperature:g} K",
        )
        (arguments.folder / f"{name}.md").write_text(table, encoding="utf-8")
        plot(analyses, reference, title).savefig(arguments.folder / f"{name}.png", dpi=120)
        print(f"\n{table}\nThe table, the figure and a report on each run are in {arguments.folder}")
    return int(len(analyses) < len(densities))


if __name__ == "__main__":
    sys.exit(main())
