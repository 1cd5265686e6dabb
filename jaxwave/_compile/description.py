"""Pytrees as JSON, with gaps for their arrays: for the keys of the cache, and for its results.

A description can name only what this package has already imported, so reading one runs no code of
its author's choosing.
"""

import dataclasses
import enum
import sys
from functools import partial
from typing import Any

import jax

from .program import type_of

_PACKAGE = __name__.partition(".")[0]
_TRUSTED = (_PACKAGE, "equinox")


class Indescribable(Exception):
    """Something, such as a closure, has no name by which another process would know it."""


def _find(module: str, name: str) -> Any:
    if module.partition(".")[0] not in _TRUSTED or module not in sys.modules:
        raise Indescribable(module)
    found: Any = sys.modules[module]
    for part in name.split("."):
        found = getattr(found, part, None)
    return found


def _name(thing: Any) -> list[str]:
    name = [getattr(thing, "__module__", None) or "", getattr(thing, "__qualname__", "")]
    if _find(*name) is not thing:
        raise Indescribable(thing)
    return name


def describe(tree: Any) -> Any:
    """A gap is a `ShapeDtypeStruct`. An array itself, with its values, has no description."""
    if isinstance(tree, jax.ShapeDtypeStruct):
        return ["array", *type_of(tree)]
    if isinstance(tree, enum.Enum):
        return ["member", _name(type(tree)), tree.name]
    if tree is None or type(tree) in (bool, int, float, str):
        return tree
    if type(tree) in (tuple, list):
        return [type(tree).__name__, *map(describe, tree)]
    if type(tree) is dict and all(type(key) is str for key in tree):
        return ["dict", *([key, describe(tree[key])] for key in sorted(tree))]
    if isinstance(tree, tuple):
        return ["record", _name(type(tree)), *map(describe, tree)]
    if isinstance(tree, partial):
        return ["partial", *map(describe, (tree.func, tree.args, tree.keywords))]
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        values = (getattr(tree, field.name) for field in dataclasses.fields(tree))
        return ["object", _name(type(tree)), *map(describe, values)]
    return ["name", _name(tree)]


def rebuild(description: Any) -> Any:
    """The tree that was described, with a `ShapeDtypeStruct` for each array."""
    if not isinstance(description, list):
        return description
    form, *rest = description
    if form == "array":
        return jax.ShapeDtypeStruct(tuple(rest[0]), rest[1])
    if form in ("tuple", "list"):
        return (tuple if form == "tuple" else list)(map(rebuild, rest))
    if form == "dict":
        return {key: rebuild(value) for key, value in rest}
    if form == "partial":
        raise Indescribable(form)
    named = _find(*rest[0])
    if form == "name":
        return named
    if form == "member":
        return named[rest[1]]
    if form == "record":
        return tuple.__new__(named, map(rebuild, rest[1:]))
    built = object.__new__(named)
    for field, value in zip(dataclasses.fields(named), rest[1:], strict=True):
        object.__setattr__(built, field.name, rebuild(value))
    return built
