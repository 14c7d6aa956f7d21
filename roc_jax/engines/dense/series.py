"""Each step's propagator and moments from power series, for any number of controls and carriers.

A step is halved until the series converge quickly. The halves are then joined again, exactly.
"""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Float

from .. import legendre
from ..task import Angles, DrivenOperator, Source
from .stack import Stack, identity, product

Part = tuple[Stack, Stack]


class Sum(eqx.Module):
    """Σ matrices · amplitudes · carriers. Column −1 of the amplitudes is the constant one."""

    matrices: Complex[np.ndarray, "terms n n blocks"]
    columns: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, terms: Source) -> None:
        self.matrices = np.array([term.matrix for term in terms]).transpose(0, 2, 3, 1)
        self.columns = tuple(-1 if term.control is None else term.control for term in terms)

    def __call__(self, angles: Float[Array, "c m"], carriers: Float[Array, "t nodes m"]) -> Stack:
        factors = angles[np.array(self.columns), None] * carriers
        return jnp.einsum("tijb,tsm->sijbm", self.matrices, factors, precision="highest")


class Series(eqx.Module):
    """The Hamiltonian comes first in `sums` and `carriers`, and the sources follow.

    Without carriers all parts of a step are equal, so that only one is worked out.
    """

    sums: tuple[Sum, ...]
    carriers: tuple[Float[np.ndarray, "terms nodes steps parts"], ...]
    weights: tuple[Float[np.ndarray, "moments nodes"], ...]
    halves: Float[np.ndarray, "2 rows rows"]
    rule: Float[np.ndarray, "points inner"]
    halvings: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    running: bool = eqx.field(static=True)
    chunk: int = eqx.field(static=True)

    def __call__(self, angles: Angles) -> Part:
        steps = len(angles)
        padded = jnp.pad(angles.T, ((0, 1), (0, 0)), constant_values=1)[..., None]
        data = (padded, *(carrier[..., :steps, :] for carrier in self.carriers))
        if self.chunk >= steps:
            return self._steps(data)

        def cut(array: Any) -> Array:
            array = jnp.moveaxis(array, -2, 0)[np.arange(steps + -steps % self.chunk) % steps]
            return jnp.moveaxis(array.reshape(-1, self.chunk, *array.shape[1:]), 1, -2)

        def join(array: Array) -> Array:
            array = jnp.moveaxis(array, 0, -2)
            return array.reshape(*array.shape[:-2], array.shape[-2] * self.chunk)[..., :steps]

        parts = jax.lax.map(jax.checkpoint(lambda chunk: self._steps(chunk)), tuple(map(cut, data)))
        return join(parts[0]), join(parts[1])

    def _steps(self, data: tuple) -> Part:
        angles = jnp.repeat(data[0][..., 0], data[1].shape[-1], axis=1)
        hamiltonian, *sources = (
            each(angles, carriers.reshape(*carriers.shape[:2], -1))
            for each, carriers in zip(self.sums, data[1:], strict=True)
        )
        frames = self._frames(-1j * 0.5**self.halvings * hamiltonian)
        inner = frames[:-1]
        moments = [
            jnp.tensordot(weights, product(inner, product(source, inner), adjoint=True), 1)
            for weights, source in zip(self.weights, sources, strict=True)
        ]
        part = frames[-1], jnp.concatenate([frames[:0], *moments])
        if not self.running:
            return jax.lax.scan(lambda p, _: (self._join(p, p), None), part, length=self.halvings)[
                0
            ]
        for _ in range(self.halvings):
            part = self._join(*((part[0][..., i::2], part[1][..., i::2]) for i in (0, 1)))
        return part

    def _frames(self, generator: Stack) -> Stack:
        """Return the propagator up to each Gauss node, and to the end, of the shortest part."""
        one = identity(generator)
        if self.running:  # Gauss collocation, solved by Picard's iteration.

            def refine(frames: Stack, _: None) -> tuple[Stack, None]:
                return one[0] + jnp.tensordot(self.rule, product(generator, frames[:-1]), 1), None

            return jax.lax.scan(refine, jnp.concatenate([one, one[:1]]), length=self.order)[0]

        def power(previous: Stack, _: None) -> tuple[Stack, Stack]:
            return (product(generator[0], previous),) * 2

        powers = jax.lax.scan(power, one[0], length=self.order)[1]
        return one + jnp.tensordot(self.rule, powers, 1)

    def _join(self, first: Part, then: Part) -> Part:
        later = product(first[0], product(then[1], first[0]), adjoint=True)
        moments = jnp.tensordot(self.halves, jnp.stack([first[1], later]), ((0, 2), (0, 1)))
        return product(then[0], first[0]), moments


def expand(
    drift: np.ndarray,
    controls: Source,
    rows: Sequence[tuple[Source, int]],
    steps: int,
    norm: float,
    memory: float,
) -> Series:
    """Plan the series for a Hamiltonian of at most `norm`, within about `memory` bytes."""
    sums = [(DrivenOperator(drift), *controls), *(source for source, _ in rows)]
    carrier = max(abs(term.frequency) for terms in sums for term in terms)
    halvings = max(0, math.ceil(np.log2(norm + 2 * carrier + 1e-30)))
    parts, angle = 2**halvings, (norm + 2 * carrier) / 2**halvings
    tolerance = min(1e-12, 1e-9 / (steps * parts))
    order = next(n for n in range(2, 30) if angle ** (n + 1) / math.factorial(n + 1) < tolerance)
    most = max((moments for _, moments in rows), default=1)
    count = legendre.nodes_for(2 * angle, most, 1e-6)
    if carrier:
        count = max(count, 6)
        if steps * parts > 2e7:
            raise ValueError(
                f"a carrier has to be followed through {steps * norm:.3g} rad of evolution: "
                "move to a rotating frame, or check the units of the amplitudes"
            )
    nodes, weights = legendre.gauss(count)
    if carrier:
        rule = np.r_[legendre.integration(count), [weights]]
        times = np.arange(steps)[:, None] + (np.arange(parts) + nodes[:, None, None]) / parts
    else:
        exponents = np.arange(1, order + 1)
        rule = np.r_[nodes, 1][:, None] ** exponents / np.cumprod(exponents.astype(float))
        times = np.zeros((1, steps, 1))

    total = sum(moments for _, moments in rows)
    arrays = 2 * order + 4 * count * len(rows) + 4 * halvings * (total + 1)
    if carrier:
        arrays = parts * (count * (2 * order + 4 * len(rows)) + 4 * total)
    blocks = [legendre.halves(moments) for _, moments in rows]
    return Series(
        sums=tuple(Sum(terms) for terms in sums),
        carriers=tuple(np.array([term.carrier(times) for term in terms]) for terms in sums),
        weights=tuple(legendre.polynomials(nodes, moments).T * weights for _, moments in rows),
        halves=np.array(
            [scipy.linalg.block_diag(np.eye(0), *(block[i] for block in blocks)) for i in (0, 1)]
        ),
        rule=rule,
        halvings=halvings,
        order=order,
        running=bool(carrier),
        chunk=max(1, int(memory / (16 * drift.size * arrays))),
    )
