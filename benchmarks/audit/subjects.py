"""Every law of the audit: how its problems are drawn, and who judges them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

import jaxwave as jw
from benchmarks import kinks, new_laws, problems
from benchmarks.audit import draws, starts
from benchmarks.audit.judges import junction, osher
from benchmarks.audit.judges.batch import Array, Batch
from benchmarks.audit.judges.exact import Exact, cars, gas, in_variables, water
from benchmarks.audit.judges.formulas import FORMULAS
from benchmarks.audit.judges.search import with_entry
from benchmarks.audit.starts import Marks, Move, fixed, from_args, in_turn, onto, shared, sonic
from benchmarks.laws import LAWS, flows
from benchmarks.laws.law import Values
from benchmarks.laws.porous import TABLES

# Problems are drawn in blocks, so that a seed and an index name one whatever the count.
BLOCK = 200
_MODULES = dict.fromkeys(problems.NAMES, problems)
_MODULES |= dict.fromkeys(new_laws.LAWS, new_laws) | dict.fromkeys(kinks.LAWS, kinks)


@cache
def typed_system(name: str) -> jw.System:
    return jw.System(**LAWS[name]._asdict())


@dataclass(frozen=True)
class Subject:
    """One law of the audit.

    Attributes:
        moves: the special states that half of its problems start from.
        share: how many of 100,000 problems it gets. The costly laws get fewer.
        draw: for a law of `benchmarks.laws`. The other benchmarks draw their own.
        entropy: a judge of admissibility, and its tolerance.
        exact: the closed form.
        ratios: as in `Batch`.
    """

    moves: Sequence[Move]
    share: int
    draw: draws.Draw | None = None
    entropy: tuple[Callable, float] | None = None
    exact: Callable[[Batch], Exact] | None = None
    ratios: tuple[int, ...] = ()


def block(name: str, seed: int, number: int) -> tuple[jw.System, Batch]:
    """The problems from `number * BLOCK` on."""
    subject, rng = SUBJECTS[name], np.random.default_rng([seed, number, *name.encode()])
    if subject.draw is None:
        law = FORMULAS[name]
        system, left, right, args = _MODULES[name].draw(name, BLOCK, rng)
    else:
        typed = name.removesuffix("_typed")
        law, system = LAWS[typed], typed_system(typed)
        (left, right), columns = subject.draw(rng, BLOCK)
        args = np.reshape(columns, (len(columns), BLOCK)).T
    return system, starts.mix(rng, Batch(law, left, right, args, subject.ratios), subject.moves)


_ZERO, _UNIT = fixed(0), fixed(0, 1)


def _scalar(marks: Marks, share: int, draw: draws.Draw | None = None) -> Subject:
    moves = [onto(0, marks)] * 5 + starts.turning_points(marks)
    return Subject(moves, share, draw, (partial(osher.judge, landmarks=marks), osher.TOLERANCE))


def _flood(marks: Marks, share: int, draw: draws.Draw | None = None) -> Subject:
    """A saturation, and a concentration between 0 and 1."""
    s, c = onto(0, marks), onto(1, _UNIT)
    return Subject([s, c, in_turn(s, c), shared(1), *[starts.coincidence(marks)] * 2], share, draw)


def _corey_corners(mobilities: Sequence, residuals: Sequence = (0, 0, 0)) -> list:
    """The vertices, those of the mobile triangle, and the umbilic point of quadratic curves."""
    (u, v, _), span = residuals, 1 - sum(residuals)
    shares = [span / m / sum(1 / other for other in mobilities) for m in mobilities]
    mobile = [(u, v), (u + span, v), (u, v + span), (u + shares[0], v + shares[1])]
    return [*mobile, (0, 0), (1, 0), (0, 1)]


def _model_corners(args: Values) -> list:
    mobilities = [args[name] for name in ("alpha", "beta", "gamma")]
    return _corey_corners(mobilities, [args[f"residual_{phase}"] for phase in "uvw"])


def _triangle(corners: Callable) -> list[Move]:
    vertices = starts.in_triangle(corners, [0], [1], [2])
    return [vertices, starts.in_triangle(corners, [0, 1], [1, 2], [2, 0])]


def _three_phases(corners: Callable) -> list[Move]:
    umbilic, outer = starts.in_triangle(corners, [3]), starts.in_triangle(corners, [4], [5], [6])
    lines = starts.in_triangle(corners, [0, 3], [1, 3], [2, 3])
    return [*_triangle(corners), umbilic, outer, lines, lines]


def _stone_corners(args: Values) -> list:
    return [(args[2], 0), (1 - args[3], 0), (args[2], 1 - args[2] - args[3])]


def _phase_boundary(rng: np.random.Generator, batch: Batch, U: Array) -> Array:
    """Onto the bubble line or the dew line, where a weighted sum of the fractions is 1."""
    K = batch.args[:, :3] ** rng.choice([-1, 1], (len(U), 1))
    return with_entry(U, 0, (1 - K[:, 2] - U[:, 1] * (K[:, 1] - K[:, 2])) / (K[:, 0] - K[:, 2]))


def _invariant_line(rng: np.random.Generator, batch: Batch, U: Array) -> Array:
    """Of the quadratic law: a line through the origin along which the flux points."""
    a, b = batch.args["a"], batch.args["b"]
    cubics = np.column_stack([np.ones_like(a), 2 * b, a - 2, -b])
    slopes = [rng.choice(roots[roots.imag == 0].real) for roots in map(np.roots, cubics)]
    return U[:, :1] * np.column_stack([np.ones_like(a), slopes]) / np.hypot(1, slopes)[:, None]


def _road(
    jam: Callable[[Batch, Array], Array],
    draw: draws.Draw,
    critical: Move | None = None,
    capacity: Callable[[Batch], Array] | None = None,
    share: int = 1000,
) -> Subject:
    def filled(*shares: float) -> Move:
        return lambda rng, batch, U: with_entry(U, 0, rng.choice(shares, len(U)) * jam(batch, U))

    moves = [filled(0, 1), critical or filled(0.5)]
    judge = partial(junction.judge, jam=jam, capacity=capacity)
    return Subject(moves, share, draw, (judge, junction.TOLERANCE))


def _one(batch: Batch, U: Array) -> Array:
    return np.ones(len(U))


def _neck_capacity(batch: Batch) -> Array:
    c = np.clip(0.5, *np.sort([batch.left[:, 1], batch.right[:, 1]], axis=0))
    return (1 - batch.args[:, 0] * c * (1 - c)) / 4


def _critical_lanes(rng: np.random.Generator, batch: Batch, U: Array) -> Array:
    free, backward, jam = batch.columns
    return with_entry(U, 0, U[:, 1] * jam * backward / (free + backward))


def _data(batch: Batch) -> Array:
    return np.stack([batch.left, batch.right]).astype(np.longdouble)


def _euler(batch: Batch, order: Sequence[int] | slice = slice(None)) -> Exact:
    """`order` swaps the pressure with a transverse velocity."""
    exact = gas(_data(batch)[..., order], batch.args["gamma"], batch.args["p_inf"])
    return in_variables(exact, lambda U: U[..., order])


def _per_mass(batch: Batch) -> Array:
    data = _data(batch)
    return data / np.where([True, False, False], 1, data[..., :1])


def _per_volume(U: Array) -> Array:
    return np.where(U[..., :1] == 0, 0, U[..., :1] * np.where([True, False, False], 1, U))


def _dyed_water(batch: Batch) -> Exact:
    return in_variables(water(_per_mass(batch), batch.args[:, 0]), _per_volume)


def _conserved_gas(batch: Batch) -> Exact:
    gamma, data = batch.args[:, 0], _per_mass(batch)
    data[..., 2] = np.nan_to_num(
        (gamma - 1) * data[..., 0] * (data[..., 2] - data[..., 1] ** 2 / 2)
    )

    def conserved(U: Array) -> Array:
        rho, u, p = np.moveaxis(U, -1, 0)
        return _per_volume(np.stack([rho, u, p / rho / (gamma[:, None] - 1) + u**2 / 2], axis=-1))

    return in_variables(gas(data, gamma, np.array(0.0)), conserved)


def _two_materials(batch: Batch) -> Exact:
    data = _data(batch)
    a, b = flows.mixture(data[..., 3], batch.columns)
    return gas(data, 1 + 1 / a, b / (1 + a))


def _at_mach(rng: np.random.Generator, batch: Batch, U: Array) -> Array:
    """In conserved variables: at rest, or at the speed of sound."""
    shift = rng.permuted(starts.speeds(batch, U), axis=1)[:, 0]
    moved = with_entry(U, 1, U[:, 1] - shift * U[:, 0])
    if batch.law is LAWS["conserved_gas"]:
        moved[:, 2] += shift * (shift * U[:, 0] / 2 - U[:, 1])
    return moved


def _empty(rng: np.random.Generator, batch: Batch, U: Array) -> Array:
    return np.zeros_like(U)


def _gas(
    share: int, exact: Callable | None = None, pressure: int = 2, **options: Values
) -> Subject:
    moves = [sonic, sonic, onto(1, _ZERO), shared(1, pressure), *options.pop("moves", [])]
    options.setdefault("ratios", (0, pressure))
    return Subject(moves, share, exact=exact, **options)


def _cars(gamma: int | str, share: int, draw: draws.Draw | None = None) -> Subject:
    moves = [onto(0, _ZERO), onto(1, _ZERO), shared(1), sonic]
    return Subject(moves, share, draw, exact=lambda batch: cars(_data(batch), batch.columns[gamma]))


_RESIDUALS = from_args(lambda args: [0, args[2], 1 - args[3], 1])
_FOAM = from_args(lambda args: [0, args[4], args[1], 1 - args[5], 1])
_SPE9_ROWS = [onto(i, fixed(*TABLES[name][0])) for i, name in enumerate(["swof_spe9", "sgof_spe9"])]
_STONE = [*_triangle(_stone_corners), starts.coincidence(from_args(lambda a: [a[2], 1 - a[3]]))]
_NO_SOLUTE = [onto(i, _ZERO) for i in range(3)]
_NO_FIELD = in_turn(onto(4, _ZERO), onto(5, _ZERO))

SUBJECTS: dict[str, Subject] = {
    **{name: _scalar(fixed(*TABLES[name][0]), 3000, draws.tabulated(name)) for name in TABLES},
    "corey_scalar": _scalar(_RESIDUALS, 4000, draws.corey_scalar),
    "let": _scalar(_RESIDUALS, 4000, draws.let),
    "foam": _scalar(_FOAM, 4000, draws.foam),
    "offset_quartic": _scalar(
        from_args(lambda args: [args[0] + np.sqrt(args[1] / 2) * w for w in (-2, -1, 0, 1, 2)]),
        2000,
        draws.offset_quartic,
    ),
    "buckley_leverett": _scalar(
        from_args(lambda args: [0, args["residual_water"], 1 - args["residual_oil"], 1]), 4000
    ),
    "traffic": _scalar(from_args(lambda args: [args["rho_max"] * q for q in (0, 0.5, 1)]), 2000),
    "corey": Subject(_three_phases(_model_corners), 4000),
    "corey_general": Subject(_three_phases(_model_corners), 1600),
    "linear_corey": Subject(_three_phases(_model_corners), 1000),
    "corey_typed": Subject(_three_phases(_corey_corners), 2000, draws.corey),
    "stone1": Subject(_STONE, 600, draws.stone),
    "stone2": Subject(_STONE, 400, draws.stone),
    "stone2_spe9": Subject([*_SPE9_ROWS, in_turn(*_SPE9_ROWS)], 100, draws.stone2_spe9),
    "ternary": Subject(
        [*_triangle(lambda args: [(0, 0), (1, 0), (0, 1)]), _phase_boundary], 600, draws.ternary
    ),
    "polymer": _flood(_UNIT, 3000),
    "hot_water": _flood(_UNIT, 2000),
    "icdow": _flood(_UNIT, 800),
    "table": _flood(fixed(*np.linspace(0, 1, 8)), 400),
    "foam_sag": _flood(_FOAM, 400, draws.foam_sag),
    "quadratic": Subject([_invariant_line] * 3 + [_empty], 3000),
    "langmuir": Subject([*_NO_SOLUTE[:2], _empty], 3000),
    "settling": Subject([*_NO_SOLUTE, _empty], 2000),
    "elasticity": Subject([onto(0, from_args(lambda a: [0, -a["k2"] / (3 * a["k3"])]))], 3000),
    "bar": Subject([onto(0, from_args(lambda a: [-a["yield"], a["yield"]]))], 2000),
    "speed_limit": _road(_one, draws.speed_limit),
    "road": _road(lambda batch, U: U[:, 2], draws.road, share=500),
    "neck": _road(_one, draws.neck, capacity=_neck_capacity),
    "on_ramp": _road(_one, draws.on_ramp),
    "lane_drop": _road(
        lambda batch, U: U[:, 1] * batch.args[:, 2], draws.lane_drop, _critical_lanes
    ),
    "rock": _road(_one, draws.rock, starts.turning_points(_UNIT)[1]),
    "arz": _cars(0, 2000, draws.arz),
    "aw_rascle": _cars("gamma", 2000),
    "layered_gas": Subject([onto(1, _ZERO), shared(2), shared(0, 1)], 1000, draws.layered_gas),
    "artery": Subject([onto(1, _ZERO), onto(0, fixed(1)), shared(2), sonic], 1000, draws.artery),
    "shallow_water": Subject(
        [sonic, sonic, onto(1, _ZERO), shared(0)],
        4000,
        exact=lambda batch: water(_data(batch), batch.args["g"]),
        ratios=(0,),
    ),
    "surcharge": Subject([sonic, onto(0, fixed(1))], 2000),
    "dyed_water": Subject(
        [_at_mach, onto(2, _ZERO), _empty], 1000, draws.dyed_water, exact=_dyed_water, ratios=(0,)
    ),
    "conserved_gas": Subject(
        [_at_mach, _at_mach, _empty], 1000, draws.conserved_gas, exact=_conserved_gas, ratios=(0, 2)
    ),
    "euler": _gas(3000, _euler),
    "euler_stiffened": _gas(1500, _euler, ratios=()),
    "euler_transverse": _gas(600, partial(_euler, order=[0, 1, 3, 2]), pressure=3),
    "euler_tracer": _gas(600, _euler, moves=[onto(3, _UNIT)]),
    "two_materials": _gas(400, _two_materials, draw=draws.two_materials, ratios=(0,)),
    "van_der_waals": Subject([sonic, onto(1, _ZERO), shared(1)], 2000, ratios=(0, 2)),
    "jwl": _gas(2000),
    "jwl_gas": _gas(1000, draw=draws.jwl_gas),
    "heat_capacity": _gas(1000, moves=[lambda rng, batch, U: with_entry(U, 2, U[:, 0])] * 4),
    "relativistic": Subject([onto(1, _ZERO), onto(2, _ZERO), shared(1, 3)], 400, ratios=(0, 3)),
    "mhd": Subject([sonic, _NO_FIELD, in_turn(onto(3, _ZERO), onto(5, _ZERO))], 100),
}
