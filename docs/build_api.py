"""Write docs/api.md from the docstrings: `python docs/build_api.py`."""

import enum
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import jaxwave as jw

PAGE = Path(__file__).with_name("api.md")
MODULES = {"jw": jw, "jw.models": jw.models, "jw.loci": jw.loci, "jw.plot": jw.plot}
HEADER = """# API reference

Generated from the docstrings by `python docs/build_api.py`. It assumes `import jaxwave as jw`.
"""
WIDTH = 96


def public(module: ModuleType) -> dict[str, Any]:
    """Its functions and then its classes, each in alphabetical order."""
    members = [
        (name, value)
        for name, value in vars(module).items()
        if not name.startswith("_") and not inspect.ismodule(value)
    ]
    return dict(sorted(members, key=lambda item: (inspect.isclass(item[1]), item[0].lower())))


def markdown(docstring: str) -> str:
    """A docstring with its `Arguments:` and `Attributes:` as lists."""

    def as_list(section: re.Match) -> str:
        entries = re.sub(r"(?m)^    (\S[^:]*):", r"- `\1`:", section[2])
        return f"{section[1]}:\n\n" + re.sub(r"(?m)^ {8}", "  ", entries)

    return re.sub(r"(?m)^(Arguments|Attributes):\n((?: {4}.*\n?)+)", as_list, docstring)


def own_docstring(value: Any) -> str:
    return markdown(inspect.cleandoc(value.__doc__ or ""))


def call(name: str, function: Any) -> str:
    """The signature without annotations, which the text explains better."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    text = re.sub(r"<function (\w+) at \w+>", r"\1", f"{name}{inspect.Signature(parameters)}")
    return textwrap.fill(text, WIDTH, subsequent_indent="    ")


def describe_class(name: str, cls: type) -> Iterator[str]:
    if cls is jw.RESULTS:
        yield "The outcome of a solve or a curve. [Result codes](results.md) lists the members."
        return
    if cls is jw.System:
        yield f"```python\n{call(name, cls.__init__)}\n```"
    yield own_docstring(cls)
    if issubclass(cls, enum.Enum):
        yield "Members: " + ", ".join(f"`{member.name}` ({member.value})" for member in cls) + "."
        return
    for attribute, member in vars(cls).items():
        function = (
            member.fget if isinstance(member, property) else getattr(member, "method", member)
        )
        if not attribute.startswith("_") and inspect.isfunction(function) and function.__doc__:
            title = attribute if isinstance(member, property) else call(attribute, function)
            yield f"**`.{title}`**: {own_docstring(function)}"


def sections() -> Iterator[str]:
    yield HEADER.strip()
    for prefix, module in MODULES.items():
        anchor = prefix.replace(".", "")
        links = (f"[`{name}`](#{anchor}{name.lower()})" for name in public(module))
        yield f"**`{prefix}`**: " + ", ".join(links)
    for prefix, module in MODULES.items():
        yield f"## `{prefix}`"
        yield own_docstring(module)
        for name, value in public(module).items():
            yield f"### `{prefix}.{name}`"
            if inspect.isclass(value):
                yield from describe_class(name, value)
            else:
                yield f"```python\n{call(name, value)}\n```"
                yield own_docstring(value)


def build() -> str:
    return "\n\n".join(section.strip() for section in sections()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(build(), encoding="utf-8")
