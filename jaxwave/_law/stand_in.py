"""What takes the place of a system inside a kernel."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._system import System
from .._types import Args, Index, Scalar, State
from .jets import Jet, call_jet
from .traced import Outline, TracedLaw, trace_law


class StandIn(eqx.Module):
    """The methods of a `System`, and its switches.

    Without a `traced` law it calls external functions, and its `args` are the offsets of `jets.py`.
    With one it runs that law's trace, and its `args` are the law's leaves.
    """

    outline: Outline = eqx.field(static=True)
    traced: TracedLaw | None = eqx.field(static=True, default=None)

    def _part(self, part: str, args: Args, *operands: Array) -> Array:
        if self.traced is not None:
            return getattr(self.traced, part)(args, *operands)
        return call_jet(Jet(part, 0, ""), self.outline.shape(part), args, *operands)[0]

    def offsets(self, count: int) -> Array:
        """The `args` of external functions. They are NaN if a parameter is, so that it shows."""
        return jnp.full(max(count, 1), self._part("missing", jnp.zeros(())))

    @property
    def algebraic(self) -> tuple[int, ...]:
        return self.outline.algebraic

    @property
    def accumulation(self) -> Any:
        return self.G if self.outline.has_accumulation else None

    @property
    def domain(self) -> Any:
        return self.margins if self.outline.margins else None

    @property
    def viscosity(self) -> Any:
        return self.D if self.outline.has_viscosity else None

    def F(self, U: State, args: Args) -> State:
        return lax.index_in_dim(self._part("balance", args, U), 0, keepdims=False)

    def G(self, U: State, args: Args) -> State:
        if not self.outline.has_accumulation:
            return U
        return lax.index_in_dim(self._part("balance", args, U), 1, keepdims=False)

    def D(self, U: State, args: Args) -> Array:
        return self._part("viscosity", args, U) if self.outline.has_viscosity else jnp.eye(U.size)

    def margins(self, U: State, args: Args) -> Array:
        return self._part("margins", args, U) if self.outline.margins else jnp.ones(1)

    def switches(self, U: State, args: Args) -> Array:
        return self._part("switches", args, U) if self.outline.switches else jnp.zeros(0)

    def switch(self, U: State, k: Index | int, args: Args) -> Scalar:
        if not self.outline.branches:
            return jnp.ones(())
        return self._part("switch", args, U, jnp.asarray(k, int))

    def crossing(self, U: State, V: State, args: Args) -> tuple[Scalar, Index]:
        if not self.outline.branches:
            return jnp.asarray(jnp.inf, float), jnp.asarray(-1, int)
        share, k = self._part("crossing", *lax.stop_gradient((args, U, V)))
        return share, k.astype(int)


def stand_in_for(system: System | StandIn, args: Args, size: int) -> tuple[StandIn, Args]:
    """A stand-in and its `args`, inside a kernel or outside."""
    if isinstance(system, StandIn):
        return system, args
    traced = trace_law(system, args, size)
    return StandIn(traced.outline, traced), traced.leaves(args)


class Bound(eqx.Module):
    """A system with its `args`. A kernel finds its law among its operands by this class."""

    system: System
    args: Args

    @property
    def size(self) -> int:
        raise NotImplementedError

    @property
    def outline(self) -> Outline:
        return stand_in_for(self.system, self.args, self.size)[0].outline
