"""Cost of a sample with forces for each ansatz, over that for the determinant in double precision."""

from qmcforce.runtime.resources import library_threads
from support.cases import case
from support.sampling import make_sampler, seconds_per_sample

ANSATZES = ("agpn", "agp", "pfn", "pfaffian")

if __name__ == "__main__":
    print(f"| Case | {' | '.join(ANSATZES)} |\n" + "|---" * (1 + len(ANSATZES)) + "|")
    with library_threads(1):
        for name in ("water", "h54"):
            unit, *others = (
                seconds_per_sample(make_sampler(case(name), ansatz=own, precision="double"), True)
                for own in ("sd", *ANSATZES)
            )
            print(f"| {name} | {' | '.join(f'{seconds / unit:.2f}' for seconds in others)} |", flush=True)
