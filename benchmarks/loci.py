"""The time for every locus of the Corey model once compiled, beside the accuracy of two of them.

Each round has new mobilities, so nothing is reused from the one before.
"""

import time
from collections.abc import Callable

import jax
import numpy as np

import jaxwave as jw

ROUNDS = 7
STATE = (0.3389, 0.5906)
LOCI: dict[str, Callable] = {
    "coincidence": jw.loci.coincidence,
    "inflection": jw.loci.inflection,
    "Hugoniot": lambda system: jw.loci.hugoniot(system, STATE),
    "secondary bifurcation": jw.loci.secondary_bifurcation,
    "double contact": jw.loci.double_contact,
    "hysteresis": jw.loci.hysteresis,
    "boundary extension": jw.loci.boundary_extension,
}


def one_round(mobilities: np.ndarray) -> tuple[list[float], dict[str, jw.loci.Locus]]:
    system, seconds, loci = jw.models.corey(*mobilities.tolist()), [], {}
    for name, find in LOCI.items():
        start = time.perf_counter()
        loci[name] = find(system)
        seconds.append(time.perf_counter() - start)
    return seconds, loci


def errors(mobilities: np.ndarray, loci: dict[str, jw.loci.Locus]) -> tuple[float, float]:
    """The distances from the umbilic point and from the three invariant lines, in closed form."""
    umbilic = (1 / mobilities / np.sum(1 / mobilities))[:2]
    states = loci["secondary bifurcation"].states
    slopes = mobilities * np.column_stack([states, 1 - states.sum(axis=1)])
    off_line = np.abs(slopes - np.roll(slopes, 1, axis=1)).min(axis=1).max()
    return np.abs(loci["coincidence"].states - umbilic).max(), off_line


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    draws = [1.0, 0.5, 2.5] * np.exp(np.random.default_rng(0).uniform(-0.5, 0.5, (ROUNDS + 1, 3)))
    first, *rounds = (one_round(mobilities) for mobilities in draws)
    seconds = np.array([times for times, _ in rounds])
    print(f"{'Corey locus':24}{'first call, s':>14}{'compiled, ms':>14}{'arcs':>6}{'points':>8}")
    for k, (name, locus) in enumerate(rounds[-1][1].items()):
        timing = f"{first[0][k]:14.1f}{1e3 * np.median(seconds[:, k]):14.0f}"
        print(f"{name:24}{timing}{len(locus):6}{len(locus.states):8}")
    print(f"{'all':24}{sum(first[0]):14.1f}{1e3 * np.median(seconds.sum(axis=1)):14.0f}")
    worst = np.max([errors(m, loci) for m, (_, loci) in zip(draws[1:], rounds, strict=True)], 0)
    print(f"Worst error: umbilic point {worst[0]:.0e}, invariant lines {worst[1]:.0e}.")


if __name__ == "__main__":
    main()
