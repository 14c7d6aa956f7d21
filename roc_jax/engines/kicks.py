"""How the noises act on the columns: the off-diagonal blocks of Van Loan's matrix, exactly.

The states are a list of pieces. The first is U S. One follows for each order of static noise, and
one for each channel, which remembers ∫ weight · exp(−rate (t − t′)) U(t, t′) E U(t′) S dt′ in a set
of columns for each exponential.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .task import Order, parents

Piece = Complex[Array, "sectors halves sets columns n"]
Action = Callable[[int, Piece], Piece | None]
Rows = Float[Array, "sectors halves rows n"]
Matrices = tuple[tuple[np.ndarray, np.ndarray], ...]


def as_matrices(matrix: np.ndarray) -> Matrices:
    """Prepare a matrix to act on the last axis, without its imaginary part if it has none."""
    real = abs(matrix.imag).max() <= 1e-11 * abs(matrix).max()
    parts = (matrix.real, matrix.imag)[: 2 - real]
    return tuple((np.ascontiguousarray(part.mT), np.ascontiguousarray(part)) for part in parts)


def joined(pieces: list[Piece]) -> Rows:
    """Return the real and then the imaginary parts of all pieces, as rows for a real product."""
    flat = [piece.reshape(*piece.shape[:2], -1, piece.shape[-1]) for piece in pieces if piece.size]
    return jnp.concatenate([each.real for each in flat] + [each.imag for each in flat], axis=2)


def parted(rows: Rows, sets: tuple[int, ...]) -> list[Piece]:
    columns = rows.shape[2] // (2 * sum(sets))
    parts = jax.lax.split(rows, [columns * count for count in sets * 2], axis=2)
    return [
        jax.lax.complex(real, imag).reshape(*rows.shape[:2], count, columns, rows.shape[-1])
        for real, imag, count in zip(parts, parts[len(sets) :], sets, strict=False)
    ]


@jax.custom_vjp
def _product(rows: Rows, matrix: Array, transpose: Array) -> Rows:
    """Multiply by a constant. Its stored transpose halves the time of the backward product."""
    return rows @ matrix


_product.defvjp(
    lambda rows, matrix, transpose: (rows @ matrix, transpose),
    lambda transpose, slope: (slope @ transpose, None, None),
)


def times(rows: Rows, matrices: Matrices) -> Rows:
    result = _product(rows, *matrices[0])
    if len(matrices) == 1:
        return result
    real, imag = jnp.split(_product(rows, *matrices[1]), 2, axis=2)
    return result + jnp.concatenate([-imag, real], axis=2)


def dot(first: Piece, second: Piece) -> Float[Array, "..."]:
    return first.real * second.real + first.imag * second.imag


class Operator(eqx.Module):
    """A matrix in the drift's basis, which leads from sector `origins[s]` into sector s."""

    diagonal: Inexact[np.ndarray, "sectors halves 1 1 n"] | None
    matrices: Matrices
    origins: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, blocks: np.ndarray, origins: tuple[int, ...], halves: int) -> None:
        count, size = len(blocks), blocks.shape[-1] // halves
        self.diagonal, self.matrices, self.origins = None, (), origins

        def vanishes(part: np.ndarray) -> bool:
            return bool(abs(part).max() <= 1e-9 * abs(blocks).max())

        if vanishes(blocks * (1 - np.eye(halves * size))):
            diagonal = blocks.diagonal(0, 1, 2).reshape(count, halves, 1, 1, size)
            self.diagonal = diagonal.real if vanishes(diagonal.imag) else diagonal
        elif vanishes(blocks * np.kron(1 - np.eye(halves), np.ones((size, size)))):
            blocks = blocks.reshape(count, halves, size, halves, size)
            self.matrices = as_matrices(np.einsum("shihj->shij", blocks))
        else:
            self.matrices = as_matrices(blocks[:, None])

    def __call__(self, piece: Piece) -> Piece:
        order = tuple(range(len(self.origins)))
        if self.origins != order:
            piece = piece[::-1] if self.origins == order[::-1] else piece[np.array(self.origins)]
        if self.diagonal is not None:
            return self.diagonal * piece
        if self.matrices[0][0].shape[1] == piece.shape[1]:
            return parted(times(joined([piece]), self.matrices), (1,))[0]
        whole = jnp.concatenate(jnp.split(piece, 2, axis=1), axis=-1)
        whole = parted(times(joined([whole]), self.matrices), (1,))[0]
        return jnp.concatenate(jnp.split(whole, 2, axis=-1), axis=1)


class Memory(eqx.Module):
    """One channel: the weights of its exponentials, and the level of its white part."""

    weights: Inexact[np.ndarray, "sets 1 1"]
    white: Float[np.ndarray, ""] | None
    source: int = eqx.field(static=True)
    outside: bool = eqx.field(static=True)
    centred: bool = eqx.field(static=True)


def kick(
    pieces: list[Piece],
    sums: list[Array],
    act: Action,
    length: Any,
    orders: tuple[Order, ...],
    memories: tuple[Memory, ...],
    count: int,
) -> tuple[list[Piece], list[Array]]:
    """Let the sources for which `act` answers act for `length`, and add to the channels' sums."""
    pieces, sums = list(pieces), list(sums)
    term = dict(zip(((), *orders), pieces, strict=False))
    for power in range(1, max(map(len, orders), default=0) + 1):
        previous, term = term, {}
        for index, order in enumerate(orders, 1):
            parts = (act(s, previous[rest]) for s, rest in parents(order) if rest in previous)
            if acted := [part for part in parts if part is not None]:
                term[order] = turned(sum(acted[1:], acted[0]), length / power)
                pieces[index] += term[order]

    for index, memory in enumerate(memories):
        if (error := act(memory.source, pieces[0])) is None:
            continue
        error = _without_overlap(error, pieces[0], memory, count)
        own = 1 + len(orders) + index
        rate = length * memory.weights.real.sum() + (0 if memory.white is None else memory.white)
        past = 2 * pieces[own].sum(2, keepdims=True) + rate * error
        sums[index] += length * dot(error, past)
        pieces[own] += length * memory.weights * error
    return pieces, sums


def turned(piece: Piece, factor: Any) -> Piece:
    """Return −i · factor · piece for a real factor, at half the work of a complex product."""
    return jax.lax.complex(factor * piece.imag, -factor * piece.real)


def _without_overlap(error: Piece, psi: Piece, memory: Memory, count: int) -> Piece:
    """Remove the global phase from an error, or all of it that stays among the inputs."""
    if memory.outside:
        overlaps = jnp.einsum("shoin,shojn->sij", psi.conj(), error)
        return error - jnp.einsum("shoin,sij->shojn", psi, overlaps)
    return error - jnp.sum(psi.conj() * error) / count * psi if memory.centred else error
