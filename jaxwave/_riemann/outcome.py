"""What either solver hands to `solve`."""

import enum
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp

from .._certificate.record import Certificate
from .._characteristics.pencil import Law
from .._results import RESULTS
from .._types import Flag, Index, Scalar, State
from .._wave_table import Waves


class Strategy(enum.IntEnum):
    continuation = 0
    vacuum = 1
    viscous = 2
    envelope = 3


class Profile(Protocol):
    def state_at(self, law: Law, xi: Scalar) -> State:
        """In the user's variables. Under a derivative this runs as plain JAX, around kernels."""


class Solved(NamedTuple):
    result: RESULTS
    count: Index  # type: ignore[assignment]
    waves: Waves
    right: State
    certificate: Certificate
    stats: dict[str, Index]
    law: Law
    profile: Profile


def statistics(strategy: Index | int, attempts: Index | int, iterations: Index | int) -> dict:
    entries = {"strategy": strategy, "attempts": attempts, "iterations": iterations}
    return {name: jnp.asarray(value, int) for name, value in entries.items()}


def with_error(certificate: Certificate, error: Scalar, solved: Flag | bool = True) -> Certificate:
    return eqx.tree_at(lambda c: c.error, certificate, jnp.where(solved, error, jnp.nan))
