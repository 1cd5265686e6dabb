"""The `jaxwave` command."""

import os
import sysconfig
import traceback
from pathlib import Path
from typing import Any

import click
import jax

from .._results import SolverError
from .loci import loci
from .model import models
from .solve import solve
from .sweep import sweep


class _BadInput(click.ClickException):
    """Exit status 1 says that a problem was not solved, and 2 that the input was at fault."""

    exit_code = 2


def _describe(error: Exception) -> str:
    """What went wrong, with the place if that is in the user's own code."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    installed = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    ours = ("<", str(Path(__file__).parents[1]) + os.sep, *installed)
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not frame.filename.startswith(ours)]
    message = str(error).strip()
    if isinstance(error, jax.errors.JAXTypeError):
        message = (
            f"{message.splitlines()[0]} JAX must be able to trace the system: use `jax.numpy` in "
            "place of `numpy` and `math`, and `jnp.where` in place of `if`."
        )
    if theirs:
        place = theirs[-1]
        return f"{place.filename}, line {place.lineno}: {type(error).__name__}: {message}"
    if isinstance(error, ValueError | TypeError):
        return message
    return f"{type(error).__name__}: {message} (JAXWAVE_TRACEBACK=1 shows where.)"


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            if os.environ.get("JAXWAVE_TRACEBACK", "0") != "0":
                raise
            failure = click.ClickException if isinstance(error, SolverError) else _BadInput
            raise failure(_describe(error)) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="jaxwave")
def main() -> None:
    """Exact Riemann solutions for any system G(U)_t + F(U)_x = 0.

    \b
    Try:
      jaxwave solve corey --left 0.3389,0.5906 --right 0.0794,0.8581
    """
    jax.config.update("jax_enable_x64", True)


for _command in (models, solve, sweep, loci):
    main.add_command(_command)
