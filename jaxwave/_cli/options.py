"""Options and option types that several commands share."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def _number(text: str) -> float:
    """A finite number, which may be written as a fraction such as 5/3."""
    top, slash, bottom = text.replace("\N{MINUS SIGN}", "-").partition("/")
    try:
        value = float(top) / float(bottom) if slash else float(top)
    except (ValueError, ZeroDivisionError):
        raise click.BadParameter(f"{text!r} is not a number.") from None
    if not math.isfinite(value):
        raise click.BadParameter(f"{text!r} is NaN or infinite.")
    return value


class Numbers(click.ParamType):
    """Numbers between commas or spaces, in brackets or not."""

    name = "x,y,..."

    def __init__(self, count: int | None = None) -> None:
        self.count = count

    def convert(self, value: Any, param: Any, ctx: Any) -> list[float]:
        entries = re.split(r"\s*,\s*|\s+", value.strip("[]() \t").removesuffix(","))
        if self.count not in (None, len(entries)):
            self.fail(f"expected {self.count} numbers between commas, not {value!r}.", param, ctx)
        return [_number(entry) for entry in entries]


class Setting(click.ParamType):
    name = "name=value"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[str, float]:
        name, equals, text = (part.strip() for part in value.partition("="))
        if not name or not equals:
            self.fail(f"expected name=value, not {value!r}.", param, ctx)
        return name, _TRUTH[text.lower()] if text.lower() in _TRUTH else _number(text)


class OutputFile(click.Path):
    """Checked at once, so that a mistyped folder does not cost a compilation."""

    def __init__(self, *, figure: bool = False) -> None:
        super().__init__(dir_okay=False, writable=True, readable=False, path_type=Path)
        self.figure = figure

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        path: Any = super().convert(value, param, ctx)
        if path.is_dir():
            self.fail("expected the name of a file.", param, ctx)
        if not path.parent.is_dir():
            self.fail(f"there is no folder {str(path.parent)!r}.", param, ctx)
        if self.figure and path.suffix.lower() not in (".png", ".pdf", ".svg", ".eps", ".jpg"):
            self.fail("a figure's name must end in .png, .pdf, .svg, .eps or .jpg.", param, ctx)
        return path


def _all_of(*decorators: Callable) -> Callable:
    def decorate(command: Callable) -> Callable:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


model_options = _all_of(
    click.argument("name", metavar="MODEL"),
    click.option(
        "--set",
        "settings",
        type=Setting(),
        multiple=True,
        help="Set a parameter or an option of the model. May be repeated.",
    ),
    click.option(
        "--args",
        "vector",
        type=Numbers(),
        help="The array `args`, for a system in a file whose parameters have no names.",
    ),
)

limit_options = _all_of(
    click.option("--max-waves", type=click.IntRange(1), help="The most waves in a solution."),
    click.option("--max-steps", type=click.IntRange(1), help="The most steps along a fan."),
)


def given(**options: Any) -> dict[str, Any]:
    """The options that were set, so that the library's defaults hold for the others."""
    return {name: value for name, value in options.items() if value is not None}


def note(message: str) -> None:
    """Tell the user something that is not part of the output."""
    click.echo(message, err=True)
