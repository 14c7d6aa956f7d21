"""The dense engine's steps by diagonalisation, where that is hardest."""

import jax
import numpy as np
import pytest
from devices import X, Y, Z, random_problem
from oracles import assert_budget, assert_gradient

import roc_jax as roc
from roc_jax.cost.lowering import View
from roc_jax.cost.planning import evolution_of
from roc_jax.engines.dense.spectral.steps import SpectralSteps

ENGINE = roc.DenseEngine()


def identical_qubits():
    """Without a drive the spectrum is degenerate, and with equal drives it still is."""
    one = np.eye(2)
    drives = [np.kron(*pair) for pauli in (X, Y) for pair in ((pauli, one), (one, pauli))]
    controls = [roc.Control(f"u{n}", each / 2, (-3, 3)) for n, each in enumerate(drives)]
    noise = [
        roc.Static("shift", np.kron(Z, one), 0.1),
        roc.Correlated("wander", np.kron(one, Z), roc.Lorentzian(0.1, 2.0)),
        roc.Correlated("white gain", roc.ControlGain("u0", "u2"), roc.White(0.02)),
        roc.Lindblad("decay", np.kron(np.eye(2, k=1), one), 0.05),
    ]
    system = roc.System(0.7 * np.kron(Z, Z), controls)
    return roc.Problem(system, roc.Gate(np.kron(X, one)), noise, duration=3.0, slices=4)


def test_gradient_holds_on_a_degenerate_spectrum():
    problem = identical_qubits()
    assert isinstance(evolution_of(problem, View.COST, ENGINE).plan.stepper, SpectralSteps)
    amplitudes = np.array([[0, 0, 0, 0], [1, 1, 0, 0], [1e-9, 0, 0, 0], [0.3, -2, 1, 0.5]])
    assert_budget(problem, amplitudes, ENGINE, cells=100)
    assert_gradient(jax.jit(jax.value_and_grad(lambda u: roc.cost(problem, u, ENGINE))), amplitudes)


def test_stiff_drift_needs_no_more_than_a_slow_one():
    problem, amplitudes = random_problem(3, size=3, controls=4, drift=120.0, slices=4)
    problem = problem.replace(noise=[problem.noise[0], roc.Lindblad("decay", np.eye(3, k=1), 1e-3)])
    assert_budget(problem, amplitudes, ENGINE, cells=3000)


def test_slightly_different_device_compiles_nothing():
    def search(drift):
        problem = random_problem(4, size=3, controls=4, drift=drift, slices=6)[0]
        with pytest.warns(UserWarning, match="missed"):
            roc.optimize(problem.replace(duration=3.7 * drift), starts=1, iterations=2)

    search(1.0)
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        search(1.01)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []
