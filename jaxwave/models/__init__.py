"""Ready systems. Each function here returns a `jaxwave.System` with named, validated parameters.

A parameter can be set in the call, `corey(alpha=2.0)`, or passed to a solver in `args`,
`{"alpha": 2.0}`, where it can be batched and differentiated. Neither compiles anything again.
"""

from ._classical import elasticity as elasticity
from ._classical import langmuir as langmuir
from ._classical import quadratic as quadratic
from ._classical import shallow_water as shallow_water
from ._classical import traffic as traffic
from ._gases import euler as euler
from ._gases import general_gas as general_gas
from ._gases import jwl as jwl
from ._gases import mhd as mhd
from ._gases import relativistic as relativistic
from ._gases import van_der_waals as van_der_waals
from ._icdow import icdow as icdow
from ._porous import buckley_leverett as buckley_leverett
from ._porous import corey as corey
from ._porous import polymer as polymer
