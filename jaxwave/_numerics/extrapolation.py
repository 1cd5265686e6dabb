"""Euler's linearly implicit method, extrapolated, as a solver and a controller for diffrax.

See Hairer and Wanner, *Solving Ordinary Differential Equations II*, section IV.9. The method is
consistent with any matrix in place of the Jacobian, so with zeros it is explicit.
"""

from typing import Any, ClassVar, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._types import Flag, Index, Matrix, Scalar, State
from .dense import dot, largest, pick, put, solve
from .flow import Field

# A step is taken in 1, 2, 3, ... parts until the extrapolation settles. Fewer than three could
# agree by chance, and more than seven would magnify rounding errors over a thousand times.
_FEWEST, ORDER = 3, 7
# The next step's error is reckoned this much smaller for each order that the last one left unused.
_SPARE = 0.03


def _weights(first: int) -> np.ndarray:
    """Row `k` extrapolates the results in `first` to `k` parts, to parts of no length."""
    table = np.zeros((ORDER + 1, ORDER))
    for k in range(first, ORDER + 1):
        parts = range(first, k + 1)
        table[k, first - 1 : k] = [np.prod([j / (j - i) for i in parts if i != j]) for j in parts]
    return table


class _Table(NamedTuple):
    changes: Array  # of the state, by number of parts
    drives: Array  # `R` at the start of the last part
    parts: Index
    error: Scalar  # as a share of the allowance


class Extrapolation(diffrax.AbstractSolver):
    """Its error estimate is a share of the allowance, as if the highest order had been used."""

    field: Field
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return ORDER

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: State, args: Any) -> State:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: State, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple:
        field, span = self.field, terms.contr(t0, t1)
        jacobian = field.linear and lax.stop_gradient(field.linear(lax.stop_gradient(y0)))
        best, second = jnp.asarray(_weights(1)), jnp.asarray(_weights(2))

        def euler(mass: Matrix | None, drive: State, parts: Index) -> State:
            if mass is None or jacobian is None:
                return drive * (span / parts)
            return solve(mass * (parts / span) - jacobian, drive)

        start = field.rate(y0)
        absolute, relative = field.tolerance(lax.stop_gradient(y0))

        def refine(table: _Table) -> _Table:
            parts = table.parts + 1

            def advance(_: Index, carry: tuple[State, State]) -> tuple[State, State]:
                mass, drive = field.rate(y0 + carry[0])
                return carry[0] + euler(mass, drive, parts), drive

            change, drive = lax.fori_loop(1, parts, advance, (euler(*start, parts), start[1]))
            changes = put(table.changes, parts - 1, change)
            error = dot(changes.T, pick(best, parts) - pick(second, parts))
            share = lax.stop_gradient(largest(error / (absolute + relative * largest(change))))
            return _Table(changes, put(table.drives, parts - 1, drive), parts, share)

        def unsettled(table: _Table) -> Flag:
            open_ = (table.error > 1) & jnp.isfinite(table.error) & (table.parts < ORDER)
            return (table.parts < _FEWEST) | open_

        blank = jnp.zeros((ORDER, y0.size))
        table = lax.while_loop(unsettled, refine, _Table(blank, blank, jnp.asarray(0), 0.0 * span))
        weights = pick(best, table.parts)
        change = dot(table.changes.T, weights)
        # No part looks at the end of the step, so a kink there shows only in this comparison.
        mass, drive = field.rate(y0 + change)
        surprise = euler(mass, drive - dot(table.drives.T, weights), table.parts)
        error = jnp.maximum(
            table.error, 0.1 * largest(surprise / (absolute + relative * largest(change)))
        )
        error = error ** (ORDER / table.parts) * jnp.where(
            error <= 1, _SPARE ** (ORDER - table.parts), 1.0
        )
        dense = {"y0": y0, "y1": y0 + change}
        error = jnp.full_like(y0, lax.stop_gradient(error))
        return y0 + change, error, dense, None, diffrax.RESULTS.successful


class Controller(diffrax.AbstractStepSizeController):
    """For a solver whose error is a share of its tolerance, and of the order `ORDER`."""

    first_step: Scalar
    longest_step: Scalar

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(self, terms: Any, t0: Any, *_: Any, **__: Any) -> tuple[Scalar, None]:
        return t0 + self.first_step, None

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1_candidate: Any, args: Any, y_error: Any, *_: Any
    ) -> tuple:  # type: ignore[override]
        accepted = y_error[0] <= 1
        factor = jnp.clip(0.85 * (y_error[0] + 1e-30) ** (-1 / ORDER), 0.2, 8.0)
        start = jnp.where(accepted, t1, t0)
        step = (t1 - t0) * jnp.where(jnp.isnan(factor), 0.2, factor)
        stop = start + jnp.minimum(step, self.longest_step)
        return accepted, start, stop, False, None, diffrax.RESULTS.successful
