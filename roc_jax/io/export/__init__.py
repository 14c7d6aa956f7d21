"""Pulses for other programs, with one file for each."""

from .openqasm import to_openqasm
from .pulse_csv import write_pulse
from .qutip import to_qutip

__all__ = ["to_openqasm", "to_qutip", "write_pulse"]
