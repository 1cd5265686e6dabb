"""The models, as docs/models.md states them, and the other benchmarks' laws, again in NumPy."""

import numpy as np

from benchmarks.laws import flows
from benchmarks.laws.law import Function, Law, Values, not_negative, simplex, unit_box


def _mobilities(saturations: list, phases: Values, tops: list, args: Values) -> list:
    span = 1 - sum(args[f"residual_{phase}"] for phase in phases)
    return [
        top * (np.maximum(s - args[f"residual_{phase}"], 0) / span) ** args[f"exponent_{phase}"]
        for s, phase, top in zip(saturations, phases, tops, strict=True)
    ]


def _corey(U: Values, args: Values) -> list:
    m = _mobilities(simplex(U, args), "uvw", [args["alpha"], args["beta"], args["gamma"]], args)
    g = [args["gravity_u"], args["gravity_v"], 0.0]
    return [m[i] / sum(m) * (1 - sum(m[j] * (g[i] - g[j]) for j in range(3))) for i in range(2)]


def _buckley_leverett(U: Values, args: Values) -> list:
    tops = [args["mobility_water"], args["mobility_oil"]]
    water, oil = _mobilities(simplex(U, args), ["water", "oil"], tops, args)
    return [water * (1 - args["gravity"] * oil) / (water + oil)]


def _s_shaped(s: Values, ratio: Values) -> Values:
    return s * s / (s * s + ratio * (1 - s) ** 2)


def _polymer(fractional_flow: Values, adsorption: str) -> Law:
    return Law(
        lambda U, args: [(f := fractional_flow(*U, args)), U[1] * f],
        lambda U, args: [U[0], U[1] * (U[0] + args[adsorption] / (1 + U[1]))],
        unit_box,
    )


def _tabulated_flow(s: Values, c: Values, args: Values) -> Values:
    row = np.clip(np.floor(7 * s), 0, 6)
    share = np.clip(7 * s - row, 0, 1)
    water = (1 - share) * (row / 7) ** args["water"] + share * ((row + 1) / 7) ** args["water"]
    oil = (1 - share) * ((7 - row) / 7) ** args["oil"] + share * ((6 - row) / 7) ** args["oil"]
    return water / (water + args["oil_mobility"] * (1 + args["thickening"] * c) * oil)


def _components(water: Values, y: Values, factor: Values, args: Values) -> list:
    aqueous = [1 + args["p0"] * y, y, 0]
    oily = [0, args["p2"] * y + args["p3"] * y**2 + args["p4"] * y**3, 1 + args["p1"] * y]
    return [factor * (water * a + (1 - water) * b) for a, b in zip(aqueous, oily, strict=True)]


def _stiffened(pressure: int = 2) -> Law:
    return flows.gas(
        lambda U, args: (U[pressure] + args["gamma"] * args["p_inf"]) / (args["gamma"] - 1),
        lambda U, args: [U[0], U[pressure] + args["p_inf"]],
        pressure,
    )


def _van_der_waals_energy(U: Values, args: Values) -> Values:
    attraction = args["a"] * U[0] ** 2
    return (U[2] + attraction) * (1 - args["b"] * U[0]) / (args["gamma"] - 1) - attraction


def _relativistic(U: Values, args: Values) -> list:
    rho, vx, vt, p = U
    W = (1 - vx**2 - vt**2) ** -0.5
    H = (rho + args["gamma"] * p / (args["gamma"] - 1)) * W**2
    return [rho * W, H * vx, H * vt, H - p]


def _mhd(U: Values, args: Values) -> list:
    rho, v, B = U[0], U[1:4], [args["Bx"], U[4], U[5]]
    energy = U[6] / (args["gamma"] - 1) + rho * sum(v**2) / 2 + sum(b**2 for b in B) / 2
    return [rho, *(rho * v), U[4], U[5], energy]


def _mhd_stress(U: Values, args: Values) -> list:
    _, vx, vy, vz, By, Bz, p = U
    Bx = args["Bx"]
    P = p + (Bx**2 + By**2 + Bz**2) / 2
    work = vx * P - Bx * (vx * Bx + vy * By + vz * Bz)
    return [0, P - Bx**2, -Bx * By, -Bx * Bz, -vy * Bx, -vz * Bx, work]


def _carried(accumulation: Function, stress: Function, domain: Function) -> Law:
    """The flux is the second variable times `G`, plus a stress."""

    def flux(U: Values, args: Values) -> list:
        return [U[1] * g + s for g, s in zip(accumulation(U, args), stress(U, args), strict=True)]

    return Law(flux, accumulation, domain)


def _channel(thrust: Values) -> Law:
    return _carried(
        lambda U, args: [U[0], U[0] * U[1]],
        lambda U, args: [0, thrust(U[0], args)],
        not_negative(0),
    )


def _quadratic(U: Values, args: Values) -> list:
    u, v = U
    return [(args["a"] * u * u + v * v) / 2 + args["b"] * u * v, args["b"] * u * u / 2 + u * v]


def _elasticity(U: Values, args: Values) -> list:
    return [-U[1], -sum(args[f"k{i}"] * U[0] ** i for i in (1, 2, 3)) / args["density"]]


def _langmuir(U: Values, args: Values) -> list:
    crowding = 1 + args["k1"] * U[0] + args["k2"] * U[1]
    return [c + args["capacity"] * args[f"k{i + 1}"] * c / crowding for i, c in enumerate(U)]


def _hot_water(U: Values, args: Values) -> list:
    f = _s_shaped(U[0], args["ratio"] * (1 + args["thinning"] * U[1]))
    return [f, U[1] * (f + args["oil"])]


def _settling(U: Values, args: Values) -> list:
    hindrance = (1 - sum(U)) ** args["exponent"]
    return [args["small"] * U[0] * hindrance, args["medium"] * U[1] * hindrance, U[2] * hindrance]


def _bar(U: Values, args: Values) -> list:
    plastic = np.sign(U[0]) * np.maximum(np.abs(U[0]) - args["yield"], 0)
    return [-U[1], (1 - args["hardening"]) * plastic - U[0]]


FORMULAS = {
    "corey": Law(_corey, domain=simplex),
    "buckley_leverett": Law(_buckley_leverett, domain=simplex),
    "polymer": _polymer(lambda s, c, args: _s_shaped(s, args["m0"] + args["m1"] * c), "k"),
    "icdow": Law(
        lambda U, args: _components(_s_shaped(U[0], args["viscosity_ratio"]), U[1], U[2], args),
        lambda U, args: _components(U[0], U[1], args["porosity"], args),
        lambda U, args: unit_box(U[:2], args),
        algebraic=(2,),
    ),
    "quadratic": Law(_quadratic),
    "shallow_water": _channel(lambda h, args: args["g"] * h * h / 2),
    "euler": _stiffened(),
    "euler_transverse": _stiffened(pressure=3),
    "van_der_waals": flows.gas(
        _van_der_waals_energy,
        lambda U, args: [U[0], U[2] + args["a"] * U[0] ** 2, 1 - args["b"] * U[0]],
    ),
    "jwl": flows.gas(
        lambda U, args: flows.jwl_energy(U, [args[k] for k in ("A", "B", "R1", "R2", "rho0", "w")]),
        not_negative(0, 2),
    ),
    "relativistic": _carried(
        _relativistic,
        lambda U, args: [0, U[3], 0, U[1] * U[3]],
        lambda U, args: [U[0], U[3], 1 - U[1] ** 2 - U[2] ** 2],
    ),
    "mhd": _carried(_mhd, _mhd_stress, not_negative(0, 6)),
    "elasticity": Law(_elasticity),
    "traffic": Law(
        lambda U, args: [args["v_max"] * U[0] * (1 - U[0] / args["rho_max"])],
        domain=lambda U, args: [U[0], args["rho_max"] - U[0]],
    ),
    "langmuir": Law(lambda U, args: list(args["velocity"] * U), _langmuir, not_negative(0, 1)),
    "hot_water": Law(_hot_water, lambda U, args: [U[0], U[1] * (U[0] + args["rock"])], unit_box),
    "aw_rascle": _carried(
        lambda U, args: [U[0], U[0] * U[1] + U[0] ** (args["gamma"] + 1)],
        lambda U, args: [0, 0],
        not_negative(0, 1),
    ),
    "settling": Law(_settling, domain=simplex),
    "bar": Law(_bar),
    "table": _polymer(_tabulated_flow, "adsorption"),
    "surcharge": _channel(
        lambda A, args: np.where(A > 1, 1 + args["narrowing"] * (A * A - 1), A * A) / 2
    ),
    "heat_capacity": flows.gas(
        lambda U, args: args["cold"] * U[2] + args["extra"] * np.maximum(U[2] - U[0], 0),
        not_negative(0, 2),
    ),
}
FORMULAS |= {
    variant: FORMULAS[name]
    for name, variants in {
        "corey": ["corey_general", "linear_corey"],
        "euler": ["euler_stiffened", "euler_tracer"],
    }.items()
    for variant in variants
}
