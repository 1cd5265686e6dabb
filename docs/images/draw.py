"""Draw the figures of the README and the manual: `python docs/images/draw.py`."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL import Image

import jaxwave as jw

LEFT, RIGHT = [0.3389, 0.5906], [0.0794, 0.8581]


def solution(corey: jw.System) -> Figure:
    found = jw.solve(corey, LEFT, RIGHT)
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), width_ratios=[6, 5], layout="constrained")
    loci = jw.loci.inflection(corey, 0), jw.loci.coincidence(corey)
    jw.plot.state_space(found, jw.composite(corey, LEFT, 0), *loci, ax=axes[0])
    jw.plot.profile(found, jw.simulate(corey, LEFT, RIGHT, cells=4000), ax=axes[1])
    axes[1].spines[["top", "right"]].set_visible(False)
    return figure


def bifurcations(corey: jw.System) -> Figure:
    loci = jw.loci.secondary_bifurcation, jw.loci.inflection, jw.loci.hysteresis
    loci += jw.loci.double_contact, jw.loci.coincidence
    return jw.plot.state_space(*(find(corey) for find in loci)).figure


def structures(corey: jw.System) -> Figure:
    return jw.plot.structure_map(corey, LEFT).figure


def save(figure: Figure, name: str) -> None:
    path = Path(__file__).with_name(f"{name}.png")
    figure.savefig(path, dpi=150, bbox_inches="tight")
    # A palette makes the file a third of the size.
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        path, optimize=True
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, draw in {"corey": solution, "loci": bifurcations, "structures": structures}.items():
        save(draw(jw.models.corey()), name)
