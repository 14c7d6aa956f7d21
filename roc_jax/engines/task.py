"""What an engine is asked for, and what it returns.

A task is a problem without its names and units. Time counts in steps, every control operator has
norm one, and so an amplitude is an angle per step.
"""

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from ..problem.spectra import AbstractSpectrum

Reach = Float[np.ndarray, "2 controls"]
Angles = Float[Array, "steps controls"]
Order = tuple[int, ...]


class DrivenOperator(NamedTuple):
    """matrix · cos(frequency · t + phase), times the amplitude of `control` if it names one."""

    matrix: np.ndarray
    control: int | None = None
    frequency: float = 0.0
    phase: float = 0.0

    def carrier(self, times: Any) -> Any:
        return np.cos(self.frequency * times + self.phase)


Source = tuple[DrivenOperator, ...]


class Channel(NamedTuple):
    """Asks for ∬ Cₐ_b(t₁ − t₂) cov(Ẽₐ(t₁), Ẽ_b(t₂)) of some sources, at unit power.

    With `outside`, only the part that leaves the computational states is counted.
    """

    sources: tuple[int, ...]
    spectrum: AbstractSpectrum
    outside: bool = False


@dataclass(frozen=True, eq=False)
class Task:
    """A Hamiltonian, the states to follow and the noise integrals that are wanted.

    Attributes:
        step: The length of a step in the unit of the spectra.
        sources: The noise operators.
        orders: The wanted coefficients of U(ε) = Σ εᵅ Dₐ, each as a sorted tuple that names a
            source once for each power. All that an order depends on comes before it.
        watch: An operator whose expectation is averaged over time and over the inputs.
        ordered: Whether a channel asks for the paper's ‖2 ∬_{t₁ > t₂} C Ẽ(t₁) Ẽ(t₂)‖² instead.
            The inputs are then the whole space.
    """

    drift: Complex[np.ndarray, "d d"]
    controls: tuple[DrivenOperator, ...]
    inputs: Complex[np.ndarray, "d k"]
    steps: int
    step: float
    sources: tuple[Source, ...] = ()
    orders: tuple[Order, ...] = ()
    channels: tuple[Channel, ...] = ()
    watch: Complex[np.ndarray, "d d"] | None = None
    ordered: bool = False

    @property
    def fastest_carrier(self) -> float:
        terms = (*self.controls, *(term for source in self.sources for term in source))
        return max(abs(term.frequency) for term in terms)


def parents(order: Order) -> list[tuple[int, Order]]:
    """Return each source of an order, with the order that remains without it."""
    return [(a, order[: order.index(a)] + order[order.index(a) + 1 :]) for a in sorted(set(order))]


class Outcome(NamedTuple):
    """The final states U S, the coefficients Dₐ S, the channels' values and the watched mean."""

    final: Complex[Array, "d k"]
    jets: Complex[Array, "orders d k"]
    channels: Float[Array, " channels"]
    watch: Float[Array, ""]


@jax.custom_jvp
def differentiable_once(value: Array) -> Array:
    """Return the input of a backward pass that is written by hand, and refuse its derivative."""
    return value


@differentiable_once.defjvp
def _refuse(primals: tuple, tangents: tuple) -> NoReturn:
    raise TypeError(
        "the fast engines have no second derivative: take differences of gradients, or use "
        "engine=ReferenceEngine()"
    )


class AbstractPlan(eqx.Module):
    """An engine's tables for one task. Its arrays can be cast to single precision."""

    @abc.abstractmethod
    def evolve(self, angles: Angles) -> Outcome:
        """Propagate, as a pure JAX function."""

    def with_spare(self, spare: "AbstractPlan", reach: Reach) -> "AbstractPlan | None":
        """Return one plan that turns to `spare` outside of `reach`, if the two can share work."""
        return None

    @property
    def fit_errors(self) -> tuple[float, ...]:
        """The relative error of each channel's fit by exponentials, if the engine needs one."""
        return ()


class AbstractEngine(eqx.Module):
    """A way to propagate. It plans once in NumPy, and its plan then runs in JAX."""

    @abc.abstractmethod
    def plan(self, task: Task, reach: Reach, purpose: str = "score") -> AbstractPlan:
        """Prepare for amplitudes between `reach[0]` and `reach[1]`.

        `purpose` is "score", "search" (the pulse will be near an optimum, where an error of the
        state enters squared) or "spare" (seldom run: keep memory and planning time small).
        """
