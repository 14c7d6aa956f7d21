"""The share of this machine's matrix-product rate that each engine reaches."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend
import numpy as np
from common import case, describe_machine, duration, gradient_of, require_close, seconds, table

import roc_jax as roc

_COSTS = {"mul": (1, 6), "add": (1, 2), "sub": (1, 2), "add_any": (1, 2), "reduce_sum": (1, 2)}


def operations(jaxpr: Any) -> float:
    """Count the real additions and multiplications that a program runs on a CPU."""
    total = 0.0
    for equation in jaxpr.eqns:
        name, parameters = equation.primitive.name, equation.params
        inner = [operations(each) for each in jax.extend.core.jaxprs_in_params(parameters)]
        if name == "cond":  # The CPU's branch is the first; otherwise the usual one is the last.
            total += inner[0 if parameters.get("branches_platforms") else -1]
        elif inner:
            total += sum(inner) * parameters.get("length", 1)
        elif name in (*_COSTS, "dot_general", "fft"):
            first, result = equation.invars[0].aval, equation.outvars[0].aval
            paired = int(np.issubdtype(result.dtype, np.complexfloating))
            if name == "dot_general":
                summed = parameters["dimension_numbers"][0][0]
                total += (2, 8)[paired] * result.size * math.prod(first.shape[a] for a in summed)
            elif name == "fft":
                total += 5 * result.size * np.log2(result.shape[-1])
            else:
                total += _COSTS[name][paired] * max(first.size, result.size)
    return total


def peak() -> float:
    """Return the best rate of a large real product, by NumPy or by JAX."""
    matrix, square = np.random.default_rng(0).normal(size=(1500, 1500)), jax.jit(lambda a: a @ a)
    require_close("the product", matrix @ matrix, square(matrix), 1e-12)
    return 2 * 1500**3 / min(seconds(square, matrix), seconds(lambda a: a @ a, matrix))


def rows(best: float) -> Iterator[list[str]]:
    for name, engine in (("qubit", "dense"), ("cz", "dense"), ("ms", "column")):
        problem, u = case(name)
        function = gradient_of(problem)
        require_close(name, roc.budget(problem, u).total, function(u)[0], 1e-3)
        count, time = operations(function.trace(u).jaxpr.jaxpr), seconds(function, u)
        rate = count / time
        yield [
            name,
            engine,
            f"{count:.1e}",
            duration(time),
            f"{rate / 1e9:.1f}",
            f"{rate / best:.0%}",
        ]


if __name__ == "__main__":
    describe_machine()
    best = peak()
    print(f"A product of order 1500 reaches {best / 1e9:.0f} GFLOP/s.")
    table(["problem", "engine", "operations", "time", "GFLOP/s", "share"], rows(best))
