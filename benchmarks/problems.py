"""Seeded random Riemann problems for every model.

`draw(name, count, seed)` returns `(system, left, right, args)`. The states have shape `(count, n)`
and `args` holds every parameter of the model with shape `(count,)`, so that the batch is
`jax.vmap(partial(jw.solve, system))(left, right, args)`. Where the state space has a boundary that
a problem can start from, every fourth problem has a state on it: see `on_boundary`.
"""

from functools import partial

import numpy as np

import jaxwave as jw


def on_boundary(count):
    """Which problems of a batch start on the boundary, if the model has one."""
    return np.arange(count) % 4 == 3


def _log_uniform(rng, low, high, size):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _sometimes(rng, values, otherwise):
    """`values`, which are by parameter and problem, in a third of the problems."""
    return np.where(rng.random(values.shape[-1]) < 1 / 3, values, otherwise)


def _boundary_sides(rng, count, both=True):
    """Shape (2, count): which states go on the boundary. Left, right or, if allowed, both."""
    choice = rng.integers(3 if both else 2, size=count)
    return np.stack([choice != 1, choice != 0]) & on_boundary(count)


def in_box(rng, count, size):
    """States in the unit box. On the boundary, some of their entries are 0 or 1."""
    states = rng.random((2, count, size))
    pinned = np.arange(size) == rng.integers(size, size=(2, count, 1))
    pinned |= rng.random((2, count, 1)) < 1 / 3
    pinned &= _boundary_sides(rng, count)[..., None]
    return np.where(pinned, rng.integers(2, size=states.shape), states)


def _corey(rng, count):
    weights = rng.exponential(size=(2, count, 3))
    absent = rng.permuted(np.broadcast_to(np.arange(3), weights.shape), axis=-1)
    absent = absent < rng.integers(1, 3, size=(2, count, 1))  # one phase, or two at a vertex
    weights[absent & _boundary_sides(rng, count)[..., None]] = 0
    u, v, w = np.moveaxis(weights / weights.sum(-1, keepdims=True), -1, 0)
    states = np.stack([u, np.where(w == 0, 1 - u, v)], axis=-1)
    mobilities = _log_uniform(rng, 0.3, 3, (3, count))
    return states, dict(zip(["alpha", "beta", "gamma"], mobilities, strict=True))


def _corey_general(rng, count):
    states, args = _corey(rng, count)
    for prefix, phases, low, high, default in [
        ("exponent", "uvw", 1.5, 3.5, 2.0),
        ("residual", "uvw", 0.0, 0.2, 0.0),
        ("gravity", "uv", -2.0, 2.0, 0.0),
    ]:
        values = _sometimes(rng, rng.uniform(low, high, (len(phases), count)), default)
        args |= {f"{prefix}_{phase}": value for phase, value in zip(phases, values, strict=True)}
    return states, args


def _buckley_leverett(rng, count):
    args = {"gravity": _sometimes(rng, rng.uniform(-8, 8, count), 0.0)}
    for phase in ["water", "oil"]:
        args[f"mobility_{phase}"] = _log_uniform(rng, 0.2, 5, count)
        args[f"exponent_{phase}"] = _sometimes(rng, rng.uniform(1.5, 4, count), 2.0)
        args[f"residual_{phase}"] = _sometimes(rng, rng.uniform(0, 0.3, count), 0.0)
    return in_box(rng, count, 1), args


def _polymer(rng, count):
    ranges = {"m0": (0.2, 1.0), "m1": (0.5, 4.0), "k": (0.05, 0.5)}
    return in_box(rng, count, 2), {k: rng.uniform(*r, count) for k, r in ranges.items()}


def _icdow(rng, count):
    velocity = np.broadcast_to(_log_uniform(rng, 0.5, 2, (count, 1)), (2, count, 1))
    defaults = jw.models.icdow().parameters
    args = {f"p{i}": defaults[f"p{i}"] * rng.uniform(0.85, 1.15, count) for i in range(5)}
    args["porosity"] = rng.uniform(0.1, 1, count)
    args["viscosity_ratio"] = _log_uniform(rng, 0.2, 2, count)
    return np.concatenate([in_box(rng, count, 2), velocity], axis=-1), args


def _quadratic(rng, count):
    args = {"a": rng.uniform(-3, 3, count), "b": rng.uniform(-1, 1, count)}
    return rng.uniform(-1, 1, (2, count, 2)), args


def _shallow_water(rng, count):
    g = _log_uniform(rng, 1, 10, count)
    h = _log_uniform(rng, 1e-2, 1e2, (2, count))
    u = rng.uniform(-3, 3, (2, count)) * np.sqrt(g * h)
    wet = ~_boundary_sides(rng, count, both=False)
    return np.stack([h * wet, u * wet], axis=-1), {"g": g}


def _with_vacuum(rng, states):
    return np.where(_boundary_sides(rng, states.shape[1], both=False)[..., None], 0.0, states)


def _euler(rng, count, transverse=0, tracer=False):
    gamma = rng.uniform(1.1, 2, count)
    rho, p = _log_uniform(rng, 1e-3, 1e3, (2, 2, count))
    velocities = rng.uniform(-3, 3, (1 + transverse, 2, count)) * np.sqrt(gamma * p / rho)
    states = np.stack([rho, *velocities, p, *rng.random((int(tracer), 2, count))], axis=-1)
    return _with_vacuum(rng, states), {"gamma": gamma}


def _stiffened(rng, count):
    gamma, p_inf = rng.uniform(2, 7.5, count), _log_uniform(rng, 1e8, 1e9, count)
    rho, p = rng.uniform(700, 1400, (2, count)), _log_uniform(rng, 1e5, 1e10, (2, count))
    u = rng.uniform(-0.25, 0.25, (2, count)) * np.sqrt(gamma * (p + p_inf) / rho)
    return np.stack([rho, u, p], axis=-1), {"gamma": gamma, "p_inf": p_inf}


def _van_der_waals(rng, count):
    # Above the critical temperature, where the gas is hyperbolic but its isentropes are not convex.
    a, b = _log_uniform(rng, 0.5, 2, (2, count))
    rho, temperature = rng.uniform(0.2, 1.5, (2, count)), rng.uniform(1.0, 1.15, (2, count))
    p = 8 * temperature * rho / (3 - rho) - 3 * rho**2
    u = rng.uniform(-0.1, 0.1, (2, count)) * np.sqrt(a / b)
    states = np.stack([rho / (3 * b), u, p * a / (27 * b**2)], axis=-1)
    return states, {"gamma": rng.uniform(1.01, 1.04, count), "a": a, "b": b}


def _jwl(rng, count):
    args = {k: v * rng.uniform(0.8, 1.2, count) for k, v in jw.models.jwl().parameters.items()}
    rho = _log_uniform(rng, 0.2, 2.5, (2, count))
    cold = sum(
        args[A] * np.exp(-args[R] * args["rho0"] / rho) for A, R in [("A", "R1"), ("B", "R2")]
    )
    p = cold + _log_uniform(rng, 0.05, 20, (2, count))
    u = rng.uniform(-2, 2, (2, count)) * np.sqrt(p / rho)
    return _with_vacuum(rng, np.stack([rho, u, p], axis=-1)), args


def _relativistic(rng, count):
    rho, p = _log_uniform(rng, 0.1, 10, (2, count)), _log_uniform(rng, 0.01, 100, (2, count))
    speed, angle = rng.uniform(0, 0.95, (2, count)), rng.uniform(0, 2 * np.pi, (2, count))
    states = np.stack([rho, speed * np.cos(angle), speed * np.sin(angle), p], axis=-1)
    return _with_vacuum(rng, states), {"gamma": rng.uniform(4 / 3, 5 / 3, count)}


def _mhd(rng, count):
    rho, p = _log_uniform(rng, 0.2, 5, (2, 2, count))
    velocities, fields = rng.uniform(-1, 1, (3, 2, count)), rng.uniform(-1.5, 1.5, (2, 2, count))
    args = {"gamma": rng.uniform(1.4, 2, count), "Bx": rng.uniform(0.3, 1.5, count)}
    return np.stack([rho, *velocities, *fields, p], axis=-1), args


def _elasticity(rng, count):
    k1, k3, density = _log_uniform(rng, 0.5, 2, (3, count))
    k2 = rng.uniform(-0.9, 0.9, count) * np.sqrt(3 * k1 * k3)  # the stress rises with the strain
    return rng.uniform(-1, 1, (2, count, 2)), {"k1": k1, "k2": k2, "k3": k3, "density": density}


def _traffic(rng, count):
    v_max, rho_max = _log_uniform(rng, 1, 100, (2, count))
    return in_box(rng, count, 1) * rho_max[:, None], {"v_max": v_max, "rho_max": rho_max}


def _langmuir(rng, count):
    k1, capacity, velocity = _log_uniform(rng, 0.5, 2, (3, count))
    args = {"k1": k1, "k2": k1 * rng.uniform(1.2, 5, count)}
    states = 2 * (in_box(rng, count, 2) % 1)  # the only boundary is at zero
    return states, args | {"capacity": capacity, "velocity": velocity}


_models = jw.models
_KINDS = {
    "corey": (_models.corey, _corey),
    "corey_general": (_models.corey, _corey_general),  # also exponents, residuals and gravity
    "buckley_leverett": (_models.buckley_leverett, _buckley_leverett),
    "polymer": (_models.polymer, _polymer),
    "icdow": (_models.icdow, _icdow),
    "quadratic": (_models.quadratic, _quadratic),
    "shallow_water": (_models.shallow_water, _shallow_water),
    "euler": (_models.euler, _euler),
    "euler_stiffened": (_models.euler, _stiffened),
    "euler_transverse": (partial(_models.euler, transverse=1), partial(_euler, transverse=1)),
    "euler_tracer": (partial(_models.euler, tracer=True), partial(_euler, tracer=True)),
    "van_der_waals": (_models.van_der_waals, _van_der_waals),
    "jwl": (_models.jwl, _jwl),
    "relativistic": (_models.relativistic, _relativistic),
    "mhd": (_models.mhd, _mhd),
    "elasticity": (_models.elasticity, _elasticity),
    "traffic": (_models.traffic, _traffic),
    "langmuir": (_models.langmuir, _langmuir),
}
NAMES = tuple(_KINDS)


def draw(name, count, seed=0):
    """`count` random problems of the kind `name`, as `(system, left, right, args)`."""
    factory, generate = _KINDS[name]
    system = factory()
    (left, right), varied = generate(np.random.default_rng(seed), count)
    args = {key: np.full(count, value) for key, value in system.parameters.items()} | varied
    return system, left, right, args


def draw_law(laws, name, count, seed=0):
    """The same from a table of typed laws, each with the function that draws its data."""
    system, generate = laws[name]
    (left, right), args = generate(np.random.default_rng(seed), count)
    return system, left, right, args
