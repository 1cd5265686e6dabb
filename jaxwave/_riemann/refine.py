"""Newton's method on a chain's equations, in the least-squares sense.

Each wave involves only its two states, so the matrix is block bidiagonal and one sweep factors it.
Least squares lets the count of equations be generous: a contact of a repeated speed, a shock along
an invariant line and a fan out of a vertex all satisfy some of theirs for free.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._characteristics.scaling import move_inside
from .._numerics import dense
from .._numerics.dense import TINY, largest, pick, put, select
from .._types import Flag, Index, Scalar
from . import kinks
from .accuracy import Accuracy, Context, accuracy_for
from .chain import Chain
from .equations import EXTRA_ROWS, linearise, value_and_jacobian

# Below this strength the mean of the two eigenvalues is a better speed than the balance gives.
WEAK = 1e-5
_MAX_ITERATIONS = 16
# The longest correction: the equations are nonlinear on the scale of the coordinates.
_TRUST = 0.5
# After a correction this small, the error of rough equations is all that is left.
_CLOSE = 1.5e-3
# A logarithm that must change by more than this moves before the other variables.
_FAR = 1.5
# Levenberg and Marquardt's damping, per unit of residual, so that it fades at a root.
_DAMPING = 0.1
# The change that is assumed before the first. A thorough solve is accurate even at this one.
_UNKNOWN = 0.1
# The further iterations for which a thorough solve bears with slow progress.
_GRACE = 5
# A state may be on a kink while it is within this share of the last change of it.
_BLUR = 0.1


class Linearisation(NamedTuple):
    rows: Float[Array, "waves n+3 2*n+2"]
    noise: Scalar
    out_of_steps: Flag
    unstable: Bool[Array, " waves"]


def no_equations(chain: Chain) -> Linearisation:
    size = chain.left.size
    rows = jnp.zeros((chain.capacity, size + EXTRA_ROWS, 2 * size + 2))
    return Linearisation(rows, jnp.zeros(()), jnp.asarray(False), jnp.zeros(chain.capacity, bool))


def linearise_chain(
    context: Context,
    chain: Chain,
    level: Accuracy,
    weak: Scalar | float,
    expand: Callable = value_and_jacobian,
) -> Linearisation:
    size = context.law.size

    def add(i: Index, total: Linearisation) -> Linearisation:
        block = linearise(context, chain.wave(i), level, weak, expand)
        rows = block.rows
        if kinks.count(context.law):
            # The law of the wave's own side, carried on to where its states are.
            left, right = pick(chain.links.inward, i)
            moved = dense.dot(rows[:, :size], left) + dense.dot(rows[:, size + 1 : -1], right)
            rows -= moved[:, None] * np.eye(2 * size + 2)[-1]
        return Linearisation(
            put(total.rows, i, rows),
            total.noise + block.noise,
            total.out_of_steps | block.out_of_steps,
            put(total.unstable, i, block.unstable),
        )

    return lax.fori_loop(0, chain.count, add, no_equations(chain))


class Step(NamedTuple):
    states: Float[Array, "waves+1 n k"]
    speeds: Float[Array, "waves k"]  # in units of the typical speed
    misfit: Scalar  # what is left of the residual


def least_squares(
    matrix: Float[Array, "waves rows 2*n+1"],
    residual: Float[Array, "waves rows k"],
    count: Index,
    shifts: Float[Array, "2 n k"],
    free: Bool[Array, " n"] | np.ndarray,
    damping: Scalar | float,
) -> Step:
    """The change that cancels each residual when the end states move by `shifts`.

    The `free` entries of the right state are unknowns, and ignore their shifts.
    """
    capacity, _, width = matrix.shape
    size, sides = width // 2, residual.shape[-1]
    ridge = damping * np.eye(size + 1, width + sides, size)

    def eliminate(i: Index, carry: tuple[Array, Array, Scalar]) -> tuple[Array, Array, Scalar]:
        factors, known, misfit = carry
        given = jnp.concatenate(
            [jnp.full(size, i == 0), jnp.zeros(1, bool), (i == count - 1) & ~free]
        )
        shift = jnp.concatenate([shifts[0], jnp.zeros((1, sides)), shifts[1]]) * given[:, None]
        rows = pick(matrix, i)
        rhs = -pick(residual, i) - dense.matmul(rows, shift)
        rows = jnp.concatenate([jnp.where(given, 0.0, rows), rhs], axis=1)
        upper = dense.triangularise(jnp.concatenate([known, rows, ridge]), width + 1)
        about_next = upper[size + 1 : width]
        known = jnp.concatenate(
            [about_next[:, size + 1 : width], jnp.zeros((size, size + 1)), about_next[:, width:]],
            axis=1,
        )
        return put(factors, i, upper[:width]), known, jnp.maximum(misfit, upper[width, width])

    # A given entry has a zero column, so these rows and the ridge leave its unknown at zero.
    start = jnp.zeros((capacity, width, width + sides)), jnp.eye(size, width + sides), jnp.zeros(())
    factors, _, misfit = lax.fori_loop(0, count, eliminate, start)

    def substitute(j: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        states, speeds = carry
        i = count - 1 - j
        upper = pick(factors, i)
        # Only the last wave solves for its right state; the others are given it by their neighbour.
        settled = jnp.concatenate([np.eye(size, width, size + 1), pick(states, i + 1)], axis=1)
        upper = jnp.concatenate([upper[: size + 1], jnp.where(j == 0, upper[size + 1 :], settled)])
        unknowns = dense.back_substitute(upper[:, :width], upper[:, width:])
        states = put(put(states, i, unknowns[:size]), i + 1, unknowns[size + 1 :])
        return states, put(speeds, i, unknowns[size])

    blank = jnp.zeros((capacity + 1, size, sides)), jnp.zeros((capacity, sides))
    states, speeds = lax.fori_loop(0, count, substitute, blank)
    states = put(states, 0, shifts[0])
    states = put(states, count, jnp.where(free[:, None], pick(states, count), shifts[1]))
    return Step(states, speeds, misfit)


def _weakest_tied(chain: Chain) -> Scalar:
    """Such a wave is as nonlinear as a strong one, on the scale of its own strength."""
    return jnp.min(jnp.where(chain.tied, chain.strengths, jnp.inf))


class Refined(NamedTuple):
    chain: Chain
    arrived: Flag  # whether the end states are the data
    converged: Flag  # roughly on the way, and to full accuracy on arrival
    failed: Flag
    change: Scalar  # the last one
    iterations: Index
    equations: Linearisation  # at the last iteration
    left_over: Scalar  # the error that further iterations would remove


def unrefined(chain: Chain) -> Refined:
    no, change = jnp.asarray(False), jnp.asarray(_UNKNOWN)
    return Refined(chain, no, no, no, change, jnp.asarray(0), no_equations(chain), change)


def _corrected(context: Context, chain: Chain, step: Step, share: Scalar) -> Chain:
    def admit(i: Index, states: Array) -> Array:
        return put(states, i, move_inside(context.law, pick(states, i)))

    states = lax.fori_loop(0, chain.count + 1, admit, chain.states + share * step.states[..., 0])
    speed = chain.links.speed + share * context.speed * step.speeds[:, 0]
    moved = chain._replace(links=chain.links._replace(speed=speed)).with_states(states)
    return select(jnp.isfinite(largest(states)), moved, chain)


def _left_over(last: Refined, change: Scalar) -> Scalar:
    """With quadratic convergence, the error that is left follows from the last two changes."""
    return change * jnp.minimum(1.0, 10 * change / (last.change + TINY))


def _settled(
    context: Context, last: Refined, step: Step, equations: Linearisation
) -> tuple[Flag, Flag]:
    """Whether the iteration has converged roughly, and to full accuracy."""
    change, noise = largest(step.states), 30 * equations.noise
    left_over = _left_over(last, change)
    enough = jnp.minimum(1e-3 * context.contrast, 0.01 * _weakest_tied(last.chain) + 1e-6)
    rough = (left_over < enough) & (step.misfit < 3e-4)
    stalled = (change > 0.3 * last.change) & (change < 1e-6 + noise)
    # The integration's own error counts too, once it is all that moves the states.
    floor = jnp.where(change < 3e-8, 10 * accuracy_for(True).step, 1e-14)
    stalled &= largest(equations.rows[..., -1]) < floor + noise
    return rough, ((left_over < 3e-11) | stalled) & (step.misfit < 1e-9 + noise)


def _hopeless(last: Refined, step: Step, grace: Index | int) -> Flag:
    change = largest(step.states)
    diverging = (last.iterations >= 4 + grace) & (change > 0.9 * last.change) & (change > 1e-4)
    inconsistent = (last.iterations >= 2 + grace) & (step.misfit > 1e-6 + 10 * change)
    # At a multiple root, as where a phase stops moving, convergence is steady but only linear.
    steady = last.arrived & (change < 0.8 * last.change)
    tired = last.iterations + 1 >= jnp.where(steady, 4 * _MAX_ITERATIONS, _MAX_ITERATIONS)
    return ~jnp.isfinite(change) | diverging | inconsistent | tired


def refine(
    context: Context, chain: Chain, ends: Array, reach: Scalar, thorough: Flag | bool = False
) -> Refined:
    """Move the chain's end states toward `ends`, changing no state by more than `reach`, and solve.

    With no reach the end states stay, and the chain need not be near a solution. A `thorough`
    solve integrates accurately sooner, gives up later, and follows unstable fans the other way.
    """
    law = context.law
    free = law.is_algebraic
    current = jnp.stack([chain.left, chain.right])
    shifts = jnp.where(np.stack([np.zeros_like(free), free]), 0.0, ends - current)
    there = largest(shifts) < 1e-12
    # Densities and pressures move first. Velocities that drew apart while sound is still slow would
    # open a vacuum on the way.
    detour = largest(shifts * law.is_logarithmic) > _FAR
    shifts = jnp.where(detour, shifts * law.is_logarithmic, shifts)

    def iterate(s: Refined) -> Refined:
        predicting = (s.iterations == 0) & (reach > 0) & ~there
        full = s.arrived & (s.change < jnp.where(thorough, 1.1 * _UNKNOWN, _CLOSE))
        weak = jnp.where(s.change < _CLOSE, WEAK, jnp.minimum(0.2 * s.change, 0.02))
        equations = linearise_chain(context, s.chain, accuracy_for(full, context.contrast), weak)
        matrix, residual = equations.rows[..., :-1], equations.rows[..., -1:]
        damping = 1e-11 + _DAMPING * context.contrast * largest(residual) + 1e-8 * predicting
        shift = jnp.where(predicting, shifts, 0.0)[..., None]
        step = least_squares(matrix, residual, s.chain.count, shift, free, damping)
        change = largest(step.states)
        share = jnp.minimum(1.0, jnp.where(predicting, reach, _TRUST) / (change + TINY))

        arrived = s.arrived | (predicting & (share == 1) & ~detour)
        rough, exact = _settled(context, s, step, equations)
        converged = ~predicting & jnp.where(arrived, exact & full & (weak == WEAK), rough)
        failed = _hopeless(s, step, _GRACE * thorough) & ~converged
        chain = _corrected(context, s.chain, step, share)
        progress = change * share, s.iterations + 1
        moved = Refined(
            chain, arrived, converged, failed, *progress, equations, _left_over(s, change)
        )
        # Each fan may be turned round once, and the iteration is then repeated.
        links = s.chain.links._replace(
            turned=s.chain.links.turned | (thorough & equations.unstable)
        )
        again = jnp.any(links.turned != s.chain.links.turned)
        return select(again, s._replace(chain=s.chain._replace(links=links)), moved)

    start = unrefined(chain)._replace(arrived=there)
    if not kinks.count(law):
        return lax.while_loop(lambda s: ~s.converged & ~s.failed, iterate, start)

    def iterate_and_look(s: Refined) -> Refined:
        # The first round only looks.
        s = lax.cond(
            s.iterations < 0, lambda: s._replace(iterations=jnp.asarray(0)), lambda: iterate(s)
        )
        blur = jnp.where(s.converged & s.arrived, 0.0, _BLUR * s.change)
        return s._replace(chain=kinks.one_sided(context, s.chain, blur))

    start = start._replace(iterations=jnp.asarray(-1))
    return lax.while_loop(lambda s: ~s.converged & ~s.failed, iterate_and_look, start)
