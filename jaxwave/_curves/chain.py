"""Liu's wave curve: each event decides which wave comes next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._characteristics.field import Node, nearest_family, node, partner
from .._characteristics.pencil import speeds
from .._numerics import dense
from .._types import Flag, Index, Scalar, State
from .curve import CurveEvent, CurveKind, among
from .departure import Departure, depart, headings
from .fan import Fan
from .follow import follow
from .integral import integrate
from .jump import Jumps, speed_unit
from .setting import Record, Setting

_FIRST_RESUMED_STEP = 0.01
# Speeds agree to this along a composite whose base is interpolated.
_SONIC = 1e-6


class _Junction(NamedTuple):
    """Where one segment ends and the next begins."""

    X: State
    heading: State
    speed: Scalar
    base: State
    family: Index
    kind: Index  # of the segment that ended; none at the start
    event: Index
    fans: Fan  # a stack of the fans that the wave still holds, the latest on top
    depth: Index
    record: Record


def _goes_on(s: _Junction) -> Flag:
    E = CurveEvent
    inner = (E.inflection, E.nonlinear, E.sonic, E.bifurcation, E.fan_start, E.coincidence)
    return among(s.event, E.none, *inner) & ~s.record.full


def _next_wave(setting: Setting, s: _Junction) -> Departure:
    """The wave straight ahead. Past a coincidence it keeps its rank, if that rank has a curve.

    Where speeds merely cross, or at an umbilic point, only the other rank may go straight on. So
    may a contact, which has no fan behind it to give up for a slower shock.
    """
    sonic = nearest_family(speeds(setting.law, s.X).real, s.speed)
    family = jnp.where(s.event == CurveEvent.sonic, sonic, s.family)
    here = node(setting.law, s.X, family, s.heading)
    # If a jump has become sonic for another family, that family's fan may lead back the other way.
    back = (s.event == CurveEvent.sonic) & (setting.sense * here.rate < -here.noise)
    heading = jnp.where(back, -s.heading, s.heading)

    def unsettled(state: tuple[Index, Departure]) -> Flag:
        tried, best = state
        blocked = (s.kind == CurveKind.contact) & (best.kind == CurveKind.shock)
        other = (s.event == CurveEvent.coincidence) & ((best.kind == CurveKind.none) | blocked)
        return (tried == 0) | ((tried == 1) & other)

    def attempt(state: tuple[Index, Departure]) -> tuple[Index, Departure]:
        tried, best = state
        new = depart(setting, here, jnp.where(tried == 0, family, partner(here, family)), heading)
        better = (best.kind == CurveKind.none) | (new.kind == CurveKind.contact)
        return tried + 1, dense.select(better, new, best)

    nothing = Departure(0 * family, family, here, jnp.zeros(()))
    return lax.while_loop(unsettled, attempt, (0 * family, nothing))[1]


def _top(s: _Junction) -> Fan:
    return jax.tree.map(lambda column: dense.pick(column, jnp.maximum(s.depth - 1, 0)), s.fans)


def _with_top(fans: Fan, depth: Index, fan: Fan) -> Fan:
    return jax.tree.map(lambda column, value: dense.put(column, depth - 1, value), fans, fan)


def _smooth(setting: Setting, s: _Junction, leaving: Departure, branch: Index, go: Flag) -> tuple:
    record, end = integrate(setting, leaving, s.record, go)
    record = record.add_segment(end.label(leaving.kind, leaving.family, branch, record), go)
    at = end.point.at
    pushed = (leaving.kind == CurveKind.fan) & (end.point.position > 0)
    fan = Fan(end.start, record.num_points - 1, leaving.family, end.point.position)
    fans = _with_top(s.fans, s.depth + 1, fan)
    ended = (at.X, at.tangent, at.speed, at.X, leaving.family, leaving.kind, end.event)
    return (*ended, fans, s.depth + pushed), record


def _jumping(setting: Setting, s: _Junction, leaving: Departure, branch: Index, go: Flag) -> tuple:
    """A composite on the top fan or, with no fan left, a shock from the start."""
    moving, fan = s.depth > 0, _top(s)
    path = Jumps(setting, speed_unit(leaving.at), jnp.asarray(-1.0), moving, fan, s.record)
    p = jnp.where(moving, fan.length, path.parameter(s.speed))
    first, step = path.begin(leaving, p)
    step = jnp.where(moving, jnp.minimum(step, fan.length), step)
    # A jump that has swallowed a fan has a new base, so its curve has a corner: step in `p`.
    lower = -jnp.asarray(np.eye(s.X.size + 1)[-1])
    cornered = first._replace(tangent=lower, normal=lower, bend=0 * lower)
    straight = jnp.append(s.heading, 0.0)
    onward = first._replace(tangent=straight, normal=straight, bend=0 * lower)
    merged = among(s.kind, CurveKind.shock, CurveKind.composite)
    again = dense.select(s.event == CurveEvent.fan_start, cornered, onward)
    again = again._replace(speed=s.speed, local=jnp.asarray(False), double=jnp.asarray(False))
    first, step = dense.select(merged, again, first), jnp.where(merged, _FIRST_RESUMED_STEP, step)
    first = first._replace(base=path.anchor(p)[0])

    record, end = follow(setting, path, first, step, setting.start, s.record, go)  # type: ignore[arg-type]
    # A composite that is sonic on both sides can run out of fan where no slower jump exists.
    sonic = jnp.min(jnp.abs(leaving.at.speeds - s.speed)) <= _SONIC * leaving.at.size
    ends = merged & sonic & (end.event == CurveEvent.stalled) & (end.point.position < _SONIC)
    record = record._replace(num_points=jnp.where(ends, end.start, record.num_points))
    go &= ~ends
    kind = jnp.where(moving, CurveKind.composite, CurveKind.shock)
    family = jnp.where(merged, s.family, leaving.family)
    record = record.add_segment(end.label(kind, family, branch, record), go)
    fans = _with_top(s.fans, jnp.maximum(s.depth, 1), fan._replace(length=end.point.z[-1]))
    row = path.row(end.point)
    ended = (row.X, row.tangent, row.speed, row.base, family, kind, end.event)
    return (*ended, fans, s.depth - (end.event == CurveEvent.fan_start)), record


def _segment(setting: Setting, branch: Index, s: _Junction) -> _Junction:
    leaving = _next_wave(setting, s)
    still_jumping = among(s.event, CurveEvent.fan_start, CurveEvent.bifurcation)
    smooth = ~still_jumping & among(leaving.kind, CurveKind.fan, CurveKind.contact)
    jumping = still_jumping | (leaving.kind == CurveKind.shock)
    after_fan, record = _smooth(setting, s, leaving, branch, smooth)
    after_jump, record = _jumping(setting, s._replace(record=record), leaving, branch, jumping)
    ended = _Junction._make((*dense.select(smooth, after_fan, after_jump), record))
    return ended._replace(event=jnp.where(smooth | jumping, ended.event, CurveEvent.stalled))


def wave_curve(setting: Setting, here: Node, family: Index, record: Record) -> Record:
    """Record the chain that leaves the start in each direction."""
    lines = headings(setting, here, family)
    zero = jnp.zeros((), int)
    room = jnp.zeros(record.labels.shape[0], int)
    fans = Fan(room, room, room, room.astype(float))

    def side(index: Index, state: tuple[Index, Record]) -> tuple[Index, Record]:
        branch, record = state
        heading, exists = lines.get(index)
        event = jnp.where(exists, CurveEvent.none, CurveEvent.stalled).astype(int)
        first = _Junction(
            here.X, heading, here.speed, here.X, family, zero, event, fans, zero, record
        )
        end = lax.while_loop(_goes_on, lambda s: _segment(setting, branch, s), first)
        return branch + (end.record.num_segments > record.num_segments), end.record

    return lax.fori_loop(0, lines.ways, side, (zero, record))[1]
