"""What shapes and limits know of a problem."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from . import checks

Amplitudes = Float[Array | np.ndarray, "slices controls"]


class Grid(eqx.Module):
    """The slices and the range of each control.

    `lower` and `upper` are infinite where a control has no bound. `scale` is a typical amplitude
    and always finite. `discs` lists the I/Q pairs, by column, whose modulus is at most `radii`.
    """

    slices: int = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    zero_ends: bool = eqx.field(static=True)
    discs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    radii: Float[Array | np.ndarray, " discs"]
    duration: Float[Array | np.ndarray, ""]
    lower: Float[Array | np.ndarray, " controls"]
    upper: Float[Array | np.ndarray, " controls"]
    scale: Float[Array | np.ndarray, " controls"]

    def columns(self, names: tuple[str, ...], what: str) -> list[int]:
        """Return the columns of the named controls, or all of them if none is named."""
        checks.check_known(names, self.names, what, "control")
        return [self.names.index(name) for name in names or self.names]
