"""How the noises act on the columns: the off-diagonal blocks of Van Loan's matrix, exactly.

The first set of columns is U S. One follows for each order of static noise. Then each channel
remembers ∫ weight · exp(−rate (t − t′)) U(t, t′) E U(t′) S dt′, in a set for each exponential.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..fusion import unfused
from ..task import Order, parents
from .rows import Factor, Rows, added, resized, tapped, turned

Actions = Mapping[int, Callable[[Rows], Rows]]
Moved = tuple[Rows, dict[int, Rows]]


class Memory(NamedTuple):
    """What a channel asks for, and the sets that hold its exponentials."""

    sets: range
    source: int
    outside: bool
    centred: bool


class Kicks(eqx.Module):
    """What the sets of columns stand for. `count` is the number of computational states.

    `factors` holds the real and the imaginary part of what a set is written with, and then of what
    it is read with: its exponential's weight and one, each with the decay over a delay. It has a
    row for each stage's delay, and a last one for none. `levels` holds each channel's correlation
    at a lag of zero, and its white part.
    """

    factors: Float[np.ndarray | Array, "... 4 sets 1 1 1"]
    levels: Float[np.ndarray, "channels 2"]
    memories: tuple[Memory, ...] = eqx.field(static=True)
    orders: tuple[Order, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def at(self, stage: Array | int) -> "Kicks":
        return dataclasses.replace(self, factors=jnp.asarray(self.factors)[stage])

    def __call__(self, rows: Rows, actions: Actions, length: Any) -> Moved:
        """Let some sources act for `length`. The opposite length undoes that.

        Also return, by channel, an array whose sum is what the channel gains.
        """
        return (
            unfused(lambda rows: self._kick(rows, actions, length), rows) if actions else (rows, {})
        )

    def _kick(self, rows: Rows, actions: Actions, length: Any) -> Moved:
        sets = {order: range(i, i + 1) for i, order in enumerate(((), *self.orders))}
        live = {i: memory for i, memory in enumerate(self.memories) if memory.source in actions}
        read = {sets[rest] for o in self.orders for s, rest in parents(o) if s in actions}
        read |= {each for memory in live.values() for each in (sets[()], memory.sets) if each}
        taps = tuple(sorted(read, key=min))
        rows, found = tapped(taps, rows)
        pieces, gains = dict(zip(taps, found, strict=True)), {}
        new: dict[range, Any] = {}

        term = {order: pieces[each] for order, each in sets.items() if each in pieces}
        for power in range(1, max(map(len, self.orders), default=0) + 1):
            previous, term = term, {}
            for order in self.orders:
                steps = [(s, rest) for s, rest in parents(order) if s in actions]
                if parts := [actions[s](previous[rest]) for s, rest in steps if rest in previous]:
                    term[order] = turned(sum(parts[1:], parts[0]), length / power)
                    new[sets[order]] = new.get(sets[order], 0) + term[order]

        for index, memory in live.items():
            psi = pieces[sets[()]]
            error = self._without_overlap(actions[memory.source](psi), psi, memory)
            past = (length * self.levels[index, 0] + self.levels[index, 1]) * error
            if memory.sets:
                own, factors = (
                    pieces[memory.sets],
                    self.factors[:, memory.sets.start : memory.sets.stop],
                )
                past += 2 * resized(Factor(*factors[2:])(own), psi.shape)
                new[memory.sets] = Factor(*factors[:2])(resized(length * error, own.shape))
            gains[index] = length * error * past
        return added(tuple(new), rows, list(new.values())), gains

    def _without_overlap(self, error: Rows, psi: Rows, memory: Memory) -> Rows:
        """Remove the global phase from an error, or all of it that stays among the inputs."""

        def along(axes: Rows) -> Rows:
            if memory.outside:
                overlaps = jnp.einsum("shopin,shopjn->sij", axes, error)
                return jnp.einsum("shopin,sij->shopjn", axes, overlaps)
            return jnp.sum(axes * error) / self.count * axes

        if memory.outside or memory.centred:
            return error - along(psi) - along(turned(psi, 1))
        return error
