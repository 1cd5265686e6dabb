"""The share of random problems that is certified, why the rest are not, and which search answered.

python -m benchmarks.rates [--count 10000] [--seed 1] [MODEL ...]

MHD gets a tenth of the count.
"""

import sys
import time
from collections import Counter

import jax
import numpy as np

import jaxwave as jw
from benchmarks import command
from benchmarks.problems import NAMES, draw, on_boundary
from jaxwave._results import result_names
from jaxwave._riemann.search import Strategy


def _tally(names):
    return ", ".join(f"{name} {count}" for name, count in Counter(names).most_common()) or "none"


def report(name, system, left, right, args):
    def outcome(left, right, args):
        solution = jw.solve(system, left, right, args, throw=False)
        return solution.result, solution.stats["strategy"]

    jw.sweep(outcome, *jax.tree.map(lambda x: x[:1], (left, right, args)), progress=False)
    start = time.process_time()
    results, strategies = jw.sweep(outcome, left, right, args, progress=sys.stderr.isatty())
    milliseconds = 1e3 * (time.process_time() - start) / len(left)
    names = result_names(results)
    solved = names == "successful"
    print(
        f"{name}: {solved.mean():.2%} of {solved.size} certified "
        f"({solved[on_boundary(solved.size)].mean():.2%} of the quarter meant for the boundary), "
        f"{milliseconds:.2f} ms each\n"
        f"  answered by: {_tally(Strategy(s).name for s in strategies[solved])}\n"
        f"  refused: {_tally(names[~solved])}; first at {np.flatnonzero(~solved)[:8].tolist()}",
        flush=True,
    )


def _draw(name, count, seed):
    return draw(name, count // (10 if name == "mhd" else 1), seed)


def main(arguments=()):
    command.run(__doc__, report, _draw, NAMES, arguments, count=10_000, seed=1)


if __name__ == "__main__":
    main(sys.argv[1:])
