"""A rotation of one transmon, which must not leak."""

import numpy as np

import roc_jax as roc

from ._parts import TAU, check, check_levels, decoherence, lowering, rotation


def transmon(
    *,
    angle_deg: float = 180.0,
    anharmonicity_mhz: float = -300.0,
    levels: int = 6,
    max_rabi_mhz: float = 200.0,
    duration_ns: float = 16.0,
    slices: int = 80,
    smoothing_ns: float = 0.4,
    amplitude_noise: float = 0.01,
    detuning_noise_khz: float = 500.0,
    t1_us: float | None = None,
    t2_us: float | None = None,
) -> roc.Problem:
    """Return a rotation about x of a transmon, in the frame of its drive. Time is in ns.

    H = (α/2) n(n − 1) + x(t) (a + a†)/2 + y(t) i(a† − a)/2, with √(x² + y²) bounded.

    Args:
        angle_deg: The angle of the rotation.
        anharmonicity_mhz: The anharmonicity α.
        levels: The number of levels. Pulses are checked with two more.
        max_rabi_mhz: The largest Rabi frequency.
        duration_ns: The length of the pulse, which starts and ends at zero.
        slices: The number of slices.
        smoothing_ns: The width of the Gaussian that smooths a searched pulse. Zero turns it off.
        amplitude_noise: The rms of a static error in the drive's amplitude, as a fraction.
        detuning_noise_khz: The rms of a static shift of the transmon's frequency.
        t1_us: The time of energy decay, if it counts.
        t2_us: The coherence time under white noise and decay, if it counts.

    Example:
        >>> problem = roc.models.transmon(levels=4)
        >>> problem.system.dimension, problem.truncation.finer.system.dimension
        (4, 6)
    """
    check(
        locals(),
        positive="max_rabi_mhz duration_ns t1_us t2_us",
        strengths="smoothing_ns amplitude_noise detuning_noise_khz",
    )
    check_levels([levels], 3, levels + 2)
    rabi = TAU * 1e-3 * max_rabi_mhz

    def build(size: int, finer: roc.Problem | None) -> roc.Problem:
        a, n = lowering(size), np.diag(np.arange(size))
        drift = TAU * 1e-3 * anharmonicity_mhz * n @ (n - np.eye(size)) / 2
        controls = [
            roc.Control("x", (a + a.T) / 2, (-rabi, rabi)),
            roc.Control("y", 1j * (a.T - a) / 2, (-rabi, rabi)),
        ]
        return roc.Problem(
            roc.System(drift, controls, subspace=[0, 1]),
            target=roc.Gate(rotation(angle_deg)),
            noise=[
                roc.Static("amplitude", roc.ControlGain("x", "y"), amplitude_noise),
                roc.Static("detuning", n, TAU * 1e-6 * detuning_noise_khz),
                *decoherence(a, t1_us, t2_us),
            ],
            duration=duration_ns,
            slices=slices,
            time_unit="ns",
            shape=roc.Smooth(smoothing_ns) if smoothing_ns else None,
            limits=[roc.Modulus("x", "y", rabi), roc.ZeroEnds()],
            truncation=roc.Truncation([size - 1], finer, penalty=0.05) if finer else None,
        )

    return build(levels, build(levels + 2, None))
