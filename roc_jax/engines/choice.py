"""The default: the engine whose gradient is estimated to be the fastest (docs/architecture.md).

A plan knows its time, but may itself be slow to make. So each engine first gets a hopeful guess,
and plans only if that guess beats the best plan so far.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..problem.size import MAX_DENSE_DIMENSION, stays_sparse
from .columns import work as column_work
from .columns.engine import ColumnEngine
from .dense import work as dense_work
from .dense.engine import DenseEngine
from .open.engine import OpenEngine
from .sparse import work as sparse_work
from .sparse.engine import SparseEngine
from .spin import plan_spins
from .task import AbstractEngine, AbstractPlan, DrivenOperator, Purpose, Reach, Task

# The column engine's noiseless error is right to 1e-5 and not 1e-8. Only large systems trade that.
_LARGEST_ALWAYS_PRECISE = 32
_LARGEST_ALWAYS_PRECISE_WITH_CARRIERS = 16
# A correlated line is promised to 1 %. Where a fit by exponentials is too poor for that, the dense
# engine stands in, up to a dimension at which its time can be borne.
_LARGEST_FIT_ERROR = 5e-3
_LARGEST_DENSE_FALLBACK = 256


class FastEngine(AbstractEngine):
    """Takes the `DenseEngine`, the `SparseEngine` or the `ColumnEngine`, by their estimated work.

    An ensemble of spins ½ without noise has an engine of its own. Jumps, and an `Observable` under
    noise that changes in time, go to the open engine.
    """

    def plan(self, task: Task, reach: Reach, purpose: Purpose = Purpose.SCORE) -> AbstractPlan:
        if stays_sparse(len(task.inputs)):  # No other engine does without d × d matrices.
            if task.is_open:
                raise ValueError(
                    f"above dimension {MAX_DENSE_DIMENSION} no engine takes jumps, or an "
                    "Observable under noise that changes in time"
                )
            return SparseEngine().plan(task, reach, purpose)
        if task.is_open:
            return OpenEngine().plan(_with_dense_matrices(task), reach, purpose)
        # The spin engine works along the members, and on a single one the dense engine is faster.
        may_be_spins = len(task.inputs) == 2 and task.members > 1
        if may_be_spins and (spins := plan_spins(_with_dense_matrices(task), reach)):
            return spins
        return _fastest_plan(task, reach, purpose)


class _Candidate(NamedTuple):
    engine: AbstractEngine
    hoped_microseconds: float


def _fastest_plan(task: Task, reach: Reach, purpose: Purpose) -> AbstractPlan:
    best, time_to_beat = None, math.inf
    refusals: dict[type, ValueError] = {}
    for engine, hoped in sorted(_candidates(task), key=lambda each: each.hoped_microseconds):
        if hoped >= time_to_beat:
            break
        own_task = task if isinstance(engine, SparseEngine) else _with_dense_matrices(task)
        try:
            plan: Any = engine.plan(own_task, reach, purpose)
        except ValueError as refusal:
            refusals[type(engine)] = refusal
            continue
        fits_well = max(plan.fit_errors, default=0) <= _LARGEST_FIT_ERROR
        is_allowed = fits_well or len(task.inputs) > _LARGEST_DENSE_FALLBACK
        if is_allowed and plan.microseconds < time_to_beat:
            best, time_to_beat = plan, float(plan.microseconds)
    if best is None:  # The dense engine lacks no feature, so its reason is the one that counts.
        raise refusals[DenseEngine]
    return best


def _candidates(task: Task) -> list[_Candidate]:
    size, (dimension, columns) = _largest_block(task), task.inputs.shape
    sets = 1 + len(task.orders)
    per_step = [
        (DenseEngine(), _least_dense_work(task, size)),
        (SparseEngine(), sparse_work.at_least(size, sets * columns)),
    ]
    carriers = bool(task.fastest_carrier)
    if dimension > (_LARGEST_ALWAYS_PRECISE_WITH_CARRIERS if carriers else _LARGEST_ALWAYS_PRECISE):
        per_step.append((ColumnEngine(), column_work.at_least(size, sets * columns)))
    return [_Candidate(engine, task.steps * time) for engine, time in per_step]


def _largest_block(task: Task) -> int:
    """Return the most levels that the Hamiltonian connects to an input."""
    matrices = task.drift, *(control.matrix for control in task.controls)
    links = sum(abs(scipy.sparse.csr_array(matrix)) for matrix in matrices)
    _, labels = scipy.sparse.csgraph.connected_components(links, directed=False)
    return int(np.bincount(labels)[labels[task.inputs.any(axis=1)]].max())


def _least_dense_work(task: Task, size: int) -> float:
    """Hope for a symmetry that halves the block, and for a short series or a small table."""
    shape, controls = (2, size // 2, size // 2), len(task.controls)
    if task.fastest_carrier:
        return dense_work.with_series(shape, products=8, moments=len(task.sources))
    fixed, per_function = dense_work.with_table(shape, 1, len(task.sources), controls)
    by_table = fixed + per_function * math.comb(controls + 4, 4)
    return min(by_table, dense_work.with_eigenbases(shape, 1))


def _with_dense_matrices(task: Task) -> Task:
    def dense(matrix: Any) -> np.ndarray:
        return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix

    def all_dense(operators: tuple[DrivenOperator, ...]) -> tuple[DrivenOperator, ...]:
        return tuple(each._replace(matrix=dense(each.matrix)) for each in operators)

    return dataclasses.replace(
        task,
        drift=dense(task.drift),
        controls=all_dense(task.controls),
        sources=tuple(map(all_dense, task.sources)),
        averaged=tuple(map(dense, task.averaged)),
        jumps=all_dense(task.jumps),
    )
