"""Pulses for other programs, with one file for each."""

from .openqasm import to_openqasm
from .qutip import to_qutip

__all__ = ["to_openqasm", "to_qutip"]
