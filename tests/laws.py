"""Conservation laws typed as a user would, with `args` a plain array.

Every system costs a compilation, so the solver's tests share these, and always pass `args` of the
same shape.
"""

import jax.numpy as jnp

import jaxwave as jw


def _corey(U, args):
    mobility = args * jnp.array([U[0], U[1], 1 - U[0] - U[1]]) ** 2
    return mobility[:2] / mobility.sum()


corey = jw.System(_corey, domain=lambda U, args: jnp.array([U[0], U[1], 1 - U[0] - U[1]]))


def _unit_square(U, args):
    return jnp.array([U[0], U[1], 1 - U[0], 1 - U[1]])


def _mixture(water, y, p):
    aqueous = jnp.array([1 + p[0] * y, y, 0])
    oleic = jnp.array([0, p[2] * y + p[3] * y**2 + p[4] * y**3, 1 + p[1] * y])
    return water * aqueous + (1 - water) * oleic


def _fractional_flow(s, viscosity_ratio):
    return s**2 / (s**2 + viscosity_ratio * (1 - s) ** 2)


icdow = jw.System(
    lambda U, p: U[2] * _mixture(_fractional_flow(U[0], 0.5), U[1], p),
    lambda U, p: _mixture(U[0], U[1], p),
    domain=_unit_square,
    algebraic=(2,),
)

polymer = jw.System(
    lambda U, a: _fractional_flow(U[0], a[0] + a[1] * U[1]) * jnp.array([1, U[1]]),
    lambda U, a: jnp.array([U[0], U[0] * U[1] + a[2] * U[1] / (1 + U[1])]),
    domain=_unit_square,
)


def _quadratic(U, args):
    (u, v), (a, b) = U, args
    return jnp.array([a * u**2 + 2 * b * u * v + v**2, b * u**2 + 2 * u * v]) / 2


quadratic = jw.System(_quadratic)


def _two_phase(U, args):
    s, (connate, lowest, highest, gravity) = U[0], args
    water = jnp.maximum(0, (s - connate) / (highest - connate))
    oil = (highest - s) / (highest - lowest)
    return water**2 * (1 - gravity * oil**2) / (water**2 + oil**2)


two_phase = jw.System(_two_phase, domain=lambda U, args: jnp.array([U[0], args[2] - U[0]]))
polynomial = jw.System(lambda q, c: c[0] * q + c[1] * q**2 + c[2] * q**3)

shallow_water = jw.System(
    lambda U, g: jnp.array([U[0] * U[1], U[0] * U[1] ** 2 + g[0] * U[0] ** 2 / 2]),
    lambda U, g: jnp.array([U[0], U[0] * U[1]]),
    domain=lambda U, g: U[:1],
)


def _conserved_water(U, g):
    return jnp.array([U[1], U[1] ** 2 / U[0] + g[0] * U[0] ** 2 / 2])


def _conserved_gas(U, gamma):
    rho, momentum, energy = U
    u = momentum / rho
    return u * U + (gamma - 1) * (energy - momentum * u / 2) * jnp.array([0, 1, u])


conserved_water, conserved_gas = jw.System(_conserved_water), jw.System(_conserved_gas)


def _gas(internal_energy, margins):
    def accumulation(U, args):
        rho, u, p = U
        return jnp.array([rho, rho * u, internal_energy(rho, p, *args) + rho * u**2 / 2])

    def flux(U, args):
        _, u, p = U
        return u * accumulation(U, args) + jnp.array([0, p, u * p])

    return jw.System(flux, accumulation, domain=lambda U, args: [U[0], *margins(U[0], U[2], *args)])


def _jwl_energy(rho, p, A, B, R1, R2, rho0, w):
    z1, z2 = R1 * rho0 / rho, R2 * rho0 / rho
    return (p - A * (1 - w / z1) * jnp.exp(-z1) - B * (1 - w / z2) * jnp.exp(-z2)) / w


euler = _gas(
    lambda rho, p, gamma, p_inf: (p + gamma * p_inf) / (gamma - 1),
    lambda rho, p, gamma, p_inf: [p + p_inf],
)
van_der_waals = _gas(
    lambda rho, p, gamma, a, b: (p + a * rho**2) * (1 - b * rho) / (gamma - 1) - a * rho**2,
    lambda rho, p, gamma, a, b: [p + a * rho**2, 1 - b * rho],
)
jwl = _gas(_jwl_energy, lambda rho, p, *_: [p])


def _relativistic(U, args):
    rho, vx, vt, p = U
    lorentz = (1 - vx**2 - vt**2) ** -0.5
    H = (rho + args[0] * p / (args[0] - 1)) * lorentz**2
    return jnp.array([rho * lorentz, H * vx, H * vt, H - p])


relativistic = jw.System(
    lambda U, args: U[1] * _relativistic(U, args) + U[3] * jnp.array([0, 1, 0, U[1]]),
    _relativistic,
    domain=lambda U, args: [U[0], U[3], 1 - U[1] ** 2 - U[2] ** 2],
)


def _mhd_accumulation(U, args):
    rho, v, B, p = U[0], U[1:4], jnp.append(args[1], U[4:6]), U[6]
    return [rho, rho * v, B[1:], p / (args[0] - 1) + (rho * v @ v + B @ B) / 2]


def _mhd_flux(U, args):
    rho, v, B, p = U[0], U[1:4], jnp.append(args[1], U[4:6]), U[6]
    total, energy = p + B @ B / 2, _mhd_accumulation(U, args)[-1]
    momentum = rho * v[0] * v - B[0] * B + jnp.array([total, 0, 0])
    induction = v[0] * B[1:] - B[0] * v[1:]
    return [rho * v[0], momentum, induction, v[0] * (energy + total) - B[0] * (v @ B)]


mhd = jw.System(_mhd_flux, _mhd_accumulation, domain=lambda U, args: [U[0], U[6]])
