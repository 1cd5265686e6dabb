"""Every wave that leaves a state, with the paper's name for each way past a coincidence."""

from enum import IntEnum
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._characteristics.field import Node, node, partner
from .._characteristics.pencil import Law
from .._characteristics.start import as_family, at_state, prepare
from .._numerics import dense
from .._results import RESULTS, raise_on_failure
from .._system import System, as_state
from .._types import Args, Flag, Index, Scalar, State
from .curve import CurveKind
from .departure import Departure, depart, headings
from .inputs import as_options, begin
from .jump import Jumps, speed_unit
from .setting import Options, Setting

# Two families, each way along at most three lines.
_MOST = 12
# Rates at a coincidence are extrapolated from one, two and three times this distance, which
# balances the error of a parabola against rounding.
_SAMPLE = 5e-4


class ContinuationCase(IntEnum):
    """The paper's ways past a coincidence. `none` if no wave was said to arrive.

    "Ahead" is across the locus and "behind" is back on the arriving side. In cases `d` and `e` the
    arriving fan has an inflection at the coincidence.
    """

    none = 0
    a = 1  # a fan of the same family, ahead
    b = 2  # a fan of the other family, ahead
    c = 3  # a fan of the other family, behind
    d = 4  # as b
    e = 5  # as c
    shock_1 = 6  # a shock of the same family, ahead
    shock_2 = 7  # a shock of the other family, ahead
    shock_3 = 8  # a shock of the other family, behind
    contact = 9


class Continuations(eqx.Module):
    """The first `count` entries are the waves that leave a state. Padding has kind 0, and NaN.

    Attributes:
        speed: the speed with which they all begin.
        kind: a `CurveKind`: fan, shock or contact.
        family: the rank of the wave's speed just off the state. `wave_curve` from the state, with
            this family, draws it.
        direction: the unit tangent with which it leaves.
        rate: of the characteristic speed along `direction`. It is unbounded at an elliptic edge.
        case: a `ContinuationCase`.
    """

    result: RESULTS
    count: Index
    speed: Scalar
    kind: Int[Array, " 12"]
    family: Int[Array, " 12"]
    direction: Float[Array, "12 n"]
    rate: Float[Array, " 12"]
    case: Int[Array, " 12"]


class _Way(NamedTuple):
    kind: Index
    family: Index
    heading: State
    rate: Scalar
    inflects: Flag


def _has_shock(setting: Setting, leaving: Departure) -> Flag:
    """Whether a weak shock of the right speed exists: at a coincidence, even that can fail."""
    path = Jumps(setting, speed_unit(leaving.at), jnp.asarray(-1.0), jnp.asarray(False))
    first, step = path.begin(leaving, path.parameter(leaving.at.speed))
    return path.advance(first, step / 4, jnp.zeros((), int)).allowed >= 0.9


def _way(setting: Setting, here: Node, family: Index, heading: State) -> _Way:
    leaving = depart(setting, here, family, heading)
    absent = here.coincident & (leaving.kind == CurveKind.shock) & ~_has_shock(setting, leaving)
    samples = here.X + _SAMPLE * np.arange(1, 4)[:, None] * heading
    near, middle, far = lax.map(lambda X: node(setting.law, X, family, heading).rate, samples)
    rate = jnp.where(here.coincident, 3 * (near - middle) + far, leaving.at.rate)
    inflects = jnp.abs(near) < 0.6 * jnp.abs(middle)
    return _Way(jnp.where(absent, CurveKind.none, leaving.kind), family, heading, rate, inflects)


def _cases(ways: _Way, family: Index, arriving: State) -> tuple[Array, Array]:
    """The case of each way, and which of them is the arriving curve itself."""
    C = ContinuationCase
    cosine, same = dense.dot(ways.heading, dense.unit(arriving)), ways.family == family
    own = same & (ways.kind != CurveKind.none) & (cosine < 0)
    came_by = own & (cosine == jnp.min(jnp.where(own, cosine, 0.0)))
    inflects, ahead = jnp.any(came_by & ways.inflects), cosine > 0
    other = jnp.where(ahead, jnp.where(inflects, C.d, C.b), jnp.where(inflects, C.e, C.c))
    fan = jnp.where(same, C.a, other)
    shock = jnp.where(same, C.shock_1, jnp.where(ahead, C.shock_2, C.shock_3))
    case = jnp.where(ways.kind == CurveKind.fan, fan, shock)
    return jnp.where(ways.kind == CurveKind.contact, C.contact, case), came_by


def _continuations(
    bare: Law, U: State, family: Index, options: Options, arriving: State
) -> Continuations:
    setting, here, result = begin(bare.system, U, family, bare.args, options, arriving)
    lines = headings(setting, here, family)

    def way(index: Index) -> _Way:
        heading, exists = lines.get(index // 2)
        other = index % 2 == 1
        found = _way(setting, here, jnp.where(other, partner(here, family), family), heading)
        exists &= (here.coincident | ~other) & (result == RESULTS.successful)
        return found._replace(kind=jnp.where(exists, found.kind, CurveKind.none))

    ways = lax.map(way, jnp.arange(_MOST))
    case, came_by = _cases(ways, family, arriving / setting.law.scale)
    case = jnp.where(here.coincident & jnp.any(arriving != 0), case, ContinuationCase.none)
    kept = (ways.kind != CurveKind.none) & ~came_by
    place = dense.dot(jnp.tri(_MOST, k=-1, dtype=int), kept)
    source = jnp.argmax(kept & (place == np.arange(_MOST)[:, None]), axis=1)
    used = jnp.arange(_MOST) < jnp.sum(kept)

    def packed(values: Array, padding: float) -> Array:
        moved = lax.map(lambda index: dense.pick(values, index), source)
        return jnp.where(used.reshape(-1, *[1] * (values.ndim - 1)), moved, padding)

    direction = ways.heading * setting.law.scale
    length = dense.norm(direction)
    speed = jnp.where(here.coincident, here.mean, here.speed)
    return Continuations(
        result=result,
        count=jnp.sum(kept),
        speed=jnp.where(result == RESULTS.successful, speed, jnp.nan),
        kind=packed(ways.kind, 0),
        family=packed(ways.family, 0),
        direction=packed(direction / length[:, None], jnp.nan),
        rate=packed(ways.rate / length, jnp.nan),
        case=packed(case, 0),
    )


def continuations(
    system: System,
    U: Any,
    family: Any,
    args: Args = None,
    *,
    arriving: Any = None,
    backward: Any = False,
    throw: bool = True,
) -> Continuations:
    """Every admissible fan, shock and contact that leaves a state with the speed of `family`.

    At a coincidence these belong to both families that meet. There is no step size to choose.

    Arguments:
        arriving: the direction, even roughly, in which a fan of `family` came to `U`. That fan is
            then left out, and each other wave is given its `ContinuationCase`.
        backward: whether `U` is the right state of the waves.
    """
    system, U, args = prepare(system, U, args, "U")
    arriving = jnp.zeros_like(U) if arriving is None else as_state(system, arriving, "arriving")
    if arriving.shape != U.shape:
        raise ValueError(f"`arriving` must have the shape of `U`, {U.shape}, not {arriving.shape}.")
    family, options = as_family(system, U, family), as_options(U, backward)
    found = at_state(_continuations, system, U, args, family, options, arriving)
    return raise_on_failure(found, found.result) if throw else found
