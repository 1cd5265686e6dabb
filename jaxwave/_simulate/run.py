"""Take a Riemann problem to t = 1, starting again whenever its speeds outgrow the grid."""

import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from tqdm import tqdm

from .._results import RESULTS, SolverError, first_failure, raise_on_failure
from .._system import System, as_args, as_state, check_shapes, without_defaults
from .._types import Args, Flag, Index, Scalar, State
from .scheme import Cells, Scheme, advance, centred_states, over_cells, value_and_jacobian
from .simulation import Simulation
from .window import Window, characteristic_speeds, grid, holds, measure, widen, with_slack

# Each state moves this share of the way to the other. A vacuum then has a velocity.
_NUDGE = 1e-10
# A margin may be negative by this share of its size at the other state.
_ON_BOUNDARY = 1e-12
# A double eigenvalue splits by the square root of the rounding error, a triple one by more.
_REAL = 1e-4
# States on the line from left to right, whose speeds give the first window.
_SAMPLES = 65
# The speeds are looked at this often in a run, and more often at its start.
_ROUNDS = 20
_MAX_RESTARTS = 40
# A breakdown counts as this many: each widens the grid blindly, and soon it would resolve nothing.
_RESTARTS_PER_BREAKDOWN = 5
_FEWEST_CELLS = 8
_SECONDS_BEFORE_PROGRESS = 2.0

_BREAKDOWN = (
    "The simulation broke down: it reached states at which the flux is not finite, the speeds are "
    "unbounded, or `U` cannot be recovered from `G`. Try a larger `smoothing`, and check that the "
    "system and its viscosity are well posed between the two states."
)


class _Problem(eqx.Module):
    system: System
    args: Args
    left: State
    right: State
    smoothing: Scalar
    cells: int = eqx.field(static=True)

    def between(self, fractions: Any) -> jax.Array:
        """States on the line from left to right. Algebraic variables keep their left values."""
        right = self.right
        for index in self.system.algebraic:
            right = right.at[index].set(self.left[index])
        mixed = jnp.outer(self.left, 1 - fractions) + jnp.outer(right, fractions)
        return jnp.where((self.left == right)[:, None], self.left[:, None], mixed)

    @property
    def ends(self) -> jax.Array:
        return self.between(jnp.array([_NUDGE, 1 - _NUDGE]))


class _Run(NamedTuple):
    cells: Cells
    window: Window
    step: Index
    steps: Index
    restarts: Index
    refusal: RESULTS  # what is wrong with the input

    @property
    def goes_on(self) -> Flag:
        accepted = self.refusal == RESULTS.successful
        return accepted & (self.step < self.steps) & (self.restarts <= _MAX_RESTARTS)


def _refusal(problem: _Problem, window: Window) -> RESULTS:
    system, args, ends = problem.system, problem.args, problem.ends
    given = jax.tree.leaves(eqx.filter((problem.left, problem.right, args), eqx.is_inexact_array))
    margins = over_cells(system.margins, args)(problem.between(jnp.array([0.0, 1.0])))
    size = jnp.maximum(jnp.abs(margins).max(axis=1, keepdims=True), jnp.abs(ends).min())
    outside = jnp.any(margins < -_ON_BOUNDARY * size, axis=0)
    laws = [value_and_jacobian(over_cells(f, args), ends) for f in (system.F, system.G)]
    speeds = characteristic_speeds(system, args, ends)

    def finite(arrays: Any) -> Flag:
        return jnp.all(jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(arrays)]))

    return first_failure(
        (~finite(given), RESULTS.nonfinite_input),
        (outside[0], RESULTS.left_outside_domain),
        (outside[1], RESULTS.right_outside_domain),
        (~finite(laws), RESULTS.nonfinite_flux),
        (~finite(speeds), RESULTS.singular_accumulation),
        (jnp.any(jnp.abs(speeds.imag) > _REAL * window.reach), RESULTS.complex_speeds),
    )


def _from_the_jump(problem: _Problem, window: Window, restarts: Index, refusal: RESULTS) -> _Run:
    on_left = jnp.arange(problem.cells) < problem.cells // 2
    U = jnp.where(on_left, problem.ends[:, :1], problem.ends[:, 1:])
    cells = Cells(over_cells(problem.system.G, problem.args)(U), U)
    steps = grid(window, problem.cells, problem.smoothing).steps
    return _Run(cells, window, jnp.zeros((), int), steps, restarts, refusal)


def _scheme(problem: _Problem, window: Window) -> Scheme:
    spacing, epsilon, steps = grid(window, problem.cells, problem.smoothing)
    left, right = problem.ends.T
    return Scheme(
        *(problem.system, problem.args, left, right),
        frame=window.centre,
        reach=window.reach,
        courant=1 / (steps * spacing),
        diffusion=epsilon / spacing,
        regularisation=window.regularisation,
    )


@eqx.filter_jit
def _start(problem: _Problem) -> _Run:
    line = problem.between(jnp.linspace(_NUDGE, 1 - _NUDGE, _SAMPLES))
    window = with_slack(measure(problem.system, problem.args, line))
    return _from_the_jump(problem, window, jnp.zeros((), int), _refusal(problem, window))


@eqx.filter_jit
def _round(problem: _Problem, run: _Run) -> _Run:
    """Some steps, or a new start with a wider window if they went beyond this one."""
    count = jnp.minimum(jnp.clip(run.step, 1, 1 + run.steps // _ROUNDS), run.steps - run.step)
    cells = advance(_scheme(problem, run.window), run.cells, count)
    broke_down = ~jnp.all(jnp.isfinite(cells.U))
    seen = measure(problem.system, problem.args, cells.U)
    restarts = run.restarts + jnp.where(broke_down, _RESTARTS_PER_BREAKDOWN, 1)
    return lax.cond(
        holds(run.window, seen) & ~broke_down,
        lambda: run._replace(cells=cells, step=run.step + count),
        lambda: _from_the_jump(problem, widen(run.window, seen, broke_down), restarts, run.refusal),
    )


@eqx.filter_jit
def _finish(problem: _Problem, run: _Run) -> Simulation:
    window = run.window
    spacing, epsilon, steps = grid(window, problem.cells, problem.smoothing)
    ended = (run.step == run.steps) & (run.step > 0)
    refused = run.refusal != RESULTS.successful
    result = first_failure((refused, run.refusal), (~ended, RESULTS.nonfinite_flux))
    edges = window.centre + spacing * (jnp.arange(problem.cells + 1) - problem.cells // 2)
    values = edges, centred_states(_scheme(problem, window), run.cells).T, run.cells.G.T
    edges, states, means = (jnp.where(result == RESULTS.successful, x, jnp.nan) for x in values)
    stats = {
        "epsilon": epsilon,
        "num_steps": steps,
        "num_restarts": run.restarts,
        "slowest": window.centre - window.reach,
        "fastest": window.centre + window.reach,
    }
    return Simulation(edges, states, means, result, stats, problem.system, problem.args)


def _run_with_progress(problem: _Problem, run: _Run, progress: bool) -> _Run:
    # The first round compiles, which would spoil the bar's estimate of the time.
    run = _round(problem, run) if run.goes_on else run
    style = {"desc": "Simulating", "unit": " steps", "leave": False}
    with tqdm(**style, delay=_SECONDS_BEFORE_PROGRESS, disable=not progress) as bar:
        while run.goes_on:
            run = _round(problem, run)
            bar.total = int(run.steps)
            bar.update(int(run.step) - bar.n)
    return run


def simulate(
    system: System,
    left: Any,
    right: Any,
    args: Args = None,
    *,
    cells: int = 1000,
    smoothing: float = 1.0,
    throw: bool = True,
    progress: bool = True,
) -> Simulation:
    """Solve `G_t + F_x = eps (D G_x)_x` by finite differences, as a check on `solve`.

    The grid is placed around the waves, and `eps` shrinks with its cells. It works under `jit` and
    `vmap`, and has no reverse-mode derivative.

    Arguments:
        system, left, right, args, throw: as for `solve`.
        cells: the number of cells. The work grows with its square.
        smoothing: `eps` as a multiple of the least that keeps the scheme from oscillating. Where
            shocks depend on their viscous profiles, raise it to 2 or 4 to resolve them.
        progress: whether a run of more than two seconds shows a bar, outside `jit` and `vmap`.
    """
    left, right = as_state(system, left, "left"), as_state(system, right, "right")
    if left.shape != right.shape:
        raise ValueError(f"`left` has shape {left.shape}, but `right` has shape {right.shape}.")
    if not isinstance(cells, numbers.Integral) or cells < _FEWEST_CELLS:
        raise ValueError(f"`cells` must be a whole number from {_FEWEST_CELLS} up, not {cells!r}.")
    if not 1 <= smoothing < float("inf"):
        raise ValueError(f"`smoothing` must be at least 1, not {smoothing!r}.")
    args = as_args(system, args)
    check_shapes(system, left, args)
    problem = _Problem(
        without_defaults(system), args, left, right, jnp.asarray(smoothing, float), int(cells)
    )
    run = _start(problem)
    if isinstance(run.goes_on, jax.core.Tracer):
        run = lax.while_loop(lambda run: run.goes_on, lambda run: _round(problem, run), run)
    else:
        run = _run_with_progress(problem, run, progress)
        if throw and run.restarts > _MAX_RESTARTS:
            raise SolverError(_BREAKDOWN, RESULTS.nonfinite_flux)
    simulation = _finish(problem, run)
    return raise_on_failure(simulation, simulation.result) if throw else simulation
