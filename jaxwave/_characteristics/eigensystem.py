"""All speeds and eigenvectors at a state, in the user's variables."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics import dense, eigen
from .._numerics.jacobi import singular
from .._results import RESULTS, first_failure, raise_on_failure
from .._system import System, split_variables
from .._types import Args, Matrix, Scalar, State
from .pencil import Law, Pencil, deflate, evolution_matrix, pencil
from .start import at_state, diagnose, hidden_on_failure, law_at, prepare

# Rounding splits a double speed by the square root of its own size, 1e-8.
_REPEATED = 2e-7
# A smaller nonlinearity, relative to the speeds, is rounding and gives no orientation.
_DEGENERATE = 1e-11


class Characteristics(eqx.Module):
    """The `m` finite solutions of `A r = speed B r` at a state, slowest first.

    Attributes:
        right: row `k` is the eigenvector `r` of family `k`. It has unit length, and points the way
            in which the speed rises or, if it does not, has a positive largest entry.
        left: row `k` is `l`, with `l A = speed l B` and `l B r = 1`.
        nonlinearity: the rate of each speed along its `r`; zero on an inflection locus.
        defective: which families share one eigenvector with a neighbour. There `l B r = 0`, so `l`
            has unit length and the nonlinearity is NaN: see `jordan_chain`.
    """

    result: RESULTS
    speeds: Float[Array, " m"]
    right: Float[Array, "m n"]
    left: Float[Array, "m n"]
    nonlinearity: Float[Array, " m"]
    defective: Bool[Array, " m"]


def left_lift(law: Law, at: Pencil) -> Float[Array, "m n"]:
    """The map from left eigenvectors of the deflated matrix to those of the pencil."""
    dynamic = split_variables(law.system, law.size)[0]
    return dense.solve(evolution_matrix(law, at), jnp.eye(law.size))[np.array(dynamic)]


def orientation(vector: State) -> Scalar:
    """The sign that makes the largest entry positive."""
    return dense.sign(vector[jnp.argmax(jnp.abs(vector))])


def _eigenvectors(M: Matrix) -> tuple[Array, Matrix, Matrix, Array]:
    """The eigenvalues, dual right and left eigenvectors as rows, and which are defective."""
    ranks = jnp.arange(len(M))
    both = jax.vmap(jax.vmap(eigen.eigenpair, (None, 0)), (0, None))(jnp.stack([M, M.T]), ranks)
    values, fixed = both.value[0], lax.stop_gradient(M)
    known, resolution = both.spectrum.real[0, 0], _REPEATED * jnp.max(jnp.abs(fixed))
    together = jnp.abs(known - known[:, None]) <= resolution
    count = together.sum(axis=1)
    # The members of a repeated speed share out its null space, if that is large enough.
    mean = together @ known / count
    shifted = fixed - mean[:, None, None] * np.eye(len(M))
    (sizes, right), (_, left) = (lax.map(singular, x) for x in (shifted, shifted.mT))
    defective = (count > 1) & (sizes[ranks, -count] > 10 * resolution)
    place = -1 - jnp.where(defective, 0, jnp.tril(together, -1).sum(axis=1))
    repeated = (count > 1)[:, None]
    right = jnp.where(repeated, right[ranks, place], both.vector[0])
    left = jnp.where(repeated, left[ranks, place], both.vector[1])
    products = jnp.where(together & ~defective[:, None], left @ right.T, np.eye(len(M)))
    return values, right, dense.solve(products, left), defective


def _characteristics(bare: Law, U: State) -> Characteristics:
    law = law_at(bare.system, bare.args, U)
    X = law.coordinates(U)
    at = pencil(law, X)
    M, lift = deflate(law, at)
    speeds, right, left, defective = _eigenvectors(M)
    right, left = right @ lift.T, left @ left_lift(law, at)

    def rate(speed: Scalar, r: State, l: State) -> Scalar:  # noqa: E741
        def slope(X: State) -> State:
            return jax.jvp(lambda X: law.flux(X) - speed * law.accumulation(X), (X,), (r,))[1]

        return l @ jax.jvp(slope, (X,), (r,))[1]

    rates, size = jax.vmap(rate)(speeds, right, left), jnp.max(jnp.abs(M))
    right = right * law.scale
    oriented = ~defective & (jnp.abs(rates) > _DEGENERATE * size)
    signs = jnp.where(oriented, dense.sign(rates), jax.vmap(orientation)(right))
    factor = signs / dense.norm(right)
    left = left / jnp.where(defective, dense.norm(left), factor)[:, None]
    rates = jnp.where(defective, jnp.nan, rates * factor)

    result = diagnose(law, X)
    result = first_failure(
        (result != RESULTS.successful, result),
        (~(eigen.spectrum(M).imaginary <= _REPEATED * size), RESULTS.complex_speeds),
    )
    found = Characteristics(result, speeds, right * factor[:, None], left, rates, defective)
    return hidden_on_failure(found, result)


def characteristics(
    system: System, U: Any, args: Args = None, *, throw: bool = True
) -> Characteristics:
    """The speeds at a state, with their right and left eigenvectors and their nonlinearity.

    Algebraic variables have no speed. Derivatives of every order exist where speeds are distinct.
    """
    found = at_state(_characteristics, *prepare(system, U, args, "U"))
    return raise_on_failure(found, found.result) if throw else found
