"""The executor of a search that names none."""

import jax

from .base import AbstractExecutor
from .devices import Devices
from .threads import Threads


def default_executor() -> AbstractExecutor:
    alone = jax.default_backend() == "cpu" and jax.local_device_count() == 1
    return Threads() if alone else Devices()
