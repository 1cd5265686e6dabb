"""`solve`: check the input, run the compiled search, and attach derivatives to what it finds."""

import operator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._characteristics.pencil import Law
from .._characteristics.scaling import Fit, clearance, fit, move_inside
from .._kernel import differentiable_kernel, kernel
from .._law import check_algebraic
from .._results import RESULTS, first_failure, raise_on_failure
from .._system import System, as_args, as_state, without_defaults
from .._types import Args, Flag, Index, Scalar, State
from . import search
from .accuracy import Context
from .chain import Chain
from .derivative import as_function_of_data
from .solution import Interior, Solution
from .waves import lay_out, list_waves

# A state may be this far outside the domain, relative to the data: a rounding error in a sum.
_ROUNDING = 1e-12


class _Found(NamedTuple):
    coordinates: tuple  # the fields of the `Law` after its `args`
    speed: Scalar
    contrast: Scalar
    vacuum: Array
    chain: Chain
    result: RESULTS
    stats: dict[str, Index]


def _screen(system: System, args: Args, data: Array) -> tuple[Array, Fit, RESULTS]:
    """The data in coordinates fitted to them, that fit, and what is wrong with the data."""
    numbers = [data, *(x for x in jax.tree.leaves(args) if eqx.is_inexact_array(x))]
    # An infinite parameter can be meant, as a limit. If it is not, the flux shows it.
    finite = jnp.all(jnp.isfinite(data)) & ~jnp.any(
        jnp.stack([jnp.isnan(x).any() for x in numbers])
    )
    size = jnp.max(jnp.abs(data), axis=0)
    law = Law(system, args, jnp.where(size > 0, size, 1.0))

    def admit(U: State) -> tuple[Flag, State]:
        X = law.coordinates(U)
        distance = clearance(law, X)[0]
        return distance < -_ROUNDING, jnp.where(distance < 0, law.state(move_inside(law, X)), U)

    outside, data = lax.map(admit, data)
    fitted = fit(system, args, data[0], data[1])
    matter = ~fitted.vacuum
    result = first_failure(
        (~finite, RESULTS.nonfinite_input),
        (outside[0], RESULTS.left_outside_domain),
        (outside[1], RESULTS.right_outside_domain),
        (jnp.any(matter & ~fitted.ends.finite), RESULTS.nonfinite_flux),
        (fitted.singular, RESULTS.singular_accumulation),
        (jnp.any(matter & fitted.ends.complex & ~fitted.ends.singular), RESULTS.complex_speeds),
    )
    ends = _coordinates(fitted.law, data, fitted.vacuum)
    return lax.map(lambda X: move_inside(fitted.law, X), ends), fitted, result


def _coordinates(law: Law, data: Array, vacuum: Array) -> Array:
    """A vacuum has none, and stands in with those of the other state."""
    return law.coordinates(jnp.where(vacuum[:, None], data[::-1], data))


def _find(bare: Law, left: State, right: State, capacity: int, max_steps: int) -> _Found:
    ends, fitted, screened = _screen(bare.system, bare.args, _data(bare, left, right))
    context = Context(fitted.law, fitted.speed, fitted.contrast, max_steps)
    probes = fitted.ends.fastest, fitted.ends.spread, fitted.ends.singular
    problem = search.Data(ends, fitted.vacuum, fitted.can_drain, *probes, screened)
    return _finish(search.run(search.begin(context, problem, capacity)))


def _finish(s: search.Search) -> _Found:
    law, data, outcome = s.context.law, s.data, s.outcome
    failed = ~outcome.certified
    result = first_failure(
        (data.screened != RESULTS.successful, data.screened),
        (failed & outcome.out_of_waves, RESULTS.max_waves_reached),
        (failed & jnp.any(data.singular & ~data.vacuum), RESULTS.singular_accumulation),
        (failed & outcome.out_of_steps, RESULTS.max_steps_reached),
        (failed & outcome.rejected, RESULTS.no_admissible_solution),
        (failed, RESULTS.no_solution_found),
    )
    stats = {
        "strategy": search.strategy_of(law, outcome.attempts - 1),
        "attempts": outcome.attempts,
        "iterations": outcome.iterations,
    }
    chain = outcome.chain._replace(count=jnp.where(failed, 0, outcome.chain.count))
    # What a failure leaves behind must be harmless: a NaN would reach its neighbours' gradients.
    scale, speed = jnp.where(failed, 1.0, law.scale), jnp.where(failed, 1.0, s.context.speed)
    used = jnp.arange(chain.capacity + 1)[:, None] <= chain.count
    chain = chain.with_states(jnp.where(used & ~failed, chain.states, 0.0))
    contrast, bends = (
        jnp.where(failed, 1.0, s.context.contrast),
        (law.logarithmic, law.chart, law.rooted),
    )
    bends = jax.tree.map(lambda x: jnp.where(failed, jnp.zeros_like(x), x), bends)
    return _Found((scale, *bends), speed, contrast, data.vacuum, chain, result, stats)


def _data(bare: Law, left: State, right: State) -> Array:
    """The algebraic entries of the right state are only a guess, and the left's are as good."""
    return jnp.stack([left, jnp.where(bare.is_algebraic, left, right)])


def _context(bare: Law, found: _Found, max_steps: int) -> Context:
    law = Law(bare.system, bare.args, *found.coordinates)
    return Context(law, found.speed, found.contrast, max_steps)


def _assemble(bare: Law, left: State, right: State, found: _Found, max_steps: int) -> tuple:
    """The parts of a solution that move with the data."""
    algebraic, capacity = bare.is_algebraic, found.chain.capacity
    solved = found.result == RESULTS.successful
    data = jnp.where(solved, _data(bare, left, right), 0.0)
    context = _context(bare, found, max_steps)
    ends = _coordinates(context.law, data, found.vacuum)
    chain = as_function_of_data(context, found.chain, ends)
    layout = lay_out(context, chain, lax.stop_gradient(data))

    states = context.law.state(chain.states)
    true_right = jnp.where(algebraic, states[chain.count], data[1])
    index = jnp.arange(capacity + 1)[:, None]
    states = jnp.where(index == 0, data[0], jnp.where(index >= chain.count, true_right, states))
    waves, count = list_waves(context, chain, layout, states)
    right = jnp.where(algebraic, jnp.where(solved, true_right, jnp.nan), right)
    return count, waves, right, (chain, layout, states)


@eqx.filter_jit
def _solve(
    system: System, left: State, right: State, args: Args, max_waves: int | None, max_steps: int
) -> Solution:
    bare = Law(system, args, np.ones(left.size))  # type: ignore[arg-type]
    capacity = bare.num_speeds + 6 if max_waves is None else max_waves
    found = kernel(_find)(bare, left, right, capacity, max_steps)
    count, waves, right, parts = differentiable_kernel(_assemble)(
        bare, left, right, found, max_steps
    )
    interior = Interior(_context(bare, found, max_steps), *parts)
    return Solution(found.result, count, waves, left, right, found.stats, interior)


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
        max_waves: the size of the buffer of waves; by default, six more than the number of speeds.
        max_steps: the most Runge-Kutta steps along one fan.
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
