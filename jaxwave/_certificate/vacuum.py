"""The tail of a fan, which thins out into a vacuum after its speed has merged with others."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import Law, speeds
from .._numerics.dense import largest, pick, select
from .._types import Flag, Index, Scalar, State
from .answer import FanPaths, Wave
from .cells import NODES, imbalance
from .probe import balance_terms
from .record import LIMIT, Certificate, findings, relative

# How far the speed along a tail may be from the law's, relative to the fan's own speeds.
_LAG = 1e-6
_MOST_CELLS = 60


def content(law: Law, U: State) -> Array:
    """`F` and `G`. A law in conserved variables gives 0/0 where nothing is left."""
    terms = jnp.stack(balance_terms(law, U))
    return jnp.where(jnp.isnan(terms) & ~jnp.any(jnp.isnan(U)), 0.0, terms)


def check_tail(wave: Wave, paths: FanPaths, side: Index, limit: State) -> Certificate:
    """The tail on the left (0) or the right of a vacuum conserves `G`, and ends with none."""
    law = wave.law
    cut, outer = select(side == 0, (wave.right, wave.left), (wave.left, wave.right))
    edge, reach = pick(wave.edges, 1 - side), largest(wave.edges) + largest(outer.speeds)
    size = jnp.abs(outer.at.F) + reach * jnp.abs(outer.at.G) + outer.stiffness(outer.speed)
    width = jnp.where(jnp.abs(cut.speed - edge) > wave.slack + cut.blur, cut.speed - edge, 0.0)

    def halve(carry: tuple[Index, Array, State]) -> tuple[Index, Array, State]:
        count, terms, total = carry
        xi = edge + width * 0.5**count * (1 - NODES / 2)
        inner = lax.map(lambda xi: content(law, paths.tail(side, xi)), xi[1:])
        nodes = jnp.concatenate([terms[None], inner])
        return count + 1, inner[-1], total + jnp.abs(imbalance(xi, nodes[:, 0], nodes[:, 1]))

    def matters(carry: tuple[Index, Array, State]) -> Flag:
        left_over = jnp.abs(width * 0.5 ** carry[0] * carry[1][1])
        return jnp.any(left_over > 0.01 * LIMIT * size) & (carry[0] < _MOST_CELLS)

    start = jnp.asarray(0), jnp.stack([cut.at.F, cut.at.G]), jnp.zeros(law.size)
    _, (F, G), total = lax.while_loop(matters, halve, start)
    # A stiffened gas keeps energy and tension at no density, and so does not balance with a vacuum.
    kept = jnp.abs(content(law, limit))
    residual = relative(total + jnp.abs(F - edge * G) + kept[0] + reach * kept[1], size, 0.0)

    def lag(share: Scalar) -> Scalar:
        xi = edge + share * width
        real = speeds(law, law.coordinates(paths.tail(side, xi))).real
        return jnp.where(side == 0, real[0], real[-1]) - xi

    # The error can change sign along a tail, so one point would not do.
    lags = jnp.where(width == 0, 0.0, largest(lax.map(lag, np.array([0.25, 0.5, 0.75]))) / reach)
    wrong = jnp.where(side == 0, width, -width), jnp.abs(paths.tail_edge(side) - edge)
    inward = relative(jnp.stack(wrong), 0.0, wave.slack)
    return findings(
        fans=jnp.maximum(residual, relative(lags, 0.0, _LAG)), order=inward, error=30 * lags
    )
