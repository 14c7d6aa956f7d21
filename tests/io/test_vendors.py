"""The exports, read back by each vendor's own offline tools. None of them connects to anything."""

import json
import re

import numpy as np
import pytest
import scipy.linalg
from devices import TAU, X, Y, Z

import roc_jax as roc

RABI = TAU * 0.02  # rad/ns
RNG = np.random.default_rng(3)


def driven_qubit(slices=10, duration=40.0, drift=0 * Z, **changes):
    controls = [roc.Control("x", X / 2, (-RABI, RABI)), roc.Control("y", Y / 2, (-RABI, RABI))]
    target = roc.Gate(scipy.linalg.expm(-0.25j * np.pi * X), virtual_z=True)
    options = {"duration": duration, "slices": slices, "time_unit": "ns"} | changes
    return roc.Problem(roc.System(drift, controls), target, [], **options)


def flux_gate(**changes):
    """Two qubits in the laboratory's frame, whose phases a flux pulse turns."""
    one, two = np.diag([0, 0, 1, 1.0]), np.diag([0, 1, 0, 1.0])
    flux = roc.Control("flux", 0.3 * one + one @ two, (-1, 1))
    system = roc.System(TAU * (5.013 * one + 4.507 * two), [flux])
    target = roc.Gate(np.diag([1, 1, 1, -1]), virtual_z=True)
    return roc.Problem(system, target, [], duration=30.0, slices=10, time_unit="ns", **changes)


PULSE = RNG.uniform(-0.6, 0.6, (10, 2)) * RABI


def gate_of(drive, step):
    """The propagator of ⟨1|H|0⟩ = drive/2, held for a step each."""
    unitary = np.eye(2)
    for w in drive:
        unitary = scipy.linalg.expm(-0.5j * step * (w.real * X + w.imag * Y)) @ unitary
    return unitary


def distance(first, second):
    return 1 - abs(np.vdot(first, second) / len(first)) ** 2


def twice_with_virtual_z(problem, pulse):
    """What two gates in a row must do, up to the rotation that is still owed at the end."""
    angle = roc.verify(problem, pulse).virtual_z[0]
    once = gate_of(pulse @ [1, 1j], problem.step)
    turn = np.diag([1, np.exp(1j * angle)])
    return turn.conj() @ once @ turn @ once


# ---- The neutral form.


def test_waveform_holds_the_pulse_the_settling_and_the_padding():
    problem = driven_qubit(line=roc.Line(roc.LowPass(1.0), settle=7.0))
    gate = roc.to_waveforms(problem, PULSE, sample_rate_hz=2.5e9, granularity=16)
    (drive,) = gate.channels
    assert (len(drive.samples), drive.settling, drive.padding) == (128, 20, 8)
    played = drive.samples * drive.full_scale * TAU * 1e-9
    np.testing.assert_allclose(played, np.r_[np.repeat(PULSE @ [1, 1j], 10), np.zeros(28)])
    assert gate.seconds == pytest.approx(51.2e-9)
    assert gate.virtual_z[0].angle == pytest.approx(roc.verify(problem, PULSE).virtual_z[0])
    (stored,) = json.loads(gate.to_json())["channels"]
    np.testing.assert_array_equal(np.array(stored["i"]) + 1j * np.array(stored["q"]), drive.samples)


@pytest.mark.parametrize("seed", range(20))
def test_the_nearest_setting_fits(seed):
    rng = np.random.default_rng(seed)
    line = roc.Line(roc.LowPass(1.0), settle=rng.uniform(0, 9)) if seed % 2 else None
    problem = driven_qubit(int(rng.integers(2, 90)), rng.uniform(5, 300), 0.3 * Z, line=line)
    problem = problem.replace(target=roc.Gate(X))
    clock = {"sample_rate_hz": 2.4e9, "granularity": 16, "shortest": 32}
    with pytest.raises(ValueError, match="nearest setting") as refusal:
        roc.to_waveforms(problem, np.zeros((problem.slices, 2)), **clock)
    duration, slices = re.search(
        r"duration=(\S+) ns with slices=(\d+)", str(refusal.value)
    ).groups()
    fitting = problem.replace(duration=float(duration), slices=int(slices))
    assert roc.to_waveforms(fitting, np.zeros((int(slices), 2)), **clock).channels[0].padding == 0
    assert abs(fitting.duration - problem.duration) < 12 + 0.1 * problem.duration


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": 0.01 * Z}, "idling would add an error of 6.4e-03"),  # sin²(0.01 · 8)
        ({"instrument": roc.Instrument(sample_rate=2.0)}, r"Instrument\(sample_rate=1\)"),
    ],
)
def test_a_clock_that_would_change_the_gate_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        roc.to_waveforms(driven_qubit(**changes), PULSE, sample_rate_hz=1e9, granularity=16)


# ---- LabOne Q.


def played_by_laboneq(sections, signals, frequency=0.0):
    """Compile for an SHFSG and an HDAWG, and return each signal's output from its first sample."""
    from laboneq import simple as q

    setup = q.DeviceSetup("offline")
    setup.add_dataserver(host="localhost", port=8004)
    setup.add_instruments(
        q.SHFSG(uid="sg", address="dev12000", device_options="SHFSG8"),
        q.HDAWG(uid="awg", address="dev8000", device_options="HDAWG8"),
        q.PQSC(uid="clock", address="dev10000"),
    )
    lines = {}
    for number, name in enumerate(signals):
        if name == "flux":
            connection = q.create_connection(to_signal="q/flux", ports="SIGOUTS/0")
        else:
            port = f"SGCHANNELS/{2 * number}/OUTPUT"
            connection = q.create_connection(to_signal=f"q/{name}", ports=port)
        setup.add_connections("awg" if name == "flux" else "sg", connection)
        line = lines[name] = setup.logical_signal_groups["q"].logical_signals[name]
        if name != "flux":
            line.calibration = q.SignalCalibration(
                oscillator=q.Oscillator(
                    frequency=frequency, modulation_type=q.ModulationType.SOFTWARE
                ),
                local_oscillator=q.Oscillator(frequency=5e9),
            )
    experiment = q.Experiment(signals=[q.ExperimentSignal(x, map_to=lines[x]) for x in signals])
    with experiment.acquire_loop_rt(count=1):
        for section in sections:
            experiment.add(section)
    simulator = q.OutputSimulator(q.compile_experiment(setup, experiment))
    snippets = {
        name: simulator.get_snippet(x.physical_channel, 0, 2e-6) for name, x in lines.items()
    }
    return {name: each.wave for name, each in snippets.items()}


def from_first_sample(wave, count):
    start = np.flatnonzero(abs(wave) > 1e-4)[0]
    return wave[start : start + count]


def test_laboneq_plays_the_gate_twice_with_its_virtual_z():
    problem = driven_qubit()
    section = roc.to_laboneq(problem, PULSE, {"y": "drive"}, amplitudes=0.7)
    wave = played_by_laboneq([section, section], ["drive"])["drive"]
    played = gate_of(from_first_sample(wave, 160) / 0.7 * RABI, 0.5)
    assert distance(played, twice_with_virtual_z(problem, PULSE)) < 1e-7


def test_laboneq_drives_a_qubit_above_its_oscillator_as_the_problem_does():
    """A qubit at ω above the local oscillator is at rest in the frame that turns by exp(−iωt)."""
    problem = driven_qubit()
    section = roc.to_laboneq(problem, PULSE)
    wave = from_first_sample(played_by_laboneq([section], ["x_y"], 100e6)["x_y"], 80)
    at_rest = wave * np.exp(1j * TAU * 0.1 * 0.5 * np.arange(80)) * RABI
    expected = np.repeat(PULSE @ [1, 1j], 8)
    np.testing.assert_allclose(at_rest / at_rest[0] * expected[0], expected, atol=2e-4 * RABI)


def test_laboneq_turns_the_frames_of_qubits_that_a_flux_pulse_does_not_drive():
    from laboneq import simple as q

    problem, pulse = flux_gate(), np.full((10, 1), np.pi / 30)
    section = roc.to_laboneq(problem, pulse, {1: "other"}, amplitudes=0.5)
    probe = q.Section()
    for name in ("q0_drive", "other"):
        probe.play(name, q.pulse_library.const(length=32e-9, amplitude=0.5))
    waves = played_by_laboneq([section, probe], ["flux", "q0_drive", "other"])
    flux = from_first_sample(waves["flux"], 64).real
    np.testing.assert_allclose(flux, np.r_[np.full(60, 0.5 * np.pi / 30), np.zeros(4)], atol=1e-4)
    # The flux has turned the first qubit by exp(−0.3 πi), and so must its later pulses be turned.
    assert from_first_sample(waves["q0_drive"], 9)[8] == pytest.approx(
        0.5 * np.exp(-0.3j * np.pi), abs=1e-3
    )
    assert from_first_sample(waves["other"], 9)[8] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"amplitudes": 2.0}, "largest setting that fits is amplitudes=1.[3-9]"),
        ({"signals": {"z": "drive"}}, "unknown control 'z'"),
        ({"signals": {"x": "a", "y": "b"}}, "two entries for the I/Q pair"),
        ({"signals": {3: "a"}}, "unknown free qubit 3"),
        ({"sample_rate_hz": 1e9}, "2e9 or 2.4e9"),
        ({"sample_rate_hz": 2.4e9}, "9.6 samples"),
    ],
)
def test_laboneq_refuses_what_it_cannot_play(arguments, message):
    with pytest.raises(ValueError, match=message):
        roc.to_laboneq(driven_qubit(), PULSE, **arguments)


# ---- QUA.


def opx_config(offset=0.0):
    ports = {number: {"offset": offset} for number in range(1, 6)}

    def mixed(first):
        inputs = {"I": ("con1", first), "Q": ("con1", first + 1), "lo_frequency": 5e9}
        return {"mixInputs": inputs, "intermediate_frequency": 0}

    elements = {
        "qubit": mixed(1),
        "other": mixed(3),
        "line": {"singleInput": {"port": ("con1", 5)}},
    }
    return {"controllers": {"con1": {"analog_outputs": ports}}, "elements": elements}


def played_by_qua(config, *macros):
    """Pass the vendor's schema, and follow the script that its serialiser writes."""
    import qm
    from qm import qua

    qm.QuantumMachinesManager.set_capabilities_offline()
    with qua.program() as program:
        for macro in macros:
            macro()
    script = qm.generate_qua_script(program, config)
    assert "ERROR" not in script and "NOT COMPLETE" not in script
    names = {}
    exec(script[script.index("loaded_config =") :], names)
    loaded = names["loaded_config"]

    phases, outputs = dict.fromkeys(loaded["elements"], 0.0), {}
    statements = r"""^\s+(play|frame_rotation_2pi)\(['"]?([^,'"]+)['"]?, ['"](\w+)"""
    for verb, argument, element in re.findall(statements, script, re.MULTILINE):
        if verb != "play":
            phases[element] += TAU * float(argument)
            continue
        pulse = loaded["pulses"][loaded["elements"][element]["operations"][argument]]
        parts = {key: loaded["waveforms"][x]["samples"] for key, x in pulse["waveforms"].items()}
        samples = np.array(parts.get("single") or parts["I"]) + 1j * np.array(parts.get("Q", 0))
        assert pulse["length"] == len(samples) >= 16 and len(samples) % 4 == 0
        turned = samples * np.exp(1j * phases[element])
        outputs[element] = np.r_[outputs.get(element, []), turned]
    return outputs, phases


@pytest.mark.parametrize("inverted", [False, True])
def test_qua_plays_the_gate_on_a_qubit_in_the_laboratory(inverted):
    problem, mine = driven_qubit(), opx_config()
    config, play = roc.to_qua(problem, PULSE, mine, {"x": "qubit"}, volts=0.4, inverted=inverted)
    assert mine == opx_config()
    envelope = played_by_qua(config, play, play)[0]["qubit"] / 0.4 * RABI
    # The mixer's real output drives σx, without a rotating wave, on a qubit at 5 GHz.
    omega, times = TAU * 5, (np.arange(16000) + 0.5) / 200
    signal = (envelope.repeat(200) * np.exp(1j * omega * times)).real
    played = gate_of(2 * signal * np.exp((-1j if inverted else 1j) * omega * times), 1 / 200)
    assert distance(played, twice_with_virtual_z(problem, PULSE)) < 1e-4


def test_qua_plays_a_flux_pulse_and_turns_the_qubits_frames():
    elements = {"flux": "line", 0: "qubit", 1: "other"}
    config, play = roc.to_qua(
        flux_gate(), np.full(10, np.pi / 30), opx_config(), elements, volts=0.3
    )
    outputs, phases = played_by_qua(config, play)
    np.testing.assert_allclose(outputs["line"], np.r_[np.full(30, 0.01 * np.pi), 0, 0])
    turns = np.exp(1j * np.array([phases["qubit"], phases["other"]]))
    np.testing.assert_allclose(turns, [np.exp(0.3j * np.pi), 1], atol=1e-6)


def test_a_slow_carrier_is_in_the_samples_and_a_fast_one_refused():
    def with_carrier(gigahertz):
        control = roc.Control("x", X / 2, (-RABI, RABI), roc.Carrier(TAU * gigahertz, 0.4))
        return driven_qubit().replace(system=roc.System(0 * Z, [control]), target=roc.Gate(X))

    problem = with_carrier(0.01)
    config, play = roc.to_qua(problem, PULSE[:, 0], opx_config(), {"x": "qubit"}, volts=0.4)
    played = gate_of(played_by_qua(config, play)[0]["qubit"].conj() / 0.4 * RABI, 1.0)
    assert distance(played, X) == pytest.approx(roc.budget(problem, PULSE[:, 0]).total, abs=2e-4)
    with pytest.raises(ValueError, match=r"at most 5e\+07 Hz"):
        roc.to_qua(with_carrier(5), PULSE[:, 0], opx_config(), {"x": "qubit"}, volts=0.4)


@pytest.mark.parametrize(
    ("config", "element", "message"),
    [
        (opx_config(offset=0.3), "qubit", "past the limit of 0.19998.*volts=0.[23]"),
        (opx_config(), "line", "needs I and Q"),
        (opx_config(), "qubti", "unknown element 'qubti'"),
        (opx_config() | {"pulses": {"robust_gate.qubit": {}}}, "qubit", "another name"),
    ],
)
def test_qua_refuses_what_it_cannot_play(config, element, message):
    with pytest.raises(ValueError, match=message):
        roc.to_qua(driven_qubit(), PULSE, config, {"x": element}, volts=0.4)


# ---- Pulser.


def atoms(device="DigitalAnalogDevice", spacing=4.0, count=2, raman=True):
    import pulser

    register = pulser.Register({f"a{n}": (spacing * (n - 0.5), 0) for n in range(count)})
    sequence = pulser.Sequence(register, getattr(pulser, device))
    sequence.declare_channel("laser", "rydberg_global")
    if raman:
        sequence.declare_channel("qubits", "raman_local", initial_target="a0")
    return sequence


def emulated(sequence, states):
    """Return the propagator between some states, which are named as in "hg"."""
    import qutip
    from pulser_simulation import QutipEmulator

    emulator = QutipEmulator.from_sequence(sequence)
    kets = [qutip.tensor([emulator.basis[level] for level in state]) for state in states]
    finals = []
    for ket in kets:
        emulator.set_initial_state(ket)
        results = emulator.run(atol=1e-11, rtol=1e-9, max_step=5e-4)
        finals.append(results.get_final_state(ignore_global_phase=False, normalize=False))
    return np.array([[bra.overlap(final) for final in finals] for bra in kets])


def time_optimal_cz():
    """The pulse of rydopt's tests, with its constant detuning folded into the phase."""
    duration, slices = 0.64, 160
    rabi = 7.61141034 / duration
    times = (np.arange(slices) + 0.5) * duration / slices - duration / 2
    rate = TAU / duration * (1 + np.tanh(1.83253308) / 2)
    phase = -0.61765787 * np.sin(rate * times) - 0.07884777 * rabi * times
    problem = roc.models.rydberg_cz(rabi_mhz=rabi / TAU, duration_us=duration, slices=slices)
    return problem.replace(noise=[]), rabi * np.c_[np.cos(phase), np.sin(phase)]


@pytest.mark.filterwarnings("ignore:QutipEmulator is deprecated")
@pytest.mark.parametrize(
    ("device", "spacing", "allowed"), [("DigitalAnalogDevice", 4, 1e-4), ("MockDevice", 3, 5e-6)]
)
def test_pulsers_emulator_confirms_the_rydberg_cz_and_its_virtual_z(device, spacing, allowed):
    """What is left is the finite blockade's error, which falls with the spacing's twelfth power."""
    import pulser

    problem, pulse = time_optimal_cz()
    assert roc.verify(problem, pulse).infidelity < 1e-6
    sequence = atoms(device, spacing)
    sequence.delay(16, "laser")  # The emulator gives the very first sample only half its time.
    roc.to_pulser(problem, pulse, sequence, "laser")
    sequence.add(pulser.Pulse.ConstantPulse(200, 0.5 * np.pi / 0.2, 0, 0), "qubits")
    sequence.delay(16, "qubits")
    played = emulated(sequence, ["hh", "hg", "gh", "gg"])

    angles = roc.verify(problem, pulse).virtual_z
    owed = np.kron(*(np.diag([1, np.exp(1j * angles[qubit])]) for qubit in (0, 1)))
    after = np.kron(scipy.linalg.expm(-0.25j * np.pi * X), np.eye(2))
    assert distance(owed @ played, after @ np.diag([1, 1, 1, -1])) < allowed


@pytest.mark.filterwarnings("ignore:QutipEmulator is deprecated")
def test_pulser_plays_a_detuning_and_later_pulses_follow_the_phase():
    controls = [
        roc.Control("y", Y, (-3, 3)),
        roc.Control("x", X, (-3, 3)),
        roc.Control("delta", Z / 2, (-9, 9)),
    ]
    problem = roc.Problem(
        roc.System(0 * Z, controls), roc.Gate(X), [], duration=0.4, slices=20, time_unit="us"
    )
    times = np.linspace(0, 1, 20)
    size = 3 * np.sin(np.pi * times)
    pulse = np.c_[size * np.sin(1 + 2 * times), size * np.cos(1 + 2 * times), size * (times - 0.3)]
    once = np.eye(2)
    for y, x, delta in pulse:
        once = scipy.linalg.expm(-0.02j * (x * X + y * Y + delta * Z / 2)) @ once
    sequence = atoms("AnalogDevice", count=1, raman=False)
    for _ in range(2):
        roc.to_pulser(problem, pulse, sequence, "laser")
    played = emulated(sequence, ["g", "r"])
    np.testing.assert_allclose(abs(played), abs(once @ once), atol=1e-4)


def test_pulser_names_what_its_device_cannot_play():
    problem, pulse = time_optimal_cz()
    with pytest.warns(UserWarning, match="no Raman channel"):
        roc.to_pulser(problem, pulse, atoms("AnalogDevice", 5.0, raman=False), "laser")
    with pytest.raises(ValueError, match="largest is 2.5 MHz.*duration of 0.969"):
        roc.to_pulser(problem, 2 * pulse, atoms(), "laser")
    with pytest.raises(ValueError, match="largest step that fits .* is 0.503 rad"):
        roc.to_pulser(problem, pulse * (-1) ** np.arange(160)[:, None], atoms(), "laser")
    with pytest.warns(UserWarning, match="steps of the phase into ramps"):
        flipped = np.repeat([[1, 0], [-1, 0.0]], 80, axis=0)
        roc.to_pulser(problem, 11 * flipped, atoms(), "laser")
    with pytest.raises(ValueError, match="4.6 samples.*nearest setting"):
        roc.to_pulser(roc.models.rydberg_cz(), np.zeros((100, 2)), atoms(), "laser")
