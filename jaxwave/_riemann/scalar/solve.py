"""Solve a scalar law: build its envelope, have it certified, and let it move with the data."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._certificate.answer import Answer, FanPaths
from ..._certificate.certify import certify
from ..._certificate.record import LIMIT, holds, unchecked
from ..._characteristics.pencil import Law
from ..._kernel import differentiable_kernel, kernel
from ..._numerics.dense import pick, put
from ..._numerics.implicit import as_root, with_derivatives_of
from ..._results import RESULTS, first_failure
from ..._types import Flag, Index, Scalar, State
from ..._wave_table import Waves, padded
from ..outcome import Solved, Strategy, statistics, with_error
from ..screen import admit, in_units_of
from .derivative import moving, speed_at
from .envelope import Envelope, construct, state_in_fan


def _find_in_fan(law: Law, sees: Array, edges: Array, xi: Scalar, inside: Flag) -> Scalar:
    return lax.cond(inside, lambda: state_in_fan(law, sees, edges, xi), lambda: sees[0])


def _in_fan(law: Law, X: Scalar, xi: Scalar, inside: Flag) -> State:
    def root(X: Scalar, law: Law, xi: Scalar) -> Scalar:
        found = lambda: as_root(lambda X: speed_at(law, X[0])[None] - xi, X[None])[0]  # noqa: E731
        return lax.cond(inside, found, lambda: X)

    return law.state(with_derivatives_of(root, X, law, xi)[None])


class ScalarProfile(NamedTuple):
    """The solution of a scalar law as a function of x/t."""

    count: Index  # type: ignore[assignment]
    states: Float[Array, " waves+1"]  # in the user's variable
    edges: Float[Array, "waves 2"]
    sees: Float[Array, "waves 2"]

    def state_at(self, law: Law, xi: Scalar) -> State:
        # Between equal states there is still a speed, across which the derivative changes sides.
        used = jnp.arange(len(self.edges)) < jnp.maximum(self.count, 1)
        passed = jnp.sum(used & (self.edges[:, 1] <= xi))
        edges = pick(self.edges, passed)
        inside = (passed < self.count) & (edges[0] < xi) & (xi < edges[1])
        X = kernel(_find_in_fan)(law, pick(self.sees, passed), edges, xi, inside)
        in_fan = differentiable_kernel(_in_fan)(law, X, xi, inside)
        return jnp.where(inside, in_fan, pick(self.states, passed))


def _states(law: Law, found: Envelope, data: Array) -> Array:
    """In the user's variable, with the data as they were given."""
    return put(put(law.scale * found.states, 0, data[0]), jnp.maximum(found.count, 1), data[1])


def _table(found: Envelope, states: Array) -> Waves:
    sides = states[:-1, None], states[1:, None]
    return padded(Waves(found.kinds, 0 * found.kinds, *sides, *found.edges.T), found.count)


def _find(bare: Law, left: State, right: State, capacity: int) -> tuple:
    given = jnp.stack([left, right])
    law = in_units_of(bare, given)
    data, screened = admit(law, given)
    fine = screened == RESULTS.successful
    found, error, finite, monotone, fits = construct(
        law, law.coordinates(data)[:, 0], capacity, fine
    )
    waves = _table(found, _states(law, found, data[:, 0]))
    families = jnp.zeros((capacity, 2), int)
    answer = Answer(data, waves, found.count, found.sees[..., None], families, *jnp.zeros(2))
    paths = cast(FanPaths, found)  # a scalar law has no vacuum, and so is asked for no tail
    built = fine & finite & monotone & fits
    certificate = lax.cond(built, lambda: certify(law, answer, paths).certificate, unchecked)
    result = first_failure(
        (~fine, screened),
        (~finite, RESULTS.nonfinite_flux),
        (~monotone, RESULTS.singular_accumulation),
        (~fits, RESULTS.max_waves_reached),
        (certificate.continuity > LIMIT, RESULTS.discontinuous_flux),
        (~holds(certificate), RESULTS.no_admissible_solution),
    )
    solved = result == RESULTS.successful
    found = found._replace(count=found.count * solved)
    stats = statistics(int(Strategy.envelope), 1, 0)
    return result, with_error(certificate, error, solved), stats, law.scale, found


def _assemble(bare: Law, left: State, right: State, scale: State, found: Envelope) -> tuple:
    law, data = Law(bare.system, bare.args, scale), jnp.concatenate([left, right])
    found = with_derivatives_of(moving, found, law, data / scale)
    states = _states(law, found, data)
    return _table(found, states), states, found.edges


def solve_scalar(bare: Law, left: State, right: State, capacity: int) -> Solved:
    result, certificate, stats, scale, found = kernel(_find)(bare, left, right, capacity)
    waves, states, edges = differentiable_kernel(_assemble)(bare, left, right, scale, found)
    profile = ScalarProfile(found.count, states, edges, found.sees)
    law = Law(bare.system, bare.args, scale)
    return Solved(result, found.count, waves, right, certificate, stats, law, profile)
