"""Loci of states that a sonic shock joins to a partner with some further property.

The unknowns are the two coordinates of a base state in the plane, then those of the far end.
Every family is traced whichever is asked for, since the arcs of one lead to those of another.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import characteristic, deflate, evolution_matrix, pencil
from .._numerics import dense, eigen
from .._system import System, split_variables
from .._types import Args, Flag, Index, State
from ._boundary import edges, on_edge
from ._inflection import inflections, on_inflection, simple
from ._locus import Arc, Locus
from ._plane import Chart, Plane, PlaneOptions, plane_of
from ._shocks import Shocks, jump, search
from ._tracing import SHORTEST_ARC, Curve, chord_lengths, trace_families

# The search for pairs takes every sixth node each way as a base.
_BASE_STRIDE = 6
# In this share of the plane it takes every second node.
_CROWDED_SHARE = 0.04
# Along a curve, a base for every so many cells.
_CURVE_STRIDE = 3


def double_contact(
    system: System,
    family: int | None = None,
    partner_family: int | None = None,
    args: Args = None,
    **options: Unpack[PlaneOptions],
) -> Locus:
    """The states joined to a partner by a shock that is sonic at both ends.

    It moves at the speed of `family` at the state, and of `partner_family` at the partner; `None`
    means each in turn. A composite curve folds here. Contacts of a linearly degenerate family fill
    a region, and give no arc.
    """
    plane = plane_of(system, args, **options)
    wanted = list(product(plane.families(family), plane.families(partner_family, "partner_family")))
    pairs = list(product(plane.families(None), repeat=2))
    bases, shocks = plane.once(_search_everywhere)
    sonic = [
        np.r_[shocks.sonic(shocks.base_speeds[:, i]), shocks.sonic(shocks.far_speeds[:, j])]
        for i, j in pairs
    ]
    curves = [Curve(plane, _on_double_contact, np.array(pair)) for pair in pairs]
    found = trace_families(curves, [_seeds(bases, shocks, index) for index in sonic])
    arcs = []
    for (i, j), lines in zip(pairs, found, strict=True):
        for base, far in (_ends(plane, line) for line in lines):
            arcs.append(_arc(plane, "double contact", base, far, i, base, partner_family=j))
    return plane.locus(
        "double contact", (a for a in arcs if (a.family, a.partner_family) in wanted)
    )


def secondary_bifurcation(
    system: System, family: int | None = None, args: Args = None, **options: Unpack[PlaneOptions]
) -> Locus:
    """The states whose Hugoniot locus crosses itself, at the partner.

    There the shock moves at the speed of `family`, whose left eigenvector is orthogonal to the
    jump in `G`. If every state's locus has a crossing, as in polymer flooding, there is no arc.
    """
    plane = plane_of(system, args, **options)
    wanted, families = plane.families(family), plane.families(None)
    bases, shocks = plane.once(_search_everywhere)
    curves = [Curve(plane, _on_bifurcation, np.asarray(k)) for k in families]
    seeds = [_seeds(bases, shocks, shocks.sonic(shocks.far_speeds[:, k])) for k in families]
    arcs = []
    for k, lines in zip(families, trace_families(curves, seeds), strict=True):
        for base, far in (_ends(plane, line) for line in lines):
            arcs.append(_arc(plane, "secondary bifurcation", base, far, k, far))
    return plane.locus("secondary bifurcation", (arc for arc in arcs if arc.family in wanted))


def hysteresis(
    system: System, family: int | None = None, args: Args = None, **options: Unpack[PlaneOptions]
) -> Locus:
    """The states joined to a partner on a family's inflection locus by a shock that is sonic there.

    Two sonic points on the Hugoniot locus of a state merge as it crosses this curve.
    """
    plane = plane_of(system, args, **options)
    wanted = plane.families(family)
    bases = _spread([line for k in plane.families(None) for line in plane.once(inflections, k)])
    arcs = _extend(plane, "hysteresis", bases, True, _on_hysteresis)
    return plane.locus("hysteresis", (arc for arc in arcs if arc.family in wanted))


def boundary_extension(
    system: System,
    family: int | None = None,
    args: Args = None,
    *,
    sonic_on_curve: bool = False,
    **options: Unpack[PlaneOptions],
) -> Locus:
    """The `extension` of the edges of the domain, with partners that lie on them exactly."""
    plane = plane_of(system, args, **options)
    wanted = plane.families(family)
    if system.domain is None:
        raise ValueError("The system has no `domain`, so there is no boundary to extend.")
    arcs: list[Arc] = []
    for edge in range(plane.grid.margins.shape[-1]):
        bases = _spread([line for index, line in plane.once(edges) if index == edge])
        arcs += _extend(
            plane, "boundary extension", bases, sonic_on_curve, _on_edge, np.asarray(edge)
        )
    return plane.locus("boundary extension", (arc for arc in arcs if arc.family in wanted))


def extension(
    system: System,
    curve: Any,
    family: int | None = None,
    args: Args = None,
    *,
    sonic_on_curve: bool = False,
    **options: Unpack[PlaneOptions],
) -> Locus:
    """The states that a sonic shock joins to a partner on `curve`.

    Arguments:
        curve: a `Locus`, an `Arc`, or states of shape `(k, n)`, which are joined by straight
            chords. A row of NaN is a gap.
        family: the family at whose speed the shock moves. `None` means each in turn.
        sonic_on_curve: whether that is its speed at the partner, rather than at the state. The
            composite curve of a fan is part of the fan's extension with `sonic_on_curve=True`.
    """
    lines = _polylines(curve)
    if lines and options.get("at") is None:
        options["at"] = lines[0][0]
    plane = plane_of(system, args, **options)
    wanted = plane.families(family)
    arcs: list[Arc] = []
    for states in lines:
        if states.shape[1] != plane.law.size:
            raise ValueError(f"`curve` must have shape (k, {plane.law.size}), not {states.shape}.")
        path = _Path.through(states / np.asarray(plane.law.scale))
        along = np.linspace(0, path.length, min(int(path.length / plane.step / 2), 500) + 3)[1:-1]
        arcs += _extend(plane, "extension", along[:, None], sonic_on_curve, _on_path, path)
    return plane.locus("extension", (arc for arc in arcs if arc.family in wanted))


class _Sonic(NamedTuple):
    """Which characteristic speed a shock has."""

    family: Index
    at_base: Flag


class _Path(NamedTuple):
    """A polyline by arclength, padded to a power of two so that few lengths compile."""

    along: Any
    X: Any
    length: Any

    @classmethod
    def through(cls, X: np.ndarray) -> "_Path":
        X = X[np.r_[True, chord_lengths(X) > 0]]
        along = np.r_[0.0, np.cumsum(chord_lengths(X))]
        padding = max(1024, 2 ** len(X).bit_length()) - len(X)
        beyond = np.r_[along, along[-1] + 1 + np.arange(padding)]
        return cls(beyond, np.pad(X, ((0, padding), (0, 0)), "edge"), np.asarray(along[-1]))

    def sample(self, distances: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(distances, self.along, column) for column in self.X.T], axis=-1)

    def at(self, distance: Array) -> State:
        """One traced point. The end chords run on, so that Newton's method can step past them."""
        k = jnp.asarray(0)
        for bit in reversed(range(len(self.along).bit_length() - 1)):
            ahead = dense.pick(self.along, k + 2**bit)
            k = k + 2**bit * ((ahead <= distance) & (ahead < self.length))
        (start, stop), (X, Y) = (lax.dynamic_slice_in_dim(a, k, 2) for a in (self.along, self.X))
        return X + (Y - X) * (distance - start) / (stop - start)


def _polylines(curve: Any) -> list[np.ndarray]:
    if isinstance(curve, Locus | Arc):
        lines = [arc.states for arc in (curve if isinstance(curve, Locus) else [curve])]
        return [line for line in lines if len(line) > 1]
    message = "`curve` must be a Locus, an Arc, or two or more states in an array of shape (k, n)."
    try:
        states = np.array(curve, float)
    except (TypeError, ValueError) as error:
        raise TypeError(message) from error
    if states.ndim != 2:
        raise ValueError(message)
    ends = np.flatnonzero(np.diff(np.isfinite(states).all(axis=1), prepend=False, append=False))
    lines = [states[start:stop] for start, stop in ends.reshape(-1, 2)]
    if not (lines := [line for line in lines if np.any(line != line[0])]):
        raise ValueError(message)
    return lines


def _sonic_shock(chart: Chart, sonic: _Sonic, X: State, far: Array) -> tuple[Array, Array]:
    """The residual and margins of a shock from `X` that moves at a characteristic speed."""
    Y = chart.lift(far)
    wave = characteristic(chart.law, jnp.where(sonic.at_base, X, Y), sonic.family)
    residual, strong = jump(chart, X, Y, wave.speed)
    margins = jnp.stack([strong, simple(chart, wave, sonic.family)])
    return residual, jnp.concatenate([chart.margins(far), margins])


def _both(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    return jnp.append(first[0], second[0]), jnp.append(first[1], second[1])


def _on_double_contact(chart: Chart, families: Array, z: Array) -> tuple[Array, Array]:
    X, Y = chart.lift(z[:2]), chart.lift(z[2:])
    here, there = (characteristic(chart.law, end, families[k]) for k, end in enumerate((X, Y)))
    also_sonic = (here.speed - there.speed) / chart.speed
    margins = jnp.append(chart.margins(z[:2]), simple(chart, there, families[1]))
    shock = _sonic_shock(chart, _Sonic(families[0], jnp.asarray(True)), X, z[2:])
    return _both(shock, (also_sonic, margins))


def _on_bifurcation(chart: Chart, family: Index, z: Array) -> tuple[Array, Array]:
    law, X = chart.law, chart.lift(z[:2])
    at = pencil(law, chart.lift(z[2:]))
    # In the variables of the deflated matrix, whose left eigenvectors are those of the pencil.
    change = dense.solve(evolution_matrix(law, at), at.G - law.accumulation(X))
    change = jnp.stack([change[i] for i in split_variables(law.system, law.size)[0]])
    left = eigen.eigenpair(deflate(law, at)[0].T, family).vector
    shock = _sonic_shock(chart, _Sonic(family, jnp.asarray(False)), X, z[2:])
    return _both(shock, (dense.dot(left, dense.unit(change)), chart.margins(z[:2])))


def _on_hysteresis(chart: Chart, given: tuple[_Sonic, None], z: Array) -> tuple[Array, Array]:
    shock = _sonic_shock(chart, given[0], chart.lift(z[:2]), z[2:])
    return _both(shock, on_inflection(chart, given[0].family, z[:2]))


def _on_edge(chart: Chart, given: tuple[_Sonic, Index], z: Array) -> tuple[Array, Array]:
    shock = _sonic_shock(chart, given[0], chart.lift(z[:2]), z[2:])
    return _both(shock, on_edge(chart, given[1], z[:2]))


def _on_path(chart: Chart, given: tuple[_Sonic, _Path], z: Array) -> tuple[Array, Array]:
    sonic, path = given
    residual, margins = _sonic_shock(chart, sonic, path.at(z[0]), z[1:])
    return residual, jnp.append(margins, jnp.stack([z[0], path.length - z[0]]))


def _search_everywhere(plane: Plane) -> tuple[np.ndarray, Shocks]:
    # Offset differently in the two variables, so that no base lies on a line of symmetry.
    coarse, fine = np.zeros((2, *plane.inside.shape), bool)
    coarse[1::_BASE_STRIDE, 3::_BASE_STRIDE] = fine[1::2, ::2] = True
    # Arcs are short and crowded where two speeds are close for their size.
    speeds = plane.grid.speeds[plane.inside]
    sizes = np.abs(speeds).max(axis=1) + dense.TINY
    gaps = np.diff(speeds, axis=1).min(axis=1, initial=np.inf) / sizes
    crowded = gaps < np.quantile(gaps, _CROWDED_SHARE, method="lower")
    bases = plane.points[plane.inside][coarse[plane.inside] | (fine[plane.inside] & crowded)]
    return bases, search(plane, plane.chart.lift(bases))


def _spread(lines: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty((0, 2)), *(line[1::_CURVE_STRIDE] for line in lines)])


def _seeds(bases: np.ndarray, shocks: Shocks, index: np.ndarray) -> np.ndarray:
    far = (shocks.far[index] + shocks.far[index + 1]) / 2
    return np.hstack([bases[shocks.base[index]], far])


def _ends(plane: Plane, line: np.ndarray, path: _Path | None = None) -> tuple[np.ndarray, ...]:
    """The law's coordinates of the base states and of the far ends."""
    base, far = line[:, : -plane.law.size], line[:, -plane.law.size :]
    X = plane.chart.lift(base) if path is None else path.sample(base[:, 0])
    return X, plane.chart.lift(far)


def _extend(
    plane: Plane,
    kind: str,
    bases: np.ndarray,
    sonic_at_base: bool,
    equations: Callable,
    curve: Any = None,
) -> Iterator[Arc]:
    """The arcs of far ends, seeded from the sonic points on the Hugoniot loci of `bases`."""
    path = curve if isinstance(curve, _Path) else None
    X = plane.chart.lift(bases) if path is None else path.sample(bases[:, 0])
    shocks = search(plane, X)
    at_base = np.asarray(bool(sonic_at_base))
    sonics = [_Sonic(np.asarray(k), at_base) for k in plane.families(None)]  # type: ignore[arg-type]
    speeds = shocks.base_speeds if at_base else shocks.far_speeds
    seeds = [_seeds(bases, shocks, shocks.sonic(speeds[:, sonic.family])) for sonic in sonics]
    found = trace_families([Curve(plane, equations, (sonic, curve)) for sonic in sonics], seeds)
    for sonic, lines in zip(sonics, found, strict=True):
        for base, far in (_ends(plane, line, path) for line in lines):
            # Chords that cut the corners of an inflection locus have feeble extensions beside them.
            if np.linalg.norm(far - base, axis=1).max() > SHORTEST_ARC:
                sonic_end = base if sonic.at_base else far
                yield _arc(plane, kind, far, base, int(sonic.family), sonic_end)


def _arc(
    plane: Plane,
    kind: str,
    X: np.ndarray,
    partners: np.ndarray,
    family: int,
    sonic_end: np.ndarray,
    partner_family: int | None = None,
) -> Arc:
    scale, speeds = np.asarray(plane.law.scale), plane.survey(sonic_end).speeds[:, family]
    return Arc(scale * X, kind, family, speeds, scale * partners, partner_family)
