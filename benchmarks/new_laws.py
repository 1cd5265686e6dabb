"""The rates of `benchmarks.rates`, for three laws that are typed here and are not in `jw.models`.

python -m benchmarks.new_laws [--count 10000] [LAW ...]
"""

import sys
from functools import partial

import jax.numpy as jnp
import numpy as np

import jaxwave as jw
from benchmarks import command
from benchmarks.problems import draw_law, in_box, on_boundary
from benchmarks.rates import report


def _hot_water_flux(U, args):
    """Water displaces oil, which flows better when hot. Rock and oil both hold heat."""
    s, T = U
    f = s**2 / (s**2 + args["ratio"] * (1 + args["thinning"] * T) * (1 - s) ** 2)
    return jnp.array([f, (f + args["oil"]) * T])


hot_water = jw.System(
    _hot_water_flux,
    lambda U, args: jnp.array([U[0], (U[0] + args["rock"]) * U[1]]),
    domain=lambda U, args: jnp.concatenate([U, 1 - U]),
)


def _draw_hot_water(rng, count):
    ranges = {"ratio": (0.1, 1), "thinning": (0.5, 5), "oil": (0.1, 0.5), "rock": (0.6, 2)}
    return in_box(rng, count, 2), {name: rng.uniform(*r, count) for name, r in ranges.items()}


def _aw_rascle(U, args):
    """Traffic in which each driver keeps `v + rho^gamma` (Aw and Rascle, 2000)."""
    rho, v = U
    return jnp.array([rho, rho * (v + rho ** args["gamma"])])


aw_rascle = jw.System(
    lambda U, args: U[1] * _aw_rascle(U, args), _aw_rascle, domain=lambda U, args: U
)


def _draw_aw_rascle(rng, count):
    states = rng.uniform([0.05, 0], 1, (2, count, 2))
    # On the boundary, the cars on one side stand still, or the road there is empty.
    side, variable = rng.integers(2, size=(2, count))
    states[side, np.arange(count), variable] *= ~on_boundary(count)
    return states, {"gamma": rng.uniform(1, 3, count)}


def _settling_flux(U, args):
    """Three sizes of particle that hinder each other as they settle."""
    return jnp.array([args["small"], args["medium"], 1.0]) * U * (1 - U.sum()) ** args["exponent"]


settling = jw.System(_settling_flux, domain=lambda U, args: jnp.append(U, 1 - U.sum()))


def _draw_settling(rng, count):
    states = 0.6 * rng.dirichlet(np.ones(4), (2, count))[..., :3]
    states *= ~(on_boundary(count)[:, None] & (rng.random(states.shape) < 1 / 3))
    ranges = {"small": (0.1, 0.4), "medium": (0.5, 0.8), "exponent": (1, 4)}
    return states, {name: rng.uniform(*r, count) for name, r in ranges.items()}


LAWS = {
    "hot_water": (hot_water, _draw_hot_water),
    "aw_rascle": (aw_rascle, _draw_aw_rascle),
    "settling": (settling, _draw_settling),
}


draw = partial(draw_law, LAWS)


def main(arguments=()):
    command.run(__doc__, report, draw, LAWS, arguments, count=10_000, seed=1)


if __name__ == "__main__":
    main(sys.argv[1:])
