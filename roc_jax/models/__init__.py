"""Built-in devices, and standard pulses to compare with."""

from .ion_ms import ion_ms
from .qubit import qubit
from .rydberg_cz import rydberg_cz
from .textbook import bb1, corpse, cpmg, drag, square
from .transmon import transmon
from .transmon_cz import transmon_cz

__all__ = [
    "bb1",
    "corpse",
    "cpmg",
    "drag",
    "ion_ms",
    "qubit",
    "rydberg_cz",
    "square",
    "transmon",
    "transmon_cz",
]
