"""Each fault in the input is refused with its cause."""

import numpy as np
import pytest
import scipy.sparse
from devices import DRIVES, X, Z, qubit

import roc_jax as roc

ZERO = np.zeros((40, 2))
LOWER = np.eye(2, k=1)
CASES = [
    (lambda: roc.System(LOWER, DRIVES), "drift must be Hermitian"),
    (lambda: roc.System(1e-30 * LOWER, DRIVES), "drift must be Hermitian"),
    (lambda: roc.Control("x", LOWER), "control 'x' must be Hermitian"),
    (lambda: roc.Static("n", LOWER, 0.1), "noise 'n' must be Hermitian"),
    (lambda: roc.System(np.eye(3), DRIVES), r"control 'x' has shape \(2, 2\)"),
    (lambda: qubit(noise=[roc.Static("n", np.eye(3), 0.1)]), "noise 'n' has shape"),
    (lambda: qubit(target=roc.Gate(np.eye(3))), "target has shape"),
    (lambda: roc.Gate(2 * X), "must be unitary"),
    (lambda: roc.System(np.nan * Z, DRIVES), "drift must be finite"),
    (lambda: roc.Static("n", Z, np.nan), "rms of noise 'n' must be finite"),
    (lambda: roc.budget(qubit(), ZERO + np.nan), "pulse must be finite"),
    (lambda: roc.Static("n", Z, -1), "rms of noise 'n' must be zero or positive"),
    (lambda: roc.Lorentzian(-1, 1), "rms must be zero or positive"),
    (lambda: qubit(duration=-1), "duration must be positive"),
    (lambda: qubit(slices=2.5), "slices must be a whole number"),
    (lambda: roc.System(Z, DRIVES * 2), "'x' is used twice"),
    (lambda: qubit(noise=[roc.Static("n", Z, 1)] * 2), "'n' is used twice"),
    (lambda: qubit(noise=[roc.Static("noiseless", Z, 1)]), "'noiseless' is taken"),
    (lambda: roc.Control("x", X, (1, -1)), "bounds of control 'x'"),
    (lambda: roc.System(Z, DRIVES, [0, 2]), "subspace must list different indices"),
    (lambda: qubit(noise=[roc.Static("g", roc.ControlGain("z"), 1)]), "unknown control 'z'"),
    (lambda: qubit(noise=[roc.HigherOrder("a", "a")]), "unknown Static noise 'a'"),
    (lambda: roc.budget(qubit(), ZERO.T), r"shape \(slices, controls\)"),
    (lambda: roc.budget(qubit(), roc.Pulse(ZERO, 21.0)), "duration 21"),
    (lambda: roc.Exponentials(1, [2, -1], [0.1, 10]), "negative somewhere"),
    (lambda: roc.PowerLaw(1, 2, 1), "high must be above 2"),
    (lambda: roc.SpectrumTable([1, 2], [1, 1], sided="both", frequency="angular"), "sided"),
    (lambda: roc.Joint("j", [X, Z], roc.White(1), [[1, 2], [2, 1]]), "positive semi-definite"),
    (lambda: roc.optimize(qubit(), starts=0), "starts must be at least 1"),
    (lambda: roc.optimize(qubit(), objective=roc.Infidelity({"nope": 1})), "unknown term 'nope'"),
    (lambda: roc.optimize(qubit(), optimizer="adam"), "optimizer must be"),
    (lambda: qubit(instrument=roc.Instrument(sample_rate=2.5)), "slices must divide"),
    (lambda: roc.models.transmon_cz(coupling_noise_khz=-1), "coupling_noise_khz"),
    (lambda: roc.models.ion_ms(lamb_dicke=[0.1] * 3), "lamb_dicke"),
    (lambda: qubit(slices=10**9), "past the limit of 100,000.*GB"),
    (lambda: roc.System(scipy.sparse.eye_array(10**6), DRIVES), "past the limit of 100,000.*GB"),
    (lambda: roc.models.ion_ms(levels=[900, 900]), "past the limit of 4,096.*GB"),
    (lambda: roc.optimize(qubit(), starts=10**9), "past the limit.*GB"),
    (lambda: roc.verify(qubit(), ZERO, samples=10**12), "past the limit.*GB"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[case[1] for case in CASES])
def test_error_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
