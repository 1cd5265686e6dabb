"""The wait for a first answer, by the clock, for the README's example typed as a user would."""

import argparse
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time

BASELINE = """
import diffrax, jax, optimistix
jax.jit(lambda x: x + 1)(1.0).block_until_ready()
"""
COREY = """
import jax, jax.numpy as jnp, jaxwave as jw
jax.config.update("jax_enable_x64", True)

def flux(U, args):
    mobility = args * jnp.array([U[0], U[1], 1 - U[0] - U[1]]) ** {power}
    return mobility[:2] / mobility.sum()

system = jw.System(flux, domain=lambda U, args: jnp.array([U[0], U[1], 1 - U[0] - U[1]]))
left, right, args = [0.3389, 0.5906], [0.0794, 0.8581], jnp.array([1, 0.5, 2.5])
sol = jw.solve(system, left, right, args)
print(sol)
sol.evaluate(jnp.linspace(0, 2, 500)).block_until_ready()
"""
MHD = """
import jax, jax.numpy as jnp, jaxwave as jw
jax.config.update("jax_enable_x64", True)
sol = jw.solve(jw.models.mhd(), [1, 0, 0, 0, 1, 0, 1], [0.4, 0, 0, 0, 0.54, 0.84, 0.4])
print(sol)
sol.evaluate(jnp.linspace(-2, 2, 500)).block_until_ready()
"""
SPEED = "speed = lambda args: jw.solve(system, left, right, args).waves.left_speed[1]\n"
GRADIENT, HESSIAN = (f"jax.{name}(speed)(args).block_until_ready()" for name in ("grad", "hessian"))
LAP = "\nimport sys, time; print('lap', time.perf_counter(), file=sys.stderr)\n"


def run(cache, *stages):
    """The seconds that a new process takes, and then those of each stage after its first."""
    command = [sys.executable, "-c", LAP.join([*stages, ""])]
    environment = os.environ | {"JAXWAVE_CACHE_DIR": cache}
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    whole = time.perf_counter() - start
    laps = [float(line[4:]) for line in done.stderr.splitlines() if line.startswith("lap ")]
    return whole, *(later - earlier for earlier, later in itertools.pairwise(laps))


def measure():
    with tempfile.TemporaryDirectory() as cache:
        (baseline,), (cold,) = run(cache, BASELINE), run(cache, COREY.format(power=2))
        (warm,) = run(cache, COREY.format(power=3))
        stages = COREY.format(power=2), COREY.format(power=4), SPEED + GRADIENT, HESSIAN
        return baseline, cold, warm, *run(cache, *stages)[1:], *run(cache, MHD)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="the median is shown")
    runs = [measure() for _ in range(parser.parse_args(arguments).repeats)]
    times = list(map(statistics.median, zip(*runs, strict=True)))
    targets = {
        "Import jax, diffrax and optimistix, and one tiny jit": "",
        "Empty cache": "6 x",
        "A new process and a new law, of a known shape": "1.7 x",
        "An edited flux in a live process": "1 s",
        "Then a gradient, not in the cache": "10 s",
        "Then a Hessian, not in the cache": "20 s",
        "MHD, not in the cache": "30 s",
    }
    print(f"{'':54}{'seconds':>8}{'ratio':>8}{'target':>8}")
    for (name, target), seconds in zip(targets.items(), times, strict=True):
        print(f"{name:54}{seconds:8.2f}{seconds / times[0]:8.2f}{target:>8}")


if __name__ == "__main__":
    main()
