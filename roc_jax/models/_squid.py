"""The frequency of a transmon against the flux through its SQUID."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


@dataclass(frozen=True)
class Squid:
    """ω(Φ) = (ω_max − α) (cos² πΦ + d² sin² πΦ)^¼ + α, with Φ in flux quanta.

    It is the function of a `Term`: the shift from the idle frequency, at a control "flux" that
    counts from the idle flux. Equal SQUIDs compare equal, so their problems share compiled code.

    Attributes:
        sweet_spot: The highest frequency ω_max, at Φ = 0.
        idle: The frequency between gates.
        anharmonicity: α, which is minus the charging energy.
        asymmetry: d, the difference of the two junctions' energies over their sum.
    """

    sweet_spot: float
    idle: float
    anharmonicity: float
    asymmetry: float

    def __call__(self, u: Mapping[str, Array], t: Array) -> Array:
        sine = jnp.sin(np.pi * (self.idle_flux + u["flux"]))
        plasma = self._plasma * (1 - (1 - self.asymmetry**2) * sine**2) ** 0.25
        return plasma + self.anharmonicity - self.idle

    @property
    def _plasma(self) -> float:
        """The plasma frequency √(8 E_J E_C) at the sweet spot."""
        return self.sweet_spot - self.anharmonicity

    @property
    def lowest_shift(self) -> float:
        """The shift at half a flux quantum."""
        return self._plasma * self.asymmetry**0.5 + self.anharmonicity - self.idle

    @property
    def idle_flux(self) -> float:
        return float(self.flux_at(0.0))

    def flux_at(self, shift: float | Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        """Return the flux Φ between 0 and ½ whose shift is the nearest to a given one."""
        share = np.clip((self.idle + shift - self.anharmonicity) / self._plasma, 0, 1)
        sine_squared = (1 - share**4) / (1 - self.asymmetry**2)
        return np.arcsin(np.sqrt(sine_squared.clip(0, 1))) / np.pi

    def steepest_slope(self, reach: float) -> float:
        """Return the largest |dω/dΦ| for |Φ| ≤ `reach`."""
        angles, depth = np.pi * np.linspace(0, reach, 2001), 1 - self.asymmetry**2
        slopes = depth * np.sin(2 * angles) / (1 - depth * np.sin(angles) ** 2) ** 0.75
        return float(np.pi / 4 * self._plasma * slopes.max())
