"""The CZ gate between two transmons, by tuning the frequency of the first."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.optimize

import roc_jax as roc

from ._parts import TAU, check, check_levels, lowering, placed
from ._squid import Squid


def transmon_cz(
    *,
    frequency1_ghz: float = 7.5,
    frequency2_ghz: float = 6.5,
    anharmonicity1_mhz: float = -300.0,
    anharmonicity2_mhz: float = -300.0,
    coupling_mhz: float = 25.0,
    levels: int = 4,
    duration_ns: float = 22.0,
    slices: int = 220,
    lowest_ghz: float = -1.5,
    highest_ghz: float = 0.5,
    max_step_ghz: float = 0.25,
    smoothing_ns: float = 0.12,
    coupling_noise_khz: float = 50.0,
    anharmonicity_noise_mhz: float = 0.5,
    dephasing_rad_per_s: float = 5e6,
    dephasing_low_khz: float = 10.0,
    dephasing_high_mhz: float = 100.0,
    flux_control: bool = False,
    asymmetry: float = 0.0,
    flux_noise: float = 0.0,
) -> roc.Problem:
    """Return the CZ of arXiv:2403.00298 at its strongest noise. Time is in ns.

    H = Σᵢ [ωᵢ nᵢ + (αᵢ/2) nᵢ(nᵢ − 1)] − J (a₁ − a₁†)(a₂ − a₂†) + u(t) n₁. The target is a CZ on the
    dressed idle states, with free Z phases.

    With `flux_control` the pulse is the flux Φ through the first transmon's SQUID, in flux quanta
    from the idle point, and ω₁ + u = (ω_max − α₁)(cos² πΦ + d² sin² πΦ)^¼ + α₁. The highest shift
    is then the sweet spot ω_max, so make it zero to idle there. The flux may lie on either side of
    the sweet spot, and its steps are so small that those of u keep to their limit.

    Args:
        frequency1_ghz: The idle frequency of the tunable transmon.
        frequency2_ghz: The frequency of the other transmon.
        anharmonicity1_mhz: The anharmonicity of the tunable transmon.
        anharmonicity2_mhz: The anharmonicity of the other transmon.
        coupling_mhz: The coupling J.
        levels: The levels of each transmon. Pulses are checked with one more.
        duration_ns: The length of the pulse.
        slices: The number of slices.
        lowest_ghz: The lowest frequency shift u.
        highest_ghz: The highest frequency shift u.
        max_step_ghz: The largest step of u between slices, from zero and back to zero.
        smoothing_ns: The width of the Gaussian that smooths a searched pulse. Zero turns it off.
        coupling_noise_khz: The rms of a static shift of J.
        anharmonicity_noise_mhz: The rms of a static shift of the first anharmonicity.
        dephasing_rad_per_s: The rms of 1/f noise on the first frequency, as an angular frequency.
        dephasing_low_khz: The low end of that noise's band.
        dephasing_high_mhz: The high end of that noise's band.
        flux_control: Control the flux, instead of the frequency shift u.
        asymmetry: The asymmetry d of the SQUID's junctions, from 0 to below 1.
        flux_noise: The rms of 1/f flux noise, in flux quanta. It has the band of the dephasing, and
            comes on top of it.

    Example:
        >>> problem = roc.models.transmon_cz(coupling_mhz=30)
        >>> [noise.name for noise in problem.noise]
        ['coupling', 'anharmonicity', 'dephasing']
        >>> problem = roc.models.transmon_cz(flux_control=True, asymmetry=0.3, flux_noise=5e-5)
        >>> problem.system.names, problem.noise[-1].name
        (('flux',), 'flux')
    """
    check(
        locals(),
        positive="duration_ns max_step_ghz dephasing_low_khz dephasing_high_mhz",
        strengths="smoothing_ns coupling_noise_khz anharmonicity_noise_mhz dephasing_rad_per_s "
        "asymmetry flux_noise",
    )
    check_levels([levels], 3, (levels + 1) ** 2)
    first, second = TAU * frequency1_ghz, TAU * frequency2_ghz
    alpha1, alpha2 = TAU * 1e-3 * anharmonicity1_mhz, TAU * 1e-3 * anharmonicity2_mhz
    band = TAU * 1e-6 * dephasing_low_khz, TAU * 1e-3 * dephasing_high_mhz
    crossings = tuple(second - first + shift for shift in (-alpha1, 0.0, alpha2))
    shifts, max_step = (TAU * lowest_ghz, TAU * highest_ghz), TAU * max_step_ghz
    proposal: roc.AbstractProposal = _Crossings(crossings, max_step)
    if not isinstance(flux_control, bool):
        raise TypeError(f"flux_control must be true or false, got {flux_control!r}")
    if flux_control:
        squid = Squid(first + TAU * highest_ghz, first, alpha1, asymmetry)
        flux = _flux_limits(squid, TAU * lowest_ghz, max_step)
        max_step = flux.max_step
        proposal = _InFlux(proposal, squid, max_step)
    elif asymmetry or flux_noise:
        raise ValueError("asymmetry and flux_noise need flux_control")

    def build(size: int, finer: roc.Problem | None) -> roc.Problem:
        a1, a2 = (placed(lowering(size), site, [size, size]) for site in (0, 1))
        n1, n2 = a1.T @ a1, a2.T @ a2
        kerr1, kerr2 = (n @ (n - np.eye(size**2)) / 2 for n in (n1, n2))
        exchange = -(a1 - a1.T) @ (a2 - a2.T)
        drift = first * n1 + second * n2 + alpha1 * kerr1 + alpha2 * kerr2
        drift += TAU * 1e-3 * coupling_mhz * exchange
        # Match each bare state with an eigenstate of its own, signed so that they overlap.
        idle = np.linalg.eigh(drift).eigenvectors
        bare = [0, 1, size, size + 1]
        _, nearest = scipy.optimize.linear_sum_assignment(-abs(idle[bare]))
        dressed = idle[:, nearest] * np.where(idle[bare, nearest] < 0, -1, 1)
        if flux_control:
            control = roc.Control("flux", None, flux.bounds)
            system = roc.System(drift, [control], dressed, terms=[roc.Term(n1, squid)])
        else:
            system = roc.System(drift, [roc.Control("u", n1, shifts)], dressed)
        noise = [
            roc.Static("coupling", exchange, rms=TAU * 1e-6 * coupling_noise_khz),
            roc.Static("anharmonicity", kerr1, rms=TAU * 1e-3 * anharmonicity_noise_mhz),
            roc.Correlated("dephasing", n1, roc.PowerLaw(1e-9 * dephasing_rad_per_s, *band)),
        ]
        if flux_noise:
            spectrum = roc.PowerLaw(flux_noise, *band)
            noise.append(roc.Correlated("flux", roc.ControlShift("flux"), spectrum))
        top = np.flatnonzero(np.maximum(n1, n2).diagonal() > size - 1.5)
        return roc.Problem(
            system,
            target=roc.Gate(np.diag([1, 1, 1, -1]), virtual_z=True),
            noise=noise,
            duration=duration_ns,
            slices=slices,
            time_unit="ns",
            shape=roc.Smooth(smoothing_ns) if smoothing_ns else None,
            limits=[roc.MaxStep(max_step)],
            truncation=roc.Truncation(top, finer, penalty=0.0) if finer else None,
            proposal=proposal,
        )

    return build(levels, build(levels + 1, None))


class _FluxLimits(NamedTuple):
    bounds: tuple[float, float]
    max_step: float


def _flux_limits(squid: Squid, lowest_shift: float, max_step: float) -> _FluxLimits:
    """Return the limits on the flux that keep the frequency within its own."""
    if squid.asymmetry >= 1:
        raise ValueError(f"asymmetry must be below 1, got {squid.asymmetry:g}")
    if squid.anharmonicity >= 0:
        raise ValueError("with flux_control, anharmonicity1_mhz must be negative")
    if not lowest_shift < 0 <= squid.sweet_spot - squid.idle:
        raise ValueError(
            "with flux_control, lowest_ghz must be negative and highest_ghz zero or positive"
        )
    if lowest_shift <= squid.lowest_shift:
        raise ValueError(
            f"with an asymmetry of {squid.asymmetry:g}, lowest_ghz must lie above "
            f"{squid.lowest_shift / TAU:.4g} GHz, the shift at half a flux quantum"
        )
    reach = float(squid.flux_at(lowest_shift))
    bounds = (-reach - squid.idle_flux, reach - squid.idle_flux)
    return _FluxLimits(bounds, max_step / squid.steepest_slope(reach))


def _ramped(amplitudes: np.ndarray, max_step: float) -> np.ndarray:
    """Let a pulse rise from zero and fall back to it, a little more slowly than it may."""
    index = np.arange(len(amplitudes))[:, None]
    ramp = 0.8 * max_step * np.minimum(index + 1, index[::-1] + 1)
    return amplitudes.clip(-ramp, ramp)


class _InFlux(roc.AbstractProposal):
    """The starts of a proposal of frequency shifts, as flux on the idle side of the sweet spot."""

    shifts: roc.AbstractProposal = eqx.field(static=True)
    squid: Squid = eqx.field(static=True)
    max_step: float = eqx.field(static=True)

    @property
    def effort(self) -> dict[str, int]:
        return self.shifts.effort

    def __call__(self, rng: np.random.Generator, problem: roc.Problem) -> np.ndarray:
        flux = self.squid.flux_at(np.asarray(self.shifts(rng, problem))) - self.squid.idle_flux
        return _ramped(flux.clip(*problem.system.bounds), self.max_step)


class _Crossings(roc.AbstractProposal):
    """Starts that use the level crossings 11–20, 10–01 and 11–02.

    The crossings 10–01 and 11–02 both move an excitation off the noisy qubit. Most starts rest
    midway between them, and drive both at once: whenever the two transitions have fallen half a
    turn out of step, a short kick of either sign puts them back. The other starts visit the
    crossings in a random sequence.
    """

    crossings: tuple[float, ...] = eqx.field(static=True)
    max_step: float = eqx.field(static=True)

    @property
    def effort(self) -> dict[str, int]:
        return {"starts": 32, "iterations": 1200, "memory": 60, "first": 50}

    def __call__(self, rng: np.random.Generator, problem: roc.Problem) -> np.ndarray:
        times = (np.arange(problem.slices) + 0.5) / problem.slices
        turns = abs(self.crossings[1] - self.crossings[2]) * problem.duration / TAU
        if rng.uniform() < 0.75 and 3 <= turns <= problem.slices / 2:
            count = int(turns + rng.uniform(-0.6, 0.6))
            centres = (np.arange(1, count) + rng.normal(0, 0.05, count - 1)) / count
            areas = np.pi * rng.choice([-1, 1], count - 1) * rng.uniform(0.7, 1.1, count - 1)
            width = 0.13 / turns
            bells = np.exp(-0.5 * ((times[:, None] - centres) / width) ** 2)
            kicks = bells @ areas / (width * np.sqrt(TAU))
            amplitudes = np.mean(self.crossings[1:]) + kicks / problem.duration
        else:
            edges = np.sort(rng.uniform(size=rng.integers(2, 7)))
            amplitudes = rng.choice(self.crossings, len(edges) + 1)[np.searchsorted(edges, times)]
        return _ramped(amplitudes[:, None], self.max_step)
