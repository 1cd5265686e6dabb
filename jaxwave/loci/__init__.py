"""The curves in state space at which the structure of waves changes.

Each function takes a system of two variables, or a slice of a larger one (see `PlaneOptions`), and
returns a `Locus` of NumPy polylines. The number of arcs depends on the data, so they compile what
they need themselves and do not run under `jit`.
"""

from ._boundary import boundary as boundary
from ._coincidence import coincidence as coincidence
from ._hugoniot import hugoniot as hugoniot
from ._inflection import inflection as inflection
from ._locus import Arc as Arc
from ._locus import Locus as Locus
from ._pairs import boundary_extension as boundary_extension
from ._pairs import double_contact as double_contact
from ._pairs import extension as extension
from ._pairs import hysteresis as hysteresis
from ._pairs import secondary_bifurcation as secondary_bifurcation
from ._plane import PlaneOptions as PlaneOptions
