"""What every function of `jaxwave.loci` returns."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._system import System
from .._types import Args


@dataclass(frozen=True, eq=False)
class Arc:
    """An ordered polyline of one kind. A closed curve repeats its first state.

    Attributes:
        states: shape `(k, n)`, whole states even on a slice. An isolated point has `k = 1`.
        kind: the name of the locus, or the class of the arc for `coincidence` and `hugoniot`.
        family: the family that the defining condition speaks of, 0 for the slowest, or `None`.
        speeds: shape `(k,)`, the characteristic speed or the shock speed at each state.
        partners: shape `(k, n)`, the state at the other end of each shock, or `None`.
        partner_family: for a double contact, the family that is sonic at the partner.
    """

    states: np.ndarray
    kind: str
    family: int | None = None
    speeds: np.ndarray | None = None
    partners: np.ndarray | None = None
    partner_family: int | None = None

    def __repr__(self) -> str:
        def short(state: np.ndarray) -> str:
            return f"({', '.join(f'{value:.6g}' for value in state)})"

        families = [str(f) for f in (self.family, self.partner_family) if f is not None]
        title = self.kind + (f", family {' and '.join(families)}" if families else "")
        first, last = short(self.states[0]), short(self.states[-1])
        if len(self.states) == 1:
            return f"<{title}: the point {first}>"
        return f"<{title}: {len(self.states)} states from {first} to {last}>"


@dataclass(frozen=True, eq=False)
class Locus:
    """A sequence of `Arc`: iterate over it, index it, or hand it to `jaxwave.plot.state_space`.

    Attributes:
        name: such as `"inflection"`.
        arcs: empty if the locus does not meet the plane.
        system: the system that it belongs to.
        args: its parameters.
        axes: the indices of the two variables that span the plane.
    """

    name: str
    arcs: tuple[Arc, ...]
    system: System
    args: Args
    axes: tuple[int, int]

    @property
    def states(self) -> np.ndarray:
        """The states of all arcs in one array of shape `(k, n)`."""
        none = np.empty((0, len(self.system.variables or self.axes)))
        return np.concatenate([arc.states for arc in self.arcs] or [none])

    def __iter__(self) -> Iterator[Arc]:
        return iter(self.arcs)

    def __len__(self) -> int:
        return len(self.arcs)

    def __getitem__(self, index: int) -> Arc:
        return self.arcs[index]

    def __repr__(self) -> str:
        count = f"{len(self)} arc{'' if len(self) == 1 else 's'}"
        return "\n  ".join([f"Locus({self.name}, {count})", *map(repr, self.arcs)])
