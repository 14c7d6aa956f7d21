"""One value and gradient: the fast engines against the reference engine and three peers."""

import argparse
import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
import rivals
from common import case, describe_machine, duration, gradient_of, in_turns, require_close, table
from threadpoolctl import threadpool_limits

import roc_jax as roc
from roc_jax.problem.size import cores

Contestant = tuple[Callable, np.ndarray]
Finding = tuple[str, list[float]]


def middle(problem: roc.Problem, u: np.ndarray, slices: int) -> tuple[roc.Problem, np.ndarray]:
    """Return a few slices, for a rival that would take an hour over all."""
    part = problem.replace(slices=slices, duration=slices * problem.step, limits=())
    return part, u[(problem.slices - slices) // 2 :][:slices]


def with_best_threads(ours: Contestant, theirs: Contestant) -> list[float]:
    """Return both times, with the number of BLAS threads that suits the peer best."""
    found = []
    for threads in {1, cores()}:
        with threadpool_limits(threads):
            found.append(in_turns(ours, theirs))
    return min(found, key=lambda times: times[1])


def reference(name: str, problem: roc.Problem, ours: Contestant) -> Finding:
    slices = 2 if name == "ms" else problem.slices
    part, u = middle(*rivals.held_carriers(problem, ours[1]), slices)
    slow = gradient_of(part, roc.ReferenceEngine())
    require_close("reference", roc.cost(part, u), slow(u)[0], 1e-3)
    own, theirs = in_turns(ours, (slow, u))
    note = "a held carrier, scaled up from 2 slices" if name == "ms" else "the same"
    return note, [own, theirs * problem.slices / slices]


def qtrl(name: str, problem: roc.Problem, ours: Contestant) -> Finding:
    held, u = rivals.held_carriers(problem, ours[1])
    held = held.replace(noise=[], target=roc.Gate(held.target.matrix))
    theirs = rivals.qtrl_gradient(held)
    for pair in zip(gradient_of(held)(u), theirs(u), strict=True):
        require_close("qutip-qtrl", *pair, 1e-3)
    note = "no noise" + ", and a carrier held over each slice" * (name == "ms")
    return note, with_best_threads(ours, (theirs, u))


def filters(name: str, problem: roc.Problem, ours: Contestant) -> Finding:
    if name == "ms":
        return "does not fit: no carriers, and d⁴ numbers for each slice", []
    if name == "cz":  # Sixteen levels exhaust the memory.
        problem = roc.models.transmon_cz(levels=3)
    whole, u = roc.System(problem.system.drift, problem.system.controls), ours[1]
    part = problem.replace(
        system=whole, target=roc.Memory(), noise=problem.noise[2:], truncation=None
    )
    theirs, line = rivals.filter_functions_gradient(part, 50), roc.Infidelity({"noiseless": 0})
    expected = jax.jit(jax.value_and_grad(lambda u: line(part, u)))(u)
    for *pair, tolerance in zip(expected, theirs(u), (1e-2, 5e-2), strict=True):
        require_close("filter_functions", *pair, tolerance)
    note = f"one noise at 50 frequencies, no target, d = {whole.dimension}"
    return note, with_best_threads(ours, (theirs, u))


def qiskit(python: str, name: str, problem: roc.Problem, ours: Contestant) -> Finding:
    slices, last = 2 if name == "ms" else problem.slices, problem.noise[2]
    noise = [*problem.noise[:2], roc.Static(last.name, last.operator, last.spectrum.rms)]
    static = problem.replace(noise=noise, target=roc.Gate(problem.target.matrix))
    part, u = middle(static, ours[1], slices)
    found = rivals.qiskit_run(python, part, u)
    require_close("qiskit-dynamics", roc.cost(part, u), found["value"], 2e-3)
    note = f"three static noises, to a tolerance of {found['tolerance']:g}"
    note += ", scaled up from 2 slices" * (name == "ms")
    return note, [*in_turns(ours), found["seconds"] * problem.slices / slices]


def twelve_stages(name: str, problem: roc.Problem, ours: Contestant) -> Finding:
    """Race qutip-qtrl with the scheme that suffices for this pulse, if not for every pulse."""
    engine, u = roc.ColumnEngine(order=4, substeps=2), ours[1]
    usual, coarse = roc.budget(problem, u), roc.budget(problem, u, engine=engine)
    for line in usual:
        tolerance = 1e-5 / usual[line] if line == "noiseless" else 1e-3
        require_close(f"the {line} line with 12 stages", usual[line], coarse[line], tolerance)
    function = gradient_of(problem, engine)
    function(u)
    return "the same, against 12 stages for each slice", qtrl(name, problem, (function, u))[1]


def rows(names: list[str], python: str | None, only: list[str] | None) -> Iterator[list[str]]:
    for name in names:
        peers = [("qutip-qtrl", qtrl)]
        if name == "ms":
            peers.append(("qutip-qtrl", twelve_stages))
        peers += [("reference engine", reference), ("filter_functions", filters)]
        if python:
            peers.append(("qiskit-dynamics", functools.partial(qiskit, python)))
        problem, u = case(name)
        function = gradient_of(problem)
        function(u)
        for peer, run in peers:
            if only and peer.split()[0] not in only:
                continue
            note, times = run(name, problem, (function, u))
            cells = [*map(duration, times[::-1]), f"{times[1] / times[0]:,.0f}×"] if times else []
            yield [name, peer, note, *(cells or [""] * 3)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["qubit", "cz", "ms"])
    parser.add_argument("--qiskit", metavar="PYTHON", help="a Python that has qiskit-dynamics")
    parser.add_argument("--only", nargs="+", metavar="PEER", help="such as qutip-qtrl")
    options = parser.parse_args()
    describe_machine()
    header = ["problem", "rival", "what it computes", "its time", "roc-jax", "ratio"]
    table(header, rows(options.cases, options.qiskit, options.only))
