"""What stays fixed along a curve, and the record of its points and segments."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._characteristics.pencil import Law
from .._characteristics.start import ON_BOUNDARY, law_at, margin_sizes
from .._numerics import dense
from .._system import System
from .._types import Args, Flag, Index, Scalar, State
from .curve import CurveEvent

# Without bounds, a curve in an unbounded domain ends this many units from its start.
_REACH = 10.0
# How far outside a curve that runs along an edge may drift before it counts as leaving.
_DRIFT = 1e-10


class Options(NamedTuple):
    """The choices that are data, so that changing one does not compile again."""

    sense: Scalar  # 1 if speeds rise along fans (forward), -1 if they fall (backward)
    rtol: Scalar
    probe: Scalar
    lower: State
    upper: State


class Setting(eqx.Module):
    law: Law
    start: State  # in X, as all states here
    sense: Scalar
    rtol: Scalar
    probe: Scalar
    lower: State
    upper: State
    margin_sizes: Array

    @staticmethod
    def at(system: System, args: Args, U: State, options: Options) -> "Setting":
        law = law_at(system, args, U, options.upper - options.lower)
        X = law.coordinates(U)
        lower = jnp.where(jnp.isfinite(options.lower), law.coordinates(options.lower), X - _REACH)
        upper = jnp.where(jnp.isfinite(options.upper), law.coordinates(options.upper), X + _REACH)
        return Setting(
            law, X, options.sense, options.rtol, options.probe, lower, upper, margin_sizes(law, X)
        )

    def clearance(self, X: State) -> Array:
        """About the distance to each margin of the domain, then to each face of the bounds."""
        margins = self.law.margins(X) / self.margin_sizes
        return jnp.concatenate([margins, X - self.lower, self.upper - X])

    def contains(self, X: State) -> Flag:
        return jnp.all(self.clearance(X) >= -_DRIFT)

    def on_wall(self, X: State) -> Array:
        return self.clearance(X) <= 3 * ON_BOUNDARY

    def leaves(self, X: State, heading: State) -> Array:
        """The walls that a state is on, and heads out through by more than a rounding error."""
        return (self.clearance(X) < _DRIFT) & (self.clearance(X + 0.01 * heading) < -10 * _DRIFT)

    def walls(self, began_on: Array, origin: State, X: State) -> Array:
        """Event functions for a step from `origin`. They stop a curve just inside the domain."""
        along = began_on & self.on_wall(origin)
        return self.clearance(X) - jnp.where(along, -_DRIFT, ON_BOUNDARY)

    @property
    def wall_events(self) -> list[CurveEvent]:
        margins, faces = self.margin_sizes.size, 2 * self.start.size
        return [CurveEvent.boundary] * margins + [CurveEvent.bounds] * faces

    def room(self, X: State) -> Scalar:
        """A factor on the longest step, so that far from the start a curve moves faster."""
        return jnp.maximum(1.0, dense.norm(X - self.start))


class Row(NamedTuple):
    """A point as it is stored."""

    X: State
    speed: Scalar
    base: State
    position: Scalar  # from the start of its segment
    rate: Scalar
    tangent: State
    curvature: State

    @staticmethod
    def width(size: int, last: str) -> int:
        """The length of a stored row that keeps the fields up to `last`."""
        return int(np.cumsum(_lengths(size))[Row._fields.index(last)])

    @staticmethod
    def unpack(values: Array, size: int) -> "Row":
        """Fields that the buffer leaves out come back empty."""
        ends = np.cumsum([0, *_lengths(size)])
        parts = [values[..., ends[i] : ends[i + 1]] for i in range(len(Row._fields))]
        for i in map(Row._fields.index, ("speed", "position", "rate")):
            parts[i] = parts[i][..., 0] if parts[i].size else parts[i]
        return Row(*parts)


def _lengths(size: int) -> list[int]:
    return [size, 1, size, 1, 1, size, size]


class Label(NamedTuple):
    """A segment as it is stored: the integer fields of `Segments`."""

    kind: Index | int
    family: Index | int
    branch: Index | int
    start: Index | int
    stop: Index | int
    event: Index | int
    margin: Index | int


class Record(NamedTuple):
    """The buffers of a curve. Each has a spare last row, which takes what does not fit."""

    points: Float[Array, "max_steps+1 width"]
    num_points: Index
    labels: Int[Array, "max_segments+1 7"]
    num_segments: Index

    @staticmethod
    def empty(max_steps: int, max_segments: int, width: int) -> "Record":
        labels = jnp.zeros((max_segments + 1, len(Label._fields)), int)
        zero = jnp.zeros((), int)
        return Record(jnp.full((max_steps + 1, width), jnp.nan), zero, labels, zero)

    @property
    def out_of_points(self) -> Flag:
        return self.num_points >= self.points.shape[0]

    @property
    def out_of_segments(self) -> Flag:
        return self.num_segments >= self.labels.shape[0]

    @property
    def full(self) -> Flag:
        return self.out_of_points | self.out_of_segments

    def row(self, index: Index | int, size: int) -> Row:
        return Row.unpack(dense.pick(self.points, index), size)

    def add_point(self, row: Row, wanted: Flag) -> "Record":
        values = jnp.concatenate([jnp.atleast_1d(part) for part in row])[: self.points.shape[1]]
        points = dense.put(
            self.points, jnp.where(wanted, self.num_points, len(self.points)), values
        )
        return self._replace(points=points, num_points=self.num_points + wanted)

    def add_segment(self, label: Label, wanted: Flag) -> "Record":
        values = jnp.stack([jnp.asarray(part, int) for part in label])
        index = jnp.where(wanted, self.num_segments, len(self.labels))
        labels = dense.put(self.labels, index, values)
        return self._replace(labels=labels, num_segments=self.num_segments + wanted)
