"""The root of a rising function of one variable."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from .._types import Scalar

# Enough to halve a bracket down to rounding, first in the exponent and then in the digits.
_MAX_STEPS = 160


def root_between(
    function: Callable[[Scalar], tuple[Scalar, Scalar]],
    low: Scalar | float,
    high: Scalar | float,
    guess: Scalar,
    tolerance: Scalar | float = 0.0,
) -> Scalar:
    """Where the value that `function` returns with its slope passes zero; NaN if that is not found.

    It is not evaluated at the ends unless it is led there. Nothing it uses may carry a derivative.
    """
    # Slow to import, and not needed by a kernel that is already compiled.
    import optimistix as optx

    from .bracketed import BracketedNewton

    options = {"low": low, "high": high, "tolerance": tolerance}
    found: Any = optx.root_find(
        lambda x, _: function(x),  # type: ignore[arg-type, return-value]
        BracketedNewton(),
        guess,
        options={name: jnp.asarray(value, float) for name, value in options.items()},
        has_aux=True,
        max_steps=_MAX_STEPS,
        throw=False,
    )
    return lax.stop_gradient(
        jnp.where(found.result == optx.RESULTS.successful, found.value, jnp.nan)
    )
