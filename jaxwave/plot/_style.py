"""One look for all figures. Kinds differ by dashes as well as colour, to survive print."""

import re
from typing import Any

from matplotlib.axes import Axes

from ..loci import Arc

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
BLUE, SKY, GREEN, ORANGE = "#0072B2", "#56B4E9", "#009E73", "#E69F00"
RED, PINK, INK, GREY = "#D55E00", "#CC79A7", "#222222", "#888888"
BROWN, VIOLET = "#8C510A", "#6A3D9A"

SOLID, DASHED, DOTTED = "solid", (0, (3.5, 1.6)), (0, (1, 1.4))
DASH_DOT, LONG = (0, (5, 1.4, 1, 1.4)), (0, (8, 1.6))
DASH_DOT_DOT, SHORT = (0, (4, 1.2, 1, 1.2, 1, 1.2)), (0, (1.8, 0.8))
FAMILY_DASHES = (SOLID, DASHED, DASH_DOT, DOTTED, LONG, DASH_DOT_DOT, SHORT)
_FAMILY_COLOURS = (BLUE, RED, GREEN, ORANGE, PINK, SKY, BROWN)

_WAVES = {
    "fan": (BLUE, SOLID),
    "shock": (RED, DASHED),
    "contact": (GREEN, DOTTED),
    "composite": (ORANGE, DASH_DOT),
    "transitional_shock": (PINK, DASH_DOT_DOT),
    "transitional_fan": (SKY, LONG),
    "overcompressive_shock": (BROWN, SHORT),
    "vacuum": (GREY, (0, (1, 3))),
}
_LOCUS_COLOURS = {
    "inflection": GREY,
    "secondary bifurcation": GREEN,
    "double contact": VIOLET,
    "hysteresis": ORANGE,
    "boundary extension": SKY,
    "extension": PINK,
}
_JUMP_DASHES = {"lax": SOLID, "reverse lax": DASHED, "contact": DOTTED}
_OTHER_ARCS = {
    "boundary": (INK, SOLID, 0.8),
    "elliptic edge": (INK, SOLID, 1.5),
    "resonance": (INK, LONG, 1.5),
    "crossing": (INK, DASH_DOT, 1.5),
    "overcompressive": (BROWN, DASH_DOT, 1.3),
    "reverse overcompressive": (BROWN, DASH_DOT_DOT, 1.3),
    "undercompressive": (GREY, SHORT, 1.3),
    "elliptic": (INK, DOTTED, 1.3),
}
_ARC_NAMES = {"resonance": "coincidence", "crossing": "crossing speeds", "boundary": "_boundary"}
_GREEK = ("alpha", "beta", "gamma", "eta", "theta", "mu", "rho", "sigma", "tau", "phi", "psi")


def wave_style(kind: str, width: float) -> dict[str, Any]:
    colour, dashes = _WAVES[kind]
    return {"color": colour, "linestyle": dashes, "lw": width, "label": kind.replace("_", " ")}


def arc_style(arc: Arc) -> dict[str, Any]:
    if arc.kind == "umbilic":
        return {
            "color": INK,
            "marker": "*",
            "ms": 8,
            "mew": 0,
            "ls": "",
            "zorder": 2.5,
            "label": "umbilic point",
        }
    name = _ARC_NAMES.get(arc.kind, arc.kind).replace("lax", "Lax")
    if arc.kind in _OTHER_ARCS:
        colour, dashes, width = _OTHER_ARCS[arc.kind]
        # A coincidence can be an inflection too, and is drawn over it.
        return {"color": colour, "linestyle": dashes, "lw": width, "zorder": 1.6, "label": name}
    family, families = arc.family or 0, f"{arc.family}"
    if arc.kind in _JUMP_DASHES:
        colour, dashes = _FAMILY_COLOURS[family % len(_FAMILY_COLOURS)], _JUMP_DASHES[arc.kind]
        return {"color": colour, "linestyle": dashes, "lw": 1.3, "label": f"{name} {families}"}
    if arc.partner_family is not None:
        family, families = 2 * family + arc.partner_family, f"{family}, {arc.partner_family}"
    colour, dashes = _LOCUS_COLOURS[arc.kind], FAMILY_DASHES[family % len(FAMILY_DASHES)]
    # Other loci often run along the secondary bifurcation, so it is broad enough to show beneath.
    broad = {"lw": 2.4, "alpha": 0.45, "zorder": 1.4} if arc.kind == "secondary bifurcation" else {}
    return {"color": colour, "linestyle": dashes, "lw": 0.9, "label": f"{name} {families}"} | broad


def symbol(name: str) -> str:
    """A variable's name for a label: `rho`, `vx` and `U0` become mathematics, words stay words."""
    if match := re.fullmatch(rf"({'|'.join(_GREEK)}|[A-Za-z])(?:_(\w)|(\d+|[xyzt]))?", name):
        letter, index = match[1], match[2] or match[3]
        letter = f"\\{letter}" if letter in _GREEK else letter
        return f"${letter}_{{{index}}}$" if index else f"${letter}$"
    return name.replace("$", r"\$")


def new_axes(width: float, height: float, rows: int = 1, columns: int = 1) -> list[Axes]:
    import matplotlib.pyplot as plt  # only now: with axes of your own, no backend is started

    size = (width, height)
    _, grid = plt.subplots(
        rows, columns, figsize=size, layout="constrained", sharex=True, squeeze=False
    )
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return list(grid.flat)


def legend(ax: Axes, *others: Axes, **placement: Any) -> None:
    """A legend with each label once. By default it is a row above the axes, clear of the data."""
    entries: dict[str, Any] = {}
    for axes in (ax, *others):
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if entries:
        columns = 5 if sum(len(label) + 8 for label in entries) < 75 else 3
        above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": columns}
        look: dict[str, Any] = {"frameon": False, "fontsize": "small", "borderaxespad": 0.2}
        look |= {"handlelength": 2.8, "columnspacing": 1.2} | (placement or above)
        ax.legend(entries.values(), entries, **look)
