"""The steps in their own eigenbases, for any number of controls (docs/method.md, "One step").

With H = V e V† in a step, Ê = V† E V and the frame W = V† U, the toggled moments are

    Xₐₚ = W† (Êₐ ∘ Fₚ) W S,    (Fₚ)ᵢⱼ = ∫₀¹ Lₚ(s) exp(i (eᵢ − eⱼ) s) ds.

The work does not grow with the angle per step, so a stiff drift costs nothing more. Arrays here
have the steps first, (steps, blocks, rows, columns), as LAPACK gives them.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .. import legendre
from ..task import Angles, DrivenOperator, Source
from .eigenframe import (
    Eigenframe,
    Means,
    Several,
    diagonalised,
    from_left,
    from_right,
    mean_phases,
    with_derivative,
)
from .linear_sums import LinearSums
from .running import running_product
from .single_integrals import Nodes, SingleIntegrals, WhiteSource, plan_single_integrals
from .stack import Stack
from .step import ExpandedSource, Toggled, rounded_up

# The quadrature's error for a wave at the largest gap.
_MOMENT_TOLERANCE = 1e-6


class SpectralSteps(eqx.Module):
    """Propagates by one diagonalisation in each step.

    Attributes:
        sources: Those of which moments are wanted, with the number for each in `moment_counts`.
        nodes, moment_rule: The quadrature for the moments above the zeroth, if there are any.
    """

    hamiltonian: LinearSums
    sources: LinearSums | None
    nodes: Nodes
    moment_rule: Float[np.ndarray, "higher_moments nodes"]
    single_integrals: SingleIntegrals | None
    moment_counts: tuple[int, ...] = eqx.field(static=True)

    @property
    def is_exact(self) -> bool:
        """Whether nothing is left to a quadrature, so that any angle is within reach."""
        return not len(self.moment_rule) and not (
            self.single_integrals and self.single_integrals.inside
        )

    def propagate(
        self, angles: Angles, inputs: Stack, count: int, collocated: dict[int, int]
    ) -> tuple[Stack, Toggled]:
        """Return U(T), and the sources in the toggling frame.

        `collocated` gives the number of nodes at which each of some sources is wanted whole.
        Without any source only U(T) S is followed, and the other columns are left zero.
        """
        size, columns, _, _ = inputs.shape
        frame = diagonalised(self.hamiltonian(angles)[:, :, :, 0])
        means = self._means(frame)
        is_noiseless = self.sources is None and self.single_integrals is None
        transfers = _between_held_bases(frame, means) if is_noiseless else _between_bases(frame)
        first = jax.lax.stop_gradient(frame.adjoint[:1]) if is_noiseless else frame.adjoint[:1]
        start = first[..., : size if self.sources else columns].astype(transfers.dtype)
        running = running_product(transfers.transpose(2, 3, 1, 0), start.transpose(2, 3, 1, 0))
        frames = running.before.transpose(3, 2, 0, 1)
        end = jnp.pad(running.end, ((0, 0), (0, size - start.shape[-1]), (0, 0), (0, 0)))
        states = frames[..., :columns] * inputs.sum(0)[..., 0].T[:, None]

        single = jnp.zeros(0, angles.dtype)
        if self.single_integrals is not None:
            single = self.single_integrals(angles, frame, means, states, count)
        if self.sources is None:
            return end, Toggled(jnp.zeros((0, *inputs.shape[:3], 1), end.dtype), {}, single)

        moments, back = self._moments(self.sources(angles), frame, means), frames.conj().mT
        toggled = from_left(back, from_right(moments, states))
        at_nodes, offsets = {}, np.cumsum([0, *self.moment_counts])
        for source, nodes in collocated.items():
            own = moments[:, :, :, offsets[source] : offsets[source] + nodes]
            whole = _as_stack(from_left(back, from_right(own, frames)))
            to_nodes = legendre.polynomials(legendre.gauss(nodes)[0], nodes).astype(angles.dtype)
            at_nodes[source] = jnp.tensordot(to_nodes, whole, 1)
        return end, Toggled(_as_stack(toggled), at_nodes, single)

    def _moments(self, sources: Several, frame: Eigenframe, means: Means) -> Several:
        """Return Êₐ ∘ Fₚ, for all moments of all sources."""
        elements = from_right(from_left(frame.adjoint, sources), frame.vectors)
        counts = [each for each in self.moment_counts if each]

        def filtered(elements: Several, means: Several) -> Several:
            if max(counts) == 1:
                return elements * means
            parts = [elements[..., [s], :] * means[..., :n, :] for s, n in enumerate(counts)]
            return jnp.concatenate(parts, axis=3)

        def split(splitting: Array, elements: Several, slopes: Several) -> Several:
            # With the matrix e + N for the energies, the gaps become a commutator.
            return filtered(
                from_left(splitting, elements) - from_right(elements, splitting), slopes
            )

        value = filtered(elements, means.values)
        return with_derivative(split, value, frame.splitting, (elements, means.slopes))

    def _means(self, frame: Eigenframe) -> Means:
        zeroth = mean_phases(frame)
        if not len(self.moment_rule):
            return zeroth
        # exp(i (eᵢ − eⱼ) s) factorises, so that the sum over the nodes is a product of matrices.
        phases = jnp.exp(1j * frame.energies[..., None] * self.nodes.times)
        rules = jnp.concatenate([self.moment_rule + 0j, 1j * self.nodes.times * self.moment_rule])
        values, slopes = jnp.split(from_right(rules * phases[..., None, :], phases.conj().mT), 2, 3)
        return Means(
            jnp.concatenate([zeroth.values, values], 3), jnp.concatenate([zeroth.slopes, slopes], 3)
        )


def _as_stack(several: Several) -> Stack:
    return several.transpose(3, 2, 4, 1, 0)


def _into_next_basis(frame: Eigenframe, turned: Array) -> Array:
    """After the last step, the next basis is that of the blocks."""
    identity = jnp.eye(turned.shape[-1], dtype=frame.adjoint.dtype)
    following = jnp.concatenate([frame.adjoint[1:], jnp.broadcast_to(identity, turned[:1].shape)])
    return following @ turned


def _between_bases(frame: Eigenframe) -> Array:
    """Return V′† V exp(−ie), which takes W to the next step's. The propagator is never formed."""
    turned = frame.vectors * frame.half_phases[..., None, :] ** 2
    turned = with_derivative(lambda n, turned: -1j * turned @ n, turned, frame.splitting, (turned,))
    return _into_next_basis(frame, turned)


def _between_held_bases(frame: Eigenframe, means: Means) -> Array:
    """Return the same, for bases that do not follow a change of H.

    If nothing else is computed in them, any bases will do. The propagator then changes by
    −i exp(−ie) (δĤ ∘ F₀), which takes fewer products than turning them.
    """

    def changed(change: Array, transfers: Array, means: Array) -> Array:
        return transfers @ (-1j * means * change)

    held = jax.lax.stop_gradient(frame)
    transfers = _into_next_basis(held, held.vectors * held.half_phases[..., None, :] ** 2)
    return with_derivative(changed, transfers, frame.change, (transfers, means.values[:, :, :, 0]))


def plan_spectral(
    drift: Complex[np.ndarray, "blocks n n"],
    controls: Source,
    sources: Sequence[ExpandedSource],
    white: Sequence[WhiteSource],
    averaged: Sequence[Complex[np.ndarray, "blocks n n"]],
    largest_gap: float,
) -> SpectralSteps:
    """Plan for gaps of up to `largest_gap` rad per step. A source without moments is left out."""
    most_moments = max((source.moment_count for source in sources), default=0)
    nodes = Nodes(*legendre.gauss(1))
    if most_moments > 1:
        count = legendre.nodes_for(largest_gap, most_moments, _MOMENT_TOLERANCE)
        nodes = Nodes(*legendre.gauss(rounded_up(count)))
    rule = legendre.polynomials(nodes.times, max(most_moments, 1)).T * nodes.weights
    wanted = [source.operators for source in sources if source.moment_count]
    return SpectralSteps(
        hamiltonian=LinearSums([(DrivenOperator(drift), *controls)]),
        sources=LinearSums(wanted) if wanted else None,
        nodes=nodes,
        moment_rule=rule[1:],
        single_integrals=plan_single_integrals(white, averaged, largest_gap)
        if white or averaged
        else None,
        moment_counts=tuple(source.moment_count for source in sources),
    )
