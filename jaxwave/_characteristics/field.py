"""The eigenvector field of one family, with what a curve must know to follow it safely."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics import dense, eigen
from .._types import Flag, Index, Matrix, Scalar, State
from .pencil import Law, Pencil, characteristic, deflate, gap, pencil

# Relative error of a derivative of the pencil, with room for the cancellations in a user's flux.
_ROUNDING = 1e-13
# Speeds coincide within this distance of a locus. The other two are squares of such a distance,
# because rounding and the edge of an elliptic region both open a gap like a square root.
_ON_LOCUS = 1e-6
_ON_EDGE = 1e-10
_ROUNDED_APART = 1e-14


class Node(NamedTuple):
    """A state on an integral curve. Derivatives are along `tangent`, by arclength in `X`."""

    X: State
    tangent: State
    curvature: State
    speed: Scalar
    rate: Scalar  # of the speed: the nonlinearity
    separation: Scalar  # the product of the distances to the other speeds
    opening: Scalar  # its rate
    speeds: Float[Array, " m"]
    mean: Scalar  # the double speed, if this is a coincidence: unlike `speed`, it is smooth there
    gap: Scalar
    size: Scalar  # of the flux and its derivatives: the unit of speeds here
    blur: Scalar  # the further error in `rate` that a small gap causes
    real: Flag
    straight: Flag  # the heading was already the eigenvector, to rounding
    coincident: Flag

    @property
    def floor(self) -> Scalar:
        """The error in `rate` far from any coincidence."""
        return _ROUNDING * self.size

    @property
    def noise(self) -> Scalar:
        """A `rate` below this cannot be told from zero."""
        return self.floor + 10 * self.blur


def invariant(M: Matrix, order: int) -> Scalar:
    """The sum of the principal minors of that order; the determinant if it is the size of `M`."""
    value, adjugate = jnp.ones(()), jnp.eye(M.shape[0])
    for k in range(1, order + 1):  # Faddeev and LeVerrier's recursion
        product = dense.matmul(M, adjugate) if k > 1 else M
        value = jnp.sum(product * np.eye(M.shape[0])) / k
        adjugate = value * np.eye(M.shape[0]) - product
    return value


def _mean_speed(M: Matrix, speeds: Array, family: Index | int) -> Scalar:
    """The mean of a speed and its nearest neighbour, with derivatives that hold where they meet."""
    size, own = M.shape[0], dense.pick(speeds, family)
    if size <= 2:
        return invariant(M, 1) / size
    estimate = (own + dense.pick(speeds, nearest_family(speeds, own, family))) / 2
    # A double root of the characteristic polynomial is a simple root of its derivative.
    for _ in range(2):
        shifted = M - estimate * np.eye(size)
        estimate += invariant(shifted, size - 1) / (2 * invariant(shifted, size - 2))
    return estimate


def _carried(at: Pencil) -> Scalar:
    """The flux as a speed. Where the flux is flat, its derivatives are the rounding of this."""
    capacity = jnp.sum(jnp.abs(at.B), axis=1)
    return lax.stop_gradient(jnp.max(jnp.abs(at.F) / jnp.where(capacity > 0, capacity, jnp.inf)))


def direction(law: Law, X: State, family: Index, heading: State) -> State:
    """The unit eigenvector that points along `heading`."""
    right = characteristic(law, X, family).right
    return right * dense.sign(dense.dot(right, heading))


def node(law: Law, X: State, family: Index | int, heading: State) -> Node:
    """The field at `X`, oriented along `heading`."""
    count = law.num_speeds

    def field(X: State) -> tuple[tuple, tuple[eigen.Spectrum, Scalar]]:
        at = pencil(law, X)
        M, lift = deflate(law, at)
        speed, vector, spectrum = eigen.eigenpair(M, family)
        right = dense.unit(dense.dot(lift, vector)) if law.system.algebraic else vector
        product = invariant(M - speed * np.eye(count), count - 1)
        return (speed, right, M, product), (spectrum, _carried(at))

    (speed, right, M, product), linear, (spectrum, carried) = jax.linearize(field, X, has_aux=True)
    turn = dense.sign(dense.dot(right, heading))
    rate, bend, change, growth = linear(turn * right)

    mean = _mean_speed(M, spectrum.real, family)
    M, change = lax.stop_gradient((M, change))
    whole, slope = jnp.max(jnp.abs(M)), jnp.max(jnp.abs(change))
    spread = jnp.max(jnp.abs(M - lax.stop_gradient(speed) * np.eye(count)))
    distance = gap(spectrum.real, family)
    resolution = (
        (_ON_LOCUS * slope) ** 2 + _ON_EDGE * spread * slope + _ROUNDED_APART * whole * spread
    )
    blur = 0.1 * _ROUNDING * (whole + slope) * whole * spread / (distance**2 + dense.TINY)
    return Node(
        X=X,
        tangent=turn * right,
        curvature=turn * bend,
        speed=speed,
        rate=rate,
        separation=jnp.abs(product),
        opening=dense.sign(product) * growth,
        speeds=spectrum.real,
        mean=mean,
        gap=distance,
        size=jnp.maximum(whole + slope, carried),
        blur=blur,
        real=(spectrum.imaginary**2 <= resolution) & jnp.isfinite(speed + rate),
        straight=dense.norm(turn * right - heading) * distance <= _ROUNDING * (whole + slope),
        coincident=distance**2 <= resolution,
    )


def nearest_family(speeds: Array, speed: Scalar, other_than: Index | int = -1) -> Index:
    distance = jnp.where(jnp.arange(speeds.size) == other_than, jnp.inf, jnp.abs(speeds - speed))
    return jnp.argmin(distance)


def partner(at: Node, family: Index) -> Index:
    """The family whose speed is nearest to this one's."""
    return nearest_family(at.speeds, at.speed, family)
