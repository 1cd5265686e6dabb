"""Fans, Hugoniot loci, composites and wave curves, against closed forms and SciPy."""

import contourpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import jaxwave as jw

KIND, EVENT = jw.CurveKind, jw.CurveEvent
MOBILITIES, LEFT = np.array([1.0, 0.5, 2.5]), np.array([0.3389, 0.5906])


def _flux(U, args):
    mobility = args * jnp.array([U[0], U[1], 1 - U[0] - U[1]]) ** 2
    return mobility[:2] / mobility.sum()


COREY = jw.System(_flux, domain=lambda U, args: jnp.array([U[0], U[1], 1 - U[0] - U[1]]))


def flux(U, mobilities=MOBILITIES):
    U = np.asarray(U)
    mobility = mobilities * np.stack([U[..., 0], U[..., 1], 1 - U.sum(axis=-1)], axis=-1) ** 2
    return mobility[..., :2] / mobility.sum(axis=-1, keepdims=True)


def jacobian(U, mobilities=MOBILITIES):
    return np.stack([flux(U + 1e-30j * e, mobilities).imag * 1e30 for e in np.eye(2)], axis=-1)


def speeds(U, mobilities=MOBILITIES):
    return np.sort(np.linalg.eigvals(jacobian(U, mobilities)).real, axis=-1)


def imbalance(piece, mobilities=MOBILITIES):
    jump = flux(piece.states, mobilities) - flux(piece.bases, mobilities)
    return np.abs(jump - piece.speeds[:, None] * (piece.states - piece.bases)).max()


def summary(curve):
    return [f"{p.branch} {p.kind.name} {p.event.name}" for p in curve.pieces()]


def distance(points, curve, wanted=lambda piece: True):
    """From each point to the nearest chord of the curve."""
    lines = [p.states for p in curve.pieces() if wanted(p)]
    a, b = (np.concatenate([line[cut] for line in lines]) for cut in (np.s_[:-1], np.s_[1:]))
    offsets = np.asarray(points)[:, None] - a
    along = np.clip(np.sum(offsets * (b - a), -1) / (np.sum((b - a) ** 2, -1) + 1e-300), 0, 1)
    return np.linalg.norm(offsets - along[..., None] * (b - a), axis=-1).min(axis=1)


def test_a_fan_is_the_integral_curve_up_to_the_largest_speed():
    (fan,) = jw.rarefaction(COREY, LEFT, 0, MOBILITIES).pieces()

    def slope(v, u):
        values, vectors = map(np.real, np.linalg.eig(jacobian(np.array([u[0], v]))))
        return np.divide(*vectors[:, np.argmin(values)])

    exact = solve_ivp(
        slope, (LEFT[1], 0.5), LEFT[:1], dense_output=True, rtol=1e-12, atol=1e-13
    ).sol
    assert_allclose(fan.states[:, 0], exact(fan.states[:, 1])[0], atol=1e-9)
    assert_allclose(fan.speeds, speeds(fan.states)[:, 0], atol=1e-12)
    around = [
        speeds(np.append(exact(v), v))[0] for v in fan.states[-1, 1] + np.array([-1e-5, 1e-5])
    ]
    assert fan.event == EVENT.inflection and abs(around[1] - around[0]) / 2e-5 < 1e-5


def test_random_wave_curves_are_chains_of_balanced_and_ordered_waves():
    rng = np.random.default_rng(0)
    saturations = rng.dirichlet([1, 1, 1], 120)
    saturations[:30] *= np.arange(3) != rng.integers(3, size=(30, 1))
    for i, start in enumerate((saturations / saturations.sum(axis=1, keepdims=True))[:, :2]):
        mobilities, sense = rng.uniform(0.3, 3, 3), (-1) ** (i // 2)
        curve = jw.wave_curve(COREY, start, i % 2, mobilities, backward=sense < 0)
        pieces = curve.pieces()
        for piece, after in zip(pieces, [*pieces[1:], None], strict=True):
            assert imbalance(piece, mobilities) < 1e-10
            assert np.all(
                np.diff(piece.speeds) * sense * (1 if piece.kind == KIND.fan else -1) > -1e-8
            )
            if piece.kind != KIND.shock:
                assert_allclose(
                    piece.speeds, speeds(piece.bases, mobilities)[:, piece.family], atol=1e-7
                )
            u, v = piece.states[-1]
            if after is None or after.branch != piece.branch:
                assert piece.event == EVENT.boundary and -1e-12 <= min(u, v, 1 - u - v) < 1e-9
            else:
                assert_allclose(
                    [*after.states[0], after.speeds[0]], [u, v, piece.speeds[-1]], atol=1e-7
                )


def test_the_papers_slow_wave_curve_has_its_four_segments():
    curve = jw.wave_curve(COREY, LEFT, 0, MOBILITIES)
    expected = ["0 fan inflection", "0 composite fan_start", "0 shock boundary", "1 shock boundary"]
    assert summary(curve) == expected
    assert curve.segments.margin[:4].tolist() == [-1, -1, 1, 2]
    slowest = speeds(LEFT)[0]
    exact = fsolve(lambda U: flux(U) - flux(LEFT) - slowest * (U - LEFT), [0.65, 0.12], xtol=1e-13)
    assert_allclose(curve.segments.state[1], exact, atol=1e-10)
    assert "composite" in str(curve) and np.isnan(curve.states[curve.num_points :]).all()


def test_a_vertex_sends_fast_fans_along_both_edges_and_the_invariant_line():
    ends = [p.states[-1] for p in jw.rarefaction(COREY, [1, 0], 1, MOBILITIES).pieces()]
    shares = sorted(v / (1 - u) for u, v in ends)
    assert_allclose(shares, [0, 2.5 / 3, 1], atol=1e-9)


def test_the_whole_hugoniot_locus_covers_a_fine_contour():
    rng = np.random.default_rng(1)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 401)] * 2), axis=-1)
    detached = 0
    for start in rng.dirichlet([1, 1, 1], 20)[:, :2]:
        mobilities = rng.uniform(0.3, 3, 3)
        locus = jw.hugoniot(COREY, start, None, mobilities)
        f, g = flux(grid, mobilities) - flux(start, mobilities), grid - start
        cross = np.ma.array(f[..., 0] * g[..., 1] - f[..., 1] * g[..., 0], mask=grid.sum(-1) > 1)
        lines = contourpy.contour_generator(grid[..., 0], grid[..., 1], cross).lines(0)
        assert distance(np.concatenate(lines), locus).max() < 4e-3
        for piece in locus.pieces():
            assert imbalance(piece, mobilities) < 1e-12
            if piece.event == EVENT.sonic:
                assert np.abs(speeds(piece.states[-1], mobilities) - piece.speeds[-1]).min() < 1e-8
            detached += piece.family < 0
    assert detached > 10


def test_a_branch_that_turns_close_to_its_base_is_not_mistaken_for_another():
    locus = jw.hugoniot(COREY, [0.00614, 0.00648], None, np.array([2.28, 1.12, 0.763]))
    detached = [piece for piece in locus.pieces() if piece.family < 0]
    assert len({piece.branch for piece in detached}) == 1
    assert min(np.linalg.norm(p.states, axis=1).min() for p in detached) > 0.02


def test_the_papers_local_and_non_local_composites_are_both_found():
    curve = jw.composite(COREY, LEFT, 0, MOBILITIES)
    fan, *composites = curve.pieces()
    for piece in composites:
        assert piece.kind == KIND.composite and imbalance(piece) < 1e-12
        assert_allclose(piece.speeds, speeds(piece.bases)[:, 0], atol=1e-8)
    assert [p.family for p in composites[:2]] == [0, -1]
    base, speed = fan.states[len(fan.states) // 2], fan.speeds[len(fan.states) // 2]
    roots = []
    for guess in np.random.default_rng(2).dirichlet([1, 1, 1], 150)[:, :2]:
        U, _, ok, _ = fsolve(
            lambda U: flux(U) - flux(base) - speed * (U - base), guess, full_output=True
        )
        if ok == 1 and min(*U, 1 - U.sum()) > 0 and np.linalg.norm(U - base) > 1e-2:
            roots.append(U)
    assert len(np.unique(np.round(roots, 4), axis=0)) >= 4
    assert distance(roots, curve, lambda p: p.kind == KIND.composite).max() < 2e-3


def test_a_sharply_bent_composite_is_drawn_once():
    _, *composites = jw.composite(COREY, [0.234905, 0.569272], 0, MOBILITIES).pieces()
    ends = np.array([piece.states[-1] for piece in composites])
    assert len(np.unique(ends.round(4), axis=0)) == len(ends) == 5
    assert max(map(imbalance, composites)) < 1e-12


def test_a_flat_flux_gives_contacts_although_its_derivatives_are_noise():
    core = jw.models.buckley_leverett(0.7, 0.4, residual_water=0.2, residual_oil=0.15)
    fan, contact, *_ = jw.wave_curve(core, 0.7, 0, backward=True).pieces()
    assert (fan.kind, contact.kind, contact.event) == (KIND.fan, KIND.contact, EVENT.boundary)
    assert_allclose(contact.states[[0, -1], 0], [0.85, 1], atol=1e-6)
    assert_allclose(contact.speeds, 0, atol=1e-8)
    beside_the_kink = jw.wave_curve(core, 0.854, 0).pieces()
    assert [p.kind for p in beside_the_kink if p.speeds.max() < 1e-8] == [KIND.contact] * 2


def test_a_stiff_fan_follows_the_curve_of_equal_speeds_into_a_corner():
    args = {"exponent_u": 3.3, "exponent_v": 3.0, "beta": 2.9}
    (fan,) = jw.rarefaction(jw.models.corey(), [0.33, 0.3], 1, args, backward=True).pieces()
    assert fan.event == EVENT.boundary
    u, v = fan.states[-1]
    assert u < 2e-3
    assert_allclose(3.3 * u**2.3, 2.9 * 3 * v**2, rtol=1e-3)


def _shallow_flux(U, g):
    return jnp.array([U[0] * U[1], U[0] * U[1] ** 2 + g * U[0] ** 2 / 2])


WATER = jw.System(_shallow_flux, lambda U, g: [U[0], U[0] * U[1]], domain=lambda U, g: U[0])


@pytest.mark.parametrize(("depth", "g"), [(1.0, 9.81), (3e-7, 2e-5), (4e6, 1e9)])
def test_shallow_water_has_its_closed_form_to_the_dry_bed_in_any_units(depth, g):
    curve, wave = jw.wave_curve(WATER, [depth, 0], 0, g), np.sqrt(g * depth)
    assert summary(curve) == ["0 fan boundary", "1 shock bounds"]
    fan, shock = (piece.states / [depth, wave] for piece in curve.pieces())
    assert_allclose(fan[:, 0], (1 - fan[:, 1] / 2) ** 2, atol=1e-8)
    assert_allclose([*fan[-1], curve.segments.speed[0] / wave], [0, 2, 2], atol=1e-5)
    assert_allclose(shock[:, 1], (1 - shock[:, 0]) * np.sqrt((1 + 1 / shock[:, 0]) / 2), atol=1e-11)


def _rotational(U, args):
    return jnp.sum(U**2) * U


def test_a_contact_ends_at_a_curved_boundary_or_closes():
    system = jw.System(
        _rotational, domain=lambda U, radius: radius**2 - (U[0] - 1) ** 2 - U[1] ** 2
    )
    arcs = jw.rarefaction(system, [1, 0], 0, 1.0)
    assert summary(arcs) == ["0 contact boundary", "1 contact boundary"]
    assert_allclose(np.abs(arcs.segments.state[:2]), [[0.5, 0.75**0.5]] * 2, atol=1e-8)
    (circle,) = jw.rarefaction(system, [1, 0], 0, 3.0).pieces()
    assert circle.event == EVENT.closed and circle.states[:, 0].min() < -0.99
    assert_allclose(np.linalg.norm(circle.states, axis=1), 1, atol=1e-8)


def _wavy(U, c):
    return jnp.sum(c[:4] * jnp.sin(np.arange(2, 10, 2) * U)) + c[4] * jnp.maximum(U[0], 0) ** 2


def test_a_scalar_wave_curve_is_the_convex_hull_on_the_plain_path(monkeypatch):
    monkeypatch.setenv("JAXWAVE_PLAIN", "1")
    system, rng = jw.System(_wavy), np.random.default_rng(3)
    flat_then_convex = np.array([0, 0, 0, 0, 1.0])
    for c in [flat_then_convex, *rng.normal(size=(12, 5))]:
        start = rng.uniform(-1, -0.1)
        curve = jw.wave_curve(system, start, 0, c, bounds=(-2, 2), max_segments=64)
        assert sorted(
            p.states[-1, 0].round(9) for p in curve.pieces() if p.event == EVENT.bounds
        ) == [-2, 2]
        count = curve.num_points
        for end, speed in zip(
            np.asarray(curve.states)[:count, 0], np.asarray(curve.speeds)[:count], strict=True
        ):
            if abs(end - start) > 1e-3:
                # Oleinik: the last wave is as fast as the fastest chord into the right state.
                u = end + (start - end) * np.append(1e-7, np.linspace(0, 1, 4001)[1:])
                f = np.sin(np.append(u, end)[:, None] * np.arange(2, 10, 2)) @ c[:4]
                f += c[4] * np.maximum(np.append(u, end), 0) ** 2
                assert abs(np.max((f[:-1] - f[-1]) / (u - end)) - speed) < 2e-4


def test_points_and_events_have_the_derivatives_of_their_differences():
    def outputs(x):
        curve = jw.wave_curve(COREY, x[:2], 0, x[2:], throw=False)
        ends = curve.segments
        return jnp.concatenate([ends.state[:4].ravel(), ends.speed[:4], curve.states[1]])

    x = np.concatenate([LEFT, MOBILITIES])
    differences = [(outputs(x + h) - outputs(x - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
    assert_allclose(jax.jacrev(outputs)(x).T, differences, atol=2e-6)


def test_second_derivatives_of_an_event_survive_a_failed_member_of_the_batch():
    system = jw.System(
        lambda U, m: U**2 / (U**2 + m * (1 - U) ** 2), domain=lambda U, m: [U, 1 - U]
    )

    def total(m):
        curves = jax.vmap(lambda s: jw.rarefaction(system, s, 0, m, throw=False))(
            jnp.array([0.1, 2])
        )
        return jnp.where(
            curves.result == jw.RESULTS.successful, curves.segments.state[:, 0, 0], 0
        ).sum()

    def exact(m):  # the root of 2 s^3 - 3 s^2 + m / (1 + m)
        return 0.5 - jnp.sin(jnp.arcsin((1 - m) / (1 + m)) / 3)

    assert_allclose(jax.hessian(total)(0.5), jax.hessian(exact)(0.5), rtol=1e-7)


def test_a_batch_reports_each_failure_and_leaves_the_rest_alone():
    starts = jnp.array([LEFT, [0.8, 0.8], [np.nan, 0.1], LEFT, [1, 0]])
    families = jnp.array([0, 0, 0, 2, 0])
    batch = jax.jit(jax.vmap(lambda U, k: jw.rarefaction(COREY, U, k, MOBILITIES, throw=False)))
    curves, R = batch(starts, families), jw.RESULTS
    expected = [
        R.successful,
        R.left_outside_domain,
        R.nonfinite_input,
        R.no_such_family,
        R.repeated_speed,
    ]
    assert [(curves.result == result).tolist().index(True) for result in expected] == [
        0,
        1,
        2,
        3,
        4,
    ]
    assert np.isnan(curves.states[1:]).all() and not curves.num_segments[1:].any()
    assert_allclose(curves.states[0], jw.rarefaction(COREY, LEFT, 0, MOBILITIES).states, atol=1e-14)


def test_a_full_buffer_says_so_and_keeps_its_points():
    curve = jw.rarefaction(COREY, [0.1, 0.1], 1, MOBILITIES, rtol=1e-13, throw=False, max_steps=16)
    assert curve.result == jw.RESULTS.max_steps_reached
    (fan,) = curve.pieces()
    assert fan.event == EVENT.buffer_full
    assert_allclose(fan.speeds, speeds(fan.states)[:, 1], atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"family": 2}, ValueError, "from 0 to 1"),
        ({"family": 0.0}, TypeError, "one integer"),
        ({"start": [[0.1, 0.2]]}, ValueError, "one state"),
        ({"start": [0.9, 0.9]}, jw.SolverError, "outside the domain"),
        ({"bounds": (0.5, 1)}, jw.SolverError, "outside `bounds`"),
        ({"bounds": (1, 0)}, ValueError, "below its upper"),
        ({"bounds": [0, 1, 2]}, ValueError, r"\(lower, upper\)"),
        ({"max_steps": 0}, ValueError, "positive integer"),
        ({"rtol": 0}, ValueError, "rtol"),
        ({"backward": "yes"}, TypeError, "True or False"),
        ({"args": np.array([1, np.nan, 1])}, jw.SolverError, "NaN"),
    ],
)
def test_bad_input_names_its_cause(changes, error, words):
    with pytest.raises(error, match=words):
        jw.rarefaction(COREY, **{"start": LEFT, "family": 0, "args": MOBILITIES, **changes})
