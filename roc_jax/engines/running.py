"""Running products and sums over the steps: one by one on a CPU, and in parallel elsewhere."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .fusion import apart
from .stack import LARGEST_ELEMENTWISE, Stack, contract, identity, outer_sum
from .task import differentiable_once

Step = Complex[Array, "blocks n n"]
Totals = tuple[Stack, Stack]


def _times(left: Step, right: Step) -> Step:
    return left @ right if left.shape[-1] > LARGEST_ELEMENTWISE else outer_sum(left, right, -2)


def _scan(advance: Callable[..., Step], start: Stack, *stacks: Stack, reverse: bool) -> Totals:
    """Return the value before each step, and the last one."""

    def step(total: Step, given: list[Step]) -> tuple[Step, Step]:
        # XLA makes one kernel of a whole loop over very small arrays.
        return advance(total, *given) if total.size <= 4 else apart(advance, total, *given), total

    first, *inputs = (stack.transpose(3, 2, 0, 1) for stack in (start, *stacks))
    last, each = jax.lax.scan(step, first[0], inputs, reverse=reverse)
    return each.transpose(2, 3, 1, 0), last[None].transpose(2, 3, 1, 0)


def _in_sequence(steps: Stack) -> Totals:
    return _scan(
        lambda total, step: _times(step, total), identity(steps[..., :1]), steps, reverse=False
    )


def _back_in_sequence(steps: Stack, totals: Totals, slopes: Totals) -> Stack:
    def retreat(total: Step, transposed: Step, slope: Step) -> Step:
        return _times(transposed, total) + slope

    return _scan(retreat, slopes[1], steps.swapaxes(0, 1), slopes[0], reverse=True)[0]


def _in_parallel(steps: Stack) -> Totals:
    def double(level: Array, totals: Stack) -> Stack:
        """Each step holds the product of the last 2^level steps, and then of twice as many."""
        earlier = jnp.roll(totals, 2**level, axis=-1)
        joined = jnp.einsum("ijbm,jkbm->ikbm", totals, earlier)
        return jnp.where(np.arange(count) >= 2**level, joined, totals)

    count = steps.shape[-1]
    totals = jax.lax.fori_loop(0, (count - 1).bit_length(), double, steps)
    return jnp.concatenate([identity(steps)[..., :1], totals[..., :-1]], axis=-1), totals[..., -1:]


def _back_in_parallel(steps: Stack, totals: Totals, slopes: Totals) -> Stack:
    """By unitarity δUₘ = Uₘ Σ_{j<m} U†ⱼ P†ⱼ δPⱼ Uⱼ, which is a sum and not a product."""
    turns, last = (contract(*pair, "t", "n") for pair in zip(totals, slopes, strict=True))
    after = jnp.concatenate([totals[0][..., 1:], totals[1]], axis=-1)
    return contract(after, last + earlier_sum(turns[..., ::-1])[..., ::-1], "c", "n")


@jax.custom_vjp
def accumulate(steps: Stack) -> Totals:
    """Return the product of the unitary steps before each step, and that of all."""
    return jax.lax.platform_dependent(steps, cpu=_in_sequence, default=_in_parallel)


def _forward(steps: Stack) -> tuple[Totals, tuple[Stack, Totals]]:
    totals = accumulate.fun(differentiable_once(steps))
    return totals, (steps, totals)


def _backward(saved: tuple[Stack, Totals], slopes: Totals) -> tuple[Stack]:
    """Find the slope of the product after each step, and from it that of the step."""
    after = jax.lax.platform_dependent(
        *saved, slopes, cpu=_back_in_sequence, default=_back_in_parallel
    )
    return (contract(after, saved[1][0], "n", "t"),)


accumulate.defvjp(_forward, _backward)


def earlier_sum(stack: Stack) -> Stack:
    """Return the sum of the steps before each step."""
    return jnp.cumsum(stack, axis=-1) - stack
