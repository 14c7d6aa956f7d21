"""Where the starts of a search run, with one executor to a file."""

from .base import AbstractExecutor, Runner
from .choice import default_executor
from .dask import Dask
from .devices import Devices
from .threads import Threads

__all__ = ["AbstractExecutor", "Dask", "Devices", "Runner", "Threads", "default_executor"]
