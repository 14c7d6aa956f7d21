"""Choosing, inside compiled code, between the usual plan and a spare for large amplitudes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .dense.series import Part, Series
from .dense.table import ChebyshevTable
from .task import Angles, Reach


def within(angles: Any, reach: Reach) -> Array:
    """Tell whether all angles are in reach. For NumPy's arrays that is known even under `jit`."""
    return ((angles >= reach[0]) & (angles <= reach[1])).all()


@jax.custom_batching.custom_vmap
def _for_all(flag: Array) -> Array:
    return flag


@_for_all.def_vmap
def _for_all_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _for_all(jnp.all(flag)), False


def either(usual: Array, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    """Run one branch. Under `vmap` it is the same for the whole batch, so that only one runs."""
    return jax.lax.cond(_for_all(usual), first, second)


class Tiers(eqx.Module):
    """The steps from a table or, outside of its `reach`, from a spare with another global `phase`.

    All that follows the steps is then compiled only once.
    """

    table: ChebyshevTable
    spare: ChebyshevTable | Series
    reach: Reach
    phase: Complex[np.ndarray, ""]

    def __call__(self, angles: Angles) -> Part:
        return _steps(self, angles)

    def _on(self, angles: Angles, run: Callable[[Callable], Any]) -> Any:
        def spare(angles: Angles) -> Part:
            steps, moments = self.spare(angles)
            return steps * self.phase, moments

        return either(within(angles, self.reach), lambda: run(self.table), lambda: run(spare))


@jax.custom_vjp
def _steps(tiers: Tiers, angles: Angles) -> Part:
    return tiers._on(angles, lambda steps: steps(angles))


def _steps_backward(saved: tuple[Tiers, Angles], slopes: Part) -> tuple[None, Angles]:
    """Differentiate inside each branch, so that nothing is stored for the one that does not run."""
    tiers, angles = saved
    return None, tiers._on(angles, lambda steps: jax.vjp(steps, angles)[1](slopes)[0])


_steps.defvjp(lambda *inputs: (_steps.fun(*inputs), inputs), _steps_backward)
