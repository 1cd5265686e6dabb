"""The viscous profile of a shock, for users to look at."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics.dense import dot, norm
from .._results import RESULTS, SolverError, result_message
from .._types import Flag, Scalar
from .._wave_table import WaveKind
from . import table
from .orbits import Field, Point, field_of
from .solution import Solution

_SHOCKS = WaveKind.shock, WaveKind.transitional_shock, WaveKind.overcompressive_shock
# A profile is cut this near its end states, in chords.
_CUT = 1e-5
_ESCAPED = 10.0
_MAX_STEPS = 4096


class TravellingWave(eqx.Module):
    """A solution `U(z)` of `G_t + F_x = eps (D G_x)_x`, where `z = (x - speed t) / eps`.

    Attributes:
        z: rising, closest together where the profile bends, and zero half-way through the jump.
        states: `U` at each `z`, from next to the left state to next to the right one.
        speed: that of the shock.
    """

    z: Float[Array, " points"]
    states: Float[Array, "points n"]
    speed: Scalar


class _Orbit(NamedTuple):
    z: np.ndarray
    points: np.ndarray


def _progress(field: Field, Y: Array) -> Array:
    """0 at the left state and 1 at the right."""
    return dot(Y - field.project(field.left), field.chord) / dot(field.chord, field.chord)


@eqx.filter_jit
def _integrate(field: Field, start: Point, sense: Scalar, halfway: Flag) -> tuple[Array, Array]:
    import diffrax  # slow to import, and seldom needed
    import optimistix as optx

    length = norm(field.chord)
    target = field.project(jnp.where(sense > 0, field.right, field.left))

    def ahead(t: Scalar, y: Point, args: None, **_: object) -> Scalar:
        distance = norm(target - y) / length
        remaining = jnp.where(halfway, sense * (0.5 - _progress(field, y)), distance - _CUT)
        return jnp.minimum(remaining, _ESCAPED - distance)

    # The two rates of a weak shock are far apart, hence an implicit method.
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, Y, _: sense * field.velocity(Y)),
        diffrax.Kvaerno5(),
        0.0,
        jnp.inf,
        1e-3 * _CUT * length / norm(field.velocity(start)),
        start,
        stepsize_controller=diffrax.PIDController(rtol=1e-13, atol=1e-11 * length),
        event=diffrax.Event(ahead, optx.Newton(1e-10, 1e-10)),
        saveat=diffrax.SaveAt(t0=True, steps=True),
        adjoint=diffrax.ForwardMode(),
        max_steps=_MAX_STEPS,
        throw=False,
    )
    return path.ts, path.ys  # type: ignore[return-value]


def _orbit(field: Field, start: Point, sense: int, halfway: bool = False) -> _Orbit:
    """From left to right, whichever way it was followed."""
    z, points = map(
        np.asarray, _integrate(field, start, jnp.array(1.0 * sense), jnp.array(halfway))
    )
    taken = np.isfinite(z)
    return _Orbit(sense * z[taken][::sense], points[taken][::sense])


def _separatrices(field: Field, sense: int, halfway: bool = False) -> list[_Orbit]:
    """The two orbits that leave the left state, or that enter the right one."""
    end = field.left if sense > 0 else field.right
    rates, vectors = np.linalg.eig(sense * np.asarray(field.rates(end)))
    offset = _CUT * norm(field.chord) * vectors[:, rates.real.argmax()].real
    return [_orbit(field, field.project(end) + side * offset, sense, halfway) for side in (1, -1)]


def _join(first: _Orbit, second: _Orbit) -> list[_Orbit]:
    """The two as one orbit, if they meet."""
    length = np.linalg.norm(first.points[0] - second.points[-1])
    if not np.linalg.norm(first.points[-1] - second.points[0]) < _CUT * length:
        return []
    z = np.concatenate([first.z - first.z[-1], second.z[1:] - second.z[0]])
    return [_Orbit(z, np.concatenate([first.points, second.points[1:]]))]


def _candidates(field: Field, kind: WaveKind, family: int) -> list[_Orbit]:
    if kind == WaveKind.transitional_shock:
        outgoing, incoming = (_separatrices(field, sense, halfway=True) for sense in (1, -1))
        return [orbit for a in outgoing for b in incoming for orbit in _join(a, b)]
    if kind == WaveKind.overcompressive_shock:
        middle = field.project(field.left + field.right) / 2
        return _join(_orbit(field, middle, -1), _orbit(field, middle, 1))
    if 0 < family < field.law.num_speeds - 1:
        raise ValueError(
            "Only shocks of the slowest and fastest families have a profile that shooting can "
            f"find, and this one is of family {family}. `jaxwave.simulate` shows its layer."
        )
    return _separatrices(field, -1 if family == 0 else 1)


def travelling_wave(solution: Solution, index: int) -> TravellingWave:
    """The viscous profile of the shock `index` of a solution, with the system's viscosity.

    An overcompressive shock has many: this is the one through the mean of its states. With three
    speeds or more, the shock must be of the slowest or the fastest family. The number of points
    varies, so this does not run under `jit`.
    """
    if not table.printable(solution):
        raise ValueError("`travelling_wave` takes one solution, outside `jit`, `vmap` and `grad`.")
    if solution.result != RESULTS.successful:
        raise SolverError(result_message(solution.result), solution.result)
    waves, count = solution.waves, int(solution.num_waves)
    if not -count <= index < count:
        raise IndexError(f"There is no wave {index}: the solution has {count}, counted from 0.")
    index %= count
    kind = WaveKind(int(waves.kind[index]))
    if kind not in _SHOCKS:
        raise ValueError(f"Wave {index} is a {kind.name}, and only a shock has a travelling wave.")

    law, speed = solution._interior.law, waves.left_speed[index]
    left, right = (law.coordinates(U[index]) for U in (waves.left, waves.right))
    field = field_of(law, left, speed, right)
    ends = np.stack([field.project(left), field.project(right)])
    for z, points in _candidates(field, kind, int(waves.family[index])):
        if np.all(norm(points[[0, -1]] - ends) < 2 * _CUT * norm(field.chord)):
            progress = np.maximum.accumulate(_progress(field, jnp.asarray(points)))
            states = law.state(lax.map(lambda Y: field.lift(Y)[0], jnp.asarray(points)))
            return TravellingWave(jnp.asarray(z - np.interp(0.5, progress, z)), states, speed)
    raise SolverError(
        f"No orbit was found that joins the states of wave {index}. The shock may be too weak for "
        "its profile to stand out from rounding, or may end on a kink of the flux."
    )
