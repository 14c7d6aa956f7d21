"""The fast engine for small dimensions, which carries the whole U(t)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from ...problem.size import check_memory
from .. import kernel, legendre, rates, symmetry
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
    Task,
    parents,
)
from .running import Totals, accumulate, earlier_sum, in_pieces, kept
from .series import Series, expand
from .stack import Stack, product
from .table import ChebyshevTable, tabulate

_MAX_MOMENTS = 160
_CACHE = 5e6


class DenseEngine(AbstractEngine):
    """Carries the whole propagator, in the blocks that the problem's symmetries allow.

    Each step gives its propagator and the Legendre moments of each noise operator in the toggling
    frame. Every line of the budget follows from these moments, for any spectrum and without a fit.
    It takes every problem, at a cost that grows as the cube of the dimension.
    """

    def plan(self, task: Task, reach: Reach, purpose: Purpose = Purpose.SCORE) -> "DensePlan":
        sources = [*task.sources, *((DrivenOperator(each),) for each in task.averaged)]
        bases, rotations = _blocks(task, [term.matrix for source in sources for term in source])
        low, high = rates.energy_range(task, reach)
        centre = (low + high) / 2

        deep = {source for order in task.orders if len(order) > 1 for source in order}
        turn = high - low + 3 * task.fastest_carrier
        nodes = legendre.moments_for(turn, 1e-7) + max(map(len, task.orders)) // 2 if deep else 1
        needs = [rates.channel_moments(task, reach, channel) for channel in task.integrals]
        moments = [nodes if index in deep else 1 for index in range(len(sources))]
        for channel, need in zip(task.integrals, needs, strict=True):
            for index in channel.sources:
                moments[index] = max(moments[index], need)
        if max(moments, default=0) > _MAX_MOMENTS:
            raise ValueError(
                f"the state turns by up to {turn:.3g} rad in one slice, too fast to follow a noise "
                "within it: use more slices, or check the units of the drift and the amplitudes"
            )
        size = 16.0 * task.steps * len(bases) * bases.shape[-1] ** 2
        check_memory(size * (10 + 5 * sum(moments)), "the dense engine", "Use fewer slices.")

        def local(terms: tuple[DrivenOperator, ...]) -> tuple[DrivenOperator, ...]:
            return tuple(t._replace(matrix=adjoint(bases) @ t.matrix @ bases) for t in terms)

        drift = adjoint(bases) @ (task.drift - centre * np.eye(len(task.drift))) @ bases
        parts = drift, local(task.controls), list(zip(map(local, sources), moments, strict=True))
        table = None if task.fastest_carrier else tabulate(*parts, reach)
        memory = 8e6 if purpose is Purpose.SPARE else 4e8
        first = tuple(map(int, np.cumsum([0, *moments])))
        kernel_of = kernel.ordered_kernel_of if task.time_ordered else kernel.kernel_of
        return DensePlan(
            steps=table or expand(*parts, task.steps, (high - low) / 2, memory),
            bases=bases * np.exp(-1j * centre * task.steps),
            rotations=rotations,
            held=(np.linalg.norm(rotations, axis=2).T > 0.5).astype(float),
            kernels=tuple(
                kernel_of(channel.spectrum, task.step, task.steps, need)
                for channel, need in zip(task.integrals, needs, strict=True)
            ),
            channels=tuple(
                (tuple(first[s] + p for s in channel.sources for p in range(need)), channel.leaked)
                for channel, need in zip(task.integrals, needs, strict=True)
            ),
            first=first,
            orders=task.orders,
            nodes=nodes,
            averaged=len(task.averaged),
            piece=_piece(task, size * (4 + 2 * sum(moments))),
        )


def _piece(task: Task, memory: float) -> int:
    """Return how many steps to take at a time, given the memory that all at once would need."""
    if memory < 4 * _CACHE or task.fastest_carrier or jax.default_backend() != "cpu":
        return task.steps
    return max(64, int(task.steps * _CACHE / memory))


def _blocks(task: Task, operators: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the bases of the blocks that hold inputs, and how those make up the task's inputs."""
    controls = (control.matrix for control in task.controls)
    found = symmetry.sectors(
        [task.drift, task.inputs @ adjoint(task.inputs), *controls, *operators]
    )
    used = [basis for basis in found if np.linalg.norm(adjoint(basis) @ task.inputs) > 0.5]
    bases, rotations = zip(
        *(symmetry.share_of(task.inputs, basis) for basis in symmetry.packed(used)), strict=True
    )
    return symmetry.padded(bases), symmetry.padded(rotations)


class DensePlan(AbstractPlan):
    """In each block, the inputs are the first basis states, as far as `held` marks them.

    The moments of source s are the rows `first[s]` and up. A channel lists its rows.
    About `piece` steps are taken at a time.
    """

    steps: ChebyshevTable | Series
    bases: Complex[np.ndarray, "blocks d n"]
    rotations: Complex[np.ndarray, "blocks columns k"]
    held: Float[np.ndarray, "columns blocks"]
    kernels: tuple[kernel.Kernel, ...]
    channels: tuple[tuple[tuple[int, ...], bool], ...] = eqx.field(static=True)
    first: tuple[int, ...] = eqx.field(static=True)
    orders: tuple[Order, ...] = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    averaged: int = eqx.field(static=True)
    piece: int = eqx.field(static=True)

    def evolve(self, angles: Angles) -> Outcome:
        held, count = self.held[..., None], self.rotations.shape[-1]
        blocks, _, size = self.bases.shape
        eye = jnp.eye(size, dtype=angles.dtype)[:, :, None, None]
        inputs, start = eye[:, : len(held)] * held, jnp.tile(eye + 0j, (blocks, 1))
        end, (toggled, at_nodes) = in_pieces(self._toggle, angles, start, self.piece)

        def trace(stack: Stack) -> Stack:
            return jnp.sum(stack * inputs, (-4, -3, -2), keepdims=True) / count

        values = []
        for (rows, outside), covariance in zip(self.channels, self.kernels, strict=True):
            x = jnp.stack([toggled[row] for row in rows])
            if isinstance(covariance, kernel.Ordered):
                values.append(covariance.square(x))
                continue
            x = covariance.transformed(x)
            x = x * (1 - inputs.sum(1, keepdims=True)) if outside else x - trace(x) * inputs
            values.append(covariance.square(x) / count)

        means = toggled.sum(-1, keepdims=True)
        deep = self._deep_terms(at_nodes, inputs)
        terms = [deep[o] if len(o) > 1 else -1j * means[self.first[o[0]]] for o in self.orders]
        states = product(end, jnp.stack([inputs + 0j, *terms]))[..., 0]
        states = jnp.einsum(
            "bdi,oijb,bjk->odk", self.bases, states, self.rotations, precision="highest"
        )
        averages = trace(means[len(means) - self.averaged :]).real.ravel() / len(angles)
        return Outcome(states[0], states[1:], jnp.array(values, angles.dtype), averages)

    def _toggle(self, angles: Angles, start: Stack) -> tuple[Totals, tuple[Stack, dict]]:
        """Return the frames, and the moments of the inputs in them.

        The sources of higher orders are also given whole, at the Gauss nodes.
        """
        steps, moments = self.steps(angles)
        frames, end = accumulate(steps, start)
        inputs = frames[:, : len(self.held)] * self.held[..., None]
        toggled = product(frames, kept(product(moments, inputs)), adjoint=True)
        rule = legendre.polynomials(legendre.gauss(self.nodes)[0], self.nodes).astype(angles.dtype)
        at_nodes = {}
        for source in {source for order in self.orders if len(order) > 1 for source in order}:
            values = jnp.tensordot(rule, moments[self.first[source] :][: self.nodes], 1)
            at_nodes[source] = product(frames, product(values, frames), adjoint=True)
        return (frames, end), (toggled, at_nodes)

    def _deep_terms(self, toggled: dict[int, Stack], inputs: Stack) -> dict[Order, Stack]:
        """Solve T′ₐ = −i Σ Ẽₛ Tₐ₋ₛ by Gauss collocation, for the sources of higher orders."""
        weights, integral = (
            jnp.asarray(array, inputs.dtype)
            for array in (legendre.gauss(self.nodes)[1], legendre.integration(self.nodes))
        )
        inner: dict[Order, Stack] = {(): inputs + 0j}
        final = {}
        for order in (order for order in self.orders if toggled.keys() >= set(order)):
            slope = -1j * sum(product(toggled[s], inner[rest]) for s, rest in parents(order))
            gains = jnp.tensordot(weights, slope, 1)
            inner[order] = earlier_sum(gains) + jnp.tensordot(integral, slope, 1)
            final[order] = gains.sum(-1, keepdims=True)
        return final
