"""What the dense engine needs of one step (docs/method.md, "One step").

With P(s) the propagator from the step's start, and Lₚ the Legendre polynomials on [0, 1],

    P = P(1),    Mₐₚ = ∫₀¹ Lₚ(s) P†(s) Eₐ P(s) ds.

`table.py` and `series.py` are two ways to get them. `spectral.py` goes on to the toggling frame
without forming them.
"""

import math
from typing import NamedTuple

from jaxtyping import Array, Float

from ..task import Source
from .stack import Stack


class ExpandedSource(NamedTuple):
    """A source in the symmetry blocks, and how many Legendre moments are wanted of it."""

    operators: Source
    moment_count: int


class Steps(NamedTuple):
    """P and M of each step. The leading axis of `moments` runs over p, source after source."""

    propagators: Stack
    moments: Stack


class Toggled(NamedTuple):
    """The sources in the toggling frame.

    Attributes:
        moments: The moments X of all sources. Those of a source add up over the steps to ∫ Ẽ S dt.
        at_nodes: The whole Ẽ at the nodes, for the sources of higher orders.
        single_integrals: Those of white noise and then of the averaged operators, where they are
            not left to the moments.
    """

    moments: Stack
    at_nodes: dict[int, Stack]
    single_integrals: Float[Array, " _"] | None = None


def rounded_up(count: int) -> int:
    """Return the next of 1 to 8, 10, 12, 14, 16, 20, …

    Counts are shapes. With fewer of them, a slightly changed problem mostly compiles nothing anew.
    """
    unit = 2 ** max(0, math.ceil(math.log2(max(count, 1))) - 3)
    return unit * math.ceil(count / unit)
