"""From a problem to an engine's task, and from the engine's outcome to the lines of the budget."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..engines.task import Channel, DrivenOperator, Order, Outcome, Source, Task
from ..problem.noise import ControlGain, Correlated, Coupling, HigherOrder, Joint, Lindblad, Static
from ..problem.problem import Problem
from ..problem.spectra import White
from ..problem.structure import Structure, has_traced_fields
from ..problem.targets import AbstractTarget, Sensing


class Recipe(NamedTuple):
    """A line is the variance of one jet, or the sum of some channels with these weights."""

    jet: int | None = None
    channels: tuple[int, ...] = ()
    shares: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Lowered:
    """A task, and what is needed to read its outcome.

    Attributes:
        gains: The angle per step of each control's unit amplitude.
        norms: For each noise, the size of the operator that its unit source stands for.
        signal: For sensing, the signal's jet and the largest response in the task's units.
    """

    task: Task
    gains: Float[np.ndarray, " controls"]
    norms: dict[str, float]
    recipes: tuple[Recipe, ...]
    signal: tuple[int, float] | None


def _norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, 2)) or 1.0


def lower(problem: Problem, view: str = "cost") -> Lowered:
    """Describe a problem to the engines.

    The `view` is "cost"; "guarded", which also watches the top levels; "budget", which further adds
    each channel's part outside of the inputs; "whole", which follows all states; or "paper", which
    also asks for the paper's second order.
    """
    system, step = problem.system, problem.step
    sizes = [_norm(control.operator) for control in system.controls]

    def carried(term: DrivenOperator, carrier: Any) -> DrivenOperator:
        if carrier is None:
            return term
        return term._replace(frequency=carrier.frequency * step, phase=carrier.phase)

    controls = tuple(
        carried(DrivenOperator(control.operator / size, index), control.carrier)
        for index, (control, size) in enumerate(zip(system.controls, sizes, strict=True))
    )
    sources: list[Source] = []

    def terms(coupling: Coupling, weight: float = 1.0) -> list[DrivenOperator]:
        operator = coupling.operator
        if not isinstance(operator, ControlGain):
            return [carried(DrivenOperator(weight * step * operator), coupling.carrier)]
        named = (controls[system.names.index(name)] for name in operator.controls or system.names)
        return [term._replace(matrix=weight * term.matrix) for term in named]

    def add(*groups: list[DrivenOperator]) -> tuple[float, tuple[int, ...]]:
        """Add sources, scaled together so that their integral over the pulse is of order one."""
        norm = problem.steps * max(_norm(term.matrix) for group in groups for term in group)
        sources.extend(tuple(t._replace(matrix=t.matrix / norm) for t in group) for group in groups)
        return norm, tuple(range(len(sources) - len(groups), len(sources)))

    norms: dict[str, float] = {}
    own: dict[str, tuple[int, ...]] = {}
    channels: list[Channel] = []
    recipes: dict[str, Recipe] = {}
    for noise in problem.noise:
        if isinstance(noise, HigherOrder):
            continue
        groups, shares = [terms(coupling) for coupling in noise.couplings], [1.0]
        if isinstance(noise, Joint) and noise.correlation is not None:
            values, modes = np.linalg.eigh(noise.correlation)
            kept = values >= 1e-14 * values[-1]
            shares = list(values[kept])
            groups = [
                [t for pair in zip(noise.couplings, mode, strict=True) for t in terms(*pair)]
                for mode in modes.T[kept]
            ]
        norms[noise.name], own[noise.name] = add(*groups)
        if isinstance(noise, Correlated | Joint | Lindblad):
            spectrum = White(1.0) if isinstance(noise, Lindblad) else noise.spectrum
            indices = tuple(range(len(channels), len(channels) + len(shares)))
            parts = np.array_split(own[noise.name], len(shares))
            channels.extend(Channel(tuple(map(int, part)), spectrum) for part in parts)
            recipes[noise.name] = Recipe(None, indices, tuple(map(float, shares)))

    wanted: dict[str, Order] = {}
    for noise in problem.noise:
        if isinstance(noise, Static | HigherOrder):
            wanted[noise.name] = tuple(sorted(own[name][0] for name in _factors(noise)))
    response = 0.0
    if isinstance(problem.target, Sensing):
        norm, wanted["noiseless"] = add(terms(problem.target.signal))
        response = problem.target.best_response(problem.steps * step) / norm**2
    orders = _closure(list(wanted.values()))
    recipes |= {name: Recipe(orders.index(order)) for name, order in wanted.items()}
    if view == "budget":
        channels += [channel._replace(outside=True) for channel in channels]

    whole, truncation = view in ("whole", "paper"), problem.truncation
    watched = view in ("guarded", "budget")
    inputs = problem.target.inputs(system.subspace)
    task = Task(
        drift=system.drift * step,
        controls=controls,
        inputs=np.eye(system.dimension, dtype=complex) if whole else inputs,
        steps=problem.steps,
        step=step,
        sources=tuple(sources),
        orders=orders,
        channels=tuple(channels) if view != "whole" else (),
        watch=truncation.operator(system.dimension) if truncation and watched else None,
        ordered=view == "paper",
    )
    signal = (orders.index(wanted["noiseless"]), response) if response else None
    lines = tuple(recipes[noise.name] for noise in problem.noise)
    return Lowered(task, np.array(sizes) * step, norms, lines, signal)


def _factors(noise: Static | HigherOrder) -> tuple[str, ...]:
    return noise.noises if isinstance(noise, HigherOrder) else (noise.name,)


def _closure(orders: list[Order]) -> tuple[Order, ...]:
    """Return the orders together with all that they depend on, the lowest first."""
    found = {
        part
        for order in orders
        for size in range(1, len(order) + 1)
        for part in itertools.combinations(order, size)
    }
    return tuple(sorted(found, key=lambda order: (len(order), order)))


def unit_sizes(problem: Problem, lowered: Lowered) -> list[float]:
    """Return, for each noise, the factor from the task's unit sources to its own operators."""
    return [
        math.prod(lowered.norms[name] for name in getattr(noise, "noises", (noise.name,)))
        for noise in problem.noise
    ]


def powers(problem: Problem) -> list[Any]:
    """Return the strength of each noise: the factor in front of its line."""
    static = {noise.name: noise.rms**2 for noise in problem.noise if isinstance(noise, Static)}

    def power(noise: Any) -> Any:
        if isinstance(noise, Static | HigherOrder):
            return math.prod(static[name] for name in _factors(noise))
        return noise.rate if isinstance(noise, Lindblad) else noise.spectrum.power

    return [power(noise) for noise in problem.noise]


def square(array: Complex[Array, "..."]) -> Float[Array, ""]:
    return jnp.sum(array.real**2 + array.imag**2)


def variance(states: Complex[Array, "d k"], along: Complex[Array, "d k"]) -> Float[Array, ""]:
    """Return ‖states‖²/k − |Tr(along† states)|²/k², as a sum of squares that keeps its digits."""
    count = along.shape[1]
    return square(states - jnp.sum(along.conj() * states) / count * along) / count


def escaped(states: Complex[Array, "d k"], span: Complex[Array, "d k"]) -> Float[Array, ""]:
    """Return ‖(1 − span span†) states‖²/k."""
    return square(states - span @ (span.conj().T @ states)) / span.shape[1]


class Aim(eqx.Module):
    """What compiled code needs to score the final states.

    `traced_target` is a user's target whose fields are traced. Any other is part of the structure.
    """

    structure: Structure = eqx.field(static=True)
    traced_target: AbstractTarget | None

    def __init__(self, problem: Problem) -> None:
        self.structure = Structure(problem)
        self.traced_target = problem.target if has_traced_fields(problem.target) else None

    def goal(self, final: Complex[Array, "d k"]) -> Complex[Array, "d k"]:
        problem = self.structure.problem
        target = self.traced_target or problem.target
        return target.goal(problem.system.subspace, jax.lax.stop_gradient(final))

    def error(self, signal: tuple[int, float] | None, final: Array, jets: Array) -> Array:
        """Return the noiseless line: a gate's infidelity, or a sensor's shortfall."""
        if signal is not None:
            jet, best_response = signal
            return 1 - variance(jets[jet], final) / best_response
        return variance(final, self.goal(final))


def unit_lines(recipes: tuple[Recipe, ...], outcome: Outcome, outside: bool = False) -> list[Array]:
    """Return each noise's line for unit sources, or the part of it that leaves the inputs."""
    measure, offset = (escaped, len(outcome.channels) // 2) if outside else (variance, 0)
    lines = []
    for jet, channels, shares in recipes:
        if jet is not None:
            lines.append(measure(outcome.jets[jet], outcome.final))
            continue
        parts = (s * outcome.channels[offset + c] for c, s in zip(channels, shares, strict=True))
        lines.append(jnp.maximum(sum(parts), 0))
    return lines
