"""The rates of `benchmarks.rates`, for systems whose flux has kinks inside the domain.

python -m benchmarks.kinks [--count 2000] [LAW ...]
"""

import sys
from functools import partial

import jax.numpy as jnp
import numpy as np

import jaxwave as jw
from benchmarks import command, problems
from benchmarks.rates import report


def _uniform(rng, count, **ranges):
    return {name: rng.uniform(*bounds, count) for name, bounds in ranges.items()}


def _draw_linear_corey(rng, count):
    """Every phase has a residual saturation, and half of the permeabilities are straight lines."""
    _, left, right, args = problems.draw("corey", count, rng)
    for phase in "uvw":
        args[f"exponent_{phase}"] = rng.integers(1, 3, count).astype(float)
        args[f"residual_{phase}"] = rng.uniform(0, 0.2, count)
    return (left, right), args


def _bar_flux(U, args):
    """A bar in strain and velocity, whose stiffness changes past a yield strain."""
    strain, velocity = U
    elastic = jnp.clip(strain, -args["yield"], args["yield"])
    return -jnp.array([velocity, elastic + args["hardening"] * (strain - elastic)])


bar = jw.System(_bar_flux)


def _draw_bar(rng, count):
    args = {"yield": rng.uniform(0.1, 0.6, count), "hardening": 3 ** rng.uniform(-2, 1, count)}
    return rng.uniform(-1, 1, (2, count, 2)), args


def _table_flux(U, args):
    """A polymer flood with permeabilities from a table of eight rows."""
    s, c = U
    rows = jnp.linspace(0, 1, 8)
    water = jnp.interp(s, rows, rows ** args["water"]) / (1 + args["thickening"] * c)
    oil = args["oil_mobility"] * jnp.interp(s, rows, (1 - rows) ** args["oil"])
    return water / (water + oil) * jnp.array([1, c])


table = jw.System(
    _table_flux,
    lambda U, args: jnp.array([U[0], U[0] * U[1] + args["adsorption"] * U[1] / (1 + U[1])]),
    domain=lambda U, args: jnp.concatenate([U, 1 - U]),
)


def _draw_table(rng, count):
    args = _uniform(
        rng,
        count,
        water=(1.5, 3),
        oil=(1.5, 3),
        thickening=(1, 6),
        oil_mobility=(0.2, 1),
        adsorption=(0.05, 0.5),
    )
    return problems.in_box(rng, count, 2), args


def _surcharge_flux(U, args):
    """Shallow water that reaches the roof of a conduit, and then rises in a narrow slot."""
    area, velocity = U
    above = jnp.maximum(area - 1, 0) * (area + 1)
    thrust = (area**2 + (args["narrowing"] - 1) * above) / 2
    return jnp.array([area * velocity, area * velocity**2 + thrust])


surcharge = jw.System(
    _surcharge_flux, lambda U, args: jnp.array([U[0], U[0] * U[1]]), domain=lambda U, args: U[:1]
)


def _draw_surcharge(rng, count):
    return rng.uniform([0.3, -0.5], [1.3, 0.5], (2, count, 2)), _uniform(
        rng, count, narrowing=(2, 30)
    )


def _heat_capacity(U, args):
    """A gas that holds more heat per degree above a temperature of 1: the kink is curved."""
    rho, u, p = U
    energy = args["cold"] * p / rho + args["extra"] * jnp.maximum(p / rho - 1, 0)
    return jnp.array([rho, rho * u, rho * (energy + u**2 / 2)])


heat_capacity = jw.System(
    lambda U, args: U[1] * _heat_capacity(U, args) + U[2] * jnp.array([0, 1, U[1]]),
    _heat_capacity,
    domain=lambda U, args: U[::2],
)


def _draw_heat_capacity(rng, count):
    rho, u, T = np.moveaxis(rng.uniform([0.3, -1, 0.4], [3, 1, 2], (2, count, 3)), -1, 0)
    args = _uniform(rng, count, cold=(1.5, 2.5), extra=(0.5, 5))
    return np.stack([rho, u, rho * T], axis=-1), args


LAWS = {
    "linear_corey": (jw.models.corey(), _draw_linear_corey),
    "bar": (bar, _draw_bar),
    "table": (table, _draw_table),
    "surcharge": (surcharge, _draw_surcharge),
    "heat_capacity": (heat_capacity, _draw_heat_capacity),
}


draw = partial(problems.draw_law, LAWS)


def main(arguments=()):
    command.run(__doc__, report, draw, LAWS, arguments, count=2000, seed=1)


if __name__ == "__main__":
    main(sys.argv[1:])
