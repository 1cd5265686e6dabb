"""Speeds along a wave curve."""

import equinox as eqx
import jax
import numpy as np
from matplotlib.axes import Axes

from .._characteristics.pencil import Law, speeds
from .._curves.curve import Curve, Piece
from .._system import System, as_args, as_state, without_defaults
from .._types import Args
from ..loci._slice import variable_index
from . import _style as style
from ._waves import require_drawable


@eqx.filter_jit
def _speeds(law: Law, X: jax.Array) -> jax.Array:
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
    states = np.asarray(curve.states)
    scale = np.nanmax(np.abs(np.vstack([start, states])), axis=0)
    scale[scale == 0] = 1.0
    law = Law(without_defaults(system), as_args(system, args), scale)
    characteristic = np.asarray(_speeds(law, np.where(np.isnan(states), start, states) / scale))
    ax = ax or style.new_axes(5.0, 3.4)[0]
    xs = _lengths(start, pieces) if index is None else [p.states[:, index] for p in pieces]
    for piece, x in zip(pieces, xs, strict=True):
        ax.plot(x, piece.speeds, zorder=3, **style.wave_style(piece.kind.name, 2.0))
    for family, values in enumerate(characteristic.T):
        dashes = style.FAMILY_DASHES[family % len(style.FAMILY_DASHES)]
        look = {"color": style.GREY, "lw": 0.9, "ls": dashes, "label": rf"$\lambda_{{{family}}}$"}
        for first, x in zip(np.asarray(curve.segments.start), xs, strict=False):
            ax.plot(x, values[first : first + len(x)], **look)  # type: ignore[arg-type]
    ax.axvline(0.0 if index is None else start[index], color="#DDDDDD", lw=0.8, zorder=0)
    name = "length along the curve" if index is None else system.names(start.size)[index]
    ax.set(xlabel=style.symbol(name), ylabel="speed")
    style.legend(ax)
    return ax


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
