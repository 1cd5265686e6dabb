"""The curve functions as users call them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import Law
from .._characteristics.start import as_family, prepare
from .._kernel import differentiable_kernel
from .._numerics import dense
from .._results import RESULTS, first_failure, raise_on_failure
from .._system import System
from .._types import Args, Index, State
from . import branches, chain
from .curve import Curve, CurveEvent, Segments
from .inputs import Bounds, as_options, begin
from .setting import Label, Options, Record, Row, Setting


class _Plan(NamedTuple):
    """What is fixed when a curve is compiled."""

    draw: Callable  # (setting, node at the start, family, record, *switches) -> record
    keeps: str  # the last field of `Row` that `draw` reads or the user sees
    max_steps: int
    max_segments: int


class _Packed(NamedTuple):
    """A curve in two arrays. With more, a batch spends as long handing them over as computing."""

    rows: Array  # state, speed and base: of each point, then of each segment's end
    integers: Array  # the result, the numbers of points and of segments, then the labels


def _trace(
    plan: _Plan,
    bare: Law,
    U: State,
    family: Index,
    options: Options,
    *switches: Any,
) -> _Packed:
    setting, here, result = begin(bare.system, U, family, bare.args, options, *switches)

    def empty() -> Record:
        return Record.empty(plan.max_steps, plan.max_segments, Row.width(U.size, plan.keeps))

    valid = result == RESULTS.successful
    record = lax.cond(valid, lambda: plan.draw(setting, here, family, empty(), *switches), empty)
    return _pack(plan, setting, record, result)


def _pack(plan: _Plan, setting: Setting, record: Record, result: RESULTS) -> _Packed:
    num_points = jnp.minimum(record.num_points, plan.max_steps)
    num_segments = jnp.minimum(record.num_segments, plan.max_segments)
    labels = Label(*record.labels[:-1].T)
    used = jnp.arange(plan.max_segments) < num_segments
    # A segment that began in the spare row has no point.
    used &= labels.start < num_points
    labels = Label(*(jnp.where(used, column, 0) for column in labels))
    labels = labels._replace(stop=jnp.minimum(labels.stop, num_points))
    labels = labels._replace(margin=jnp.where(used, labels.margin, -1))
    result = first_failure(
        (result != RESULTS.successful, result),
        (record.out_of_points, RESULTS.max_steps_reached),
        (record.out_of_segments, RESULTS.max_segments_reached),
        (jnp.any(labels.event == CurveEvent.stalled), RESULTS.curve_stalled),
        (num_segments == 0, RESULTS.repeated_speed),
    )

    def copy(target: Index, source: Index, rows: Array) -> Array:
        row, law = record.row(source, setting.start.size), setting.law
        values = jnp.concatenate([law.state(row.X), row.speed[None], law.state(row.base)])
        return dense.put(rows, target, values)

    def copy_end(segment: Index, rows: Array) -> Array:
        last = dense.pick(jnp.asarray(labels.stop), segment) - 1
        return copy(plan.max_steps + segment, last, rows)

    rows = jnp.full((plan.max_steps + plan.max_segments, 2 * setting.start.size + 1), jnp.nan)
    rows = lax.fori_loop(0, num_points, lambda index, rows: copy(index, index, rows), rows)
    rows = lax.fori_loop(0, jnp.sum(used), copy_end, rows)
    totals = jnp.stack([jax.tree.leaves(result)[0], num_points, jnp.sum(used)])
    return _Packed(rows, jnp.concatenate([totals, *labels]))


def _unpack(plan: _Plan, U: State, packed: _Packed) -> Curve:
    def columns(rows: Array) -> tuple[Array, Array, Array]:
        return rows[:, : U.size], rows[:, U.size], rows[:, U.size + 1 :]

    (code, num_points, num_segments), labels = packed.integers[:3], packed.integers[3:]
    result = jax.tree.map(lambda old: code.astype(old.dtype), RESULTS.successful)
    points, ends = columns(packed.rows[: plan.max_steps]), columns(packed.rows[plan.max_steps :])
    segments = Segments(*labels.reshape(-1, plan.max_segments), *ends)  # type: ignore[call-arg]
    return Curve(result, U, *points, segments, num_points, num_segments)


@eqx.filter_jit
def _compiled(
    plan: _Plan, system: System, U: State, family: Index, args: Args, *rest: Any
) -> Curve:
    bare = Law(system, args, jnp.ones(U.size))
    return _unpack(plan, U, differentiable_kernel(_trace)(plan, bare, U, family, *rest))


def _draw(
    plan: _Plan,
    problem: tuple[System, Any, Any, Args],
    backward: Any,
    bounds: Bounds,
    rtol: Any,
    throw: bool,
    *switches: Any,
) -> Curve:
    system, start, family, args = problem
    system, U, args = prepare(system, start, args, "start")
    for name, value in (("max_steps", plan.max_steps), ("max_segments", plan.max_segments)):
        if not isinstance(value, int | np.integer) or value < 1:
            raise ValueError(f"`{name}` must be a positive integer, not {value!r}.")
    options = as_options(U, backward, bounds, rtol)
    curve = _compiled(plan, system, U, as_family(system, U, family), args, options, *switches)
    return raise_on_failure(curve, curve.result) if throw else curve


def rarefaction(
    system: System,
    start: Any,
    family: Any,
    args: Args = None,
    *,
    backward: Any = False,
    bounds: Bounds = None,
    rtol: Any = 1e-9,
    max_steps: int = 512,
    throw: bool = True,
) -> Curve:
    """The fan of one family from a state, up to an inflection, a coincidence or the boundary.

    There is one segment, whose end is `curve.segments.state[0]`. From an inflection or coincidence
    locus there may be several fans, and a linearly degenerate family gives a contact each way.

    Arguments:
        family: the rank of the speed at `start`, 0 for the slowest.
        backward: whether `start` is the right state of the wave, so that speeds fall along a fan.
        bounds: `(lower, upper)`, a box at which the curve ends; entries may be infinite. Where
            there is no bound, the curve ends at about ten times the size of the variable.
        rtol: the relative error allowed in each step along a fan.
        max_steps: the number of points that the result holds.
        throw: whether a failure raises `SolverError`, or is only reported in `curve.result`.
    """
    plan = _Plan(branches.rarefaction, "base", max_steps, 3)
    return _draw(plan, (system, start, family, args), backward, bounds, rtol, throw)


def hugoniot(
    system: System,
    start: Any,
    family: Any = None,
    args: Args = None,
    *,
    backward: Any = False,
    bounds: Bounds = None,
    max_steps: int = 2048,
    max_segments: int = 64,
    throw: bool = True,
) -> Curve:
    """The states that a jump joins to `start`, admissible or not, split at their sonic points.

    With a `family`, this is its branch through `start`. With `None` it is the whole locus: the
    branch of every family, then the detached ones. `backward` only changes which side is first.
    The other arguments are those of `rarefaction`.
    """
    plan = _Plan(branches.hugoniot, "position", max_steps, max_segments)
    problem = system, start, 0 if family is None else family, args
    return _draw(plan, problem, backward, bounds, 1e-9, throw, np.asarray(family is None))


def composite(
    system: System,
    start: Any,
    family: Any,
    args: Args = None,
    *,
    backward: Any = False,
    detached: bool = True,
    bounds: Bounds = None,
    rtol: Any = 1e-9,
    max_steps: int = 1024,
    max_segments: int = 32,
    throw: bool = True,
) -> Curve:
    """The fan from `start`, then the states reached from its points by a jump at their own speed.

    The local composite leaves the end of the fan, and is followed through folds, where it stops
    being admissible. If `detached`, the non-local ones follow, with family -1. `curve.bases` has
    the point of the fan for each jump. The other arguments are those of `rarefaction`.
    """
    plan = _Plan(branches.composite, "curvature", max_steps, max_segments)
    problem = system, start, family, args
    return _draw(plan, problem, backward, bounds, rtol, throw, np.asarray(detached, bool))


def wave_curve(
    system: System,
    start: Any,
    family: Any,
    args: Args = None,
    *,
    backward: Any = False,
    bounds: Bounds = None,
    rtol: Any = 1e-9,
    max_steps: int = 1024,
    max_segments: int = 32,
    throw: bool = True,
) -> Curve:
    """The states that one wave group of a family joins to `start`, by Liu's construction.

    Each branch is a chain of fans, shocks, composites and contacts, from `start` to the boundary.
    From an ordinary state, branch 0 begins with the fan and branch 1 with the shock. The arguments
    are those of `rarefaction`.
    """
    plan = _Plan(chain.wave_curve, "curvature", max_steps, max_segments)
    return _draw(plan, (system, start, family, args), backward, bounds, rtol, throw)
