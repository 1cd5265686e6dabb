"""Solve a system: fit coordinates to the data, search, and let what is found move with the data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._certificate.continuity import largest_step
from .._certificate.record import LIMIT, Certificate
from .._characteristics.pencil import Law
from .._characteristics.scaling import Fit, fit, move_inside
from .._kernel import differentiable_kernel, kernel
from .._numerics.dense import pick, select
from .._numerics.implicit import with_derivatives_of
from .._results import RESULTS, first_failure
from .._types import Index, Scalar, State
from . import search
from .accuracy import Context
from .chain import Chain
from .conclusion import no_conclusion
from .derivative import as_function_of_data
from .outcome import Solved, statistics, with_error
from .profile import ChainProfile
from .screen import admit, in_units_of
from .waves import Table, tabulate


class _Root(NamedTuple):
    """The certified chain, and the setting in which it solves its equations."""

    coordinates: tuple  # the fields of the `Law` after its `args`
    speed: Scalar
    contrast: Scalar
    vacuum: Array
    chain: Chain


class _Found(NamedTuple):
    result: RESULTS
    certificate: Certificate
    stats: dict[str, Index]
    root: _Root
    profile: ChainProfile


def _data(bare: Law, left: State, right: State) -> Array:
    """The algebraic entries of the right state are only a guess, and the left's are as good."""
    return jnp.stack([left, jnp.where(bare.is_algebraic, left, right)])


def _coordinates(law: Law, data: Array, vacuum: Array) -> Array:
    """A vacuum has none, and stands in with those of the other state."""
    return law.coordinates(jnp.where(vacuum[:, None], data[::-1], data))


def _screen(bare: Law, given: Array) -> tuple[Array, Fit, RESULTS]:
    """The data in coordinates fitted to them, that fit, and what is wrong with the data."""
    data, admitted = admit(in_units_of(bare, given), given)
    fitted = fit(bare.system, bare.args, data[0], data[1])
    matter = ~fitted.vacuum
    result = first_failure(
        (admitted != RESULTS.successful, admitted),
        (jnp.any(matter & ~fitted.ends.finite), RESULTS.nonfinite_flux),
        (fitted.singular, RESULTS.singular_accumulation),
        (jnp.any(matter & fitted.ends.complex & ~fitted.ends.singular), RESULTS.complex_speeds),
    )
    ends = _coordinates(fitted.law, data, fitted.vacuum)
    return lax.map(lambda X: move_inside(fitted.law, X), ends), fitted, result


def _result(s: search.Search) -> RESULTS:
    data, outcome, failed = s.data, s.outcome, ~s.outcome.certified
    steps = lax.cond(
        failed & (data.screened == RESULTS.successful),
        lambda: largest_step(
            s.context.law, data.ends[0], data.ends[1], s.context.speed * s.context.contrast
        ),
        lambda: jnp.zeros(()),
    )
    return first_failure(
        (data.screened != RESULTS.successful, data.screened),
        (
            (steps > LIMIT) | (s.conclusion.certificate.continuity > LIMIT),
            RESULTS.discontinuous_flux,
        ),
        (failed & outcome.out_of_waves, RESULTS.max_waves_reached),
        (failed & jnp.any(data.singular & ~data.vacuum), RESULTS.singular_accumulation),
        (failed & outcome.out_of_steps, RESULTS.max_steps_reached),
        (failed & outcome.rejected, RESULTS.no_admissible_solution),
        (failed, RESULTS.no_solution_found),
    )


def _find(bare: Law, left: State, right: State, capacity: int, max_steps: int) -> _Found:
    given = _data(bare, left, right)
    ends, fitted, screened = _screen(bare, given)
    law, probes = fitted.law, (fitted.ends.fastest, fitted.ends.spread, fitted.ends.singular)
    context = Context(law, fitted.speed, fitted.contrast, max_steps)
    problem = search.Data(given, ends, fitted.vacuum, fitted.can_drain, *probes, screened)
    s = search.run(search.begin(context, problem, capacity))
    solved, chain, certificate = s.outcome.certified, s.outcome.chain, s.conclusion.certificate
    attempts = s.outcome.attempts
    stats = statistics(search.strategy_of(attempts - 1), attempts, s.outcome.iterations)
    coordinates = law.scale, law.logarithmic, law.chart
    root = _Root(coordinates, fitted.speed, fitted.contrast, fitted.vacuum, chain)
    # What a failure leaves behind must be harmless: a NaN would reach its neighbours' gradients.
    blank = jax.tree.map(jnp.zeros_like, root)
    blank = blank._replace(coordinates=(jnp.ones(law.size), *blank.coordinates[1:]))
    root, profile = select(
        solved, (root, s.conclusion.profile), (blank, no_conclusion(blank.chain).profile)
    )
    return _Found(
        _result(s), with_error(certificate, certificate.error, solved), stats, root, profile
    )


def _assemble(
    bare: Law, left: State, right: State, root: _Root, table: Table, max_steps: int
) -> tuple[Table, State]:
    """The table that was certified, with the derivatives of its equations; and the right state."""

    def moving(_: Table, bare: Law, data: Array, root: _Root) -> Table:
        law = Law(bare.system, bare.args, *root.coordinates)
        context = Context(law, root.speed, root.contrast, max_steps)
        chain = as_function_of_data(context, root.chain, _coordinates(law, data, root.vacuum))
        return tabulate(context, chain, data)

    solved = root.chain.count > 0
    data = jnp.where(solved, _data(bare, left, right), 0.0)
    table = with_derivatives_of(moving, table, bare, data, root)
    found = jnp.where(solved, pick(table.states, root.chain.count), jnp.nan)
    return table, jnp.where(bare.is_algebraic, found, right)


def solve_system(bare: Law, left: State, right: State, capacity: int, max_steps: int) -> Solved:
    result, certificate, stats, root, profile = kernel(_find)(
        bare, left, right, capacity, max_steps
    )
    table, right = differentiable_kernel(_assemble)(
        bare, left, right, root, profile.table, max_steps
    )
    law = Law(bare.system, bare.args, *root.coordinates)
    profile = profile._replace(table=table)
    return Solved(result, profile.table.count, table.waves, right, certificate, stats, law, profile)
