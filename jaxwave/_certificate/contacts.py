"""A contact has no profile. It is admissible if states that all balance join its ends."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._characteristics.pencil import pencil
from .._numerics.dense import TINY, dot, largest, matmul, norm, solve
from .._types import Flag, Index, Scalar, State
from .answer import Wave
from .record import LIMIT, relative

# The longest step, as a share of the contact. It avoids any symmetry.
_LONGEST = 0.19
_SHORTEST = 1e-5
_MAX_STEPS = 400
_CORRECTIONS = 8


class _Trail(NamedTuple):
    X: State
    step: Scalar
    residual: Scalar
    steps: Index


def connection(wave: Wave, bends: Flag) -> Scalar:
    """The worst imbalance on a way from one end to the other, and one if none is found.

    The way is straight, unless it `bends`: the contacts of a repeated speed fill a surface, and
    each step toward the far end is then brought back to that. Every smooth piece is sampled.
    """
    law, left, right, speed = wave.law, wave.left, wave.right, wave.edges[0]
    level = left.at.F - speed * left.at.G
    stiffness = jnp.maximum(left.stiffness(speed), right.stiffness(speed))
    capacity = jnp.sum(jnp.abs(left.at.B) + jnp.abs(right.at.B), axis=1)
    allowance = left.rounding(speed) + right.rounding(speed) + wave.slip * stiffness
    allowance += wave.slack * capacity * wave.strength
    weight = 1 / (wave.strength * stiffness + allowance / LIMIT + TINY)

    def project(carry: tuple[State, Scalar, Index]) -> tuple[State, Scalar, Index]:
        """One step of Gauss and Newton, to the nearest state that balances."""
        X, _, count = carry
        at = pencil(law, X)
        excess = at.F - speed * at.G - level
        residual = relative(jnp.abs(excess), wave.strength * stiffness, allowance)
        J = (at.A - speed * at.B) * weight[:, None]
        gram = matmul(J, J.T)
        ridge = (1e-9 * largest(gram) + TINY) * np.eye(law.size)
        moved = lax.cond(
            bends & (residual > LIMIT),
            lambda: X - dot(J.T, solve(gram + ridge, weight * excess)),
            lambda: X,
        )
        return moved, residual, count + 1

    def balanced(X: State) -> tuple[State, Scalar]:
        def unsettled(carry: tuple[State, Scalar, Index]) -> Flag:
            return (carry[1] > LIMIT) & (carry[2] < jnp.where(bends, _CORRECTIONS, 1))

        return lax.while_loop(unsettled, project, (X, jnp.ones(()), jnp.asarray(0)))[:2]

    def turns(X: State, Y: State) -> Flag:
        at = lax.map(lambda X: pencil(law, X), jnp.stack([X, Y]))
        before, after = at.A - speed * at.B
        return jnp.any(norm(after - before) > 0.7 * norm(before) + 1e3 * allowance)

    def advance(trail: _Trail) -> _Trail:
        ahead = right.X - trail.X
        share = jnp.minimum(trail.step / norm(ahead), 1.0)
        if law.branches:
            # Just past the next kink; the step's middle then lies within the piece before it.
            kink = law.crossing(trail.X, trail.X + share * ahead)[0]
            share *= jnp.minimum(jnp.where(kink == 0.5, 1.0, kink + 0.02), 1.0)
        goals = trail.X + share * np.array([[0.5], [1.0]]) * ahead
        points, residuals = lax.map(balanced, goals)
        length = share * norm(ahead)
        good = (jnp.max(residuals) <= LIMIT) & (jnp.max(norm(points - goals)) <= length)
        good &= norm(right.X - points[1]) <= norm(ahead) - 0.02 * length
        # A surface can end in a gap far narrower than a step, but its normal shows that coming.
        sudden = lax.cond(bends, lambda: turns(trail.X, points[1]), lambda: jnp.asarray(False))
        good &= ~sudden | (length < _SHORTEST * wave.strength)
        shorter = jnp.where(bends, length / 3, 0.0)
        return _Trail(
            jnp.where(good, points[1], trail.X),
            jnp.where(good, jnp.minimum(2 * trail.step, _LONGEST * wave.strength), shorter),
            jnp.maximum(trail.residual, jnp.where(good, jnp.max(residuals), 0.0)),
            trail.steps + 1,
        )

    def arrived(trail: _Trail) -> Flag:
        return norm(right.X - trail.X) <= _SHORTEST * wave.strength

    def underway(trail: _Trail) -> Flag:
        moving = trail.step > 0.1 * _SHORTEST * wave.strength
        return ~arrived(trail) & moving & (trail.steps < _MAX_STEPS)

    start = _Trail(left.X, _LONGEST * wave.strength, jnp.zeros(()), jnp.asarray(0))
    trail = lax.while_loop(underway, advance, start)
    return jnp.where(arrived(trail), trail.residual, 1.0)
