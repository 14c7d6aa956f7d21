"""Hardware limits beyond the bounds of each control."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import checks
from .grid import Amplitudes, Grid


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
    `controls` names the controls that are limited; by default all are.
    """

    size: float = eqx.field(static=True)
    controls: tuple[str, ...] = eqx.field(static=True)
    from_zero: bool = eqx.field(static=True)

    def __init__(self, size: float, controls: Sequence[str] = (), from_zero: bool = True) -> None:
        self.size = checks.as_positive(size, "the size of MaxStep")
        self.controls = checks.as_tuple(controls, str, "the controls of MaxStep", "a name")
        self.from_zero = checks.as_instance(from_zero, bool, "from_zero", "True or False")

    def load(self, amplitudes: Amplitudes, grid: Grid) -> Float[Array, "..."]:
        limited = amplitudes[:, grid.columns(self.controls, "MaxStep")]
        padded = jnp.pad(limited, ((1, 1), (0, 0)), "constant" if self.from_zero else "edge")
        return abs(jnp.diff(padded, axis=0)) / self.size


class ZeroEnds(AbstractLimit):
    """The first and the last slice of every control are zero."""

    def load(self, amplitudes: Amplitudes, grid: Grid) -> Float[Array, "..."]:
        return jnp.where(amplitudes[np.array([0, -1])] == 0, 0.0, jnp.inf)

    def repair(self, amplitudes: Amplitudes, grid: Grid) -> Amplitudes:
        return jnp.asarray(amplitudes).at[np.array([0, -1])].set(0)


class Modulus(AbstractLimit):
    """The controls `i` and `q` are the quadratures of one drive, with √(i² + q²) ≤ `maximum`."""

    i: str = eqx.field(static=True)
    q: str = eqx.field(static=True)
    maximum: float = eqx.field(static=True)

    def __init__(self, i: str, q: str, maximum: float) -> None:
        self.i, self.q = checks.as_name(i, "i"), checks.as_name(q, "q")
        checks.check_unique((i, q), "Modulus")
        self.maximum = checks.as_positive(maximum, "the maximum of Modulus")

    def load(self, amplitudes: Amplitudes, grid: Grid) -> Float[Array, "..."]:
        pair = amplitudes[:, grid.columns((self.i, self.q), "Modulus")] / self.maximum
        return jnp.sqrt(jnp.sum(pair**2, axis=1) + 1e-30)


class Bandwidth(AbstractLimit):
    """At least `fraction` of the pulse's power lies below the angular frequency `cutoff`.

    The power is that of the Fourier transform of the samples, of all controls together.
    """

    cutoff: float = eqx.field(static=True)
    fraction: float = eqx.field(static=True)

    def __init__(self, cutoff: float, fraction: float = 0.99) -> None:
        self.cutoff = checks.as_positive(cutoff, "the cutoff of Bandwidth")
        self.fraction = checks.as_positive(fraction, "the fraction of Bandwidth")
        if self.fraction >= 1:
            raise ValueError(f"the fraction of Bandwidth must be below 1, got {fraction:g}")

    def _fast(self, first: Amplitudes, second: Amplitudes, grid: Grid) -> Float[Array, ""]:
        """Return the bilinear form of the power above the cutoff, from the bin that holds it."""
        length = 8 * grid.slices
        spectra = [jnp.fft.rfft(signal, length, axis=0) for signal in (first, second)]
        above = jnp.arange(1, length // 2 + 2) > 8 * self.cutoff * grid.duration / (2 * np.pi)
        return 2 * jnp.sum(above[:, None] * (spectra[0].conj() * spectra[1]).real) / length

    def load(self, amplitudes: Amplitudes, grid: Grid) -> Float[Array, "..."]:
        unit = amplitudes / grid.scale.max()
        return self._fast(unit, unit, grid) / ((1 - self.fraction) * jnp.sum(unit**2) + 1e-30)

    def repair(self, amplitudes: Amplitudes, grid: Grid) -> Amplitudes:
        """Scale down the part that a sine series well below the cutoff does not hold."""
        unit = amplitudes / grid.scale.max()
        end, period = jnp.zeros_like(unit[:1]), 2 * max(grid.slices - 1, 1)
        odd = jnp.fft.rfft(jnp.concatenate([end, unit[1:-1], end, -unit[-2:0:-1]]), axis=0)
        keep = jnp.arange(len(odd)) <= 0.8 * self.cutoff * grid.duration / np.pi - 1
        slow = jnp.fft.irfft(odd * keep[:, None], period, axis=0)[: grid.slices]
        slow = slow.at[np.array([0, -1])].set(0)
        rest = unit - slow

        allowed = 0.999 * (1 - self.fraction)
        a, b, c = (
            self._fast(x, y, grid) - allowed * jnp.sum(x * y)
            for x, y in ((rest, rest), (rest, slow), (slow, slow))
        )
        broken = (a + 2 * b + c > 0) & (c < 0)
        a, b, c = (jnp.where(broken, x, safe) for x, safe in ((a, 1), (b, 0), (c, -1)))
        share = -c / (b + jnp.sqrt(b**2 - a * c))  # The root of a s² + 2 b s + c in (0, 1).
        return amplitudes - (1 - share) * rest * grid.scale.max()
