"""Kernels: libraries inside them, their derivatives, and the two paths."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx

import jaxwave as jw
from jaxwave._characteristics.pencil import Law
from jaxwave._kernel import differentiable_kernel

LINEAR = jw.System(lambda U, args: args * U)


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
