"""The default: the fast engine that suits the task."""

import contextlib

from .columns.engine import ColumnEngine, Unsuited
from .dense.engine import DenseEngine
from .dense.table import ChebyshevTable
from .task import AbstractEngine, AbstractPlan, Purpose, Reach, Task

LARGEST_ALWAYS_DENSE = 32
_LARGEST_TABLE = 128
_LARGEST_FIT_ERROR = 5e-3


class FastEngine(AbstractEngine):
    """Takes the `ColumnEngine` for a large system with few inputs, and else the `DenseEngine`.

    At middling sizes the dense engine is still the faster one, if its steps fit into a table.
    """

    def plan(self, task: Task, reach: Reach, purpose: Purpose = Purpose.SCORE) -> AbstractPlan:
        dimension, inputs = task.inputs.shape
        carriers = bool(task.fastest_carrier)
        if dimension <= (16 if carriers else LARGEST_ALWAYS_DENSE) or 4 * inputs > dimension:
            return DenseEngine().plan(task, reach, purpose)
        if dimension <= _LARGEST_TABLE and not carriers:
            with contextlib.suppress(ValueError):
                dense = DenseEngine().plan(task, reach, purpose)
                if isinstance(dense.steps, ChebyshevTable):
                    return dense
        with contextlib.suppress(Unsuited):
            plan = ColumnEngine().plan(task, reach, purpose)
            if max(plan.fit_errors, default=0) <= _LARGEST_FIT_ERROR or dimension > 256:
                return plan
        return DenseEngine().plan(task, reach, purpose)
