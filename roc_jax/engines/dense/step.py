"""What the dense engine needs of one step (docs/method.md, "One step").

With P(s) the propagator from the step's start, and Lₚ the Legendre polynomials on [0, 1],

    P = P(1),    Mₐₚ = ∫₀¹ Lₚ(s) P†(s) Eₐ P(s) ds.

`table.py` and `series.py` are two ways to get them.
"""

from typing import NamedTuple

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
