"""Estimates of a gradient's time per step, in microseconds on one core of the benchmarks' machine.

They only choose between ways that give the same result, so a factor of 1.5 does little harm.
"""

from collections.abc import Sequence

Shape = tuple[int, ...]


def _product(shape: Shape, columns: int) -> float:
    """A complex product of an n × n matrix with `columns` columns, in each block."""
    blocks, size, _ = shape
    overhead = 0.3 * min(1, size / 12) ** 2
    return blocks * (overhead + size**2 * (columns + 2) / 2400)


def with_eigenbases(
    shape: Shape, columns: int, moment_counts: Sequence[int], nodes: int, inside: int
) -> float:
    blocks, size, _ = shape
    whole, narrow = (0.3 * blocks + _product(shape, each) for each in (size, columns))
    diagonalising = blocks * (0.7 + 0.16 * size**2 + 2e-4 * size**3)
    moments = sum(5 * whole + count * 8 * narrow for count in moment_counts if count)
    single = 8 * whole + inside * (6 * whole + 6 * _product(shape, nodes)) if nodes else 0
    return diagonalising + 8 * whole + moments + single


def with_table(shape: Shape, columns: int, moments: int, controls: int) -> tuple[float, float]:
    """Return the time that does not depend on the table's size, and that of each basis function."""
    blocks, size, _ = shape
    fixed = 3 * _product(shape, size) + 6 * moments * _product(shape, columns)
    entries = blocks * size**2 * (2 + 0.6 * moments)
    return fixed, 1e-4 * entries + 2e-3 * controls


def with_series(shape: Shape, products: int, moments: int) -> float:
    return (3 * products + 20 * moments) * _product(shape, shape[-1])
