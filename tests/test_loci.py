"""Loci against closed forms, and against LAPACK on Jacobians that are differentiated afresh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxwave as jw
from jaxwave.loci._tracing import distance_to_polyline

SQUARE = (-1, 1)
MOBILITIES = np.array([1.0, 0.5, 2.5])


def three_phase_flux(U, args):
    mobility = args * jnp.array([U[0], U[1], 1 - U[0] - U[1]]) ** 2
    return mobility[:2] / mobility.sum()


def three_phases(U, args):
    return jnp.array([U[0], U[1], 1 - U[0] - U[1]])


def normal_form_flux(U, args):
    (u, v), (a, b, spin) = U, args
    return jnp.array(
        [a * u**2 + 2 * b * u * v + v**2, b * u**2 + 2 * u * v]
    ) / 2 + spin * jnp.array([v, -u])


COREY = jw.System(three_phase_flux, domain=three_phases, parameters=MOBILITIES)
NORMAL_FORM = jw.System(normal_form_flux)
ICDOW = jw.models.icdow()
corey_flux = jax.jit(jax.vmap(three_phase_flux, (0, None)))
corey_jacobian = jax.jit(jax.jacfwd(three_phase_flux))
corey_hessian = jax.jit(jax.hessian(three_phase_flux))


def corey_wave(U, family, mobilities=MOBILITIES):
    """The speed, left and right eigenvectors."""
    speeds, left, right = scipy.linalg.eig(corey_jacobian(U, mobilities), left=True)
    k = np.argsort(speeds.real)[family]
    return speeds[k].real, left[:, k].real, right[:, k].real


def corey_nonlinearity(U, family):
    _, left, right = corey_wave(U, family)
    return left @ (np.asarray(corey_hessian(U, MOBILITIES)) @ right @ right)


def distance(points, arcs):
    points = np.asarray(points)[:, :2]
    return np.min([distance_to_polyline(points, arc.states[:, :2]) for arc in arcs], axis=0)


def assert_sonic_corey_shocks(locus, sonic_at_partner):
    assert len(locus) > 0
    for arc in locus:
        pairs = list(zip(arc.states, arc.partners, arc.speeds, strict=True))
        for U, V, speed in pairs[1:-1:5]:
            left, right = corey_flux(np.stack([U, V]), MOBILITIES)
            np.testing.assert_allclose(right - left, speed * (V - U), atol=1e-11)
            assert speed == pytest.approx(corey_wave(V if sonic_at_partner else U, arc.family)[0])
            assert np.linalg.norm(V - U) > 1e-4


def random_mobilities(seed):
    return np.exp(np.random.default_rng(seed).uniform(-1, 1, 3))


@pytest.mark.parametrize("seed", range(4))
def test_corey_has_one_umbilic_point_at_equal_mobility_slopes(seed):
    mobilities = random_mobilities(seed)
    (point,) = jw.loci.coincidence(COREY, mobilities)
    assert point.kind == "umbilic"
    np.testing.assert_allclose(
        point.states, [(1 / mobilities / sum(1 / mobilities))[:2]], atol=1e-12
    )


@pytest.mark.parametrize("mobilities", [MOBILITIES, np.ones(3), *map(random_mobilities, range(3))])
def test_corey_secondary_bifurcation_is_the_three_invariant_lines(mobilities):
    locus = jw.loci.secondary_bifurcation(COREY, args=mobilities)
    slopes = mobilities * np.column_stack([locus.states, 1 - locus.states.sum(axis=1)])
    assert np.abs(slopes - np.roll(slopes, 1, axis=1)).min(axis=1).max() < 1e-10
    for phase, vertex in enumerate(np.eye(3)):
        opposite = (1 - vertex) / mobilities
        line = np.linspace(opposite / opposite.sum(), vertex, 60)[:-2]
        assert distance(line, locus).max() < 1e-3, f"the line to vertex {phase} has a gap"


def test_corey_inflections_are_true_ordered_and_complete():
    for family in range(2):
        locus = jw.loci.inflection(COREY, family)
        for arc in locus:
            assert np.linalg.norm(np.diff(arc.states, axis=0), axis=1).max() < 0.012
            assert max(abs(corey_nonlinearity(U, family)) for U in arc.states[1:-1:3]) < 1e-9
        # Along scan lines, with an eigenvector that is carried on continuously.
        crossings = []
        for v in (0.1, 0.3, 0.45, 0.7, 0.85):
            states = np.linspace([0.005, v], [0.995 - v, v], 150)
            rights = np.array([corey_wave(U, family)[2] for U in states])
            rights[1:] *= np.cumprod(np.sign(np.sum(rights[1:] * rights[:-1], axis=1)))[:, None]
            rates = [
                corey_wave(U + 1e-6 * r, family)[0] - corey_wave(U - 1e-6 * r, family)[0]
                for U, r in zip(states, rights, strict=True)
            ]
            crossings += list(states[np.flatnonzero(np.diff(np.sign(rates)))])
        assert len(crossings) >= 4
        assert distance(crossings, locus).max() < 0.007


def test_the_fast_inflection_meets_an_edge_at_the_two_phase_inflection():
    ratio = MOBILITIES[2] / MOBILITIES[0]
    # The second derivative of s^2 / (s^2 + ratio (1 - s)^2) is zero.
    expected = scipy.optimize.brentq(lambda s: 3 * s**2 - 2 * s**3 - ratio / (1 + ratio), 0, 1)
    ends = np.concatenate([arc.states[[0, -1]] for arc in jw.loci.inflection(COREY, 1)])
    assert np.linalg.norm(ends - [expected, 0], axis=1).min() < 1e-10


@pytest.mark.parametrize("seed", range(4))
def test_hugoniot_locus_holds_every_root_along_rays_and_is_classified(seed):
    base = (
        np.random.default_rng(seed).dirichlet(np.ones(3))[:2]
        if seed
        else np.array([0.3389, 0.5906])
    )
    locus = jw.loci.hugoniot(COREY, base)
    F = three_phase_flux(base, MOBILITIES)
    for arc in locus:
        jump = corey_flux(np.resize(arc.states, (400, 2)), MOBILITIES)[: len(arc.states)] - F
        np.testing.assert_allclose(jump, arc.speeds[:, None] * (arc.states - base), atol=1e-11)
        if len(arc.states) > 2:
            k = len(arc.states) // 2
            left, right = ([corey_wave(U, i)[0] for i in (0, 1)] for U in (base, arc.states[k]))
            entering = [i for i in (0, 1) if left[i] > arc.speeds[k] > right[i]]
            leaving = [i for i in (0, 1) if left[i] < arc.speeds[k] < right[i]]
            kinds = ["undercompressive", "lax", "overcompressive"]
            expected = f"reverse {kinds[len(leaving)]}" if leaving else kinds[len(entering)]
            assert (arc.kind, arc.family) == (expected, min(entering + leaving, default=None))
    for angle in np.linspace(0, 2 * np.pi, 37)[:-1] + 0.01:
        direction = np.array([np.cos(angle), np.sin(angle)])
        ray = base + np.linspace(0.004, 1.4, 1400)[:, None] * direction
        across = np.asarray(corey_flux(ray, MOBILITIES) - F) @ [direction[1], -direction[0]]
        roots = ray[np.flatnonzero(np.diff(np.sign(across)))]
        roots = roots[(roots.min(axis=1) > 0) & (roots.sum(axis=1) < 1)]
        assert np.all(distance(roots, locus) < 2e-3)


def test_hugoniot_classes_change_at_sonic_points():
    base = np.array([0.3389, 0.5906])
    joints = 0
    for arc in jw.loci.hugoniot(COREY, base):
        for U, speed in zip(arc.states[[0, -1]], arc.speeds[[0, -1]], strict=True):
            if min(*U, 1 - U.sum()) > 1e-9:
                speeds = [corey_wave(V, i)[0] for V in (base, U) for i in (0, 1)]
                assert np.abs(np.array(speeds) - speed).min() < 1e-9
                joints += 1
    assert joints > 20


def test_hugoniot_locus_of_a_vertex_is_two_edges_and_an_invariant_line():
    locus = jw.loci.hugoniot(COREY, [0, 0])
    u, v = locus.states.T
    assert np.min(np.abs([u, v, MOBILITIES[0] * u - MOBILITIES[1] * v]), axis=0).max() < 1e-10
    for end in ([1, 0], [0, 1], [1 / 3, 2 / 3]):
        assert distance(np.linspace([0, 0], end, 30)[1:-1], locus).max() < 1e-6


def test_double_contacts_are_sonic_at_both_ends_and_come_in_mirror_pairs():
    locus = jw.loci.double_contact(COREY)
    assert_sonic_corey_shocks(locus, sonic_at_partner=False)
    for arc in locus:
        for V, speed in zip(arc.partners[1:-1:5], arc.speeds[1:-1:5], strict=True):
            assert speed == pytest.approx(corey_wave(V, arc.partner_family)[0], abs=1e-10)
        mirrors = [
            a for a in locus if (a.partner_family, a.family) == (arc.family, arc.partner_family)
        ]
        assert distance(arc.partners, mirrors).max() < 1e-3


def test_hysteresis_partners_are_sonic_inflections():
    locus = jw.loci.hysteresis(COREY)
    assert_sonic_corey_shocks(locus, sonic_at_partner=True)
    for arc in locus:
        assert max(abs(corey_nonlinearity(V, arc.family)) for V in arc.partners[1:-1:5]) < 1e-9


def test_boundary_extension_holds_the_welge_point_of_an_edge():
    locus = jw.loci.boundary_extension(COREY, 1)
    assert_sonic_corey_shocks(locus, sonic_at_partner=False)
    for arc in locus:
        assert np.abs([*arc.partners.T, 1 - arc.partners.sum(axis=1)]).min(axis=0).max() < 1e-11
    welge = np.sqrt(MOBILITIES[2] / (MOBILITIES[0] + MOBILITIES[2]))
    assert distance([[welge, 0]], locus)[0] < 1e-7


@pytest.mark.parametrize("sonic_on_curve", [False, True])
def test_extension_of_a_segment_has_its_partners_on_it(sonic_on_curve):
    segment = np.array([[0.1, 0.1], [0.2, 0.7]])
    locus = jw.loci.extension(COREY, segment, sonic_on_curve=sonic_on_curve)
    assert_sonic_corey_shocks(locus, sonic_at_partner=sonic_on_curve)
    u, v = np.concatenate([arc.partners for arc in locus]).T
    np.testing.assert_allclose(v, 6 * u - 0.5, atol=1e-12)


def test_extension_of_the_inflection_locus_is_hysteresis():
    extended = jw.loci.extension(COREY, jw.loci.inflection(COREY, 1), 1, sonic_on_curve=True)
    assert distance(extended.states, jw.loci.hysteresis(COREY, 1)).max() < 2e-3


def test_boundary_is_the_triangle():
    edges = jw.loci.boundary(COREY)
    corners = sorted(sorted(np.round(edge.states[[0, -1]], 9).tolist()) for edge in edges)
    assert corners == [[[0, 0], [0, 1]], [[0, 0], [1, 0]], [[0, 1], [1, 0]]]


@pytest.mark.parametrize(("a", "b", "rays"), [(-1.0, 0.3, 3), (3.0, 0.5, 1)])
def test_normal_form_inflects_and_bifurcates_along_rays(a, b, rays):
    args = np.array([a, b, 0.0])
    (point,) = jw.loci.coincidence(NORMAL_FORM, args, bounds=SQUARE)
    np.testing.assert_allclose(point.states, [[0, 0]], atol=1e-12)
    # The flux is the gradient of a cubic C. A family inflects where C(r) = 0, which is where r
    # lies on one of these lines and is an eigenvector of the Hessian, which is linear in U.
    roots = np.roots([1, b, a / 3])
    eigenvectors = [(0.0, 1.0), *((1.0, m.real) for m in roots if m.imag == 0)]
    assert len(eigenvectors) == rays
    locus = jw.loci.inflection(NORMAL_FORM, args=args, bounds=SQUARE)
    assert len(locus) == 2 * rays
    u, v = locus.states.T
    twist = [(b * u + v) * (y**2 - x**2) + (a * u + b * v - u) * x * y for x, y in eigenvectors]
    assert np.abs(twist).min(axis=0).max() < 1e-10
    # The secondary bifurcation is made of the lines on which F(U) is parallel to U.
    u, v = jw.loci.secondary_bifurcation(NORMAL_FORM, args=args, bounds=SQUARE).states.T
    slopes = [m.real for m in np.roots([1, 2 * b, a - 2, -b]) if m.imag == 0]
    on_line = np.abs([v - m * u for m in slopes]) < 1e-10
    assert on_line.any(axis=0).all() and on_line.any(axis=1).all()


def test_an_elliptic_region_has_one_closed_edge():
    a, b, spin = -1.0, 0.3, 0.2
    (edge,) = jw.loci.coincidence(NORMAL_FORM, np.array([a, b, spin]), bounds=SQUARE)
    u, v = edge.states.T
    assert edge.kind == "elliptic edge"
    np.testing.assert_allclose(np.hypot(((a - 1) * u + b * v) / 2, b * u + v), spin, atol=1e-12)
    np.testing.assert_array_equal(edge.states[0], edge.states[-1])
    assert abs(np.ptp(np.unwrap(np.arctan2(v, u)))) == pytest.approx(2 * np.pi)
    inside = jw.loci.hugoniot(NORMAL_FORM, [0.01, 0.02], np.array([a, b, spin]), bounds=SQUARE)
    assert {arc.kind for arc in inside} == {"elliptic"}


def icdow_speeds(s, y):
    """The closed forms of the saturation and the chemical speed, at u = 1."""
    f = s**2 / (s**2 + 0.5 * (1 - s) ** 2)
    a, da = np.array([1 + 0.1 * y, y, 0 * y]), np.array([0.1, 1, 0])[:, None]
    b = np.array([0 * y, 0.9 * y - 0.9 * y**2 + 0.6 * y**3, 1 - 0.2 * y])
    db = np.array([0 * y, 0.9 - 1.8 * y + 1.8 * y**2, -0.2 + 0 * y])
    normal = np.cross(a, b, axis=0)
    p, q = np.sum(normal * da, axis=0), np.sum(normal * db, axis=0)
    saturation = s * (1 - s) / (s**2 + 0.5 * (1 - s) ** 2) ** 2
    return saturation, (f * p + (1 - f) * q) / (s * p + (1 - s) * q)


def test_icdow_coincidence_lies_inside_its_inflection_locus():
    coincidence, inflection = jw.loci.coincidence(ICDOW), jw.loci.inflection(ICDOW)
    assert [arc.kind for arc in coincidence] == ["resonance", "resonance"]
    for arc in coincidence:
        np.testing.assert_allclose(sorted(arc.states[[0, -1], 1]), [0, 1], atol=1e-10)
        np.testing.assert_allclose(*icdow_speeds(*arc.states[:, :2].T), atol=1e-10)
    assert distance(coincidence.states, inflection).max() < 1e-7
    # The saturation family inflects where f'' = 0, and the chemical one where f = s.
    for s in (scipy.optimize.brentq(lambda s: 3 * s**2 - 2 * s**3 - 1 / 3, 0, 1), 1 / 3):
        assert any(np.abs(arc.states[:, 0] - s).max() < 1e-10 for arc in inflection)


def test_icdow_hugoniot_finds_the_published_chemical_shock_and_its_velocity():
    B = np.array([0.5600774086983404, 0.574520518303525, 1.0278620955845725])
    C = np.array([[0.5232606054801654, 0.05, 1.0630079989183696]])
    locus = jw.loci.hugoniot(ICDOW, B)
    assert min(distance_to_polyline(C, arc.states)[0] for arc in locus) < 1e-5
    assert distance(np.linspace([0, B[1]], [1, B[1]], 20), locus).max() < 1e-7
    laws = jax.vmap(lambda U: (ICDOW.F(U, ICDOW.parameters), ICDOW.G(U, ICDOW.parameters)))
    F, G = laws(np.vstack([B, locus.states]))
    speeds = np.concatenate([arc.speeds for arc in locus])[:, None]
    np.testing.assert_allclose(F[1:] - F[0], speeds * (G[1:] - G[0]), atol=1e-11)


def test_a_linearly_degenerate_family_gives_contacts_and_no_false_inflections():
    polymer = jw.models.polymer(k=0.0)
    (arc,) = jw.loci.inflection(polymer)
    s, c = arc.states.T
    np.testing.assert_allclose(3 * s**2 - 2 * s**3, (0.5 + 2 * c) / (1.5 + 2 * c), atol=1e-10)
    contacts = [arc for arc in jw.loci.hugoniot(polymer, [0.5, 0.5]) if arc.kind == "contact"]
    s, c = np.concatenate([arc.states for arc in contacts]).T
    np.testing.assert_allclose(s / (s**2 + (0.5 + 2 * c) * (1 - s) ** 2), 0.8, atol=1e-10)
    assert np.ptp(c) > 0.99


def three_burgers(U, args):
    x, y, z = U
    return jnp.array([x**3 / 3, 1e-6 * y**2 / 2, z**2 / 2 + x])


def test_a_slice_of_three_variables_in_mixed_units():
    system = jw.System(three_burgers, variables=("x", "y", "z"))
    plane = {"axes": ("y", "x"), "at": {"z": 5.0}, "bounds": ([-1e6, -0.9], [1e6, 0.9])}
    (arc,) = jw.loci.coincidence(system, **plane)
    x, y, z = arc.states.T
    assert (arc.kind, arc.family) == ("crossing", 0) and np.all(z == 5) and np.ptp(x) > 1.79
    np.testing.assert_allclose(1e-6 * y, x**2, atol=1e-10)
    inflection = jw.loci.inflection(system, **plane)
    assert np.abs(inflection.states[:, 0]).max() < 1e-10
    assert np.ptp(inflection.states[:, 1]) > 1.99e6


def test_the_projected_hugoniot_of_a_gas_is_the_shock_adiabat():
    plane = {"axes": ("rho", "p"), "bounds": ([0.3, 0.1], [5, 10])}
    locus = jw.loci.hugoniot(jw.models.euler(gamma=1.4), [1, 0, 1], **plane)
    rho, _, p = np.concatenate([arc.states for arc in locus if arc.kind != "contact"]).T
    np.testing.assert_allclose(rho, (6 * p + 1) / (p + 6), atol=1e-9)
    assert {(arc.kind, arc.family) for arc in locus} == {
        ("contact", 1),
        *((kind, family) for kind in ("lax", "reverse lax") for family in (0, 2)),
    }


def test_parameters_changed_in_place_give_the_new_locus():
    mobilities = np.ones(3)
    jw.loci.coincidence(COREY, mobilities)
    mobilities[2] = 0.5
    np.testing.assert_allclose(jw.loci.coincidence(COREY, mobilities).states, [[0.25, 0.25]])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jw.loci.inflection(COREY, 2), ValueError, "from 0"),
        (lambda: jw.loci.inflection(COREY, {"alpha": 1}), ValueError, "`family`"),
        (lambda: jw.loci.inflection(three_phase_flux), TypeError, "System"),
        (lambda: jw.loci.inflection(COREY, bounds=(0, 1, 2)), ValueError, "lower, upper"),
        (lambda: jw.loci.inflection(COREY, bounds=((0, 1), (0, 1))), ValueError, "first below"),
        (lambda: jw.loci.inflection(COREY, bounds=(2, 3)), ValueError, "No state"),
        (lambda: jw.loci.inflection(COREY, args=np.zeros(3)), ValueError, "NaN"),
        (lambda: jw.loci.inflection(COREY, resolution=2), ValueError, "resolution"),
        (lambda: jw.loci.inflection(COREY, axes=(0, 0)), ValueError, "different"),
        (lambda: jw.loci.inflection(ICDOW, axes=("s", "T")), ValueError, "no variable 'T'"),
        (lambda: jw.loci.inflection(jw.models.quadratic()), ValueError, "bounds="),
        (lambda: jw.loci.inflection(jw.models.shallow_water()), ValueError, "bounds="),
        (lambda: jw.loci.inflection(jw.models.traffic()), ValueError, "two variables"),
        (lambda: jw.loci.inflection(jw.models.euler()), ValueError, "axes="),
        (lambda: jw.loci.inflection(jw.models.euler(), axes=(0, 2)), ValueError, "at="),
        (lambda: jw.loci.hugoniot(COREY, [0.7, 0.7]), jw.SolverError, "outside the domain"),
        (lambda: jw.loci.hugoniot(COREY, [np.nan, 0.1]), jw.SolverError, "NaN"),
        (lambda: jw.loci.extension(COREY, [0.1, 0.2]), ValueError, "two or more states"),
        (lambda: jax.jit(lambda a: jw.loci.coincidence(COREY, a))(MOBILITIES), TypeError, "jit"),
    ],
)
def test_bad_requests_say_what_is_wrong(call, error, message):
    with pytest.raises(error, match=message):
        call()
