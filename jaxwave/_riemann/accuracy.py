"""How hard to work: roughly while the search moves, and to full accuracy on a final candidate."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._characteristics.pencil import Law
from .._types import Flag, Scalar


class Accuracy(NamedTuple):
    """Tolerances. Lengths are in the scaled coordinates, and speeds relative to the fastest."""

    step: Scalar  # the error of one Runge-Kutta step
    balance: Scalar  # how far an equation may be from holding
    slack: Scalar  # how far an inequality between speeds may be from holding
    descent: Scalar  # the rate at which a fan's speed may fall; the dip is its square
    meeting: Scalar  # the relative gap between two speeds at which a fan is split
    singular: Scalar  # the relative gap at which an end of a fan counts as a coincidence
    standoff: Scalar  # the share of a fan left to extrapolation there; the error is its cube
    effort: Scalar  # the most steps along a fan, if the user allows as many
    steering: Scalar  # the share of its chord by which a fan may pass its end, unless it lags


_ROUGH = (3e-6, 1e-3, 1e-4, 2e-3, 5e-3, 1e-3, 2e-2, 200.0, math.inf)
_FULL = (3e-12, 1e-9, 1e-9, 1e-5, 1e-4, 1e-6, 4e-4, math.inf, 0.02)


def accuracy_for(full: Flag | bool, contrast: Scalar | float = 1.0) -> Accuracy:
    """Rough work must still resolve the slower state's waves, hence the `contrast`."""
    rough = Accuracy._make(map(jnp.asarray, _ROUGH))
    rough = rough._replace(step=rough.step * contrast, slack=rough.slack * contrast)
    return Accuracy(*(jnp.where(full, a, b) for a, b in zip(_FULL, rough, strict=True)))


class Context(eqx.Module):
    """What every part of a solve needs to know."""

    law: Law
    speed: Scalar  # a typical one
    contrast: Scalar  # the slower sound speed of the two states of a gas, relative to that
    max_steps: int = eqx.field(static=True)  # along one curve

    @property
    def standstill(self) -> Scalar:
        """Speeds that differ by less may be the rounding errors of a flat flux."""
        return 2e-11 * self.contrast * self.speed
