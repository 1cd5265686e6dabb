"""Kernels: libraries inside them, their derivatives, and the two paths."""

import sys
import threading
import types
import warnings
from functools import partial

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import laws
import numpy as np
import optimistix as optx
import pytest
from jax import lax

import jaxwave as jw
from jaxwave._characteristics.pencil import Law
from jaxwave._kernel import differentiable_kernel, kernel, notice

LINEAR = jw.System(lambda U, args: args * U)
QUADRATIC = jw.System(lambda U, args: args * U**2)


def test_diffrax_runs_and_is_differentiated_inside_a_kernel():
    def decay(law, start):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, law: -law.flux(y)),
            diffrax.Tsit5(scan_kind="lax"),
            *(0.0, 1.0, 0.1, start, law),
            stepsize_controller=diffrax.PIDController(rtol=1e-11, atol=1e-11),
            adjoint=diffrax.ForwardMode(),
            event=diffrax.Event(lambda t, y, args, **_: y[0] < 0),
            throw=False,
        ).ys[0, 0]

    def end(rate):
        return differentiable_kernel(decay)(Law(LINEAR, rate, np.ones(1)), np.ones(1))

    np.testing.assert_allclose(
        jax.value_and_grad(end)(2.0 * np.ones(())), np.exp(-2) * np.array([1, -1])
    )


def test_optimistix_runs_inside_a_kernel():
    def root(law, start):
        solver = optx.Newton(rtol=1e-13, atol=1e-13)
        return optx.root_find(
            lambda y, law: y * law.flux(y) - 1, solver, start, law, throw=False
        ).value

    found = differentiable_kernel(root)(Law(LINEAR, np.array([4.0, 9.0]), np.ones(2)), np.ones(2))
    np.testing.assert_allclose(found, [1 / 2, 1 / 3])


def test_a_derivative_that_does_not_exist_reaches_only_what_depends_on_it():
    roots = jax.vmap(differentiable_kernel(lambda x: jnp.stack([jnp.sqrt(x), x**3])))
    x = np.array([4.0, -1.0])
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_array_equal(mode(roots)(x), [[[0.25, 0], [48, 0]], [[0, np.nan], [0, 3]]])
    curvature = jax.hessian(lambda x: roots(x)[0, 0] + roots(x)[1, 1])(x)
    np.testing.assert_array_equal(curvature, [[-1 / 32, 0], [0, -6]])


def is_compiled(function, *operands):
    return "ffi_call" in str(jax.make_jaxpr(function)(*operands))


def shock_speed(system, args=None):
    return jw.solve(system, 0.75, 0.25, args).waves.left_speed[0]


@jax.custom_jvp
def cube(x):
    return lax.stop_gradient(x) ** 3


cube.defjvp(lambda x, t: (cube(x[0]), 3 * x[0] ** 2 * t[0]))


def root(x):
    return lax.while_loop(lambda y: jnp.abs(y * y - x) > 1e-15, lambda y: (y + x / y) / 2, 1.0)


def network(U, layers):
    return U**2 + 0.01 * layers(U)


CONVEX = {
    "table": (lambda U, args: jnp.interp(U, np.array([0, 1.0]), np.array([1, 2.0])) * U, None),
    "solve": (
        lambda U, args: jnp.linalg.solve(jnp.array([[2, U[0]], [1, 1]]), jnp.eye(2))[0, 0],
        None,
    ),
    "network": (network, eqx.nn.MLP(1, 1, 16, 2, jnp.tanh, key=jax.random.key(0))),
    "while_loop": (lambda U, args: -root(U[0] + 1), None),
    "custom_jvp": (lambda U, args: cube(U), None),
}


@pytest.mark.parametrize("name", CONVEX)
def test_a_flux_of_any_usual_kind_is_compiled(name):
    flux, args = CONVEX[name]
    system = jw.System(flux)
    left, right = (float(system.F(jnp.array([u]), args)[0]) for u in (0.75, 0.25))
    assert is_compiled(lambda: shock_speed(system, args))
    assert shock_speed(system, args) == pytest.approx(2 * (left - right), rel=1e-10)


def test_an_operation_that_is_lacking_is_named_once_and_runs_as_plain_jax():
    system = jw.System(lambda U, args: jnp.linalg.eigvalsh(jnp.array([[U[0], 1], [1, args]]))[1:])
    flux = differentiable_kernel(lambda law, X: law.flux(X)[0])

    def at(args):
        return flux(Law(system, args, np.ones(1)), np.ones(1))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        np.testing.assert_allclose(jax.value_and_grad(at)(np.ones(())), [2, 0.5])
        assert not is_compiled(at, np.ones(()))
    assert ["`eigh`" in str(warning.message) for warning in caught] == [True]


def test_the_two_paths_agree_on_a_sample(monkeypatch):
    def solver():
        # A new function, so that it is traced anew.
        system = jw.System(lambda U, args: laws.corey.flux(U, args), domain=laws.corey.domain)
        return jax.vmap(
            lambda *ends: jw.solve(system, *ends, np.array([1, 0.5, 2.5]), throw=False).waves
        )

    ends = np.random.default_rng(4).dirichlet([1, 1, 1], (2, 40))[..., :2]
    compiled = solver()(*ends)
    monkeypatch.setenv("JAXWAVE_PLAIN", "1")
    assert not is_compiled(kernel(jnp.sin), np.ones(1))
    plain = solver()(*ends)
    assert np.all(compiled.kind[:, 0] != jw.WaveKind.none)
    np.testing.assert_array_equal(plain.kind, compiled.kind)
    np.testing.assert_allclose(plain.right, compiled.right, atol=1e-8)
    np.testing.assert_allclose(plain.right_speed, compiled.right_speed, atol=1e-8)


FACTOR = 1.0


def scaled(U):
    return FACTOR * U


def test_a_constant_that_is_changed_takes_effect(monkeypatch):
    table, options, rate = np.ones(3), types.SimpleNamespace(scale=1.0), 1.0
    system = jw.System(lambda U, args: scaled(U) * U * table[1] * options.scale * rate)
    first = jw.solve(system, 0.25, 0.75)
    monkeypatch.setitem(globals(), "FACTOR", 2.0)
    assert shock_speed(system) == pytest.approx(2)
    table[1] = 3
    assert shock_speed(system) == pytest.approx(6)
    options.scale = 5
    assert shock_speed(system) == pytest.approx(30)
    rate = 7.0
    assert shock_speed(system) == pytest.approx(210)
    assert first.evaluate(np.ones(7))[0, 0] == pytest.approx(0.5)


def test_a_solution_keeps_the_table_that_it_was_solved_with():
    weights = np.ones(3)
    system = jw.System(lambda U, args: jnp.sum(U**2 * weights))
    first = jw.solve(system, 0.25, 0.75)
    weights[:] = 2
    assert shock_speed(system) == pytest.approx(6)
    np.testing.assert_allclose(first.average([2.0, 4.0]), 0.5)
    assert jax.grad(lambda xi: first.evaluate(xi)[0])(3.0) == pytest.approx(1 / 6)


def test_a_flux_that_counts_its_calls_is_not_traced_again():
    calls = []
    system = jw.System(lambda U, args: calls.append(None) or U**2)
    counts = [(shock_speed(system), len(calls))[1] for _ in range(3)]
    assert counts[0] == counts[2]


def test_a_value_that_a_flux_closes_over_has_a_gradient():
    def speed(factor):
        return shock_speed(jw.System(lambda U, args: factor**2 * U**2))

    np.testing.assert_allclose(jax.value_and_grad(speed)(3.0), [9, 6])


def test_a_solve_runs_and_is_differentiated_inside_a_scan():
    def last(rate):
        def step(u, _):
            return jw.solve(QUADRATIC, u, 0.0, rate, throw=False).waves.left_speed[0], None

        return lax.scan(step, 1.0, length=3)[0]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(last))(0.5), [0.125, 0.75])


def test_a_thread_with_a_small_stack_compiles_and_solves():
    system, found = (
        jw.System(lambda U, args: laws.corey.flux(U, args), domain=laws.corey.domain),
        [],
    )

    def solve():
        ends = [0.3389, 0.5906], [0.0794, 0.8581]
        found.append(int(jw.solve(system, *ends, np.array([1, 0.5, 2.5])).num_waves))

    usual = threading.stack_size(256 * 1024)
    try:
        thread = threading.Thread(target=solve)
        thread.start()
    finally:
        threading.stack_size(usual)
    thread.join()
    assert found == [3]


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_compilation_is_announced_on_a_terminal(terminal, monkeypatch, capsys):
    def slow(x):
        for timer in threading.enumerate():
            if isinstance(timer, threading.Timer):
                timer.join()
        return x

    monkeypatch.setattr(notice, "PATIENCE", 0.0)
    monkeypatch.setattr(notice, "_PAUSE", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    kernel(slow)(np.ones(1))
    assert capsys.readouterr().err.count("compiling") == terminal


@pytest.mark.parametrize("plain", ["0", "1"])
def test_a_derivative_by_many_entries_has_each_in_its_place(plain, monkeypatch):
    def flux(U, args):
        return jnp.cos(U * args["rates"]) @ args["weights"]

    def value(run, args, X, weights):
        return run(Law(jw.System(flux), args, np.ones(1)), X, weights)

    def weighted(law, X, weights):
        return jnp.sum(jnp.sin(jax.jacfwd(law.flux)(X)[0] * weights))

    monkeypatch.setenv("JAXWAVE_PLAIN", plain)
    args = {"rates": np.linspace(1, 2, 13), "weights": np.linspace(-1, 3, 13)}
    found, expected = (
        jax.jit(jax.grad(partial(value, run), (0, 1, 2)))(args, np.ones(1), np.arange(4.0))
        for run in (differentiable_kernel(weighted), weighted)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-11), found, expected)
