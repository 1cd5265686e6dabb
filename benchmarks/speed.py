"""Whole solves and their gradients against other codes, with the accuracy of each, in one run.

    python -m benchmarks.speed [--all] [--figure docs/images/work-precision.png]

The systems are typed as a user would, and every solve includes its certificate. Times are CPU time.
`--all` goes on to the benchmarks of curves, loci and sweeps.
"""

import argparse
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import sodshock
import srrp

import jaxwave as jw
from benchmarks import curves, loci, sweeps
from benchmarks.curves import ATOL, MOBILITIES, RTOL, scipy_fan, timed

# By path, since srrp installs a package of its own that is named `tests`.
TESTS = Path(__file__).parents[1] / "tests"
laws, textbook = (SimpleNamespace(**runpy.run_path(TESTS / f)) for f in ("laws.py", "textbook.py"))


def _solver(system, output):
    return jax.jit(jax.vmap(lambda *problem: output(jw.solve(system, *problem, throw=False))))


def _time(function, first, *others):
    return timed(lambda first: function(first, *others), first, passes=3)


def _line(name, microseconds, accuracy):
    print(f"  {name:40}{microseconds:10.1f} us   {accuracy}", flush=True)


def _imbalance(waves):
    """The largest Rankine-Hugoniot residual among Corey jumps."""
    flux = jax.vmap(jax.vmap(lambda U: laws.corey.F(U, np.array(MOBILITIES))))
    residual = flux(waves.right) - flux(waves.left)
    residual -= waves.left_speed[..., None] * (waves.right - waves.left)
    return np.nanmax(np.abs(residual[waves.left_speed == waves.right_speed]))


def corey(rng):
    print("1,000 random Corey problems")
    starts = rng.uniform([0.32, 0.565], [0.345, 0.592], (100, 2))
    _, fan = timed(lambda rows: [scipy_fan(U, rtol=RTOL, atol=ATOL) for U in rows], starts, 3)
    _line("one SciPy fan", fan, f"rtol {RTOL:g}")
    left, right = rng.dirichlet(np.ones(3), (2, 1000))[..., :2]
    solver = _solver(laws.corey, lambda solution: (solution.num_waves, solution.waves))
    (count, waves), ours = _time(solver, left, right, np.tile(MOBILITIES, (1000, 1)))
    solved = f"{np.mean(count > 0):.1%} certified, jumps balance to {_imbalance(waves):.0e}"
    _line("jw.solve", ours, solved)
    print(f"  {fan / ours:.2f} solves in the time of that fan (target 4)")


def shock_tubes(rng):
    print("Shock tubes near Sod's")
    left, right = np.array([[[1, 0, 1]], [[0.125, 0, 0.1]]]) * rng.uniform(0.9, 1.1, (2, 500, 3))
    exact = np.array([textbook.star_states(*U, 1.4)[0] for U in zip(left, right, strict=True)])

    def theirs(*rows):
        pairs = zip(*(states[:, [2, 0, 1]] for states in rows), strict=True)
        tubes = [sodshock.solve(*pair, (0, 1, 0.5), 0.2, npts=2) for pair in pairs]
        return np.array([regions["Region 3"] for _, regions, _ in tubes])[:, [1, 2, 0]]

    states, other = _time(theirs, left, right)
    _line("sodshock", other, f"error {np.abs(states / exact - 1).max():.0e}")
    solver = _solver(laws.euler, lambda solution: solution.waves.right[0])
    states, ours = _time(solver, left, right, np.tile([1.4, 0.0], (500, 1)))
    _line("jw.solve", ours, f"error {np.abs(states / exact - 1).max():.0e}")
    print(f"  {other / ours:.2f} times sodshock (target 1)")


def relativistic_tubes(rng):
    print("Relativistic shock tubes with tangential velocity")
    # Pressures are small because srrp brackets its root with an absolute margin of 1e-15.
    tube = np.array([[[0.01, 0.1, 0.3, 0.1]], [[0.005, 0.1, 0.2, 0.01]]])
    left, right = tube * rng.uniform(0.8, 1.2, (2, 100, 4))

    def theirs(*rows):
        pairs = ((srrp.State(*a), srrp.State(*b)) for a, b in zip(*rows, strict=True))
        return np.array([srrp.Solver().solve(*pair, 5 / 3).states[1].pressure for pair in pairs])

    reference, other = _time(theirs, left, right)
    _line("srrp", other, "")
    solver = _solver(laws.relativistic, lambda solution: solution.waves.right[0, 3])
    pressure, ours = _time(solver, left, right, np.full((100, 1), 5 / 3))
    _line("jw.solve", ours, f"differs from it by {np.abs(pressure / reference - 1).max():.0e}")
    print(f"  {other / ours:.1f} times srrp (target 10)")


def _corrected_flux(U, args):
    """Corey's flux, with the first mobility multiplied by a cosine series."""
    series = jnp.sum(args[3:] * jnp.cos(np.linspace(1, 3, args.size - 3) * U[0]))
    return laws.corey.flux(U, args[:3] * jnp.stack([1 + series, 1, 1]))


def gradients(rng):
    print("value_and_grad of the fastest speed, on 200 random Corey problems")
    left, right = rng.dirichlet(np.ones(3), (2, 200))[..., :2]
    corrected = jw.System(_corrected_flux, domain=laws.corey.domain)
    for system, size, target in (laws.corey, 3, 3), (corrected, 100, 6):
        args = np.tile([*MOBILITIES, *np.full(size - 3, 1e-3)], (200, 1))

        def speed(args, left, right, system=system):
            solution = jw.solve(system, left, right, args, throw=False)
            return solution.waves.right_speed[solution.num_waves - 1]

        value, both = (jax.jit(jax.vmap(f)) for f in (speed, jax.value_and_grad(speed)))
        _, alone = _time(value, args, left, right)
        (_, slopes), cost = _time(both, args, left, right)
        step = 1e-5 * np.eye(size)[-1]
        difference = (value(args + step, left, right) - value(args - step, left, right)) / 2e-5
        error = np.nanmedian(np.abs(slopes[:, -1] - difference))
        _line(f"{size} parameters, value", alone, "")
        _line(f"{size} parameters, with gradient", cost, f"median {error:.0e} from differences")
        print(f"  {cost / alone:.1f} times a solve (target {target})")


def work_precision(rng, path):
    """Corey fans at several tolerances. A solve has one accuracy, so it has no such curve."""
    import matplotlib.pyplot as plt

    starts = rng.uniform([0.32, 0.565], [0.345, 0.592], (1000, 2))
    few, args = starts[:50], np.array(MOBILITIES)
    exact = np.array([scipy_fan(U, rtol=1e-13, atol=1e-15, method="DOP853") for U in few])

    @jax.jit
    def ours(starts, rtol):
        def fan(U):
            curve = jw.rarefaction(laws.corey, U, 0, args, rtol=rtol, max_steps=128, throw=False)
            return curve.segments.state[0]

        return jax.vmap(fan)(starts)

    def scipy(method):
        return lambda rows, rtol: [scipy_fan(U, rtol=rtol, atol=ATOL, method=method) for U in rows]

    _, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    codes = {"SciPy RK45": scipy("RK45"), "SciPy DOP853": scipy("DOP853"), "jaxwave": ours}
    for (name, code), style in zip(codes.items(), ["s--", "^:", "o-"], strict=True):
        rows = starts if code is ours else few
        runs = [timed(lambda x, f=code, t=t: f(x, t), rows, 2) for t in np.logspace(-4, -11, 8)]
        errors = [np.abs(np.asarray(ends)[:50] - exact).max() for ends, _ in runs]
        axes.loglog(errors, [cost for _, cost in runs], style, label=name)
    axes.set(xlabel="largest error at the inflection", ylabel="microseconds for one fan")
    axes.legend(loc="center right")
    plt.savefig(path, dpi=130)


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--figure", help="where to draw work against precision")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    for measure in corey, shock_tubes, relativistic_tubes, gradients:
        measure(np.random.default_rng(0))
    if options.figure:
        work_precision(np.random.default_rng(0), options.figure)
    for module in (curves, loci, sweeps) if options.all else ():
        module.main()


if __name__ == "__main__":
    main(sys.argv[1:])
