"""Checks that the parts of a problem fit each other. Each part has checked itself already."""

import numpy as np

from . import checks
from .grid import Grid
from .instrument import Instrument
from .limits import AbstractLimit, Modulus, ZeroEnds
from .noise import AbstractNoise, ControlGain, HigherOrder, Static
from .system import System


def check_noise(noises: tuple[AbstractNoise, ...], system: System) -> None:
    """Refuse noises whose names clash, or which name or act on what the system lacks."""
    checks.check_unique((noise.name for noise in noises), "noise")
    static = [noise.name for noise in noises if isinstance(noise, Static)]
    for noise in noises:
        owner = f"noise {noise.name!r}"
        if noise.name in ("noiseless", "total"):
            raise ValueError(f"noise: the name {noise.name!r} is taken by a row of the budget")
        if isinstance(noise, HigherOrder):
            checks.check_known(noise.noises, static, owner, "Static noise")
        for coupling in noise.couplings:
            if isinstance(coupling.operator, ControlGain):
                checks.check_known(coupling.operator.controls, system.names, owner, "control")
            else:
                checks.check_shape(coupling.operator, system.dimension, f"the operator of {owner}")


def check_limits(limits: tuple[AbstractLimit, ...], system: System, slices: int) -> None:
    """Refuse limits on unknown controls, and those that no pulse could meet."""
    lower, upper = system.bounds
    pairs = [name for each in limits if isinstance(each, Modulus) for name in (each.i, each.q)]
    checks.check_unique(pairs, "limits of the kind Modulus")
    for limit in limits:
        kind = type(limit).__name__
        named = (limit.i, limit.q) if isinstance(limit, Modulus) else getattr(limit, "controls", ())
        checks.check_known(named, system.names, kind, "control")
        if isinstance(limit, ZeroEnds) and slices < 3:
            raise ValueError(f"ZeroEnds needs 3 slices or more, but slices is {slices}")
        if isinstance(limit, ZeroEnds) or getattr(limit, "from_zero", False):
            for name, low, high in zip(system.names, lower, upper, strict=True):
                if (not named or name in named) and not low <= 0 <= high:
                    raise ValueError(
                        f"{kind} starts and ends at zero, outside the bounds of control {name!r}"
                    )


def check_instrument(instrument: Instrument, grid: Grid) -> None:
    """Refuse slices and bounds that the instrument cannot play."""
    duration, slices = float(grid.duration), grid.slices
    if instrument.sample_rate and (count := instrument.samples(duration)) % slices:
        raise ValueError(
            f"slices is {slices}, but the instrument plays {count} samples: "
            "slices must divide that number"
        )
    largest = np.maximum(abs(np.asarray(grid.lower)), abs(np.asarray(grid.upper)))
    if (instrument.bits or instrument.full_scale) and not np.isfinite(largest).all():
        raise ValueError("an instrument with bits or a full_scale needs bounds on every control")
    if instrument.full_scale and largest.max() > instrument.full_scale * (1 + 1e-9):
        raise ValueError("the bounds of the controls exceed the instrument's full_scale")
