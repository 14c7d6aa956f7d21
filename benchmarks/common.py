"""The problems that the benchmarks share, and how they time and print."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import roc_jax as roc
from roc_jax.problem.size import cores

PULSES = Path(__file__).parent / "pulses"
IMAGES = Path(__file__).parents[1] / "docs" / "images"
TAU = 2 * np.pi


def case(name: str) -> tuple[roc.Problem, np.ndarray]:
    """Return a problem with three noises, and amplitudes for it."""
    if name == "qubit":
        problem = roc.models.qubit(slices=200)
        problem = problem.replace(noise=problem.noise[:3])
        return problem, np.random.default_rng(0).uniform(-0.04, 0.04, (200, 2))
    problem = roc.models.transmon_cz() if name == "cz" else roc.models.ion_ms(levels=[8, 4])
    return problem, np.array(roc.read_pulse(PULSES / f"{name}.csv", problem).amplitudes)


def example_options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--search", action="store_true", help="replace the stored pulses")
    parser.add_argument("--out", type=Path, default=IMAGES, help="the folder for the figure")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    return options


def example_pulse(
    name: str, problem: roc.Problem, search: Callable[[], roc.Result], anew: bool
) -> roc.Pulse:
    """Return an example's stored pulse. If there is none, or if `anew`, search and store it."""
    path = PULSES / f"{name}.csv"
    if anew or not path.exists():
        began = time.process_time()
        result = search()
        print(f"{name}: {time.process_time() - began:.0f} s of CPU. {result.message}", flush=True)
        roc.write_pulse(path, problem, result.pulse, overwrite=True)
    return roc.read_pulse(path, problem)


def gradient_of(problem: roc.Problem, engine: Any = None) -> Callable:
    return jax.jit(jax.value_and_grad(lambda amplitudes: roc.cost(problem, amplitudes, engine)))


def in_turns(*contestants: tuple[Callable, np.ndarray]) -> list[float]:
    """Return the median time of each function, which must have been called before.

    They take turns of a tenth of a second or one call, so that all meet the same load on the host.
    Each call has new amplitudes, against caches.
    """
    times: list[list[float]] = [[] for _ in contestants]
    began, rounds = time.perf_counter(), 0
    while time.perf_counter() - began < (20 if rounds < 3 else 2 * len(contestants)):
        rounds += 1
        for (function, amplitudes), own in zip(contestants, times, strict=True):
            end = time.perf_counter() + 0.1
            while time.perf_counter() < end:
                changed = amplitudes * (1 - 1e-9 * (1 + len(own)))
                start = time.perf_counter()
                jax.block_until_ready(function(changed))
                own.append(time.perf_counter() - start)
    return [float(np.median(own)) for own in times]


def seconds(function: Callable, amplitudes: np.ndarray) -> float:
    return in_turns((function, amplitudes))[0]


def require_close(what: str, ours: Any, theirs: Any, tolerance: float) -> None:
    """Stop a benchmark whose two sides do not compute the same."""
    gap = np.linalg.norm(np.subtract(ours, theirs)) / np.linalg.norm(ours)
    if not gap <= tolerance:
        raise SystemExit(f"{what}: the two sides differ by {gap:.1e}, more than {tolerance:g}")


def duration(time: float) -> str:
    if time > 600:
        return f"{time / 60:.0f} min"
    return f"{1e3 * time:.3g} ms" if time < 0.9995 else f"{time:.3g} s"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def describe_machine() -> None:
    print(
        f"{platform.machine()}, {cores()} of {os.cpu_count()} cores, "
        f"{jax.default_backend()}, Python {platform.python_version()}, JAX {jax.__version__}"
    )
