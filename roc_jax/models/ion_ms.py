"""The Mølmer–Sørensen gate between two trapped ions."""

import functools
import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np

import roc_jax as roc

from ._parts import TAU, X, Y, Z, check, check_levels, lowering, placed

# The first zero of J₀. The mean of cos(A sin Ωt) is J₀(A).
_BESSEL_ZERO = 2.405


def ion_ms(
    *,
    modes_mhz: Sequence[float] = (2.0, 3.464101615137754),
    lamb_dicke: float | Sequence[Sequence[float]] = 0.1,
    levels: Sequence[int] | None = None,
    carrier_mhz: float = 1.966,
    all_orders: bool = False,
    mean_phonons: float | Sequence[float] = 0.0,
    count_mixture: bool = False,
    duration_us: float = 60.0,
    slices: int = 600,
    max_amplitude_mhz: float = 1.0,
    bandwidth_mhz: float = 3.0,
    smoothing_us: float = 0.05,
    gain_noise: float = 0.025,
    mode_noise_khz: float = 2.5,
    dephasing_rad_per_s: float = 1e4,
    dephasing_center_khz: float = 20.0,
    dephasing_width_khz: float = 20.0,
    truncation_penalty: float = 1.5,
) -> roc.Problem:
    """Return the Mølmer–Sørensen gate of arXiv:2403.00298 at its strongest noise. Time is in µs.

    H = Σⱼ νⱼ aⱼ†aⱼ + Σₖ uₖ(t) cos(ωt) (σxᵏ + Xₖ σyᵏ), with Xₖ = Σⱼ ηₖⱼ (aⱼ + aⱼ†). The target is
    exp(iπ σyσy/4), with the motion ending as it began. States are ordered ion, ion, then modes.

    Args:
        modes_mhz: The frequency of each motional mode. The second default is √3 times the first.
        lamb_dicke: The Lamb–Dicke parameter: one number, or a row per ion with one for each mode.
        levels: The levels of each mode: by default 7 for the first and 5 for the others. Pulses are
            checked with half as many again.
        carrier_mhz: The beat frequency ω of the lasers.
        all_orders: Couple by σx cos X + σy sin X, instead of its first order.
        mean_phonons: The thermal occupation at the start, for all modes or for each. The Monte
            Carlo check averages over it.
        count_mixture: Average over the thermal occupation in the budget and the search too. Each
            Fock state that it holds costs one more propagation, and needs levels above it.
        duration_us: The length of the pulse.
        slices: The number of slices.
        max_amplitude_mhz: The largest size of each amplitude u.
        bandwidth_mhz: The frequency below which 99 % of the pulse's power lies.
        smoothing_us: The width of the Gaussian that smooths a searched pulse. Zero turns it off.
        gain_noise: The rms of a static error in the gain of both controls, as a fraction.
        mode_noise_khz: The rms of a static shift of the first mode.
        dephasing_rad_per_s: The rms of noise on both qubits' frequency, as an angular frequency.
        dephasing_center_khz: The centre of that noise's Lorentzian.
        dephasing_width_khz: The half width of that Lorentzian.
        truncation_penalty: The weight, in a search, of the population of each mode's top level.

    Example:
        >>> problem = roc.models.ion_ms(modes_mhz=[2.0], levels=[5])
        >>> problem.system.dimension  # Two ions, and five levels of one mode
        20
    """
    check(
        locals(),
        positive="modes_mhz duration_us max_amplitude_mhz bandwidth_mhz",
        strengths="mean_phonons smoothing_us gain_noise mode_noise_khz dephasing_rad_per_s "
        "dephasing_width_khz truncation_penalty",
    )
    modes = TAU * np.atleast_1d(modes_mhz)
    sizes = [7] + [5] * (len(modes) - 1) if levels is None else np.atleast_1d(levels).tolist()
    if modes.ndim != 1 or not modes.size or len(sizes) != len(modes):
        raise ValueError(f"levels must have one entry for each of the {modes.size} modes_mhz")
    if np.shape(lamb_dicke) not in ((), modes.shape, (2, len(modes))):
        raise ValueError(f"lamb_dicke must be one number, or have the shape {(2, len(modes))}")
    if np.shape(mean_phonons) not in ((), modes.shape):
        raise ValueError(f"mean_phonons must be one number, or {len(modes)}: one for each mode")
    eta = np.broadcast_to(lamb_dicke, (2, len(modes)))
    finer_sizes = [size + max(2, size // 2) for size in sizes]
    check_levels(sizes, 2, 4 * math.prod(finer_sizes))
    spectrum = roc.Lorentzian(
        1e-6 * dephasing_rad_per_s,
        TAU * 1e-3 * dephasing_width_khz,
        TAU * 1e-3 * dephasing_center_khz,
    )

    def build(sizes: list[int], finer: roc.Problem | None) -> roc.Problem:
        ladders = [placed(lowering(size), site, sizes) for site, size in enumerate(sizes)]
        count = math.prod(sizes)
        phonons = np.indices(sizes).reshape(len(sizes), count)
        bounds = (-TAU * max_amplitude_mhz, TAU * max_amplitude_mhz)
        controls = []
        for ion in (0, 1):
            position = np.tensordot(eta[ion], [a + a.T for a in ladders], 1)
            cos, sin = np.eye(count), position
            if all_orders:
                values, basis = np.linalg.eigh(position)
                cos, sin = (basis * f(values) @ basis.T for f in (np.cos, np.sin))
            operator = np.kron(placed(X, ion, [2, 2]), cos) + np.kron(placed(Y, ion, [2, 2]), sin)
            controls.append(
                roc.Control(f"u{ion + 1}", operator, bounds, roc.Carrier(TAU * carrier_mhz))
            )

        def motion(diagonal: np.ndarray) -> np.ndarray:
            return np.diag(np.tile(diagonal, 4))

        # Unless the mixture counts, only the finer problem needs enough levels to hold it.
        means = np.broadcast_to(mean_phonons, modes.shape)
        thermal = _thermal(means, sizes) if count_mixture or not finer else []
        mixture = [(weight, count * np.arange(4) + state) for weight, state in thermal]
        spin = np.kron(placed(Z, 0, [2, 2]) + placed(Z, 1, [2, 2]), np.eye(count)) / 2
        top = motion(np.equal(phonons.T, np.subtract(sizes, 1)).sum(1))
        return roc.Problem(
            roc.System(motion(modes @ phonons), controls, count * np.arange(4), mixture),
            target=roc.Gate((np.eye(4) + 1j * np.kron(Y, Y)) / np.sqrt(2)),
            noise=[
                roc.Static("gain", roc.ControlGain("u1", "u2"), rms=gain_noise),
                roc.Static("mode shift", motion(phonons[0]), rms=TAU * 1e-3 * mode_noise_khz),
                roc.Correlated("dephasing", spin, spectrum),
            ],
            duration=duration_us,
            slices=slices,
            time_unit="us",
            shape=roc.Smooth(smoothing_us) if smoothing_us else None,
            limits=[roc.ZeroEnds(), roc.Bandwidth(TAU * bandwidth_mhz)],
            truncation=roc.Truncation(top, finer, truncation_penalty) if finer else None,
            proposal=_RotaryEcho(TAU * carrier_mhz, TAU * max_amplitude_mhz),
            count_mixture=count_mixture,
        )

    return build(sizes, build(finer_sizes, None))


def _thermal(means: np.ndarray, sizes: list[int]) -> list[tuple[float, int]]:
    """Return the likeliest Fock states that hold all but 1e-4 of a thermal state."""
    if not means.any():
        return []
    each = (
        (mean / (1 + mean)) ** np.arange(size) / (1 + mean)
        for mean, size in zip(means, sizes, strict=True)
    )
    weights = functools.reduce(np.kron, each)
    if weights.sum() < 1 - 1e-4:
        raise ValueError(f"mean_phonons of {means.tolist()} need more levels")
    order = np.argsort(-weights)
    kept = order[: np.searchsorted(np.cumsum(weights[order]), 1 - 1e-4) + 1]
    return [(weights[state] / weights[kept].sum(), int(state)) for state in kept]


class _RotaryEcho(roc.AbstractProposal):
    """Starts that rock both qubits about x, which decouples them from slow dephasing.

    The rocking angle is θ = 2.405 sin(Ωt), since cos θ then averages to zero. It is as fast as
    the bounds allow, with a quarter left for a slow part that follows cos θ. That part keeps the
    force on the first mode from averaging out too.
    """

    carrier: float = eqx.field(static=True)
    peak: float = eqx.field(static=True)

    @property
    def effort(self) -> dict[str, int]:
        return {"starts": 1, "iterations": 860, "memory": 100}

    @property
    def higher_orders(self) -> tuple[tuple[roc.HigherOrder, float], ...]:
        """The mode shift turns the motion by about a radian, so first orders are not enough.

        The budget leaves these terms out, so they weigh more, which narrows its gap to Monte Carlo.
        """
        gain, shift = "gain", "mode shift"
        orders = (shift, shift), (shift, shift, shift), (gain, shift), (gain, gain)
        return tuple((roc.HigherOrder(*names), 4.0) for names in orders)

    def __call__(self, rng: np.random.Generator, problem: roc.Problem) -> np.ndarray:
        times = (np.arange(problem.slices) + 0.5) * problem.duration / problem.slices
        fastest = 0.74 * self.peak / _BESSEL_ZERO
        # Whole half periods bring the rocking angle back to zero at the end.
        half_periods = round(fastest * problem.duration / np.pi) + rng.integers(-1, 2)
        rate = np.pi * max(int(half_periods), 1) / problem.duration
        echo = _BESSEL_ZERO * rate * np.cos(rate * times) * np.cos(self.carrier * times)
        force = self.peak * rng.uniform(0.19, 0.21) * np.cos(_BESSEL_ZERO * np.sin(rate * times))
        return np.outer(echo + force, [1, 1])
