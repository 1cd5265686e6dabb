"""Injection of carbon dioxide into oil and water: two phases that exchange a chemical."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._system import System
from .._types import State
from ._parameters import Parameters, each, model

OfComposition = Callable[[Array, Parameters], Any]
FractionalFlow = Callable[[Array, Array, Parameters], Any]

# Not measurements: with these, one Riemann problem has the five waves of the published example.
_ILLUSTRATIVE_COEFFICIENTS = {"p0": 0.1, "p1": -0.2, "p2": 0.9, "p3": -0.9, "p4": 0.6}


def _illustrative_densities(y: Array, args: Parameters) -> list:
    dissolved = y * (args["p2"] + y * (args["p3"] + y * args["p4"]))
    return [1 + args["p0"] * y, y, dissolved, 1 + args["p1"] * y]


def _quadratic_flow(s: Array, y: Array, args: Parameters) -> Array:
    return s**2 / (s**2 + args["viscosity_ratio"] * (1 - s) ** 2)


def _constant_porosity(y: Array, args: Parameters) -> Array:
    return args["porosity"]


@dataclass(frozen=True)
class _Icdow:
    porosity: OfComposition
    fractional_flow: FractionalFlow
    densities: tuple[OfComposition, ...] | None
    y_range: tuple[float, ...]

    def mixture(self, water: Array, y: Array, args: Parameters) -> Array:
        """The amount of each component in a unit volume, of which `water` is the aqueous part."""
        if self.densities is None:
            rho = _illustrative_densities(y, args)
        else:
            rho = [density(y, args) for density in self.densities]
        oil = 1 - water
        return jnp.array([water * rho[0], water * rho[1] + oil * rho[2], oil * rho[3]])


@dataclass(frozen=True)
class _Flux:
    rock: _Icdow

    def __call__(self, U: State, args: Parameters) -> Array:
        s, y, u = U
        return u * self.rock.mixture(self.rock.fractional_flow(s, y, args), y, args)


@dataclass(frozen=True)
class _Accumulation:
    rock: _Icdow

    def __call__(self, U: State, args: Parameters) -> Array:
        s, y, _ = U
        return self.rock.porosity(y, args) * self.rock.mixture(s, y, args)


@dataclass(frozen=True)
class _Domain:
    rock: _Icdow

    def __call__(self, U: State, args: Parameters) -> Array:
        s, y, _ = U
        lowest, highest = self.rock.y_range
        return jnp.array([s, 1 - s, y - lowest, highest - y])


def icdow(
    *,
    porosity: float | OfComposition = 1.0,
    fractional_flow: FractionalFlow | None = None,
    densities: Sequence[OfComposition] | None = None,
    y_range: tuple[float, float] = (0.0, 1.0),
    **parameters: float,
) -> System:
    """Carbonated water in oil (ICDOW), in the saturation `s`, composition `y` and velocity `u`.

    The Darcy velocity `u` is algebraic: its value on the right is an output. The default densities
    are illustrative, not measured.

    Arguments:
        porosity: a number, or a function of `(y, args)`.
        fractional_flow: that of water, as a function of `(s, y, args)`. The default is
            `s^2 / (s^2 + viscosity_ratio (1 - s)^2)`, with a ratio of 0.5.
        densities: four functions of `(y, args)`: the molar densities of water in the aqueous phase,
            of the chemical in the aqueous phase, of the chemical in the oil, and of oil in the oil.
            The defaults are `1 + p0 y`, `y`, `p2 y + p3 y^2 + p4 y^3` and `1 + p1 y`.
        y_range: the lowest and highest composition.
        parameters: new values for the parameters above, and defaults for those of your functions.
    """
    if densities is not None and not (
        isinstance(densities, Sequence) and len(densities) == 4 and all(map(callable, densities))
    ):
        raise ValueError("`densities` must be four functions of (y, args).")
    if len(y_range) != 2 or not y_range[0] < y_range[1]:
        raise ValueError(f"`y_range` must be (lowest, highest), not {y_range!r}.")
    defaults = {} if callable(porosity) else {"porosity": porosity}
    ranges = each(*defaults, above=0, at_most=1)
    if fractional_flow is None:
        defaults["viscosity_ratio"] = 0.5
        ranges += each("viscosity_ratio", above=0)
    if densities is None:
        defaults |= _ILLUSTRATIVE_COEFFICIENTS
        ranges += each("p0", "p1", above=-1)
    customised = callable(porosity) or fractional_flow is not None or densities is not None
    if not customised and (unknown := [name for name in parameters if name not in defaults]):
        raise ValueError(
            f"Unknown parameter {unknown[0]!r}. The parameters are: {', '.join(defaults)}."
        )
    rock = _Icdow(
        porosity if callable(porosity) else _constant_porosity,
        fractional_flow or _quadratic_flow,
        None if densities is None else tuple(densities),
        tuple(y_range),
    )
    return model(
        _Flux(rock),
        _Accumulation(rock),
        domain=_Domain(rock),
        algebraic=(2,),
        variables=("s", "y", "u"),
        parameters=defaults | parameters,
        ranges=ranges,
    )
