"""Hardware limits beyond the bounds of each control."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import checks
from .grid import Amplitudes, Grid

# A mean amplitude below this share of a control's scale is the rounding error of its sum.
_NEGLIGIBLE_MEAN = 1e-12


class AbstractLimit(eqx.Module):
    """A condition that every pulse of a search meets exactly.

    The search penalises a `load` near 1, applies `repair`, and then shrinks the pulse until no load
    exceeds 1. So a load must either grow in proportion to the amplitudes or be settled by `repair`.
    """

    @abc.abstractmethod
    def load(self, amplitudes: Amplitudes, grid: Grid) -> Float[Array, "..."]:
        """Return the share of the limit in use, wherever it applies: at most 1 if it holds."""

    def repair(self, amplitudes: Amplitudes, grid: Grid) -> Amplitudes:
        """Return amplitudes that meet the limit, if shrinking them would not do."""
        return amplitudes


class MaxStep(AbstractLimit):
    """No amplitude changes by more than `size` from one slice to the next.

    With `from_zero`, the step up from zero before the pulse and the step back after it count too.
    `controls` names the controls that are limited; by default all that are not constant.

    Args:
        size: The largest |u[m + 1] − u[m]|, as an amplitude.
        controls: Names of controls.
        from_zero: Whether the steps at the two ends count.

    Example:
        >>> roc.models.qubit().replace(limits=[roc.MaxStep(0.01, controls=["x"])]).limits[0].size
        0.01
    """

    size: float = eqx.field(static=True)
    controls: tuple[str, ...] = eqx.field(static=True)
    from_zero: bool = eqx.field(static=True)

    def __init__(self, size: float, controls: Sequence[str] = (), from_zero: bool = True) -> None:
        self.size = checks.as_positive(size, "the size of MaxStep")
        self.controls = checks.as_tuple(controls, str, "the controls of MaxStep", "a name")
        self.from_zero = checks.as_instance(from_zero, bool, "from_zero", "True or False")

    def load(self, amplitudes: Amplitudes, grid: Grid) -> Float[Array, "..."]:
        limited = grid.waveforms(amplitudes)[:, grid.columns(self.controls, "MaxStep")]
        padded = jnp.pad(limited, ((1, 1), (0, 0)), "constant" if self.from_zero else "edge")
        return abs(jnp.diff(padded, axis=0)) / self.size


class ZeroEnds(AbstractLimit):
    """The first and the last slice of every control are zero, unless it is constant.

    Example:
        >>> roc.models.qubit().replace(limits=[roc.ZeroEnds()]).limits
        (ZeroEnds(),)
    """

    def load(self, amplitudes: Amplitudes, grid: Grid) -> Float[Array, "..."]:
        return jnp.where(grid.waveforms(amplitudes)[np.array([0, -1])] == 0, 0.0, jnp.inf)

    def repair(self, amplitudes: Amplitudes, grid: Grid) -> Amplitudes:
        cut = jnp.asarray(amplitudes).at[np.array([0, -1])].set(0)
        return grid.with_constants_of(amplitudes, cut)


class ZeroArea(AbstractLimit):
    """The net area of each named control is zero, as for a flux pulse through a bias tee.

    The area is that of the programmed amplitudes, before any line or carrier.

    Args:
        controls: Names of controls. By default all that are not constant.

    Example:
        >>> roc.models.qubit().replace(limits=[roc.ZeroArea(["y"])]).limits[0].controls
        ('y',)
    """

    controls: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, controls: Sequence[str] = ()) -> None:
        self.controls = checks.as_tuple(controls, str, "the controls of ZeroArea", "a name")

    def load(self, amplitudes: Amplitudes, grid: Grid) -> Float[Array, "..."]:
        means = abs(jnp.mean(grid.waveforms(amplitudes), axis=0)) / grid.scale
        limited = means[np.array(grid.columns(self.controls, "ZeroArea"))]
        # Any area breaks the limit. The load still grows with it, which shows a search the way.
        return jnp.where(limited > _NEGLIGIBLE_MEAN, 1 + limited, 0)


class Modulus(AbstractLimit):
    """The controls `i` and `q` are the quadratures of one drive, with √(i² + q²) ≤ `maximum`.

    Args:
        i: The name of the in-phase control.
        q: The name of the quadrature control.
        maximum: The largest modulus, as an amplitude.

    Example:
        >>> limit = roc.Modulus("x", "y", 2 * np.pi * 0.01)  # 10 MHz, if time is in ns
        >>> round(limit.maximum, 4)
        0.0628
    """

    i: str = eqx.field(static=True)
    q: str = eqx.field(static=True)
    maximum: float = eqx.field(static=True)

    def __init__(self, i: str, q: str, maximum: float) -> None:
        self.i, self.q = checks.as_name(i, "i"), checks.as_name(q, "q")
        checks.check_unique((i, q), "Modulus")
        self.maximum = checks.as_positive(maximum, "the maximum of Modulus")

    def load(self, amplitudes: Amplitudes, grid: Grid) -> Float[Array, "..."]:
        pair = amplitudes[:, grid.columns((self.i, self.q), "Modulus")] / self.maximum
        # The small number keeps the root's derivative finite where the drive is off.
        return jnp.sqrt(jnp.sum(pair**2, axis=1) + 1e-30)


class Bandwidth(AbstractLimit):
    """At least `fraction` of the pulse's power lies below the angular frequency `cutoff`.

    The power is that of the Fourier transform of the samples, of all controls together
    but the constant ones.

    Args:
        cutoff: An angular frequency.
        fraction: A share of the power, between 0 and 1.

    Example:
        >>> roc.Bandwidth(2 * np.pi * 0.05).fraction  # 50 MHz, if time is in ns
        0.99
    """

    cutoff: float = eqx.field(static=True)
    fraction: float = eqx.field(static=True)

    def __init__(self, cutoff: float, fraction: float = 0.99) -> None:
        self.cutoff = checks.as_positive(cutoff, "the cutoff of Bandwidth")
        self.fraction = checks.as_positive(fraction, "the fraction of Bandwidth")
        if self.fraction >= 1:
            raise ValueError(f"the fraction of Bandwidth must be below 1, got {fraction:g}")

    def _power_above(self, first: Amplitudes, second: Amplitudes, grid: Grid) -> Float[Array, ""]:
        """Return the bilinear form of the power above the cutoff, from the bin that holds it."""
        padding = 8  # Without it the bins are 2π/T apart, and miss the side lobes between them.
        length = padding * grid.slices
        first_spectrum = jnp.fft.rfft(first, length, axis=0)
        second_spectrum = jnp.fft.rfft(second, length, axis=0)
        cross_power = (first_spectrum.conj() * second_spectrum).real
        cutoff_in_bins = padding * self.cutoff * grid.duration / (2 * np.pi)
        above = jnp.arange(1, length // 2 + 2) > cutoff_in_bins
        # Parseval's theorem, with a factor of two for the negative frequencies.
        return 2 * jnp.sum(above[:, None] * cross_power) / length

    def load(self, amplitudes: Amplitudes, grid: Grid) -> Float[Array, "..."]:
        unit = grid.waveforms(amplitudes) / grid.scale.max()
        allowed_power = (1 - self.fraction) * jnp.sum(unit**2)
        return self._power_above(unit, unit, grid) / (allowed_power + 1e-30)

    def repair(self, amplitudes: Amplitudes, grid: Grid) -> Amplitudes:
        """Split the pulse into a slow part that meets the limit and a rest, and shrink the rest."""
        if grid.zero_ends:  # Cutting the ends off afterwards would widen the spectrum again.
            amplitudes = ZeroEnds().repair(amplitudes, grid)
        unit = grid.waveforms(amplitudes) / grid.scale.max()
        allowed = 0.999 * (1 - self.fraction)  # With a margin for rounding errors.

        def overload(first: Amplitudes, second: Amplitudes) -> Float[Array, ""]:
            """The bilinear form whose square is negative for a pulse that meets the limit."""
            return self._power_above(first, second, grid) - allowed * jnp.sum(first * second)

        # The sine series keeps more of the pulse. But the kinks at its ends spread some power above
        # the cutoff, which may be too much for a short pulse or a fraction near one.
        sines = self._slow_sines(unit, grid)
        slow = jnp.where(overload(sines, sines) < 0, sines, self._along_window(unit, grid))
        rest = unit - slow

        # The overload of slow + s · rest is a s² + 2 b s + c.
        a, b, c = overload(rest, rest), overload(rest, slow), overload(slow, slow)
        broken = (a + 2 * b + c > 0) & (c < 0)
        # A NaN in the branch that `where` discards would still reach the gradient.
        a, b, c = jnp.where(broken, a, 1), jnp.where(broken, b, 0), jnp.where(broken, c, -1)
        share = -c / (b + jnp.sqrt(b**2 - a * c))  # Its root in (0, 1), finite also at a = 0.
        repaired = jnp.where(broken, (slow + share * rest) * grid.scale.max(), amplitudes)
        return grid.with_constants_of(amplitudes, repaired)

    def _slow_sines(self, pulse: Amplitudes, grid: Grid) -> Amplitudes:
        """Return the part of a pulse that a sine series well below the cutoff holds."""
        end, period = jnp.zeros_like(pulse[:1]), 2 * max(grid.slices - 1, 1)
        odd_extension = jnp.concatenate([end, pulse[1:-1], end, -pulse[-2:0:-1]])
        spectrum = jnp.fft.rfft(odd_extension, axis=0)
        # Harmonic n has the frequency nπ/T. Its line has a width, so keep clear of the cutoff.
        highest = 0.8 * self.cutoff * grid.duration / np.pi - 1
        # An odd signal has no mean. Its rounding error must not pass for a slow part.
        harmonics = jnp.arange(len(spectrum))
        keep = (harmonics > 0) & (harmonics <= highest)
        slow = jnp.fft.irfft(spectrum * keep[:, None], period, axis=0)[: grid.slices]
        slow = slow.at[np.array([0, -1])].set(0)
        if not grid.zero_area or grid.slices < 3:
            return slow
        # If neither the pulse nor its slow part has an area, no blend of them has one. The first
        # harmonic alone cannot be without area, and would leave only its rounding error.
        balanced = grid.without_area(slow, grid.half_sine())
        return jnp.where(grid.has_zero_area & (highest < 2), 0, balanced)

    def _along_window(self, pulse: Amplitudes, grid: Grid) -> Amplitudes:
        """Return the part of a pulse along Kaiser's window, lowered so that it ends at zero.

        Of all pulses of its length, that window has nearly the least power above the cutoff.
        """
        # At 15 the power above the cutoff is already negligible, and more only narrows the window.
        steepness = jnp.minimum(self.cutoff * grid.duration / 2, 15)
        semicircle = np.sqrt(1 - np.linspace(-1, 1, grid.slices) ** 2)
        window = jnp.where(semicircle > 0, jnp.i0(steepness * semicircle) - 1, 0)
        window = (window / (jnp.linalg.norm(window) + 1e-30)).astype(pulse.dtype)[:, None]
        if grid.zero_area:  # Its odd counterpart is the slowest pulse without area.
            odd = window * np.linspace(-1, 1, grid.slices)[:, None]
            window = jnp.where(grid.has_zero_area, odd / (jnp.linalg.norm(odd) + 1e-30), window)
        return window * jnp.sum(window * pulse, axis=0)
