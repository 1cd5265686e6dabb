"""Liu's condition: no state on the Hugoniot branch between a shock's ends has a slower shock."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import Law, Pencil, deflate, gap, nonlinearity, pencil
from .._numerics import eigen
from .._numerics.dense import TINY, dot, largest, norm, pick, select, sign, solve
from .._types import Flag, Index, Scalar, State
from .answer import Wave
from .probe import ROUNDING, Probe

# The longest step is this share of the jump. Steps shorten wherever the speed could hide a dip.
_LONGEST = 1 / 8
_MAX_STEPS = 512
_CORRECTIONS = 6
# A contact's walk goes this share of the way to the coincidence that it sees ahead, and ends when
# that or its goal is within this share of its strength.
_CAUTION = 0.5
_NEAR = 2e-5
# The cosine of the most that its tangent may turn in a step.
_TURN = 0.95


class Branch(NamedTuple):
    """The Hugoniot branch of one end's family, up to the other end."""

    reached: Flag  # if not, the shock is on a detached branch
    dip: Scalar  # of the speed below the shock's, in units of what rounding explains
    slowest_at: State
    crowding: Scalar  # the largest |own speed - shock speed| / |other speed - shock speed|


class _Point(NamedTuple):
    X: State
    speed: Scalar
    tangent: State
    rate: Scalar  # of the speed along the tangent


class _Walk(NamedTuple):
    point: _Point
    step: Scalar
    branch: Branch
    ended: Flag
    steps: Index
    gap: Scalar  # between the branch's family and the next


def _correct(law: Law, base: Probe, last: _Point, step: Scalar, close: Scalar) -> tuple:
    """One step of pseudo-arclength continuation: the point, whether it converged, its pencil."""

    def newton(carry: tuple) -> tuple:
        point, _, _, count = carry
        at = pencil(law, point.X)
        jump = at.G - base.at.G
        top = jnp.concatenate([at.A - point.speed * at.B, -jump[:, None]], axis=1)
        matrix = jnp.concatenate([top, jnp.append(last.tangent, 0.0)[None]])
        residual = jnp.append(at.F - base.at.F - point.speed * jump, 0.0)
        both = solve(matrix, jnp.stack([-residual, np.eye(law.size + 1)[-1]], axis=1))
        tangent = both[:, 1] / norm(both[:-1, 1])
        new = _Point(point.X + both[:-1, 0], point.speed + both[-1, 0], tangent[:-1], tangent[-1])
        return new, norm(both[:-1, 0]), at, count + 1

    def unsettled(carry: tuple) -> Flag:
        return (carry[3] < 2) | ((carry[1] > close) & (carry[3] < _CORRECTIONS))

    guess = last._replace(X=last.X + step * last.tangent, speed=last.speed + step * last.rate)
    start = guess, step, base.at, jnp.asarray(0)
    point, change, at, _ = lax.while_loop(unsettled, newton, start)
    converged = (change <= close) & (norm(point.X - guess.X) < 0.3 * jnp.abs(step) + close)
    return point, converged, at


def _hidden_dip(start: _Point, stop: _Point, floor: Scalar, sense: Scalar) -> Scalar:
    """The share of a step to try instead, if the speed could pass below `floor` within it."""
    length = norm(stop.X - start.X)
    first, last = sense * length * start.rate, sense * length * stop.rate
    before, after = sense * start.speed - floor, sense * stop.speed - floor
    # Around a minimum the speed lies above both tangents. The step is cut to end on it.
    minimum = (first < 0) & (last > 0) & (before + first < 0) & (after - last < 0)
    # Elsewhere the trapezoidal rule shows whether the speed is as smooth as the step assumes.
    defect = jnp.abs(after - before - (first + last) / 2)
    rough = (defect > 0.5 * jnp.minimum(before, after)) & (defect > 0.1 * jnp.abs(after - before))
    share = jnp.where(minimum, jnp.clip(first / (first - last), 0.1, 0.9), jnp.where(rough, 0.5, 1))
    return jnp.where((before >= 0) & (after >= 0), share, 1.0)


def _speeds(law: Law, at: Pencil, wanted: Flag) -> Array:
    def found() -> Array:
        return eigen.spectrum(deflate(law, at)[0]).real

    return lax.cond(wanted, found, lambda: jnp.zeros(law.num_speeds))


def _warily(before: _Walk, after: _Walk, goal: State, near: Scalar, shortfall: Scalar) -> _Walk:
    """Shorten a contact's next step as a coincidence nears.

    There its curve turns back, and another may pass so near that a long step would change over.
    """
    closing = (before.gap - after.gap) / norm(after.point.X - before.point.X)
    room = jnp.where(closing > 0, _CAUTION * after.gap / closing, jnp.inf)
    reached = norm(after.point.X - goal) < near + 2 * shortfall
    return after._replace(
        step=jnp.minimum(after.step, room),
        branch=after.branch._replace(reached=reached),
        ended=after.ended | reached | (room < 0.1 * near),
    )


def follow_branch(wave: Wave, family: Index, sense: Scalar, contact: Flag) -> Branch:
    """Walk from the left state. With a negative `sense`, from the right, and negate the speeds."""
    law, shock_speed = wave.law, wave.edges[0]
    base, goal = select(sense > 0, (wave.left, wave.right.X), (wave.right, wave.left.X))
    (speed, right, *_), rate = nonlinearity(law, base.X, family)
    longest, close = _LONGEST * wave.strength, 1e-5 * wave.strength
    # On a kink itself, the last point could have the tangent of the other side.
    shortfall = 1e-3 * longest * law.branches
    fastest = jnp.maximum(largest(wave.left.speeds), largest(wave.right.speeds))
    slack = 30 * (wave.slack + wave.left.blur + wave.right.blur) + 1e-8 * jnp.abs(
        speed - shock_speed
    )
    # Next to a coincidence the corrector leaves more of an error in a contact's speed.
    slack += 1e-6 * fastest * contact

    def advance(walk: _Walk) -> _Walk:
        last, branch = walk.point, walk.branch
        ahead, distance = dot(goal - last.X, last.tangent) - shortfall, norm(goal - last.X)
        final = (ahead < 1.1 * walk.step) & (distance < 2 * walk.step + 2 * shortfall)
        # The far side of a narrow loop is near too.
        final &= ~contact | (ahead + shortfall > _TURN * distance)
        step = jnp.where(final, ahead, walk.step)
        point, converged, at = _correct(law, base, last, step, close)
        allowance = slack + ROUNDING * fastest * (1 + largest(base.X)) / norm(point.X - base.X)
        dip = sense * (shock_speed - point.speed) / allowance
        lowest = select(dip > branch.dip, (dip, point.X), branch[1:3])
        speeds = _speeds(law, at, contact | (law.num_speeds == 2))
        own, apart = pick(speeds, family), gap(speeds, family)
        crowding = jnp.maximum(branch.crowding, jnp.abs(own - shock_speed) / (apart + TINY))
        reached = final & (norm(point.X - goal) < 1e-2 * longest)
        found = Branch(reached, *lowest, crowding)  # type: ignore[call-arg]
        moved = _Walk(point, jnp.minimum(2 * walk.step, longest), found, final, walk.steps, apart)
        if law.num_speeds > 1:
            near = _NEAR * wave.strength
            moved = select(contact, _warily(walk, moved, goal, near, shortfall), moved)
        share = _hidden_dip(last, point, sense * shock_speed - allowance, sense)
        share = jnp.where((branch.dip > 1) | (jnp.abs(step) < 1e-9 * longest), 1.0, share)
        lost = ~converged | (contact & (dot(point.tangent, last.tangent) < _TURN))
        shorter = jnp.where(lost, walk.step / 2, share * jnp.abs(step))
        stuck = walk._replace(step=shorter, ended=lost & (walk.step < 1e-3 * longest))
        return select(lost | (share < 1), stuck, moved)._replace(steps=walk.steps + 1)

    turn = sign(dot(right, goal - base.X))
    first = _Walk(
        _Point(base.X, speed, turn * right, turn * rate / 2),
        jnp.where(contact, longest / 16, longest),
        Branch(jnp.asarray(False), jnp.asarray(-jnp.inf), base.X, jnp.zeros(())),
        jnp.asarray(False),
        jnp.asarray(0),
        jnp.zeros(()),
    )
    # A rotation can be far longer than its chord.
    most = jnp.where(contact, _MAX_STEPS, _MAX_STEPS // 4)
    return lax.while_loop(lambda w: ~w.ended & (w.steps < most), advance, first).branch
