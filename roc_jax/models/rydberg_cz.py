"""The CZ gate between two atoms, by the Rydberg blockade."""

import numpy as np

import roc_jax as roc

from ._parts import TAU, check


def rydberg_cz(
    *,
    rabi_mhz: float = 5.0,
    duration_us: float = 0.46,
    slices: int = 100,
    phase_only: bool = True,
    amplitude_noise: float = 0.01,
    detuning_noise_khz: float = 0.0,
    lifetime_us: float | None = None,
) -> roc.Problem:
    """Return the CZ of two atoms under one laser, in perfect blockade. Time is in µs.

    The laser couples 01 to 0r and 10 to r0 by (x − iy)/2, and 11 to (1r + r1)/√2 by √2 times that.
    The states are ordered 00, 01, 10, 11, 0r, r0, (1r + r1)/√2, and the Z phases are free.

    Args:
        rabi_mhz: The Rabi frequency Ω of one atom. The shortest gate has Ω T = 7.611.
        duration_us: The length of the pulse.
        slices: The number of slices.
        phase_only: Hold the laser at Ω and shape only its phase. Otherwise Ω is a bound.
        amplitude_noise: The rms of a static error in the laser's amplitude, as a fraction.
        detuning_noise_khz: The rms of a static shift of the Rydberg level.
        lifetime_us: The lifetime of the Rydberg level, if it counts. It decays to a level that is
            lost to the gate, which is then added as the last state.

    Example:
        >>> problem = roc.models.rydberg_cz(lifetime_us=100)
        >>> problem.system.subspace.shape  # The eighth level takes the decay.
        (8, 4)
    """
    check(
        locals(),
        positive="rabi_mhz duration_us lifetime_us",
        strengths="amplitude_noise detuning_noise_khz",
    )
    size, rabi = 7 + (lifetime_us is not None), TAU * rabi_mhz
    excite, basis = np.zeros((size, size)), np.eye(size)
    excite[[4, 5, 6], [1, 2, 3]] = 1, 1, np.sqrt(2)
    controls = [
        roc.Control("x", (excite + excite.T) / 2, (-rabi, rabi)),
        roc.Control("y", 1j * (excite - excite.T) / 2, (-rabi, rabi)),
    ]
    noise = [
        roc.Static("amplitude", roc.ControlGain("x", "y"), amplitude_noise),
        roc.Static("detuning", np.diag(basis[4:7].sum(0)), TAU * 1e-3 * detuning_noise_khz),
    ]
    decays = [
        roc.Lindblad(f"decay of {name}", np.outer(basis[-1], basis[state]), 1 / lifetime_us)
        for state, name in ((4, "0r"), (5, "r0"), (6, "1r + r1"))
        if lifetime_us is not None
    ]
    return roc.Problem(
        roc.System(0 * basis, controls, subspace=[0, 1, 2, 3]),
        target=roc.Gate(np.diag([1, 1, 1, -1]), virtual_z=True),
        noise=[*noise, *decays],
        duration=duration_us,
        slices=slices,
        time_unit="us",
        shape=roc.PhaseOnly("x", "y", rabi) if phase_only else None,
        limits=[roc.Modulus("x", "y", rabi)],
    )
