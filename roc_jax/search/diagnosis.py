"""Why a search ended, in words."""

import numpy as np

from ..analysis.budget import Budget
from ..spec.pulse import Pulse
from ..spec.targets import Sensing
from .field import Field
from .run import Status

_MISSED = 1e-2


def diagnose(
    field: Field, leader: int, pulse: Pulse, budget: Budget, interrupted: bool
) -> tuple[str, str]:
    """Return a result's status and its message."""
    job, run, error = field.job, field.runs[leader], budget["noiseless"]
    count = f"{int(run.count)} iterations"
    if interrupted:
        return "interrupted", f"The search was interrupted. Its best start had taken {count}."
    if run.status == Status.FAILED:
        return "failed", f"Every start failed at once: {_why_not_finite(field, leader)}."
    if job.schedule is not None and not job.schedule.met(run.terms[0]):
        shortfall = (
            f"The noiseless fidelity is {1 - error:.6f}, below the floor {job.schedule.floor}"
        )
        return "missed", f"{shortfall}: {_why_missed(field, leader, pulse, budget)}."
    if error > _MISSED and not isinstance(job.terms.problem.target, Sensing):
        shortfall = f"The target was missed, with a noiseless error of {error:.3g}"
        return "missed", f"{shortfall}: {_why_missed(field, leader, pulse, budget)}."
    if run.status == Status.REACHED:
        return "reached", f"The objective fell to {job.stop.cost:g} or less in {count}."
    if run.status == Status.STALLED:
        return "converged", f"The best start no longer gained after {count}."
    return "iterations", f"The best start was still gaining at the limit of {count}."


def _why_not_finite(field: Field, leader: int) -> str:
    amplitudes, penalty = field.job.shaping(field.runs[leader].best)
    if not np.isfinite(amplitudes).all():
        return "the pulse's shape gives NaN or infinity"
    if not np.isfinite(penalty):
        return "no pulse near it keeps to all bounds and limits together"
    if not field.job.terms.models[-1].covers(amplitudes):
        return "its amplitudes are too large for a control without bounds; give it bounds"
    names = [name for name, _ in field.job.terms.custom]
    return f"the objective or its gradient is not finite; check the terms {names} and the shape"


def _why_missed(field: Field, leader: int, pulse: Pulse, budget: Budget) -> str:
    shaping, run = field.job.shaping, field.runs[leader]
    if run.status == Status.RUNNING:
        return "it ran out of iterations, so allow more"
    grid, amplitudes = shaping.grid, pulse.amplitudes
    room = np.minimum(amplitudes - grid.lower, grid.upper - amplitudes) / grid.scale
    share = (room < 0.02).any(axis=1).mean()
    if share > 0.5 or shaping.load(amplitudes) > 0.97:
        return "the pulse presses against its bounds or limits, so widen them or allow more time"
    if budget.total > 2 * budget["noiseless"]:
        return "the noises outweigh the target, so check their units or use a LambdaSchedule"
    return "the controls may be unable to reach it in this time; try a longer pulse or more starts"
