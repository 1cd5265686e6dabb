import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxwave as jw
from benchmarks.problems import NAMES, draw, on_boundary
from jaxwave._cli.model import FACTORIES

models = jw.models


def flux(system, U, **changes):
    return np.asarray(system.F(jnp.array(U, float), system.parameters | changes))


def speeds(system, U):
    """The finite eigenvalues of the pencil, by LAPACK's QZ."""
    jacobians = jax.jit(jax.jacfwd(lambda U: (system.F(U, args), system.G(U, args))))
    args = system.parameters
    values = scipy.linalg.eigvals(*jacobians(jnp.array(U, float)))
    return np.sort(values[np.abs(values) < 1e8].real)


def mhd_speeds(rho, vx, vy, vz, By, Bz, p, gamma=5 / 3, Bx=0.75):
    sound, alfven = gamma * p / rho, Bx**2 / rho
    total = sound + (Bx**2 + By**2 + Bz**2) / rho
    fast, slow = (total + np.array([1, -1]) * np.sqrt(total**2 - 4 * sound * alfven)) / 2
    roots = np.sqrt([fast, alfven, slow])
    return vx + np.array([*-roots, 0, *roots])


def jwl_sound(rho, p, A=8.545, B=0.205, R1=4.6, R2=1.35, rho0=1.84, w=0.25):
    """On an isentrope, p = A exp(-z1) + B exp(-z2) + C rho^(1 + w)."""
    z = np.array([R1, R2]) * rho0 / rho
    terms = np.array([A, B]) * np.exp(-z)
    return np.sqrt((terms @ z + (1 + w) * (p - terms.sum())) / rho)


def relativistic_speeds(rho, vx, vt, p, gamma=5 / 3):
    c2, v2 = gamma * p / (rho + gamma / (gamma - 1) * p), vx**2 + vt**2
    root = np.sqrt(c2 * (1 - v2) * (1 - v2 * c2 - vx**2 * (1 - c2)))
    return [vx, vx, *(vx * (1 - c2) + np.array([-root, root])) / (1 - v2 * c2)]


def icdow_speeds(s, y, u, porosity):
    a, da = np.array([1 + 0.1 * y, y, 0]), np.array([0.1, 1, 0])
    b = np.array([0, 0.9 * y - 0.9 * y**2 + 0.6 * y**3, 1 - 0.2 * y])
    db = np.array([0, 0.9 - 1.8 * y + 1.8 * y**2, -0.2])
    total, normal = s**2 + 0.5 * (1 - s) ** 2, np.cross(a, b)
    f = s**2 / total
    chemical = normal @ (f * da + (1 - f) * db) / (normal @ (s * da + (1 - s) * db))
    return u / porosity * np.array([s * (1 - s) / total**2, chemical])


ACOUSTIC = np.array([-1, 0, 1])
MHD_STATE = [1.1, 0.3, -0.2, 0.5, 0.9, -0.4, 0.8]


@pytest.mark.parametrize(
    ("system", "state", "expected"),
    [
        (models.corey(1, 1, 1), [1 / 3, 1 / 3], [2, 2]),
        (models.buckley_leverett(), [0.5], [2]),
        (models.traffic(30, 200), [50], [15]),
        (models.shallow_water(10), [0.4, 1], [-1, 3]),
        (models.quadratic(3, 0), [1, 0], [1, 3]),
        (models.elasticity(1, 2, 3, density=4), [1, 7], np.sqrt(14 / 4) * np.array([-1, 1])),
        (models.langmuir(capacity=2, velocity=3), [0, 0], [3 / 5, 1]),
        (models.langmuir(components=1), [1], [0.8]),
        (models.polymer(), [0.5, 0.25], [2, 0.5 / (0.5 + 0.2 / 1.25**2)]),
        (models.icdow(porosity=0.3), [0.6, 0.3, 2], icdow_speeds(0.6, 0.3, 2, 0.3)),
        (models.euler(), [1.4, 2, 1], [1, 2, 3]),
        (models.euler(2, 3), [2, 0, 1], [-2, 0, 2]),
        (models.euler(transverse=2, tracer=True), [1.4, 2, 5, 6, 1, 0.3], [1, 2, 2, 2, 2, 3]),
        (models.van_der_waals(), [0.2, 0, 0.05], np.sqrt(1.02 * 0.09 / 0.16 - 0.4) * ACOUSTIC),
        (models.jwl(), [1.7, 0, 10], jwl_sound(1.7, 10) * ACOUSTIC),
        (models.relativistic(), [1, 0.3, 0.6, 2], relativistic_speeds(1, 0.3, 0.6, 2)),
        (models.mhd(), MHD_STATE, mhd_speeds(*MHD_STATE)),
        (models.general_gas(energy=lambda r, p, a: p / a["k"], k=0.4), [1.4, 2, 1], [1, 2, 3]),
        (models.general_gas(pressure=lambda rho, e, a: rho * e), [3, 0, 2], [-2, 0, 2]),
    ],
)
def test_characteristic_speeds_match_their_closed_forms(system, state, expected):
    np.testing.assert_allclose(speeds(system, state), np.sort(expected), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", FACTORIES)
def test_a_second_call_and_a_pickled_copy_compile_nothing(name):
    traces = []

    @eqx.filter_jit
    def use(system):
        traces.append(None)

    for system in (
        FACTORIES[name](),
        FACTORIES[name](),
        pickle.loads(pickle.dumps(FACTORIES[name]())),
    ):
        use(system)
        assert all(type(value) is float for value in system.parameters.values())
    assert len(traces) == 1


@pytest.mark.parametrize("name", NAMES)
def test_random_problems_are_valid_and_smooth(name):
    system, left, right, args = draw(name, 200, seed=1)
    system.validate(args)

    def inspect(U, args):
        second = jax.jacfwd(jax.jacfwd(lambda U: system.F(U, args) + system.G(U, args)))
        return system.margins(U, args).min(), second(U)

    margins, second = jax.jit(jax.vmap(jax.vmap(inspect), (0, None)))(np.stack([left, right]), args)
    assert np.isfinite(second).all()
    assert margins.min() >= 0
    touching = margins.min(axis=0) == 0
    assert not touching.any() or np.array_equal(touching, on_boundary(200))
    np.testing.assert_array_equal(draw(name, 200, seed=1)[1], left)


def test_corey_matches_darcys_law_with_exponents_residuals_and_gravity():
    system, states, _, args = draw("corey_general", 300)

    def by_phase(name, phases="uvw"):
        return np.array([args[f"{name}_{phase}"] for phase in phases])

    saturation = np.array([*states.T, 1 - states[:, 0] - states[:, 1]])
    mobile = np.maximum(saturation - by_phase("residual"), 0) / (1 - by_phase("residual").sum(0))
    mobility = np.array([args["alpha"], args["beta"], args["gamma"]]) * mobile ** by_phase(
        "exponent"
    )
    weight = np.vstack([by_phase("gravity", "uv"), np.zeros(300)])
    # Each phase moves at -mobility (gradient + weight), and together they move at 1.
    gradient = -(1 + (mobility * weight).sum(0)) / mobility.sum(0)
    expected = -mobility * (gradient + weight)
    np.testing.assert_allclose(jax.vmap(system.F)(states, args).T, expected[:2], atol=1e-14)


def test_buckley_leverett_is_corey_on_an_edge():
    two = models.buckley_leverett(2, 3, exponent_water=3, residual_oil=0.1, gravity=4)
    three = models.corey(2, 1, 3, exponent_u=3, residual_w=0.1, gravity_u=4)
    np.testing.assert_allclose(flux(two, [0.4]), flux(three, [0.4, 0])[0], rtol=1e-14)


def test_a_phase_below_its_residual_does_not_move():
    system = models.buckley_leverett(residual_water=0.2, residual_oil=0.2)
    assert [flux(system, [s])[0] for s in (0, 0.1, 0.2, 0.8, 0.9, 1)] == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("exponent", [2.0, 2.6])
def test_every_corey_parameter_has_its_derivatives_even_at_the_cheap_exponent(exponent):
    system = models.corey(exponent_u=exponent, residual_v=0.1, gravity_u=0.5)
    names, values = list(system.parameters), np.array(list(system.parameters.values()))
    x = np.concatenate([[0.3, 0.45], values])

    @jax.jit
    def F(x):
        return system.F(x[:2], dict(zip(names, x[2:], strict=True)))

    def differences(function):
        steps = 1e-5 * np.eye(x.size)
        return np.stack([(function(x + h) - function(x - h)) / 2e-5 for h in steps], axis=-1)

    first = jax.jit(jax.jacrev(F))
    np.testing.assert_allclose(first(x), differences(F), atol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.hessian(F))(x), differences(first), atol=1e-6)


def test_corey_has_finite_derivatives_on_the_triangle_and_just_outside():
    system = models.corey()
    edge = np.array([[0, 0], [1, 0], [0, 1], [0, 0.3], [0.3, 0], [0.3, 0.7]])
    states = np.concatenate([edge, edge - 2e-16, edge + 2e-16])

    def F(U, n):
        return system.F(U, system.parameters | {f"exponent_{phase}": n for phase in "uvw"})

    second = jax.jit(jax.vmap(jax.hessian(F, (0, 1)), (0, None)))
    for exponent in 1.0, 1.5, 2.0, 2.5, 3.0:
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(second(states, exponent)))
    on, below, above = np.split(np.asarray(second(states, 2.0)[0][0]), 3)
    np.testing.assert_allclose([below, above], [on, on], atol=1e-12)
    assert on[0, 0, 0, 0] == pytest.approx(2 / 2.5)


def test_icdow_takes_the_users_functions():
    densities = [lambda y, a: a["water"], lambda y, a: y, lambda y, a: 2 * y, lambda y, a: 4.0]
    system = models.icdow(
        porosity=lambda y, a: y, fractional_flow=lambda s, y, a: s**2, densities=densities, water=3
    )
    U = jnp.array([0.5, 0.2, 2.0])
    assert system.parameters == {"water": 3}
    np.testing.assert_allclose(system.G(U, system.parameters), [0.3, 0.06, 0.4])
    np.testing.assert_allclose(system.F(U, system.parameters), [1.5, 0.7, 6.0])


def test_a_factory_can_be_differentiated():
    def momentum_flux(g):
        system = models.shallow_water(g)
        return system.F(jnp.array([3.0, 0.0]), system.parameters)[1]

    assert jax.grad(momentum_flux)(9.81) == 4.5


@pytest.mark.parametrize(
    ("factory", "arguments", "message"),
    [
        (models.corey, {"alpha": 0}, "`alpha` must be above 0, but is 0"),
        (models.corey, {"exponent_w": 0.5}, "`exponent_w` must be at least 1"),
        (models.corey, {"residual_u": 0.5, "residual_w": 0.5}, "residual_w` must be below 1"),
        (models.corey, {"beta": np.nan}, "`beta` is NaN"),
        (models.corey, {"beta": "1"}, "`beta` must be a real number"),
        (models.euler, {"gamma": 1}, "`gamma` must be above 1"),
        (models.euler, {"transverse": 3}, "`transverse`"),
        (models.relativistic, {"gamma": 3}, "`gamma` must be at most 2"),
        (models.general_gas, {}, "Give one function"),
        (models.icdow, {"p9": 1}, "Unknown parameter 'p9'"),
        (models.icdow, {"densities": [abs]}, "four functions"),
        (models.langmuir, {"k3": 1}, "Unknown parameter 'k3'"),
    ],
)
def test_a_bad_parameter_is_named(factory, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        factory(**arguments)
