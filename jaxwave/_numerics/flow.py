"""Integrate with diffrax, whether the equations are stiff, algebraic in part, or implicit.

There is no rule for landing: it stops at a given time, or after the first step that meets a
condition. diffrax is slow to import, and a kernel that is already compiled does not need it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from .._types import Flag, Matrix, Scalar, State


class Field(NamedTuple):
    """`M(y) y' = R(y)`, where `M` may be singular.

    `rate(y)` is `(M, R)`, and `linear(y)` is `dR/dy` or about that. For `y' = R(y)` by explicit
    steps, both `M` and `linear` are `None`.

    `tolerance(y)` is the error that a step from there may make: absolute, and per unit of length.
    """

    rate: Callable[[State], tuple[Matrix | None, State]]
    linear: Callable[[State], Matrix] | None
    tolerance: Callable[[State], tuple[ArrayLike, ArrayLike]]


class Implicit(NamedTuple):
    """`residual(parameters, t, y, slope)` is zero for any multiple of `y'` as the slope.

    `tolerance(t, pace)` is the error that a step may make where `y` moves at that pace. A step
    is taken back unless it ends where `admits(t, y, pace)`.
    """

    residual: Callable[[Any, Scalar, State, State], State]
    parameters: Any
    tolerance: Callable[[Scalar, Scalar], Scalar]
    admits: Callable[[Scalar, State, Scalar], Flag]


def _integrate(
    solver: Any, start: State, steps: tuple, max_steps: int, stop: float, until: Callable | None
) -> tuple[State, Flag]:
    import diffrax

    from .extrapolation import Controller

    end = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: y),  # gives the time; the solver holds the equations
        solver,
        0.0,
        stop,
        None,
        start,
        stepsize_controller=Controller(*(lax.stop_gradient(jnp.asarray(x, float)) for x in steps)),
        adjoint=diffrax.ForwardMode(),
        event=None if until is None else diffrax.Event(lambda t, y, args, **_: until(y)),
        max_steps=max_steps,
        throw=False,
    )
    assert end.ys is not None
    return end.ys[0], jnp.asarray(diffrax.is_okay(end.result))


def flow(
    field: Field,
    start: State,
    *,
    first_step: Scalar | float,
    max_steps: int,
    until: Callable[[State], Flag] | None = None,
) -> tuple[State, Flag]:
    """The state at time 1, or else the first that meets a condition; and whether it got there."""
    from .extrapolation import Extrapolation

    stop = 1.0 if until is None else float("inf")
    return _integrate(Extrapolation(field), start, (first_step, jnp.inf), max_steps, stop, until)


def implicit_flow(
    equations: Implicit,
    start: State,
    trend: tuple[State, Scalar],
    *,
    steps: tuple[Scalar, Scalar],
    max_steps: int,
) -> tuple[State, Flag]:
    """The state at time 1, and whether it got there.

    `trend` is the first slope and the rate at which it is likely to fade. `steps` are the first and
    the longest.
    """
    from .collocation import Collocation

    return _integrate(Collocation(equations, *trend), start, steps, max_steps, 1.0, None)
