"""The default: the fast engine that suits the task."""

from .columns import ColumnEngine, Unsuited
from .dense import DenseEngine
from .task import AbstractEngine, AbstractPlan, Reach, Task

_LARGEST_FIT_ERROR = 5e-3


class FastEngine(AbstractEngine):
    """Takes the `ColumnEngine` for a large system with few inputs, and else the `DenseEngine`."""

    def plan(self, task: Task, reach: Reach, purpose: str = "score") -> AbstractPlan:
        dimension, inputs = task.inputs.shape
        if dimension > (16 if task.fastest_carrier else 32) and 4 * inputs <= dimension:
            try:
                plan = ColumnEngine().plan(task, reach, purpose)
                if max(plan.fit_errors, default=0) <= _LARGEST_FIT_ERROR or dimension > 256:
                    return plan
            except Unsuited:
                pass
        return DenseEngine().plan(task, reach, purpose)
