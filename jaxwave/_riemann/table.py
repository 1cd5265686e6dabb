"""A solution as a table, for a terminal or a notebook."""

import html
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._results import RESULTS, result_message, result_names
from .waves import WaveKind

if TYPE_CHECKING:
    from .solution import Solution


def printable(solution: "Solution") -> bool:
    """Whether this is one solution, with known values."""
    values = solution.num_waves, solution.waves.left
    return not any(isinstance(x, jax.core.Tracer) for x in values) and np.ndim(values[0]) == 0


def _number(value: float, size: float) -> str:
    """Ten digits of a value, unless it is only an error in others of that size."""
    return "0" if abs(value) <= 1e-12 * size else f"{value:.10g}"


def _rows(solution: "Solution") -> list[list[str]]:
    """A heading, the left state, and each wave with the state that it leads to."""
    waves = jax.tree.map(np.asarray, solution.waves)
    left = np.asarray(solution.left)
    count = int(solution.num_waves)
    fastest = np.abs([waves.left_speed[:count], waves.right_speed[:count]]).max(initial=0)
    # A density or a pressure has its own digits, however small it is.
    law = solution._interior.context.law
    sizes = np.where(law.is_logarithmic | bool(law.rooted), 0.0, np.abs(law.scale))
    carrier, carried = (
        (False, False) if law.chart is None else (law.chart.carrier, law.chart.carried)
    )
    rows = [
        ["wave", "family", "from x/t", "to x/t", *solution.system.names(left.size)],
        ["(left state)", "", "", "", *(_number(value, 0.0) for value in left)],
    ]
    for i in range(count):
        kind = WaveKind(waves.kind[i]).name.replace("_", " ")
        family = str(waves.family[i]) if waves.family[i] >= 0 else ""
        numbers = [waves.left_speed[i], waves.right_speed[i], *waves.right[i]]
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


def as_text(solution: "Solution") -> str:
    if solution.result != RESULTS.successful:
        return _caption(solution)
    rows = _rows(solution)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([_caption(solution), *lines])


def as_html(solution: "Solution") -> str:
    caption = f"<p>{html.escape(_caption(solution))}</p>"
    if solution.result != RESULTS.successful:
        return caption

    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

    heading, *body = _rows(solution)
    return f"{caption}<table>{row(heading, 'th')}{''.join(row(r, 'td') for r in body)}</table>"
