"""Time and memory by slices, dimension, noises and starts. Each row has a process of its own."""

import functools
import json
import resource
import subprocess
import sys
import time
from collections.abc import Iterator

import jax
import numpy as np
from common import case, describe_machine, duration, gradient_of, in_turns, require_close, table

import roc_jax as roc

ROWS = [
    ("qubit", "usual", 1),
    ("qubit", "slices", 10),
    ("cz", "usual", 1),
    ("cz", "slices", 10),
    ("cz", "noises", 10),
    ("cz", "starts, by lax.map", 10),
    ("cz", "starts, by vmap", 10),
    ("ms", "usual", 1),
    ("ms", "slices", 10),
    ("cz", "levels", 7),
    ("cz", "levels", 13),
]


def measure(name: str, axis: str, size: int) -> dict[str, float]:
    """Grow one axis so that the cost stays as it is. Time that and the usual size in turns."""
    problem, u = case(name)
    usual = gradient_of(problem), u
    if axis == "slices":
        problem, u = problem.replace(slices=size * problem.slices), np.repeat(u, size, axis=0)
    if axis == "levels":
        problem = roc.models.transmon_cz(levels=size)
    if axis == "noises":
        weaker = jax.tree.map(lambda rms: rms / size**0.5, problem.noise)
        noise = [
            type(each)(
                f"{each.name} {copy}", each.operator, getattr(each, "spectrum", None) or each.rms
            )
            for each in weaker
            for copy in range(size)
        ]
        problem = problem.replace(noise=noise, truncation=None)
    function = usual[0] if axis == "usual" else gradient_of(problem)
    if axis.startswith("starts"):
        batched = jax.vmap(function) if "vmap" in axis else functools.partial(jax.lax.map, function)
        function, u = jax.jit(batched), np.array([u] * size)
    start = time.perf_counter()
    value = float(jax.block_until_ready(function(u))[0].mean())
    first = time.perf_counter() - start
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1.024e-6
    require_close(f"{name} with more {axis}", usual[0](usual[1])[0], value, 2e-2)
    each, base = in_turns((function, u), usual)
    return {"first": first, "each": each, "ratio": each / base, "memory": memory}


def rows() -> Iterator[list[str]]:
    for name, axis, size in ROWS:
        found = json.loads(
            subprocess.check_output([sys.executable, __file__, name, axis, str(size)])
        )
        change = {"usual": "as it is", "levels": f"d = {size**2}"}.get(axis, f"{size}× the {axis}")
        times = duration(found["first"]), duration(found["each"])
        ratio = "" if axis == "usual" else f"{found['ratio']:.1f}"
        yield [name, change, *times, ratio, f"{found['memory']:.2f} GB"]


if __name__ == "__main__":
    if len(sys.argv) == 4:
        print(json.dumps(measure(sys.argv[1], sys.argv[2], int(sys.argv[3]))))
    else:
        describe_machine()
        table(
            ["problem", "size", "first gradient", "each further one", "ratio", "peak memory"],
            rows(),
        )
