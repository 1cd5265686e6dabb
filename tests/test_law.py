"""What the solver learns of a law, inside a kernel and outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwave as jw
from jaxwave._characteristics.pencil import Law
from jaxwave._kernel import differentiable_kernel, kernel
from jaxwave._law import table_rows

KNOTS = np.linspace(0, 1, 200) ** 2


def law_of(flux, size=1, args=None, **options):
    return Law(jw.System(flux, **options), args, np.ones(size))


def first_crossing(law, X, Y):
    share, k = law.crossing(X, Y)
    return share, k, law.switch(X + share * (Y - X), k), law.switch(X, k)


def crossings(law, starts, stops):
    run = jax.jit(jax.vmap(lambda X, Y: kernel(first_crossing)(law, X, Y)))
    return run(np.reshape(starts, (-1, 1)), np.reshape(stops, (-1, 1)))


def test_switches_are_read_through_calls_and_tables_but_not_from_parameters():
    def flux(U, args):
        looked_up = jnp.interp(U[0], np.array([0.0, 0.25, 1]), np.array([0.0, 2, 3]))
        return U * (looked_up + jax.nn.relu(U[1] - 2) + jnp.abs(args))

    found = np.abs(law_of(flux, 2, np.array(-7.0)).switches(np.array([0.375, 5.0])))
    assert set(found.tolist()) >= {0.375, 0.125, 0.625, 3.0}
    assert 7 not in found


LOOK_UPS = {
    "interp": lambda U, knots: jnp.interp(U, knots, knots**2),
    "digitize": lambda U, knots: U * knots[jnp.digitize(U, knots)],
    **{
        method: lambda U, knots, m=method: U * knots[jnp.searchsorted(knots, U, method=m)]
        for method in ("scan", "scan_unrolled", "sort", "compare_all")
    },
}


@pytest.mark.parametrize("name", LOOK_UPS)
def test_the_first_row_of_a_table_on_the_way_is_found(name):
    starts, stops = np.random.default_rng(0).uniform(0.01, 0.99, (2, 50))
    stops[:10] = starts[:10] + 1e-7
    share, k, there, _ = crossings(law_of(LOOK_UPS[name], args=KNOTS), starts, stops)
    shares = (KNOTS - starts[:, None]) / (stops - starts)[:, None]
    expected = np.where((shares > 0) & (shares < 1), shares, np.inf).min(axis=1)
    np.testing.assert_allclose(share, expected, rtol=1e-12)
    np.testing.assert_array_equal(k < 0, np.isinf(expected))
    np.testing.assert_allclose(there[k >= 0], 0, atol=1e-15)


def test_a_row_at_one_end_counts_only_if_none_is_crossed():
    law, near = law_of(LOOK_UPS["interp"], args=KNOTS), KNOTS[50] + 1e-6
    share, _, _, here = crossings(law, [KNOTS[50], near, KNOTS[50]], [near, KNOTS[50], KNOTS[54]])
    np.testing.assert_allclose(share, [0.5, 0.5, (51**2 - 50**2) / (54**2 - 50**2)])
    np.testing.assert_allclose(here, [0, 1e-6, KNOTS[50] - KNOTS[51]], atol=1e-15)


@pytest.mark.parametrize(
    ("rounding", "first"),
    [(jnp.floor, 0.3), (jnp.ceil, 0.3), (jnp.round, 0.25), (lambda x: x.astype(int), 0.3)],
)
def test_a_rounding_has_a_switch_at_each_step(rounding, first):
    law = law_of(lambda U, args: U * rounding(10 * U))
    share, _, there, _ = crossings(law, [0.22, 0.22], [0.92, 0.23])
    np.testing.assert_allclose(share, [(first - 0.22) / 0.7, np.inf])
    assert abs(there[0]) < 1e-15


def test_a_switch_has_derivatives_by_the_state_and_the_parameters():
    def switch(X, args):
        law = law_of(flux, args=args)
        return differentiable_kernel(lambda law, X: law.switch(X, 0))(law, X)

    def flux(U, args):
        return jnp.maximum(U**2, args**3)

    by_state, by_args = jax.grad(switch, (0, 1))(np.array([3.0]), np.array(2.0))
    np.testing.assert_allclose([by_state[0], by_args], [6, -12])


def test_tables_that_share_their_knots_count_once():
    def flux(U, args):
        return jnp.interp(U, KNOTS, KNOTS**2) / jnp.interp(U, KNOTS, 1 + KNOTS)

    assert 200 <= table_rows(jw.System(flux), np.ones(1), None) < 220
    assert table_rows(jw.System(lambda U, args: U**2), np.ones(1), None) == 0


@pytest.mark.parametrize("size", [1, 2, 4])
def test_derivatives_through_a_kernel_are_those_of_the_functions(size):
    def flux(U, args):
        return jnp.sin(args["a"] * U) * jnp.sum(U**3) + args["b"] ** 2 * U[::-1]

    def third(law, X):
        along = lambda f: lambda X: jax.jvp(f, (X,), (jnp.cos(X),))[1]  # noqa: E731
        return along(along(lambda X: jax.jacfwd(law.flux)(X) @ law.accumulation(X)))(X).sum()

    def through(run, X, args):
        return run(law_of(flux, size, args, accumulation=accumulation), X)

    def accumulation(U, args):
        return jnp.exp(U * args["b"])

    X, args = np.linspace(0.3, 0.9, size), {"a": np.linspace(1, 2, size), "b": np.array(0.7)}
    found, expected = (
        jax.jit(jax.grad(lambda *x, run=run: through(run, *x), (0, 1)))(X, args)
        for run in (differentiable_kernel(third), third)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-11), found, expected)


def water(accumulation):
    def flux(U, args):
        return [U[0] * U[1], U[0] * U[1] ** 2 + U[0] ** 2 / 2]

    return jw.System(flux, accumulation, algebraic=(1,), variables=("h", "u"))


def test_an_algebraic_variable_that_the_accumulation_uses_is_named():
    system = water(lambda U, args: [U[0], U[0] * U[1]])
    with pytest.raises(ValueError, match=r"`u` .* algebraic"):
        jw.solve(system, [2, 0], [1, 0], throw=False)
    with pytest.raises(ValueError, match=r"`u` .* algebraic"):
        jw.characteristics(system, [2, 0])
    with pytest.raises(Exception, match=r"`u` .* algebraic"):
        jax.jit(lambda U: jw.characteristics(system, U))(
            np.array([2.0, 0])
        ).speeds.block_until_ready()


def test_an_algebraic_variable_may_be_mentioned_to_no_effect():
    system = water(lambda U, args: [U[0] + args * U[1], U[0] ** 2 * U[1] / U[1]])
    assert np.isfinite(jw.characteristics(system, [2, 1], 0.0).speeds).all()
