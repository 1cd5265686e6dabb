"""What the curve functions return."""

from enum import IntEnum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._results import RESULTS, result_message, result_names
from .._types import Flag, Index


class CurveKind(IntEnum):
    """The wave that reaches the points of a segment. `none` marks padding.

    A `shock` jumps from the start of the curve. A `composite` jumps from a point of an earlier fan,
    at the characteristic speed of that point.
    """

    none = 0
    fan = 1
    shock = 2
    contact = 3
    composite = 4


class CurveEvent(IntEnum):
    """Why a segment ended. `none` marks padding."""

    none = 0
    boundary = 1  # a margin of the domain is zero; `Segments.margin` says which
    bounds = 2  # the edge of `bounds`
    closed = 3  # the branch is back at its first point
    inflection = 4  # the speed of a fan stops changing
    nonlinear = 5  # the speed of a contact starts to change
    sonic = 6  # a jump's speed is extremal, and is a characteristic speed of the point
    bifurcation = 7  # the same equality without the extremum: another branch crosses here
    fan_start = 8  # a composite has used up its fan
    fan_end = 9  # a composite has returned to the end of its fan, or to just before it
    coincidence = 10  # two speeds meet
    elliptic = 11  # speeds are complex beyond
    stalled = 12  # no step succeeds
    buffer_full = 13


def among(code: Index | int, *options: int) -> Flag:
    return jnp.any(code == np.array(options, int))


class Segments(eqx.Module):
    """The segments of a curve, in order along each branch. Padding has kind 0, and NaN.

    Attributes:
        kind: a `CurveKind`.
        family: the rank of the speed, 0 for the slowest; -1 on a detached branch.
        branch: segments with the same number form one connected chain.
        start, stop: the segment's points are `curve.states[start:stop]`, both ends included.
        event: the `CurveEvent` that ended the segment.
        margin: at a boundary, the index of the margin that is zero; otherwise -1.
        state, speed, base: the last point, where the event was located.
    """

    kind: Int[Array, " segments"]
    family: Int[Array, " segments"]
    branch: Int[Array, " segments"]
    start: Int[Array, " segments"]
    stop: Int[Array, " segments"]
    event: Int[Array, " segments"]
    margin: Int[Array, " segments"]
    state: Float[Array, "segments n"]
    speed: Float[Array, " segments"]
    base: Float[Array, "segments n"]


class Piece(NamedTuple):
    """One segment without padding, in NumPy."""

    kind: CurveKind
    family: int
    branch: int
    event: CurveEvent
    states: np.ndarray
    speeds: np.ndarray
    bases: np.ndarray


class Curve(eqx.Module):
    """Curves through a state, as a pytree padded with NaN.

    Attributes:
        result: a member of `RESULTS`. After bad input there are no points; after a full buffer or
            a stall, the points found until then are valid.
        start: the state that the curve was drawn through.
        states: the points of all segments, one segment after another.
        speeds: at each point, the characteristic speed in a fan, and otherwise that of the jump.
        bases: the state at the other side of the jump to each point; in a fan, the point itself.
        segments: see `Segments`.
    """

    result: RESULTS
    start: Float[Array, " n"]
    states: Float[Array, "max_steps n"]
    speeds: Float[Array, " max_steps"]
    bases: Float[Array, "max_steps n"]
    segments: Segments
    num_points: Int[Array, ""]
    num_segments: Int[Array, ""]

    def pieces(self) -> list[Piece]:
        """The segments of one curve, for a loop or a figure. Not for use under `jit`."""
        if jnp.ndim(self.num_points) != 0:
            raise ValueError("This is a batch. Take one curve: `jax.tree.map(lambda x: x[i], c)`.")
        s = self.segments
        columns = (s.kind, s.family, s.branch, s.event, s.start, s.stop)
        rows = np.stack(columns, axis=1)[: int(self.num_segments)].tolist()
        points = [np.asarray(values) for values in (self.states, self.speeds, self.bases)]
        return [
            Piece(CurveKind(kind), family, branch, CurveEvent(event), *(p[i:j] for p in points))
            for kind, family, branch, event, i, j in rows
        ]

    def __str__(self) -> str:
        if isinstance(self.num_points, jax.core.Tracer) or jnp.ndim(self.num_points) != 0:
            return repr(self)
        lines = ["branch  kind       family  ends at      speeds                       last state"]
        for piece in self.pieces():
            speeds = f"{piece.speeds[0]:.6g} to {piece.speeds[-1]:.6g}"
            state = ", ".join(f"{value:.6g}" for value in piece.states[-1])
            lines.append(
                f"{piece.branch:<8}{piece.kind.name:<11}{piece.family:<8}"
                f"{piece.event.name:<13}{speeds:<29}({state})"
            )
        if self.result != RESULTS.successful:
            lines.append(f"{result_names(self.result)}: {result_message(self.result)}")
        return "\n".join(lines)
