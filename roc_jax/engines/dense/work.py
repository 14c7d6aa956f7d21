"""Estimates of a gradient's time per step, in microseconds on one core of the benchmarks' machine.

They only choose between ways that give the same result, so a factor of 1.5 does little harm.
"""

from .spectral.piece import Piece
from .stack import LARGEST_ELEMENTWISE

Shape = tuple[int, ...]


def _product(shape: Shape, columns: int) -> float:
    """A complex product of an n × n matrix with `columns` columns, in each block."""
    blocks, size, _ = shape
    overhead = 0.3 * min(1, size / 12) ** 2
    return blocks * (overhead + size**2 * (columns + 2) / 2400)


def with_eigenbases(shape: Shape, columns: int, piece: Piece | None = None) -> float:
    """Without a `piece`, return the time without noise."""
    blocks, size, _ = shape

    def product(columns: float) -> float:
        """In real arithmetic, with the elementwise work that goes with it."""
        return blocks * (0.15 + size * columns * (size + 14) / 4400)

    whole, narrow = product(size), product(columns)
    time = blocks * (0.7 + 0.15 * size**2 + 5e-4 * size**3) + 5 * whole + 2 * narrow
    if piece is None or piece.is_noiseless:
        return time
    rows = whole if piece.is_whole else narrow
    operators = len(piece.operators.is_driven) if piece.operators else 0
    by_step = len(piece.moments) - piece.summed_count
    time += (5 + 4 * operators) * whole + len(piece.moments) * (3 * whole + 4 * rows)
    time += 3 * by_step * rows + 3 * len(piece.rule) * product(len(piece.nodes.times))
    if single := piece.single_integrals:
        time += 8 * whole + len(single.inside) * (3 * whole + 3 * product(len(single.nodes.times)))
    return time


def with_table(shape: Shape, columns: int, moments: int, controls: int) -> tuple[float, float]:
    """Return the time that does not depend on the table's size, and that of each basis function."""
    blocks, size, _ = shape
    fixed = 3 * _product(shape, size) + 6 * moments * _product(shape, columns)
    if size > LARGEST_ELEMENTWISE:  # Each product then transposes its factors first.
        fixed *= 1.3
    entries = blocks * size**2 * (2 + 0.6 * moments)
    return fixed, 1e-4 * entries + 2e-3 * controls


def with_series(shape: Shape, products: int, moments: int) -> float:
    return (3 * products + 20 * moments) * _product(shape, shape[-1])
