"""The fast engine for small dimensions, which carries the whole U(t).

Step m gives its propagator Pₘ and the Legendre moments Mₐₚ[m] of each source. Then

    Uₘ₊₁ = Pₘ Uₘ,    Xₐₚ[m] = Uₘ† Mₐₚ[m] Uₘ S = ∫₀¹ Lₚ(s) Ẽₐ(m + s) S ds,

and the outcome follows from the toggled moments X (docs/method.md, "The dense engine").
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...problem.size import check_memory
from .. import correlation, legendre, rates, symmetry
from ..symmetry import adjoint
from ..task import (
    AbstractEngine,
    AbstractPlan,
    Angles,
    DrivenOperator,
    Order,
    Outcome,
    Purpose,
    Reach,
    Source,
    Task,
    parents,
)
from .pieces import in_pieces, piece_length
from .running import RunningProduct, running_product, saved_for_backward
from .series import PowerSeries, plan_series
from .stack import Stack, product
from .step import ExpandedSource
from .table import ChebyshevTable, plan_table

_MOST_MOMENTS = 160
_SERIES_BYTES = 4e8
_SPARE_SERIES_BYTES = 8e6


class DenseEngine(AbstractEngine):
    """Carries the whole propagator, in the blocks that the problem's symmetries allow.

    Each step gives its propagator and the Legendre moments of each noise operator in the toggling
    frame. Every line of the budget follows from these moments, for any spectrum and without a fit.
    It takes every problem, at a cost that grows as the cube of the dimension.

    Example:
        A π pulse whose amplitude is off by 2 % rms has the error (0.02 π / 2)².

        >>> problem = roc.models.qubit(slices=25)
        >>> amplitudes = np.tile([np.pi / problem.duration, 0.0], (25, 1))
        >>> budget = roc.budget(problem, amplitudes, engine=roc.DenseEngine())
        >>> print(f"{budget['amplitude']:.2e}")
        9.87e-04
    """

    def plan(self, task: Task, reach: Reach, purpose: Purpose = Purpose.SCORE) -> "DensePlan":
        # A time average is a sum of zeroth moments, so its operator is one more source.
        sources = [*task.sources, *((DrivenOperator(each),) for each in task.averaged)]
        blocks = _symmetry_blocks(task, sources)
        lowest, highest = rates.energy_range(task, reach)
        counts = _count_moments(task, reach, len(sources), highest - lowest)
        all_moments = sum(counts.per_source)
        block_count, _, block_size = blocks.bases.shape
        stack_bytes = 16.0 * task.steps * block_count * block_size**2
        check_memory(stack_bytes * (10 + 5 * all_moments), "the dense engine", "Use fewer slices.")

        # Centred energies make the Hamiltonian's norm least. The bases restore the global phase.
        centre = (lowest + highest) / 2
        drift = blocks.matrix(task.drift - centre * np.eye(len(task.drift)))
        controls = blocks.operators(task.controls)
        expanded = [
            ExpandedSource(blocks.operators(source), count)
            for source, count in zip(sources, counts.per_source, strict=True)
        ]
        stepper: ChebyshevTable | PowerSeries | None = None
        if not task.fastest_carrier:
            stepper = plan_table(drift, controls, expanded, reach)
        if stepper is None:
            memory = _SPARE_SERIES_BYTES if purpose is Purpose.SPARE else _SERIES_BYTES
            norm = (highest - lowest) / 2
            stepper = plan_series(drift, controls, expanded, task.steps, norm, memory)

        offsets = tuple(map(int, np.cumsum([0, *counts.per_source])))
        return DensePlan(
            stepper=stepper,
            bases=blocks.bases * np.exp(-1j * centre * task.steps),
            to_inputs=blocks.to_inputs,
            input_mask=(np.linalg.norm(blocks.to_inputs, axis=2).T > 0.5).astype(float),
            integrals=_plan_integrals(task, counts.per_integral, offsets),
            moment_offsets=offsets,
            orders=task.orders,
            collocation_nodes=counts.collocation_nodes,
            averaged_count=len(task.averaged),
            piece=piece_length(task, stack_bytes * (4 + 2 * all_moments)),
        )


class _Blocks(NamedTuple):
    """The symmetry blocks, padded with zeros to one size. Each basis begins with its inputs."""

    bases: Complex[np.ndarray, "blocks d n"]
    to_inputs: Complex[np.ndarray, "blocks columns k"]

    def matrix(self, matrix: np.ndarray) -> Complex[np.ndarray, "blocks n n"]:
        return adjoint(self.bases) @ matrix @ self.bases

    def operators(self, operators: Source) -> Source:
        return tuple(each._replace(matrix=self.matrix(each.matrix)) for each in operators)


def _symmetry_blocks(task: Task, sources: list[Source]) -> _Blocks:
    """Return the blocks that hold inputs. No operator leads to the others, so they are dropped."""
    # With the projector among the operators, each sector holds a whole number of input states.
    projector = task.inputs @ adjoint(task.inputs)
    driven = [*task.controls, *(each for source in sources for each in source)]
    sectors = symmetry.sectors([task.drift, projector, *(each.matrix for each in driven)])
    occupied = [basis for basis in sectors if np.linalg.norm(adjoint(basis) @ task.inputs) > 0.5]
    shares = [symmetry.share_of(task.inputs, basis) for basis in symmetry.packed(occupied)]
    return _Blocks(
        bases=symmetry.padded([share.basis for share in shares]),
        to_inputs=symmetry.padded([share.to_inputs for share in shares]),
    )


class _MomentCounts(NamedTuple):
    per_source: list[int]
    per_integral: list[int]
    collocation_nodes: int


def _higher_order_sources(orders: tuple[Order, ...]) -> set[int]:
    return {source for order in orders if len(order) > 1 for source in order}


def _count_moments(task: Task, reach: Reach, sources: int, energy_span: float) -> _MomentCounts:
    """Give each source as many Legendre moments as its most demanding use needs.

    A static line needs only the mean. A higher order needs Ẽ(t) itself, at the collocation nodes.
    """
    step_angle = energy_span + 3 * task.fastest_carrier
    in_higher_orders = _higher_order_sources(task.orders)
    nodes = 1
    if in_higher_orders:
        nodes = legendre.moments_for(step_angle, 1e-7) + max(map(len, task.orders)) // 2
    per_integral = [rates.moments_needed(task, reach, integral) for integral in task.integrals]
    per_source = [nodes if source in in_higher_orders else 1 for source in range(sources)]
    for integral, count in zip(task.integrals, per_integral, strict=True):
        for source in integral.sources:
            per_source[source] = max(per_source[source], count)
    if max(per_source, default=0) > _MOST_MOMENTS:
        raise ValueError(
            f"the state turns by up to {step_angle:.3g} rad in one slice, too fast to follow a "
            "noise within it: use more slices, or check the units of the drift and the amplitudes"
        )
    return _MomentCounts(per_source, per_integral, nodes)


class PlannedIntegral(eqx.Module):
    """A `NoiseIntegral`: the places of its moments among all moments, and their covariance."""

    covariance: correlation.Covariance | correlation.TimeOrdered
    moment_indices: tuple[int, ...] = eqx.field(static=True)
    leaked: bool = eqx.field(static=True)


def _plan_integrals(
    task: Task, moment_counts: list[int], offsets: tuple[int, ...]
) -> tuple[PlannedIntegral, ...]:
    covariance_of = correlation.time_ordered_of if task.time_ordered else correlation.covariance_of
    planned = []
    for integral, count in zip(task.integrals, moment_counts, strict=True):
        covariance = covariance_of(integral.spectrum, task.step, task.steps, count)
        indices = tuple(offsets[source] + p for source in integral.sources for p in range(count))
        planned.append(PlannedIntegral(covariance, indices, integral.leaked))
    return tuple(planned)


class _Toggled(NamedTuple):
    """The moments X of all sources, and the whole Ẽ at the nodes for those of higher orders."""

    moments: Stack
    at_nodes: dict[int, Stack]


class DensePlan(AbstractPlan):
    """The dense engine's plan. Within a block, the inputs S are the first basis states.

    Attributes:
        stepper: Takes the angles to each step's propagator and moments.
        bases: Each block's basis in the task's space, times the global phase of the whole pulse.
        to_inputs: How the blocks' first basis states combine to the task's inputs.
        input_mask: One where a column is an input, and zero where it pads a block with fewer.
        moment_offsets: Where each source's moments begin.
        averaged_count: How many of the last sources are averaged operators, of one moment each.
        piece: About how many steps are taken at a time.
    """

    stepper: ChebyshevTable | PowerSeries
    bases: Complex[np.ndarray, "blocks d n"]
    to_inputs: Complex[np.ndarray, "blocks columns k"]
    input_mask: Float[np.ndarray, "columns blocks"]
    integrals: tuple[PlannedIntegral, ...]
    moment_offsets: tuple[int, ...] = eqx.field(static=True)
    orders: tuple[Order, ...] = eqx.field(static=True)
    collocation_nodes: int = eqx.field(static=True)
    averaged_count: int = eqx.field(static=True)
    piece: int = eqx.field(static=True)

    def evolve(self, angles: Angles) -> Outcome:
        mask = self.input_mask[..., None]
        block_count, _, block_size = self.bases.shape
        eye = jnp.eye(block_size, dtype=angles.dtype)[:, :, None, None]
        inputs = eye[:, : len(mask)] * mask
        start = jnp.tile(eye + 0j, (block_count, 1))
        propagator, toggled = in_pieces(self._propagate, angles, start, self.piece)

        integrals = [self._integral(each, toggled.moments, inputs) for each in self.integrals]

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

        averaged = summed[len(summed) - self.averaged_count :]
        averages = self._mean_over_inputs(averaged, inputs).real.ravel() / len(angles)
        return Outcome(
            final=states[0],
            taylor=states[1:],
            integrals=jnp.array(integrals, angles.dtype),
            averages=averages,
        )

    def _propagate(self, angles: Angles, start: Stack) -> tuple[RunningProduct, _Toggled]:
        """Return the frames Uₘ of some steps, and the sources in those frames."""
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
        for source in _higher_order_sources(self.orders):
            own_moments = steps.moments[self.moment_offsets[source] :][:count]
            in_step = jnp.tensordot(to_nodes, own_moments, 1)
            at_nodes[source] = product(frames, product(in_step, frames), adjoint=True)
        return running, _Toggled(moments, at_nodes)

    def _mean_over_inputs(self, columns: Stack, inputs: Stack) -> Stack:
        """Return Tr(S† columns) / k, over all blocks."""
        return jnp.sum(columns * inputs, (-4, -3, -2), keepdims=True) / self.to_inputs.shape[-1]

    def _integral(self, integral: PlannedIntegral, moments: Stack, inputs: Stack) -> Array:
        """Return ∬ C cov(Ẽ, Ẽ), or what the task asks for in its place."""
        own_moments = jnp.stack([moments[index] for index in integral.moment_indices])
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
