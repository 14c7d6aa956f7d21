"""The stored pulses of the worked examples, scored again without the package's engines."""

import numpy as np
import pytest
import qutip
from devices import ROOT, TAU, X, Y, Z
from scipy.spatial.transform import Rotation

import roc_jax as roc


def stored(name):
    """Return the start times of a pulse's slices, and its amplitudes in the file's unit."""
    table = np.loadtxt(ROOT / f"benchmarks/pulses/{name}.csv", delimiter=",", skiprows=1)
    return table[:, 0], table[:, 1:]


@pytest.mark.parametrize(
    ("name", "slices", "goal", "record"),
    [("excitation", 675, [1, 0, 0], 0.9970), ("inversion", 615, [0, 0, -1], 0.9986)],
)
def test_broadband_pulses_beat_kobzars_by_bloch_rotations(name, slices, goal, record):
    times_us, drives_mhz = stored(f"nmr_{name}")
    np.testing.assert_allclose(times_us, 0.5 * np.arange(slices))
    assert np.hypot(*drives_mhz.T).max() <= 0.01 * (1 + 1e-12)
    grid = np.meshgrid(np.linspace(-0.01, 0.01, 100), np.linspace(0.8, 1.2, 5))
    offsets, gains = (each.ravel() for each in grid)
    magnetisation = np.tile([0.0, 0.0, 1.0], (500, 1))
    for x, y in drives_mhz:
        angles = TAU * 0.5 * np.c_[gains * x, gains * y, offsets]
        magnetisation = Rotation.from_rotvec(angles).apply(magnetisation)
    assert np.mean(magnetisation @ goal) >= record


def reset():
    """Return the reset in QuTiP's own operators, whose excited states come first."""
    one, lower = qutip.qeye(2), qutip.sigmam()
    qubit, lossy = qutip.sigmaz() & one, one & qutip.sigmaz()
    energy, swap = qubit / 2 + 3 * lossy / 2, lower.dag() & lower
    quanta = 1 / (np.exp(3) - 1)
    jumps = [
        (0.04 * (quanta + 1)) ** 0.5 * (one & lower),
        (0.04 * quanta) ** 0.5 * (one & lower.dag()),
    ]
    system = roc.System(
        energy + 0.1 * (swap + swap.dag()), [roc.Control("u", qubit / 2, (0, 3))], jumps=jumps
    )
    target = roc.Observable((-energy).expm().unit(), (1 - qubit) / 2)
    return roc.Problem(system, target, duration=25.0, slices=50)


def excited_by_mesolve(problem, shifts):
    assert len(shifts) == 50 and 0 <= min(shifts) <= max(shifts) <= 3
    system, state = problem.system, qutip.Qobj(problem.target.initial)
    jumps = [qutip.Qobj(jump) for jump in system.jumps]
    for shift in shifts:
        hamiltonian = qutip.Qobj(system.drift + shift * system.controls[0].operator)
        state = qutip.mesolve(hamiltonian, state, [0, 0.5], c_ops=jumps).final_state
    return state.diag()[:2].sum().real


def test_stored_reset_reaches_the_record_by_mesolve():
    problem = reset()
    pulse = roc.read_pulse(ROOT / "benchmarks/pulses/reset.csv", problem)
    assert excited_by_mesolve(problem, pulse.amplitudes[:, 0]) <= 0.0475


def test_default_search_reaches_the_record_of_the_reset():
    problem = reset()
    with pytest.warns(UserWarning, match="may allow no better"):
        result = roc.optimize(problem)
    excited = excited_by_mesolve(problem, result.pulse.amplitudes[:, 0])
    assert excited <= 0.0475
    assert result.check.infidelity == pytest.approx(excited, abs=1e-5)
    assert result.status == "missed"  # The bath leaves more than the 1e-2 that a success may have.


@pytest.mark.filterwarnings("ignore::roc_jax.DisagreementWarning")
def test_search_on_band_and_spectrum_beats_a_search_on_either():
    sx, sy, sz = (np.kron(pauli, np.eye(3)) / 2 for pauli in (X, Y, Z))
    hyperfine = TAU * 2.16 * np.diag([0, 0, 0, 1, 0, -1])
    problem = roc.Problem(
        roc.System(hyperfine, [roc.Control("x", sx), roc.Control("y", sy)]),
        roc.BesideSpectators(roc.Gate(X), levels=3),
        [
            roc.Ensemble.uniform("offset", sz, -2 * TAU, 2 * TAU, 17),
            roc.Correlated("field", sz, roc.PowerLaw(0.2 * TAU, 0.01 * TAU, 10 * TAU)),
        ],
        duration=0.3,
        slices=30,
    )
    both, *others = (
        roc.verify(problem, TAU * stored(f"nv_{name}")[1], samples=256)
        for name in ("both", "band", "spectrum")
    )
    assert both.agrees
    for other in others:
        assert both.infidelity + 5 * both.stderr < other.infidelity - 5 * other.stderr
