"""The command line: arguments in, files out."""

from .main import main

__all__ = ["main"]
