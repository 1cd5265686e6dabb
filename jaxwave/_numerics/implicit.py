"""Give a value that was found by a search the derivatives of the equations that define it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._types import Tree
from .dense import solve


@jax.custom_jvp
def moving_with(value: Array, expression: Array) -> Array:
    """`value`, with the derivatives of an expression that equals it but for rounding."""
    return value


@moving_with.defjvp
def _moving_with_jvp(primals: tuple, tangents: tuple) -> tuple:
    return moving_with(*primals), tangents[1]


def with_derivatives_of(expression: Callable[..., Tree], value: Tree, *operands: Any) -> Tree:
    """As `moving_with`, but `expression(value, *operands)` is traced only for a derivative."""

    @eqx.filter_custom_jvp
    def known(value: Tree, operands: tuple) -> Tree:
        return value

    @known.def_jvp
    def known_jvp(primals: tuple, tangents: tuple) -> tuple:
        fixed = frozen(primals[0])
        change = eqx.filter_jvp(lambda x: expression(fixed, *x), primals[1:], tangents[1:])[1]
        return known(*primals), change

    return known(frozen(value), operands)


def frozen(tree: Tree) -> Tree:
    """`stop_gradient`, for a pytree that holds more than arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def as_root(residual: Callable[[Array], Array], root: Array) -> Array:
    """A known root, with its derivatives by whatever `residual` closes over."""

    def invert(linear: Callable[[Array], Array], rhs: Array) -> Array:
        # Not `jacfwd`: JAX 0.12 mistypes a scan in `linear` under `vmap`.
        return solve(lax.map(linear, jnp.eye(rhs.size)).T, rhs)

    return lax.custom_root(residual, lax.stop_gradient(root), lambda _, known: known, invert)
