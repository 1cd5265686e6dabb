"""Small textbook systems."""

import jax.numpy as jnp
from jax import Array

from .._system import System
from .._types import State
from ._parameters import Parameters, each, model


def _shallow_water_flux(U: State, args: Parameters) -> Array:
    h, u = U
    return jnp.array([h * u, h * u**2 + args["g"] * h**2 / 2])


def _shallow_water_accumulation(U: State, args: Parameters) -> Array:
    h, u = U
    return jnp.array([h, h * u])


def _depth(U: State, args: Parameters) -> Array:
    return U[:1]


def shallow_water(g: float = 9.81) -> System:
    """The shallow water equations on a flat bed, in the depth `h` and the velocity `u`.

    Arguments:
        g: the acceleration of gravity.
    """
    return model(
        _shallow_water_flux,
        _shallow_water_accumulation,
        domain=_depth,
        variables=("h", "u"),
        parameters={"g": g},
        ranges=each("g", above=0),
    )


def _quadratic_flux(U: State, args: Parameters) -> Array:
    u, v = U
    a, b = args["a"], args["b"]
    return jnp.array([a * u**2 + 2 * b * u * v + v**2, b * u**2 + 2 * u * v]) / 2


def quadratic(a: float = -1.0, b: float = 0.3) -> System:
    """The quadratic normal form of two laws near an umbilic point, in `u`, `v`.

    Arguments:
        a, b: the flux is the gradient of `(a u^3 / 3 + b u^2 v + u v^2) / 2`.
    """
    return model(_quadratic_flux, variables=("u", "v"), parameters={"a": a, "b": b})


def _elasticity_flux(U: State, args: Parameters) -> Array:
    strain, velocity = U
    stress = strain * (args["k1"] + strain * (args["k2"] + strain * args["k3"]))
    return -jnp.array([velocity, stress / args["density"]])


def elasticity(k1: float = 1.0, k2: float = 0.0, k3: float = 1.0, density: float = 1.0) -> System:
    """A nonlinear elastic bar in material coordinates, in `strain` and `velocity`.

    Arguments:
        k1, k2, k3: the stress is `k1 strain + k2 strain^2 + k3 strain^3`.
        density: that of the bar at rest.
    """
    return model(
        _elasticity_flux,
        variables=("strain", "velocity"),
        parameters={"k1": k1, "k2": k2, "k3": k3, "density": density},
        ranges=each("density", above=0),
    )


def _traffic_flux(U: State, args: Parameters) -> Array:
    return args["v_max"] * U * (1 - U / args["rho_max"])


def _traffic_domain(U: State, args: Parameters) -> Array:
    return jnp.array([U[0], args["rho_max"] - U[0]])


def traffic(v_max: float = 1.0, rho_max: float = 1.0) -> System:
    """Traffic on one road (Lighthill, Whitham and Richards), in the density of cars `rho`.

    Arguments:
        v_max: the speed on an empty road. It falls linearly with the density.
        rho_max: the density of a jam.
    """
    return model(
        _traffic_flux,
        domain=_traffic_domain,
        variables=("rho",),
        parameters={"v_max": v_max, "rho_max": rho_max},
        ranges=each("v_max", "rho_max", above=0),
    )


def _langmuir_flux(U: State, args: Parameters) -> Array:
    return args["velocity"] * U


def _langmuir_accumulation(U: State, args: Parameters) -> Array:
    bound = jnp.array([args[f"k{i + 1}"] for i in range(U.size)]) * U
    return U + args["capacity"] * bound / (1 + jnp.sum(bound))


def _concentrations(U: State, args: Parameters) -> Array:
    return U


def langmuir(
    *, components: int = 2, capacity: float = 1.0, velocity: float = 1.0, **affinities: float
) -> System:
    """Chromatography with Langmuir's competitive isotherm, in the concentrations `c1`, `c2`, ...

    Arguments:
        components: how many solutes there are.
        capacity: the most that the solid can hold, per unit volume of fluid.
        velocity: that of the fluid.
        affinities: `k1`, `k2`, ..., by default 1, 2, ... The solid holds
            `capacity ki ci / (1 + k1 c1 + k2 c2 + ...)` of solute `i`.
    """
    if type(components) is not int or components < 1:
        raise ValueError(f"`components` must be a whole number from 1 up, not {components!r}.")
    numbers = range(1, components + 1)
    defaults = {"capacity": capacity, "velocity": velocity} | {f"k{i}": i for i in numbers}
    if unknown := [name for name in affinities if name not in defaults]:
        raise ValueError(
            f"Unknown parameter {unknown[0]!r}. The parameters are: {', '.join(defaults)}."
        )
    return model(
        _langmuir_flux,
        _langmuir_accumulation,
        domain=_concentrations,
        variables=[f"c{i}" for i in numbers],
        parameters=defaults | affinities,
        ranges=each(*defaults, above=0),
    )
