"""Where a path through state space first leaves a smooth piece of the law."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._numerics.dense import select
from .._types import Flag, Index, Scalar, State
from .pencil import Law

_MAX_TRIALS = 200


class Station(NamedTuple):
    t: Scalar
    X: State


class Kink(NamedTuple):
    """Two points close together, with a switch of the law between them unless it is -1."""

    before: Station
    after: Station
    share: Scalar  # of the way between them
    switch: Index


def first_kink(
    law: Law,
    path: Callable[[Station, Scalar], State],
    start: Station,
    stop: Station,
    width: Scalar | float,
) -> Kink:
    """Narrow the first change of a switch's sign down to `width` in `t`, by false position.

    `path(station, t)` goes on from a known point. With no such change, both points are `stop`.
    """

    def narrow(carry: tuple[Kink, Index]) -> tuple[Kink, Index]:
        (before, after, share, _), trials = carry
        # False position can creep up on a curved switch from one side.
        share = jnp.where((trials > 3) & (trials % 2 == 0), 0.5, share)
        ahead = share * (after.t - before.t)
        t = before.t + ahead + jnp.where(ahead > width / 2, -width, width) / 4
        t = jnp.clip(t, before.t + width / 4, after.t - width / 4)
        trial = Station(t, path(before, t))
        past = law.crossing(before.X, trial.X)[1] >= 0
        before, after = select(past, (before, trial), (trial, after))
        return Kink(before, after, *law.crossing(before.X, after.X)), trials + 1

    def wide(carry: tuple[Kink, Index]) -> Flag:
        kink, trials = carry
        return (kink.switch >= 0) & (kink.after.t - kink.before.t > width) & (trials < _MAX_TRIALS)

    whole = Kink(start, stop, *law.crossing(start.X, stop.X))
    kink = lax.while_loop(wide, narrow, (whole, jnp.asarray(0)))[0]
    return select(kink.switch >= 0, kink, Kink(stop, stop, jnp.zeros(()), kink.switch))
