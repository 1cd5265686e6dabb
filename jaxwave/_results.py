"""Why a computation ended, and how a failure reaches the user."""

import inspect
from functools import cache
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ._types import Flag, Tree


class RESULTS(eqx.Enumeration):
    """The outcome of a solve or a curve. `RESULTS[result]` is its message."""

    # Equinox turns each message into a member, which a type checker cannot see.
    successful: Any = ""
    nonfinite_input: Any = "A state or a parameter is NaN or infinite. Check the values passed in."
    left_outside_domain: Any = (
        "The left (or starting) state is outside the domain: one of the margins that `domain` "
        "returns is negative there. Check the state and the order of its variables."
    )
    right_outside_domain: Any = (
        "The right state is outside the domain: one of the margins that `domain` returns is "
        "negative there. Check the state and the order of its variables."
    )
    nonfinite_flux: Any = (
        "The flux, the accumulation or a derivative of them is NaN or infinite at a given state. "
        "Look for a division by zero or a root of a negative number, or give the system a `domain`."
    )
    singular_accumulation: Any = (
        "The Jacobian of the accumulation is singular at a given state. If the accumulation does "
        "not depend on some variables, declare their indices: `System(..., algebraic=(i,))`."
    )
    complex_speeds: Any = (
        "The characteristic speeds are complex at a given state, so the system is not hyperbolic "
        "there. Choose states outside the elliptic region, or check the signs in the flux."
    )
    max_steps_reached: Any = "The step limit was reached, or a buffer is full. Raise `max_steps`."
    max_waves_reached: Any = (
        "The solution needs more waves than its buffer holds. Raise `max_waves`."
    )
    no_admissible_solution: Any = (
        "Every sequence of waves that joins the two states failed the certificate: a shock had no "
        "viscous profile, speeds were out of order, or a state left the domain. There may be no "
        "solution made of fans and jumps. `jaxwave.simulate` shows what the viscous one does."
    )
    no_solution_found: Any = (
        "No sequence of waves was found that joins the two states. The waves may meet an elliptic "
        "region, a point where the flux is not smooth, or the edge of the domain. "
        "`jaxwave.simulate` shows what the viscous solution does."
    )
    start_outside_bounds: Any = "The starting state is outside `bounds`. Widen them."
    no_such_family: Any = (
        "There is no family with that index. Families count from 0, slowest first, and there is "
        "one for each variable that is not algebraic."
    )
    repeated_speed: Any = (
        "The family's speed equals another one at the starting state, and no single curve of that "
        "family leaves it. Try the other family, or start where the speeds differ."
    )
    curve_stalled: Any = (
        "The curve could not be followed further, however short the step: the flux has a kink or "
        "a pole there, or the point is degenerate. The points up to it are valid. Give the system "
        "a `domain`, or pass `bounds`, to end the curve before that point."
    )
    max_segments_reached: Any = (
        "The curve has more segments than its buffer holds. Raise `max_segments`."
    )
    no_coincidence: Any = (
        "The two speeds do not coincide at this state, or a third one coincides with them. "
        "`jaxwave.nearest_coincidence` finds a state where they do, from a guess close to it."
    )
    no_coincidence_found: Any = (
        "No state in the domain was found near the guess at which just these two speeds coincide. "
        "Try a guess where they are closer: `jaxwave.characteristics` gives the speeds."
    )
    no_jordan_chain: Any = (
        "The double speed has two eigenvectors at this state (an umbilic point or a crossing), so "
        "there is no Jordan chain. `jaxwave.continuations` gives the waves that leave such a state."
    )
    discontinuous_flux: Any = (
        "The flux or the accumulation jumps between the two states, or is so steep that it jumps "
        "from one number to the next, so no solution conserves `G`. Join its pieces continuously: "
        "check the values on both sides of each `where`, or replace the step by a narrow ramp."
    )


class SolverError(ValueError, RuntimeError):
    """A failure under `throw=True`. Its `result` is the member of `RESULTS` that it reports."""

    def __init__(self, message: str, result: RESULTS | None = None) -> None:
        super().__init__(message)
        self.result = result


def first_failure(*checks: tuple[Flag, RESULTS]) -> RESULTS:
    """The result that goes with the first flag that is set."""
    result = RESULTS.successful
    for failed, reason in reversed(checks):
        result = RESULTS.where(failed, reason, result)
    return result


def result_names(result: RESULTS) -> np.ndarray:
    """The names of a result or of a batch of them, such as `"successful"`."""
    return _names()[np.asarray(jax.tree.leaves(result)[0])]


@cache
def _names() -> np.ndarray:
    members = {name: getattr(RESULTS, name) for name in inspect.get_annotations(RESULTS)}
    return np.array(sorted(members, key=lambda name: int(jax.tree.leaves(members[name])[0])))


def result_message(result: RESULTS) -> str:
    return RESULTS[result]  # type: ignore[misc]


def raise_on_failure(value: Tree, result: RESULTS) -> Tree:
    """Raise now if `result` is known, and otherwise when the compiled program uses `value`."""
    failed = result != RESULTS.successful
    if isinstance(failed, jax.core.Tracer):
        return result.error_if(value, failed)  # type: ignore[attr-defined]
    if failed:
        raise SolverError(result_message(result), result)
    return value
