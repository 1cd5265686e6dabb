"""The Jordan chain of a double speed, and its versal deformation (section 2 of the paper).

Everything here is a derivative of the block of the two families, by autodiff.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._kernel import differentiable_kernel
from .._numerics import dense
from .._results import RESULTS, first_failure, raise_on_failure
from .._system import System
from .._types import Args, Flag, Index, Matrix, Scalar, State
from .double import Pair, block, invariant_plane, pair, smooth_plane
from .eigensystem import left_lift, orientation
from .field import node, partner
from .pencil import Law, deflate, pencil
from .start import as_family, at_state, diagnose, hidden_on_failure, law_at, prepare

# A third speed this near, relative to the pencil, leaves the plane of the two undetermined.
_TRIPLE = 1e-5


class JordanChain(eqx.Module):
    """A double speed with one eigenvector, and its generalized eigenvectors.

    With `C = A - speed B`: `C r0 = 0`, `C r1 = B r0`, `l0 C = 0` and `l1 C = l0 B`. They are
    normalised by `l0 B r1 = l1 B r0 = 1` and `l1 B r1 = 0`; `r0` has unit length and a positive
    largest entry, and `r1` is perpendicular to it.
    """

    result: RESULTS
    speed: Scalar
    r0: State
    r1: State
    l0: State
    l1: State


class VersalForm(NamedTuple):
    """`A R = B R N` at a state, with `R = [R0, R1]` and `N = [[speed + s, 1], [p, speed + s]]`.

    The two speeds are `speed + s -+ sqrt(p)`, and their eigenvectors are `R0 -+ sqrt(p) R1`.
    """

    s: Scalar
    p: Scalar
    R0: State
    R1: State


class VersalDeformation(eqx.Module):
    """The smooth functions `s`, `p`, `R0` and `R1` around a coincidence.

    Attributes:
        state: the coincidence, where `s = p = 0`, `R0 = chain.r0` and `R1 = chain.r1`.
        ds, dp, dR0, dR1: the derivatives there, with the variable last: `dR0[i, k] = dR0_i/dU_k`.
            They are normalised by `l1 B dR = 0`.
        d2p: the Hessian of `p`. Where both sides are hyperbolic `dp` is zero, and this is twice the
            outer product of the gradient of the signed half gap with itself.
    """

    result: RESULTS
    state: State
    chain: JordanChain
    ds: State
    dp: State
    d2p: Matrix
    dR0: Matrix
    dR1: Matrix
    _law: Law
    _family: Index
    _covector: State

    def at(self, U: Any) -> VersalForm:
        """The exact values at a state near the coincidence, even if its speeds are complex."""
        U = jnp.asarray(U, float)
        if U.shape != self.state.shape:
            raise ValueError(f"`U` must have shape {self.state.shape}, not {U.shape}.")
        return _compiled_form(self._law, self._family, self.chain.speed, self._covector, U)


def is_alone(speeds: Array, family: Index, size: Scalar) -> Flag:
    """Whether every other speed is clear of the pair."""
    ranks = jnp.arange(speeds.size)
    others = (ranks < family) | (ranks > family + 1)
    return ~jnp.any(others & (jnp.abs(speeds - speeds[family]) <= _TRIPLE * size))


def _pair_at(law: Law, U: State, family: Index) -> Pair:
    """With its basis in `U`."""
    two = pair(law, law.coordinates(U), family)
    return two._replace(basis=law.scale[:, None] * two.basis)


def _chain(law: Law, U: State, family: Index) -> tuple[Scalar, State, State, State, State]:
    X = law.coordinates(U)
    two = _pair_at(law, U, family)
    y0 = two.eigenvector
    y0 *= orientation(two.basis @ y0) / dense.norm(two.basis @ y0)
    across = jnp.stack([-y0[1], y0[0]])
    r0, r1 = two.basis @ y0, two.basis @ across * (y0 @ y0) / (y0 @ two.traceless @ across)
    r1 -= (r1 @ r0) * r0

    at = pencil(law, X)
    M = deflate(law, at)[0]
    right, left = invariant_plane(M, family)
    rows = (left if len(M) == 2 else smooth_plane(M.T, left.T, right.T).T) @ left_lift(law, at)
    l1, l0 = dense.solve(rows @ (at.B / law.scale) @ jnp.stack([r0, r1], axis=1), rows)
    return two.mean, r0, r1, l0, l1


def _has_chain(law: Law, X: State, family: Index) -> RESULTS:
    here = node(law, X, family, X)
    result = diagnose(law, X, family, here)
    meets = (
        here.coincident
        & (partner(here, family) == family + 1)
        & is_alone(here.speeds, family, here.size)
    )
    return first_failure(
        (result != RESULTS.successful, result),
        (family + 1 >= law.num_speeds, RESULTS.no_such_family),
        (~meets, RESULTS.no_coincidence),
        (~block(law, X, family).defective, RESULTS.no_jordan_chain),
    )


def _jordan_chain(bare: Law, U: State, family: Index) -> JordanChain:
    law = law_at(bare.system, bare.args, U)
    result = _has_chain(law, law.coordinates(U), family)
    return hidden_on_failure(JordanChain(result, *_chain(law, U, family)), result)


def _form(law: Law, family: Index, speed: Scalar, covector: State, U: State) -> VersalForm:
    """The form in which `covector @ R0 = 1` and `covector @ R1 = 0`."""
    two = _pair_at(law, U, family)
    row = covector @ two.basis
    y1 = jnp.stack([-row[1], row[0]])
    y1 /= row @ two.traceless @ y1
    return VersalForm(
        two.mean - speed, two.discriminant, two.basis @ two.traceless @ y1, two.basis @ y1
    )


_compiled_form = eqx.filter_jit(differentiable_kernel(_form))


def _deformation(bare: Law, U: State, family: Index) -> VersalDeformation:
    law, chain = law_at(bare.system, bare.args, U), _jordan_chain(bare, U, family)
    covector = chain.l1 @ pencil(law, law.coordinates(U)).B / law.scale

    def slopes(U: State) -> tuple[State, VersalForm]:
        first = jax.jacfwd(lambda U: _form(law, family, chain.speed, covector, U))(U)
        return first.p, first

    d2p, first = jax.jacfwd(slopes, has_aux=True)(U)
    derivatives = hidden_on_failure((first.s, first.p, d2p, first.R0, first.R1), chain.result)
    return VersalDeformation(chain.result, U, chain, *derivatives, law, family, covector)


def jordan_chain(
    system: System, U: Any, family: Any = 0, args: Args = None, *, throw: bool = True
) -> JordanChain:
    """The Jordan chain at a state where the speeds of `family` and `family + 1` coincide.

    `nearest_coincidence`, or a fan that ends at one, gives such a state.
    """
    system, U, args = prepare(system, U, args, "U")
    chain = at_state(_jordan_chain, system, U, args, as_family(system, U, family, pair=True))
    return raise_on_failure(chain, chain.result) if throw else chain


def versal_deformation(
    system: System, U: Any, family: Any = 0, args: Args = None, *, throw: bool = True
) -> VersalDeformation:
    """How the Jordan chain of `family` and `family + 1` at `U` unfolds at the states around it."""
    system, U, args = prepare(system, U, args, "U")
    found = at_state(_deformation, system, U, args, as_family(system, U, family, pair=True))
    return raise_on_failure(found, found.result) if throw else found
