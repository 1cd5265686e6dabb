"""Put one law's problems before the judges, and count what they find."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.audit import solver
from benchmarks.audit.judges import balance, ends, exact
from benchmarks.audit.judges.batch import ROUNDING, Array, Batch
from benchmarks.audit.subjects import BLOCK, SUBJECTS, Subject, block


@dataclass
class Tally:
    """The findings for one law. `refused` and `wrong` hold each such problem's input and cause."""

    name: str
    drawn: int = 0
    seconds: float = 0.0
    refused: list[dict] = field(default_factory=list)
    wrong: list[dict] = field(default_factory=list)
    worst: dict[str, float] = field(default_factory=dict)
    estimated: int = 0
    underestimated: list[dict] = field(default_factory=list)

    def __str__(self) -> str:
        def first(entries: list[dict]) -> str:
            return f"; first at {[entry['index'] for entry in entries[:8]]}" if entries else ""

        def causes(entries: list[dict]) -> str:
            counts = Counter(entry["cause"] for entry in entries).most_common()
            return ", ".join(f"{cause} {count}" for cause, count in counts) + first(entries)

        errors = ", ".join(f"{judge} {error:.0e}" for judge, error in self.worst.items())
        lines = [
            f"{self.name}: {self.drawn} drawn, {self.drawn - len(self.refused)} certified, "
            f"{len(self.wrong)} wrong, {1e3 * self.seconds / self.drawn:.2f} ms each",
            errors and f"worst error: {errors}",
            self.refused and f"refused: {causes(self.refused)}",
            self.wrong and f"WRONG: {causes(self.wrong)}",
            self.estimated
            and f"true error above the estimate: {len(self.underestimated)} of {self.estimated}"
            + first(self.underestimated),
        ]
        return "\n  ".join(str(line) for line in lines if line)


def inputs(batch: Batch, row: int | np.integer) -> dict[str, Any]:
    """One problem as the arguments of `jw.solve`, in plain numbers."""
    named = isinstance(batch.args, dict)
    args = {k: float(v[row]) for k, v in batch.args.items()} if named else batch.args[row].tolist()
    return {"left": batch.left[row].tolist(), "right": batch.right[row].tolist(), "args": args}


def _errors(subject: Subject, batch: Batch, solved: solver.Solved) -> tuple[dict, Array | None]:
    """Each judge's errors and tolerance, and the true errors of the table where they are known."""
    answers, true = solved.answers, None
    found = {
        "ends": (ends.judge(batch, answers), ends.TOLERANCE),
        "balance": (balance.judge(batch, answers), balance.TOLERANCE),
    }
    if subject.entropy is not None:
        judge, tolerance = subject.entropy
        found["entropy"] = judge(batch, answers), tolerance
    if subject.exact is not None:
        solution = subject.exact(batch)
        found["closed form"] = exact.judge(batch, answers, solution), exact.TOLERANCE
        true = exact.table_error(batch, answers, solution)
    return found, true


def _record(tally: Tally, batch: Batch, indices: Array, solved: solver.Solved) -> None:
    def entry(row: int | np.integer, cause: str, **more: Any) -> dict:
        named = {"law": tally.name, "index": int(indices[row]), "cause": cause}
        return named | more | inputs(batch, row)

    tally.drawn += len(batch)
    tally.seconds += solved.seconds
    certified = solved.results == "successful"
    tally.refused += [entry(row, str(solved.results[row])) for row in np.flatnonzero(~certified)]
    if (rows := np.flatnonzero(certified)).size == 0:
        return
    with np.errstate(all="ignore"):
        found, true = _errors(SUBJECTS[tally.name], batch.take(rows), solved)
    for judge, (errors, _) in found.items():
        tally.worst[judge] = max(tally.worst.get(judge, 0.0), errors.max())
    for i, row in enumerate(rows):
        if failed := {judge: float(e[i]) for judge, (e, most) in found.items() if e[i] > most}:
            tally.wrong.append(entry(row, " and ".join(failed), errors=failed))
    if true is not None and solved.estimates is not None:
        tally.estimated += rows.size
        tally.underestimated += [
            entry(rows[i], "underestimated", error=true[i], estimate=float(solved.estimates[i]))
            for i in np.flatnonzero(~(true <= solved.estimates + ROUNDING))
        ]


def run(name: str, indices: Array, seed: int) -> Tally:
    """Audit the problems of one law that have these indices."""
    tally = Tally(name)
    for number in np.unique(indices // BLOCK).tolist():
        chosen = indices[indices // BLOCK == number]
        system, batch = block(name, seed, number)
        batch = batch.take(chosen % BLOCK)
        if tally.drawn == 0:
            solver.solve(system, batch.take(np.arange(1)))  # so that compiling is not timed
        _record(tally, batch, chosen, solver.solve(system, batch))
    return tally
