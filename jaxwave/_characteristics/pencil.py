"""The pencil `A r = speed B r` of a system, in coordinates that make each variable of order one."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._law import Bound, stand_in_for
from .._numerics import dense, eigen
from .._system import split_variables
from .._types import Index, Matrix, Scalar, State
from .chart import Chart


class Law(Bound):
    """A system with its `args`, as a function of the coordinates `X`.

    `W` is `scale X`, or `scale exp(X)` where `logarithmic`. `U` is `W`
    unless there is a `chart`. Waves do not depend on the choice of variables, so a solver that
    works in `X` needs no units in its norms and tolerances.
    """

    scale: State
    logarithmic: Bool[Array, " n"] | None = None
    chart: Chart | None = None

    @property
    def size(self) -> int:
        return self.scale.shape[-1]

    @property
    def num_speeds(self) -> int:
        return len(split_variables(self.system, self.size)[0])

    @property
    def is_algebraic(self) -> np.ndarray:
        return np.isin(np.arange(self.size), split_variables(self.system, self.size)[1])

    @property
    def is_logarithmic(self) -> Bool[Array, " n"]:
        return jnp.zeros(self.size, bool) if self.logarithmic is None else self.logarithmic

    @property
    def is_diagonal(self) -> bool:
        """Whether `dG/dX` is sure to be."""
        return self.system.accumulation is None and self.chart is None

    def variables(self, X: Array) -> Array:
        if self.logarithmic is None:
            return self.scale * X
        return self.scale * jnp.where(self.logarithmic, jnp.exp(X * self.logarithmic), X)

    def state_of(self, W: Array) -> Array:
        return W if self.chart is None else self.chart.state(W)

    def state(self, X: Array) -> Array:
        return self.state_of(self.variables(X))

    def coordinates(self, U: Array) -> Array:
        ratio = (U if self.chart is None else self.chart.variables(U)) / self.scale
        if self.logarithmic is None:
            return ratio
        return jnp.where(self.logarithmic, jnp.log(jnp.where(self.logarithmic, ratio, 1.0)), ratio)

    def flux(self, X: State) -> State:
        return self.system.F(self.state(X), self.args)

    def accumulation(self, X: State) -> State:
        return self.system.G(self.state(X), self.args)

    def margins(self, X: State) -> Array:
        return self.system.margins(self.state(X), self.args)

    @property
    def branches(self) -> bool:
        """False only if the law is known to have no switch."""
        return self.outline.branches

    def switches(self, X: State) -> Array:
        """All switches, padded with ones. There are none for a scalar law, or if there are many."""
        system, args = stand_in_for(self.system, self.args, self.size)
        return system.switches(self.state(X), args)

    def switch(self, X: State, k: Index | int) -> Scalar:
        system, args = stand_in_for(self.system, self.args, self.size)
        return system.switch(self.state(X), k, args)

    def crossing(self, X: State, Y: State) -> tuple[Scalar, Index]:
        """The share of the way from `X` to `Y` at which a switch first changes sign, and which.

        If none does, it is a half for one that is zero at just one end, and else `(inf, -1)`.
        """
        system, args = stand_in_for(self.system, self.args, self.size)
        return system.crossing(self.state(X), self.state(Y), args)


class Pencil(NamedTuple):
    F: State
    G: State
    A: Matrix  # dF/dX
    B: Matrix  # dG/dX


class Characteristic(NamedTuple):
    speed: Scalar
    right: State  # of unit length in X, and of arbitrary sign
    speeds: Float[Array, " m"]  # of all families, ascending; carries no derivative
    imaginary: Scalar  # the largest imaginary part of any speed


# Under `jit`, the many uses of a function share one trace.
@eqx.filter_jit
def pencil(law: Law, X: State) -> Pencil:
    W = law.variables(X)
    stretch = law.scale if law.logarithmic is None else jnp.where(law.logarithmic, W, law.scale)

    def both(W: State) -> tuple[State, State]:
        U = law.state_of(W)
        return law.system.F(U, law.args), law.system.G(U, law.args)

    (F, G), linear = jax.linearize(both, W)
    A, B = jax.vmap(linear, out_axes=1)(jnp.eye(law.size))
    return Pencil(F, G, A * stretch, B * stretch)


def evolution_matrix(law: Law, at: Pencil) -> Matrix:
    """`B`, with the columns of `A` in place of those that the algebraic variables leave zero."""
    return jnp.where(law.is_algebraic, at.A, at.B) if law.system.algebraic else at.B


def deflate(law: Law, at: Pencil) -> tuple[Float[Array, "m m"], Float[Array, "n m"]]:
    """A matrix whose eigenvalues are the finite speeds, and the map from its eigenvectors to `r`.

    The pseudo-inverse of a singular `B` would give wrong speeds. Solving with `evolution_matrix`
    removes the infinite eigenvalues exactly.
    """
    dynamic, algebraic = split_variables(law.system, law.size)
    if law.is_diagonal:
        return at.A / jnp.sum(at.B, axis=1, keepdims=True), jnp.eye(law.size)
    columns = jnp.stack([at.A[:, i] for i in dynamic], axis=1) if algebraic else at.A
    reduced = dense.solve(evolution_matrix(law, at), columns)
    if not algebraic:
        return reduced, jnp.eye(law.size)
    lift = jnp.where(law.is_algebraic[:, None], -reduced, np.eye(law.size)[:, dynamic])
    return jnp.stack([reduced[i] for i in dynamic]), lift


def speeds(law: Law, X: State) -> eigen.Spectrum:
    """All finite speeds, without derivatives."""
    return eigen.spectrum(deflate(law, pencil(law, X))[0])


@eqx.filter_jit
def characteristic(law: Law, X: State, family: Index | int) -> Characteristic:
    """The speed and right eigenvector of a family. Families count from 0, slowest first."""
    M, lift = deflate(law, pencil(law, X))
    pair = eigen.eigenpair(M, family)
    right = dense.unit(dense.dot(lift, pair.vector)) if law.system.algebraic else pair.vector
    return Characteristic(pair.value, right, *pair.spectrum)


def nonlinearity(law: Law, X: State, family: Index | int) -> tuple[Characteristic, Scalar]:
    """A characteristic, and the rate of its speed along `right`: zero on the inflection locus."""
    wave, linear = jax.linearize(lambda X: characteristic(law, X, family), X)
    return wave, linear(wave.right).speed


def gap(speeds: Array, family: Index | int) -> Scalar:
    """The distance from a family's speed to the nearest other one; infinite for a scalar law."""
    distance = jnp.abs(speeds - dense.pick(speeds, family))
    return jnp.min(jnp.where(jnp.arange(speeds.size) == family, jnp.inf, distance))
