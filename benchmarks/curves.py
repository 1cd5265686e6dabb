"""Corey fans and wave curves against SciPy, numba, diffrax and optimistix, in one run.

    python benchmarks/curves.py

jaxwave is given the flux alone. The SciPy and numba versions have derivatives worked out by hand
and know the structure of the answer. Times are CPU time, the best of several passes.
"""

import math
import time
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numba
import numpy as np
import optimistix
from scipy.integrate import RK45, solve_ivp
from scipy.optimize import fsolve

import jaxwave as jw
from jaxwave._characteristics.pencil import Law, characteristic, nonlinearity
from jaxwave._kernel import kernel
from jaxwave._numerics import dense

ALPHA, BETA, GAMMA = MOBILITIES = (1.0, 0.5, 2.5)
RTOL, ATOL = 1e-9, 1e-14  # what `jw.rarefaction` uses by default


def flux(U, args):
    mobility = args * jnp.array([U[0], U[1], 1 - U[0] - U[1]]) ** 2
    return mobility[:2] / mobility.sum()


COREY = jw.System(flux, domain=lambda U, args: jnp.array([U[0], U[1], 1 - U[0] - U[1]]))


def by_hand(u, v):
    """The two fluxes, their Jacobian, the slow speed and its unit eigenvector."""
    w = 1 - u - v
    total = ALPHA * u * u + BETA * v * v + GAMMA * w * w
    f, g = ALPHA * u * u / total, BETA * v * v / total
    du, dv = 2 * (ALPHA * u - GAMMA * w) / total, 2 * (BETA * v - GAMMA * w) / total
    a, b, c, d = 2 * ALPHA * u / total - f * du, -f * dv, -g * du, 2 * BETA * v / total - g * dv
    speed = (a + d) / 2 - math.sqrt(((a - d) / 2) ** 2 + b * c)
    x, y = (b, speed - a) if abs(b) + abs(speed - a) > abs(c) + abs(speed - d) else (speed - d, c)
    length = math.hypot(x, y) * (1.0 if y < 0 else -1.0)  # every fan here lowers v
    return f, g, a, b, c, d, speed, x / length, y / length


def rate_by_hand(u, v, local):
    """The derivative of the slow speed along its eigenvector."""
    f, g, a, b, c, d, speed, x, y = local
    w = 1 - u - v
    total = ALPHA * u * u + BETA * v * v + GAMMA * w * w
    slope = 2 * (ALPHA * u * x + BETA * v * y - GAMMA * w * (x + y))
    bend = 2 * (ALPHA * x * x + BETA * y * y + GAMMA * (x + y) ** 2)
    d2f = (2 * ALPHA * x * x - 2 * speed * x * slope - f * bend) / total
    d2g = (2 * BETA * y * y - 2 * speed * y * slope - g * bend) / total
    p, q = (c, speed - a) if abs(c) + abs(speed - a) > abs(b) + abs(speed - d) else (speed - d, b)
    return (p * d2f + q * d2g) / (p * x + q * y)


def _terminal(function):
    function.terminal = True
    return function


def scipy_fan(start, **accuracy):
    inflection = _terminal(lambda _, U: rate_by_hand(U[0], U[1], by_hand(U[0], U[1])))
    field = lambda _, U: by_hand(U[0], U[1])[7:]  # noqa: E731
    return solve_ivp(field, (0, 2), start, events=inflection, **accuracy).y[:, -1]


def _jump_matrix(U, speed):
    local = by_hand(U[0], U[1])
    return local[2] - speed, local[3], local[4], local[5] - speed


def _weak_jump(base, guess, speed=None):
    """The state near `guess` on the Hugoniot curve of `base`: at that speed, or at the same `v`."""

    def residual(z):
        U, sigma = (z, speed) if speed is not None else ((z[0], guess[1]), z[1])
        jumps = np.subtract(by_hand(*U)[:2], by_hand(*base)[:2]), np.subtract(U, base)
        return jumps[0] - sigma * jumps[1]

    first = guess if speed is not None else (guess[0], by_hand(*base)[6])
    z = fsolve(residual, first, xtol=1e-11, full_output=True)[0]
    return z if speed is not None else np.array([z[0], guess[1], z[1]])


def _scipy_shock(base, first, **accuracy):
    def field(_, z):
        a, b, c, d = _jump_matrix(z, z[2])
        du, dv = z[0] - base[0], z[1] - base[1]
        x, y, determinant = d * du - b * dv, a * dv - c * du, a * d - b * c
        length = -math.copysign(math.hypot(x, y), determinant)
        return x / length, y / length, determinant / length

    boundary = _terminal(lambda _, z: min(z[0], z[1], 1 - z[0] - z[1]))
    return solve_ivp(field, (0, 2), first, events=boundary, **accuracy).y[:2, -1]


def scipy_wave_curve(start, **accuracy):
    """The two ends: by a fan, a composite and a shock, and by a shock. All are the paper's ODEs."""
    step, slowest = 1e-3, by_hand(*start)[6]
    inflection = scipy_fan(start, **accuracy)
    along = np.array(by_hand(*inflection)[7:])
    base = inflection - step * np.array(by_hand(*(inflection - step / 2 * along))[7:])
    far = _weak_jump(base, inflection + 2 * step * along, by_hand(*base)[6])

    def field(_, z):
        local = by_hand(z[0], z[1])
        a, b, c, d = _jump_matrix(z[2:], local[6])
        du, dv = z[2] - z[0], z[3] - z[1]
        factor = -rate_by_hand(z[0], z[1], local) / (a * d - b * c)
        return -local[7], -local[8], factor * (d * du - b * dv), factor * (a * dv - c * du)

    used_up = _terminal(lambda _, z: by_hand(z[0], z[1])[6] - slowest)
    end = solve_ivp(field, (0, 2), [*base, *far], events=used_up, **accuracy).y[2:, -1]
    weak = _weak_jump(start, start - step * np.array(by_hand(*start)[7:]))
    return np.array([_scipy_shock(start, z, **accuracy) for z in ([*end, slowest], weak)])


def _exact_ends(start):
    """Both ends are states on the boundary that one shock joins to the start."""

    def residual(U):
        (f, g), (u, v) = np.subtract(by_hand(*U)[:2], by_hand(*start)[:2]), U - start
        return f * v - g * u, min(U[0], U[1], 1 - U[0] - U[1])

    rough = scipy_wave_curve(start, rtol=RTOL, atol=ATOL)
    return [fsolve(residual, end, xtol=1e-14, full_output=True)[0] for end in rough]


def _numba_fans():
    """Dormand and Prince's pair, with the inflection located by repeating the last step."""
    local, rate = numba.njit(by_hand, inline="always"), numba.njit(rate_by_hand, inline="always")
    A, E = np.vstack([np.pad(RK45.A[1:], ((0, 0), (0, 1))), RK45.B]), RK45.E

    @numba.njit
    def step(u, v, h, k):
        for i in range(6):
            x, y = u, v
            for j in range(i + 1):
                x, y = x + h * A[i, j] * k[j, 0], y + h * A[i, j] * k[j, 1]
            at = local(x, y)
            k[i + 1, 0], k[i + 1, 1] = at[7], at[8]
        p = q = 0.0
        for j in range(7):
            p, q = p + E[j] * k[j, 0], q + E[j] * k[j, 1]
        return x, y, rate(x, y, at), h * max(abs(p) / x, abs(q) / y) / RTOL + 1e-30

    @numba.njit
    def fans(starts):
        ends, k = np.empty_like(starts), np.empty((7, 2))
        for i in range(len(starts)):
            u, v, h = starts[i, 0], starts[i, 1], 0.03
            at = local(u, v)
            k[0, 0], k[0, 1], before = at[7], at[8], rate(u, v, at)
            while True:
                x, y, after, error = step(u, v, h, k)
                if error <= 1 and after < 0:
                    break
                if error <= 1:
                    u, v, before, k[0, 0], k[0, 1] = x, y, after, k[6, 0], k[6, 1]
                h *= min(5.0, max(0.2, 0.9 * error**-0.2))
            last = 0.0
            while abs(after * (h - last)) > 1e-11 * abs(before - after):
                last, before, h = h, after, h + after * (h - last) / (before - after)
                x, y, after, _ = step(u, v, h, k)
            ends[i, 0], ends[i, 1] = x, y
        return ends

    return fans


class _SmallSolve(lineax.AbstractLinearSolver):
    """Elimination without LAPACK, so that optimistix can run inside a kernel."""

    def init(self, operator, options):
        return operator.as_matrix()

    def compute(self, state, vector, options):
        solution = dense.solve(state, jnp.ravel(vector)).reshape(jnp.shape(vector))
        return solution, lineax.RESULTS.successful, {}

    def transpose(self, state, options):
        return state.T, options

    def conj(self, state, options):
        return state, options

    def assume_full_rank(self):
        return True


def _newton(tolerance):
    return optimistix.Newton(tolerance, tolerance, linear_solver=_SmallSolve())


def diffrax_fan(start, args):
    """`diffeqsolve` with the one event, and none of the guards of `jw.rarefaction`."""
    law = Law(COREY, args, jnp.ones(2))

    def field(t, U, args):
        right = characteristic(law, U, 0).right
        return -right * dense.sign(right[1])

    def inflection(t, y, args, **_):
        wave, rate = nonlinearity(law, y, 0)
        return -rate * dense.sign(wave.right[1])

    return diffrax.diffeqsolve(
        *(diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, 2.0, 0.03, start),
        stepsize_controller=diffrax.PIDController(RTOL, ATOL),
        event=diffrax.Event(inflection, _newton(1e-11)),
        adjoint=diffrax.ForwardMode(),
        throw=False,
    ).ys[0]


def optimistix_shock(start, args, count=12):
    """Fixed pseudo-arclength steps along a Hugoniot branch, with no step control and no events."""
    wave = characteristic(Law(COREY, args, jnp.ones(2)), start, 0)

    def advance(carry, _):
        z, tangent = carry
        guess = z + 0.02 * tangent

        def residual(z, _):
            jump = flux(z[:2], args) - flux(start, args) - z[2] * (z[:2] - start)
            return jnp.append(jump, dense.dot(tangent[:2], (z - guess)[:2]))

        new = optimistix.root_find(residual, _newton(1e-9), guess, throw=False).value
        return (new, (new - z) / dense.norm((new - z)[:2])), new

    heading = jnp.append(-wave.right * dense.sign(wave.right[1]), 0.0)
    return jax.lax.scan(advance, (jnp.append(start, wave.speed), heading), length=count)[1]


def timed(function, starts, passes=7):
    """The answers, and microseconds for each."""
    best = np.inf
    for _ in range(passes + 1):
        began = time.process_time()
        answers = jax.block_until_ready(function(starts))
        best = min(best, time.process_time() - began)
    return answers, 1e6 * best / len(starts)


def _each(function, **accuracy):
    return lambda starts: np.array([function(start, **accuracy) for start in starts])


def _batched(function):
    batch = jax.jit(jax.vmap(function, (0, None)))
    return lambda starts: batch(starts, np.array(MOBILITIES))


def _public(function, **options):
    return _batched(lambda U, args: function(COREY, U, 0, args, throw=False, **options))


def _table(title, rows, exact):
    print(f"\n{title}\n  {'':44}{'us each':>10}{'vs SciPy':>10}{'largest error':>15}")
    for name, (ends, cost) in rows.items():
        error = np.abs(np.asarray(ends)[: len(exact)] - exact).max()
        print(f"  {name:44}{cost:10.1f}{next(iter(rows.values()))[1] / cost:10.0f}{error:15.1e}")


def _fans(starts, few):
    rows = {"SciPy solve_ivp": timed(_each(scipy_fan, rtol=RTOL, atol=ATOL), few, 3)}
    rows["numba"] = timed(_numba_fans(), starts)
    rows["diffrax in a kernel"] = timed(_batched(kernel(diffrax_fan)), starts)
    # At one tolerance our fans are the more exact, so the last row comes down to SciPy's error.
    choices = {"max_steps=48": {"max_steps": 48}, "default buffer": {}}
    for name, options in (choices | {"rtol=5e-8": {"max_steps": 48, "rtol": 5e-8}}).items():
        curves, cost = timed(_public(jw.rarefaction, **options), starts)
        assert np.all(curves.result == jw.RESULTS.successful)
        rows[f"jw.rarefaction, {name}"] = curves.segments.state[:, 0], cost
    exact = _each(scipy_fan, rtol=1e-13, atol=1e-15, method="DOP853")(few)
    _table("Slow fans to their inflection", rows, exact)
    scipy, floor, _, ours, *_ = (cost for _, cost in rows.values())
    print(f"  {scipy / ours:.0f} times SciPy (target 200); {ours / floor:.1f} of numba (target 2)")


def _wave_curves(starts, few):
    rows = {"SciPy solve_ivp": timed(_each(scipy_wave_curve, rtol=RTOL, atol=ATOL), few, 3)}
    for name, options in (("max_steps=96", {"max_steps": 96}), ("default buffer", {})):
        curves, cost = timed(_public(jw.wave_curve, **options), starts)
        assert np.all(curves.num_segments == 4) and np.all(curves.result == jw.RESULTS.successful)
        rows[f"jw.wave_curve, {name}"] = curves.segments.state[:, 2:4], cost
    exact = _each(_exact_ends)(few)
    _table(f"Whole slow wave curves ({curves.num_points.mean():.0f} points)", rows, exact)
    scipy, ours, _ = (cost for _, cost in rows.values())
    print(f"  {scipy / ours:.0f} times SciPy (target 100)")


def _hugoniot_points(starts):
    points, cost = timed(_batched(kernel(optimistix_shock)), starts)
    print(f"\nA point of a Hugoniot branch, us\n  {'optimistix in a kernel':44}", end="")
    print(f"{cost / points.shape[1]:10.2f}")
    curves, cost = timed(_public(partial(jw.hugoniot, max_segments=8), max_steps=64), starts)
    print(f"  {'jw.hugoniot, with its events':44}{cost / curves.num_points.mean():10.2f}")


def main(count=4096):
    jax.config.update("jax_enable_x64", True)
    # Around the paper's left state, where every wave curve has the structure that SciPy is told.
    starts = np.random.default_rng(0).uniform([0.32, 0.565], [0.345, 0.592], (count, 2))
    _fans(starts, starts[:100])
    _wave_curves(starts[: count // 4], starts[:30])
    _hugoniot_points(starts[: count // 4])


if __name__ == "__main__":
    main()
