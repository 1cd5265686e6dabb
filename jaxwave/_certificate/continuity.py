"""`F` and `G` may have kinks, but no steps: across one, no weak solution conserves anything."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._characteristics.kinks import Station, first_kink
from .._characteristics.pencil import Law
from .._numerics.dense import EPSILON, largest, norm
from .._types import Index, Scalar, State
from .cells import kink_width, next_kink
from .record import LIMIT, relative

# A change across a kink is a step if a gap this many times wider shows less than twice as much.
_WIDER = 1e3
_MOST_KINKS = 10_000


@eqx.filter_jit
def largest_step(law: Law, start: State, stop: State, typical: Scalar) -> Scalar:
    """On the chord between two states, ends included, relative to the values at those.

    A flux counts for at least what the `typical` speed would carry.
    """
    if not law.branches:
        return jnp.zeros(())
    coarse = kink_width(start, stop)
    width = 32 * EPSILON * (largest(start) + largest(stop)) / norm(stop - start)

    def along(t: Scalar) -> State:
        return jnp.where(t >= 1, stop, start + jnp.maximum(t, 0.0) * (stop - start))

    def values(t: Scalar) -> State:
        return jnp.concatenate([law.flux(along(t)), law.accumulation(along(t))])

    def examine(carry: tuple[Scalar, Scalar, Index]) -> tuple[Scalar, Scalar, Index]:
        t, step, count = carry
        kink = next_kink(law, lambda _, t: along(t), Station(t, along(t)), stop, coarse)
        near, far = (Station(t, along(t)) for t in (kink.before.t - coarse, kink.after.t + coarse))
        # The walk of a system reads its switches a little way off.
        exact = first_kink(law, lambda _, t: along(t), near, far, width) if law.size > 1 else kink
        # The first round looks at the start, which may lie on a step. The last looks at the end.
        t = jnp.where(count == 0, 0.0, kink.after.t)
        place = jnp.where((count == 0) | (kink.switch < 0), t, exact.after.t)
        seen = lax.map(values, place + 6 * width * np.array([-_WIDER, -1.0, 1.0, _WIDER]))
        narrow, wide = jnp.abs(seen[2] - seen[1]), jnp.abs(seen[3] - seen[0])
        trend = jnp.abs(seen[1] - seen[0]) + jnp.abs(seen[3] - seen[2])
        steps = (narrow > trend) & (2 * narrow > wide) & (_WIDER * width < 0.1)
        size = magnitude + jnp.abs(seen[1]) + jnp.abs(seen[2])
        return t, jnp.maximum(step, relative(jnp.where(steps, narrow, 0.0), size, 0.0)), count + 1

    ends = jnp.abs(lax.map(values, jnp.array([0.0, 1.0])))
    magnitude = jnp.max(jnp.where(jnp.isfinite(ends), ends, 0.0), axis=0)
    magnitude += jnp.append(typical * magnitude[law.size :], jnp.zeros(law.size))
    start_ = jnp.zeros(()), jnp.zeros(()), jnp.asarray(0)
    found = lax.while_loop(
        lambda carry: (carry[0] < 1) & (carry[1] <= LIMIT) & (carry[2] < _MOST_KINKS),
        examine,
        start_,
    )
    return jnp.where(jnp.isfinite(largest(stop - start)), found[1], 0.0)
