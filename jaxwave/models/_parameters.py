"""The ranges of a model's parameters, and the assembly of a model.

Whatever a model hands to `System` is a module-level function or a frozen dataclass. Those compare
equal between two calls of a factory, so that nothing compiles twice, and they can be pickled.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._system import StateFunction, System

Parameters = Mapping[str, Any]


@dataclass(frozen=True)
class Range:
    """The sum of the named parameters lies between two bounds. Most ranges name just one."""

    names: tuple[str, ...]
    above: float = -np.inf
    at_least: float = -np.inf
    below: float = np.inf
    at_most: float = np.inf

    def check(self, args: Parameters) -> None:
        value = np.asarray(sum(np.asarray(args[name]) for name in self.names))
        for words, bound, holds in [
            ("above", self.above, value > self.above),
            ("at least", self.at_least, value >= self.at_least),
            ("below", self.below, value < self.below),
            ("at most", self.at_most, value <= self.at_most),
        ]:
            if not holds.all():
                raise ValueError(
                    f"`{' + '.join(self.names)}` must be {words} {bound:g}, "
                    f"but is {value[~holds].flat[0]:g}."
                )


def each(*names: str, **bounds: float) -> tuple[Range, ...]:
    """The same range for several parameters."""
    return tuple(Range((name,), **bounds) for name in names)


@dataclass(frozen=True)
class Validator:
    """Raises unless all parameters are finite numbers, or batches of them, within their ranges."""

    ranges: tuple[Range, ...]

    def __call__(self, args: Parameters) -> None:
        for name, value in args.items():
            number = np.asarray(value)
            if number.dtype.kind not in "fiu":
                raise ValueError(f"The parameter `{name}` must be a real number, not {value!r}.")
            if not np.isfinite(number).all():
                raise ValueError(f"The parameter `{name}` is NaN or infinite.")
        for allowed in self.ranges:
            allowed.check(args)


def model(
    flux: StateFunction,
    accumulation: StateFunction | None = None,
    *,
    parameters: Parameters,
    ranges: tuple[Range, ...] = (),
    **options: Any,
) -> System:
    """A `System` whose defaults have been checked, unless they are being traced."""
    validate = Validator(ranges)
    if not any(isinstance(value, jax.core.Tracer) for value in parameters.values()):
        validate(parameters)
        parameters = {k: float(v) if np.ndim(v) == 0 else v for k, v in parameters.items()}
    return System(flux, accumulation, parameters=dict(parameters), validate=validate, **options)
