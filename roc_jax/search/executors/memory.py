"""How many starts fit into memory at once."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ...problem.size import in_gigabytes, installed_memory


def needed_by(program: jax.stages.Lowered) -> float:
    """Return the bytes that a program needs on each device, by the compiler's own count."""
    memory = program.compile().memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0.0


def starts_that_fit(wanted: int, each: float, available: float) -> int:
    """Return how many starts of `each` bytes may run at once. A fifth of the memory stays free."""
    if each > available:
        raise ValueError(
            f"one start would need about {in_gigabytes(each)} of memory, and its device has "
            f"{in_gigabytes(available)}. Use fewer slices, levels or noises."
        )
    return int(np.clip(0.8 * available / max(each, 1), 1, wanted))


def of_smallest(devices: Sequence[Any]) -> float:
    """Return the bytes of the smallest device. Virtual devices share the machine's memory."""
    shared = installed_memory() / len(devices)
    return min((device.memory_stats() or {}).get("bytes_limit", shared) for device in devices)
