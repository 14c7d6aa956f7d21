"""The peers, each set up to do its work as fast as it can."""

import json
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import filter_functions
import numpy as np
import qutip
from qutip_qtrl import pulseoptim

import roc_jax as roc


def held_carriers(problem: roc.Problem, u: np.ndarray) -> tuple[roc.Problem, np.ndarray]:
    """Return the model that a peer without carriers can take: each is held over its slice."""
    system, times = problem.system, (np.arange(problem.slices) + 0.5) * problem.step
    waves = [
        np.cos(c.carrier.frequency * times) if c.carrier else 1 + 0 * times for c in system.controls
    ]
    controls = [roc.Control(c.name, c.operator, c.bounds) for c in system.controls]
    held = roc.System(system.drift, controls, system.subspace)
    return problem.replace(system=held, truncation=None), u * np.transpose(waves)


def qtrl_optimizer(problem: roc.Problem, goal: np.ndarray, **options: Any) -> Any:
    """Return qutip-qtrl's optimiser, for unitary dynamics with exact gradients by `eigh`.

    It follows only the computational states. Its error is 1 − |Tr(goal† U S)|/k.
    """
    system = problem.system
    return pulseoptim.create_pulse_optimizer(
        qutip.Qobj(system.drift),
        [qutip.Qobj(control.operator) for control in system.controls],
        qutip.Qobj(system.subspace),
        qutip.Qobj(goal),
        num_tslots=problem.slices,
        evo_time=problem.duration,
        dyn_type="UNIT",
        prop_type="DIAG",
        fid_params={"phase_option": "PSU"},
        dyn_params={"oper_dtype": np.ndarray},
        **options,
    )


def qtrl_gradient(problem: roc.Problem) -> Callable:
    """Return the function from amplitudes to qutip-qtrl's fidelity and gradient, in our norm."""
    goal = problem.system.subspace @ problem.target.matrix
    dynamics = qtrl_optimizer(problem, goal).dynamics
    dynamics.initialize_controls(np.zeros((problem.slices, len(problem.system.controls))))

    def evaluate(amplitudes: np.ndarray) -> tuple[float, np.ndarray]:
        dynamics.update_ctrl_amps(amplitudes)
        overlap = 1 - dynamics.fid_computer.get_fid_err()
        return 1 - overlap**2, 2 * overlap * dynamics.fid_computer.get_fid_err_gradient()

    return evaluate


def filter_functions_gradient(problem: roc.Problem, frequencies: int) -> Callable:
    """Return the line of the problem's one noise, on all levels, and its gradient."""
    system, (noise,), size = problem.system, problem.noise, problem.system.dimension
    traceless = noise.operator - np.trace(noise.operator) * np.eye(size) / size
    omega = np.geomspace(noise.spectrum.low, noise.spectrum.high, frequencies)
    density, ones = 2 * noise.spectrum.density(omega), np.ones(problem.slices)
    names = [f"c{index}" for index in range(len(system.controls))]

    def evaluate(amplitudes: np.ndarray) -> tuple[float, np.ndarray]:
        terms = [
            [c.operator, u, n] for c, u, n in zip(system.controls, amplitudes.T, names, strict=True)
        ]
        terms += [[system.drift, ones, "drift"]] * bool(system.drift.any())
        pulse = filter_functions.PulseSequence(terms, [[traceless, ones]], problem.step * ones)
        pulse.cache_control_matrix(omega, cache_intermediates=True)
        value = filter_functions.infidelity(pulse, density, omega).sum()
        slope = filter_functions.infidelity_derivative(pulse, density, omega, names)
        return value, slope[0]

    return evaluate


def qiskit_run(python: str, problem: roc.Problem, amplitudes: np.ndarray) -> dict[str, Any]:
    """Time qiskit-dynamics on a problem whose noises are static, in its own environment."""
    system = problem.system
    gains = [isinstance(noise.operator, roc.ControlGain) for noise in problem.noise]
    operators = [
        0 * system.drift if g else n.operator for g, n in zip(gains, problem.noise, strict=True)
    ]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            path := Path(folder, "problem.npz"),
            drift=system.drift,
            controls=[control.operator for control in system.controls],
            carriers=[
                (c.carrier.frequency, c.carrier.phase) if c.carrier else (0, 0)
                for c in system.controls
            ],
            states=system.subspace,
            target=problem.target.matrix,
            noises=operators,
            gains=gains,
            rms=[noise.rms for noise in problem.noise],
            step=problem.step,
            amplitudes=amplitudes,
        )
        script = Path(__file__).with_name("rival_qiskit.py")
        return json.loads(subprocess.check_output([python, script, path]))
