"""The waveform generator that plays a pulse."""

from typing import Any

import equinox as eqx

from . import checks


class Instrument(eqx.Module):
    """Plays `sample_rate` samples per unit of time, through a converter of `bits` bits.

    Its levels are the whole multiples of full_scale/(2^(bits − 1) − 1). `full_scale` is an
    amplitude, and by default each control's larger bound. A slice must last whole samples, and a
    search returns its pulse rounded to the levels.

    Args:
        sample_rate: Samples per unit of time, with no factor of 2π.
        bits: The converter's resolution, sign included. Without it nothing is rounded.
        full_scale: The amplitude of the highest level.

    Example:
        >>> roc.Instrument(sample_rate=2.4, bits=14).samples(20.0)  # 2.4 GS/s for 20 ns
        48
    """

    sample_rate: float | None = eqx.field(static=True)
    bits: int | None = eqx.field(static=True)
    full_scale: float | None = eqx.field(static=True)

    def __init__(
        self,
        sample_rate: float | None = None,
        bits: int | None = None,
        full_scale: float | None = None,
    ) -> None:
        def optional(value: Any, what: str) -> float | None:
            return None if value is None else checks.as_positive(value, what)

        self.sample_rate = optional(sample_rate, "sample_rate")
        self.full_scale = optional(full_scale, "full_scale")
        self.bits = None if bits is None else checks.as_count(bits, "bits", minimum=2)
        if (self.bits or 0) > 48:
            raise ValueError(f"bits must be at most 48, got {bits}")

    def samples(self, duration: float) -> int:
        """Return the number of samples in a pulse, which is the most slices that it can have."""
        if self.sample_rate is None:
            raise ValueError("this instrument has no sample_rate")
        count = checks.as_positive(duration, "duration") * self.sample_rate
        if abs(count - round(count)) > 1e-6 * count:
            nearest = max(1, round(count)) / self.sample_rate
            raise ValueError(
                f"duration {duration:g} is {count:.6g} samples of the instrument, not a whole "
                f"number: the nearest duration that fits is {nearest:.9g}"
            )
        return round(count)
