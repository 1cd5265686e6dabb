"""Whether `simulate` converges to the certified answer, on random problems of each model.

    python -m benchmarks.convergence [--count 50] [MODEL ...]

A contact is smeared like the root of the cell size, so four times the cells should at least halve
the distance. A problem that falls short is run again on finer grids before it is listed.
"""

import sys
from functools import partial

import jax
import numpy as np

import jaxwave as jw
from benchmarks import command
from benchmarks.problems import NAMES, draw

GRIDS = 128, 512, 2048, 8192
# The distance must fall to this share of that on the grid before, or below the floor.
FALL, FLOOR = 0.65, 1e-4


central = partial(jw.simulate, throw=False, progress=False)


def distances(system, problem, simulate):
    """On finer and finer grids until they converge; none if the problem is refused."""
    solution = jw.solve(system, *problem, throw=False)
    found = []
    for cells in GRIDS if solution.result == jw.RESULTS.successful else ():
        run = simulate(system, *problem, cells=cells)
        found.append(float(run.distance(solution)))
        if np.isnan(found[-1]) or converges(found):
            break
    return found


def converges(found):
    return len(found) > 1 and found[-1] < max(FALL * found[-2], FLOOR)


def report(name, system, *problems, simulate=central):
    rows = [jax.tree.map(lambda x, i=i: x[i], problems) for i in range(len(problems[0]))]
    runs = {i: found for i, row in enumerate(rows) if (found := distances(system, row, simulate))}
    good = [found for found in runs.values() if converges(found)]
    coarse, fine = np.median([found[:2] for found in good], axis=0) if good else (np.nan, np.nan)
    print(
        f"{name}: {len(good)} of {len(runs)} converge; median distance {coarse:.1e} on {GRIDS[0]} "
        f"cells and {fine:.1e} on {GRIDS[1]}",
        flush=True,
    )
    for i, found in runs.items():
        if not converges(found):
            print(f"  problem {i}: " + ", ".join(f"{distance:.1e}" for distance in found))


def main(arguments=()):
    command.run(__doc__, report, draw, NAMES, arguments, count=50, seed=2)


if __name__ == "__main__":
    main(sys.argv[1:])
