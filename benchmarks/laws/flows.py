"""Traffic, water and gases. A variable whose flux is zero describes the road or the medium."""

from benchmarks.laws.law import Law, Values, library, not_negative


def speed_limit(U: Values, args: Values) -> list:
    """U = (density, speed limit)."""
    q, limit = U
    return [limit * q * (1 - q), 0.0]


def road(U: Values, args: Values) -> list:
    """U = (density, speed limit, density of a jam)."""
    q, limit, jam = U
    return [limit * q * (1 - q / jam), 0.0, 0.0]


def neck(U: Values, args: Values) -> list:
    """U = (density, c, a variable without effect); args = (k,). It is narrowest at c = 1/2."""
    q, c = U[0], U[1]
    width = 1 - args[0] * c * (1 - c)
    return [width * q * (1 - q), 0.0, 0.0]


def on_ramp(U: Values, args: Values) -> list:
    """U = (density, z). A jump of z is a ramp with that inflow."""
    return [U[0] * (1 - U[0]) - U[1], 0.0]


def lane_drop(U: Values, args: Values) -> list:
    """U = (density, lanes); args = (free speed, speed of a jam's waves, one lane's jam density)."""
    q, lanes = U
    return [library(U).minimum(args[0] * q, args[1] * (lanes * args[2] - q)), 0.0]


def rock(U: Values, args: Values) -> list:
    """U = (saturation, permeability); args = (the oil's mobility, total velocity)."""
    s, permeability = U
    water, oil = s**2, args[0] * (1 - s) ** 2
    return [water / (water + oil) * (args[1] + permeability * oil), 0.0]


def _cars(U: Values, args: Values) -> list:
    """Aw, Rascle and Zhang: U = (rho, v); args = (gamma,)."""
    return [U[0], U[0] * (U[1] + U[0] ** args[0])]


def layered_gas(U: Values, args: Values) -> list:
    """The p-system with p = K V^-gamma: U = (V, u, K); args = (gamma,)."""
    return [-U[1], U[2] * U[0] ** -args[0], 0.0]


def artery(U: Values, args: Values) -> list:
    """U = (area, velocity, the wall's stiffness)."""
    area, u, stiffness = U
    return [area * u, stiffness * (library(U).sqrt(area) - 1) + u**2 / 2, 0.0]


def dyed_water(U: Values, args: Values) -> list:
    """Shallow water: U = (h, h u, h dye); args = (g,)."""
    h, discharge, dye = U
    u = discharge / h
    return [u * h, u * discharge + args[0] * h**2 / 2, u * dye]


def conserved_gas(U: Values, args: Values) -> list:
    """An ideal gas: U = (rho, rho u, E); args = (gamma,)."""
    rho, momentum, energy = U
    u = momentum / rho
    p = (args[0] - 1) * (energy - u * momentum / 2)
    return [momentum, u * momentum + p, u * (energy + p)]


def gas(internal_energy: Values, domain: Values, pressure: int = 2) -> Law:
    """Euler's equations in (rho, velocities, p, mass fractions), from the energy per volume."""

    def accumulation(U: Values, args: Values) -> list:
        rho, velocities, fractions = U[0], U[1:pressure], U[pressure + 1 :]
        energy = internal_energy(U, args) + rho * sum(velocities**2) / 2
        return [rho, *(rho * velocities), energy, *(rho * fractions)]

    def flux(U: Values, args: Values) -> list:
        u, p = U[1], U[pressure]
        stress = {1: p, pressure: p * u}
        return [u * amount + stress.get(i, 0.0) for i, amount in enumerate(accumulation(U, args))]

    return Law(flux, accumulation, domain)


def jwl_energy(U: Values, args: Values) -> Values:
    """U = (rho, u, p); args = (A, B, R1, R2, rho0, w)."""
    A, B, R1, R2, rho0, w = args
    z1, z2, exp = R1 * rho0 / U[0], R2 * rho0 / U[0], library(U).exp
    return (U[2] - A * (1 - w / z1) * exp(-z1) - B * (1 - w / z2) * exp(-z2)) / w


def mixture(Y: Values, args: Values) -> tuple[Values, Values]:
    """(a, b) in rho e = a p + b; args = (gamma, p_inf) of the material at Y = 0, then at Y = 1."""
    first, second = (1 - Y) / (args[0] - 1), Y / (args[2] - 1)
    return first + second, first * args[0] * args[1] + second * args[2] * args[3]


def _mixture_energy(U: Values, args: Values) -> Values:
    """U = (rho, u, p, Y)."""
    a, b = mixture(U[3], args)
    return a * U[2] + b


def _mixture_domain(U: Values, args: Values) -> list:
    a, b = mixture(U[3], args)
    return [U[0], U[2] + b / (1 + a), U[3], 1 - U[3]]


def offset_quartic(U: Values, args: Values) -> list:
    """A double well far from the origin: args = (its centre, k)."""
    w = U[0] - args[0]
    return [w**4 - args[1] * w**2]


def _fraction(U: Values, args: Values) -> list:
    return [U[0], 1 - U[0]]


def _fraction_and_medium(U: Values, args: Values) -> list:
    return [U[0], 1 - U[0], U[1]]


LAWS = {
    "offset_quartic": Law(offset_quartic),
    "speed_limit": Law(speed_limit, domain=_fraction_and_medium),
    "road": Law(road, domain=lambda U, args: [U[0], U[2] - U[0], U[1]]),
    "neck": Law(neck, domain=_fraction),
    "on_ramp": Law(on_ramp, domain=_fraction),
    "lane_drop": Law(lane_drop, domain=lambda U, args: [U[0], U[1] * args[2] - U[0]]),
    "rock": Law(rock, domain=_fraction_and_medium),
    "arz": Law(lambda U, args: [U[1] * x for x in _cars(U, args)], _cars, not_negative(0)),
    "layered_gas": Law(layered_gas, domain=not_negative(0, 2)),
    "artery": Law(artery, domain=not_negative(0, 2)),
    "dyed_water": Law(dyed_water, domain=not_negative(0)),
    "conserved_gas": Law(conserved_gas, domain=lambda U, args: [U[0], 2 * U[0] * U[2] - U[1] ** 2]),
    "jwl_gas": gas(jwl_energy, not_negative(0, 2)),
    "two_materials": gas(_mixture_energy, _mixture_domain),
}
