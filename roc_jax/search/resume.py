"""Recognising a stored search, and taking it up again."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .field import AbstractStore, Field
from .run import compiled_advance


def resumed(
    field: Field, seed: int, stores: Sequence[AbstractStore], other: Callable[[], Field] | None
) -> tuple[Field, dict[str, Any]]:
    """Return the field with the stored state, and its identity.

    `other` builds the same search on another engine, in case the stored one was begun on that.
    """
    identity = _identity(field, seed) if stores else {}
    if other is not None and any(store.is_foreign(identity) for store in stores):
        with contextlib.suppress(ValueError):
            second = other()
            its = _identity(second, seed)
            if not any(store.is_foreign(its) for store in stores):
                field, identity = second, its
    for store in stores:
        field.restore(store.restore(identity))
    return field, identity


def _identity(field: Field, seed: int) -> dict[str, Any]:
    """Describe a search by its settings and its first steps, which another machine can repeat."""
    job = field.job
    run, rows = compiled_advance(jax.device_put(job), field.fresh(0), np.asarray(2))
    numbers = [*jax.tree.leaves((job.stop, job.schedule)), *rows[0], np.sum(np.square(run.trial))]
    return {
        "seed": seed,
        "starts and iterations": [list(rung) for rung in field.rungs],
        "limits": repr(job.terms.problem.limits),
        "optimizer": [list(leaf.shape) for leaf in jax.tree.leaves(run)],
        "precision": job.terms.models[0].single,
        "problem or objective": np.nan_to_num(np.array(numbers, float)).tolist(),
    }
