"""Time averages and white noise, which are single integrals (docs/method.md, "Single integrals").

    ∫ var(Ẽ) dt = ∫ Tr(ρ E†E) dt / k − ∫ |Tr(ρ E)|² dt / k²,    ρ(t) = U(t) S S† U†(t).

The first part, like any time average, needs only the mean of ρ over each step. That has a closed
form, and serves all operators at once. The second part takes Gauss's rule.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .. import legendre
from ..task import Angles, Source
from .eigenframe import (
    Eigenframe,
    Means,
    Several,
    from_left,
    from_right,
    with_derivative,
)
from .linear_sums import LinearSums
from .step import rounded_up

States = Complex[Array, "steps blocks n columns"]
# The quadrature's error for the fastest wave. Such a line is promised to 1 %.
_TOLERANCE = 1e-3


class Nodes(NamedTuple):
    """Gauss's rule on a step."""

    times: Float[np.ndarray, " nodes"]
    weights: Float[np.ndarray, " nodes"]


class WhiteSource(NamedTuple):
    """A source E under white noise, within the blocks.

    E may lead out of the blocks, so E†E is given apart. `inside` is `None` if E has no part that
    stays within them, as for a decay to a level that the pulse does not reach.
    """

    squares: dict[tuple[int | None, int | None], Complex[np.ndarray, "blocks n n"]]
    inside: Source | None
    leaked: bool


class SingleIntegrals(eqx.Module):
    """Gives the integral of each white noise, and then that of each averaged operator.

    Attributes:
        observables: Matrices O, each of whose expectations is multiplied by the two angles that
            `angle_pairs` names. The index −1 stands for one.
        sums: Which of those add up to each integral.
        inside: The sources whose mean, or whose part among the inputs, is to be taken out.
        inside_of: For each of those, its integral, and whether only what leaks is wanted.
    """

    observables: Complex[np.ndarray, "observables blocks n n"]
    sums: Float[np.ndarray, "integrals observables"]
    inside: LinearSums | None
    nodes: Nodes
    angle_pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    inside_of: tuple[tuple[int, bool], ...] = eqx.field(static=True)

    def __call__(
        self, angles: Angles, frame: Eigenframe, means: Means, states: States, count: int
    ) -> Float[Array, " integrals"]:
        """`states` are W S at the start of each step, and `count` is their number k."""
        # Within the step this is multiplied by exp(i (eᵢ − eⱼ) s). It is the transpose of V† ρ V.
        density = states.conj() @ states.mT

        def averaged(splitting: Array, density: Array, slopes: Array) -> Array:
            return _commutator(splitting, density) * slopes

        value, slopes = density * means.values[:, :, :, 0], means.slopes[:, :, :, 0]
        mean_density = with_derivative(averaged, value, frame.splitting, (density, slopes))
        mean_density = frame.vectors.conj() @ mean_density @ frame.adjoint.conj()
        expectations = jnp.einsum("mbij,obij->mo", mean_density, self.observables).real
        with_one = jnp.pad(angles, ((0, 0), (0, 1)), constant_values=1)
        first, second = np.transpose(self.angle_pairs)
        totals = self.sums @ jnp.sum(expectations * with_one[:, first] * with_one[:, second], 0)
        if self.inside is None:
            return totals / count

        elements = from_right(from_left(frame.adjoint, self.inside(angles)), frame.vectors)
        phases = jnp.exp(-1j * frame.energies[..., None] * self.nodes.times)
        traces = self._traces(elements, frame, density, phases)
        staying = jnp.sum((traces.real**2 + traces.imag**2) * self.nodes.weights, (0, 2)) / count
        for place, (integral, leaked) in enumerate(self.inside_of):
            own = staying[place]
            if leaked:
                own = self._among_inputs(elements[:, :, :, place], states, phases)
            totals = totals.at[integral].subtract(own)
        return totals / count

    def _traces(
        self, elements: Several, frame: Eigenframe, density: Array, phases: Array
    ) -> Complex[Array, "steps sources nodes"]:
        """Return Tr(ρ E) at the nodes. The phases factorise, so one of its sums is a product."""

        def at_nodes(density: Array, elements: Array, phases: Array) -> Array:
            half_summed = from_right(elements * density[:, :, :, None], phases)
            return jnp.sum(phases.conj()[:, :, :, None] * half_summed, axis=(1, 2))

        def split(
            splitting: Array, density: Array, elements: Array, phases: Array, times: Array
        ) -> Array:
            return 1j * times * at_nodes(_commutator(splitting, density), elements, phases)

        held = density, elements, phases, jnp.asarray(self.nodes.times)
        return with_derivative(split, at_nodes(density, elements, phases), frame.splitting, held)

    def _among_inputs(self, elements: Array, states: States, phases: Array) -> Float[Array, ""]:
        """Return ∫ ‖S† Ẽ S‖² dt. Only a budget asks for it, so that it needs no derivative."""
        at_nodes = phases[..., None] * states[:, :, :, None]
        block = jnp.einsum("mbiqc,mbiqd->mbcdq", at_nodes.conj(), from_left(elements, at_nodes))
        return jnp.sum((block.real**2 + block.imag**2) * self.nodes.weights)


def _commutator(splitting: Array, density: Array) -> Array:
    """Return what stands for (eᵢ − eⱼ) ρᵀᵢⱼ, once the energies are the matrix e + N."""
    return splitting.conj() @ density - density @ splitting.conj()


def plan_single_integrals(
    white: Sequence[WhiteSource], averaged: Sequence[np.ndarray], largest_gap: float
) -> SingleIntegrals:
    parts = [source.squares for source in white] + [{(None, None): each} for each in averaged]
    owners = [index for index, part in enumerate(parts) for _ in part]
    pairs = [pair for part in parts for pair in part]
    inside = [(index, source) for index, source in enumerate(white) if source.inside]
    # The square of an expectation turns at up to twice the gaps.
    nodes = rounded_up(legendre.nodes_for(2 * largest_gap, 1, _TOLERANCE)) if inside else 1
    return SingleIntegrals(
        nodes=Nodes(*legendre.gauss(nodes)),
        observables=np.array([matrix for part in parts for matrix in part.values()], complex),
        sums=np.equal.outer(np.arange(len(parts)), owners).astype(float),
        inside=LinearSums([source.inside or () for _, source in inside]) if inside else None,
        angle_pairs=tuple((-1 if a is None else a, -1 if b is None else b) for a, b in pairs),
        inside_of=tuple((index, source.leaked) for index, source in inside),
    )
