"""The dense engine's plan: from the steps to the outcome.

Step m gives its propagator Pₘ and the Legendre moments Mₐₚ[m] of each source. Then

    Uₘ₊₁ = Pₘ Uₘ,    Xₐₚ[m] = Uₘ† Mₐₚ[m] Uₘ S = ∫₀¹ Lₚ(s) Ẽₐ(m + s) S ds,

and the outcome follows from the toggled moments X (docs/method.md, "The dense engine").
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .. import correlation, legendre
from ..task import (
    AbstractPlan,
    Angles,
    Order,
    Outcome,
    parents,
)
from .pieces import in_pieces
from .running import RunningProduct, running_product, saved_for_backward
from .series import PowerSeries
from .spectral import SpectralSteps
from .stack import Stack, product
from .step import Toggled
from .table import ChebyshevTable


def higher_order_sources(orders: tuple[Order, ...]) -> set[int]:
    return {source for order in orders if len(order) > 1 for source in order}


class PlannedIntegral(eqx.Module):
    """A `NoiseIntegral`: the places of its moments among all moments, and their covariance."""

    covariance: correlation.Covariance | correlation.TimeOrdered
    moment_indices: tuple[int, ...] = eqx.field(static=True)
    leaked: bool = eqx.field(static=True)


class WhiteIntegral(eqx.Module):
    """A `NoiseIntegral` of white noise that is one of the stepper's single integrals."""

    level: Float[np.ndarray, ""]
    index: int = eqx.field(static=True)


class DensePlan(AbstractPlan):
    """The dense engine's plan. Within a block, the inputs S are the first basis states.

    Attributes:
        stepper: Takes the angles to each step's propagator and moments.
        bases: Each block's basis in the task's space, times the global phase of the whole pulse.
        to_inputs: How the blocks' first basis states combine to the task's inputs.
        input_mask: One where a column is an input, and zero where it pads a block with fewer.
        microseconds: The estimated time of a gradient, by which engines are chosen.
        moment_offsets: Where each source's moments begin.
        averaged_count: How many averaged operators come last, among the sources or the single
            integrals.
        piece: About how many steps are taken at a time.
    """

    stepper: ChebyshevTable | PowerSeries | SpectralSteps
    bases: Complex[np.ndarray, "blocks d n"]
    to_inputs: Complex[np.ndarray, "blocks columns k"]
    input_mask: Float[np.ndarray, "columns blocks"]
    integrals: tuple[PlannedIntegral | WhiteIntegral, ...]
    microseconds: Float[np.ndarray, ""]
    moment_offsets: tuple[int, ...] = eqx.field(static=True)
    orders: tuple[Order, ...] = eqx.field(static=True)
    collocation_nodes: int = eqx.field(static=True)
    averaged_count: int = eqx.field(static=True)
    piece: int = eqx.field(static=True)

    @property
    def takes_any_angle(self) -> bool:
        return isinstance(self.stepper, SpectralSteps) and self.stepper.is_exact

    def evolve(self, angles: Angles) -> Outcome:
        mask = self.input_mask[..., None]
        block_count, _, block_size = self.bases.shape
        eye = jnp.eye(block_size, dtype=angles.dtype)[:, :, None, None]
        inputs = eye[:, : len(mask)] * mask
        if isinstance(self.stepper, SpectralSteps):
            collocated = dict.fromkeys(higher_order_sources(self.orders), self.collocation_nodes)
            count = self.to_inputs.shape[-1]
            propagator, toggled = self.stepper.propagate(angles, inputs, count, collocated)
        else:
            start = jnp.tile(eye + 0j, (block_count, 1))
            propagator, toggled = in_pieces(self._propagate, angles, start, self.piece)

        integrals = [self._integral(each, toggled, inputs) for each in self.integrals]

        # L₀ = 1, so that a source's zeroth moments add up to ∫ Ẽ S dt.
        summed = toggled.moments.sum(-1, keepdims=True)
        higher = self._higher_orders(toggled.at_nodes, inputs)
        dyson = [
            higher[order] if len(order) > 1 else -1j * summed[self.moment_offsets[order[0]]]
            for order in self.orders
        ]
        in_blocks = product(propagator, jnp.stack([inputs + 0j, *dyson]))[..., 0]
        states = jnp.einsum(
            "bdi,oijb,bjk->odk", self.bases, in_blocks, self.to_inputs, precision="highest"
        )

        integrated = toggled.single_integrals
        if integrated is None:
            integrated = self._mean_over_inputs(summed, inputs).real.ravel()
        averages = integrated[len(integrated) - self.averaged_count :] / len(angles)
        return Outcome(
            final=states[0],
            taylor=states[1:],
            integrals=jnp.array(integrals, angles.dtype),
            averages=averages,
        )

    def _propagate(self, angles: Angles, start: Stack) -> tuple[RunningProduct, Toggled]:
        """Return the frames Uₘ of some steps, and the sources in those frames."""
        assert not isinstance(self.stepper, SpectralSteps)
        steps = self.stepper(angles)
        running = running_product(steps.propagators, start)
        frames = running.before
        # Multiplying from the right keeps each product as narrow as the inputs.
        states = frames[:, : len(self.input_mask)] * self.input_mask[..., None]
        moments_on_states = saved_for_backward(product(steps.moments, states))
        moments = product(frames, moments_on_states, adjoint=True)

        count = self.collocation_nodes
        nodes, _ = legendre.gauss(count)
        to_nodes = legendre.polynomials(nodes, count).astype(angles.dtype)
        at_nodes = {}
        for source in higher_order_sources(self.orders):
            own_moments = steps.moments[self.moment_offsets[source] :][:count]
            in_step = jnp.tensordot(to_nodes, own_moments, 1)
            at_nodes[source] = product(frames, product(in_step, frames), adjoint=True)
        return running, Toggled(moments, at_nodes)

    def _mean_over_inputs(self, columns: Stack, inputs: Stack) -> Stack:
        """Return Tr(S† columns) / k, over all blocks."""
        return jnp.sum(columns * inputs, (-4, -3, -2), keepdims=True) / self.to_inputs.shape[-1]

    def _integral(
        self, integral: PlannedIntegral | WhiteIntegral, toggled: Toggled, inputs: Stack
    ) -> Array:
        """Return ∬ C cov(Ẽ, Ẽ), or what the task asks for in its place."""
        if isinstance(integral, WhiteIntegral):
            assert toggled.single_integrals is not None
            return integral.level * toggled.single_integrals[integral.index]
        own_moments = jnp.stack([toggled.moments[index] for index in integral.moment_indices])
        covariance = integral.covariance
        if isinstance(covariance, correlation.TimeOrdered):
            return covariance.squared_norm(own_moments)
        # The projections below commute with the transform, and there may be few modes to project.
        components = covariance.transform(own_moments)
        if integral.leaked:
            outside_inputs = 1 - inputs.sum(1, keepdims=True)
            components = components * outside_inputs
        else:
            # The global phase goes before squaring, so that no large numbers cancel afterwards.
            components = components - self._mean_over_inputs(components, inputs) * inputs
        return covariance.quadratic_form(components) / self.to_inputs.shape[-1]

    def _higher_orders(self, toggled: dict[int, Stack], inputs: Stack) -> dict[Order, Stack]:
        """Return Yₐ = U† Dₐ S at the end, by Gauss collocation of Ẏₐ = −i Σₛ Ẽₛ Yₐ₋ₛ.

        Each order is an integral of lower ones, so all steps are taken at once.
        """
        _, gauss_weights = legendre.gauss(self.collocation_nodes)
        weights = jnp.asarray(gauss_weights, inputs.dtype)
        integration = jnp.asarray(legendre.integration(self.collocation_nodes), inputs.dtype)
        at_nodes: dict[Order, Stack] = {(): inputs + 0j}
        at_end = {}
        for order in self.orders:
            if not set(order) <= toggled.keys():  # A first order that no higher one builds on.
                continue
            derivative = -1j * sum(
                product(toggled[source], at_nodes[lower]) for source, lower in parents(order)
            )
            increments = jnp.tensordot(weights, derivative, 1)
            before_step = jnp.cumsum(increments, axis=-1) - increments
            at_nodes[order] = before_step + jnp.tensordot(integration, derivative, 1)
            at_end[order] = increments.sum(-1, keepdims=True)
        return at_end
