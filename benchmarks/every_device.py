"""The gradient on devices that roc-jax does not ship, against exact GRAPE in plain NumPy.

Arguments choose the devices: names from `other_devices.py`, or seeds for `drawn_devices.py`.
"""

import sys
import time
from collections.abc import Callable

import jax
import numpy as np
from common import describe_machine, duration, gradient_of, in_turns, require_close, table
from drawn_devices import drawn
from other_devices import DEVICES

import roc_jax as roc


def plain_grape(problem: roc.Problem, goal: np.ndarray) -> Callable:
    """Return the gradient without noise, by one batched diagonalisation and divided differences."""
    system, step = problem.system, problem.step
    generators = step * np.array([control.operator for control in system.controls])
    inputs = problem.target.inputs(system.subspace)

    def gradient(amplitudes: np.ndarray) -> np.ndarray:
        angles, vectors = np.linalg.eigh(
            step * system.drift + np.tensordot(amplitudes, generators, 1)
        )
        inverses, roots = vectors.conj().mT, np.exp(-0.5j * angles)
        propagators = (vectors * roots[:, None] ** 2) @ inverses
        states = np.empty((len(angles), *inputs.shape), complex)
        costates = np.empty_like(states.mT)
        state, costate = inputs, goal.conj().T
        for early, late in zip(range(len(angles)), reversed(range(len(angles))), strict=True):
            states[early], state = state, propagators[early] @ state
            costates[late], costate = costate, costate @ propagators[late]
        gaps = angles[:, :, None] - angles[:, None]
        differences = -1j * roots[:, :, None] * roots[:, None] * np.sinc(gaps / (2 * np.pi))
        kernels = vectors @ (differences * ((inverses @ states) @ (costates @ vectors))) @ inverses
        by_amplitude = np.tensordot(kernels, generators, ((2, 1), (1, 2)))
        return -2 * (np.vdot(state, goal) * by_amplitude).real / inputs.shape[1] ** 2

    return gradient


def row(device: Callable[[], roc.Problem]) -> list[str]:
    noisy = device().replace(truncation=None)
    quiet, system = noisy.replace(noise=[]), noisy.system
    lower, upper = np.nan_to_num(system.bounds, posinf=0.8, neginf=-0.8)
    # A pulse without a mean leaves the cavity empty, and its gradient is then mere rounding error.
    pulse = np.random.default_rng(0).uniform(lower / 4, upper / 2, (noisy.slices, len(lower)))
    ours = [gradient_of(problem) for problem in (quiet, noisy)]
    began = time.perf_counter()
    jax.block_until_ready(ours[1](pulse))
    first = time.perf_counter() - began

    # NumPy is given the free phases that suit this pulse.
    final = quiet.target.inputs(system.subspace)
    if getattr(quiet.target, "virtual_z", False):
        final = np.asarray(roc.derivative(quiet, pulse)) @ final
    theirs = plain_grape(quiet, np.asarray(quiet.target.goal(system.subspace, final)))
    require_close(device.__name__, ours[0](pulse)[1], theirs(pulse), 1e-4)
    baseline, *times = in_turns(*((each, pulse) for each in (theirs, *ours)))
    size = f"{system.dimension}, {len(lower)}, {len(noisy.noise)}"
    ratios = (f"{each / baseline:.2g}" for each in times)
    return [device.__name__, size, duration(baseline), *ratios, duration(first)]


if __name__ == "__main__":
    describe_machine()
    by_name = {each.__name__: each for each in DEVICES}
    wanted = [drawn(int(each)) if each.isdigit() else by_name[each] for each in sys.argv[1:]]
    header = [
        "device",
        "d, controls, noises",
        "NumPy",
        "without noise",
        "with noise",
        "first gradient",
    ]
    table(header, map(row, wanted or DEVICES))
