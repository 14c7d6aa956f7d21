"""Where the starts of a search begin, with one strategy to a file."""

from .base import AbstractStart, Starts
from .choice import starts_of

__all__ = ["AbstractStart", "Starts", "starts_of"]
