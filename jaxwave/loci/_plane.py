"""The rectangle of state space that is searched, its grid, and the scales measured on it."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

import contourpy
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._characteristics.pencil import Law, deflate, pencil
from .._fingerprint import fingerprint
from .._kernel import kernel
from .._law import trace_law
from .._numerics import eigen
from .._results import RESULTS, raise_on_failure
from .._system import System, as_args, as_state, functions_of, without_defaults
from .._types import Args, Scalar, State, Tree
from ._locus import Arc, Locus
from ._slice import checked_bounds, choose_slice, default_bounds

# Compiled functions take this many points at a time, so that no new count compiles again.
_BATCH = 1024
# The other variables of a shock's far end move as sinh(_STRETCH w), and are given up at
# |w| = _FARTHEST, 80,000 times their scale: a branch that runs to infinity takes few steps.
_STRETCH, _FARTHEST = 4.0, 3.0
# A margin may be negative by this share of its typical size.
_ON_BOUNDARY = 1e-12


class PlaneOptions(TypedDict, total=False):
    """The keyword arguments that every locus takes.

    Attributes:
        bounds: `(lower, upper)`, two corners of a box in the plane's two variables, such as
            `([0, -1], [2, 1])`. The default is the box around the system's `domain`. Both ends of
            a shock are sought inside it.
        axes: the names or indices of the two variables that span the plane. The default is the
            two that are not algebraic.
        at: a state, or a dictionary by name, that fixes the other variables. Algebraic ones
            default to 1.
        resolution: the grid has this many cells a side (default 96), and the points of an arc are
            at most a cell apart. An arc that is shorter than a cell can be missed.
    """

    bounds: Sequence[Sequence[float]] | None
    axes: Sequence[int | str] | None
    at: Any | Mapping[str, float]
    resolution: int


class Chart(eqx.Module):
    """Coordinates in which the window is the unit square, and units that make equations O(1).

    A point has two coordinates if it lies in the slice. The far end of a shock need not, and has
    one more for each other variable.
    """

    law: Law
    origin: State
    speed: Scalar
    equation: State
    margin: Array
    axes: tuple[int, int] = eqx.field(static=True)

    @property
    def others(self) -> list[int]:
        return [index for index in range(self.law.size) if index not in self.axes]

    def lift(self, point: Any) -> Any:
        """The law's coordinates of one traced point, or of a NumPy array of points."""
        xp = np if isinstance(point, np.ndarray) else jnp
        offset = [xp.zeros_like(point[..., 0])] * self.law.size
        for k, index in enumerate([*self.axes, *self.others][: point.shape[-1]]):
            offset[index] = point[..., k] if k < 2 else xp.sinh(_STRETCH * point[..., k])
        return self.origin + xp.stack(offset, axis=-1)

    def project(self, X: np.ndarray) -> np.ndarray:
        """The inverse of `lift`."""
        offset = X - self.origin
        rest = np.arcsinh(offset[..., self.others]) / _STRETCH
        return np.concatenate([offset[..., list(self.axes)], rest], axis=-1)

    def margins(self, point: Array) -> Array:
        """Non-negative inside both the domain and the window."""
        domain = self.law.margins(self.lift(point))[: self.margin.size] / self.margin
        return jnp.concatenate([domain, point[:2], 1 - point[:2], _FARTHEST - jnp.abs(point[2:])])


class Survey(NamedTuple):
    """The system at many states, along the leading axes."""

    F: np.ndarray
    G: np.ndarray
    A: np.ndarray
    B: np.ndarray
    speeds: np.ndarray
    imaginary: np.ndarray
    margins: np.ndarray


def _survey(law: Law, X: State) -> tuple:
    at = pencil(law, X)
    return *at, *eigen.spectrum(deflate(law, at)[0]), law.margins(X)


@eqx.filter_jit
def _mapped(function: Callable, given: tuple, points: Array) -> Any:
    return jax.vmap(lambda point: kernel(function)(*given, point))(points)


def evaluate(function: Callable, given: tuple, points: np.ndarray) -> Any:
    """`function(*given, point)` over the leading axes of `points`, as NumPy arrays."""
    flat = points.reshape(-1, points.shape[-1])
    padded = np.resize(flat, (len(flat) // _BATCH + 1, _BATCH, flat.shape[1]))

    def join(*parts: Array) -> np.ndarray:
        values = np.concatenate(parts)[: len(flat)]
        return values.reshape(points.shape[:-1] + values.shape[1:])

    return jax.tree.map(join, *(_mapped(function, given, batch) for batch in padded))


def _typical(values: np.ndarray) -> np.ndarray:
    """The median magnitude along the first axis, or 1 where there is none."""
    median = np.median(np.abs(values), axis=0)
    median = np.where(median > 0, median, np.mean(np.abs(values), axis=0))
    return np.where(median > 0, median, 1.0)


class Plane:
    """A system on a grid that overhangs the window by half a cell, so as to see its edges."""

    def __init__(
        self,
        system: System,
        args: Args,
        bounds: Any,
        axes: tuple[int, int],
        at: np.ndarray,
        resolution: int,
    ) -> None:
        self.system, self.args = system, args
        self._found: dict[tuple, Any] = {}
        law = Law(without_defaults(system), self.args, np.ones(at.size))  # type: ignore[arg-type]
        self._num_margins = trace_law(law.system, args, at.size).num_margins

        def margins(states: np.ndarray) -> np.ndarray:
            return evaluate(Law.margins, (law,), states)

        low, high = default_bounds(system, axes, at, margins) if bounds is None else bounds
        corner, scale = at.copy(), np.where(at == 0, 1.0, np.abs(at))
        corner[list(axes)], scale[list(axes)] = low, high - low
        self.law = eqx.tree_at(lambda law: law.scale, law, scale)
        self.step = 1 / resolution
        ticks = (np.arange(resolution + 2) - 0.5) * self.step
        self.points = np.stack(np.meshgrid(ticks, ticks), axis=-1)
        unmeasured: Any = None
        self.chart = Chart(self.law, corner / scale, unmeasured, unmeasured, unmeasured, axes)
        self.grid = self.survey(self.chart.lift(self.points))
        self.inside = np.all(self.grid.margins >= 0, -1) & np.all(np.isfinite(self.grid.speeds), -1)
        self.chart = Chart(self.law, corner / scale, *self._measure(), axes)

    def _measure(self) -> tuple[Any, Any, Any]:
        """The typical size of a speed, of each equation and of each margin."""
        if not np.any(np.all(self.grid.margins >= 0, axis=-1)):
            raise ValueError("No state within `bounds` is in the domain. Check `bounds` and `at`.")
        if not self.inside.any():
            raise ValueError(
                "The speeds are NaN or infinite everywhere within `bounds`. Check the parameters "
                "and the flux."
            )
        grid = Survey(*(values[self.inside] for values in self.grid))
        speed = _typical(np.abs(grid.speeds).max(axis=-1) + grid.imaginary)
        equation = _typical((np.abs(grid.A) + speed * np.abs(grid.B)).max(axis=-1))
        return speed, equation, _typical(grid.margins)

    def once(self, search: Callable[..., Tree], *operands: int) -> Tree:
        """`search(self, *operands)`, kept because several loci build on the same ones."""
        if (search, operands) not in self._found:
            self._found[search, operands] = search(self, *operands)
        return self._found[search, operands]

    def survey(self, X: np.ndarray) -> Survey:
        found = Survey(*evaluate(_survey, (self.law,), X))
        return found._replace(margins=found.margins[..., : self._num_margins])

    def states(self, points: np.ndarray) -> np.ndarray:
        return self.law.scale * self.chart.lift(points)

    def families(self, family: int | None, name: str = "family") -> list[int]:
        """All families for `None`, or the one that was asked for."""
        count = self.law.num_speeds
        if family is None:
            return list(range(count))
        if not isinstance(family, int | np.integer) or not 0 <= family < count:
            raise ValueError(
                f"`{name}` must be None or an integer from 0 (the slowest) to {count - 1}, "
                f"not {family!r}."
            )
        return [int(family)]

    def contours(self, values: np.ndarray) -> list[np.ndarray]:
        """The lines on which values at the nodes change sign. NaN leaves a hole."""
        x, y = np.moveaxis(self.points, -1, 0)
        generator = contourpy.contour_generator(x, y, values, line_type="Separate")
        return generator.lines(0.0)  # type: ignore[return-value]

    def zeros(self, values: np.ndarray) -> np.ndarray:
        """The vertices of all `contours`."""
        return np.concatenate([np.empty((0, 2)), *self.contours(values)])

    def locus(self, name: str, arcs: Iterable[Arc]) -> Locus:
        return Locus(name, tuple(arcs), self.system, self.args, self.chart.axes)


# Loci are asked for one after another in the same plane, so the last two planes are kept.
_recent: deque[tuple[tuple, Plane]] = deque(maxlen=2)


def plane_of(
    system: System,
    args: Args,
    *,
    bounds: Any = None,
    axes: Any = None,
    at: Any = None,
    resolution: int = 96,
) -> Plane:
    """The plane that the user's `PlaneOptions` describe."""
    axes, at = choose_slice(system, axes, at)
    if not isinstance(resolution, int | np.integer) or not 8 <= resolution <= 2048:
        raise ValueError(f"`resolution` must be an integer from 8 to 2048, not {resolution!r}.")
    request = (system, as_args(system, args), checked_bounds(bounds), axes, at, int(resolution))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(request)):
        raise TypeError("Loci need known values. Call them outside `jit`, `vmap` and `grad`.")
    # A copy, since the user may change an array of parameters in place.
    request = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, request)
    key = request, fingerprint(functions_of(system))
    for earlier, plane in tuple(_recent):
        if eqx.tree_equal(earlier, key):
            return plane
    plane = Plane(*request)
    _recent.append((key, plane))
    return plane


def plane_through(
    system: System, state: Any, args: Args, **options: Any
) -> tuple[Plane, np.ndarray]:
    """The plane that holds a state of the user's, and that state, once it has been checked."""

    def require(holds: Any, otherwise: Any) -> None:
        if not holds:
            raise_on_failure(None, otherwise)

    U = np.asarray(as_state(system, state, "state"))
    require(np.all(np.isfinite(U)), RESULTS.nonfinite_input)
    options["at"] = U
    plane = plane_of(system, args, **options)
    at = plane.survey(U / np.asarray(plane.law.scale))
    require(np.all(at.margins >= -_ON_BOUNDARY * plane.chart.margin), RESULTS.left_outside_domain)
    require(np.all(np.isfinite([at.F, at.G])), RESULTS.nonfinite_flux)
    return plane, U
