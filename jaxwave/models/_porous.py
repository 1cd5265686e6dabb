"""Immiscible flow in a porous medium, with mobilities that are powers of the saturations."""

import jax.numpy as jnp
from jax import Array

from .._system import System
from .._types import State
from ._parameters import Parameters, Range, each, model
from ._power import power

# A saturation this little below its residual is on it: `1 - 0.8 - 0.2` is not zero.
_ROUNDING = 1e-15


def _permeabilities(saturations: list, residuals: list, exponents: list) -> Array:
    """Powers of the normalised saturations, and zero for a phase below its residual."""
    residual = jnp.array(residuals, float)
    mobile = (jnp.array(saturations) - residual) / (1 - sum(residuals))
    # With no residual the power carries on smoothly outside the domain, where Newton may look.
    trapped = (mobile < -_ROUNDING) & (residual > 0)
    return jnp.where(trapped, 0.0, power(mobile, jnp.array(exponents, float)))


def _triangle(U: State, args: Parameters) -> list:
    return [U[0], U[1], 1 - U[0] - U[1]]


def _corey_flux(U: State, args: Parameters) -> Array:
    k = _permeabilities(
        _triangle(U, args),
        [args[f"residual_{phase}"] for phase in "uvw"],
        [args[f"exponent_{phase}"] for phase in "uvw"],
    )
    u, v, w = args["alpha"] * k[0], args["beta"] * k[1], args["gamma"] * k[2]
    drive = (1 + args["gravity_u"] * u + args["gravity_v"] * v) / (u + v + w)
    return jnp.array([u * (drive - args["gravity_u"]), v * (drive - args["gravity_v"])])


def corey(
    alpha: float = 1.0,
    beta: float = 0.5,
    gamma: float = 2.5,
    *,
    exponent_u: float = 2.0,
    exponent_v: float = 2.0,
    exponent_w: float = 2.0,
    residual_u: float = 0.0,
    residual_v: float = 0.0,
    residual_w: float = 0.0,
    gravity_u: float = 0.0,
    gravity_v: float = 0.0,
) -> System:
    """Three-phase flow with Corey's permeabilities, in the saturations `u`, `v`; `w = 1 - u - v`.

    The default mobilities are our choice: Alvarez, Goedert and Marchesin give none, and these
    reproduce the structure of both of their examples.

    Arguments:
        alpha, beta, gamma: the end-point mobilities of the three phases.
        exponent_u, exponent_v, exponent_w: the powers of the normalised saturations.
        residual_u, residual_v, residual_w: the saturations below which a phase does not move.
        gravity_u, gravity_v: gravity numbers. Each is positive if the flow is upward and that
            phase is denser than `w`.
    """
    exponents = {"exponent_u": exponent_u, "exponent_v": exponent_v, "exponent_w": exponent_w}
    residuals = {"residual_u": residual_u, "residual_v": residual_v, "residual_w": residual_w}
    gravity = {"gravity_u": gravity_u, "gravity_v": gravity_v}
    mobilities = {"alpha": alpha, "beta": beta, "gamma": gamma}
    return model(
        _corey_flux,
        domain=_triangle,
        variables=("u", "v"),
        parameters=mobilities | exponents | residuals | gravity,
        ranges=(
            *each(*mobilities, above=0),
            *each(*exponents, at_least=1),
            *each(*residuals, at_least=0),
            Range(tuple(residuals), below=1),
        ),
    )


def _interval(U: State, args: Parameters) -> list:
    return [U[0], 1 - U[0]]


def _buckley_leverett_flux(U: State, args: Parameters) -> Array:
    k = _permeabilities(
        _interval(U, args),
        [args["residual_water"], args["residual_oil"]],
        [args["exponent_water"], args["exponent_oil"]],
    )
    water, oil = args["mobility_water"] * k[0], args["mobility_oil"] * k[1]
    return jnp.array([water * (1 - args["gravity"] * oil) / (water + oil)])


def buckley_leverett(
    mobility_water: float = 1.0,
    mobility_oil: float = 1.0,
    *,
    exponent_water: float = 2.0,
    exponent_oil: float = 2.0,
    residual_water: float = 0.0,
    residual_oil: float = 0.0,
    gravity: float = 0.0,
) -> System:
    """Two-phase flow of water and oil, in the water saturation `s`.

    Arguments:
        mobility_water, mobility_oil: the end-point mobilities.
        exponent_water, exponent_oil: the powers of the normalised saturations.
        residual_water, residual_oil: the saturations below which a phase does not move.
        gravity: the gravity number, positive if the flow is upward and water is the denser.
    """
    mobilities = {"mobility_water": mobility_water, "mobility_oil": mobility_oil}
    exponents = {"exponent_water": exponent_water, "exponent_oil": exponent_oil}
    residuals = {"residual_water": residual_water, "residual_oil": residual_oil}
    return model(
        _buckley_leverett_flux,
        domain=_interval,
        variables=("s",),
        parameters=mobilities | exponents | residuals | {"gravity": gravity},
        ranges=(
            *each(*mobilities, above=0),
            *each(*exponents, at_least=1),
            *each(*residuals, at_least=0),
            Range(tuple(residuals), below=1),
        ),
    )


def _polymer_flux(U: State, args: Parameters) -> Array:
    s, c = U
    f = s**2 / (s**2 + (args["m0"] + args["m1"] * c) * (1 - s) ** 2)
    return jnp.array([f, c * f])


def _polymer_accumulation(U: State, args: Parameters) -> Array:
    s, c = U
    return jnp.array([s, s * c + args["k"] * c / (1 + c)])


def _unit_square(U: State, args: Parameters) -> Array:
    return jnp.concatenate([U, 1 - U])


def polymer(m0: float = 0.5, m1: float = 2.0, k: float = 0.2) -> System:
    """Polymer flooding with adsorption, in the water saturation `s` and the concentration `c`.

    Both lie between 0 and 1.

    Arguments:
        m0, m1: the ratio of the water's viscosity to the oil's is `m0 + m1 c`.
        k: the rock adsorbs `k c / (1 + c)`.
    """
    return model(
        _polymer_flux,
        _polymer_accumulation,
        domain=_unit_square,
        variables=("s", "c"),
        parameters={"m0": m0, "m1": m1, "k": k},
        ranges=(*each("m0", above=0), Range(("m0", "m1"), above=0), *each("k", at_least=0)),
    )
