"""Random data for `benchmarks.laws`: the states, of shape (2, count, n), and a list of `args`."""

from collections.abc import Callable

import numpy as np

from benchmarks import problems
from benchmarks.audit.judges.batch import Array
from benchmarks.laws.porous import TABLES

Generator = np.random.Generator
Drawn = tuple[Array, list]
Draw = Callable[[Generator, int], Drawn]


def _decades(rng: Generator, low: float, high: float, size: int | tuple) -> Array:
    return low * (high / low) ** rng.random(size)


def _or_else(rng: Generator, values: Array, usual: float) -> Array:
    """Half of the values are the usual one."""
    return np.where(rng.random(values.shape) < 0.5, values, usual)


def _states(*variables: Array | float) -> Array:
    return np.stack(np.broadcast_arrays(*variables), axis=-1)


def _ratio_and_gravity(rng: Generator, count: int) -> list:
    return [_decades(rng, 0.1, 100, count), _or_else(rng, rng.uniform(-6, 6, count), 0.0)]


def _residuals(rng: Generator, count: int) -> list:
    return list(np.maximum(rng.uniform(-0.1, 0.35, (2, count)), 0))


def tabulated(name: str) -> Draw:
    first, last = TABLES[name][0, [0, -1]]
    return lambda rng, count: (
        rng.uniform(first, last, (2, count, 1)),
        _ratio_and_gravity(rng, count),
    )


def corey_scalar(rng: Generator, count: int) -> Drawn:
    exponents = rng.uniform(1, 6, (2, count))
    exponents = np.where(rng.random(count) < 0.3, np.floor(exponents), exponents)
    args = [*_ratio_and_gravity(rng, count), *_residuals(rng, count), *exponents]
    return rng.random((2, count, 1)), args


def let(rng: Generator, count: int) -> Drawn:
    args = [*_ratio_and_gravity(rng, count), *_residuals(rng, count)]
    for lowest_end_point in (0.1, 0.6):
        L, E, T = (_decades(rng, *bounds, count) for bounds in [(0.5, 6), (0.2, 20), (0.5, 4)])
        args += [L, E, T, rng.uniform(lowest_end_point, 1, count)]
    return rng.random((2, count, 1)), args


def foam(rng: Generator, count: int) -> Drawn:
    swc, sgr = rng.uniform(0.05, 0.2, count), rng.uniform(0, 0.2, count)
    fmdry, epdry = swc + rng.uniform(0.03, 0.3, count), _decades(rng, 10, 1e5, count)
    fmmob, ratio = _decades(rng, 10, 1e5, count), _decades(rng, 2e-3, 0.1, count)
    exponents = rng.uniform(1.5, 4.5, count), rng.uniform(1.2, 3, count)
    in_layer = np.clip(fmdry + rng.normal(size=(2, count)) * 3 / epdry, 0, 1)
    sw = np.where(rng.random((2, count)) < 0.15, in_layer, rng.random((2, count)))
    return _states(sw), [fmmob, fmdry, epdry, ratio, swc, sgr, *exponents]


def foam_sag(rng: Generator, count: int) -> Drawn:
    sw, args = foam(rng, count)
    return _states(sw[..., 0], rng.random((2, count))), [*args, rng.uniform(0, 0.3, count)]


def _triangle(rng: Generator, count: int) -> Array:
    return rng.dirichlet(np.ones(3), (2, count))[..., :2]


def ternary(rng: Generator, count: int) -> Drawn:
    K2 = rng.uniform(1.2, 2, count) ** rng.choice([-1, 1], count)
    K = [rng.uniform(2.3, 5, count), K2, rng.uniform(0.02, 0.3, count)]
    residuals = _or_else(rng, rng.uniform(0, 0.15, (2, count)), 0.0)
    return _triangle(rng, count), [*K, _decades(rng, 2, 20, count), *residuals]


def corey(rng: Generator, count: int) -> Drawn:
    return _triangle(rng, count), list(_decades(rng, 0.3, 3, (3, count)))


def _three_phase_ratios(rng: Generator, count: int) -> list:
    return [_decades(rng, 0.5, 5, count), _decades(rng, 5, 50, count)]


def stone(rng: Generator, count: int) -> Drawn:
    swc, sor = rng.uniform(0.1, 0.25, (2, count))
    states = _triangle(rng, count) * (1 - swc - sor)[:, None] + _states(swc, 0.0)
    return states, [*_three_phase_ratios(rng, count), swc, sor, rng.uniform(0.3, 1, count)]


def stone2_spe9(rng: Generator, count: int) -> Drawn:
    first, last = TABLES["swof_spe9"][0, [0, -1]]
    return _triangle(rng, count) * (last - first) + [first, 0], _three_phase_ratios(rng, count)


def offset_quartic(rng: Generator, count: int) -> Drawn:
    origin, k = _decades(rng, 1, 1e5, count), rng.uniform(0.5, 5, count)
    return _states(origin + rng.uniform(-2, 2, (2, count))), [origin, k]


def speed_limit(rng: Generator, count: int) -> Drawn:
    return _states(rng.random((2, count)), _decades(rng, 0.5, 3, (2, count))), []


def road(rng: Generator, count: int) -> Drawn:
    limit, jam = _decades(rng, 0.5, 3, (2, 2, count))
    return _states(jam * rng.random((2, count)), limit, jam), []


def neck(rng: Generator, count: int) -> Drawn:
    return _states(*rng.random((2, 2, count)), 0.0), [rng.uniform(0.5, 3.5, count)]


def on_ramp(rng: Generator, count: int) -> Drawn:
    # With more inflow than the road ahead takes, there would be no solution.
    q = rng.random((2, count))
    supply = np.where(q[1] > 0.5, q[1] * (1 - q[1]), 0.25)
    return _states(q, np.outer([0, 1], supply * rng.random(count))), []


def lane_drop(rng: Generator, count: int) -> Drawn:
    lanes, jam = rng.integers(1, 5, (2, count)), rng.uniform(0.1, 0.2, count)
    speeds = rng.uniform(15, 35, count), rng.uniform(4, 8, count)
    return _states(lanes * jam * rng.random((2, count)) ** 2, lanes), [*speeds, jam]


def rock(rng: Generator, count: int) -> Drawn:
    states = _states(rng.random((2, count)), _decades(rng, 0.5, 10, (2, count)))
    return states, [_decades(rng, 0.3, 3, count), _or_else(rng, rng.uniform(0, 1.5, count), 0.0)]


def arz(rng: Generator, count: int) -> Drawn:
    return rng.uniform([0.05, 0], 1, (2, count, 2)), [rng.uniform(1, 3, count)]


def layered_gas(rng: Generator, count: int) -> Drawn:
    volume, K = _decades(rng, 0.3, 8, (2, count)), _decades(rng, 0.3, 3, (2, count))
    return _states(volume, rng.uniform(-0.5, 0.5, (2, count)), K), [rng.uniform(1.2, 1.7, count)]


def artery(rng: Generator, count: int) -> Drawn:
    area, stiffness = rng.uniform(0.8, 1.6, (2, count)), _decades(rng, 1, 100, (2, count))
    return _states(area, rng.uniform(-0.3, 0.3, (2, count)), stiffness), []


def _like_model(name: str, rng: Generator, count: int) -> tuple[Array, dict]:
    _, left, right, args = problems.draw(name, count, rng)
    return np.stack([left, right]), args


def dyed_water(rng: Generator, count: int) -> Drawn:
    states, args = _like_model("shallow_water", rng, count)
    h, u = np.moveaxis(states, -1, 0)
    return _states(h, h * u, h * rng.random((2, count))), [args["g"]]


def conserved_gas(rng: Generator, count: int) -> Drawn:
    states, args = _like_model("euler", rng, count)
    rho, u, p = np.moveaxis(states, -1, 0)
    return _states(rho, rho * u, p / (args["gamma"] - 1) + rho * u**2 / 2), [args["gamma"]]


def jwl_gas(rng: Generator, count: int) -> Drawn:
    states, args = _like_model("jwl", rng, count)
    # As typed, the law divides by the density, so a state is thin in place of empty.
    states = np.where(states[..., :1] == 0, states[::-1] * [1e-2, 0, 1e-3], states)
    return states, [args[name] for name in ("A", "B", "R1", "R2", "rho0", "w")]


def two_materials(rng: Generator, count: int) -> Drawn:
    """A liquid, or a second gas, and a gas."""
    p_inf = _or_else(rng, _decades(rng, 1e8, 1e9, count), 0.0)
    gammas = np.where(p_inf > 0, rng.uniform(2, 7, count), 5 / 3), rng.uniform(1.2, 1.7, count)
    Y = rng.permuted(np.outer([0.0, 1.0], np.ones(count)), axis=0)
    liquid = (Y == 0) & (p_inf > 0)
    rho = np.where(liquid, rng.uniform(800, 1200, (2, count)), _decades(rng, 1, 100, (2, count)))
    u, p = rng.uniform(-200, 200, (2, count)), _decades(rng, 1e5, 1e9, (2, count))
    return _states(rho, u, p, Y), [gammas[0], p_inf, gammas[1], 0 * p_inf]
