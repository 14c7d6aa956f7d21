"""Taking up a checkpoint of format 1 or 2, from the pulses that it holds.

Each start goes on from its best pulse with a fresh optimiser. Format 1 knows its search only by a
few settings, so the problem and the weights are recognised by scoring its pulses again.
"""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import numpy as np

from .arguments import Arguments
from .history import HistoryEntry
from .job import Job
from .optimizers.from_optax import OptaxOptimizer
from .race import Race, stored_starts
from .run import Status, begin, evaluated
from .stores import ForeignSearch, Stored

# A stored start is a list of arrays: its trial, its optimiser's state, and then nine more.
_AFTER_THE_OPTIMISER = 9


class _Start(NamedTuple):
    """The last nine arrays of a stored start, in their order."""

    best: np.ndarray
    objective: np.ndarray
    terms: np.ndarray
    value_at_gain: np.ndarray
    last_gain: np.ndarray
    round_began: np.ndarray
    scale: np.ndarray
    iterations: np.ndarray
    status: np.ndarray


def adopt_format_1(race: Race, arguments: Arguments, stored: Stored) -> None:
    _check_settings(race, arguments, stored)
    # Format 1 has no term for the truncation under the paper's objective.
    job = race.job
    known = np.array([not (job.terms.guard and name == "truncation") for name in job.names])
    _check_first_start(race, stored.arrays["0/rows"], known)
    adopt_pulses(race, stored.arrays, known)
    if isinstance(job.optimizer, OptaxOptimizer):
        warnings.warn(
            "The checkpoint is of an earlier release, which did not record the settings of an "
            "Optax optimiser. The search goes on from its pulses. If you changed them, remove it.",
            stacklevel=7,
        )


def adopt_pulses(
    race: Race, arrays: dict[str, np.ndarray], known: np.ndarray | None = None
) -> None:
    """`known` tells which of the job's terms the stored starts have, if not all."""
    job = race.job
    known = np.ones(len(job.names), bool) if known is None else known
    starts, rows = {}, {}
    for index in sorted(stored_starts(arrays)):
        count = sum(name.startswith(f"{index}/") for name in arrays) - 1
        numbers = range(count - _AFTER_THE_OPTIMISER, count)
        starts[index] = _Start(*(arrays[f"{index}/{number}"] for number in numbers))
        rows[index] = arrays[f"{index}/rows"]

    _check_scores(job, min(starts.values(), key=lambda start: start.objective), known)

    for index, start in starts.items():
        terms = evaluated(job, start.best).terms
        objective = terms @ job.weights_at(start.scale, np)
        still_right = np.isclose(objective, start.objective, rtol=0.05, atol=job.stop.cost)
        race.runs[index] = jax.device_get(begin(job, start.best))._replace(
            objective=np.asarray(objective if np.isfinite(objective) else np.inf),
            terms=terms,
            last_gain=start.iterations,
            round_began=start.round_began,
            scale=start.scale,
            iterations=start.iterations,
            status=start.status if still_right else np.full_like(start.status, Status.RUNNING),
        )
        race.rows[index] = _with_all_terms(rows[index], known)
        latest = HistoryEntry(race.runs[index].objective, start.scale, terms)
        race.rows[index][-1:] = latest.as_rows()


def _with_all_terms(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return stored rows with zeros for the terms that were not known then."""
    entries = HistoryEntry.from_rows(rows)
    terms = np.zeros((len(rows), len(known)))
    terms[:, known] = entries.terms
    return entries._replace(terms=terms).as_rows()


def _check_settings(race: Race, arguments: Arguments, stored: Stored) -> None:
    job, theirs = race.job, stored.identity
    mine = {
        "seed": arguments.seed,
        "starts and iterations": [list(rung) for rung in arguments.rungs],
        "limits": repr(race.problem.limits),
        "precision": job.terms.single_precision,
    }
    if arguments.leaves_effort_open:  # The defaults have changed.
        del mine["starts and iterations"]
    for name, value in mine.items():
        if value != theirs[name]:
            raise ForeignSearch(name)
    numbers = jax.tree.leaves((job.stop, job.schedule))
    if not np.allclose(numbers, theirs["problem or objective"][: len(numbers)], 1e-9, 0):
        raise ForeignSearch("stop or schedule")
    fresh = race.fresh(0)
    shapes = [list(leaf.shape) for leaf in jax.tree.leaves((fresh.trial, fresh.optimizer))]
    stored_shapes = theirs["optimizer"][:-_AFTER_THE_OPTIMISER]
    compared = 1 if arguments.optimizer is None else None  # The default optimiser has changed.
    if shapes[:compared] != stored_shapes[:compared]:
        raise ForeignSearch("optimizer or shape")


def _scores_as(job: Job, parameters: np.ndarray, terms: np.ndarray, known: np.ndarray) -> bool:
    """Tell whether parameters give the stored terms, to the engines' tolerances."""
    # Format 1 corrected every shape until it kept to the limits.
    as_then = dataclasses.replace(job, shaping=job.shaping.correcting_freely())
    found = evaluated(as_then, parameters).terms[known]
    slack = 1e-3 * abs(terms).sum() + 1e-9
    return found.shape == terms.shape and np.allclose(found, terms, rtol=1e-2, atol=slack)


def _check_scores(job: Job, start: _Start, known: np.ndarray) -> None:
    if not np.isfinite(start.objective):
        return
    if not _scores_as(job, start.best, start.terms, known):
        raise ForeignSearch("problem or objective")
    weights = job.weights_at(start.scale, np)
    if not np.isclose(start.terms @ weights[known], start.objective, rtol=1e-9, atol=0):
        raise ForeignSearch("objective")


def _check_first_start(race: Race, rows: np.ndarray, known: np.ndarray) -> None:
    if not len(rows):
        return
    terms = HistoryEntry.from_rows(rows[0]).terms
    if np.isfinite(terms).all() and not _scores_as(race.job, race.start(0), terms, known):
        raise ForeignSearch("problem or initial pulse")
