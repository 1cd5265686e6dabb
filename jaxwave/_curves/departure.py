"""Which wave leaves a state in a given direction (Algorithm 3.1 and section 5.1 of the paper).

On an inflection or coincidence locus the state itself cannot say, so the field is sampled a little
way off. That distance only decides a sign: the curve still starts at the state itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._characteristics.double import block, lines
from .._characteristics.field import Node, node, partner
from .._numerics import dense
from .._types import Flag, Index, Scalar, State
from .curve import CurveKind
from .setting import Setting

# Probes go ten times further each time, until the speed's rate stands clear of rounding.
NEAREST_PROBE = 2e-5
_FURTHEST_PROBE = 2.5e-2
# The cosine above which an eigenvector points along the line that was probed.
_ALIGNED = 0.99
# A rate that grows by this factor between two probes was no degenerate inflection: the speed is
# constant up to a kink, and the wave as far as that is a contact.
_ABRUPT = 1e6


class Departure(NamedTuple):
    kind: Index  # a CurveKind; none if the family has no curve in this direction
    family: Index
    at: Node  # the state, with the derivatives of the branch that leaves
    distance: Scalar  # of the probe that decided


class _Probe(NamedTuple):
    at: Node
    distance: Scalar
    seen: Flag  # some probe had real, distinct speeds
    aligned: Flag
    done: Flag


def depart(setting: Setting, here: Node, family: Index, heading: State) -> Departure:
    """The wave of `family` that leaves `here` along `heading`."""
    turn = dense.sign(dense.dot(here.tangent, heading))
    tangent = jnp.where(here.coincident, heading, turn * here.tangent)
    here = here._replace(tangent=tangent, rate=turn * here.rate, opening=turn * here.opening)
    # Beside a coincidence, a probe must not reach across it.
    closing = ~here.coincident & (here.opening < 0)
    furthest = jnp.where(closing, -0.4 * here.separation / here.opening, jnp.inf)
    furthest = lax.stop_gradient(jnp.minimum(furthest, _FURTHEST_PROBE))
    curvature = jnp.where(here.coincident, 0.0, here.curvature)

    def further(last: _Probe) -> _Probe:
        distance = 10 * last.distance
        X = here.X + distance * tangent + distance**2 / 2 * curvature
        at = node(setting.law, X, family, tangent)
        inside = setting.contains(X)
        usable = inside & at.real & ~at.coincident
        aligned = dense.dot(at.tangent, tangent) > _ALIGNED
        aligned &= ~jnp.any(setting.leaves(X, at.tangent))
        aligned = jnp.where(last.seen, last.aligned, aligned)
        done = ~inside | (usable & (jnp.abs(at.rate) > at.noise)) | (10 * distance > furthest)
        abrupt = last.seen & (jnp.abs(at.rate) > _ABRUPT * at.noise)
        at = dense.select(usable & ~abrupt, at, last.at)
        return _Probe(at, distance, last.seen | usable, aligned, done)

    no = jnp.asarray(False)
    first = _Probe(here, jnp.minimum(setting.probe, furthest) / 10, no, no, no)
    probe = lax.while_loop(lambda probe: ~probe.done, further, first)
    rate = setting.sense * probe.at.rate
    kind = jnp.where(rate > 0, CurveKind.fan, CurveKind.shock)
    kind = jnp.where(jnp.abs(rate) > probe.at.noise, kind, CurveKind.contact)
    kind = jnp.where(~here.coincident | (probe.seen & probe.aligned), kind, CurveKind.none)
    limit = probe.at._replace(
        X=here.X, tangent=tangent, speed=here.mean, separation=here.separation, gap=here.gap
    )
    at = dense.select(here.coincident, limit._replace(coincident=here.coincident), here)
    at = at._replace(size=jnp.maximum(here.size, probe.at.size))
    return Departure(kind, family, at, probe.distance)


class Headings(NamedTuple):
    """The directions in which curves may leave a state: both ways along up to three lines."""

    vectors: Float[Array, "3 n"]
    exists: Bool[Array, " 3"]
    ways: Index  # how many to try

    def get(self, index: Index) -> tuple[State, Flag]:
        line = index // 2
        return dense.pick(self.vectors, line) * (1 - 2 * (index % 2)), dense.pick(self.exists, line)


def headings(setting: Setting, here: Node, family: Index) -> Headings:
    """At an ordinary state, the first heading is that of the fan."""
    along = here.tangent * dense.sign(setting.sense * here.rate)
    ordinary = Headings(jnp.stack([along] * 3), jnp.asarray(np.arange(3) == 0), jnp.asarray(2))
    if setting.law.num_speeds == 1:
        return ordinary

    def singular() -> Headings:
        slower = jnp.minimum(family, partner(here, family))
        return Headings(*lines(block(setting.law, here.X, slower)), jnp.asarray(6))

    return lax.cond(here.coincident, singular, lambda: ordinary)
