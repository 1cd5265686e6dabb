"""Whole branches of fans, Hugoniot loci and composites, admissible or not."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._characteristics.field import Node, node
from .._characteristics.pencil import pencil
from .._numerics import dense
from .._types import Flag, Index, Scalar, State
from .curve import CurveEvent, CurveKind, among
from .departure import depart, headings
from .fan import Fan
from .follow import Ending, follow
from .integral import integrate
from .jump import LEVEL, LONGEST, Extended, Jumps, Point, resumed, speed_unit
from .setting import Label, Record, Row, Setting

# Newton starts from this many states in the search for detached branches.
_SEEDS = 1024
# A weaker jump is the trivial solution, or lies on a local branch.
_TRIVIAL = 1e-3
# A branch strays from its chords by less than this share of a step.
_SAG = 0.03
# A branch is not begun nearer than this to a singular point, where its tangent is unsure.
_REGULAR = 1e-4
# Composites can cross in a singular point where their base is on an inflection or a coincidence.
# Those that run towards that base end this far before it.
_SPARED = 5e-4


def _last_label(record: Record) -> Label:
    return Label(*dense.pick(record.labels, jnp.maximum(record.num_segments - 1, 0)))


def _next_branch(record: Record) -> Index:
    return jnp.where(record.num_segments > 0, _last_label(record).branch + 1, 0)


def _is_closed(record: Record, since: Index) -> Flag:
    return (record.num_segments > since) & (_last_label(record).event == CurveEvent.closed)


def _each_fan(
    setting: Setting, here: Node, family: Index, record: Record, then: Callable | None = None
) -> Record:
    """Record each fan or contact from the start, and call `then(fan, ending, record, go)`."""
    lines = headings(setting, here, family)
    # Away from both loci the other side is a shock, and need not be probed.
    ordinary = ~here.coincident & (jnp.abs(here.rate) > 0.1 * here.size)

    def side(index: Index, state: tuple[Flag, Record]) -> tuple[Flag, Record]:
        seen, record = state
        heading, exists = lines.get(index)
        leaving = depart(setting, here, family, heading)
        smooth = (leaving.kind == CurveKind.fan) | (leaving.kind == CurveKind.contact)
        go = exists & smooth & ~record.full & ~(_is_closed(record, 0 * index) & ~here.coincident)
        record, end = integrate(setting, leaving, record, go)
        record = record.add_segment(
            end.label(leaving.kind, family, _next_branch(record), record), go
        )
        if then is not None:
            fan = Fan(end.start, record.num_points - 1, family, end.point.position)
            record = then(fan, end, record, go & (leaving.kind == CurveKind.fan) & (fan.length > 0))
        return seen | (exists & (leaving.kind != CurveKind.none)), record

    count = jnp.where(ordinary, 1, lines.ways)
    seen, record = lax.fori_loop(0, count, side, (jnp.asarray(False), record))
    # With a shock on every side, the fan is the start alone.
    empty = seen & (record.num_segments == 0)
    event = jnp.where(here.coincident, CurveEvent.coincidence, CurveEvent.inflection)
    record = record.add_point(_start_row(here), empty)
    return record.add_segment(Label(CurveKind.fan, family, 0, 0, 1, event, -1), empty)


def _start_row(here: Node) -> Row:
    return Row(here.X, here.speed, here.X, 0 * here.speed, here.rate, here.tangent, here.curvature)


def rarefaction(setting: Setting, here: Node, family: Index, record: Record) -> Record:
    return _each_fan(setting, here, family, record)


class _Launch(NamedTuple):
    """The beginning of a branch of jumps."""

    point: Point
    step: Scalar
    trend: Scalar
    family: Index
    go: Flag


def _trace(path: Jumps, launch: _Launch, record: Record) -> tuple[_Launch, Record]:
    """Record a branch through its sonic points and bifurcations, to a wall or back to its start."""
    branch, home = _next_branch(record), launch.point.z[:-1]

    def segment(state: tuple[_Launch, Record]) -> tuple[_Launch, Record]:
        now, record = state
        leg = path._replace(trend=now.trend)
        record, end = follow(path.setting, leg, now.point, now.step, home, record, now.go)  # type: ignore[arg-type]
        kind = jnp.where(now.trend == 0, CurveKind.contact, CurveKind.shock)
        kind = jnp.where(path.moving, CurveKind.composite, kind)
        record = record.add_segment(end.label(kind, now.family, branch, record), now.go)
        trend = jnp.where(end.event == CurveEvent.sonic, -now.trend, now.trend)
        trend = jnp.where(
            end.event == CurveEvent.nonlinear, dense.sign(end.point.tangent[-1]), trend
        )
        inner = (CurveEvent.sonic, CurveEvent.nonlinear, CurveEvent.bifurcation)
        go = among(end.event, *inner) & ~record.full
        return _Launch(resumed(end.point), jnp.asarray(LONGEST / 4), trend, now.family, go), record

    launch = launch._replace(go=launch.go & ~record.full)
    return lax.while_loop(lambda state: state[0].go, segment, (launch, record))


def _seed(setting: Setting, index: Index) -> tuple[State, State]:
    """One of the states that cover the domain, on a ray from the start, and a plane through it."""
    size, X = setting.start.size, setting.start
    rays = np.random.default_rng(0).normal(size=(_SEEDS, 2, size))
    if size == 2:  # a sunflower covers a disc more evenly than chance does
        angles = np.arange(_SEEDS) * np.pi * (3 - np.sqrt(5))
        rays[:, 0] = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    ray, normal = dense.pick(jnp.asarray(rays), index)
    clearance, slope = jax.jvp(setting.clearance, (X,), (ray,))
    reaches = jnp.where(slope < 0, jnp.maximum(clearance, 0.0) / -slope, jnp.inf)
    # The last seeds search along the boundary, where a branch may cut off only a sliver.
    share = (index + 1) / (0.8 * _SEEDS)
    seed = X + jnp.minimum(share, 1 - 1e-7) * jnp.min(reaches) * ray
    wall = dense.pick(jax.jacfwd(setting.clearance)(seed), jnp.argmin(reaches))
    return lax.stop_gradient((seed, jnp.where(share < 1, normal, dense.unit(wall))))


def _is_recorded(record: Record, since: Index, X: State) -> Flag:
    """Whether a state lies on a segment that was recorded from the point `since` on."""

    def near(state: tuple[Index, Flag]) -> tuple[Index, Flag]:
        index = state[0]
        a, b = record.row(index - 1, X.size), record.row(index, X.size)
        chord = b.X - a.X
        square = dense.dot(chord, chord) + dense.TINY
        offset = X - a.X - jnp.clip(dense.dot(X - a.X, chord) / square, 0.0, 1.0) * chord
        # The step counts the motion of the base. Where that is most of it, the chord can be bent.
        reach = _SAG * (b.position - a.position) + 1e-6
        return index + 1, (b.position > 0) & (dense.dot(offset, offset) <= reach**2)

    def unfinished(state: tuple[Index, Flag]) -> Flag:
        return (state[0] < record.num_points) & ~state[1]

    return lax.while_loop(unfinished, near, (since + 1, jnp.asarray(False)))[1]


def _guess(path: Jumps, index: Index) -> tuple[Extended, Extended]:
    """A seed with a parameter to suit it, and the plane in which Newton is to move."""
    law, start = path.setting.law, path.setting.start
    X, normal = _seed(path.setting, index)
    if path.fan is not None:
        # With the base held, Newton can converge from much further away.
        position = path.fan.length * (0.001 + 0.998 * (index % 11) / 10)
        return jnp.append(X, position), jnp.asarray(np.eye(X.size + 1)[-1])
    at = pencil(law, X)
    weights = 1 / jnp.sum(jnp.abs(at.A) + path.unit * jnp.abs(at.B), axis=1)
    jump, flux = (at.G - law.accumulation(start)) * weights, (at.F - law.flux(start)) * weights
    speed = dense.dot(jump, flux) / dense.dot(jump, jump)
    return jnp.append(X, path.parameter(speed)), jnp.append(normal, 0)


def _search(path: Jumps, index: Index, record: Record, since: Index) -> _Launch:
    """A launch from the point that Newton reaches from a seed, if that is on a new branch."""
    guess, plane = lax.stop_gradient(_guess(path, index))

    def correct(z: Extended, double: Flag) -> tuple[Point, Flag]:
        point, converged = path.correct(z, plane, double)
        X = point.z[:-1]
        inside = jnp.all(path.setting.clearance(X) > 1e-9)
        return point, converged & inside & (dense.norm(X - point.base) > _TRIVIAL)

    def is_singular(point: Point) -> Flag:
        return ~point.double & (jnp.abs(point.orientation) <= _REGULAR)

    # A composite that is sonic on both sides all along is a double root. Its own equations have
    # false roots, so they start from the singular one. A loop traces the corrector only once.
    def unsettled(state: tuple[Index, Point, Flag]) -> Flag:
        passes, point, valid = state
        return (passes == 0) | ((passes == 1) & valid & path.moving & is_singular(point))

    def again(state: tuple[Index, Point, Flag]) -> tuple[Index, Point, Flag]:
        return state[0] + 1, *correct(state[1].z, state[0] > 0)

    first = jnp.zeros((), int), Point.at(guess), jnp.asarray(False)
    _, point, valid = lax.while_loop(unsettled, again, first)
    valid &= ~is_singular(point)
    new = lax.cond(valid, lambda: ~_is_recorded(record, since, point.z[:-1]), lambda: valid)
    trend = jnp.where(jnp.abs(point.tangent[-1]) > LEVEL, dense.sign(point.tangent[-1]), 0.0)
    return _Launch(point, jnp.asarray(LONGEST / 2), trend, -jnp.ones((), int), new)


def _turned_back(
    end: _Launch, record: Record, before: tuple[Index, Index]
) -> tuple[_Launch, Record]:
    """Forget a branch that ran from a seed to one end, so as to draw it whole from that end."""
    ends = (CurveEvent.boundary, CurveEvent.bounds, CurveEvent.fan_start, CurveEvent.fan_end)
    go = (record.num_segments > before[1]) & among(_last_label(record).event, *ends) & ~record.full
    point = end.point._replace(tangent=-end.point.tangent, normal=-end.point.normal)
    counts = dense.select(go, before, (record.num_points, record.num_segments))
    launch = end._replace(point=point, trend=-end.trend, go=go)
    return launch, record._replace(num_points=counts[0], num_segments=counts[1])


def _all_branches(
    path: Jumps, local: Callable, count: Index | int, detached: Flag, record: Record
) -> Record:
    """Record the branches that `local(index, record)` launches, then any that a search finds."""
    since = record.num_points

    def branch(index: Index, state: tuple[_Launch, tuple[Index, Index], Record]) -> tuple:
        last, before, record = state
        seed, second = jnp.divmod(index - count, 2)
        stage = jnp.where(index < count, 0, 1 + second)
        back, rewound = _turned_back(last, record, before)
        launch = lax.switch(
            stage,
            [
                lambda: local(index, record),
                lambda: _search(path, seed, record, since),
                lambda: back,
            ],
        )
        counts = [(r.num_points, r.num_segments) for r in (rewound, record)]
        before = dense.select(stage == 2, *counts)
        last, record = _trace(
            path, launch, record._replace(num_points=before[0], num_segments=before[1])
        )
        return last, before, record

    zero, nowhere = jnp.zeros(()), Point.at(jnp.append(path.setting.start, 0.0))
    blank = _Launch(nowhere, zero, zero, jnp.zeros((), int), jnp.asarray(False))
    total = count + jnp.where(detached & (path.setting.start.size > 1), 2 * _SEEDS, 0)
    return lax.fori_loop(0, total, branch, (blank, (since, record.num_segments), record))[2]


def hugoniot(setting: Setting, here: Node, family: Index, record: Record, whole: Flag) -> Record:
    """Record the branch of one family through the start or, if `whole`, the entire locus."""
    path = Jumps(setting, speed_unit(here), jnp.zeros(()), jnp.asarray(False))

    def local(index: Index, record: Record) -> _Launch:
        rank = jnp.where(whole, index // 6, family)
        at = node(setting.law, here.X, rank, here.tangent)
        heading, exists = headings(setting, at, rank).get(index % 6)
        leaving = depart(setting, at, rank, heading)
        point, step = path.begin(leaving, path.parameter(leaving.at.speed))
        trend = 1.0 * (leaving.kind == CurveKind.fan) - (leaving.kind == CurveKind.shock)
        # A loop that has come back to the start along this heading is already drawn.
        drawn = _returns(record, heading)
        go = exists & (leaving.kind != CurveKind.none) & ~drawn
        return _Launch(point, step, trend, rank, go)

    return _all_branches(
        path, local, jnp.where(whole, 6 * setting.law.num_speeds, 6), whole, record
    )


def _returns(record: Record, heading: State) -> Flag:
    """Whether some recorded branch closed by arriving against `heading`."""

    def check(index: Index, found: Flag) -> Flag:
        label = Label(*dense.pick(record.labels, index))
        size = heading.size
        chord = record.row(label.stop - 2, size).X - record.row(label.stop - 1, size).X
        along = dense.dot(dense.unit(chord), heading) > 0.99
        return found | ((label.event == CurveEvent.closed) & along)

    return lax.fori_loop(0, record.num_segments, check, jnp.asarray(False))


def composite(
    setting: Setting, here: Node, family: Index, record: Record, detached: Flag
) -> Record:
    """Record each fan from the start, followed by the jumps that are sonic at its points."""

    def jumps(fan: Fan, end: Ending, record: Record, go: Flag) -> Record:
        last = end.point.at
        turns = among(end.event, CurveEvent.inflection, CurveEvent.coincidence)
        bases = fan._replace(length=fan.length - turns * jnp.minimum(_SPARED, fan.length / 10))
        path = Jumps(setting, speed_unit(last), jnp.zeros(()), jnp.asarray(True), bases, record)

        def local(_: Index, __: Record) -> _Launch:
            at = node(setting.law, last.X, family, last.tangent)
            leaving = depart(setting, at, family, last.tangent)
            point, step = path.begin(leaving, fan.length)
            starts = go & turns & (leaving.kind == CurveKind.shock)
            return _Launch(point, jnp.minimum(step, fan.length), -jnp.ones(()), family, starts)

        return _all_branches(path, local, 1, go & detached, record)

    return _each_fan(setting, here, family, record, jumps)
