"""The Monte Carlo check, sweeps and the signal chain."""

import itertools

import numpy as np
import pytest
import scipy.signal
from devices import TAU, X, Z, qubit, random_problem, smooth_amplitudes
from oracles import gate, infidelity

import roc_jax as roc


def test_monte_carlo_confirms_the_budget_and_repeats(result):
    check, again = (roc.verify(qubit(0.3), result.pulse) for _ in range(2))
    assert check.agrees
    assert check.infidelity == pytest.approx(check.budget.total, rel=0.03)
    assert 0 < check.stderr < 0.03 * check.infidelity
    assert again.infidelity == check.infidelity


def test_strong_dephasing_matches_its_closed_form_and_warns():
    rms, width, time = 0.15, 0.2, 20.0
    noise = [roc.Correlated("dephasing", Z / 2, roc.Lorentzian(rms, width))]
    problem = qubit(target=roc.Memory(), noise=noise)
    variance = 2 * rms**2 * (width * time - 1 + np.exp(-width * time)) / width**2
    with pytest.warns(roc.DisagreementWarning, match="Trust Monte Carlo"):
        check = roc.verify(problem, np.zeros((40, 2)))
    assert check.budget.total == pytest.approx(variance / 4, rel=1e-4)
    assert check.infidelity == pytest.approx((1 - np.exp(-variance / 2)) / 2, abs=4 * check.stderr)
    assert check.stderr < 0.01


def test_standard_error_is_the_spread_between_seeds(result):
    checks = [roc.verify(qubit(0.3), result.pulse, samples=128, seed=seed) for seed in range(12)]
    spread = np.std([check.infidelity for check in checks], ddof=1)
    assert 0.4 < spread / np.mean([check.stderr for check in checks]) < 2.5


def test_static_noises_with_carriers_are_counted_exactly():
    problem, u = random_problem(1, carrier=5.0, size=3)
    problem = problem.replace(noise=problem.noise[:2])
    corners = itertools.product([0.01, -0.01], [0.02, -0.02])
    errors = [infidelity(problem, gate(problem, u, shift=a, gain=b)) for a, b in corners]
    check = roc.verify(problem, u)
    assert (check.infidelity, check.stderr) == (pytest.approx(np.mean(errors), abs=1e-6), 0)
    sweep = roc.sweep(problem, u, {"shift": [0.01, -0.01], "gain": [0.02, -0.02]})
    np.testing.assert_allclose(sweep.infidelity.ravel(), errors, atol=1e-9)


def test_fast_joint_and_amplitude_noise_agree_with_the_budget():
    problem, u = random_problem(2, size=2, carrier=2.0)
    states = problem.system.subspace
    noise = [
        roc.Correlated("gain", roc.ControlGain("u0"), roc.Lorentzian(0.05, 15.0)),
        roc.Joint("pair", [X, Z], roc.PowerLaw(0.004, 0.01, 3.0), [[1, 0.7], [0.7, 1]]),
        roc.Correlated("white", Z, roc.White(2e-5), roc.Carrier(1.0)),
    ]
    problem = problem.replace(
        target=roc.Gate(states.conj().T @ gate(problem, u) @ states), noise=noise
    )
    check = roc.verify(problem, u)
    assert check.infidelity == pytest.approx(check.budget.total, abs=4 * check.stderr, rel=0.01)


def small_ions(**parameters):
    return roc.models.ion_ms(
        modes_mhz=[2.0], duration_us=2.0, slices=10, dephasing_rad_per_s=0, **parameters
    )


@pytest.mark.filterwarnings("ignore::roc_jax.DisagreementWarning")
def test_thermal_motion_is_the_mean_over_fock_states():
    problem = small_ions(levels=[4], mean_phonons=0.1, all_orders=True, lamb_dicke=[[0.1], [0.07]])
    problem, u = problem.replace(noise=[]), np.full((10, 2), TAU * 0.4)
    finer = problem.truncation.finer
    unitary, expected = gate(finer, u), 0
    for phonons in range(6):
        block = unitary[phonons::6, phonons::6]
        fidelity = abs(np.trace(finer.target.matrix.conj().T @ block)) ** 2 / 16
        expected += (1 - fidelity) * (0.1 / 1.1) ** phonons / 1.1
    assert roc.verify(problem, u).infidelity == pytest.approx(expected, abs=2e-4)


def test_coupling_to_all_orders_tends_to_the_first():
    def operator(eta, **more):
        return small_ions(lamb_dicke=eta, **more).system.controls[0].operator

    gaps = [abs(operator(eta, all_orders=True) - operator(eta)).max() for eta in (0.01, 0.02)]
    assert gaps[1] / gaps[0] == pytest.approx(4, rel=1e-2)


@pytest.mark.parametrize("measured", [False, True])
def test_line_matches_a_filtered_waveform(measured):
    times = np.linspace(0, 30, 6001)
    response = roc.StepResponse(times, -np.expm1(-times / 0.8)) if measured else roc.LowPass(0.8)
    problem = qubit(line=roc.Line(response, oversample=8, settle=2.0))
    u = smooth_amplitudes(problem)
    held = np.repeat(np.r_[u, np.zeros((4, 2))], 200, axis=0)
    keep = np.exp(-0.5 / 200 / 0.8)
    ends = scipy.signal.lfilter([1 - keep], [1, -keep], held, axis=0)
    felt = ((ends + np.r_[[[0, 0]], ends[:-1]]) / 2).reshape(-1, 25, 2).mean(1)
    expected = infidelity(problem, gate(qubit(duration=22.0, slices=len(felt)), felt))
    check = roc.verify(problem, u, samples=16)
    assert check.budget["noiseless"] == pytest.approx(expected, abs=2e-5)
    assert check.replay.finer == pytest.approx(expected, abs=1e-4)


def test_search_through_a_line_and_a_converter():
    instrument = roc.Instrument(sample_rate=4.0, bits=6)
    line = roc.Line({"x": roc.GaussianResponse(0.3)}, oversample=2, settle=2.5)
    problem = qubit(noise=[], line=line, instrument=instrument, limits=[roc.MaxStep(0.3)])
    result = roc.optimize(problem, starts=2)
    codes = result.pulse.amplitudes * 31
    np.testing.assert_allclose(codes, codes.round(), atol=1e-9)
    assert abs(np.diff(result.pulse.amplitudes, axis=0, prepend=0, append=0)).max() <= 0.3
    assert result.unrounded < 1e-9 < result.budget.total < 1e-2
    assert result.budget.total == roc.budget(problem, result.pulse).total


def test_samples_are_balanced_where_a_fast_pulse_responds():
    """A fast drive sees only the spectrum's faint tail, which the strongest modes do not hold."""
    noise = [roc.Correlated("slow", Z / 2, roc.Lorentzian(2e-3, 0.02))]
    problem = qubit(noise=noise, target=roc.Gate(np.eye(2)), duration=20 * np.pi, slices=100)
    pulse = np.outer(np.ones(100), [1, 0])
    expected = roc.budget(problem, pulse).total
    for seed in range(3):
        check = roc.verify(problem, pulse, samples=64, seed=seed)
        assert check.infidelity == pytest.approx(expected, rel=0.03)
        assert check.stderr < 0.02 * expected
