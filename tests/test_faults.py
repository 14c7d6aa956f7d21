"""Faults that users met in other packages."""

import jax
import numpy as np
import pytest
import qutip
import scipy.linalg
from devices import TAU, X, Y, Z, qubit, random_problem
from oracles import gate

import roc_jax as roc


def by_hand(amplitudes, step):
    total = np.eye(2)
    for x, y in amplitudes:
        total = scipy.linalg.expm(-0.5j * step * (x * X + y * Y)) @ total
    return total


def test_returned_pulse_is_the_steps_that_were_optimised(result):
    played = result.pulse((np.arange(400) + 0.5) * 0.05)
    np.testing.assert_array_equal(played, np.repeat(result.pulse.amplitudes, 10, axis=0))
    error = 1 - abs(np.trace(X @ by_hand(played, 0.05))) ** 2 / 4
    assert error == pytest.approx(result.budget["noiseless"], abs=1e-10)


def test_infidelity_has_the_stated_normalisation():
    u = np.outer(np.ones(40), [0.9 * np.pi / 20, 0])
    budget = roc.budget(qubit(), u)
    assert budget["noiseless"] == pytest.approx(np.sin(0.05 * np.pi) ** 2)
    assert budget.average["noiseless"] == pytest.approx(2 / 3 * budget["noiseless"])


@pytest.mark.parametrize(("virtual_z", "expected"), [(False, 0.75), (True, 0.5)])
def test_identity_does_not_score_as_a_cz(virtual_z, expected):
    system = roc.System(np.zeros((4, 4)), [roc.Control("u", np.kron(X, X), (-1, 1))])
    target = roc.Gate(np.diag([1, 1, 1, -1]), virtual_z)
    problem = roc.Problem(system, target, duration=1.0, slices=2)
    assert roc.budget(problem, np.zeros(2)).total == pytest.approx(expected)


def test_gradient_holds_the_slice_length_in_either_order():
    problem, u = qubit(noise=[], duration=0.37, slices=5), np.outer(np.ones(5), [0.8, 0])
    value = roc.cost(problem, u)
    gradient = jax.grad(roc.cost, 1)(problem, u)
    np.testing.assert_allclose(gradient[:, 0], -0.37 / 5 * np.sin(0.8 * 0.37) / 2, rtol=1e-9)
    assert roc.cost(problem, u) == value
    np.testing.assert_array_equal(jax.grad(roc.cost, 1)(problem, u), gradient)


def test_asymmetric_bounds_hold_on_the_final_waveform():
    controls = [roc.Control("x", X / 2, (0.05, 0.3)), roc.Control("y", Y / 2, (-0.4, 0.01))]
    problem = qubit(system=roc.System(0 * Z, controls), shape=roc.Smooth(0.8))
    amplitudes = roc.optimize(problem, starts=2, iterations=80).pulse.amplitudes
    assert (amplitudes >= [0.05, -0.4]).all()
    assert (amplitudes <= [0.3, 0.01]).all()


def test_leading_zeros_edges_and_the_end():
    u = np.zeros((40, 2))
    u[30:] = np.random.default_rng(0).uniform(-1, 1, (10, 2))
    pulse = roc.Pulse(u, 20.0)
    np.testing.assert_array_equal(pulse(np.r_[pulse.times, 20.0, 20.1]), [*u, u[-1], [0, 0]])
    np.testing.assert_allclose(roc.derivative(qubit(), pulse), by_hand(u, 0.5), atol=1e-10)
    options = {"max_step": 0.25, "atol": 1e-12, "rtol": 1e-12, "nsteps": 100_000}
    exported = qutip.propagator(roc.to_qutip(qubit(), pulse), 20.0, options=options)
    np.testing.assert_allclose(exported.full(), by_hand(u, 0.5), atol=1e-6)


def test_two_frames_of_an_ion_give_the_same_populations():
    lab = roc.models.ion_ms(modes_mhz=[2.0], levels=[5], duration_us=2.0, slices=8)
    u = np.random.default_rng(0).uniform(0, TAU * 0.5, 8)
    a, nu, omega = np.eye(5, k=1) * np.sqrt(np.arange(5)), TAU * 2.0, TAU * 1.966
    one = np.eye(2)
    spin_x, spin_y = (np.kron(pauli, one) + np.kron(one, pauli) for pauli in (X, Y))
    controls = [roc.Control("carrier", np.kron(spin_x, np.eye(5)), None, roc.Carrier(omega))]
    for name, frequency in (("sum", nu + omega), ("difference", nu - omega)):
        for quadrature, phase in ((a + a.T, 0), (1j * (a.T - a), -np.pi / 2)):
            operator, wave = 0.05 * np.kron(spin_y, quadrature), roc.Carrier(frequency, phase)
            controls.append(roc.Control(f"{name} {phase}", operator, None, wave))
    system = roc.System(np.zeros((20, 20)), controls, lab.system.subspace)
    rotating = roc.Problem(system, lab.target, duration=2.0, slices=8)
    first = roc.derivative(lab, np.outer(u, [1, 1]))
    second = gate(rotating, np.outer(u, np.ones(5)))
    np.testing.assert_allclose(abs(first) ** 2, abs(second) ** 2, atol=1e-8)


def test_si_units_give_the_same_budget():
    budgets = [roc.budget(*random_problem(1, unit=unit)) for unit in (1.0, 1e-9)]
    np.testing.assert_allclose(*(list(budget.values()) for budget in budgets), rtol=1e-6)


def test_search_starts_from_the_users_pulse(result):
    again = roc.optimize(qubit(), initial=result.pulse, iterations=5)
    assert again.history.objective[0] == pytest.approx(result.budget.total, rel=1e-2)
    assert again.budget.total <= again.history.objective[0]
