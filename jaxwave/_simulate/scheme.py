"""Central differences and Heun's method for `G_t + F_x = eps (D G_x)_x`, in a moving frame.

`G` is what is stepped, so the scheme is conservative however well Newton's method recovers `U`.
Every array has its cells along the last axis, where XLA vectorises best.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._system import System, split_variables
from .._types import Args, Index, Scalar, State

Field = Float[Array, "n cells"]

# Newton's method for `U` stops far below the error of any grid that one can afford.
_TOLERANCE = 1e-7
# Or when the residual is the rounding error of `G`.
_ROUNDING = 1e-14
# Or when it is nothing beside the largest `G`: viscosity sends ahead tails as thin as 1e-300.
_NEGLIGIBLE = 1e-22
# Three or four are usual. A cell that needs more than this starts again from a neighbour's state.
_ITERATIONS_PER_GUESS = 50
_GUESSES = 3


class Cells(NamedTuple):
    G: Field
    U: Field  # its algebraic entries belong to the right face of each cell


class Scheme(eqx.Module):
    system: System
    args: Args
    left: State
    right: State
    frame: Scalar  # the speed of the grid
    reach: Scalar  # bounds the characteristic speeds in that frame
    courant: Scalar  # dt / dx
    diffusion: Scalar  # eps / dx
    regularisation: Scalar  # this multiple of the identity is added to `D`

    @property
    def algebraic(self) -> np.ndarray:
        return np.array(split_variables(self.system, self.left.size)[1], int)

    @property
    def is_algebraic(self) -> np.ndarray:
        return np.isin(np.arange(self.left.size), self.algebraic)


def over_cells(function: Callable, args: Args) -> Callable:
    """A function of `(U, args)` as a function of a field."""
    return jax.vmap(lambda U: function(U, args), in_axes=-1, out_axes=-1)


def value_and_jacobian(function: Callable[[Field], Field], U: Field) -> tuple[Field, Array]:
    """For a function that acts on each cell alone. The Jacobians have shape `(n, n, cells)`."""
    value, linear = jax.linearize(function, U)
    directions = jnp.broadcast_to(jnp.eye(len(U))[:, :, None], (len(U), *U.shape))
    return value, jax.vmap(linear, out_axes=1)(directions)


def solve_cells(
    matrices: Float[Array, "n n cells"], columns: Float[Array, "n k cells"]
) -> Float[Array, "n k cells"]:
    """Gauss-Jordan elimination in all cells at once; LAPACK would be called for each in turn."""
    size = len(matrices)
    rows = jnp.arange(size)[:, None, None]

    def eliminate(k: Index, table: Array) -> Array:
        column = lax.dynamic_slice_in_dim(table, k, 1, axis=1)
        weight = jnp.where(rows >= k, jnp.abs(column), -1.0)
        first = jnp.min(jnp.where(weight == weight.max(axis=0), rows, size), axis=0)
        pivot_row = jnp.sum(jnp.where(rows == first, table, 0.0), axis=0)
        pivot_row = pivot_row / pivot_row[k]
        reduced = jnp.where(
            rows == first, table[k] - column[k] * pivot_row, table - column * pivot_row
        )
        return jnp.where(rows == k, pivot_row, reduced)

    table = jnp.concatenate([matrices, columns], axis=1)
    table = table / jnp.max(jnp.abs(matrices), axis=1, keepdims=True)
    return lax.fori_loop(0, size, eliminate, table)[:, size:]


def _with_ends(field: Field, left: State, right: State) -> Field:
    return jnp.concatenate([left[:, None], field, right[:, None]], axis=1)


def _face_fluxes(scheme: Scheme, cells: Cells) -> Callable[[Field], Field]:
    """The flux through each face, as a function of the algebraic variables on the faces."""
    system, args = scheme.system, scheme.args
    U = _with_ends(cells.U, scheme.left, scheme.right)
    G = _with_ends(cells.G, system.G(scheme.left, args), system.G(scheme.right, args))
    jump = jnp.diff(G, axis=1)
    if system.viscosity is not None:
        D = over_cells(system.D, args)(U)
        jump = jnp.sum((D[..., 1:] + D[..., :-1]) / 2 * jump, axis=1) + scheme.regularisation * jump
    linear = scheme.frame * (G[:, 1:] + G[:, :-1]) / 2 + scheme.diffusion * jump
    flux = over_cells(system.F, args)
    if not system.algebraic:
        F = flux(U)
        fixed = (F[:, 1:] + F[:, :-1]) / 2 - linear
        return lambda _: fixed

    def of_faces(faces: Field) -> Field:
        sides = [jnp.where(scheme.is_algebraic[:, None], faces, V) for V in (U[:, :-1], U[:, 1:])]
        return (flux(sides[0]) + flux(sides[1])) / 2 - linear

    return of_faces


def _march(local: Array, algebraic: np.ndarray) -> Field:
    """Add to each cell's Newton step the effect of the step on the face to its left.

    `local[:, 0]` is the step with that face held, and `local[:, 1:]` its slope in that face.
    """

    def through_cell(incoming: Array, cell: Array) -> tuple[Array, Array]:
        step = cell[:, 0] + jnp.sum(cell[:, 1:] * incoming, axis=1)
        return step[algebraic], step

    return lax.scan(through_cell, jnp.zeros(algebraic.size), jnp.moveaxis(local, -1, 0))[1].T


class _Iterate(NamedTuple):
    U: Field
    G: Field  # what the fluxes bring, which `G(U)` should equal
    residual: Field
    magnitude: Field  # of the terms of `G(U)`
    step: Field


def _linearise(
    scheme: Scheme, base: Field, courant: Scalar, fluxes: Callable, U: Field
) -> _Iterate:
    held, B = value_and_jacobian(over_cells(scheme.system.G, scheme.args), U)
    magnitude = jnp.abs(held) + jnp.sum(jnp.abs(B * U), axis=1)
    faces = jnp.concatenate([scheme.left[:, None], U], axis=1)
    F, A = value_and_jacobian(fluxes, faces)
    G = base - courant * jnp.diff(F, axis=1)
    residual = G - held
    if not scheme.system.algebraic:
        return _Iterate(U, G, residual, magnitude, solve_cells(B, residual[:, None])[:, 0])
    columns = jnp.concatenate([residual[:, None], courant * A[:, scheme.algebraic, :-1]], axis=1)
    local = solve_cells(B + courant * A[..., 1:], columns)
    return _Iterate(U, G, residual, magnitude, _march(local, scheme.algebraic))


def _nearest_state(scheme: Scheme, cells: Cells, G: Field) -> Field:
    """For each cell, its own state or a neighbour's, whichever holds nearly this `G`."""
    if scheme.system.algebraic:
        return cells.U
    U = _with_ends(cells.U, cells.U[:, 0], cells.U[:, -1])
    held = _with_ends(cells.G, cells.G[:, 0], cells.G[:, -1])

    def mismatch(other: Field) -> Array:
        total = jnp.abs(other) + jnp.abs(G)
        return jnp.sum(jnp.abs(other - G) / jnp.where(total > 0, total, 1.0), axis=0)

    own, before, after = mismatch(cells.G), mismatch(held[:, :-2]), mismatch(held[:, 2:])
    neighbour = jnp.where(before < after, U[:, :-2], U[:, 2:])
    return jnp.where(own <= jnp.minimum(before, after), cells.U, neighbour)


class _Newton(NamedTuple):
    at: _Iterate
    damping: Float[Array, " cells"]
    iteration: Index


def _recover(scheme: Scheme, linearise: Callable, guess: Field, old: Field, size: Field) -> Cells:
    """Damped Newton for `U` in every cell. `size` is that of each entry of `G` there."""
    floor = _NEGLIGIBLE * size.max(axis=1, keepdims=True) + np.finfo(float).tiny
    coupled = bool(scheme.system.algebraic)
    neighbours = _with_ends(old, scheme.left, scheme.right)

    def is_open(at: _Iterate) -> Bool[Array, " cells"]:
        allowed = _TOLERANCE * size + _ROUNDING * at.magnitude + floor
        return ~jnp.all(jnp.abs(at.residual) <= allowed, axis=0)

    def merit(residual: Field, magnitude: Field) -> Array:
        each = jnp.sum((residual / (size + magnitude + floor)) ** 2, axis=0)
        # Algebraic variables tie the cells together, so that they move as one or not at all.
        return jnp.full_like(each, each.sum()) if coupled else each

    def unfinished(newton: _Newton) -> Array:
        in_time = newton.iteration < _GUESSES * _ITERATIONS_PER_GUESS
        return jnp.any(is_open(newton.at)) & in_time & jnp.all(jnp.isfinite(size))

    def improve(newton: _Newton) -> _Newton:
        at, damping, iteration = newton
        attempt, since = jnp.divmod(iteration, _ITERATIONS_PER_GUESS)
        afresh = is_open(at) & (since == 0) & (not coupled)
        other = jnp.where(attempt == 1, neighbours[:, :-2], neighbours[:, 2:])
        trial = linearise(jnp.where(afresh, other, at.U + damping * at.step))
        enough = jnp.maximum(merit(at.residual, at.magnitude), _TOLERANCE**2)
        better = afresh | (merit(trial.residual, at.magnitude) < enough)
        at = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, at)
        damping = jnp.where(better, jnp.minimum(2 * damping, 1.0), damping / 4)
        return _Newton(at, jnp.where(afresh, 1.0, damping), iteration + 1)

    start = _Newton(linearise(guess), jnp.ones(guess.shape[1]), jnp.ones((), int))
    end = lax.while_loop(unfinished, improve, start).at
    return Cells(end.G, jnp.where(is_open(end), jnp.nan, end.U))


def _stage(scheme: Scheme, base: Field, courant: Scalar, cells: Cells) -> Cells:
    """Add the fluxes of `cells` to `base`. The states are NaN where none is found."""
    fluxes = _face_fluxes(scheme, cells)
    F = fluxes(jnp.concatenate([scheme.left[:, None], cells.U], axis=1))
    G = base - courant * jnp.diff(F, axis=1)
    if scheme.system.accumulation is None:
        return Cells(G, G)
    # The flux gives a size to an entry that is zero, such as the momentum of a gas at rest.
    size = jnp.abs(G) + (jnp.abs(F[:, 1:]) + jnp.abs(F[:, :-1])) / scheme.reach
    linearise = partial(_linearise, scheme, base, courant, fluxes)
    return _recover(scheme, linearise, _nearest_state(scheme, cells, G), cells.U, size)


def advance(scheme: Scheme, cells: Cells, steps: Index) -> Cells:
    """Heun's method. Euler's would take `dt A^2 / 2` from the viscosity, and so change shocks."""

    def stage(count: Index, carry: tuple[Field, Cells]) -> tuple[Field, Cells]:
        earlier, cells = carry
        second = count % 2 == 1
        base = jnp.where(second, (earlier + cells.G) / 2, cells.G)
        return cells.G, _stage(scheme, base, jnp.where(second, 0.5, 1.0) * scheme.courant, cells)

    return lax.fori_loop(0, 2 * steps, stage, (cells.G, cells))[1]


def centred_states(scheme: Scheme, cells: Cells) -> Field:
    """The states with their algebraic entries moved from the faces to the centres."""
    before = jnp.concatenate([scheme.left[:, None], cells.U[:, :-1]], axis=1)
    return jnp.where(scheme.is_algebraic[:, None], (before + cells.U) / 2, cells.U)
