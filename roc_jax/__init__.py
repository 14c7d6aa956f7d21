"""Control pulses for quantum gates that withstand several noises at once.

Importing the package turns on JAX's 64-bit mode, unless `JAX_ENABLE_X64` is set.
"""

import os as _os

import jax as _jax

from .analysis.budget import Budget, budget
from .analysis.verify import DisagreementWarning, Verification, verify
from .search.optimize import optimize
from .search.optimizers import LBFGS
from .search.executors import Threads, Devices, Dask
from .search.strategies import Halving, Stop, LambdaSchedule
from .cost.objectives import Infidelity, PaperObjective, cost
from .engines.columns import ColumnEngine
from .engines.dense import DenseEngine
from .engines.reference import ReferenceEngine
from .spec.limits import AbstractLimit, Bandwidth, MaxStep, Modulus, ZeroEnds
from .spec.line import AbstractResponse, GaussianResponse, Line, LowPass, StepResponse
from .spec.noise import ControlGain, Correlated, HigherOrder, Joint, Lindblad, Static
from .spec.problem import AbstractProposal, Problem, Truncation
from .spec.pulse import Pulse
from .spec.shapes import AbstractShape, CustomShape, Fourier, PhaseOnly, Smooth, Spline, Steps
from .spec.spectra import AbstractSpectrum, Exponentials, Lorentzian, PowerLaw, White
from .spec.spectrum_table import SpectrumTable
from .spec.system import Carrier, Control, System
from .spec.targets import AbstractTarget, BesideSpectators, Gate, Memory, Sensing, StateTransfer

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from . import models
