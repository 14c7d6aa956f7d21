"""One value and gradient: the fast engines against the reference engine and three peers."""

import argparse
import time
from collections.abc import Iterator

import jax
import numpy as np
import rivals
from common import case, describe_machine, duration, gradient_of, require_close, seconds, table
from threadpoolctl import threadpool_limits

import roc_jax as roc


def reference(name: str, problem: roc.Problem, u: np.ndarray) -> tuple[str, float]:
    slices = 2 if name == "ms" else problem.slices
    problem, u = rivals.held_carriers(problem, u)
    part = problem.replace(slices=slices, duration=slices * problem.step, limits=())
    middle = u[(problem.slices - slices) // 2 :][:slices]
    slow = gradient_of(part, roc.ReferenceEngine())
    require_close("reference", roc.cost(part, middle), slow(middle)[0], 1e-3)
    note = "the same" if slices == problem.slices else "a held carrier, scaled up from 2 slices"
    return note, seconds(slow, middle, warm=False) * problem.slices / slices


def qtrl(name: str, problem: roc.Problem, u: np.ndarray) -> tuple[str, float]:
    held, u = rivals.held_carriers(problem, u)
    held = held.replace(noise=[], target=roc.Gate(held.target.matrix))
    theirs, times = rivals.qtrl_gradient(held), []
    ours = jax.device_get(gradient_of(held)(u))
    for threads in {1, roc.Threads().workers}:
        with threadpool_limits(threads):
            start = time.perf_counter()
            found = theirs(u * (1 - 1e-9 * len(times)))
            first = time.perf_counter() - start
            for pair in zip(ours, found, strict=True):
                require_close("qutip-qtrl", *pair, 1e-3)
            times.append(first if first > 10 else seconds(theirs, u))
    return "no noise" + ", and a carrier held over each slice" * (name == "ms"), min(times)


def filters(name: str, problem: roc.Problem, u: np.ndarray) -> tuple[str, float | None]:
    if name == "ms":
        return "does not fit: no carriers, and d⁴ numbers for each slice", None
    if name == "cz":  # Sixteen levels exhaust the memory.
        problem = roc.models.transmon_cz(levels=3)
    size = problem.system.dimension
    whole = roc.System(problem.system.drift, problem.system.controls)
    part = problem.replace(
        system=whole, target=roc.Memory(), noise=problem.noise[2:], truncation=None
    )
    theirs = rivals.filter_functions_gradient(part, 50)
    start = time.perf_counter()
    value, slope = theirs(u)
    first = time.perf_counter() - start
    line = roc.Infidelity({"noiseless": 0})
    ours = jax.jit(jax.value_and_grad(lambda u: line(part, u)))(u)
    require_close("filter_functions", ours[0], value, 1e-2)
    require_close("its gradient", ours[1], slope, 5e-2)
    note = f"one noise at 50 frequencies, no target, d = {size}"
    return note, first if first > 10 else seconds(theirs, u)


def qiskit(python: str, name: str, problem: roc.Problem, u: np.ndarray) -> tuple[str, float | None]:
    if name == "ms":
        return "not run: it carries four whole d×d matrices through every step", None
    last = problem.noise[2]
    noise = [*problem.noise[:2], roc.Static(last.name, last.operator, last.spectrum.rms)]
    static = problem.replace(noise=noise, target=roc.Gate(problem.target.matrix))
    found = rivals.qiskit_run(python, static, u)
    require_close("qiskit-dynamics", roc.cost(static, u), found["value"], 2e-3)
    return f"three static noises, to a tolerance of {found['tolerance']:g}", found["seconds"]


def rows(names: list[str], python: str | None, only: list[str] | None) -> Iterator[list[str]]:
    peers = {"reference engine": reference, "qutip-qtrl": qtrl, "filter_functions": filters}
    if python:
        peers["qiskit-dynamics"] = lambda *arguments: qiskit(python, *arguments)
    for name in names:
        problem, u = case(name)
        ours = seconds(gradient_of(problem), u)
        yield [name, "roc-jax", "the target and three noises", duration(ours), ""]
        for peer, run in peers.items():
            if only and peer.split()[0] not in only:
                continue
            note, theirs = run(name, problem, u)
            timing = [duration(theirs), f"{theirs / ours:,.0f}×"] if theirs else ["", ""]
            yield [name, peer, note, *timing]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["qubit", "cz", "ms"])
    parser.add_argument("--qiskit", metavar="PYTHON", help="a Python that has qiskit-dynamics")
    parser.add_argument("--only", nargs="+", metavar="PEER", help="such as qutip-qtrl")
    options = parser.parse_args()
    describe_machine()
    header = ["problem", "package", "what it computes", "time", "roc-jax is faster by"]
    table(header, rows(options.cases, options.qiskit, options.only))
