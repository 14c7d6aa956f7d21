"""The default: the fast engine that suits the task.

A step costs the dense engine about d³, and the column engine d² k for each set of columns
(docs/architecture.md, "Engines").
"""

import contextlib

from .columns.engine import ColumnEngine, Unsuited
from .dense.engine import DenseEngine
from .dense.table import ChebyshevTable
from .open.engine import OpenEngine
from .spin import plan_spins
from .task import AbstractEngine, AbstractPlan, Purpose, Reach, Task

# Dimensions. Carriers rule out the dense engine's table, so that it loses its lead sooner.
_LARGEST_ALWAYS_DENSE = 32
_LARGEST_ALWAYS_DENSE_WITH_CARRIERS = 16
_LARGEST_TABLE = 128
_LARGEST_DENSE_FALLBACK = 256
# The column engine fits each spectrum by exponentials, and a line is promised to 1 %.
_LARGEST_FIT_ERROR = 5e-3


class FastEngine(AbstractEngine):
    """Takes the `ColumnEngine` for a large system with few inputs, and else the `DenseEngine`.

    At middling sizes the dense engine is still the faster one, if its steps fit into a table.
    Jumps, and an `Observable` under noise that changes in time, go to the open engine.
    """

    def plan(self, task: Task, reach: Reach, purpose: Purpose = Purpose.SCORE) -> AbstractPlan:
        if not task.is_open and (spins := plan_spins(task, reach)):
            return spins
        if task.is_open:
            return OpenEngine().plan(task, reach, purpose)
        dimension, inputs = task.inputs.shape
        carriers = bool(task.fastest_carrier)
        always_dense = _LARGEST_ALWAYS_DENSE_WITH_CARRIERS if carriers else _LARGEST_ALWAYS_DENSE
        has_many_inputs = 4 * inputs > dimension
        if dimension <= always_dense or has_many_inputs:
            return DenseEngine().plan(task, reach, purpose)
        if dimension <= _LARGEST_TABLE and not carriers:
            with contextlib.suppress(ValueError):  # The column engine may take what this refuses.
                dense = DenseEngine().plan(task, reach, purpose)
                if isinstance(dense.stepper, ChebyshevTable):
                    return dense
        with contextlib.suppress(Unsuited):
            plan = ColumnEngine().plan(task, reach, purpose)
            fits_well = max(plan.fit_errors, default=0) <= _LARGEST_FIT_ERROR
            if fits_well or dimension > _LARGEST_DENSE_FALLBACK:
                return plan
        return DenseEngine().plan(task, reach, purpose)
