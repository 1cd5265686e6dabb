"""Closed forms for stiffened gases, shallow water and the traffic of Aw, Rascle and Zhang.

They are worked out in the machine's longest floats, so that their own error does not count.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.audit.judges.batch import Answers, Array, Batch, sizes, worst

TOLERANCE = 1e-7
_SHARES = np.array([0.02, 0.3, 0.7, 0.98])
# In a region thinner than this, relative to the speeds, a sample could fall on the wrong side.
_THIN = 1e-6


class Exact(NamedTuple):
    """A solution in regions between `edges`. What a vacuum leaves undefined is NaN.

    Attributes:
        states: the constant states, with shape (problems, any, n).
        at: the states at the speeds `xi[problem, point]`.
    """

    edges: Array
    states: Array
    at: Callable[[Array], Array]


class _Side(NamedTuple):
    """A gas with the wave that runs into it: to the left if `sign` is -1. Fields are columns."""

    sign: int
    rho: Array
    u: Array
    p: Array
    gamma: Array
    p_inf: Array
    isentropic: bool  # in shocks too, as shallow water is

    @property
    def sound(self) -> Array:
        return np.sqrt(self.gamma * (self.p + self.p_inf) / self.rho)

    def behind(self, p: Array) -> tuple[Array, Array, Array, Array]:
        """The density and velocity at this pressure, and the speeds of the wave's head and tail."""
        gamma, c, shock = self.gamma, self.sound, p > self.p
        ratio = (p + self.p_inf) / (self.p + self.p_inf)
        smooth = ratio ** (1 / gamma)
        if self.isentropic:
            compression, mach = smooth, np.sqrt(smooth * (smooth + 1) / 2)
        else:
            compression = ((gamma + 1) * ratio + gamma - 1) / ((gamma - 1) * ratio + gamma + 1)
            mach = np.sqrt(((gamma + 1) * ratio + gamma - 1) / (2 * gamma))
        cooled = c * ratio ** ((gamma - 1) / (2 * gamma))
        push = np.where(shock, c * (ratio - 1) / (gamma * mach), 2 * (cooled - c) / (gamma - 1))
        u = self.u + self.sign * push
        head = self.u + self.sign * c * np.where(shock, mach, 1)
        tail = np.where(shock, head, u + self.sign * cooled)
        return self.rho * np.where(shock, compression, smooth), u, head, tail

    def at(self, xi: Array, p: Array) -> list[Array]:
        rho, u, head, tail = self.behind(p)
        gamma = self.gamma
        c = (2 * self.sound + (gamma - 1) * self.sign * (xi - self.u)) / (gamma + 1)
        thinning = (c / self.sound) ** (2 / (gamma - 1))
        pressure = (self.p + self.p_inf) * thinning**gamma - self.p_inf
        regions = [self.sign * (xi - head) > 0, self.sign * (xi - tail) > 0]
        return [
            np.select(regions, [self.rho, self.rho * thinning], rho),
            np.select(regions, [self.u, xi - self.sign * c], u),
            np.select(regions, [self.p, pressure], p),
        ]


def _middle_pressure(left: _Side, right: _Side) -> Array:
    """By bisection in the logarithm of its height above that at which a vacuum opens."""
    floor = -np.minimum(left.p_inf, right.p_inf)

    def collide(p: Array) -> Array:
        return left.behind(p)[1] > right.behind(p)[1]

    low, high = np.full_like(floor, -600), np.full_like(floor, 100)
    for _ in range(74):
        middle = (low + high) / 2
        low, high = np.where(collide(floor + np.exp(middle)), [middle, high], [low, middle])
    return floor + np.where(collide(floor), np.exp(low), 0)


def gas(data: Array, gamma: Array, p_inf: Array, isentropic: bool = False) -> Exact:
    """`data[side, problem]` is (rho, u, p, whatever the gas carries). Constants are by side too."""
    data = data.astype(np.longdouble)
    gamma, p_inf = (np.broadcast_to(x, data.shape[:2]).astype(data.dtype) for x in (gamma, p_inf))
    rho, u, p = (data[..., [i]] for i in range(3))
    left, right = (
        _Side(sign, rho[i], u[i], p[i], gamma[i, :, None], p_inf[i, :, None], isentropic)
        for i, sign in enumerate((-1, 1))
    )
    p = _middle_pressure(left, right)
    (rho1, u1, head1, tail1), (rho2, u2, head2, tail2) = left.behind(p), right.behind(p)
    nothing = [np.zeros_like(p), p * np.nan, -np.minimum(left.p_inf, right.p_inf)]

    def state(entries: list[Array], side: int) -> Array:
        own = np.stack(np.broadcast_arrays(*entries), axis=-1)
        carried = np.repeat(data[side, :, None, 3:], own.shape[1], axis=1)
        U = np.concatenate([own, carried], axis=-1)
        return np.where((U[..., :1] > 0) | np.isin(np.arange(U.shape[-1]), [0, 2]), U, np.nan)

    def at(xi: Array) -> Array:
        sides = [state(left.at(xi, p), 0), state(right.at(xi, p), 1)]
        return np.select([(xi < u1)[..., None], (xi >= u2)[..., None]], sides, state(nothing, 0))

    # A side that is empty from the start has no speeds, and its states are those of a vacuum.
    middle = [
        state([np.nan_to_num(rho), u, p], i) for i, (rho, u) in enumerate([(rho1, u1), (rho2, u2)])
    ]
    states = np.concatenate([data.swapaxes(0, 1), *middle], axis=1)
    return Exact(np.hstack([head1, tail1, u1, u2, tail2, head2]), states, at)


def in_variables(exact: Exact, convert: Callable[[Array], Array]) -> Exact:
    return Exact(exact.edges, convert(exact.states), lambda xi: convert(exact.at(xi)))


def water(data: Array, g: Array) -> Exact:
    """`data[side, problem]` is (h, u, whatever the water carries)."""
    data = data.astype(np.longdouble)
    as_gas = np.insert(data, 2, g * data[..., 0] ** 2 / 2, axis=-1)
    exact = gas(as_gas, np.array(2.0), np.array(0.0), isentropic=True)
    return in_variables(exact, lambda U: np.delete(U, 2, axis=-1))


def cars(data: Array, gamma: Array) -> Exact:
    """`data[side, problem]` is (rho, v). Drivers keep `v + rho^gamma`, and an empty road no v."""
    (rho1, v1), (rho2, v2) = data.astype(np.longdouble).swapaxes(1, 2)[..., None]
    gamma, v1, v2 = gamma[:, None], np.where(rho1 > 0, v1, np.nan), np.where(rho2 > 0, v2, np.nan)
    free = v1 + rho1**gamma
    rho = np.where(v2 < free, rho1**gamma + (v1 - v2), 0) ** (1 / gamma)
    v = np.where(rho > 0, v2, np.nan)
    shock = v2 < v1
    head = np.where(shock, v2 - rho1 * (v1 - v2) / (rho - rho1), free - (gamma + 1) * rho1**gamma)
    tail = np.where(shock, head, free - (gamma + 1) * rho**gamma)

    def at(xi: Array) -> Array:
        pressure, regions = (free - xi) / (gamma + 1), [xi >= v2, xi < head, xi < tail]
        density = np.select(regions, [rho2, rho1, pressure ** (1 / gamma)], rho)
        return np.stack([density, np.select(regions, [v2, v1, free - pressure], v)], axis=-1)

    states = np.stack([np.hstack([rho1, rho, rho2]), np.hstack([v1, v, v2])], axis=-1)
    return Exact(np.hstack([head, tail, v2]), states, at)


def _distance(U: Array, true: Array, size: Array) -> Array:
    return np.where(np.isnan(true), 0, np.abs(U - true) / size).max(axis=-1).astype(float)


def table_error(batch: Batch, answers: Answers, exact: Exact) -> Array:
    """The distance of the table's states from true ones, relative to each variable's size."""
    waves = answers.waves
    size, true = sizes(batch, waves)[waves.row, None], exact.states[waves.row]
    return worst(len(batch), waves.row, _distance(waves.right[:, None], true, size).min(axis=1))


def judge(batch: Batch, answers: Answers, exact: Exact) -> Array:
    """The error of the table's states, and of the profile within each region and near its edges."""
    fastest = np.fmax.reduce(np.abs(exact.edges), axis=1, keepdims=True)
    edges = np.sort(np.hstack([-2 * fastest, exact.edges, 2 * fastest])).astype(float)
    width = np.diff(edges)[..., None]
    xi = np.where(width > _THIN * fastest[..., None], edges[:, :-1, None] + width * _SHARES, np.nan)
    xi = xi.reshape(len(batch), -1)
    rows, points = np.nonzero(np.isfinite(xi))
    true, size = exact.at(xi)[rows, points], sizes(batch, answers.waves)[rows]
    # Close to a vacuum, the last digit of a velocity changes a density many times over.
    size[:, batch.ratios] = np.maximum(np.abs(true), 1e-4 * size)[:, batch.ratios]
    off = _distance(answers.profile(rows, xi[rows, points]), true, size)
    return np.maximum(worst(len(batch), rows, off), table_error(batch, answers, exact))
