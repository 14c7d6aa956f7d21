"""Figures of merit that stay meaningful when the final states are mixed.

See docs/method.md, "Open systems". A pure final state tells everything, and is what `Outcome`
holds. Under dissipation, or for the mean over a noise, an engine returns these figures instead.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

# A power of the static noises, which names a source once for each factor: (0, 0, 2) is ε₀² ε₂.
Order = tuple[int, ...]


class Measurement(NamedTuple):
    """What to measure on the final states Ψ = U(T) S.

    Attributes:
        bras: Matrices Xᵢ, which give the amplitudes aᵢ = Tr(Xᵢ† Ψ). There may be none.
        observable: A positive matrix P, or `None` if no population is wanted.
        probabilities: The weight pₐ of each input in the population, and in time averages.
    """

    bras: Complex[np.ndarray, "n d k"]
    observable: Complex[np.ndarray, "d d"] | None
    probabilities: Float[np.ndarray, " k"]


class Figures(NamedTuple):
    """The means of aᵢ āⱼ and of Σₐ pₐ ⟨Ψₐ|P|Ψₐ⟩, by parts, and the task's time averages.

    The first part is the value without noise. Then comes the Taylor coefficient for each of the
    task's orders. Last, for each of its integrals, comes the mean change that this noise causes, to
    second order and at unit power.
    """

    overlaps: Complex[Array, "parts n n"]
    population: Float[Array, " parts"]
    averages: Float[Array, " averaged"]


def _splits(order: Order) -> set[tuple[Order, Order]]:
    """Return each way to write an order as the product of two."""
    splits = set()
    for chosen in itertools.product((True, False), repeat=len(order)):
        left = tuple(itertools.compress(order, chosen))
        right = tuple(itertools.compress(order, (not each for each in chosen)))
        splits.add((left, right))
    return splits


def figures_of_states(
    measurement: Measurement,
    orders: tuple[Order, ...],
    states: Complex[Array, "parts d k"],
    averages: Float[Array, " averaged"],
) -> Figures:
    """Return the figures of pure states. `states` holds Ψ, and then its coefficient of each order.

    A figure is a product of Ψ and Ψ†, so its coefficient sums over the ways to share the order.
    """
    place = {order: index for index, order in enumerate(((), *orders))}
    pairs = np.zeros((len(place),) * 3, states.real.dtype)
    for order, index in place.items():
        for left, right in _splits(order):
            pairs[index, place[left], place[right]] = 1

    amplitudes = jnp.einsum("ndk,pdk->pn", measurement.bras.conj(), states)
    overlaps = jnp.einsum("opq,pn,qm->onm", pairs, amplitudes, amplitudes.conj())
    if measurement.observable is None:
        return Figures(overlaps, jnp.zeros(len(place), pairs.dtype), averages)
    weighted = measurement.observable @ states * measurement.probabilities
    population = jnp.einsum("opq,pdk,qdk->o", pairs, weighted, states.conj()).real
    return Figures(overlaps, population, averages)
