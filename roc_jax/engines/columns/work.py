"""Estimates of a gradient's time, in microseconds on one core of the benchmarks' machine."""

# The stages of the shortest scheme.
_FEWEST_STAGES = 6


def of_stage(blocks: int, size: int, columns: int, products: int) -> float:
    """A stage with some products of an n × n matrix and all sets' columns, in each block."""
    return products * (1.5 + blocks * size * (size * (columns + 2) / 4000 + columns / 150))


def at_least(size: int, columns: int) -> float:
    """Return a step's time if the levels fall into two sectors, each of two halves."""
    return _FEWEST_STAGES * of_stage(4, size // 4, max(1, columns // 2), 2)
