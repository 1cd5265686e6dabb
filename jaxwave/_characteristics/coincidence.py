"""Newton's method for a state with a double speed, and what kind of coincidence that is."""

from enum import IntEnum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import dense
from .._numerics.jacobi import symmetric_eigenvalues
from .._results import RESULTS, first_failure, raise_on_failure
from .._system import System
from .._types import Args, Index, Matrix, Scalar, State
from .double import block, pair
from .pencil import Law, speeds
from .start import (
    ON_BOUNDARY,
    as_family,
    at_state,
    diagnose,
    hidden_on_failure,
    law_at,
    margin_sizes,
    prepare,
)
from .versal import is_alone

# A fixed number of steps can be differentiated in any mode; an implicit derivative cannot be had,
# since the solutions form a locus. Convergence is quadratic, and usually takes six.
_ITERATIONS = 40
_LONGEST_STEP = 0.2
# The discriminant is zero below this, relative to the square of the pencil.
_ZERO = 1e-13
# A slope or a curvature of the discriminant is zero below this, relative to its largest curvature.
_FLAT = 1e-5


class CoincidenceKind(IntEnum):
    """How two speeds meet. `none` marks a failure."""

    none = 0
    two_sided = 1  # one eigenvector, on a locus with real speeds on both sides
    elliptic_edge = 2  # the speeds are complex on one side
    umbilic = 3  # the locus has codimension two: for two variables, an isolated point
    crossing = 4  # two eigenvectors, on a locus across which the speeds just change places


class Coincidence(eqx.Module):
    """A state with a double speed.

    Attributes:
        kind: a `CoincidenceKind`.
        normal: the unit normal of the locus, which at an elliptic edge points to the real speeds.
            An umbilic point has none, and gives NaN.
    """

    result: RESULTS
    kind: Index
    state: State
    speed: Scalar
    normal: State


class _Discriminant(NamedTuple):
    p: Scalar
    gradient: State
    hessian: Matrix
    speed: Scalar
    size: Scalar  # of the pencil, squared


def _discriminant(law: Law, X: State, family: Index) -> _Discriminant:
    def value(X: State) -> tuple[Scalar, tuple]:
        two = pair(law, X, family)
        return two.discriminant, (two.discriminant, two.mean, jnp.sum(two.traceless**2))

    def slope(X: State) -> tuple[State, tuple]:
        gradient, rest = jax.jacfwd(value, has_aux=True)(X)
        return gradient, (gradient, *rest)

    hessian, (gradient, p, mean, spread) = jax.jacfwd(slope, has_aux=True)(X)
    size = spread + jnp.abs(mean) * jnp.sqrt(spread) + jnp.max(jnp.abs(hessian)) * _FLAT**2
    return _Discriminant(p, gradient, hessian, mean, lax.stop_gradient(size))


def _newton_step(at: _Discriminant) -> State:
    """Towards `p = 0` where it changes sign, and where it only touches zero, towards `dp = 0`."""
    curvature = dense.norm(at.hessian.ravel())
    slope = dense.norm(at.gradient)
    uphill = dense.unit(at.gradient + dense.TINY)
    # The discriminant of the parabola along the gradient: about zero for a square, or negative.
    square = slope**2 - 2 * at.p * (uphill @ at.hessian @ uphill)
    crosses = (at.p < -_ZERO * at.size) | ((square > slope**2 / 2) & (slope > _FLAT * curvature))
    root = jnp.sqrt(jnp.where(square > 0, square, slope**2))
    to_root = -2 * at.p / jnp.where(crosses, slope + root, 1.0) * uphill
    # The Hessian is singular along a locus, so the step is damped (Levenberg and Marquardt).
    H, g = at.hessian / curvature, at.gradient / curvature
    damping = 1e-9 + 0.1 * jnp.minimum(dense.norm(g), 0.1)
    to_minimum = -dense.solve(H @ H + damping * np.eye(g.size), H @ g)
    step = jnp.where(crosses, to_root, to_minimum)
    return step / jnp.maximum(1.0, dense.norm(step) / _LONGEST_STEP)


def _classify(law: Law, X: State, family: Index, at: _Discriminant) -> tuple[Index, State]:
    """The kind of a coincidence, and its normal in `X`."""
    curvatures = symmetric_eigenvalues(at.hessian)
    flat = _FLAT * jnp.max(jnp.abs(curvatures))
    sloped = dense.norm(at.gradient) > flat + 2 * dense.TINY
    K = CoincidenceKind
    kind = jnp.where(block(law, X, family).defective, K.two_sided, K.crossing)
    kind = jnp.where(curvatures[-2] > flat, K.umbilic, kind)
    kind = jnp.where(sloped | (curvatures[0] < -flat), K.elliptic_edge, kind)
    across = at.hessian[jnp.argmax(jnp.diag(at.hessian))]
    return kind, jnp.where(sloped, at.gradient, across)


def _nearest(bare: Law, U: State, family: Index) -> Coincidence:
    law = law_at(bare.system, bare.args, U)
    guess = law.coordinates(U)

    def iterate(X: State, _: None) -> tuple[State, tuple[State, _Discriminant]]:
        at = _discriminant(law, X, family)
        return X + _newton_step(at), (X, at)

    history = lax.scan(iterate, guess, length=_ITERATIONS)[1]
    X, at = jax.tree.map(lambda values: values[-1], history)
    kind, normal = _classify(law, X, family, at)
    normal = jnp.where(kind == CoincidenceKind.umbilic, jnp.nan, dense.unit(normal / law.scale))

    inside = jnp.all(law.margins(X) >= -ON_BOUNDARY * margin_sizes(law, X))
    double = jnp.abs(at.p) <= _ZERO * (at.size + dense.norm(at.gradient))
    alone = is_alone(speeds(law, X).real, family, jnp.sqrt(at.size))
    result = diagnose(law, guess, family)
    result = first_failure(
        (result != RESULTS.successful, result),
        (family + 1 >= law.num_speeds, RESULTS.no_such_family),
        (~(double & inside & alone), RESULTS.no_coincidence_found),
    )
    kind = jnp.where(result == RESULTS.successful, kind, CoincidenceKind.none)
    return hidden_on_failure(Coincidence(result, kind, law.state(X), at.speed, normal), result)


def nearest_coincidence(
    system: System, U: Any, family: Any = 0, args: Args = None, *, throw: bool = True
) -> Coincidence:
    """A state near `U` at which the speeds of `family` and `family + 1` are equal, and its kind.

    Each step goes straight towards the locus, with every variable measured in its own size, so the
    state is the nearest one to first order in the distance. `U` may lie in an elliptic region.
    """
    system, U, args = prepare(system, U, args, "U")
    found = at_state(_nearest, system, U, args, as_family(system, U, family, pair=True))
    return raise_on_failure(found, found.result) if throw else found
