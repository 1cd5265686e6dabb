"""The checks on what a curve is given: before compiling, and then on the values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._characteristics.field import Node, node
from .._characteristics.start import diagnose, has_nan
from .._results import RESULTS, first_failure
from .._system import System
from .._types import Args, Index, State
from . import departure
from .setting import Options, Setting

Bounds = tuple[Any, Any] | None


def _as_bounds(bounds: Bounds, U: State) -> list:
    if bounds is None:
        return [np.full(U.size, -np.inf), np.full(U.size, np.inf)]
    try:
        lower, upper = (jnp.broadcast_to(jnp.asarray(side, float), U.shape) for side in bounds)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` must be (lower, upper), each a number or {U.size} numbers, not {bounds!r}."
        ) from error
    empty = ~jnp.all(lower < upper)
    if not isinstance(empty, jax.core.Tracer) and empty:
        raise ValueError(f"Each lower bound must be below its upper bound, but got {bounds!r}.")
    return [lower, upper]


def as_options(U: State, backward: Any, bounds: Bounds = None, rtol: Any = 1e-9) -> Options:
    if not isinstance(rtol, jax.core.Tracer) and not 1e-13 <= rtol <= 1e-3:
        raise ValueError(f"`rtol` must be between 1e-13 and 1e-3, not {rtol!r}.")
    if not isinstance(backward, jax.core.Tracer) and backward not in (False, True):
        raise TypeError(f"`backward` must be True or False, not {backward!r}.")
    numbers: list = [
        value.astype(float) if isinstance(value, jax.Array) else np.asarray(value, float)
        for value in (1.0 - 2.0 * backward, rtol, departure.NEAREST_PROBE)
    ]
    return Options(*numbers, *_as_bounds(bounds, U))


def begin(
    system: System, U: State, family: Index, args: Args, options: Options, *others: Any
) -> tuple[Setting, Node, RESULTS]:
    """The setting of a curve, the field at its start, and whether it can be drawn."""
    setting = Setting.at(system, args, U, options)
    here = node(setting.law, setting.start, family, jnp.ones(U.size))
    result = diagnose(setting.law, setting.start, family, here)
    result = first_failure(
        (has_nan((U, options, others)), RESULTS.nonfinite_input),
        (result != RESULTS.successful, result),
        (jnp.any((options.lower > U) | (options.upper < U)), RESULTS.start_outside_bounds),
    )
    return setting, here, result
