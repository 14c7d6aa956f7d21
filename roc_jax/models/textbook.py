"""Standard pulses, with the two columns x and y of H = x σx/2 + y σy/2.

Angles are in radians. `rabi`, the peak of √(x² + y²), is an angular frequency, as amplitudes are.
"""

import numbers

import numpy as np

import roc_jax as roc

from ._parts import check


def _check(parameters: dict) -> None:
    check(parameters, positive="angle rabi slices duration pulses")
    for name in ("slices", "pulses"):
        if not isinstance(parameters.get(name, 1), numbers.Integral):
            raise TypeError(f"{name} must be a whole number, got {parameters[name]!r}")


def _pulse(drive: np.ndarray, duration: float) -> roc.Pulse:
    return roc.Pulse(np.c_[drive.real, drive.imag], duration)


def _averaged(lengths: np.ndarray, drives: np.ndarray, slices: int) -> roc.Pulse:
    """Return segments about one axis. A slice across two of them holds their mean."""
    edges, areas = np.r_[0, np.cumsum(lengths)], np.r_[0, np.cumsum(lengths * drives)]
    turns = np.diff(np.interp(np.linspace(0, edges[-1], slices + 1), edges, areas))
    return _pulse(turns * slices / edges[-1], edges[-1])


def square(angle: float, rabi: float, slices: int = 260) -> roc.Pulse:
    """Return the plain rotation about x.

    Args:
        angle: The angle θ of the rotation about x, in radians.
        rabi: The peak Rabi frequency, as an angular frequency.
        slices: The number of slices.

    Example:
        >>> roc.models.square(np.pi, rabi=2 * np.pi * 0.01, slices=25)  # θ/rabi long
        Pulse(25 slices × 2 controls, duration=50)
    """
    _check(locals())
    return _pulse(np.full(slices, rabi), angle / rabi)


def bb1(angle: float, rabi: float, slices: int = 260) -> roc.Pulse:
    """Return BB1, which cancels an amplitude error through second order.

    It turns by θ, π, 2π, π at the phases 0, φ, 3φ, φ, with cos φ = −θ/4π (Wimperis, 1994). Each
    turn takes whole slices, so that the cancellation is exact.

    Args:
        angle: The angle θ of the rotation about x, in radians.
        rabi: The peak Rabi frequency, as an angular frequency.
        slices: The number of slices.

    Example:
        >>> roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)  # 5π/rabi long
        Pulse(25 slices × 2 controls, duration=250)
    """
    _check(locals())
    if angle > 4 * np.pi or slices < 5:
        raise ValueError("BB1 needs an angle of at most 4π, and 5 slices or more")
    share_of_pi = slices * np.pi / (angle + 4 * np.pi)
    per_pi = int(np.clip(share_of_pi + 1e-9, 1, (slices - 1) // 4))
    counts = np.array([slices - 4 * per_pi, per_pi, 2 * per_pi, per_pi])
    turns_per_slice = np.array([angle, np.pi, 2 * np.pi, np.pi]) / counts
    phases = np.arccos(-angle / (4 * np.pi)) * np.array([0, 1, 3, 1])
    step = turns_per_slice.max() / rabi
    drives = turns_per_slice * np.exp(1j * phases) / step
    return _pulse(np.repeat(drives, counts), step * slices)


def corpse(angle: float, rabi: float, slices: int = 260) -> roc.Pulse:
    """Return CORPSE, which cancels a detuning at first order.

    It turns by 2π + θ/2 − κ, −(2π − 2κ) and θ/2 − κ about x, with sin κ = sin(θ/2)/2 (Cummins,
    Llewellyn and Jones, 2003).

    Args:
        angle: The angle θ of the rotation about x, in radians.
        rabi: The peak Rabi frequency, as an angular frequency.
        slices: The number of slices.

    Example:
        >>> roc.models.corpse(np.pi, rabi=np.pi / 3)  # 13π/3 in all
        Pulse(260 slices × 2 controls, duration=13)
    """
    _check(locals())
    kappa = np.arcsin(np.sin(angle / 2) / 2)
    turns = np.array([2 * np.pi + angle / 2 - kappa, 2 * np.pi - 2 * kappa, angle / 2 - kappa])
    return _averaged(turns / rabi, rabi * np.array([1, -1, 1]), slices)


def cpmg(pulses: int, duration: float, rabi: float, slices: int = 260) -> roc.Pulse:
    """Return evenly spaced π pulses about x, with half a gap at either end.

    Args:
        pulses: The number of π pulses.
        duration: The length of the whole pulse.
        rabi: The peak Rabi frequency, as an angular frequency.
        slices: The number of slices.

    Example:
        >>> pulse = roc.models.cpmg(2, duration=8.0, rabi=np.pi / 2, slices=8)
        >>> (pulse.amplitudes[:, 0] / np.pi).round(2)
        array([0. , 0.5, 0.5, 0. , 0. , 0.5, 0.5, 0. ])
    """
    _check(locals())
    width = np.pi / rabi
    gap = (duration / pulses - width) / 2
    if gap < -1e-12 * duration:
        raise ValueError(
            f"{pulses} π pulses at this rabi take {pulses * width:g}, past the duration"
        )
    lengths = np.tile([max(gap, 0), width, max(gap, 0)], pulses)
    pulse = _averaged(lengths, np.tile([0, rabi, 0], pulses), slices)
    return roc.Pulse(pulse.amplitudes, duration)


def drag(angle: float, duration: float, anharmonicity: float, slices: int = 260) -> roc.Pulse:
    """Return a sin² pulse with the DRAG quadrature y = −ẋ/2α, which cancels its phase error.

    `anharmonicity` is α, as an angular frequency (Motzoi et al., 2009; Gambetta et al., 2011).

    Args:
        angle: The angle θ of the rotation about x, in radians.
        duration: The length of the whole pulse.
        anharmonicity: α, which is negative for a transmon.
        slices: The number of slices.

    Example:
        >>> pulse = roc.models.drag(np.pi, 16.0, anharmonicity=2 * np.pi * -0.3, slices=32)
        >>> print(f"{pulse.amplitudes[:, 0].mean() * pulse.duration:.4f}")  # The area is θ.
        3.1416
    """
    _check(locals())
    if not anharmonicity or slices < 3:
        raise ValueError("DRAG needs an anharmonicity other than zero, and 3 slices or more")
    phase = np.linspace(0, np.pi, slices)
    height = angle * slices / (duration * np.sum(np.sin(phase) ** 2))
    slope = height * np.sin(2 * phase) * phase[1] * slices / duration
    return _pulse(height * np.sin(phase) ** 2 - 0.5j * slope / anharmonicity, duration)
