"""Targets: what a pulse is meant to do."""

from .base import AbstractTarget
from .gates import AbstractGate, BesideSpectators, Gate, Memory
from .observable import Observable
from .sampled import SampledTarget
from .sensing import Sensing
from .transfer import StateTransfer

__all__ = [
    "AbstractGate",
    "AbstractTarget",
    "BesideSpectators",
    "Gate",
    "Memory",
    "Observable",
    "SampledTarget",
    "Sensing",
    "StateTransfer",
]
