"""The paper's cases at a coincidence and on a singular composite, where they have closed forms.

Most use `F = (a u^2/2 + v, k u^3/3 + ...)`. Its speeds `m u`, with `m^2 - a m = k`, meet on `u = 0`
in a Jordan block, and the integral curve of each is `v = (m - a) u^2 / 2 + constant`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxwave as jw
from jaxwave._curves import departure

TERMS = ("u", "u2", "u3", "u4", "u5", "v", "uv", "v2")


def _flux(U, c):
    u, v = U
    return jnp.sum(c * jnp.array([u, u**2, u**3, u**4, u**5, v, u * v, v**2]), axis=1)


POLYNOMIAL = jw.System(_flux)
POLYMER = jw.models.polymer(m0=0.5, m1=2.0, k=0.2)
ICDOW = jw.models.icdow()


def law(first, second):
    return np.array([[row.get(term, 0.0) for term in TERMS] for row in (first, second)])


def jordan(a, k=0.0, **higher):
    return law({"u2": a / 2, "v": 1}, {"u3": k / 3, **higher})


def scalar(**terms):
    """A scalar law in `u`, as the slow family beside a fast contact."""
    return law(terms, {"v": 1000.0})


FOLD = law({"v": 1}, {"u2": -0.5})  # speeds -+sqrt(-u)
BURGERS_PAIR = law({"u2": 0.5}, {"v2": 0.5})
DOUBLE_WELL = law({"u4": 0.25, "u2": -0.5}, {"v": 20})
CROSSED = law({"u3": -1 / 3}, {"v": -1, "uv": 0.9})


def curve(args, start, family=0, reach=1.0, **options):
    return jw.wave_curve(POLYNOMIAL, start, family, args, bounds=(-reach, reach), **options)


def chain(found, branch=0):
    return [p for p in found.pieces() if p.branch == branch]


def summary(pieces):
    return [f"{p.kind.name} {p.family} {p.event.name}" for p in pieces]


def ways(args, state=(0, 0), family=0, **options):
    found = jw.continuations(POLYNOMIAL, state, family, args, **options)
    columns = (found.case, found.kind, found.family, found.direction, found.rate)
    rows = zip(*(np.asarray(column)[: found.count] for column in columns), strict=True)
    return [(jw.ContinuationCase(c).name, jw.CurveKind(k).name, *rest) for c, k, *rest in rows]


@pytest.mark.parametrize(
    ("args", "expected"),  # for each case: the family, the sign of du, the rate of the speed
    [
        (jordan(2, -0.64), {"a": (0, 1, 0.4), "b": (1, 1, 1.6), "shock_3": (1, -1, -0.4)}),
        (jordan(1, 2), {"shock_1": (0, 1, -1), "b": (1, 1, 2), "c": (1, -1, 1)}),
        (jordan(-1, u5=0.2), {"shock_1": (0, 1, -1), "d": (1, 1, 0), "e": (1, -1, 1)}),
        (jordan(-1, u4=-0.25), {"shock_1": (0, 1, -1), "shock_2": (1, 1, 0), "e": (1, -1, 1)}),
        # Weak shocks need 3 a^2 + 16 k > 0, although the speeds are real for a^2 + 4 k > 0.
        (jordan(2, -0.91), {"a": (0, 1, 0.7), "b": (1, 1, 1.3)}),
    ],
)
def test_every_continuation_past_a_jordan_block_is_found(args, expected):
    found = ways(args, arriving=[1, 0.1])
    assert sorted(way[0] for way in found) == sorted(expected)
    for case, _, family, direction, rate in found:
        assert family == expected[case][0]
        assert_allclose([*direction, rate], [expected[case][1], 0, expected[case][2]], atol=1e-6)


def test_a_contact_continues_a_fan_on_either_side():
    found = ways(jordan(1), arriving=[1, 0])
    assert sorted((case, family) for case, _, family, *_ in found) == [
        ("b", 1),
        ("contact", 0),
        ("contact", 1),
    ]
    fan, contact = chain(curve(jordan(1), [-0.5, 0.2]))
    assert summary([fan, contact]) == ["fan 0 coincidence", "contact 0 bounds"]
    assert_allclose(contact.states[:, 1], 0.2 - contact.states[:, 0] ** 2 / 2, atol=1e-9)


def test_case_a_keeps_the_family_whatever_the_internal_distance(monkeypatch):
    for distance in (2e-6, 2e-5, 2e-4):
        monkeypatch.setattr(departure, "NEAREST_PROBE", distance)
        before, after = chain(curve(jordan(2, -0.64), [-0.5, 0.0]))
        assert summary([before, after]) == ["fan 0 coincidence", "fan 0 bounds"]
        assert_allclose([*before.states[-1], before.speeds[-1]], [0, 0.05, 0], atol=1e-9)
        assert_allclose(after.states[-1], [1, 0.05 - 0.8], atol=1e-8)


def test_cases_b_and_c_are_the_two_forward_fans_from_the_locus():
    pieces = curve(jordan(1, 2), [0, 0], 1, reach=0.9).pieces()
    assert summary(pieces) == ["fan 1 bounds"] * 2
    for piece in pieces:
        u, v = piece.states.T
        slope = 2 if u[-1] > 0 else -1
        assert_allclose([v, piece.speeds], [(slope - 1) * u**2 / 2, slope * u], atol=1e-8)


@pytest.mark.parametrize(
    ("a", "k", "slopes", "families"),
    [
        (2, -0.64, (1.6, 0.4), [0, 0]),
        (2, -0.64, (0.4, 1.6), [1, 1]),
        (2, -0.64, (1.6, 1.6), [0, 1]),
        (1, 2, (2, 2), [0, 1]),
    ],
)
def test_a_riemann_solution_goes_on_past_a_jordan_block(a, k, slopes, families):
    def state(u):
        return np.stack([u, 0.1 + (np.where(u < 0, *slopes) - a) * u**2 / 2], axis=-1)

    solution = jw.solve(POLYNOMIAL, *state(np.array([-0.9, 0.3])), jordan(a, k))
    assert solution.num_waves == 2 and solution.waves.family[:2].tolist() == families
    assert_allclose(
        [*solution.waves.right[0], solution.waves.right_speed[0]], [0, 0.1, 0], atol=1e-11
    )
    u = np.array([-0.8, -0.01, 0.01, 0.2])
    assert_allclose(solution.evaluate(np.where(u < 0, *slopes) * u), state(u), atol=1e-10)


def test_cases_d_and_e_are_fans_with_the_faster_speed():
    pieces = curve(jordan(-1, u5=0.2), [0, 0], 1, reach=0.5).pieces()
    assert summary(pieces) == ["fan 1 bounds"] * 2
    for piece in pieces:
        u, v = piece.states.T
        assert_allclose(piece.speeds, -u / 2 + np.sqrt(u**2 / 4 + u**4), atol=1e-9)
        # The integral of dv/du = speed + u.
        rise = np.sign(u) * ((u**2 + 1 / 4) ** 1.5 - 1 / 8) / 3
        assert_allclose(v, u**2 / 4 + rise, atol=1e-8)


@pytest.mark.parametrize(
    ("args", "family", "side"),
    [(jordan(1, 2), 0, 1), (jordan(-1, u4=-0.25), 1, 1), (jordan(2, -0.64), 1, -1)],
    ids=["type 1", "type 2", "type 3"],
)
def test_shocks_from_the_locus_have_their_closed_form(args, family, side):
    pieces = curve(args, [0, 0], family, reach=0.2).pieces()
    (shock,) = [piece for piece in pieces if side * piece.states[-1, 0] > 0]
    assert summary([shock]) == [f"shock {family} bounds"]
    u, v = shock.states[1:].T
    mean, product = args[0, 1] * u / 2, args[1, 2] * u**2 + args[1, 3] * u**3
    speed = mean + (2 * family - 1) * np.sqrt(mean**2 + product)
    assert_allclose([shock.speeds[1:], v], [speed, (speed - 2 * mean) * u], atol=1e-10)


@pytest.mark.parametrize(
    ("args", "family", "forward", "backward"),
    [
        (jordan(1, 2), 1, ["fan", "fan"], ["shock", "shock"]),
        (jordan(1, 2), 0, ["shock", "shock"], ["fan", "fan"]),
        (jordan(2, -0.64), 0, ["shock", "fan"], ["fan", "shock"]),
    ],
)
def test_a_start_on_the_coincidence_locus_has_the_three_scenarios(args, family, forward, backward):
    for kinds in forward, backward:
        pieces = curve(args, [0, 0], family, backward=kinds is backward).pieces()
        assert [p.kind.name for p in sorted(pieces, key=lambda p: p.states[-1, 0])] == kinds
        for piece in (p for p in pieces if p.kind == jw.CurveKind.fan):
            u = piece.states[:, 0]
            gap = np.abs(u) * np.sqrt(args[0, 1] ** 2 + 3 * args[1, 2])
            assert_allclose(piece.speeds, args[0, 1] * u + (2 * family - 1) * gap, atol=1e-8)


@pytest.mark.parametrize(
    "args", [jordan(2, -0.64), jordan(1, 2), jordan(-1, u5=0.2), jordan(-1, u4=-0.25), jordan(1)]
)
def test_no_continuation_depends_on_the_internal_distance(args, monkeypatch):
    def found(distance):
        monkeypatch.setattr(departure, "NEAREST_PROBE", distance)
        pieces = [p for k in (0, 1) for p in curve(args, [0, 0], k, reach=0.2).pieces()]
        names = summary(pieces) + [way[0] for way in ways(args, arriving=[1, 0])]
        return names, [[*p.states[-1], p.speeds[-1]] for p in pieces]

    names, ends = found(2e-5)
    for other_names, other_ends in map(found, (2e-6, 2e-4)):
        assert other_names == names
        assert_allclose(other_ends, ends, atol=1e-8)


def test_a_slower_shock_past_the_locus_eats_into_the_fan():
    fan, composite, shock = chain(curve(jordan(1, 2), [-0.2, 0.0], reach=3.0))
    assert summary([fan, composite]) == ["fan 0 coincidence", "composite 0 fan_start"]
    u, b, speed = composite.states[:, 0], composite.bases[:, 0], composite.speeds
    assert_allclose(speed, 2 * b, atol=1e-8)
    assert_allclose(speed**2 - speed * (u + b) / 2, 2 * (u**2 + u * b + b**2) / 3, atol=1e-8)
    assert u[-1] > 0.1 and np.all(np.diff(shock.speeds) < 0)


def test_a_fan_stops_at_an_elliptic_edge_and_turns_back_as_the_other_family():
    (fan,) = chain(curve(FOLD, [-0.81, 0.0]))
    assert fan.event == jw.CurveEvent.elliptic
    assert_allclose([*fan.states[-1], fan.speeds[-1]], [0, -0.486, 0], atol=2e-8)
    assert [way[:3] for way in ways(FOLD, fan.states[-1], arriving=[1, 0])] == [("c", "fan", 1)]


def test_speeds_that_merely_cross_change_rank():
    before, after = chain(curve(BURGERS_PAIR, [0.0, 0.5]))
    assert summary([before, after]) == ["fan 0 coincidence", "fan 1 bounds"]
    assert_allclose([before.states[-1], after.states[-1]], [[0.5, 0.5], [1, 0.5]], atol=1e-10)


def test_waves_leave_an_umbilic_point_along_its_three_lines():
    a, b = -1.0, 0.3
    args = law({"u2": a / 2, "uv": b, "v2": 0.5}, {"u2": b / 2, "uv": 1})
    found = ways(args)
    assert sorted(way[1] for way in found) == ["fan"] * 3 + ["shock"] * 3
    slopes = np.sort([d[1] / d[0] for _, kind, _, d, _ in found if kind == "fan"])
    assert_allclose(slopes, np.sort(np.roots([1, 2 * b, a - 2, -b])), atol=1e-10)


@pytest.mark.parametrize(
    ("terms", "backward", "kinds"),
    [
        ({"u3": 1}, False, ["fan", "fan"]),
        ({"u3": 1}, True, ["shock", "shock"]),
        ({"u3": -1}, True, ["fan", "fan"]),
        ({"u4": 1}, False, ["fan", "shock"]),
    ],
)
def test_a_start_on_the_inflection_locus_has_the_papers_three_scenarios(terms, backward, kinds):
    pieces = curve(scalar(**terms), [0, 0], backward=backward).pieces()
    assert sorted(p.kind.name for p in pieces) == kinds
    assert_allclose(sorted(p.states[-1, 0] for p in pieces), [-1, 1], atol=1e-10)


def test_a_composite_folds_at_a_double_contact():
    """Case b and Lemma 1: the common tangent of `u^4/4 - u^2/2` touches at -1 and 1."""
    pieces = chain(curve(DOUBLE_WELL, [-1.3, 0], reach=2.0))
    assert summary(pieces) == ["fan 0 inflection", "composite 0 sonic", "fan 0 bounds"]
    assert_allclose([pieces[1].bases[-1, 0], pieces[1].states[-1, 0]], [-1, 1], atol=1e-9)


def test_a_composite_leaves_a_degenerate_inflection():
    """Case c: for `-u^5` the inflection is triple, and the base is a multiple of the state."""
    _, composite, _ = chain(curve(law({"u5": -1}, {"v": 3}), [-0.4, 0]))
    roots = np.roots([4, 3, 2, 1])
    ratio = roots[np.argmin(np.abs(roots.imag))].real
    assert_allclose(composite.bases[:, 0], ratio * composite.states[:, 0], atol=1e-3)
    assert_allclose(composite.states[-1, 0], -0.4 / ratio, atol=1e-9)


def test_a_composite_goes_straight_through_a_secondary_bifurcation():
    """Cases a and c, Lemma 2: on the invariant line `v = 0` the other speed is `0.9 u - 1`."""
    pieces = chain(curve(CROSSED, [-0.6, 0], 1, reach=2.0))
    assert summary(pieces[1:3]) == ["composite 1 bifurcation", "composite 1 fan_start"]
    crossing = np.roots([0.25, 0.9, -1]).max()
    assert_allclose(
        [pieces[1].states[-1], pieces[2].states[-1]], [[crossing, 0], [1.2, 0]], atol=1e-7
    )


def _polymer_speed(s, c):
    return s**2 / (s**2 + (0.5 + 2 * c) * (1 - s) ** 2) / (s + 0.2 / (1 + c) ** 2)


@pytest.mark.parametrize("start", [[0.65, 0.35], [0.7, 0.2]])
def test_an_inflection_on_the_coincidence_locus_mirrors_its_fan(start):
    """Case e: each jump keeps `c` and is sonic on both sides."""
    fan, composite, *_ = chain(jw.wave_curve(POLYMER, start, 0))
    assert summary([fan, composite]) == ["fan 0 coincidence", "composite 0 fan_start"]
    assert_allclose(composite.states[:, 1], composite.bases[:, 1], atol=1e-8)
    assert_allclose(composite.speeds, _polymer_speed(*composite.states.T), atol=1e-8)
    assert composite.states[-1, 0] > fan.states[-1, 0] + 0.02


def _icdow_speeds(s, y, u):
    """Of the saturation and of the chemical family, in closed form."""
    p = [ICDOW.parameters[f"p{i}"] for i in range(5)]
    a, da = np.array([1 + p[0] * y, y, 0]), np.array([p[0], 1, 0])
    b = np.array([0, p[2] * y + p[3] * y**2 + p[4] * y**3, 1 + p[1] * y])
    db = np.array([0, p[2] + 2 * p[3] * y + 3 * p[4] * y**2, p[1]])
    n, total = np.cross(a, b), s**2 + 0.5 * (1 - s) ** 2
    f = s**2 / total
    chemical = (f * n @ da + (1 - f) * n @ db) / (s * n @ da + (1 - s) * n @ db)
    return u * s * (1 - s) / total**2, u * chemical


def test_icdows_saturation_fan_goes_on_as_a_chemical_fan_and_composite():
    pieces = chain(jw.wave_curve(ICDOW, [0.95, 0.95, 1], 0))
    assert summary(pieces[:2]) == ["fan 0 coincidence", "fan 0 inflection"]
    assert pieces[2].kind == jw.CurveKind.composite
    assert_allclose(*_icdow_speeds(*pieces[0].states[-1]), atol=1e-9)
    for piece in pieces[1:3]:
        assert_allclose(piece.speeds, [_icdow_speeds(*U)[1] for U in piece.bases], atol=1e-8)


def test_on_an_edge_the_family_that_stays_in_the_domain_goes_on():
    last = chain(jw.wave_curve(ICDOW, [0.44, 1, 1], 1, backward=True), 1)[-1]
    assert summary([last]) == ["fan 0 boundary"]
    assert_allclose(last.states[-1], [0, 1, 1], atol=1e-9)


def test_detached_composites_meet_where_their_base_is_an_inflection():
    """Case d: there the far state is sonic too. One branch is so all along, and keeps `y`."""
    fan, _, *detached = jw.composite(ICDOW, [0.1, 0.125, 1], 1, backward=True).pieces()
    assert fan.event == jw.CurveEvent.inflection
    ends = [(p.states[k], p.bases[k], p.speeds[k]) for p in detached for k in (0, -1)]
    meeting = [end for end in ends if np.linalg.norm(end[1] - fan.states[-1]) < 1e-3]
    assert len(meeting) == 2
    for state, _, speed in meeting:
        assert_allclose([speed, _icdow_speeds(*state)[1]], fan.speeds[-1], atol=1e-6)
        assert abs(state[0] - fan.states[-1, 0]) > 0.1
    # The two leave that point along the far eigenvector, which moves `y` with `s`.
    for piece in detached:
        for end, inner in (0, 1), (-1, -2):
            if np.linalg.norm(piece.bases[end] - fan.states[-1]) < 1e-3:
                state, chord = piece.states[end], piece.states[inner] - piece.states[end]
                A, B = (jax.jacfwd(f)(state, ICDOW.parameters) for f in (ICDOW.F, ICDOW.G))
                vector = np.linalg.svd(A - piece.speeds[end] * B)[2][-1]
                assert abs(vector @ chord) > 0.999 * np.linalg.norm(chord)
    (double,) = [p for p in detached if np.allclose(p.states[:, 1:], p.bases[:, 1:], atol=1e-8)]
    assert_allclose(double.speeds, [_icdow_speeds(*U)[1] for U in double.states], atol=1e-8)


@jax.jit
def _ends_and_slopes(start, family, args, direction):
    def ends(start, args):
        found = curve(args, start, family, reach=2.0, throw=False).segments
        return jnp.column_stack([found.state, found.speed])

    return jax.jvp(ends, (start, args), direction)


@pytest.mark.parametrize(
    ("event", "args", "start", "family"),
    [
        ("coincidence", jordan(2, -0.64), [-0.5, 0.1], 0),
        ("coincidence", jordan(1), [-0.5, 0.2], 0),  # then a contact
        ("coincidence", jordan(1, 2), [-0.2, 0.1], 0),  # then a composite
        ("coincidence", BURGERS_PAIR, [0.1, 0.5], 0),
        ("elliptic", FOLD, [-0.81, 0.1], 0),
        ("sonic", DOUBLE_WELL, [-1.3, 0.1], 0),
        ("bifurcation", CROSSED, [-0.6, 0.0], 1),
    ],
)
def test_singular_events_have_the_derivatives_of_their_differences(event, args, start, family):
    # Each number changes in proportion to itself, so the zeros that make the case stay.
    rng, data = np.random.default_rng(0), (np.array(start), args)
    direction = tuple(x * rng.uniform(-1, 1, x.shape) for x in data)

    def moved(h):
        start, args = (x + h * dx for x, dx in zip(data, direction, strict=True))
        return _ends_and_slopes(start, family, args, direction)

    pieces = curve(args, start, family, reach=2.0).pieces()
    assert event in [piece.event.name for piece in pieces]
    near, far = (moved(h)[0] - moved(-h)[0] for h in (1e-3, 2e-3))
    differences = (8 * near - far) / 12e-3
    assert np.isfinite(differences[: len(pieces)]).all()
    assert_allclose(moved(0.0)[1][: len(pieces)], differences[: len(pieces)], atol=1e-6)
