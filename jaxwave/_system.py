"""A system of conservation laws as the user writes it, and the checks on what comes with it."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ._fingerprint import fingerprint
from ._types import Args, State

StateFunction = Callable[[State, Args], Any]


class System(eqx.Module):
    """The system `G(U)_t + F(U)_x = 0`. Each function takes `(U, args)`.

    Arguments:
        flux: `F`, with one entry for each variable.
        accumulation: `G`. The default is `U`.
        domain: margins that are all `>= 0` on the closed state space. The default is everywhere.
        algebraic: indices of the variables that `G` does not depend on. Their entries in a right
            state are only a guess; the solution gives the true ones.
        viscosity: the matrix `D` of `G_t + F_x = eps (D G_x)_x`, whose travelling waves decide
            which shocks are admissible. The default is the identity.
        variables: a name for each variable, for tables, files and figures.
        parameters: the default `args`. If it is a dictionary, a dictionary passed as `args`
            replaces only the entries that it names.
        validate: called with `args` when their values are known; raises `ValueError` on bad ones.
    """

    flux: StateFunction = eqx.field(static=True)
    accumulation: StateFunction | None = eqx.field(static=True)
    domain: StateFunction | None = eqx.field(static=True)
    viscosity: StateFunction | None = eqx.field(static=True)
    parameters: Args
    algebraic: tuple[int, ...] = eqx.field(static=True)
    variables: tuple[str, ...] | None = eqx.field(static=True)
    validate: Callable[[Args], None] | None = eqx.field(static=True)
    # Set by `without_defaults`. It changes when the same functions come to mean another law.
    _revision: bytes | None = eqx.field(static=True, default=None, repr=False)

    def __init__(
        self,
        flux: StateFunction,
        accumulation: StateFunction | None = None,
        *,
        domain: StateFunction | None = None,
        algebraic: Sequence[int] = (),
        viscosity: StateFunction | None = None,
        variables: Sequence[str] | None = None,
        parameters: Args = None,
        validate: Callable[[Args], None] | None = None,
    ) -> None:
        optional = {"accumulation": accumulation, "domain": domain, "viscosity": viscosity}
        for name, function in {"flux": flux, **optional}.items():
            if not callable(function) and (function is not None or name == "flux"):
                raise TypeError(f"`{name}` must be a function of (U, args), not {function!r}.")
        self.algebraic = tuple(int(index) for index in np.atleast_1d(algebraic))
        if self.algebraic and accumulation is None:
            raise ValueError("Algebraic variables need an `accumulation` that leaves them out.")
        self.flux = flux
        self.accumulation = accumulation
        self.domain = domain
        self.viscosity = viscosity
        self.variables = None if variables is None else tuple(variables)
        self.parameters = parameters
        self.validate = validate
        self._revision = None

    def F(self, U: State, args: Args) -> State:
        """The flux as a vector, whatever sequence or scalar the user's function returns."""
        return _vector(self.flux(U, args))

    def G(self, U: State, args: Args) -> State:
        """The accumulation as a vector."""
        return U if self.accumulation is None else _vector(self.accumulation(U, args))

    def D(self, U: State, args: Args) -> jax.Array:
        """The viscosity as a matrix."""
        if self.viscosity is None:
            return jnp.eye(U.size)
        return jnp.atleast_2d(jnp.asarray(self.viscosity(U, args), float))

    def margins(self, U: State, args: Args) -> jax.Array:
        """The margins of the domain as a vector of at least one entry."""
        return jnp.ones(1) if self.domain is None else _vector(self.domain(U, args))

    def names(self, size: int) -> tuple[str, ...]:
        """The names of the variables, made up if the system has none."""
        return self.variables or tuple(f"U{index}" for index in range(size))


def _vector(value: Any) -> jax.Array:
    if isinstance(value, list | tuple):
        return jnp.concatenate([_vector(entry) for entry in value])
    return jnp.ravel(jnp.asarray(value, float))


def split_variables(system: System, size: int) -> tuple[list[int], list[int]]:
    """The indices of the variables that `G` depends on, and of the algebraic ones."""
    algebraic = sorted({index % size for index in system.algebraic})
    return [index for index in range(size) if index not in algebraic], algebraic


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError(
            "jaxwave needs float64, and JAX is set to float32. Before making any array, add:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def as_state(system: System, value: Any, name: str) -> State:
    """A list, tuple, number or array as a state, or an error that says what is wrong with it."""
    require_float64()
    if not isinstance(system, System):
        raise TypeError(f"Expected a `jaxwave.System`, not {system!r}. Wrap a flux in one.")
    try:
        state = jnp.atleast_1d(jnp.asarray(value))
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a sequence of numbers, not {value!r}.") from error
    if jnp.iscomplexobj(state):
        raise TypeError(f"`{name}` must be real, not complex.")
    if jnp.issubdtype(state.dtype, jnp.floating) and state.dtype != jnp.float64:
        raise TypeError(
            f"`{name}` is {state.dtype}, which has too few digits. Make it as float64, after "
            '`jax.config.update("jax_enable_x64", True)`.'
        )
    if state.ndim != 1 or state.size == 0:
        raise ValueError(
            f"`{name}` must be one state, of shape (n,), but has shape {state.shape}. "
            "For a batch, use `jax.vmap` or `jaxwave.sweep`."
        )
    if system.variables is not None and state.size != len(system.variables):
        raise ValueError(
            f"`{name}` has shape {state.shape}, but the system has {len(system.variables)} "
            f"variables: {', '.join(system.variables)}."
        )
    return state.astype(float)


def as_args(system: System, args: Args) -> Args:
    """`args` over the system's defaults. Floats become arrays, so new values do not compile."""
    defaults = system.parameters
    if args is None:
        args = defaults
    elif isinstance(defaults, Mapping):
        if not isinstance(args, Mapping):
            raise TypeError(f"`args` must be a dictionary with keys among: {', '.join(defaults)}.")
        if unknown := [name for name in args if name not in defaults]:
            raise ValueError(
                f"Unknown parameter {unknown[0]!r}. The parameters are: {', '.join(defaults)}."
            )
        whole = {name: float(value) for name, value in args.items() if type(value) is int}
        args = {
            **defaults,
            **args,
            **{k: v for k, v in whole.items() if type(defaults[k]) is float},
        }
    known = not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args))
    if system.validate is not None and known:
        with jax.ensure_compile_time_eval():
            system.validate(args)
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, args)


def without_defaults(system: System, *, refresh: bool = True) -> System:
    """The system as a compiled function sees it: the same whatever its default parameters, but
    another one once anything that its functions refer to has changed."""
    bare = copy.copy(system)
    object.__setattr__(bare, "parameters", None)
    if refresh or system._revision is None:
        object.__setattr__(bare, "_revision", fingerprint(functions_of(system)))
    return bare


def functions_of(system: System) -> tuple:
    return system.flux, system.accumulation, system.domain, system.viscosity


def check_shapes(system: System, U: State, args: Args) -> None:
    """Raise if the system's functions do not fit a state of this size."""
    results = (eqx.filter_eval_shape(f, U, args) for f in (system.F, system.G, system.D))
    check_results(system, U.size, *results)


def check_results(system: System, size: int, F: Any, G: Any, D: Any) -> None:
    if any(not -size <= index < size for index in system.algebraic):
        raise ValueError(f"`algebraic={system.algebraic}` does not fit a state of {size} entries.")
    if not split_variables(system, size)[0]:
        raise ValueError("Every variable is declared algebraic, so there are no waves.")
    expected = {"flux": (F, (size,)), "accumulation": (G, (size,)), "viscosity": (D, (size, size))}
    for name, (found, shape) in expected.items():
        if found.shape != shape:
            raise ValueError(
                f"The {name} returns shape {found.shape} for a state of shape {(size,)}; it must "
                f"return shape {shape}. Check the size of the state, and that each equation has an "
                "entry."
            )
