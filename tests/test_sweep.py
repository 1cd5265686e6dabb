import multiprocessing
import os
import time
import tracemalloc
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import jaxwave as jw
from jaxwave._results import raise_on_failure


def square_root(x, *, throw=True):
    """Stands for a solver: it has a value, a result code and a `throw` option."""
    result = jw.RESULTS.where(x < 0, jw.RESULTS.complex_speeds, jw.RESULTS.successful)
    result = jw.RESULTS.where(jnp.isnan(x), jw.RESULTS.nonfinite_input, result)
    root = jnp.sqrt(x)
    return (raise_on_failure(root, result) if throw else root), result


@pytest.mark.parametrize("count", [1, 7, 8, 9, 100])
def test_rows_come_back_in_order_whatever_is_left_for_the_last_chunk(count):
    x = np.random.default_rng(count).random((count, 3))
    out = jw.sweep(lambda x, p: {"y": p["a"] * x + p["b"]}, x, {"a": x[:, 0], "b": 2}, chunk_size=8)
    np.testing.assert_allclose(out["y"], x[:, :1] * x + 2, rtol=1e-15)


def test_lists_are_batches_and_a_system_is_shared():
    system = jw.System(lambda U, args: args * U, parameters=jnp.array([2.0, 3.0]))
    flux = jw.sweep(lambda s, U: s.F(U, s.parameters), system, [[1, 1], [2, 0], [0, 5]])
    np.testing.assert_array_equal(flux, [[2, 3], [4, 0], [0, 15]])


def test_solve_is_swept_with_batched_parameters_and_a_failure(caplog):
    left, right, v_max = np.random.default_rng(0).random((3, 300))
    left[7] = -1
    solutions = jw.sweep(jw.solve, jw.models.traffic(), left, right, {"v_max": v_max})
    middle = (solutions.waves.left_speed[:, 0] + solutions.waves.right_speed[:, 0]) / 2
    expected = np.where(left < 0, np.nan, v_max * (1 - left - right))  # for a shock or a fan
    np.testing.assert_allclose(middle, expected, atol=1e-12)
    assert caplog.messages == ["1 of 300 problems failed: 1 left_outside_domain."]


def test_threads_and_later_sweeps_share_one_compilation():
    traces = []

    def function(x):
        traces.append(None)
        time.sleep(0.1)  # long enough for every thread to arrive
        return 2 * x

    jw.sweep(function, np.arange(1000.0), workers=4)
    jw.sweep(function, np.arange(5.0))
    assert len(traces) == 1


def test_failures_are_counted_once_and_leave_the_rest_alone(caplog):
    roots, results = jw.sweep(square_root, np.array([4.0, -1, np.nan, 9, -2]), chunk_size=4)
    np.testing.assert_array_equal(roots, [2, np.nan, np.nan, 3, np.nan])
    assert list(results == jw.RESULTS.successful) == [True, False, False, True, False]
    assert caplog.messages == ["3 of 5 problems failed: 2 complex_speeds, 1 nonfinite_input."]


def test_without_a_result_code_nan_is_counted_and_success_is_silent(caplog):
    jw.sweep(jnp.sqrt, np.array([4.0, 1.0]))
    jw.sweep(jnp.sqrt, np.array([4.0, -1.0]))
    assert caplog.messages == ["1 of 2 problems failed: 1 returned only NaN."]


def test_a_function_that_throws_is_told_not_to():
    with pytest.raises(jw.SolverError, match=r"complex.*throw=False"):
        jw.sweep(lambda x: square_root(x), np.array([1.0, -1.0]))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((np.ones(3), np.ones(4)), {}, r"lengths are \[3, 4\]"),
        ((1.0, 2.0), {}, "nothing to sweep"),
        ((np.ones(0), 1.0), {}, "empty"),
        (([[1, 2], [3]], 1.0), {}, "same length"),
        ((["a"], 1.0), {}, "numbers"),
        ((np.ones(3), 1.0), {"chunk_size": 0}, "chunk_size"),
        ((np.ones(3), 1.0), {"workers": 0}, "workers"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jw.sweep(jnp.add, *arguments, **options)


def test_a_sweep_inside_jit_is_refused():
    with pytest.raises(TypeError, match="inside its function"):
        jax.jit(lambda x: jw.sweep(jnp.sqrt, x))(np.ones(3))


def test_memory_beyond_the_output_does_not_grow_with_the_batch():
    def peak(count):
        x = np.broadcast_to(1.0, (count,))
        tracemalloc.start()
        jw.sweep(jnp.sqrt, x, workers=2, progress=False)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used - 8 * count

    peak(1)
    assert peak(100_000) < peak(10_000) + 200_000


def test_an_executor_is_used_and_left_open():
    with ThreadPoolExecutor(1) as pool:
        np.testing.assert_array_equal(jw.sweep(jnp.abs, [-1.0, 2.0], executor=pool), [1, 2])
        assert pool.submit(int).result() == 0


def test_another_process_keeps_all_digits_of_a_closure_and_compiles_once(tmp_path):
    offset, log = jnp.array(1e-12), tmp_path / "traces"

    def function(x):
        with open(log, "a") as file:
            print(os.getpid(), file=file)
        return x + offset

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        out = jw.sweep(function, np.arange(20.0), chunk_size=4, executor=pool)
    np.testing.assert_array_equal(out, np.arange(20.0) + 1e-12)
    (process,) = log.read_text().split()
    assert int(process) != os.getpid()


class LosesAWorker(Executor):
    """Kills one of the cluster's processes once it has done some of the work."""

    def __init__(self, client, cluster, after):
        self.inner, self.cluster, self.after = client.get_executor(), cluster, after
        self.futures = []

    def submit(self, function, *arguments):
        if len(self.futures) == self.after:
            self.futures[-1].result()
        self.futures.append(self.inner.submit(function, *arguments))
        if len(self.futures) == self.after + 6:
            nanny = next(iter(self.cluster.workers.values()))
            self.victim = psutil.Process(nanny.pid)
            self.victim.kill()
        return self.futures[-1]


def test_a_dask_cluster_finishes_after_losing_a_worker():
    x = np.linspace(-1, 9, 400)
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        executor = LosesAWorker(client, cluster, after=20)
        system = jw.models.traffic()
        flux = jw.sweep(
            lambda x: system.F(x[None], system.parameters), x, chunk_size=10, executor=executor
        )
        assert not executor.victim.is_running()
        states = np.linspace(0, 0.4, 20)[:, None]
        shocks = jw.sweep(jw.solve, system, states, states + 0.5, executor=client.get_executor())
    np.testing.assert_allclose(shocks.waves.left_speed[:, :1], 0.5 - 2 * states, atol=1e-12)
    np.testing.assert_allclose(flux[:, 0], x * (1 - x), rtol=1e-14, atol=1e-15)
