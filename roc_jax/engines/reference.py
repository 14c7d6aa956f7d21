"""The reference engine: Van Loan's block matrices, exponentiated slice by slice."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ..problem.spectra import Exponentials
from ..problem.spectra.fit import Fit, fit_exponentials
from . import kernel, legendre, rates
from .task import (
    AbstractEngine,
    AbstractPlan,
    Angles,
    DrivenOperator,
    Outcome,
    Purpose,
    Reach,
    Source,
    Task,
    parents,
)

Generator = Callable[[Array], Complex[Array, "n n"]]


class ReferenceEngine(AbstractEngine):
    """The paper's method as a `lax.scan` over `expm`. It is slow, and defines the budget.

    Static noise enters through B = [[H, E], [0, H]], with one more block for each further order.
    Each term a exp(−b|τ|) of a correlation enters through [[H, E, 0], [0, H − ib, E], [0, 0, H]],
    whose corner integrates to −U ∬ exp(−b(t₁ − t₂)) Ẽ(t₁) Ẽ(t₂). The shifted middle block gives
    the paper's integral without its factors exp(±bt), which overflow. It takes no cross-spectra.
    """

    def plan(self, task: Task, reach: Reach, purpose: Purpose = Purpose.SCORE) -> "ReferencePlan":
        if any(len(channel.sources) > 1 for channel in task.integrals):
            raise ValueError("the reference engine takes no cross-spectra: use the DenseEngine")
        tops = [rates.top_frequency(task, reach, channel) for channel in task.integrals]
        fits = tuple(
            fit_exponentials(channel.spectrum, task.steps * task.step, top / task.step)
            for channel, top in zip(task.integrals, tops, strict=True)
        )
        low, high = rates.energy_range(task, reach)
        decay = max((abs(fit.rates).max(initial=0) * task.step for fit in fits), default=0)
        parts = 1
        if task.fastest_carrier:
            parts = math.ceil(2 * (high - low + 3 * task.fastest_carrier + decay))
        norm = (max(-low, high) + decay) / parts * np.sqrt(len(task.drift)) + 1
        nodes = legendre.moments_for(max(tops, default=0) / parts, 1e-10)
        return ReferencePlan(task, Fits(fits), parts, math.ceil(np.log2(norm / 2 + 1)), nodes)


class Fits:
    """The fit of each channel, compared by identity."""

    def __init__(self, fits: tuple[Fit, ...]) -> None:
        self.fits = fits


class ReferencePlan(AbstractPlan):
    """With a carrier, each step has several `parts`, and each takes a Magnus step of order six."""

    task: Task = eqx.field(static=True)
    held: Fits = eqx.field(static=True)
    parts: int = eqx.field(static=True)
    squarings: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    @property
    def fit_errors(self) -> tuple[float, ...]:
        return tuple(fit.error for fit in self.held.fits)

    def evolve(self, angles: Angles) -> Outcome:
        task, d, k = self.task, *self.task.inputs.shape
        eye, none = np.eye(d), np.zeros((d, d))
        orders = ((), *task.orders)

        def corner(blocks: Callable[[Callable], Array], size: int, column: int) -> Array:
            """Propagate the inputs, placed in one block of a column of `size` blocks."""
            start = np.kron(np.eye(size)[:, [column]], task.inputs)
            return self._scan(blocks, angles, start)[0].reshape(size, d, k)

        def static(at: Callable) -> Array:
            rows = []
            for order in orders:
                below = {rest: at(task.sources[source]) for source, rest in parents(order)}
                rows.append([at(None) if o == order else below.get(o, none) for o in orders])
            return jnp.block(rows)

        def second(source: Source, rate: complex) -> Array:
            def blocks(at: Callable) -> Array:
                h, e = at(None), at(source)
                return jnp.block([[h, e, none], [none, h - 1j * rate * eye, e], [none, none, h]])

            return -corner(blocks, 3, 2)[0]

        def first(operator: Callable[[Callable], Array]) -> Array:
            blocks = lambda at: jnp.block([[at(None), operator(at)], [none, at(None)]])  # noqa: E731
            return 1j * corner(blocks, 2, 1)[0]

        states = corner(static, len(orders), 0)
        values = []
        for channel, fit in zip(task.integrals, self.held.fits, strict=True):
            source = task.sources[channel.sources[0]]
            weights, decays = fit.conjugate_pairs()
            terms = jax.lax.map(lambda rate, s=source: second(s, rate), decays * task.step)
            total = 2 * jnp.tensordot(weights, terms, 1)
            if fit.white:
                total += fit.white / task.step * first(functools.partial(_squared, source))
            if task.time_ordered:
                values.append(jnp.sum(total.real**2 + total.imag**2))
            else:
                inside = self._inside(angles, source, fit, channel.leaked)
                values.append(jnp.vdot(states[0], total).real / k - inside)

        def average(operator: np.ndarray) -> Array:
            integral = first(lambda _: jnp.asarray(operator))
            return jnp.vdot(states[0], integral).real / (k * task.steps)

        averages = jnp.array([average(operator) for operator in task.averaged], float)
        return Outcome(states[0], states[1:], jnp.array(values, float), averages)

    def _inside(self, angles: Angles, source: Source, fit: Fit, whole: bool) -> Array:
        """Return ∬ C m(t₁) m(t₂) for m = Tr(S†ẼS)/k, or for the `whole` of S†ẼS, by quadrature."""
        task, k = self.task, self.task.inputs.shape[1]
        nodes, weights = legendre.gauss(self.nodes)

        def sample(states: Array, amplitudes: Array, start: Array) -> Array:
            def at_node(length: Array) -> Array:
                hamiltonian = lambda t: self._operator(None, amplitudes, t)  # noqa: E731
                there = self._propagator(hamiltonian, start, length) @ states
                return there.conj().T @ self._operator(source, amplitudes, start + length) @ there

            return jax.lax.map(at_node, nodes / self.parts)

        samples = self._scan(lambda at: at(None), angles, task.inputs, sample)[1]
        if not whole:
            samples = jnp.trace(samples, axis1=2, axis2=3)[..., None, None] / np.sqrt(k)
        rule = legendre.polynomials(nodes, self.nodes).T * weights / self.parts
        moments = jnp.einsum("pn,mnij->pijm", rule, samples)[:, :, :, None]
        step = task.step / self.parts
        total = fit.white / step * jnp.sum(moments.real**2 + moments.imag**2)
        if len(fit.rates):
            spectrum = Exponentials(1.0, fit.weights, fit.rates)
            covariance = kernel.kernel_of(spectrum, step, len(samples), self.nodes)
            total += fit.weights.real.sum() * covariance.square(covariance.transformed(moments))
        return total / k

    def _operator(self, source: Source | None, amplitudes: Array, time: Array) -> Array:
        """Return a noise's operator, or for `None` the Hamiltonian."""
        total = jnp.zeros(self.task.drift.shape, complex)
        for term in source or (DrivenOperator(self.task.drift), *self.task.controls):
            amplitude = 1.0 if term.control is None else amplitudes[term.control]
            total += amplitude * jnp.cos(term.frequency * time + term.phase) * term.matrix
        return total

    def _scan(
        self, blocks: Callable, angles: Angles, start: np.ndarray, sample: Callable | None = None
    ) -> tuple[Array, Array]:
        @jax.checkpoint
        def advance(states: Array, step: tuple[Array, Array]) -> tuple[Array, Array | None]:
            amplitudes, time = step
            matrix = lambda t: blocks(lambda s: self._operator(s, amplitudes, t))  # noqa: E731
            later = self._propagator(matrix, time, 1 / self.parts) @ states
            return later, sample(states, amplitudes, time) if sample else None

        times = jnp.arange(len(angles) * self.parts) / self.parts
        return jax.lax.scan(
            advance, jnp.asarray(start), (jnp.repeat(angles, self.parts, axis=0), times)
        )

    def _propagator(self, matrix: Generator, start: Array, length: Array | float) -> Array:
        exponent = -1j * length * matrix(start + length / 2)
        if self.task.fastest_carrier:
            offset = np.sqrt(0.15) * length
            early, late = (-1j * length * matrix(start + length / 2 + t) for t in (-offset, offset))
            exponent = _magnus(early, exponent, late)
        # JAX's own scaling leaves errors of 1e-8, and NaN at large norms.
        result = jax.scipy.linalg.expm(exponent / 2**self.squarings, max_squarings=2)
        return jax.lax.fori_loop(0, self.squarings, lambda _, each: each @ each, result)


def _squared(source: Source, at: Callable) -> Array:
    return at(source).conj().T @ at(source)


def _magnus(early: Array, middle: Array, late: Array) -> Array:
    """Return the exponent to sixth order, from the generator at three Gauss nodes."""

    def bracket(a: Array, b: Array) -> Array:
        return a @ b - b @ a

    slope, curve = np.sqrt(15) / 3 * (late - early), 10 / 3 * (late - 2 * middle + early)
    inner = bracket(middle, slope)
    outer = slope - bracket(middle, 2 * curve + inner) / 60
    return middle + curve / 12 + bracket(inner - 20 * middle - curve, outer) / 240
