"""The CZ under flux control, and the MS gate with its thermal mixture counted."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from devices import TAU, Y

import roc_jax as roc

SMALL = {"levels": 3, "slices": 12, "duration_ns": 6.0}


def shift_at(flux, asymmetry, highest_ghz):
    """The default transmon's frequency shift, in the textbook's form with a tangent."""
    angle = np.pi * flux
    josephson = abs(np.cos(angle)) * np.sqrt(1 + (asymmetry * np.tan(angle)) ** 2)
    return TAU * ((7.8 + highest_ghz) * np.sqrt(josephson) - 7.8)


def shift_from_idle(asymmetry, highest_ghz):
    idle = 0.0
    if highest_ghz:
        idle = scipy.optimize.brentq(shift_at, 0, 0.49, (asymmetry, highest_ghz), xtol=1e-15)
    return lambda flux: shift_at(idle + flux, asymmetry, highest_ghz)


@pytest.mark.parametrize(("asymmetry", "highest"), [(0.0, 0.0), (0.4, 0.5)])
def test_flux_gives_the_budget_of_the_frequency_that_it_sets(asymmetry, highest):
    by_flux = roc.models.transmon_cz(
        flux_control=True, asymmetry=asymmetry, highest_ghz=highest, **SMALL
    )
    flux = np.random.default_rng(0).uniform(*by_flux.system.controls[0].bounds, 12)
    shifts = shift_from_idle(asymmetry, highest)(flux)
    expected = roc.budget(roc.models.transmon_cz(highest_ghz=highest, **SMALL), shifts)
    found = roc.budget(by_flux, flux)
    for line in ("noiseless", "coupling", "anharmonicity", "dephasing"):
        assert found[line] == pytest.approx(
            expected[line], rel=1e-6 if line == "noiseless" else 2e-3
        )


def test_flux_noise_is_dephasing_times_the_slope():
    problem = roc.models.transmon_cz(flux_control=True, flux_noise=5e-5, **SMALL)
    shift = shift_from_idle(0.0, 0.5)
    slope = (shift(0.08 + 1e-6) - shift(0.08 - 1e-6)) / 2e-6
    budget = roc.budget(problem, np.full(12, 0.08))
    assert budget["flux"] / budget["dephasing"] == pytest.approx((5e-5 * slope / 5e-3) ** 2, 1e-3)


@pytest.mark.parametrize(("asymmetry", "highest"), [(0.0, 0.0), (0.0, 0.5), (0.57, 0.5)])
def test_limits_of_the_flux_are_those_of_the_frequency(asymmetry, highest):
    problem = roc.models.transmon_cz(flux_control=True, asymmetry=asymmetry, highest_ghz=highest)
    shift, step = shift_from_idle(asymmetry, highest), problem.limits[0].size
    low, high = problem.system.controls[0].bounds
    np.testing.assert_allclose(shift(np.array([low, high])), -1.5 * TAU)
    flux = np.linspace(low, high - step, 1000)
    assert 0.95 < abs(shift(flux + step) - shift(flux)).max() / (0.25 * TAU) <= 1


def test_proposed_flux_visits_the_proposed_frequencies():
    by_flux, by_frequency = roc.models.transmon_cz(flux_control=True), roc.models.transmon_cz()
    for seed in range(6):
        flux = by_flux.proposal(np.random.default_rng(seed), by_flux)
        shifts = by_frequency.proposal(np.random.default_rng(seed), by_frequency)
        found, expected = shift_from_idle(0.0, 0.5)(flux), shifts.clip(-1.5 * TAU, 0.5 * TAU)
        np.testing.assert_allclose(found[12:-12], expected[12:-12], atol=1e-9)
        assert abs(flux[[0, -1]]).max() < by_flux.limits[0].size
    assert by_flux.proposal.effort == by_frequency.proposal.effort


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"flux_noise": 1e-5}, "need flux_control"),
        ({"asymmetry": 0.1}, "need flux_control"),
        ({"flux_control": True, "asymmetry": 1.0}, "below 1"),
        ({"flux_control": True, "asymmetry": 0.7}, "half a flux quantum"),
        ({"flux_control": True, "highest_ghz": -0.1}, "highest_ghz"),
        ({"flux_control": True, "anharmonicity1_mhz": 100}, "must be negative"),
        ({"flux_control": True, "flux_noise": -1e-5}, "zero or positive"),
    ],
)
def test_impossible_squids_are_refused(parameters, cause):
    with pytest.raises(ValueError, match=cause):
        roc.models.transmon_cz(**parameters)


def test_options_are_read_from_a_file(tmp_path):
    path = tmp_path / "gate.toml"
    path.write_text('model = "cz"\nflux_control = true\nasymmetry = 0.3\nflux_noise = 5e-5')
    read = roc.read_problem(path)
    built = roc.models.transmon_cz(flux_control=True, asymmetry=0.3, flux_noise=5e-5)
    assert read.system.terms[0].function == built.system.terms[0].function
    assert read.noise[-1].spectrum.rms == 5e-5
    path.write_text('model = "ms"\nmean_phonons = 0.05\ncount_mixture = true')
    assert roc.read_problem(path).count_mixture


@pytest.mark.slow
def test_counted_thermal_motion_is_the_mean_over_fock_states():
    # Without a carrier each slice is one matrix exponential.
    parameters = {"modes_mhz": [0.1], "levels": [5], "carrier_mhz": 0.0, "mean_phonons": 0.1}
    parameters |= {"lamb_dicke": 0.4, "slices": 4, "duration_us": 10.0}
    warm = roc.models.ion_ms(count_mixture=True, **parameters).replace(noise=[])
    cold = roc.models.ion_ms(**parameters).replace(noise=[])
    amplitudes = np.random.default_rng(0).uniform(-0.1, 0.1, (4, 2))
    operators, propagator = [each.operator for each in warm.system.controls], np.eye(20)
    for row in amplitudes:
        hamiltonian = warm.system.drift + np.tensordot(row, operators, 1)
        propagator = scipy.linalg.expm(-2.5j * hamiltonian) @ propagator
    gate = (np.eye(4) + 1j * np.kron(Y, Y)) / np.sqrt(2)
    errors = [1 - abs(np.vdot(gate, propagator[n::5, n::5]) / 4) ** 2 for n in range(4)]
    mean = np.average(errors, weights=(0.1 / 1.1) ** np.arange(4))
    assert abs(mean - errors[0]) > 1e-4
    assert roc.budget(warm, amplitudes).total == pytest.approx(mean, abs=1e-6)
    assert roc.budget(cold, amplitudes).total == pytest.approx(errors[0], abs=1e-6)
