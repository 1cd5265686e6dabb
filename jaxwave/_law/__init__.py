"""All that the package learns of a user's functions. No other module reads their trace.

Inside a kernel a `StandIn` takes the place of the system. It shows the `Outline` of the law, and
reaches its values and derivatives by calls, so that all laws of one outline share the kernel.
"""

from .algebraic import check_algebraic as check_algebraic
from .stand_in import Bound as Bound
from .stand_in import StandIn as StandIn
from .stand_in import stand_in_for as stand_in_for
from .traced import TracedLaw as TracedLaw
from .traced import table_rows as table_rows
from .traced import trace_law as trace_law
