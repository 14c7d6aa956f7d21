"""The choice between the open engine's three plans (docs/method.md, "The open engine")."""

from ...problem.size import installed_memory
from ..task import AbstractEngine, AbstractPlan, Purpose, Reach, Task
from . import kets, matrix_free, superoperators
from .density import reachable_elements
from .noises import fits_of
from .subspaces import surviving_states


class OpenEngine(AbstractEngine):
    """Takes kets if the jumps only lose population, and else the cheaper way to a density matrix.

    Superoperators cost the sixth power of the dimension, but only the logarithm of a step's angle.
    Without them, the cost goes with the cube of the dimension, and with the angle itself.
    """

    def plan(self, task: Task, reach: Reach, purpose: Purpose = Purpose.SCORE) -> AbstractPlan:
        fits = fits_of(task, reach)
        survivors = surviving_states(task)
        if survivors is not None:
            return kets.plan(task, reach, purpose, fits, survivors)
        reachable = reachable_elements(task)
        with_matrices = superoperators.effort(task, reach, purpose, fits, reachable)
        without = matrix_free.effort(task, reach, purpose, fits, reachable)
        memory = installed_memory()
        if max(with_matrices.memory, without.memory) > memory:
            takes_matrices = with_matrices.memory < without.memory
        else:
            takes_matrices = with_matrices.operations < without.operations
        plan = superoperators.plan if takes_matrices else matrix_free.plan
        return plan(task, reach, purpose, fits, reachable)
