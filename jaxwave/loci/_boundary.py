"""The edge of the domain."""

from typing import Unpack

import numpy as np
from jaxtyping import Array

from .._numerics import dense
from .._system import System
from .._types import Args, Index
from ._locus import Arc, Locus
from ._plane import Chart, Plane, PlaneOptions, plane_of
from ._tracing import Curve


def boundary(system: System, args: Args = None, **options: Unpack[PlaneOptions]) -> Locus:
    """The edges of the system's `domain`: the states at which one of its margins is zero."""
    plane = plane_of(system, args, **options)
    arcs = (Arc(plane.states(line), "boundary") for _, line in plane.once(edges))
    return plane.locus("boundary", arcs)


def edges(plane: Plane) -> list[tuple[int, np.ndarray]]:
    """Each edge as the index of its margin and a polyline."""
    return [
        (edge, line)
        for edge, values in enumerate(np.moveaxis(plane.grid.margins, -1, 0))
        for line in Curve(plane, on_edge, np.asarray(edge)).trace(plane.zeros(values))
    ]


def on_edge(chart: Chart, edge: Index, point: Array) -> tuple[Array, Array]:
    margins = chart.margins(point)
    return dense.pick(margins, edge)[None], dense.put(margins, edge, 0.0)
