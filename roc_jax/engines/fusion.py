"""Keeping XLA's compiler for CPUs from fusing what is faster apart."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def unfused(function: Callable[..., Any], *operands: Any) -> Any:
    """Call a function whose operands and results are really in memory.

    XLA fuses a cheap operation into each of its readers and redoes it there, often without vectors
    and at a tenth of the speed. It cannot fuse across a condition whose value it does not know.
    """
    function, true = jax.jit(function), np.bool_(True)
    shapes = function.eval_shape(*operands)
    always = jax.lax.platform_dependent(true, cpu=jax.lax.optimization_barrier, default=jnp.asarray)
    return jax.lax.cond(
        always, function, lambda *_: jax.tree.map(jnp.zeros_like, shapes), *operands
    )
