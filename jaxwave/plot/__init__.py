"""Figures, on matplotlib. Each function draws on the axes `ax`, or on new ones, and returns them.

Nothing is shown or saved: use `plt.show()` or `ax.figure.savefig(...)`. No matplotlib setting is
changed, so fonts and sizes follow your own style.
"""

from ._frame import position as position
from ._physical import profile as profile
from ._physical import xt_diagram as xt_diagram
from ._speeds import wave_speeds as wave_speeds
from ._state_space import state_space as state_space
from ._structures import structure_map as structure_map
