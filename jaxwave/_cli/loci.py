"""`jaxwave loci`."""

from collections.abc import Callable
from pathlib import Path

import click

from .. import loci as library
from .._system import System
from . import figures
from .model import load
from .options import Numbers, OutputFile, given, model_options, note

_LOCI: dict[str, Callable[..., library.Locus]] = {
    "coincidence": library.coincidence,
    "inflection": library.inflection,
    "secondary-bifurcation": library.secondary_bifurcation,
    "double-contact": library.double_contact,
    "hysteresis": library.hysteresis,
    "boundary-extension": library.boundary_extension,
}
# The library's messages name its arguments.
_OPTIONS = {"`bounds": "--lower and --upper", "`axes": "--axes", "`at": "--at"}


def _expanded(chosen: tuple[str, ...], system: System) -> list[str]:
    """Each locus once. `all` means all that the system has."""
    if "all" not in chosen:
        return list(dict.fromkeys(chosen))
    return [key for key in _LOCI if system.domain is not None or key != "boundary-extension"]


@click.command()
@model_options
@click.option("--plot", type=OutputFile(figure=True), help="Draw the loci to this file.")
@click.option(
    "--locus",
    "chosen",
    type=click.Choice([*_LOCI, "all"], case_sensitive=False),
    multiple=True,
    default=["coincidence", "inflection"],
    show_default=True,
    help="A locus to find. May be repeated.",
)
@click.option("--hugoniot", "state", type=Numbers(), help="Add the Hugoniot locus of this state.")
@click.option("--lower", type=Numbers(2), help="The lower corner of the window.")
@click.option("--upper", type=Numbers(2), help="Its upper corner. The default is the domain.")
@click.option("--axes", metavar="NAME,NAME", help="The two variables that span the plane.")
@click.option("--at", type=Numbers(), help="A state that fixes the other variables.")
@click.option("--resolution", type=int, help="The cells on each side of the search grid.")
def loci(
    name: str,
    settings: tuple,
    vector: list[float] | None,
    plot: Path | None,
    chosen: tuple[str, ...],
    state: list[float] | None,
    lower: list[float] | None,
    upper: list[float] | None,
    axes: str | None,
    at: list[float] | None,
    resolution: int | None,
) -> None:
    """Find the curves in state space at which the structure of waves changes.

    MODEL is a name from `jaxwave models`, or file.py:system.
    """
    if (lower is None) != (upper is None):
        raise click.UsageError("Give both --lower and --upper, or neither.")
    model = load(name, settings, vector)
    options = given(
        args=model.args,
        bounds=lower and (lower, upper),
        axes=axes and axes.replace(",", " ").split(),
        at=at,
        resolution=resolution,
    )
    note(f"Compiling the loci of {name}. The first run of a model is the slow one.")
    try:
        found = [library.hugoniot(model.system, state, **options)] if state else []
        for key in _expanded(chosen, model.system):
            found.append(_LOCI[key](model.system, **options))
    except ValueError as error:
        if named := [option for argument, option in _OPTIONS.items() if argument in str(error)]:
            raise ValueError(f"{error} On the command line: {', '.join(named)}.") from error
        raise
    click.echo("\n".join(map(repr, found)))
    if plot:
        figures.save_loci(plot, found, {"U0": state} if state else {})
