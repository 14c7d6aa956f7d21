"""Published results, closed forms and a peer."""

import filter_functions as ff
import numpy as np
import pytest
import scipy.integrate
from devices import ROOT, TAU, X, Y, Z, qubit, random_problem
from oracles import Toggling

import roc_jax as roc


def rydberg(area, slices, **noise):
    """Return the Rydberg CZ in units where Ω = 1."""
    return roc.models.rydberg_cz(rabi_mhz=1 / TAU, duration_us=area, slices=slices, **noise)


def time_optimal_rydberg_pulse(slices):
    """The pulse of dflocher/rydopt. Its detuning is a ramp of the phase."""
    duration = 7.61141034
    times = (np.arange(slices) + 0.5) * duration / slices
    rate = TAU / duration * (1 + np.tanh(1.83253308) / 2)
    phase = -0.61765787 * np.sin(rate * (times - duration / 2)) - 0.07884777 * times
    return roc.Pulse(np.c_[np.cos(phase), np.sin(phase)], duration)


def test_time_optimal_rydberg_cz_and_its_sensitivities():
    pulse = time_optimal_rydberg_pulse(400)
    problem = rydberg(pulse.duration, 400, amplitude_noise=1, detuning_noise_khz=1e3 / TAU)
    budget = roc.budget(problem, pulse)
    assert budget["noiseless"] < 1e-7
    found = [
        lines[name] for lines in (budget, budget.average) for name in ("amplitude", "detuning")
    ]
    np.testing.assert_allclose(found, [4.466, 3.454, 4.257, 2.870], atol=2e-3)


def test_robust_rydberg_cz_cuts_the_amplitude_sensitivity_a_hundredfold():
    result = roc.optimize(rydberg(14.32, 60), starts=8)
    assert result.budget["amplitude"] / 0.01**2 < 4.466 / 100
    assert result.budget["noiseless"] < 1e-5
    np.testing.assert_allclose(np.hypot(*result.pulse.amplitudes.T), 1, rtol=1e-9)


@pytest.mark.slow
def test_shortest_rydberg_cz_from_random_starts():
    problem = rydberg(9, 48).replace(noise=[])
    scan = roc.shortest_duration(problem, 1e-6, 7.4, 7.85, tolerance=8e-3, starts=4, iterations=500)
    assert scan.duration == pytest.approx(7.611, rel=5e-3)
    assert roc.plot.durations(scan).get_xlabel() == "duration (µs)"


def rotation_problem(pulse, angle, noise):
    target = roc.Gate(np.cos(angle / 2) * np.eye(2) - 1j * np.sin(angle / 2) * X)
    return qubit(target=target, noise=noise, duration=pulse.duration, slices=pulse.slices)


@pytest.mark.parametrize("angle", [np.pi, 1.1])
def test_bb1_cancels_amplitude_error_through_second_order(angle):
    pulse = roc.models.bb1(angle, 1.0, slices=20)
    problem = rotation_problem(pulse, angle, [roc.Static("a", roc.ControlGain("x", "y"), 1.0)])
    zero, small, large = roc.sweep(problem, pulse, {"a": [0, 0.02, 0.04]}).infidelity
    assert zero < 1e-14
    assert np.log2(large / small) == pytest.approx(6, abs=0.05)
    assert np.hypot(*pulse.amplitudes.T).max() == pytest.approx(1)


def test_corpse_cancels_detuning_at_first_order():
    pulse = roc.models.corpse(np.pi, 1.0, slices=13)
    budget = roc.budget(rotation_problem(pulse, np.pi, [roc.Static("d", Z / 2, 1.0)]), pulse)
    assert budget.total < 1e-12
    square = roc.models.square(np.pi, 1.0, slices=13)
    problem = rotation_problem(square, np.pi, [roc.Static("d", Z / 2, 1.0)])
    assert roc.budget(problem, square)["d"] == pytest.approx(1)


@pytest.mark.parametrize("pulses", [0, 1, 2, 6])
def test_decoupling_filters_match_their_closed_forms(pulses):
    slices, z = 2400, np.linspace(0.3, 30, 40)
    pulse = roc.Pulse(np.zeros((slices, 2)), 1.0)
    if pulses:
        pulse = roc.models.cpmg(pulses, 1.0, np.pi * slices / 2, slices)
    expected = 2 * np.sin(z / 2) ** 2 if pulses == 0 else 8 * np.sin(z / (4 * pulses)) ** 4
    if pulses > 1:
        expected *= (np.sin(z / 2) / np.cos(z / (2 * pulses))) ** 2
    problem = qubit(target=roc.Memory(), duration=1.0, slices=slices)
    found = roc.filter_function(problem, pulse, "dephasing", z)
    np.testing.assert_allclose(found, expected / 2, atol=2e-3 * expected.max())


@pytest.mark.parametrize("seed", [0, 1])
def test_filter_function_and_infidelity_agree_with_the_peer(seed):
    problem, rng = qubit(), np.random.default_rng(seed)
    u, omega = rng.uniform(-1, 1, (40, 2)), np.geomspace(1e-4, 60, 3000)
    peer = ff.PulseSequence(
        [[X / 2, u[:, 0]], [Y / 2, u[:, 1]]], [[Z / 2, np.ones(40)]], np.full(40, 0.5)
    )
    theirs = peer.get_filter_function(omega)[0, 0].real * omega**2 / 2
    ours = roc.filter_function(problem, u, "dephasing", omega)
    np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-9)
    one_sided = 2 * problem.noise[2].spectrum.density(omega)
    expected = ff.infidelity(peer, one_sided, omega).sum()
    assert roc.budget(problem, u)["dephasing"] == pytest.approx(expected, rel=2e-3)


def test_filter_function_counts_leakage_and_its_projection_does_not():
    problem, u = random_problem(1, carrier=2.0)
    omega, noise = np.r_[0.01:40:0.02], problem.noise[2]
    full = roc.filter_function(problem, u, "wander", omega)
    line = scipy.integrate.trapezoid(noise.spectrum.density(omega) * full / omega**2, omega) / np.pi
    assert line == pytest.approx(Toggling(problem, u).line(noise), rel=1e-2)
    assert (roc.filter_function(problem, u, "wander", omega, projected=True) < full).all()


def test_drag_beats_the_plain_pulse_and_a_search_beats_drag():
    problem = roc.models.transmon(slices=40)
    drag = roc.models.drag(np.pi, 16.0, -TAU * 0.3, 40)
    plain = roc.budget(problem, drag.amplitudes * [1, 0])
    assert roc.budget(problem, drag)["noiseless"] < plain["noiseless"] / 20
    result = roc.optimize(problem, initial=drag, iterations=150)
    assert result.budget.total < roc.budget(problem, drag).total / 1.5


def test_square_ms_pulse_on_the_papers_levels():
    budget = roc.budget(roc.models.ion_ms(levels=[6, 3]), np.full((600, 2), TAU * 0.1275))
    assert budget["noiseless"] == pytest.approx(0.021200, abs=1e-5)
    np.testing.assert_allclose(list(budget.values())[1:], [2.07e-3, 7.76e-2, 2.31e-2], rtol=3e-3)


def test_square_and_stored_ms_pulse_on_the_default_levels():
    problem = roc.models.ion_ms()
    budget = roc.budget(problem, np.full((600, 2), TAU * 0.1275))
    assert budget["noiseless"] == pytest.approx(0.02110, abs=2e-5)
    np.testing.assert_allclose(list(budget.values())[1:], [2.07e-3, 7.79e-2, 2.31e-2], rtol=3e-3)
    stored = roc.read_pulse(ROOT / "benchmarks/pulses/ms.csv", problem)
    assert roc.budget(problem, stored).total < 7e-4


def test_stored_cz_pulse_is_confirmed_by_monte_carlo():
    problem = roc.models.transmon_cz()
    check = roc.verify(problem, roc.read_pulse(ROOT / "benchmarks/pulses/cz.csv", problem))
    assert check.infidelity < 1.4e-3
    assert check.budget.total == pytest.approx(check.infidelity, rel=0.05)


def test_searched_gate_has_a_third_of_the_best_composite_error():
    problem = roc.models.qubit(slices=65)
    problem = problem.replace(noise=problem.noise[:3])
    rabi, errors = TAU * 0.01, []
    for make in (roc.models.square, roc.models.bb1, roc.models.corpse):
        pulse = make(np.pi, rabi, 65)
        timed = problem.replace(duration=pulse.duration)
        errors.append(roc.budget(timed, pulse).total)
    assert roc.optimize(problem, iterations=400).budget.total < min(errors) / 3
