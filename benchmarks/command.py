"""The command line of the benchmarks that report on random problems, one kind at a time."""

import argparse

import jax


def run(description, report, draw, names, arguments, *, count, seed):
    """Call `report(name, *draw(name, count, seed))` for each kind that is asked for."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("kinds", nargs="*", default=names, help=", ".join(names))
    parser.add_argument("--count", type=int, default=count)
    parser.add_argument("--seed", type=int, default=seed)
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    for name in options.kinds:
        report(name, *draw(name, options.count, options.seed))
