"""A loop whose backward pass undoes each move, and so stores next to nothing."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..task import differentiable_once
from .rows import Rows

Drive = Float[Array, "blocks stages controls"]
State = tuple[Rows, list[Rows]]
# move(sign, rows, drive) applies a move for the sign 1, and its inverse for −1. It also returns
# what it adds to the sums, by their index.
Move = Callable[[int, Rows, Array], tuple[Rows, dict[int, Rows]]]
Stage = Callable[[Any, Any], Sequence[Move]]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def run(stage: Stage, tables: Any, start: State, inputs: Any, drive: Drive) -> tuple[Rows, Array]:
    """Apply the moves `stage(tables, inputs[b, i])`, for each stage i of each block b.

    It returns the last rows and the total of each sum, and is differentiable in `drive` alone.
    Undoing a decay magnifies rounding errors, so the rows are stored at the end of each block.
    """
    return _loop(stage, tables, start, inputs, drive)[0]


def _loop(stage: Stage, tables: Any, start: State, inputs: Any, drive: Drive) -> tuple:
    def advance(state: State, given: tuple) -> tuple[State, None]:
        rows, sums = state[0], list(state[1])
        for move in stage(tables, given[0]):
            rows, gains = move(1, rows, given[1])
            for index, gain in gains.items():
                sums[index] += gain
        return (rows, sums), None

    def block(state: State, given: tuple) -> tuple[State, Rows]:
        state = jax.lax.scan(advance, state, given)[0]
        return state, state[0]

    (rows, sums), ends = jax.lax.scan(block, start, (inputs, drive))
    return (rows, jnp.stack([each.sum() for each in sums])), (tables, ends, inputs, drive)


def _forward(stage: Stage, tables: Any, start: State, inputs: Any, drive: Drive) -> tuple:
    return _loop(stage, tables, start, inputs, differentiable_once(drive))


def _backward(stage: Stage, saved: tuple, slopes: tuple[Rows, Array]) -> tuple:
    tables, ends, inputs, drive = saved
    weights = list(slopes[1])

    def retreat(state: tuple[Rows, Rows], given: tuple) -> tuple[tuple[Rows, Rows], Array]:
        rows, slope = state
        gradient = jnp.zeros_like(given[1])
        for move in reversed(stage(tables, given[0])):
            rows = move(-1, rows, given[1])[0]
            (_, gains), pull = jax.vjp(functools.partial(move, 1), rows, given[1])
            shares = {index: jnp.full_like(gain, weights[index]) for index, gain in gains.items()}
            slope, part = pull((slope, shares))
            gradient += part
        return (rows, slope), gradient

    def block(slope: Rows, given: tuple) -> tuple[Rows, Array]:
        state, parts = jax.lax.scan(retreat, (given[0], slope), given[1:], reverse=True)
        return state[1], parts

    return None, None, None, jax.lax.scan(block, slopes[0], (ends, inputs, drive), reverse=True)[1]


run.defvjp(_forward, _backward)
