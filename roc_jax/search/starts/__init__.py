"""Where the starts of a search begin, with one strategy to a file."""

from .base import AbstractStart, Starts
from .bred import BredStart
from .choice import starts_of

__all__ = ["AbstractStart", "BredStart", "Starts", "starts_of"]
