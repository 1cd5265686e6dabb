"""A self-similar viscous solution, sharp enough to show the structure of the exact one.

It solves Dafermos's regularisation `F' - xi G' = eps (D G')'`, whose layers are the travelling
waves of the admissibility rule. Newton's method follows it as `eps` falls, on a mesh that moves
into the layers. Every loop is over single nodes: a kernel cannot hold operations on long arrays.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._characteristics.pencil import Law, Pencil, deflate, evolution_matrix, pencil
from .._characteristics.scaling import move_inside
from .._numerics import eigen
from .._numerics.dense import TINY, dot, largest, matmul, norm, pick, put, solve
from .._types import Flag, Index, Matrix, Scalar, State
from .accuracy import Context

CELLS = 224
_MAX_ITERATIONS = 150
# In squared speeds. With more, diffusion alone could drive an algebraic variable through zero.
_FIRST_EPS = 0.04
# The longest change of a node in one iteration, and the change under which `eps` may fall.
_TRUST = 0.15
_SETTLED = 0.06
# A cell may be wider than another by this share of the distance between them.
_GRADING = 0.4


class Layers(NamedTuple):
    xi: Float[Array, " nodes"]
    X: Float[Array, "nodes n"]
    speeds: Float[Array, "nodes m"]
    eps: Scalar
    length: Scalar  # of the path in state space


class _Node(NamedTuple):
    xi: Scalar
    at: Pencil
    inverse: Matrix  # of the evolution matrix
    viscosity: Matrix
    speeds: Array


class _Face(NamedTuple):
    """`F - xi G - eps D G'` between two nodes, and its derivatives by each."""

    xi: Scalar
    flux: State
    by_left: Matrix
    by_right: Matrix


def _node(law: Law, xi: Scalar, X: State) -> _Node:
    at = pencil(law, X)
    inverse = solve(evolution_matrix(law, at), jnp.eye(law.size))
    speeds = eigen.spectrum(deflate(law, at)[0]).real
    return _Node(xi, at, inverse, law.system.D(law.state(X), law.args), speeds)


def _face(law: Law, left: _Node, right: _Node, eps: Scalar) -> _Face:
    xi, diffusion = (left.xi + right.xi) / 2, eps / (right.xi - left.xi)
    flux = [node.at.F - xi * node.at.G for node in (left, right)]
    slope = [node.at.A - xi * node.at.B for node in (left, right)]
    # Central differences would wiggle in wide cells. Leaning upwind in proportion to each relative
    # speed stops that, and does not smear a fan, whose own relative speed is zero.
    fastest = jnp.maximum(largest(left.speeds - xi), largest(right.speeds - xi)) + TINY
    weight = jnp.maximum(0.0, 1 - 2 * diffusion / fastest) / fastest
    weight = jnp.where(law.is_algebraic, 1.0, weight)[:, None]
    lean = sum(
        matmul(a, weight * node.inverse) for a, node in zip(slope, (left, right), strict=True)
    )
    from_left, from_right = np.eye(law.size) / 2 + lean / 4, np.eye(law.size) / 2 - lean / 4
    D = diffusion * (left.viscosity + right.viscosity) / 2
    return _Face(
        xi,
        dot(from_left, flux[0]) + dot(from_right, flux[1]) - dot(D, right.at.G - left.at.G),
        matmul(from_left, slope[0]) + matmul(D, left.at.B),
        matmul(from_right, slope[1]) - matmul(D, right.at.B),
    )


def _newton(law: Law, layers: Layers) -> tuple[Array, Scalar, Array]:
    """The change of each node, the largest of them, and the speeds, by block elimination."""
    size = law.size

    def eliminate(j: Index, carry: tuple) -> tuple:
        node, before, table, speeds = carry
        following = _node(law, pick(layers.xi, j), pick(layers.X, j))
        after = _face(law, node, following, layers.eps)
        width, known = after.xi - before.xi, pick(table, j - 2)
        coupled = matmul(before.by_left, known)
        diagonal = after.by_left - before.by_right + width * node.at.B + coupled[:, :size]
        residual = after.flux - before.flux + width * node.at.G + coupled[:, size]
        row = solve(diagonal, jnp.concatenate([after.by_right, residual[:, None]], axis=1))
        table = put(table, j - 1, jnp.where(j > 1, row, 0.0))
        return following, after, table, put(speeds, j, following.speeds)

    node = jax.tree.map(jnp.zeros_like, jax.eval_shape(_node, law, layers.xi[0], layers.X[0]))
    face = _Face(node.xi, node.at.F, node.at.A, node.at.A)
    start = node, face, jnp.zeros((CELLS + 1, size, size + 1)), layers.speeds
    _, _, table, speeds = lax.fori_loop(0, CELLS + 1, eliminate, start)

    def substitute(k: Index, carry: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        changes, worst = carry
        j = CELLS - 1 - k
        change = -dot(pick(table, j), jnp.append(pick(changes, j + 1), 1.0))
        return put(changes, j, change), jnp.maximum(worst, largest(change))

    unchanged = jnp.zeros_like(layers.X), jnp.zeros(())
    return *lax.fori_loop(0, CELLS - 1, substitute, unchanged), speeds


def _cell_density(layers: Layers) -> tuple[Array, Scalar]:
    """The running count of the cells that each stretch deserves, and the path's length."""
    xi, X = layers.xi, layers.X
    extent = xi[-1] - xi[0]

    def grade(k: Index, carry: tuple[Array, Scalar, Scalar]) -> tuple[Array, Scalar, Scalar]:
        # Once to the right and once back, each time limiting how fast cells may grow.
        sizes, limit, length = carry
        j = jnp.where(k < CELLS, k, 2 * CELLS - 1 - k)
        width, amplitude = pick(xi, j + 1) - pick(xi, j), norm(pick(X, j + 1) - pick(X, j))
        wanted = 1 / (CELLS * (0.5 * amplitude / (width * layers.length) + 0.25 / extent))
        size = jnp.minimum(jnp.minimum(wanted, pick(sizes, j)), limit + _GRADING * width / 2)
        return put(sizes, j, size), size + _GRADING * width / 2, length + amplitude / 2

    sizes, _, length = lax.fori_loop(
        0, 2 * CELLS, grade, (jnp.full(CELLS, extent), extent, 0.0 * extent)
    )

    def accumulate(j: Index, counts: Array) -> Array:
        return put(
            counts, j + 1, pick(counts, j) + (pick(xi, j + 1) - pick(xi, j)) / pick(sizes, j)
        )

    return lax.fori_loop(0, CELLS, accumulate, jnp.zeros(CELLS + 1)), length


def _remesh(law: Law, layers: Layers) -> Layers:
    counts, length = _cell_density(layers)
    # Going only part of the way keeps the mesh from swinging with the solution.
    counts = 0.6 * counts / counts[-1] * CELLS + 0.4 * np.arange(CELLS + 1)

    def place(i: Index, carry: tuple[Index, Array, Array]) -> tuple[Index, Array, Array]:
        j, xi, X = carry
        j = lax.while_loop(
            lambda j: (pick(counts, j + 1) < i) & (j < CELLS - 1), lambda j: j + 1, j
        )
        share = (i - pick(counts, j)) / (pick(counts, j + 1) - pick(counts, j))
        point, state = ((1 - share) * pick(x, j) + share * pick(x, j + 1) for x in layers[:2])
        return j, put(xi, i, point), put(X, i, move_inside(law, state))

    _, xi, X = lax.fori_loop(1, CELLS, place, (jnp.asarray(0), layers.xi, layers.X))
    X = put(X, CELLS, jnp.where(law.is_algebraic, X[-2], X[-1]))
    return layers._replace(xi=xi, X=X, length=length + TINY)


def _widen(layers: Layers) -> Layers:
    """Keep the ends of the mesh clear of every speed."""

    def extend(j: Index, bounds: Array) -> Array:
        speeds = pick(layers.speeds, j)
        return jnp.maximum(bounds, jnp.stack([-speeds[0], speeds[-1]]))

    bounds = lax.fori_loop(0, CELLS + 1, extend, jnp.full(2, -jnp.inf))
    bounds = jnp.maximum(bounds + 0.1 * jnp.sum(bounds), jnp.stack([-layers.xi[0], layers.xi[-1]]))
    return layers._replace(xi=put(put(layers.xi, 0, -bounds[0]), CELLS, bounds[1]))


class _Descent(NamedTuple):
    layers: Layers
    settled: Layers  # the last that Newton's method had converged on
    lost: Flag  # whether it never has
    done: Flag
    iterations: Index


def sharpen(context: Context, ends: Array, sharpness: Scalar) -> Layers:
    """The solution for `eps = (sharpness * the extent of the mesh)^2`, or as near as it gets."""
    law = context.law

    def iterate(s: _Descent) -> _Descent:
        layers = _remesh(law, s.layers)
        changes, change, speeds = _newton(law, layers)
        X = layers.X + changes * jnp.minimum(1.0, _TRUST / change)
        layers = _widen(layers._replace(X=X, speeds=speeds))
        goal = (sharpness * (layers.xi[-1] - layers.xi[0])) ** 2
        settled = change < _SETTLED
        fall = jnp.where(settled, jnp.clip(0.45 + 6 * change, 0.5, 0.8), 1.0)
        # The data can hide faster speeds. Until it first settles, `eps` keeps up with those.
        ample = jnp.maximum(layers.eps, _FIRST_EPS * (layers.xi[-1] - layers.xi[0]) ** 2 / 4)
        layers = layers._replace(eps=jnp.where(s.lost & ~settled, ample, layers.eps))
        done = ((layers.eps <= goal) & (change < 0.01)) | ~jnp.isfinite(change)
        kept = lax.cond(settled, lambda: layers, lambda: s.settled)
        layers = layers._replace(eps=jnp.maximum(layers.eps * fall, goal))
        return _Descent(layers, kept, s.lost & ~settled, done, s.iterations + 1)

    share = np.linspace(0.0, 1.0, CELLS + 1)
    start = Layers(
        context.speed * (share - 0.5),
        ends[0] + share[:, None] * (ends[1] - ends[0]),
        jnp.zeros((CELLS + 1, law.num_speeds)),
        _FIRST_EPS * context.speed**2,
        norm(ends[1] - ends[0]),
    )
    descent = _Descent(start, start, jnp.asarray(True), jnp.asarray(False), jnp.asarray(0))
    return lax.while_loop(
        lambda s: ~s.done & (s.iterations < _MAX_ITERATIONS), iterate, descent
    ).settled
