"""The figures that commands write. matplotlib is imported only when one is asked for."""

from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from .._riemann.solution import Solution
from .._simulate.simulation import Simulation
from .._system import split_variables
from ..loci import Locus
from .files import replacing

_DOTS_PER_INCH = 200


def _libraries() -> tuple[ModuleType, Any]:
    from matplotlib.figure import Figure  # needs no screen, unlike pyplot

    from .. import plot

    return plot, Figure


def _save(figure: Any, path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, format=path.suffix[1:], dpi=_DOTS_PER_INCH, bbox_inches="tight")


def save_solution(
    path: Path, solution: Solution, simulation: Simulation | None, xi: list[float] | None
) -> None:
    """Profiles on the left. On the right, the x-t diagram and, if it is a plane, state space."""
    plot, Figure = _libraries()
    size = solution.left.size
    planar = len(split_variables(solution.system, size)[0]) == 2
    height = max(6.8 if planar else 3.6, 1.5 * size)
    figure = Figure((11, height), layout="constrained")
    left, right = figure.subfigures(1, 2)
    limits = tuple(xi) if xi else None
    panels = left.subplots(size, sharex=True, squeeze=False).ravel()
    plot.profile(solution, simulation, xi=limits, ax=panels)
    left.align_ylabels()
    diagrams = right.subplots(1 + planar, squeeze=False, height_ratios=[2, 3][: 1 + planar]).ravel()
    plot.xt_diagram(solution, xi=limits, ax=diagrams[0])
    if planar:
        plot.state_space(solution, ax=diagrams[1])
    _save(figure, path)


def save_loci(path: Path, loci: Iterable[Locus], points: dict[str, Any]) -> None:
    plot, Figure = _libraries()
    figure = Figure((8, 5.2), layout="constrained")
    plot.state_space(*loci, points=points, ax=figure.subplots())
    _save(figure, path)
