"""`solve`: check the input, and hand it to the solver of scalar laws or to that of systems."""

import operator

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from .._characteristics.pencil import Law
from .._law import check_algebraic, table_rows
from .._results import raise_on_failure
from .._system import System, as_args, as_state, without_defaults
from .._types import Args, State
from .scalar.solve import solve_scalar
from .solution import Interior, Solution
from .systems import solve_system

# Few sizes of buffer, so that laws share their kernels.
_SCALAR_CAPACITIES = 32, 128, 512
# A system with more switches than this has tables, whose rows split its waves.
_TABLE_ROWS, _TABLE_CAPACITY = 16, 32


def _default_capacity(bare: Law, U: State) -> int:
    """Each row of a scalar law's table can add a fan and a jump."""
    rows = table_rows(bare.system, U, bare.args)
    if bare.size > 1:
        return bare.num_speeds + 6 + _TABLE_CAPACITY * (rows > _TABLE_ROWS)
    needed = 2 * rows + 8
    return next((size for size in _SCALAR_CAPACITIES if size >= needed), 1 << needed.bit_length())


@eqx.filter_jit
def _solve(
    system: System, left: State, right: State, args: Args, max_waves: int | None, max_steps: int
) -> Solution:
    bare = Law(system, args, np.ones(left.size))  # type: ignore[arg-type]
    capacity = _default_capacity(bare, left) if max_waves is None else max_waves
    if bare.size == 1:
        found = solve_scalar(bare, left, right, capacity)
    else:
        found = solve_system(bare, left, right, capacity, max_steps)
    interior = Interior(found.law, found.profile)
    public = found.result, found.count, found.waves, left, found.right, found.stats
    return Solution(*public, interior, found.certificate)


def _positive(name: str, value: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or operator.index(value) < 1:
        raise ValueError(f"`{name}` must be a positive integer, not {value!r}.")
    return operator.index(value)


def solve(
    system: System,
    left: ArrayLike,
    right: ArrayLike,
    args: Args = None,
    *,
    throw: bool = True,
    max_waves: int | None = None,
    max_steps: int = 4096,
) -> Solution:
    """The admissible solution of the Riemann problem between two states.

    It works under `jit` and `vmap`, and has derivatives of any order and mode with respect to the
    states and `args`. The first call for a system compiles.

    Arguments:
        system: the conservation laws.
        left, right: the states for x < 0 and x > 0.
        args: any pytree, passed on to the system's functions.
        throw: whether a failure raises `SolverError`. If not, it shows in `result`, and leaves the
            rest of a batch untouched.
        max_waves: the size of the buffer of waves; by default it follows from the law's tables.
        max_steps: the most Runge-Kutta steps along one fan of a system.
    """
    left, right = as_state(system, left, "left"), as_state(system, right, "right")
    if left.shape != right.shape:
        raise ValueError(f"`left` has shape {left.shape} but `right` has shape {right.shape}.")
    capacity = None if max_waves is None else _positive("max_waves", max_waves)
    max_steps = _positive("max_steps", max_steps)
    args, system = as_args(system, args), without_defaults(system)
    left = check_algebraic(system, (left, right), args)
    solution = _solve(system, left, right, args, capacity, max_steps)
    return raise_on_failure(solution, solution.result) if throw else solution
