"""A solution as a table, for a terminal or a notebook."""

import html
from collections import Counter
from itertools import groupby
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._certificate.record import CHECKS
from .._results import RESULTS, result_message, result_names
from .._wave_table import WaveKind, Waves

if TYPE_CHECKING:
    from .solution import Solution

# So many neighbouring waves of one family, each with less than that share of the whole change, are
# printed as one line.
_LONG_RUN, _SMALL = 6, 0.15


def printable(solution: "Solution") -> bool:
    """Whether this is one solution, with known values."""
    values = solution.num_waves, solution.waves.left
    return not any(isinstance(x, jax.core.Tracer) for x in values) and np.ndim(values[0]) == 0


def _number(value: float, size: float) -> str:
    """Ten digits of a value, unless it is only an error in others of that size."""
    return "0" if abs(value) <= 1e-12 * size else f"{value:.10g}"


def _runs(waves: Waves, count: int) -> list[list[int]]:
    """The waves of each line."""
    changes = np.abs(waves.right[:count] - waves.left[:count])
    small = np.all(changes <= _SMALL * changes.sum(axis=0), axis=1)
    runs: list[list[int]] = []
    for (folds, _), group in groupby(range(count), lambda i: (small[i], waves.family[i])):
        run = list(group)
        runs += [run] if folds and len(run) >= _LONG_RUN else [[i] for i in run]
    return runs


def _kinds(kinds: np.ndarray) -> str:
    names = [WaveKind(kind).name.replace("_", " ") for kind in kinds]
    if len(names) == 1:
        return names[0]
    return ", ".join(f"{n} {name}{'s' * (n > 1)}" for name, n in Counter(names).items())


def _rows(solution: "Solution") -> list[list[str]]:
    """A heading, the left state, and each wave with the state that it leads to."""
    waves = jax.tree.map(np.asarray, solution.waves)
    left = np.asarray(solution.left)
    count = int(solution.num_waves)
    speeds = np.abs([waves.left_speed[:count], waves.right_speed[:count]])
    fastest = speeds.max(initial=0, where=np.isfinite(speeds))
    # A density or a pressure has its own digits, however small it is.
    law = solution._interior.law
    sizes = np.where(True if law.logarithmic is None else law.logarithmic, 0.0, np.abs(law.scale))
    carrier, carried = (
        (False, False) if law.chart is None else (law.chart.carrier, law.chart.carried)
    )
    rows = [
        ["wave", "family", "from x/t", "to x/t", *solution.system.names(left.size)],
        ["(left state)", "", "", "", *(_number(value, 0.0) for value in left)],
    ]
    for run in _runs(waves, count):
        i, kind = run[-1], _kinds(waves.kind[run])
        family = str(waves.family[i]) if waves.family[i] >= 0 else ""
        numbers = [waves.left_speed[run[0]], waves.right_speed[i], *waves.right[i]]
        density = np.where(carried, np.abs(np.sum(waves.right[i] * carrier)), 1.0)
        rows.append([kind, family, *map(_number, numbers, [fastest, fastest, *sizes * density])])
    return rows


def _caption(solution: "Solution") -> str:
    if solution.result != RESULTS.successful:
        return f"No solution ({result_names(solution.result)}). {result_message(solution.result)}"
    count = int(solution.num_waves)
    if count == 0:
        return "No waves: the states are equal."
    return f"{count} wave{'s' * (count > 1)}, each with the state on its right:"


def _evidence(solution: "Solution") -> list[str]:
    certificate = solution.certificate
    residuals = (f"{name} {float(getattr(certificate, name)):.0e}" for name in CHECKS)
    return [
        f"Certified, to an estimated relative error of {float(certificate.error):.0e}. Residuals:",
        ", ".join(residuals).replace("0e+00", "0"),
    ]


def as_text(solution: "Solution") -> str:
    if solution.result != RESULTS.successful:
        return _caption(solution)
    rows = _rows(solution)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([_caption(solution), *lines, *_evidence(solution)])


def as_html(solution: "Solution") -> str:
    caption = f"<p>{html.escape(_caption(solution))}</p>"
    if solution.result != RESULTS.successful:
        return caption

    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

    heading, *body = _rows(solution)
    table = f"<table>{row(heading, 'th')}{''.join(row(r, 'td') for r in body)}</table>"
    return f"{caption}{table}<p>{' '.join(_evidence(solution))}</p>"
