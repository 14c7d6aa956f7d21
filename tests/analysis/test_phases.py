"""The virtual Z phases, against drifts whose phases are known."""

import numpy as np
import pytest
from devices import X

import roc_jax as roc
from roc_jax.analysis.montecarlo.phases import virtual_z_phases

EXCITED = np.diag([0.0, 1.0])


def detuned_pair(target):
    """The two qubits gather the phases exp(−0.3i) and exp(−4i) in the unit of time."""
    drift = 0.3 * np.kron(EXCITED, np.eye(2)) + 4.0 * np.kron(np.eye(2), EXCITED)
    system = roc.System(drift, [roc.Control("x", np.kron(X, np.eye(2)))])
    return roc.Problem(system, target, duration=1.0, slices=2)


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        (roc.Gate(np.eye(4), virtual_z=True), {0: 0.3, 1: 4.0 - 2 * np.pi}),
        (roc.BesideSpectators(roc.Gate(np.eye(2))), {1: 4.0 - 2 * np.pi}),
        (roc.Gate(np.eye(4)), {}),
        (roc.Memory(), {}),
    ],
)
def test_phases_undo_a_known_detuning(target, expected):
    assert virtual_z_phases(detuned_pair(target), np.zeros(2)) == pytest.approx(expected, abs=1e-6)
