"""How the envelope moves with the data and the parameters, by the implicit function theorem."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._characteristics.pencil import Law, pencil
from ..._numerics.dense import largest, pick, put
from ..._numerics.implicit import as_root, moving_with
from ..._types import Index, Scalar
from ..._wave_table import WaveKind
from .envelope import Envelope
from .graph import CORNER, TANGENT

# Across a weaker jump, the mean of the speeds has more digits than the chord.
_WEAK = 1e-5
# A kink that the law does not show is compared at this distance on either side.
_BESIDE = 1e-11


def speed_at(law: Law, X: Scalar) -> Scalar:
    at = pencil(law, X[None])
    return at.A[0, 0] / at.B[0, 0]


def _on_kink(law: Law, X: Scalar, anchor: Index) -> Scalar:
    def residual(X: Array) -> Array:
        def unseen() -> Scalar:
            both = lax.map(lambda X: pencil(law, X), X + np.array([[-_BESIDE], [_BESIDE]]))
            speed = lax.stop_gradient(jnp.mean(both.A / both.B))
            return jnp.diff((both.F - speed * both.G)[:, 0])[0]

        return lax.cond(anchor == CORNER, unseen, lambda: law.switch(X, anchor))[None]

    return as_root(residual, X[None])[0]


def _jump_speed(law: Law, states: Array, sees: Array) -> Scalar:
    F, G = (lax.map(lambda X, f=f: f(X[None])[0], states) for f in (law.flux, law.accumulation))
    chord = (F[1] - F[0]) / (G[1] - G[0])
    speeds = lax.map(lambda X: speed_at(law, X), moving_with(sees, states))
    weak = jnp.abs(states[1] - states[0]) < _WEAK
    weak &= jnp.abs(speeds[1] - speeds[0]) < 100 * _WEAK * largest(speeds)
    return jnp.where(weak, jnp.mean(speeds), chord)


def moving(found: Envelope, law: Law, data: Float[Array, " 2"]) -> Envelope:
    """The same envelope but for rounding, as a differentiable expression."""
    count = found.count

    def place(i: Index, states: Array) -> Array:
        X, anchor = pick(found.states, i), pick(found.anchors, i)
        return put(
            states, i, lax.cond(anchor == TANGENT, lambda: X, lambda: _on_kink(law, X, anchor))
        )

    def jump(i: Index, states: Array, edges: Array) -> tuple[Array, Array]:
        fixed, sees = lax.dynamic_slice_in_dim(states, i, 2), pick(found.sees, i)
        free = lax.dynamic_slice_in_dim(found.anchors, i, 2) == TANGENT

        def residual(ends: Array) -> Array:
            lags = lax.map(lambda X: speed_at(law, X), ends) - _jump_speed(law, ends, sees)
            return jnp.where(free, lags, ends - fixed)

        ends = lax.cond(jnp.any(free), lambda: as_root(residual, fixed), lambda: fixed)
        states = lax.dynamic_update_slice_in_dim(states, ends, i, 0)
        return states, put(edges, i, _jump_speed(law, ends, sees))

    def fan(i: Index, edges: Array) -> Array:
        ends = moving_with(pick(found.sees, i), lax.dynamic_slice_in_dim(states, i, 2))
        own = lax.map(lambda X: speed_at(law, X), ends)
        # An unbounded speed has no derivative.
        return put(edges, i, own * jnp.where(jnp.isinf(pick(found.edges, i)), jnp.nan, 1.0))

    def is_fan(i: Index) -> Array:
        return pick(found.kinds, i) == WaveKind.fan

    states = put(put(found.states, count, data[1]), 0, data[0])
    states = lax.fori_loop(1, count, place, states)
    states, edges = lax.fori_loop(
        0,
        count,
        lambda i, both: lax.cond(is_fan(i), lambda: both, lambda: jump(i, *both)),
        (states, found.edges),
    )
    edges = lax.fori_loop(
        0, count, lambda i, edges: lax.cond(is_fan(i), lambda: fan(i, edges), lambda: edges), edges
    )
    return found._replace(states=states, edges=edges)
