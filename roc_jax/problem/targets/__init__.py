"""Targets: what a pulse is meant to do."""

from .base import AbstractTarget
from .gates import BesideSpectators, Gate, Memory
from .sampled import SampledTarget
from .sensing import Sensing
from .transfer import StateTransfer

__all__ = [
    "AbstractTarget",
    "BesideSpectators",
    "Gate",
    "Memory",
    "SampledTarget",
    "Sensing",
    "StateTransfer",
]
