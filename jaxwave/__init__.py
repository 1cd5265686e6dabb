"""Exact Riemann solutions and wave curves for any system `G(U)_t + F(U)_x = 0`."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import loci as loci
from . import models as models
from ._certificate.record import Certificate as Certificate
from ._certificate.verify import verify as verify
from ._characteristics.coincidence import CoincidenceKind as CoincidenceKind
from ._characteristics.coincidence import nearest_coincidence as nearest_coincidence
from ._characteristics.eigensystem import characteristics as characteristics
from ._characteristics.versal import jordan_chain as jordan_chain
from ._characteristics.versal import versal_deformation as versal_deformation
from ._curves.continuations import ContinuationCase as ContinuationCase
from ._curves.continuations import continuations as continuations
from ._curves.curve import Curve as Curve
from ._curves.curve import CurveEvent as CurveEvent
from ._curves.curve import CurveKind as CurveKind
from ._curves.public import composite as composite
from ._curves.public import hugoniot as hugoniot
from ._curves.public import rarefaction as rarefaction
from ._curves.public import wave_curve as wave_curve
from ._results import RESULTS as RESULTS
from ._results import SolverError as SolverError
from ._riemann.solution import Solution as Solution
from ._riemann.solve import solve as solve
from ._riemann.travelling import TravellingWave as TravellingWave
from ._riemann.travelling import travelling_wave as travelling_wave
from ._simulate.run import simulate as simulate
from ._simulate.simulation import Simulation as Simulation
from ._sweep import sweep as sweep
from ._system import System as System
from ._wave_table import WaveKind as WaveKind
from ._wave_table import Waves as Waves

if _TYPE_CHECKING:
    from . import plot as plot


def __getattr__(name: str) -> object:
    """`jaxwave.plot` is imported on first use, since matplotlib is slow to load."""
    if name == "plot":
        return _import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
