"""The problems of `races.py`, each as roc-jax takes it and in plain matrices for the rivals."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import example_nmr
import example_reset
import numpy as np
import other_devices
from common import PULSES
from race_rivals import Closed, Open

import roc_jax as roc


class Case(NamedTuple):
    problem: roc.Problem
    model: Closed | Open
    amplitudes: np.ndarray


def _edges(problem: roc.Problem) -> np.ndarray:
    return np.linspace(0, problem.duration, problem.slices + 1)


def _controls(problem: roc.Problem) -> np.ndarray:
    return np.array([control.operator for control in problem.system.controls])


def _closed(problem: roc.Problem, drifts: np.ndarray, gains: np.ndarray) -> Closed:
    subspace, target = problem.system.subspace, problem.target
    inputs = np.asarray(target.inputs(subspace), complex)
    goal = np.array(target.goal(subspace, inputs))
    return Closed(drifts, _controls(problem), gains, inputs, goal, _edges(problem))


def _noiseless(problem: roc.Problem) -> Case:
    """Return a device without its noise, at the random pulse of `every_device.py`."""
    problem = problem.replace(noise=[], truncation=None)
    lower, upper = np.nan_to_num(problem.system.bounds, posinf=0.8, neginf=-0.8)
    pulse = np.random.default_rng(0).uniform(lower / 4, upper / 2, (problem.slices, len(lower)))
    return Case(problem, _closed(problem, problem.system.drift[None], np.ones(1)), pulse)


def cross_resonance() -> Case:
    """Neither rival has free Z phases, so here they are fixed."""
    return _noiseless(other_devices.cross_resonance().replace(target=roc.Gate(other_devices.CNOT)))


def cavity() -> Case:
    return _noiseless(other_devices.cavity())


def shared_line(levels: int) -> Case:
    """Return the two transmons, each cut from ten levels to its lowest few."""
    problem = other_devices.shared_line()
    kept = [10 * first + second for first, second in itertools.product(range(levels), repeat=2)]
    system, block = problem.system, np.ix_(kept, kept)
    controls = [roc.Control(c.name, c.operator[block], c.bounds) for c in system.controls]
    smaller = roc.System(system.drift[block], controls, system.subspace[kept])
    return _noiseless(problem.replace(system=smaller, noise=[]))


def _halved(name: str, problem: roc.Problem) -> np.ndarray:
    """Return half of a stored pulse. At the optimum itself there is no gradient to compare."""
    return np.array(roc.read_pulse(PULSES / f"{name}.csv", problem).amplitudes) / 2


def inversion() -> Case:
    problem = example_nmr.broadband(example_nmr.TASKS[1])
    offsets, gain_errors = np.transpose(list(itertools.product(*(n.values for n in problem.noise))))
    model = _closed(problem, offsets[:, None, None] * example_nmr.Z / 2, 1 + gain_errors)
    return Case(problem, model, _halved("nmr_inversion", problem))


def reset() -> Case:
    problem, in_ground_state = example_reset.RESET, np.eye(4) - example_reset.EXCITED
    model = Open(
        drift=example_reset.DRIFT,
        controls=_controls(problem),
        jumps=example_reset.JUMPS,
        initial=example_reset.THERMAL.astype(complex),
        observable=in_ground_state,
        edges=_edges(problem),
    )
    return Case(problem, model, _halved("reset", problem))


CASES: dict[str, Callable[[], Case]] = {
    "cross_resonance": cross_resonance,
    "cavity": cavity,
    **{f"shared_line_{levels}": functools.partial(shared_line, levels) for levels in (3, 5, 10)},
    "inversion": inversion,
    "reset": reset,
}
