"""The stated limits of size, and the quick refusal past them."""

import os

MAX_DIMENSION = 4096
MAX_SLICES = 100_000
MAX_CONTROLS = 256
MAX_MEMBERS = 100_000
MAX_STARTS = 100_000
MAX_SAMPLES = 10_000_000


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_gigabytes(size: float) -> str:
    """Format a number of bytes."""
    return f"{size / 1e9:.3g} GB"


def check_size(size: int, limit: int, what: str, memory: float) -> None:
    """Refuse a size past its limit, with an estimate of the memory that it would need."""
    if size > limit:
        raise ValueError(
            f"{what} is {size:,}, past the limit of {limit:,}; "
            f"it would need about {in_gigabytes(memory)} of memory"
        )


def check_dimension(dimension: int, what: str) -> None:
    """Refuse an operator that is too large, before a dense copy of it is made."""
    working_copies = 20
    check_size(
        dimension, MAX_DIMENSION, f"the dimension of {what}", working_copies * 16.0 * dimension**2
    )


def installed_memory() -> float:
    """Return this machine's memory in bytes, or infinity if that is unknown."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return float("inf")


def check_memory(needed: float, what: str, advice: str) -> None:
    """Refuse work that does not fit this machine's memory."""
    if needed > (installed := installed_memory()):
        raise ValueError(
            f"{what} would need about {in_gigabytes(needed)} of memory, and this machine has "
            f"{in_gigabytes(installed)}. {advice}"
        )
