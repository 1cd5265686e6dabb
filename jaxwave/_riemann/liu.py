"""Liu's condition: no state on the Hugoniot branch between a shock's ends has a slower shock."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import Law, Pencil, deflate, gap, nonlinearity, pencil
from .._numerics import eigen
from .._numerics.dense import TINY, dot, norm, pick, select, sign, solve
from .._types import Flag, Index, Scalar, State
from .chain import Wave

# Cubic interpolation between this many points finds a dip to about 1e-5 of the range of speeds.
# Scalar laws get more, since they are cheap and often have many inflections.
_POINTS = 8
_SCALAR_POINTS = 64
_CORRECTIONS = 6
# A contact's walk goes this share of the way to the coincidence that it sees ahead, and ends when
# that or its goal is within this share of its strength.
_CAUTION = 0.5
_NEAR = 2e-5
# The cosine of the most that its tangent may turn in a step.
_TURN = 0.95
_BETWEEN = np.linspace(0.0, 1.0, 17)[1:]


class Branch(NamedTuple):
    """The Hugoniot branch of the left state's family, up to the right state."""

    reached: Flag  # if not, the shock is on a detached branch
    slowest: Scalar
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


def _correct(law: Law, wave: Wave, base: tuple[State, State], last: _Point, step: Scalar) -> tuple:
    """One step of pseudo-arclength continuation: the point, whether it converged, its pencil."""
    close = 1e-5 * wave.strength

    def newton(carry: tuple) -> tuple:
        point, _, _, count = carry
        at = pencil(law, point.X)
        jump = at.G - base[1]
        top = jnp.concatenate([at.A - point.speed * at.B, -jump[:, None]], axis=1)
        matrix = jnp.concatenate([top, jnp.append(last.tangent, 0.0)[None]])
        residual = jnp.append(at.F - base[0] - point.speed * jump, 0.0)
        both = solve(matrix, jnp.stack([-residual, np.eye(law.size + 1)[-1]], axis=1))
        tangent = both[:, 1] / norm(both[:-1, 1])
        new = _Point(point.X + both[:-1, 0], point.speed + both[-1, 0], tangent[:-1], tangent[-1])
        return new, norm(both[:-1, 0]), at, count + 1

    def unsettled(carry: tuple) -> Flag:
        return (carry[3] < 2) | ((carry[1] > close) & (carry[3] < _CORRECTIONS))

    guess = last._replace(X=last.X + step * last.tangent, speed=last.speed + step * last.rate)
    blank = Pencil(*base, *jnp.zeros((2, law.size, law.size)))
    point, change, at, _ = lax.while_loop(unsettled, newton, (guess, step, blank, jnp.asarray(0)))
    converged = (change <= close) & (norm(point.X - guess.X) < 0.3 * jnp.abs(step) + close)
    return point, converged, at


def _dip(start: _Point, stop: _Point) -> tuple[Scalar, State]:
    """The least speed between two points, by cubic Hermite interpolation."""
    length, t = norm(stop.X - start.X), _BETWEEN
    rise = stop.speed - start.speed
    first, last = length * start.rate - rise, length * stop.rate - rise
    # Where the curvature of the flux is unbounded, the rate at the start says nothing of the step.
    first = jnp.where(jnp.abs(first) > 4 * (jnp.abs(rise) + jnp.abs(last)), -last, first)
    bulge = (1 - t) * first - t * last
    speeds = start.speed + t * rise + t * (1 - t) * bulge
    return jnp.min(speeds), start.X + pick(jnp.asarray(t), jnp.argmin(speeds)) * (stop.X - start.X)


def _speeds(law: Law, at: Pencil, wanted: Flag) -> Array:
    def found() -> Array:
        return eigen.spectrum(deflate(law, at)[0]).real

    return lax.cond(wanted, found, lambda: jnp.zeros(law.num_speeds))


def _warily(before: _Walk, after: _Walk, wave: Wave, shortfall: Scalar) -> _Walk:
    """Shorten a contact's next step as a coincidence nears.

    There its curve turns back, and another may pass so near that a long step would change over.
    """
    closing = (before.gap - after.gap) / norm(after.point.X - before.point.X)
    room = jnp.where(closing > 0, _CAUTION * after.gap / closing, jnp.inf)
    reached = norm(after.point.X - wave.right) < _NEAR * wave.strength + 2 * shortfall
    return after._replace(
        step=jnp.minimum(after.step, room),
        branch=after.branch._replace(reached=reached),
        ended=after.ended | reached | (room < 0.1 * _NEAR * wave.strength),
    )


def follow_branch(law: Law, wave: Wave, sense: Scalar, slack: Scalar, contact: Flag) -> Branch:
    """Walk from the left state. With a negative `sense`, from the right, and negate the speeds."""
    start, stop = select(sense > 0, (wave.left, wave.right), (wave.right, wave.left))
    wave = wave._replace(left=start, right=stop)
    (speed, right, *_), rate = nonlinearity(law, start, wave.left_family)
    points = _POINTS if law.size > 1 else _SCALAR_POINTS
    longest = wave.strength / points
    # On a kink itself, the last point could have the tangent of the other side.
    shortfall = jnp.where(jnp.any(wave.at_kinks), 1e-3 * longest, 0.0)
    base = law.flux(wave.left), law.accumulation(wave.left)

    def advance(walk: _Walk) -> _Walk:
        last, branch = walk.point, walk.branch
        ahead = dot(wave.right - last.X, last.tangent) - shortfall
        final = (ahead < 1.3 * walk.step) & (norm(wave.right - last.X) < 2 * walk.step)
        # The far side of a narrow loop is near too.
        final &= ~contact | (ahead + shortfall > _TURN * norm(wave.right - last.X))
        point, converged, at = _correct(law, wave, base, last, jnp.where(final, ahead, walk.step))
        ends = (p._replace(speed=sense * p.speed, rate=sense * p.rate) for p in (last, point))
        slowest, slowest_at = _dip(*ends)
        lowest = select(slowest < branch.slowest, (slowest, slowest_at), branch[1:3])
        crowding, apart = branch.crowding, walk.gap
        if law.num_speeds > 1:
            speeds = _speeds(law, at, contact | (law.num_speeds == 2))
            own, apart = pick(speeds, wave.left_family), gap(speeds, wave.left_family)
            crowding = jnp.maximum(crowding, jnp.abs(own - wave.speed) / (apart + TINY))
        reached = final & (norm(point.X - wave.right) < 1e-2 * longest)
        step = jnp.minimum(2 * walk.step, longest)
        moved = _Walk(point, step, Branch(reached, *lowest, crowding), final, walk.steps, apart)  # type: ignore[call-arg]
        if law.num_speeds > 1:
            moved = select(contact, _warily(walk, moved, wave, shortfall), moved)
        stuck = walk._replace(step=walk.step / 2, ended=walk.step < 1e-3 * longest)
        # A kink makes the cubic overshoot, so a dip must survive shorter steps to be believed.
        floor = jnp.minimum(sense * wave.speed, branch.slowest) - slack
        doubtful = (slowest < floor) & (sense * point.speed >= floor) & (walk.step > longest / 20)
        doubtful |= contact & (dot(point.tangent, last.tangent) < _TURN)
        return select(converged & ~doubtful, moved, stuck)._replace(steps=walk.steps + 1)

    turn = sign(dot(right, wave.right - wave.left))
    first = _Walk(
        _Point(wave.left, speed, turn * right, turn * rate / 2),
        jnp.where(contact, longest / 16, longest),
        Branch(jnp.asarray(False), jnp.asarray(jnp.inf), wave.left, jnp.zeros(())),
        jnp.asarray(False),
        jnp.asarray(0),
        jnp.zeros(()),
    )
    # A rotation can be far longer than its chord.
    most = jnp.where(contact, 64, 8) * points
    return lax.while_loop(lambda w: ~w.ended & (w.steps < most), advance, first).branch
