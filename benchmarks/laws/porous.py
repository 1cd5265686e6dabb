"""Fractional flow. A viscosity ratio is the oil's over the other phase's, unless it is stated."""

import json
from pathlib import Path

import numpy as np

from benchmarks.laws.law import Law, Values, library, power, simplex, unit_box

# For each table: the saturations, that phase's relative permeabilities, and the oil's.
TABLES: dict[str, np.ndarray] = {
    name: np.transpose(table["rows"])
    for name, table in json.loads(Path(__file__).with_name("tables.json").read_text()).items()
}


def _look_up(name: str, s: Values) -> list:
    rows, *columns = TABLES[name]
    return [library(s).interp(s, rows, column) for column in columns]


def _normalised(s: Values, lowest: Values, residual: Values) -> Values:
    return library(s).clip((s - lowest) / (1 - lowest - residual), 0, 1)


def _two_phases(permeabilities: list, args: Values) -> list:
    """`args` begins with the viscosity ratio and the gravity number."""
    mobility, kro = args[0] * permeabilities[0], permeabilities[1]
    return [mobility / (mobility + kro) * (1 - args[1] * kro)]


def _tabulated(name: str) -> Law:
    """U = (s,), within the table's range; args = (ratio, gravity)."""
    first, last = TABLES[name][0, [0, -1]]
    return Law(
        lambda U, args: _two_phases(_look_up(name, U[0]), args),
        domain=lambda U, args: [U[0] - first, last - U[0]],
    )


def corey_scalar(U: Values, args: Values) -> list:
    """U = (s,); args = (ratio, gravity, swr, sor, water's exponent, oil's)."""
    s = _normalised(U[0], args[2], args[3])
    return _two_phases([power(s, args[4]), power(1 - s, args[5])], args)


def _let_curve(s: Values, shape: Values) -> Values:
    L, E, T, end_point = shape
    rising = power(s, L)
    return end_point * rising / (rising + E * power(1 - s, T))


def let(U: Values, args: Values) -> list:
    """U = (s,); args = (ratio, gravity, swr, sor), then (L, E, T, end point) of water, of oil."""
    s = _normalised(U[0], args[2], args[3])
    return _two_phases([_let_curve(s, args[4:8]), _let_curve(1 - s, args[8:])], args)


def _water_beside_foam(sw: Values, surfactant: Values, args: Values) -> Values:
    """args = (fmmob, fmdry, epdry, water's end-point mobility over free gas's, swc, sgr, nw, ng)"""
    fmmob, fmdry, epdry, ratio, swc, sgr, nw, ng = args[:8]
    wetness = 0.5 + library(sw).arctan(epdry * (sw - fmdry)) / np.pi
    s = _normalised(sw, swc, sgr)
    water, gas = ratio * power(s, nw), power(1 - s, ng) / (1 + fmmob * surfactant * wetness)
    return water / (water + gas)


def foam_sag(U: Values, args: Values) -> list:
    """U = (sw, c), with the surfactant c in the water. A ninth parameter is its adsorption."""
    sw, c = U
    f = _water_beside_foam(sw, c, args)
    return [f, c * f]


def ternary(U: Values, args: Values) -> list:
    """Three components in gas and liquid, with constant K-values and no change of volume.

    U = (z1, z2); args = (K1, K2, K3, the liquid's viscosity over the gas's, sor, sgc).
    """
    xp = library(U)
    z1, z2, z3 = simplex(U, args)
    K1, K2, K3, ratio, sor, sgc = args
    k1, k2, k3 = K1 - 1, K2 - 1, K3 - 1
    bubble, dew = z1 * k1 + z2 * k2 + z3 * k3, z1 / K1 + z2 / K2 + z3 / K3 - 1
    split = (bubble > 0) & (dew > 0)
    # Cleared of fractions, the equation of Rachford and Rice is a quadratic in the gas's share.
    linear = z1 * k1 * (k2 + k3) + z2 * k2 * (k1 + k3) + z3 * k3 * (k1 + k2)
    root = xp.sqrt(xp.where(split, linear**2 - 4 * k1 * k2 * k3 * bubble, 1.0))
    gas = xp.where(split, 2 * bubble / xp.where(split, root - linear, 1.0), 0.0)
    s = _normalised(gas, sgc, sor)
    f = ratio * s**2 / (ratio * s**2 + (1 - s) ** 2)
    return [xp.where(split, z * (1 + f * k) / (1 + gas * k), z) for z, k in [(z1, k1), (z2, k2)]]


def _shares(first: Values, second: Values, third: Values) -> list:
    total = first + second + third
    return [first / total, second / total]


def corey(U: Values, args: Values) -> list:
    """U = (u, v); args = the three phases' mobilities."""
    return _shares(*(args[i] * s**2 for i, s in enumerate(simplex(U, args))))


def _mobile_water_and_gas(U: Values, args: Values) -> tuple[Values, Values]:
    span = 1 - args[2] - args[3]
    return (U[0] - args[2]) / span, U[1] / span


def _above_residuals(U: Values, args: Values) -> list:
    return [U[0] - args[2], U[1], 1 - args[3] - U[0] - U[1]]


def stone1(U: Values, args: Values) -> list:
    """U = (sw, sg); args = (ratio for water, ratio for gas, swc, sor, water's end point)."""
    w, g = _mobile_water_and_gas(U, args)
    oil = (1 - w) * (1 - g) * library(U).maximum(1 - w - g, 0)
    return _shares(args[0] * args[4] * w**2, args[1] * g**2, oil)


def _second_model(krw: Values, krow: Values, krg: Values, krog: Values, args: Values) -> list:
    oil = library(krw).maximum((krw + krow) * (krg + krog) - krw - krg, 0)
    return _shares(args[0] * krw, args[1] * krg, oil)


def stone2(U: Values, args: Values) -> list:
    """Stone's second model, with the variables and parameters of `stone1`."""
    w, g = _mobile_water_and_gas(U, args)
    return _second_model(args[4] * w**2, (1 - w) ** 2, g**2, (1 - g) ** 2, args)


def stone2_spe9(U: Values, args: Values) -> list:
    """U = (sw, sg); args = (ratio for water, ratio for gas)."""
    (krw, krow), (krg, krog) = _look_up("swof_spe9", U[0]), _look_up("sgof_spe9", U[1])
    return _second_model(krw, krow, krg, krog, args)


def _within_spe9(U: Values, args: Values) -> list:
    first, last = TABLES["swof_spe9"][0, [0, -1]]
    return [U[0] - first, U[1], last - U[0], 1 - U[0] - U[1]]


LAWS = {name: _tabulated(name) for name in TABLES} | {
    "corey_scalar": Law(corey_scalar, domain=unit_box),
    "let": Law(let, domain=unit_box),
    "foam": Law(lambda U, args: [_water_beside_foam(U[0], 1.0, args)], domain=unit_box),
    "foam_sag": Law(foam_sag, lambda U, args: [U[0], U[1] * (U[0] + args[8])], unit_box),
    "ternary": Law(ternary, domain=simplex),
    "corey": Law(corey, domain=simplex),
    "stone1": Law(stone1, domain=_above_residuals),
    "stone2": Law(stone2, domain=_above_residuals),
    "stone2_spe9": Law(stone2_spe9, domain=_within_spe9),
}
