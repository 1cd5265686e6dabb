"""Speeds along a wave curve."""

import equinox as eqx
import jax
import numpy as np
from matplotlib.axes import Axes

from .._characteristics.pencil import Law, speeds
from .._curves.curve import Curve, CurveKind, Piece
from .._system import System, as_args, as_state, without_defaults
from .._types import Args
from ..loci._slice import variable_index
from . import _style as style
from ._waves import require_drawable

# A straight fan takes long steps however its speed bends, so each is drawn in this many parts.
_PARTS = 4


@eqx.filter_jit
def _speeds(law: Law, X: jax.Array | np.ndarray) -> jax.Array:
    return jax.vmap(lambda X: speeds(law, X).real)(X)


def wave_speeds(
    system: System,
    curve: Curve,
    args: Args = None,
    *,
    against: int | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The speed of the last wave along a curve, among the characteristic speeds of its states.

    Fans lie on a characteristic speed, and a shock is sonic where it meets one.

    Arguments:
        curve: from `wave_curve`, `rarefaction`, `hugoniot` or `composite`, with the same `args`.
        against: the name or index of a variable for the horizontal axis. The default is the length
            along the curve from its start, with every second branch drawn to the left.
    """
    if not isinstance(curve, Curve):
        raise TypeError(f"Expected a curve, as from `wave_curve`, not {type(curve).__name__}.")
    if not (pieces := curve.pieces()):
        require_drawable(curve.result, "curve")
    start = np.asarray(as_state(system, curve.start, "curve.start"))
    index = None if against is None else variable_index(system, start.size, against)
    pieces = [p._replace(states=_finer(p.states), speeds=_finer(p.speeds)) for p in pieces]
    characteristic = _along(system, args, pieces, _PARTS * len(curve.states))
    ax = ax or style.new_axes(5.0, 3.4)[0]
    xs = _lengths(start, pieces) if index is None else [p.states[:, index] for p in pieces]
    for piece, x, values in zip(pieces, xs, characteristic, strict=True):
        own = values[:, piece.family] if piece.kind == CurveKind.fan else piece.speeds
        ax.plot(x, own, zorder=3, **style.wave_style(piece.kind.name, 2.0))
    for family in range(characteristic[0].shape[1]):
        dashes = style.FAMILY_DASHES[family % len(style.FAMILY_DASHES)]
        look = {"color": style.GREY, "lw": 0.9, "ls": dashes, "label": rf"$\lambda_{{{family}}}$"}
        for x, values in zip(xs, characteristic, strict=True):
            ax.plot(x, values[:, family], **look)  # type: ignore[arg-type]
    ax.axvline(0.0 if index is None else start[index], color="#DDDDDD", lw=0.8, zorder=0)
    name = "length along the curve" if index is None else system.names(start.size)[index]
    ax.set(xlabel=style.symbol(name), ylabel="speed")
    style.legend(ax)
    return ax


def _finer(values: np.ndarray) -> np.ndarray:
    between = np.linspace(values[:-1], values[1:], _PARTS, endpoint=False, axis=1)
    return np.concatenate([*between, values[-1:]])


def _along(system: System, args: Args, pieces: list[Piece], room: int) -> list[np.ndarray]:
    """The characteristic speeds on each piece. Padding to `room` states spares a compilation."""
    states = np.concatenate([piece.states for piece in pieces])
    scale = np.abs(states).max(axis=0)
    scale[scale == 0] = 1.0
    law = Law(without_defaults(system), as_args(system, args), scale)
    values = np.asarray(_speeds(law, np.resize(states / scale, (room, scale.size))))
    return np.split(values, np.cumsum([len(piece.states) for piece in pieces]))[:-1]


def _lengths(start: np.ndarray, pieces: list[Piece]) -> list[np.ndarray]:
    """The length from the start to each point, negative on every second branch."""
    reached: dict[int, tuple[float, np.ndarray]] = {}
    lengths = []
    for piece in pieces:
        length, last = reached.get(piece.branch, (0.0, start))
        chords = np.linalg.norm(np.diff(piece.states, axis=0, prepend=last[None]), axis=1)
        reached[piece.branch] = length + chords.sum(), piece.states[-1]
        lengths.append((length + np.cumsum(chords)) * (-1) ** piece.branch)
    return lengths
