"""Find the system that a command names, and `jaxwave models`."""

import contextlib
import difflib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from .. import models as library
from .._system import System, as_args
from .._types import Args

# `general_gas` needs a function, so it is of use in a file only.
FACTORIES: dict[str, Callable[..., System]] = {
    name: factory
    for name, factory in inspect.getmembers(library, inspect.isfunction)
    if factory is not library.general_gas
}


class Model(NamedTuple):
    name: str
    system: System
    args: Args
    source: Path | None  # the user's file

    @property
    def parameters(self) -> dict[str, float]:
        """The entries of `args` that are named numbers."""
        if not isinstance(self.args, Mapping):
            return {}
        names = self.system.parameters or self.args  # JAX sorts `args`; this is the author's order
        return {name: float(self.args[name]) for name in names if _is_number(self.args[name])}


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _options(factory: Callable) -> dict[str, int]:
    """The arguments of a factory that change the form of its system, with their defaults."""
    arguments = inspect.signature(factory).parameters.values()
    return {each.name: each.default for each in arguments if isinstance(each.default, int)}


def _factory(name: str) -> Callable[..., System]:
    key = name.lower().replace("-", "_")
    if key not in FACTORIES:
        close = difflib.get_close_matches(key, FACTORIES, n=1)
        advice = f"Did you mean {close[0]}?" if close else "`jaxwave models` lists them."
        raise ValueError(f"There is no model {name!r}. {advice} For your own, use file.py:system.")
    return FACTORIES[key]


def _built_in(name: str, settings: dict[str, float]) -> System:
    """Takes the factory's own options out of `settings`."""
    factory = _factory(name)
    options = {key: settings.pop(key) for key in _options(factory) if key in settings}
    for key, value in options.items():
        if not value.is_integer():
            raise ValueError(f"`{key}` must be a whole number, not {value}.")
    return factory(**{key: int(value) for key, value in options.items()})


def _from_file(path: Path, attribute: str) -> System:
    specification = importlib.util.spec_from_file_location("_jaxwave_model", path)
    assert specification is not None and specification.loader is not None  # the name ends in .py
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    sys.path.append(str(path.resolve().parent))  # for the modules beside it
    with contextlib.redirect_stdout(sys.stderr):  # what a script prints is not the answer
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
        found = getattr(module, attribute, None)
        if callable(found) and _needs_no_arguments(found):
            found = found()
    if not isinstance(found, System):
        systems = [name for name, value in vars(module).items() if isinstance(value, System)]
        advice = f"It has: {', '.join(systems)}." if systems else "Add `system = jw.System(flux)`."
        raise ValueError(f"{path} has no `jaxwave.System` named {attribute!r}. {advice}")
    return found


def _needs_no_arguments(function: Callable) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True


def load(
    name: str, settings: Iterable[tuple[str, float]] = (), vector: list[float] | None = None
) -> Model:
    """The model `name`, which is one of `FACTORIES`, `file.py` or `file.py:attribute`."""
    values = dict(settings)
    file, _, attribute = (name, "", "system") if name.endswith(".py") else name.rpartition(":")
    source = Path(file) if file.endswith(".py") else None
    system = _from_file(source, attribute) if source else _built_in(name, values)
    named = isinstance(system.parameters, Mapping)
    if vector is not None and (named or values):
        raise ValueError("--args is for parameters without names. Use --set name=value alone.")
    if values and not named and system.parameters is not None:
        raise ValueError("This system's parameters have no names. Give them all with --args.")
    args = as_args(system, np.array(vector) if vector is not None else values or None)
    return Model(name, system, args, source)


def _describe(name: str) -> str:
    model = load(name)
    system, options = model.system, {} if model.source else _options(_factory(name))
    variables = [
        variable + " (algebraic)" * (index in system.algebraic)
        for index, variable in enumerate(system.variables or ())
    ]
    fields = {
        "variables": variables,
        "parameters": [f"{key}={value:.10g}" for key, value in model.parameters.items()],
        "options": [f"{key}={int(value)}" for key, value in options.items()],
    }
    return "\n".join(
        click.wrap_text(", ".join(entries), 100, f"  {label + ':':12}", " " * 14)
        for label, entries in fields.items()
        if entries
    )


@click.command()
@click.argument("name", metavar="[MODEL]", required=False)
def models(name: str | None) -> None:
    """List the models, with their variables and parameters, or describe one."""
    if name is None:
        for each, factory in FACTORIES.items():
            summary = (inspect.getdoc(factory) or "").partition("\n")[0].replace("`", "")
            click.echo(f"{each}: {summary}\n{_describe(each)}\n")
    else:
        manual = "" if load(name).source else f"\n\n{inspect.getdoc(_factory(name))}"
        click.echo(f"{name}\n{_describe(name)}{manual}")
