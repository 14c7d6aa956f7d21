"""Matrices that depend on a step's angles: linearly, or quadratically for E†E."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..task import DrivenOperator, Source, Task


class Summand(NamedTuple):
    """A matrix times the angles of up to two controls."""

    matrix: np.ndarray
    control: int | None = None
    second_control: int | None = None


class Sums(eqx.Module):
    """Several sums of such terms.

    Attributes:
        owners: Is one where a term belongs to a sum.
        factors: For each term, the places of its two factors in the list (1, θ₀, θ₁, …).
    """

    matrices: Inexact[np.ndarray, "terms n n"]
    owners: Float[np.ndarray, "sums terms"]
    factors: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def at(self, angles: Float[Array, " controls"]) -> Inexact[Array, "sums n n"]:
        values = jnp.concatenate([jnp.ones(1, angles.dtype), angles])
        first, second = np.array(self.factors, int).reshape(-1, 2).T
        return jnp.tensordot(self.owners * values[first] * values[second], self.matrices, 1)


def sums_of(sums: Sequence[Iterable[Summand]], size: int, dtype: type) -> Sums:
    """Collect sums of matrices of one size. Terms with the same factors are merged."""
    merged: dict[tuple[int, tuple[int, ...]], np.ndarray] = {}
    for owner, summands in enumerate(sums):
        for each in summands:
            controls = (each.control, each.second_control)
            factors = tuple(sorted(0 if control is None else control + 1 for control in controls))
            merged[owner, factors] = merged.get((owner, factors), 0) + each.matrix
    owners = np.array([owner for owner, _ in merged], int)
    return Sums(
        matrices=np.array(list(merged.values()), dtype).reshape(-1, size, size),
        owners=(np.arange(len(sums))[:, None] == owners).astype(float),
        factors=tuple(factors for _, factors in merged),
    )


def linear(operators: Iterable[DrivenOperator], factor: complex = 1) -> list[Summand]:
    """Return the terms of factor · Σ operators. A carrier of frequency zero is just a number."""
    return [Summand(factor * each.carrier(0) * each.matrix, each.control) for each in operators]


def pairs_of(source: Source) -> Iterator[tuple[Summand, ...]]:
    """Return the pairs of terms in a product of a source with itself."""
    return itertools.product(linear(source), repeat=2)


def damping_by(source: Source) -> list[Summand]:
    """Return the terms of −E†E/2."""
    return [
        Summand(-left.matrix.conj().T @ right.matrix / 2, left.control, right.control)
        for left, right in pairs_of(source)
    ]


def between_jumps(task: Task) -> list[Summand]:
    """Return the terms of G = −iH − ½ Σ L†L, under which a ket moves until it jumps."""
    damping = [Summand(-j.matrix.conj().T @ j.matrix / 2, j.control) for j in task.jumps]
    return linear((DrivenOperator(task.drift), *task.controls), -1j) + damping
