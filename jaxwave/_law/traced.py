"""A user's functions, traced once: the few facts that shape a kernel, and the parts to call."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compile import Program, lacking
from .._fingerprint import tracing
from .._system import System, check_results, functions_of, split_variables, without_defaults
from .._types import Args, State
from .degree import forms_of
from .replay import Rule, replay
from .switches import Finder, Group, distinct, first_crossing, length, value_of, vector_of

# Laws with up to so many switches share kernels. With more, they are reached only one at a time.
_SWITCH_SIZES = (0, 4, 12, 32, 64, 128)
_REMEMBERED = 256


class Outline(NamedTuple):
    """All that a kernel knows of a law."""

    size: int
    algebraic: tuple[int, ...]
    has_accumulation: bool
    has_viscosity: bool
    margins: int  # with padding; none without a domain
    switches: int  # in their vector, with padding; none if there are too many, or for a scalar law
    branches: bool  # whether it may have a switch
    divides_by_density: bool  # whether it is in conserved variables, and its flux divides by one

    def shape(self, part: str) -> tuple[int, ...]:
        return {
            "balance": (1 + self.has_accumulation, self.size),
            "margins": (self.margins,),
            "viscosity": (self.size, self.size),
            "switches": (self.switches,),
            "switch": (),
            "crossing": (2,),
            "missing": (),
        }[part]


def _padded(values: Array, size: int) -> Array:
    """A margin or a switch that is always 1 is never met."""
    return values if values.size == size else jnp.concatenate([values, np.ones(size - values.size)])


def _type(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def _kept(constant: Any) -> Any:
    """A copy, since a part may be compiled after the user has changed the array in place."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)


class TracedLaw:
    """Each of its parts is a function of the `leaves` of `args`, and then of a state."""

    def __init__(self, system: System, args: Args, size: int) -> None:
        self.system = system
        self.programs: dict[tuple, Program] = {}
        self.warned = False
        arrays, rest = eqx.partition(args, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        state = jax.ShapeDtypeStruct((size,), float)

        def trace(function: Callable) -> Any:
            def of_leaves(leaves: list, U: State) -> Any:
                return function(U, eqx.combine(jax.tree.unflatten(structure, leaves), rest))

            with tracing(functions_of(system)):
                return jax.make_jaxpr(of_leaves)(list(map(_type, leaves)), state)

        self._traces = {
            "balance": trace(lambda U, args: (system.F(U, args), system.G(U, args))),
            "margins": trace(system.margins),
            "viscosity": trace(system.D),
        }
        check_results(system, size, *self._results("balance"), *self._results("viscosity"))
        self._constants = {name: list(map(_kept, x.consts)) for name, x in self._traces.items()}
        constants = [x for each in self._constants.values() for x in each]
        # A function may close over values that are being traced. They count as parameters.
        self.closed_over = [x for x in constants if isinstance(x, jax.core.Tracer)]
        self.types = list(map(_type, leaves + self.closed_over))
        self.lacking = next(filter(None, map(lacking, self._traces.values())), None)
        count, self.rows = self._count_switches(state)
        F, G = forms_of(self._traces["balance"])
        algebraic = tuple(split_variables(system, size)[1])
        self.num_margins = self._results("margins")[0].size
        margins = max(self.num_margins, size + 1)
        self.outline = Outline(
            size,
            algebraic,
            system.accumulation is not None,
            system.viscosity is not None,
            0 if system.domain is None else 1 << (margins - 1).bit_length(),
            next((n for n in _SWITCH_SIZES if n >= count and size > 1), 0),
            count > 0 or size == 1,
            F.divides and G.linear and size > 1 and not algebraic,
        )

    def leaves(self, args: Args) -> list:
        return [x for x in jax.tree.leaves(args) if eqx.is_array(x)] + self.closed_over

    def _results(self, name: str) -> list:
        return self._traces[name].out_avals

    def _replay(self, name: str, leaves: Sequence, U: State, rule: Rule | None = None) -> list:
        count = len(leaves) - len(self.closed_over)
        passed = dict(zip(map(id, self.closed_over), leaves[count:], strict=True))
        constants = [passed.get(id(x), x) for x in self._constants[name]]
        return replay(self._traces[name], [*leaves[:count], U], rule, constants)

    def _switches(self, leaves: Sequence, U: State) -> list[Group]:
        finder = Finder(self._traces["balance"].jaxpr.invars[-1:])
        self._replay("balance", leaves, U, finder.look)
        return finder.groups()

    def _count_switches(self, state: jax.ShapeDtypeStruct) -> tuple[int, int]:
        """The length of their vector, and how many are distinct."""
        counts = []

        def count(leaves: list, U: State) -> None:
            found = self._switches(leaves, U)
            counts.extend([length(found), distinct(found)])

        jax.make_jaxpr(count)(self.types, state)
        return counts[0], counts[1]

    def balance(self, leaves: Sequence, U: State) -> Array:
        """F, and G unless it is `U`."""
        return jnp.stack(self._replay("balance", leaves, U)[: self.outline.shape("balance")[0]])

    def margins(self, leaves: Sequence, U: State) -> Array:
        return _padded(self._replay("margins", leaves, U)[0], self.outline.margins)

    def viscosity(self, leaves: Sequence, U: State) -> Array:
        return self._replay("viscosity", leaves, U)[0]

    def switches(self, leaves: Sequence, U: State) -> Array:
        return _padded(vector_of(self._switches(leaves, U)), self.outline.switches)

    def switch(self, leaves: Sequence, U: State, k: Array) -> Array:
        return value_of(self._switches(leaves, U), k)

    def crossing(self, leaves: Sequence, U: State, V: State) -> Array:
        share, k = first_crossing(self._switches(leaves, U), self._switches(leaves, V))
        return jnp.stack([share, k.astype(float)])

    def missing(self, leaves: Sequence) -> Array:
        """NaN if a parameter is, and otherwise zero."""
        flags = [jnp.any(jnp.isnan(x)) for x in leaves if eqx.is_inexact_array(x)]
        return jnp.where(jnp.any(jnp.stack(flags)), jnp.nan, 0.0) if flags else jnp.zeros(())


_recent: OrderedDict[tuple, TracedLaw] = OrderedDict()
_lock = threading.Lock()


def trace_law(system: System, args: Args, size: int) -> TracedLaw:
    """Raises if the system's functions do not fit a state of this size."""
    leaves, structure = jax.tree.flatten((without_defaults(system, refresh=False), args))
    key = (structure, size, *(_type(x) if eqx.is_array(x) else (type(x), x) for x in leaves))
    try:
        with _lock:
            _recent.move_to_end(key)
            return _recent[key]
    except TypeError:
        return TracedLaw(system, args, size)
    except KeyError:
        pass
    law = TracedLaw(system, args, size)
    if not law.closed_over:
        with _lock:
            _recent[key] = law
            if len(_recent) > _REMEMBERED:
                _recent.popitem(last=False)
    return law


def table_rows(system: System, U: State, args: Args) -> int:
    """How many switches a law has, with each row of its tables once."""
    return trace_law(system, args, U.shape[-1]).rows
