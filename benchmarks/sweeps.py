"""How sweeps scale with cores and with size, and how long a first answer takes.

    python -m benchmarks.sweeps [--size 1000000] [--model elasticity] [--only cores|size|start]

Each measurement runs in a new process, which has its own cores, peak memory and cache.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
FIRST_ANSWER = ["solve", "corey", "--left", "0.3389,0.5906", "--right", "0.0794,0.8581"]


def peak_bytes():
    """On Linux `getrusage` would report the parent's peak, if that is the higher."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def measure_sweep(model, count, cores):
    """Sweep random problems to a table of waves. Runs in the child process."""
    if hasattr(os, "sched_setaffinity"):  # before JAX starts its own threads
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import jax

    import jaxwave as jw
    from benchmarks.problems import draw

    jax.config.update("jax_enable_x64", True)
    system, left, right, args = draw(model, count)
    args = {name: values for name, values in args.items() if values.min() < values.max()}

    def table(left, right, args):
        solution = jw.solve(system, left, right, args, throw=False)
        return solution.result, solution.num_waves, solution.waves

    jw.sweep(table, *jax.tree.map(lambda x: x[:1], (left, right, args)), progress=False)
    start = time.perf_counter()
    results, _, _ = jw.sweep(table, left, right, args, workers=cores)
    seconds = time.perf_counter() - start
    solved = float((results == jw.RESULTS.successful).mean())
    return {"ms": 1e3 * seconds / count, "gigabytes": peak_bytes() / 1e9, "solved": solved}


def run_python(*arguments, cache):
    environment = os.environ | {"JAXWAVE_CACHE_DIR": cache}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=ROOT, env=environment, check=True, stdout=subprocess.PIPE)


def report_sweep(model, count, cores):
    call = f"measure_sweep({model!r}, {count}, {cores})"
    code = f"import benchmarks.sweeps as s; print(s.json.dumps(s.{call}))"
    with tempfile.TemporaryDirectory() as cache:  # empty, so that the peak includes the compiler's
        found = json.loads(run_python("-c", code, cache=cache).stdout)
    print(
        f"  {count:9,} {model} problems, {cores} of the cores: {found['ms']:.3f} ms each, "
        f"peak {found['gigabytes']:.2f} GB, {found['solved']:.2%} certified",
        flush=True,
    )
    return found


def compare_cores(count):
    print("Two cores against one")
    one, two = (report_sweep("corey", count, cores) for cores in (1, 2))
    print(f"  speed-up: {one['ms'] / two['ms']:.2f} (target 1.8)")


def compare_sizes(model, size):
    print("A sweep against a tenth of it")
    small, large = (report_sweep(model, count, 2) for count in (max(size // 10, 1), size))
    print(f"  time per problem: {large['ms'] / small['ms']:.2f} times (target 1, under 2 GB)")


def time_first_answer():
    print("The first Corey answer in a new process, from the command line")
    with tempfile.TemporaryDirectory() as cache:
        for label, target in ("cold", 15), ("warm", 5):
            start = time.perf_counter()
            run_python("-m", "jaxwave", *FIRST_ANSWER, cache=cache)
            print(f"  {label} cache: {time.perf_counter() - start:.1f} s (target {target})")


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=1_000_000, help="the largest sweep")
    # Its table is as large as Corey's, and its million problems take minutes and not half an hour.
    parser.add_argument("--model", default="elasticity", help="of the largest sweep")
    parser.add_argument("--only", choices=["cores", "size", "start"])
    options = parser.parse_args(arguments)
    if options.only in (None, "cores"):
        compare_cores(max(options.size // 50, 1))
    if options.only in (None, "size"):
        compare_sizes(options.model, options.size)
    if options.only in (None, "start"):
        time_first_answer()


if __name__ == "__main__":
    main(sys.argv[1:])
