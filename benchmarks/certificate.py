"""The share of a solve that goes to its certificate, by running that again on its solutions."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxwave as jw
from benchmarks import command
from benchmarks.problems import draw
from jaxwave._certificate.answer import Answer
from jaxwave._certificate.certify import certify
from jaxwave._certificate.record import holds
from jaxwave._kernel import kernel
from jaxwave._riemann.conclusion import answer_of
from jaxwave._riemann.profile import Fans
from jaxwave._riemann.scalar.envelope import Envelope

NAMES = ["buckley_leverett", "corey", "polymer", "elasticity", "shallow_water", "van_der_waals"]


def _certify_again(law, profile, waves, left, right):
    data = jnp.stack([left, right])
    if law.size == 1:
        sees, families = profile.sees, jnp.zeros(profile.sees.shape, int)
        answer = Answer(data, waves, profile.count, sees[..., None], families, *jnp.zeros(2))
        paths = Envelope(profile.count, waves.kind, profile.states, families, sees, profile.edges)
    else:
        typical = jnp.nanmax(jnp.abs(jnp.stack([waves.left_speed, waves.right_speed])))
        answer, paths = answer_of(profile.table, data, typical, jnp.ones(())), Fans(law, profile)
    return holds(certify(law, answer, paths).certificate)


def _seconds(function, *operands):
    times = []
    for _ in range(3):
        start = time.process_time()
        value = jax.block_until_ready(function(*operands))
        times.append(time.process_time() - start)
    return min(times), value


def report(name, system, left, right, args):
    def again(solution):
        return kernel(_certify_again)(
            *solution._interior, solution.waves, solution.left, solution.right
        )

    solve = jax.jit(jax.vmap(lambda *problem: jw.solve(system, *problem, throw=False)))
    whole, solutions = _seconds(solve, left, right, args)
    part, passed = _seconds(jax.jit(jax.vmap(again)), solutions)
    print(
        f"{name}: {1e6 * whole / len(left):.0f} us a solve, of which {part / whole:.0%} is the "
        f"certificate; {np.mean(passed):.1%} pass it again",
        flush=True,
    )


def main(arguments=()):
    command.run(__doc__, report, draw, NAMES, arguments, count=1000, seed=1)


if __name__ == "__main__":
    main(sys.argv[1:])
