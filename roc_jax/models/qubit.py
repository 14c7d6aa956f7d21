"""A rotation of one qubit."""

import roc_jax as roc

from ._parts import TAU, X, Y, Z, check, decoherence, lowering, rotation


def qubit(
    *,
    angle_deg: float = 180.0,
    max_rabi_mhz: float = 10.0,
    duration_ns: float = 250.0,
    slices: int = 100,
    amplitude_noise: float = 0.02,
    detuning_noise_khz: float = 200.0,
    dephasing_khz: float = 100.0,
    dephasing_low_khz: float = 1.0,
    dephasing_high_mhz: float = 10.0,
    t1_us: float | None = None,
    t2_us: float | None = None,
) -> roc.Problem:
    """Return a rotation about x of a qubit with an I/Q drive, in its rotating frame. Time is in ns.

    H = x(t) σx/2 + y(t) σy/2, with √(x² + y²) bounded. A search cancels the first orders of the
    static noises so well that the second ones lead, so the budget has lines for those too.

    Args:
        angle_deg: The angle of the rotation.
        max_rabi_mhz: The largest Rabi frequency.
        duration_ns: The length of the pulse.
        slices: The number of slices.
        amplitude_noise: The rms of a static error in the drive's amplitude, as a fraction.
        detuning_noise_khz: The rms of a static shift of the qubit's frequency.
        dephasing_khz: The rms of 1/f noise on the qubit's frequency.
        dephasing_low_khz: The low end of that noise's band.
        dephasing_high_mhz: The high end of that noise's band.
        t1_us: The time of energy decay, if it counts.
        t2_us: The coherence time under white noise and decay, if it counts.

    Example:
        >>> problem = roc.models.qubit(angle_deg=90, slices=25)
        >>> problem.system.names, problem.duration, problem.time_unit
        (('x', 'y'), 250.0, 'ns')
    """
    check(
        locals(),
        positive="max_rabi_mhz duration_ns dephasing_low_khz dephasing_high_mhz t1_us t2_us",
        strengths="amplitude_noise detuning_noise_khz dephasing_khz",
    )
    rabi, band = TAU * 1e-3 * max_rabi_mhz, (1e-6 * dephasing_low_khz, 1e-3 * dephasing_high_mhz)
    spectrum = roc.PowerLaw(TAU * 1e-6 * dephasing_khz, TAU * band[0], TAU * band[1])
    controls = [roc.Control("x", X / 2, (-rabi, rabi)), roc.Control("y", Y / 2, (-rabi, rabi))]
    return roc.Problem(
        roc.System(0 * Z, controls),
        target=roc.Gate(rotation(angle_deg)),
        noise=[
            roc.Static("amplitude", roc.ControlGain("x", "y"), amplitude_noise),
            roc.Static("detuning", Z / 2, TAU * 1e-6 * detuning_noise_khz),
            roc.Correlated("dephasing", Z / 2, spectrum),
            roc.HigherOrder("amplitude", "amplitude"),
            roc.HigherOrder("amplitude", "detuning"),
            roc.HigherOrder("detuning", "detuning"),
            *decoherence(lowering(2), t1_us, t2_us),
        ],
        duration=duration_ns,
        slices=slices,
        time_unit="ns",
        limits=[roc.Modulus("x", "y", rabi)],
    )
