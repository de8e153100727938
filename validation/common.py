"""What the checks of the QMC engine share."""

import argparse
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np


def largest_miss(values: Any, errors: Any, expected: Any) -> float:
    """In standard errors."""
    return float(np.max(np.abs((np.asarray(values) - expected) / errors)))


def scatter_over_error(results: list[dict[str, Any]], name: str) -> float:
    scatter = np.var([result[name] for result in results], axis=0, ddof=1).mean()
    return float(np.sqrt(scatter / np.mean([np.square(result[f"{name}_error"]) for result in results])))


def agree(what: str, ours: tuple[float, float], theirs: tuple[float, float], sigmas: float) -> bool:
    miss = (ours[0] - theirs[0]) / np.hypot(ours[1], theirs[1])
    print(
        f"\n  {what}: {ours[0]:.6f} ± {ours[1]:.6f} against {theirs[0]:.6f} ± {theirs[1]:.6f}, {miss:+.1f}σ",
        end="",
        flush=True,
    )
    return abs(miss) < sigmas


def on_lines(checks: Mapping[str, Callable[[dict[str, Any]], bool]]) -> dict[str, Any]:
    """For checks that print with `agree`, and so leave their last line open."""

    def ended(check: Callable[[dict[str, Any]], bool], run: dict[str, Any]) -> bool:
        holds = check(run)
        print()
        return holds

    return {name: partial(ended, check) for name, check in checks.items()}


def run_checks(description: str | None, checks: Mapping[str, Callable[[dict[str, Any]], bool]]) -> int:
    """Run the checks named on the command line, or all. Each is given the seed and the threads."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="CHECK", help=f"any of: {', '.join(checks)}")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(checks):
        parser.error(f"unknown check {unknown.pop()}")
    failed = []
    for name in arguments.names or checks:
        print(f"{name}: ", end="", flush=True)
        if not checks[name]({"seed": arguments.seed, "threads": arguments.threads}):
            failed.append(name)
    print(f"failed: {', '.join(failed)}" if failed else "all hold", flush=True)
    return int(bool(failed))
