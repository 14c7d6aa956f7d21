"""How the noises act on the columns: the off-diagonal blocks of Van Loan's matrix, exactly.

Set 0 of the states is U S. One set follows for each order of static noise, and one for each
exponential of a correlation, which remembers Σ weight · exp(−rate (t − t′)) E(t′) U(t′) S.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .splitting import Matrices, States, as_matrices, scaled, times_i, transformed
from .task import Order, parents

Action = Callable[[int, States], States | None]


class Operator(eqx.Module):
    """A matrix in the drift's basis, which leads from sector `origins[s]` into sector s.

    It is `phase` times either a diagonal or a full matrix, so that it is real wherever it can be.
    """

    phase: Float[np.ndarray, "2 sectors 1 1 1 1"] | None
    diagonal: Float[np.ndarray, "sectors halves 1 1 n"] | None
    matrices: Matrices
    origins: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, blocks: np.ndarray, origins: tuple[int, ...], halves: int) -> None:
        count, size = len(blocks), blocks.shape[-1] // halves
        flat, scale = blocks.reshape(count, -1), abs(blocks).max() or 1.0
        phase = np.exp(1j * np.angle(flat[np.arange(count), abs(flat).argmax(1)]))
        self.phase, self.diagonal, self.matrices, self.origins = None, None, (), origins
        if abs(blocks.imag).max() > 1e-11 * scale:
            blocks = blocks / phase[:, None, None]
            self.phase = np.array([phase.real, phase.imag]).reshape(2, count, 1, 1, 1, 1)

        def holds(mask: np.ndarray, values: np.ndarray) -> bool:
            return bool(abs(blocks - mask * values).max() <= 1e-9 * scale)

        if holds(np.eye(halves * size), blocks.real):
            self.diagonal = blocks.diagonal(0, 1, 2).real.reshape(count, halves, 1, 1, size)
            return
        if holds(np.kron(np.eye(halves), np.ones((size, size))), blocks):
            blocks = np.einsum("shihj->shij", blocks.reshape(count, halves, size, halves, size))
        self.matrices = tuple(part * scale for part in as_matrices(blocks / scale))

    def __call__(self, states: States) -> States:
        if self.origins != tuple(range(len(self.origins))):
            states = jnp.stack([states[origin] for origin in self.origins])
        if self.diagonal is not None:
            states = self.diagonal * states
        elif self.matrices[0].ndim == 4:
            states = transformed(states, self.matrices)
        else:
            joined = jnp.moveaxis(states, 1, -2)
            result = transformed(joined.reshape(*joined.shape[:-2], -1), self.matrices)
            states = jnp.moveaxis(result.reshape(joined.shape), -2, 1)
        return states if self.phase is None else scaled(states, *self.phase)


class Memory(eqx.Module):
    """One channel: its sets of columns, their weights, and the level of its white part."""

    weights: Float[np.ndarray, "2 sets 1 1 1"]
    white: Float[np.ndarray, ""] | None
    source: int = eqx.field(static=True)
    first: int = eqx.field(static=True)
    outside: bool = eqx.field(static=True)
    centred: bool = eqx.field(static=True)


def kick(
    states: States,
    act: Action,
    length: Any,
    orders: tuple[Order, ...],
    memories: tuple[Memory, ...],
    count: int,
) -> tuple[States, Float[Array, " channels"]]:
    """Let the sources for which `act` answers act for `length`. Return what the channels gain."""
    psi = states[:, :, 0]
    changes: dict[int, States] = {}
    term = {order: states[:, :, index] for index, order in enumerate(((), *orders))}
    for power in range(1, max(map(len, orders), default=0) + 1):
        previous, term = term, {}
        for index, order in enumerate(orders, 1):
            parts = (act(s, previous[rest]) for s, rest in parents(order) if rest in previous)
            if acted := [part for part in parts if part is not None]:
                term[order] = -length / power * times_i(sum(acted))
                changes[index] = changes.get(index, 0) + term[order]

    gains = jnp.zeros(len(memories), states.dtype)
    for index, memory in enumerate(memories):
        if (error := act(memory.source, psi)) is None:
            continue
        error = _without_overlap(error, psi, memory, count)
        sets = memory.weights.shape[1]
        added = length * scaled(error[:, :, None], *memory.weights)
        past = jnp.sum(2 * states[:, :, memory.first : memory.first + sets] + added, axis=2)
        if memory.white is not None:
            past += memory.white * error
        gains = gains.at[index].set(length * jnp.sum(error * past) / count)
        changes.update({memory.first + each: added[:, :, each] for each in range(sets)})
    if changes:
        zero = jnp.zeros_like(psi)
        states += jnp.stack([changes.get(index, zero) for index in range(states.shape[2])], axis=2)
    return states, gains


def _without_overlap(error: States, psi: States, memory: Memory, count: int) -> States:
    """Remove the global phase from an error, or all of it that stays among the inputs."""
    if memory.outside:
        for basis in (psi, times_i(psi)):
            overlaps = jnp.einsum("shrin,shrjn->sij", basis, error)
            error -= jnp.einsum("shrin,sij->shrjn", basis, overlaps)
    elif memory.centred:
        for basis in (psi, times_i(psi)) if memory.white is not None else (psi,):
            error -= jnp.sum(basis * error) / count * basis
    return error
