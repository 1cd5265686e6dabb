"""Each operation of the package's compiler against XLA, on ordinary and on special values."""

import itertools
from functools import partial

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax import lax

from jaxwave import _compile
from jaxwave._compile import scalars

FLOATS = np.array([0.0, -0.0, 1, -1, 0.3, -0.7, 0.5, 1.5, 2, -2.5, 40, 1e300, -1e300, 1e-300])
FLOATS = np.append(FLOATS, [np.inf, -np.inf, np.nan])
INTEGERS = np.array([0, 1, -1, 2, -3, 7, 31, 32, 64, 100, 2**31 - 1, -(2**31), 2**63 - 1, -(2**63)])
# One that is written out, and one that needs loops.
SHAPES = pytest.mark.parametrize("shape", [(3, 4), (23, 17)])


def compiled(function, *operands):
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(*operands)
    program = _compile.compile_trace(trace)
    return lambda *operands: jax.tree.unflatten(
        jax.tree.structure(shapes), _compile.call(program, operands)
    )


def agree(function, *operands, rtol=0.0, signs=True, others=()):
    """`others` are more lists of operands."""
    ours, theirs = jax.jit(compiled(function, *operands)), jax.jit(function)
    for each in (operands, *others):
        found, expected = (jax.tree.leaves_with_path(f(*each)) for f in (ours, theirs))
        for (path, a), (_, b) in zip(found, expected, strict=True):
            a, b = np.asarray(a), np.asarray(b)
            assert (a.shape, a.dtype) == (b.shape, b.dtype), path
            if a.dtype.kind != "f":
                np.testing.assert_array_equal(a, b, err_msg=str(path))
                continue
            np.testing.assert_allclose(a, b, rtol=rtol, atol=rtol * 1e-2, err_msg=str(path))
            if signs:
                np.testing.assert_array_equal(
                    np.signbit(a[b == 0]), np.signbit(b[b == 0]), str(path)
                )


def on_all(names):
    return lambda *operands: {name: getattr(lax, name)(*operands) for name in names.split()}


def pairs(values):
    return [x.ravel() for x in np.meshgrid(values, values)]


def sample(shape, seed=0, special=False):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=shape)
    return np.where(
        rng.random(shape) < 0.15 * special, rng.choice(FLOATS[[0, 1, -3, -2, -1]], shape), values
    )


EXACT = "neg abs sign floor ceil sqrt square is_finite"
ROUNDED = "exp exp2 expm1 log log1p cbrt erf erfc sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh rsqrt logistic"  # noqa: E501
COMPARISONS = "eq ne lt le gt ge max min"
BITWISE = "bitwise_and bitwise_or bitwise_xor"
SHIFTS = "shift_left shift_right_logical shift_right_arithmetic"


def test_every_scalar_operation_is_listed_here():
    listed = " ".join([EXACT, ROUNDED, COMPARISONS, BITWISE.replace("bitwise_", ""), SHIFTS])
    elsewhere = "add add_any sub mul div rem pow atan2 lgamma nextafter clamp not eq_to lt_to le_to"
    assert set(scalars.OPERATIONS) == {*listed.split(), *elsewhere.split()}


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-13), ("float32", 1e-5)])
def test_functions_of_floats(dtype, rtol):
    with np.errstate(over="ignore"):
        values = FLOATS.astype(dtype)
    agree(on_all(EXACT), values, rtol=rtol / 100)
    agree(on_all(ROUNDED), values, rtol=rtol)
    agree(lax.lgamma, values[2:11], rtol=100 * rtol, signs=False)
    agree(lambda x: [lax.round(x, way) for way in lax.RoundingMethod], values)
    agree(
        lambda x: [x**k for k in (-3, -1, 0, 1, 2, 5)] + [x**2.0, x / 4, x / 3], values, rtol=rtol
    )
    agree(on_all(f"add sub mul div rem {COMPARISONS}"), *pairs(values))
    agree(on_all("pow atan2"), *pairs(values), rtol=rtol)
    agree(
        lambda a, b: [lax.clamp(a, b, a + 1), lax.pow(a, jnp.int32(3))], *pairs(values), rtol=rtol
    )
    agree(jax.grad(lambda x: jnp.sum(jnp.tanh(x) * x + jnp.arcsin(x / 3))), values[:10], rtol=rtol)


def test_neighbours_order_and_bits_of_floats():
    agree(lambda a, b: lax.bitcast_convert_type(lax.nextafter(a, b), "int64"), *pairs(FLOATS[:-1]))
    agree(lax.nextafter, np.array([np.nan, 1]), np.array([1, np.nan]))
    agree(lambda x: [lax.reduce_precision(x, 11, bits) for bits in (0, 1, 10, 52)], FLOATS)
    total = lambda a, b: [p.bind(a, b) for p in (lax.eq_to_p, lax.lt_to_p, lax.le_to_p)]  # noqa: E731
    agree(total, *pairs(FLOATS))


@pytest.mark.parametrize("dtype", ["int64", "int32", "uint32", "uint64", "int8"])
def test_functions_of_integers(dtype):
    values = INTEGERS.astype(dtype)
    agree(on_all(f"add sub mul div rem {COMPARISONS} {BITWISE} {SHIFTS}"), *pairs(values))
    agree(lambda x: [-x, ~x, jnp.abs(x), lax.sign(x), x**3, x // 4, x % 3], values)


def test_functions_of_booleans():
    agree(on_all(f"{COMPARISONS} {BITWISE}"), *pairs(np.array([False, True])))
    agree(
        lambda a: [~a, a & True, a & False, a | True, a | False, a ^ True], np.array([False, True])
    )


@pytest.mark.parametrize("values", [FLOATS, INTEGERS, INTEGERS.astype("uint32"), FLOATS > 0])
def test_conversions(values):
    targets = "float64", "float32", "int64", "int32", "uint32", "uint8", "bool"
    agree(lambda x: [x.astype(dtype) for dtype in targets], values)


def test_constants_are_folded_as_they_would_be_computed():
    for values, names in (
        (FLOATS[[0, 1, 2, 4, 8, -2, -1]], ""),
        (INTEGERS[[0, 1, 2, 5, -1]], BITWISE),
    ):
        operation, (a, b) = on_all(f"add sub mul div rem {COMPARISONS} {names}"), pairs(values)
        for part in np.array_split(np.arange(a.size), 2):
            x, y = a[part], b[part]
            expected = jax.jit(operation)(x, y)
            for function in (lambda _, x=x, y=y, f=operation: f(x, y), partial(operation, x)):
                jax.tree.map(np.testing.assert_array_equal, compiled(function, y)(y), expected)


@SHAPES
def test_moving_entries(shape):
    def moves(x):
        return [
            *(x.T, x[::-1], x[1:, ::2], x[2], x.reshape(shape[::-1]), (x + 1).T.reshape(-1, 1)),
            *(jnp.tile(x, (2, 3)), jnp.concatenate([x, x[:, :2] * 2], 1), jnp.stack([x, -x], 1)),
            *(jnp.split(x, [1], axis=1), jnp.unstack(x[:3]), x[:, None] + x[:2], x[:0]),
            lax.pad(x, 7.0, [(1, 2, 1), (-1, 3, 0)]),
            lax.pad(x[:0], 7.0, [(1, 2, 0), (0, 0, 0)]),
            lax.reshape(x, (x.size,), (1, 0)),
            lax.broadcasted_iota("int32", shape, 1) + jnp.zeros_like(x),
            lax.select_n((x > 0).astype("int32") + (x > 1), x, 2 * x, 3 * x),
            lax.optimization_barrier(lax.stop_gradient(jnp.copy(x))),
        ]

    agree(moves, sample(shape, special=True), signs=False)


@SHAPES
def test_reductions(shape):
    def reductions(x):
        along = jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin
        found = [f(x, axis) for f in along for axis in (None, 0, 1)]
        found += [f(x > 0, 1) for f in (jnp.all, jnp.any, jnp.sum, jnp.argmax, jnp.max)]
        found += [f(x[:0], 0) for f in (jnp.sum, jnp.prod, jnp.all, jnp.any)]
        running = lax.cumsum, lax.cumprod, lax.cummax, lax.cummin
        found += [f(x, axis, reverse=axis == 0) for f in running for axis in (0, 1)]
        return *found, lax.reduce_xor(x > 0, (0,)), jnp.sort(x), jnp.argsort(jnp.round(x), axis=0)

    agree(
        reductions, sample(shape), rtol=1e-12, signs=False, others=[[sample(shape, special=True)]]
    )


@SHAPES
def test_products(shape):
    def products(x, y):
        batch = jnp.stack([x, y])
        return (
            x @ y.T,
            x[0] @ y[1],
            x.T @ y[:, 0],
            jnp.einsum("bij,bik->kbj", batch, batch),
            x[:, :0] @ y[:0],
        )

    agree(products, sample(shape), sample(shape, 1), rtol=1e-12, signs=False)


@pytest.mark.parametrize("size", [3, 9])
def test_linear_algebra(size):
    def algebra(A, b):
        solve = jax.scipy.linalg.solve_triangular
        found = [solve(A, b, trans, lower) for trans in (0, 1) for lower in (False, True)]
        found += [
            lax.linalg.triangular_solve(A, A.T, transpose_a=t, unit_diagonal=t)
            for t in (False, True)
        ]
        found += [jnp.linalg.inv(jnp.stack([A, A.T])), jnp.linalg.det(A), lax.linalg.lu(A)]
        found += [jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(A), b)]
        found += [jnp.linalg.cholesky(A @ A.T), jnp.linalg.cholesky(-A @ A.T)]
        return found, jax.jacfwd(jnp.linalg.solve, (0, 1))(A, b), lax.cumlogsumexp(b)

    agree(algebra, sample((size, size)), sample(size, 1), rtol=1e-9, signs=False)


@pytest.mark.parametrize("shape", [(2, 2), (3, 4), (7, 5), (23, 17)])
def test_indices_in_and_out_of_range(shape):
    def indexing(x, i, j):
        rows, fresh = jnp.stack([i, j, 0]), x + 1
        found = [
            lax.dynamic_slice(y, (i, j), (1, 2), allow_negative_indices=False) for y in (x, fresh)
        ]
        found += [lax.dynamic_update_slice(y, x[:1, :2] * 2, (i, j)) for y in (x, fresh, x * 3)]
        for mode in ("clip", "fill"):
            found += [x.at[rows].get(mode=mode), fresh.at[rows, rows[::-1]].get(mode=mode)]
            found += [x.at[i].set(5.0, mode=mode), fresh.at[i, j].set(x[0, 0], mode=mode)]
            for name in ("add", "subtract", "multiply", "min", "max"):
                found += [getattr(fresh.at[:, rows], name)(x[:, :1], mode=mode)]
        each = jnp.arange(shape[0]) + j
        found += [jnp.take_along_axis(x, each[:, None], 1), x.at[0, 1].set(2.0)]
        found += [jax.vmap(lambda row, k: row.at[k].add(1.0))(x, each)]
        return found, jnp.searchsorted(jnp.sort(x[0]), x), jnp.interp(x, jnp.sort(x[0]), x[1])

    x = sample(shape)
    indices = itertools.product([0, 1, -1, shape[0], -50, 2**31 - 1], [1, shape[1] - 1, 99])
    others = [(x, np.int64(i), np.int64(j)) for i, j in indices]
    agree(indexing, x, np.int64(0), np.int64(0), rtol=1e-12, signs=False, others=others)


def random_program(seed, rows):
    """Loops, branches and calls that change, swap and share three buffers."""

    def put(x, i, value):
        return lax.dynamic_update_index_in_dim(x, value, i % rows, 0)

    @jax.jit
    def shared(x, y, i):
        for k in range(30):
            y = put(y, i + k, jnp.sin(x[(i + k) % rows]) + y[k % rows])
        return y, x

    def block(rng, depth):
        steps = [statement(rng, depth) for _ in range(3)]

        def run(state):
            for step in steps:
                state = step(state)
            return state

        return run

    def statement(rng, depth):
        order, choice = rng.permutation(3), rng.integers(12 if depth else 8)
        first, second = (block(rng, depth - 1) if choice >= 8 else None for _ in range(2))

        def step(state):
            *buffers, i = state
            a, b, c = (buffers[k] for k in order)
            state, odd = (a, b, c, i + 1), i % 2 == 1

            def scanned(state, row):
                state = first((put(state[0], state[3], row), *state[1:]))
                return state, state[1][0]

            def scan():
                (a, _, c, i), stacked = lax.scan(scanned, state, b, reverse=bool(order[0]))
                return a, stacked, c, i

            return [
                lambda: (put(a, i, b[0] + 1), b, c, i + 1),
                lambda: (put(a, i, a[1] - 1), a, c + b, i + 2),
                lambda: (jnp.where(odd, a, b), jnp.where(odd, c, a), b, i),
                lambda: (a[::-1] / 2 + c, put(b, i, a[0]), c, i + 1),
                lambda: (a.at[jnp.array([i, 0]) % rows].add(a[:2]), b, c, i),
                lambda: (jnp.where(odd, put(a, i, c[1]), a), c, b, i + 1),
                lambda: (*shared(a, b, i), c, i + 1),
                lambda: (lax.dynamic_update_slice_in_dim(a, a[1:], i % 2 * 1, 0), b, c, i),
                lambda: lax.cond(odd, first, second, state),
                lambda: lax.switch(
                    i % 4, [first, lambda s: s, lambda s: (s[1], s[0], c, i)], state
                ),
                lambda: lax.fori_loop(
                    0, i % 3, lambda _, s: first((s[0], s[1] + c, *s[2:])), state
                ),
                scan,
            ][choice]()

        return step

    return lambda *state: block(np.random.default_rng(seed), 2)(state)


@pytest.mark.parametrize("seed", range(12))
def test_buffers_that_are_changed_in_place_keep_their_old_values_for_other_readers(seed):
    rows = (2, 5, 12, 30)[seed % 4]
    buffers = [sample((rows, 2), k) for k in range(3)]
    others = [(*buffers, np.int64(i)) for i in range(1, 6)]
    agree(random_program(seed, rows), *buffers, np.int64(0), rtol=1e-9, signs=False, others=others)


def test_the_loops_of_equinox():
    def filled(x):
        def step(carry):
            return carry[0] + 1, carry[1].at[carry[0]].set(x[carry[0]])

        start = 0, jnp.zeros_like(x)
        options = {"max_steps": 50, "kind": "lax", "buffers": lambda carry: carry[1]}
        loop = eqxi.while_loop(lambda carry: x[carry[0]] < 1, step, start, **options)
        return loop, eqxi.unvmap_any(x > 0), eqxi.unvmap_all(x > 0), eqxi.unvmap_max(jnp.argsort(x))

    agree(filled, sample(50))


def test_a_batch_of_solves_by_lineax():
    def solve(A, b):
        return lineax.linear_solve(lineax.MatrixLinearOperator(A), b, throw=False).value

    agree(jax.vmap(solve), sample((4, 3, 3)), sample((4, 3), 1), rtol=1e-11)


def test_nested_batches_share_some_operands_and_may_be_empty():
    one = compiled(lambda a, b: (a * jnp.sum(b), b > 0), np.ones(3), np.ones(2))
    table = jax.vmap(jax.vmap(one, (0, None)), (None, 0))
    a, b = sample((4, 3)), sample((5, 2), 1)
    np.testing.assert_array_equal(table(a, b)[0], a * b.sum(axis=1)[:, None, None])
    assert table(a[:0], b)[0].shape == (5, 0, 3)


def test_scratch_space_is_not_on_the_stack_and_is_used_again():
    def smooth(x):
        for _ in range(20):
            x = jnp.concatenate([x[1:], x[:1]]) + 1
        return x

    x = np.arange(2.0**21)
    assert _compile.compile_trace(jax.make_jaxpr(smooth)(x)).scratch < 3 * x.nbytes
    np.testing.assert_array_equal(compiled(smooth, x)(x), np.roll(x, -20) + 20)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (jnp.linalg.eigvalsh, "eigh"),
        (lambda x: jnp.abs(x * 1j), "complex"),
        (lambda x: x.at[0].apply(jnp.sin), "scatter"),
    ],
)
def test_what_is_lacking_is_named(function, name):
    with pytest.raises(_compile.Unsupported, match=name):
        compiled(function, np.eye(2))
