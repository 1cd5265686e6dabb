"""A small compiler from jaxprs to machine code, which JAX calls as a foreign function.

XLA compiles a program of many small operations slowly, and cannot call code that was compiled
apart. This compiler does both. It knows nothing of conservation laws.
"""

from .external import external_p as external_p
from .external import one_by_one as one_by_one
from .graph import Unsupported as Unsupported
from .program import Program as Program
from .program import call as call
from .program import compile_trace as compile_trace
from .program import inputs_used as inputs_used
from .program import is_available as is_available
from .program import no_collection as no_collection
from .traces import CALLS as CALLS
from .traces import called as called
from .traces import opened as opened
from .translate import lacking as lacking
