"""Compressible flow in primitive variables: Euler's equations, relativistic gas and ideal MHD."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._system import System
from .._types import State
from ._parameters import Parameters, Range, each, model

# A function of the density, of the pressure or specific energy, and of the parameters.
Thermodynamic = Callable[[Array, Array, Parameters], Any]

# Below this fraction of the reference density, JWL's exponentials are zero in float64.
_JWL_VACUUM = 1e-30


@dataclass(frozen=True)
class _Gas:
    """An equation of state, for states laid out as density, velocities, `p` or `e`, tracer."""

    energy: Thermodynamic | None  # per unit volume, which is finite in a vacuum
    pressure: Thermodynamic | None
    margins: Thermodynamic
    transverse: int
    tracer: bool

    def thermal(self, U: State) -> Array:
        return U[2 + self.transverse]

    def conserved(self, U: State, args: Parameters) -> list[Array]:
        rho, velocity = U[0], [U[i] for i in range(1, 2 + self.transverse)]
        internal = self.energy(rho, self.thermal(U), args) if self.energy else rho * self.thermal(U)
        total = internal + rho * sum(v**2 for v in velocity) / 2
        return [rho, *(rho * v for v in velocity), total, *([rho * U[-1]] if self.tracer else [])]


@dataclass(frozen=True)
class _Flux:
    gas: _Gas

    def __call__(self, U: State, args: Parameters) -> Array:
        gas, u = self.gas, U[1]
        p = gas.pressure(U[0], gas.thermal(U), args) if gas.pressure else gas.thermal(U)
        flux = [u * amount for amount in gas.conserved(U, args)]
        flux[1] += p
        flux[2 + gas.transverse] += u * p
        return jnp.array(flux)


@dataclass(frozen=True)
class _Accumulation:
    gas: _Gas

    def __call__(self, U: State, args: Parameters) -> Array:
        return jnp.array(self.gas.conserved(U, args))


@dataclass(frozen=True)
class _Domain:
    gas: _Gas

    def __call__(self, U: State, args: Parameters) -> list:
        return [U[0], self.gas.margins(U[0], self.gas.thermal(U), args)]


def _gas_model(gas: _Gas, parameters: Parameters, ranges: tuple[Range, ...] = ()) -> System:
    if type(gas.transverse) not in (int, bool) or not 0 <= gas.transverse <= 2:
        raise ValueError(f"`transverse` counts velocities: 0, 1 or 2, not {gas.transverse!r}.")
    velocities = ("u", "v", "w")[: 1 + gas.transverse]
    return model(
        _Flux(gas),
        _Accumulation(gas),
        domain=_Domain(gas),
        variables=("rho", *velocities, "p" if gas.energy else "e", *["tracer"][: bool(gas.tracer)]),
        parameters=parameters,
        ranges=ranges,
    )


def _not_negative(rho: Array, thermal: Array, args: Parameters) -> Array:
    return thermal


def general_gas(
    *,
    energy: Thermodynamic | None = None,
    pressure: Thermodynamic | None = None,
    domain: Thermodynamic = _not_negative,
    transverse: int = 0,
    tracer: bool = False,
    **parameters: float,
) -> System:
    """Euler's equations with your own equation of state. Give `energy` or `pressure`.

    Arguments:
        energy: the internal energy per unit volume, as a function of `(rho, p, args)`. The
            variables are then `rho`, `u`, `p`.
        pressure: the pressure as a function of `(rho, e, args)`, with `e` the internal energy per
            unit mass. The variables are then `rho`, `u`, `e`.
        domain: margins that are `>= 0` in the state space, with the same arguments. The default is
            `p`, or `e`. The density is always a margin too.
        transverse, tracer: as for `euler`.
        parameters: the defaults of the entries of `args` that your functions read.
    """
    if callable(energy) == callable(pressure):
        raise TypeError("Give one function: `energy(rho, p, args)` or `pressure(rho, e, args)`.")
    return _gas_model(_Gas(energy, pressure, domain, transverse, tracer), parameters)


def _stiffened_energy(rho: Array, p: Array, args: Parameters) -> Array:
    return (p + args["gamma"] * args["p_inf"]) / (args["gamma"] - 1)


def _stiffened_margins(rho: Array, p: Array, args: Parameters) -> Array:
    return p + args["p_inf"]


def euler(
    gamma: float = 1.4, p_inf: float = 0.0, *, transverse: int = 0, tracer: bool = False
) -> System:
    """Euler's equations for an ideal or a stiffened gas, in `rho`, `u`, `p`.

    For other equations of state see `van_der_waals`, `jwl` and `general_gas`.

    Arguments:
        gamma: the ratio of specific heats.
        p_inf: the stiffening pressure in `p = (gamma - 1) rho e - gamma p_inf`; 0 for an ideal gas.
        transverse: how many transverse velocities, `v` and `w`, follow `u` in a state.
        tracer: whether a state ends with the mass fraction of a passive `tracer`.
    """
    return _gas_model(
        _Gas(_stiffened_energy, None, _stiffened_margins, transverse, tracer),
        {"gamma": gamma, "p_inf": p_inf},
        each("gamma", above=1) + each("p_inf", at_least=0),
    )


def _van_der_waals_energy(rho: Array, p: Array, args: Parameters) -> Array:
    cohesion = args["a"] * rho**2
    return (p + cohesion) * (1 - args["b"] * rho) / (args["gamma"] - 1) - cohesion


def _van_der_waals_margins(rho: Array, p: Array, args: Parameters) -> list:
    return [p + args["a"] * rho**2, 1 - args["b"] * rho]


def van_der_waals(
    gamma: float = 1.02,
    a: float = 1.0,
    b: float = 1.0,
    *,
    transverse: int = 0,
    tracer: bool = False,
) -> System:
    """Euler's equations for a van der Waals gas, in `rho`, `u`, `p`.

    The defaults give a dense gas with composite waves near its critical point, `rho = 1/3`,
    `p = 1/27`.

    Arguments:
        gamma, a, b: as in `p = (gamma - 1) (rho e + a rho^2) / (1 - b rho) - a rho^2`.
        transverse, tracer: as for `euler`.
    """
    return _gas_model(
        _Gas(_van_der_waals_energy, None, _van_der_waals_margins, transverse, tracer),
        {"gamma": gamma, "a": a, "b": b},
        each("gamma", above=1) + each("a", "b", at_least=0),
    )


def _jwl_energy(rho: Array, p: Array, args: Parameters) -> Array:
    ratio = rho / args["rho0"]
    expansion = 1 / jnp.where(ratio > _JWL_VACUUM, ratio, _JWL_VACUUM)
    cold = sum(
        args[amplitude] * (1 - args["w"] * ratio / args[rate]) * jnp.exp(-args[rate] * expansion)
        for amplitude, rate in [("A", "R1"), ("B", "R2")]
    )
    return (p - cold) / args["w"]


def jwl(
    A: float = 8.545,
    B: float = 0.205,
    R1: float = 4.6,
    R2: float = 1.35,
    rho0: float = 1.84,
    w: float = 0.25,
    *,
    transverse: int = 0,
    tracer: bool = False,
) -> System:
    """Euler's equations for detonation products (Jones, Wilkins and Lee), in `rho`, `u`, `p`.

    Arguments:
        A, B, R1, R2, rho0, w: with `zi = Ri rho0 / rho`, the pressure is
            `A (1 - w/z1) exp(-z1) + B (1 - w/z2) exp(-z2) + w rho e`.
        transverse, tracer: as for `euler`.
    """
    return _gas_model(
        _Gas(_jwl_energy, None, _not_negative, transverse, tracer),
        {"A": A, "B": B, "R1": R1, "R2": R2, "rho0": rho0, "w": w},
        each("R1", "R2", "rho0", "w", above=0),
    )


def _relativistic_densities(U: State, args: Parameters) -> tuple[Array, Array]:
    """The rest mass and the enthalpy in a unit volume of the laboratory frame."""
    rho, vx, vt, p = U
    lorentz_squared = 1 / (1 - vx**2 - vt**2)
    enthalpy = rho + args["gamma"] / (args["gamma"] - 1) * p
    return rho * jnp.sqrt(lorentz_squared), enthalpy * lorentz_squared


def _relativistic_flux(U: State, args: Parameters) -> Array:
    _, vx, vt, p = U
    D, H = _relativistic_densities(U, args)
    return jnp.array([D * vx, H * vx**2 + p, H * vx * vt, H * vx])


def _relativistic_accumulation(U: State, args: Parameters) -> Array:
    _, vx, vt, p = U
    D, H = _relativistic_densities(U, args)
    return jnp.array([D, H * vx, H * vt, H - p])


def _relativistic_domain(U: State, args: Parameters) -> Array:
    rho, vx, vt, p = U
    return jnp.array([rho, p, 1 - vx**2 - vt**2])


def relativistic(gamma: float = 5 / 3) -> System:
    """A special-relativistic ideal gas, in `rho`, `vx`, the tangential velocity `vt`, and `p`.

    The speed of light is 1.

    Arguments:
        gamma: the ratio of specific heats. Above 2, sound could outrun light.
    """
    return model(
        _relativistic_flux,
        _relativistic_accumulation,
        domain=_relativistic_domain,
        variables=("rho", "vx", "vt", "p"),
        parameters={"gamma": gamma},
        ranges=each("gamma", above=1, at_most=2),
    )


def _mhd_energy(U: State, args: Parameters) -> Array:
    """The total energy per unit volume."""
    rho, vx, vy, vz, By, Bz, p = U
    magnetic = args["Bx"] ** 2 + By**2 + Bz**2
    return p / (args["gamma"] - 1) + (rho * (vx**2 + vy**2 + vz**2) + magnetic) / 2


def _mhd_flux(U: State, args: Parameters) -> Array:
    rho, vx, vy, vz, By, Bz, p = U
    Bx = args["Bx"]
    pressure = p + (Bx**2 + By**2 + Bz**2) / 2
    momentum = [rho * vx**2 + pressure - Bx**2, rho * vx * vy - Bx * By, rho * vx * vz - Bx * Bz]
    energy = vx * (_mhd_energy(U, args) + pressure) - Bx * (vx * Bx + vy * By + vz * Bz)
    return jnp.array([rho * vx, *momentum, vx * By - vy * Bx, vx * Bz - vz * Bx, energy])


def _mhd_accumulation(U: State, args: Parameters) -> Array:
    rho, vx, vy, vz, By, Bz, _ = U
    return jnp.array([rho, rho * vx, rho * vy, rho * vz, By, Bz, _mhd_energy(U, args)])


def _mhd_domain(U: State, args: Parameters) -> Array:
    return jnp.array([U[0], U[6]])


def mhd(gamma: float = 5 / 3, Bx: float = 0.75) -> System:
    """Ideal magnetohydrodynamics, in `rho`, `vx`, `vy`, `vz`, `By`, `Bz`, `p`.

    The magnetic pressure is `B^2 / 2`.

    Arguments:
        gamma: the ratio of specific heats.
        Bx: the normal field, which is constant.
    """
    return model(
        _mhd_flux,
        _mhd_accumulation,
        domain=_mhd_domain,
        variables=("rho", "vx", "vy", "vz", "By", "Bz", "p"),
        parameters={"gamma": gamma, "Bx": Bx},
        ranges=each("gamma", above=1),
    )
