"""Built-in devices, and standard pulses to compare with."""

from .ion_ms import ion_ms
from .transmon_cz import transmon_cz

__all__ = ["ion_ms", "transmon_cz"]
