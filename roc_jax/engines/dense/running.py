"""Running products and sums over the steps: one by one on a CPU, and in parallel elsewhere."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Complex

from ..fusion import unfused
from ..task import Angles, differentiable_once
from .stack import LARGEST_ELEMENTWISE, Stack, contract, outer_sum

Step = Complex[Array, "blocks n n"]
Totals = tuple[Stack, Stack]


def _times(left: Step, right: Step) -> Step:
    return left @ right if left.shape[-1] > LARGEST_ELEMENTWISE else outer_sum(left, right, -2)


def _scan(advance: Callable[..., Step], start: Stack, *stacks: Stack, reverse: bool) -> Totals:
    """Return the value before each step, and the last one."""

    def step(total: Step, given: list[Step]) -> tuple[Step, Step]:
        # XLA makes one kernel of a whole loop over very small arrays.
        return advance(total, *given) if total.size <= 4 else unfused(advance, total, *given), total

    first, *inputs = (stack.transpose(3, 2, 0, 1) for stack in (start, *stacks))
    last, each = jax.lax.scan(step, first[0], inputs, reverse=reverse)
    return each.transpose(2, 3, 1, 0), last[None].transpose(2, 3, 1, 0)


def _in_sequence(steps: Stack, start: Stack) -> Totals:
    return _scan(lambda total, step: _times(step, total), start, steps, reverse=False)


def _back_in_sequence(steps: Stack, totals: Totals, slopes: Totals) -> Totals:
    def retreat(total: Step, transposed: Step, slope: Step) -> Step:
        return _times(transposed, total) + slope

    return _scan(retreat, slopes[1], steps.swapaxes(0, 1), slopes[0], reverse=True)


def _in_parallel(steps: Stack, start: Stack) -> Totals:
    def double(level: Array, totals: Stack) -> Stack:
        """Each step holds the product of the last 2^level steps, and then of twice as many."""
        earlier = jnp.roll(totals, 2**level, axis=-1)
        joined = jnp.einsum("ijbm,jkbm->ikbm", totals, earlier)
        return jnp.where(np.arange(1 + count) >= 2**level, joined, totals)

    count = steps.shape[-1]
    totals = jax.lax.fori_loop(0, count.bit_length(), double, jnp.concatenate([start, steps], -1))
    return totals[..., :-1], totals[..., -1:]


def _back_in_parallel(steps: Stack, totals: Totals, slopes: Totals) -> Totals:
    """By unitarity δUₘ = Uₘ Σ_{j<m} U†ⱼ P†ⱼ δPⱼ Uⱼ, which is a sum and not a product."""
    frames, given = jnp.concatenate(totals, axis=-1), jnp.concatenate(slopes, axis=-1)
    later = jax.lax.cumsum(contract(frames, given, "t", "n"), axis=3, reverse=True)
    found = contract(frames, later, "c", "n")
    return found[..., 1:], found[..., :1]


@jax.custom_vjp
def accumulate(steps: Stack, start: Stack) -> Totals:
    """Return the product of the unitary steps before each step, and that of all, from a start."""
    return jax.lax.platform_dependent(steps, start, cpu=_in_sequence, default=_in_parallel)


def _forward(steps: Stack, start: Stack) -> tuple[Totals, tuple[Stack, Totals]]:
    totals = kept(accumulate.fun(differentiable_once(steps), start))
    return totals, (steps, totals)


def _backward(saved: tuple[Stack, Totals], slopes: Totals) -> tuple[Stack, Stack]:
    """Find the slope of the product after each step, and from it that of the step."""
    after, start = jax.lax.platform_dependent(
        *saved, slopes, cpu=_back_in_sequence, default=_back_in_parallel
    )
    return contract(after, saved[1][0], "n", "t"), start


accumulate.defvjp(_forward, _backward)


def kept(stacks: Any) -> Any:
    """Mark what `in_pieces` stores for the backward pass. JAX can store only real arrays so."""
    return jax.tree.map(
        lambda stack: jax.lax.complex(*checkpoint_name((stack.real, stack.imag), "kept")), stacks
    )


def in_pieces(
    run: Callable[[Angles, Stack], tuple[Totals, Any]], angles: Angles, start: Stack, most: int
) -> tuple[Stack, Any]:
    """Take about `most` steps at a time, so that a long pulse works within the cache.

    `run` returns what `accumulate` gave it, and stacks. Return the whole product and those stacks.
    The backward pass computes anew all that is not `kept`.
    """
    steps = len(angles)
    if steps <= most:
        (_, end), stacks = run(angles, start)
        return end, stacks
    pieces = math.ceil(steps / most)
    size = steps // pieces + 1
    spare = pieces * size - steps  # The frame before the first spare step is the whole product.

    def advance(total: Stack, angles: Angles) -> tuple[Stack, tuple[Stack, Any]]:
        (frames, total), stacks = run(angles, total)
        return total, (frames[..., -spare, None], stacks)

    def join(stack: Array) -> Stack:
        return jnp.moveaxis(stack, 0, -2).reshape(*stack.shape[1:-1], pieces * size)[..., :steps]

    policy = jax.checkpoint_policies.save_only_these_names("kept")
    padded = jnp.pad(angles, ((0, spare), (0, 0)), mode="edge").reshape(pieces, size, -1)
    ends, stacks = jax.lax.scan(
        jax.checkpoint(advance, prevent_cse=False, policy=policy), start, padded
    )[1]
    return ends[-1], jax.tree.map(join, stacks)


def earlier_sum(stack: Stack) -> Stack:
    """Return the sum of the steps before each step."""
    return jnp.cumsum(stack, axis=-1) - stack
