"""The paper's cases at a coincidence and on a singular composite, where they have closed forms.

Most use `F = (a u^2/2 + v, k u^3/3 + ...)`. Its speeds `m u`, with `m^2 - a m = k`, meet on `u = 0`
in a Jordan block, and the integral curve of each is `v = (m - a) u^2 / 2 + constant`.
"""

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


def law(first, second):
    return np.array([[row.get(term, 0.0) for term in TERMS] for row in (first, second)])


def jordan(a, k=0.0, **higher):
    return law({"u2": a / 2, "v": 1}, {"u3": k / 3, **higher})


def scalar(**terms):
    """A scalar law in `u`, as the slow family beside a fast contact."""
    return law(terms, {"v": 1000.0})


FOLD = law({"v": 1}, {"u2": -0.5})  # speeds -+sqrt(-u)
BURGERS_PAIR = law({"u2": 0.5}, {"v2": 0.5})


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
        cases = sorted(way[0] for way in ways(jordan(2, -0.64), arriving=[1, 0]))
        assert cases == ["a", "b", "shock_3"]


def test_cases_b_and_c_are_the_two_forward_fans_from_the_locus():
    pieces = curve(jordan(1, 2), [0, 0], 1, reach=0.9).pieces()
    assert summary(pieces) == ["fan 1 bounds"] * 2
    for piece in pieces:
        u, v = piece.states.T
        slope = 2 if u[-1] > 0 else -1
        assert_allclose([v, piece.speeds], [(slope - 1) * u**2 / 2, slope * u], atol=1e-8)


def test_cases_d_and_e_are_fans_with_the_faster_speed():
    pieces = curve(jordan(-1, u5=0.2), [0, 0], 1, reach=0.5).pieces()
    assert summary(pieces) == ["fan 1 bounds"] * 2
    for piece in pieces:
        u = piece.states[:, 0]
        assert_allclose(piece.speeds, -u / 2 + np.sqrt(u**2 / 4 + u**4), atol=1e-9)


def test_shocks_from_the_locus_have_their_closed_form():
    pieces = curve(jordan(1, 2), [0, 0], 0).pieces()
    assert [p.kind for p in pieces] == [jw.CurveKind.shock] * 2
    for piece in pieces:
        u = piece.states[:, 0]
        assert_allclose(piece.speeds, u / 4 - np.abs(u) * np.sqrt(1 / 16 + 2 / 3), atol=1e-9)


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
    pieces = chain(curve(law({"u4": 0.25, "u2": -0.5}, {"v": 20}), [-1.3, 0], reach=2.0))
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
    args = law({"u3": -1 / 3}, {"v": -1, "uv": 0.9})
    pieces = chain(curve(args, [-0.6, 0], 1, reach=2.0))
    assert summary(pieces[1:3]) == ["composite 1 bifurcation", "composite 1 fan_start"]
    crossing = np.roots([0.25, 0.9, -1]).max()
    assert_allclose(
        [pieces[1].states[-1], pieces[2].states[-1]], [[crossing, 0], [1.2, 0]], atol=1e-7
    )


def _polymer_speed(s, c):
    return s**2 / (s**2 + (0.5 + 2 * c) * (1 - s) ** 2) / (s + 0.2 / (1 + c) ** 2)


@pytest.mark.parametrize("start", [[0.65, 0.35], [0.7, 0.2]])
def test_an_inflection_on_the_coincidence_locus_mirrors_its_fan(start):
    """Cases d and e: each jump keeps `c` and is sonic on both sides."""
    fan, composite, *_ = chain(jw.wave_curve(POLYMER, start, 0))
    assert summary([fan, composite]) == ["fan 0 coincidence", "composite 0 fan_start"]
    assert_allclose(composite.states[:, 1], composite.bases[:, 1], atol=1e-8)
    assert_allclose(composite.speeds, _polymer_speed(*composite.states.T), atol=1e-8)
    assert composite.states[-1, 0] > fan.states[-1, 0] + 0.02


def test_icdows_saturation_fan_goes_on_as_a_chemical_fan_and_composite():
    pieces = chain(jw.wave_curve(jw.models.icdow(), [0.95, 0.95, 1], 0))
    assert summary(pieces[:2]) == ["fan 0 coincidence", "fan 0 inflection"]
    assert pieces[2].kind == jw.CurveKind.composite
    p = [float(jw.models.icdow().parameters[f"p{i}"]) for i in range(5)]

    def chemical_speed(s, y, u):
        a, da = np.array([1 + p[0] * y, y, 0]), np.array([p[0], 1, 0])
        b = np.array([0, p[2] * y + p[3] * y**2 + p[4] * y**3, 1 + p[1] * y])
        db = np.array([0, p[2] + 2 * p[3] * y + 3 * p[4] * y**2, p[1]])
        n, f = np.cross(a, b), s**2 / (s**2 + 0.5 * (1 - s) ** 2)
        return u * (f * n @ da + (1 - f) * n @ db) / (s * n @ da + (1 - s) * n @ db)

    s = pieces[0].states[-1, 0]
    saturation_speed = s * (1 - s) / (s**2 + 0.5 * (1 - s) ** 2) ** 2
    assert_allclose(saturation_speed, chemical_speed(s, 0.95, 1), atol=1e-9)
    for piece in pieces[1:3]:
        assert_allclose(piece.speeds, [chemical_speed(*U) for U in piece.bases], atol=1e-8)
