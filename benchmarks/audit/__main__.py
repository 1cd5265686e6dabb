"""Solve random problems of every law, and judge each certified answer without the package.

python -m benchmarks.audit [--count 100000] [--seed 1] [--save FILE] [LAW ...] [samples]
python -m benchmarks.audit LAW --replay INDEX

Half of the problems start from a vertex, an edge, an invariant line, a kink, a coincidence or a
sonic point. The exit status is 1 if any certified answer is wrong.
"""

import argparse
import json
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

import jaxwave as jw
from benchmarks.audit import samples, trial
from benchmarks.audit.subjects import BLOCK, SUBJECTS, block

_NAMES = [*SUBJECTS, "samples"]


def _options(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.audit", description=__doc__.split("\n")[0]
    )
    parser.add_argument("laws", nargs="*", metavar="LAW", help=", ".join(_NAMES))
    parser.add_argument("--count", type=int, help="in all, shared among the laws by their cost")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--save", type=Path, help="a file for each bad problem's input, as JSON")
    parser.add_argument("--show", action="store_true", help="print those inputs")
    parser.add_argument("--replay", type=int, metavar="INDEX", help="one problem of one law")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.laws if name not in _NAMES]:
        parser.error(f"there is no law {unknown[0]!r}. Choose from: {', '.join(_NAMES)}")
    if options.replay is not None and (len(options.laws) != 1 or options.laws == ["samples"]):
        parser.error("--replay needs the name of one law")
    if min(options.seed, options.replay or 0) < 0 or (
        options.count is not None and options.count < 1
    ):
        parser.error("--count must be positive, and --seed and --replay not negative")
    return options


def _replay(name: str, index: int, seed: int) -> int:
    system, batch = block(name, seed, index // BLOCK)
    problem = trial.inputs(batch, index % BLOCK)
    print(json.dumps(problem))
    args = problem["args"] if isinstance(batch.args, dict) else np.array(problem["args"])
    print(jw.solve(system, problem["left"], problem["right"], args, throw=False))
    tally = trial.run(name, np.array([index]), seed)
    print(tally)
    return len(tally.wrong)


def _audit(names: list[str], options: argparse.Namespace) -> int:
    total = sum(SUBJECTS[name].share for name in names)
    tallies, lines = [], []
    for name in names:
        count = max(1, round(SUBJECTS[name].share * (options.count or total) / total))
        tallies.append(tally := trial.run(name, np.arange(count), options.seed))
        bad = [json.dumps(entry) for entry in tally.wrong + tally.refused + tally.underestimated]
        print(tally, *(bad if options.show else []), sep="\n", flush=True)
        lines += bad
        if options.save:
            options.save.write_text("".join(f"{line}\n" for line in lines))
    drawn, refused = sum(t.drawn for t in tallies), sum(len(t.refused) for t in tallies)
    wrong = sum(len(t.wrong) for t in tallies)
    print(f"In all: {drawn} drawn, {drawn - refused} certified, {wrong} wrong")
    return wrong


def _samples() -> int:
    counts: Counter[str] = Counter()
    for case in samples.CASES:
        verdict, particulars = samples.verdict(case)
        counts[verdict] += 1
        if verdict != "right":
            print(f"{case['name']} ({case['group']}): {verdict}, {particulars}", flush=True)
    print("Samples:", ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common()))
    return counts["wrong"]


def main(arguments: Sequence[str] = ()) -> int:
    options = _options(arguments)
    jax.config.update("jax_enable_x64", True)
    names = options.laws or _NAMES
    if options.replay is not None:
        return int(_replay(names[0], options.replay, options.seed) > 0)
    laws = [name for name in names if name != "samples"]
    wrong = _audit(laws, options) if laws else 0
    wrong += _samples() if "samples" in names else 0
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
