"""Whether an upwind simulation converges to the certified answer, for the two floods.

    python -m benchmarks.upwind [--count 50] [MODEL ...]

It is the scheme of reservoir simulators: implicit, of first order, and for speeds that are not
negative. Unlike `jw.simulate` it adds no viscosity, so it does not assume the admissibility rule.
"""

import sys
from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jax import lax

import jaxwave as jw
from benchmarks import command, convergence
from benchmarks.problems import draw
from jaxwave._simulate.scheme import over_cells, solve_cells, value_and_jacobian
from jaxwave._simulate.window import measure

NEWTON_STEPS = 3


@eqx.filter_jit
def simulate(system, left, right, args, *, cells):
    """Solve `G(U) + courant F(U) = G(earlier U) + courant F(upstream U)` in each cell and step."""
    F, G = over_cells(system.F, args), over_cells(system.G, args)
    share = jnp.linspace(0, 1, 65)
    fastest = measure(system, args, jnp.outer(left, 1 - share) + jnp.outer(right, share)).fastest
    reach = 1.5 * jnp.maximum(fastest, 1e-6)  # nothing moves if neither state has water
    steps, courant = 2 * cells, 1 / (2 * reach)

    # Each cell runs one step behind its upstream neighbour, so that all can be solved at once.
    def sweep(count, old):
        known = G(old) + courant * F(jnp.column_stack([left, old[:, :-1]]))

        def newton(_, U):
            value, jacobian = value_and_jacobian(lambda U: G(U) + courant * F(U), U)
            return U + solve_cells(jacobian, (known - value)[:, None])[:, 0]

        step = count - jnp.arange(cells)
        new = lax.fori_loop(0, NEWTON_STEPS, newton, old)
        return jnp.where((step >= 0) & (step < steps), new, old)

    U = lax.fori_loop(0, steps + cells, sweep, jnp.tile(right[:, None], cells))
    edges, stats = jnp.linspace(0, reach, cells + 1), {"slowest": 0.0, "fastest": reach}
    return jw.Simulation(edges, U.T, G(U).T, jw.RESULTS.successful, stats, system, args)


def main(arguments=()):
    report = partial(convergence.report, simulate=simulate)
    command.run(__doc__, report, draw, ("icdow", "polymer"), arguments, count=50, seed=2)


if __name__ == "__main__":
    main(sys.argv[1:])
