"""From a problem, with its names and units, to an engine's task."""

import enum
import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..engines.task import DrivenOperator, NoiseIntegral, Order, Source, Task
from ..problem.noise import (
    AbstractNoise,
    ControlGain,
    Correlated,
    Coupling,
    HigherOrder,
    Joint,
    Lindblad,
    Static,
)
from ..problem.problem import Problem
from ..problem.spectra import White
from ..problem.system import Carrier
from ..problem.targets import Sensing


class View(enum.Enum):
    """What is wanted of a problem. Each view asks the engine for no more than it needs."""

    COST = "the lines of the budget"
    GUARDED = "the lines, and the population of the truncation's top levels"
    BUDGET = "the same, and the part of each line that leaks"
    PROPAGATOR = "U(T) and its derivatives by static noises, on all states"
    PAPER = "the same, and the paper's time-ordered integrals"


class Recipe(NamedTuple):
    """Where a noise's line is in an outcome: one Taylor coefficient, or a sum of integrals."""

    order: int | None = None
    integrals: tuple[int, ...] = ()


class Signal(NamedTuple):
    """A sensor's Taylor coefficient, and the largest response that is possible in its unit."""

    order: int
    best_response: float


@dataclass(frozen=True, eq=False)
class Lowered:
    """A task, and what is needed to feed it and to read its outcome.

    Attributes:
        angle_per_amplitude: The angle per step that each control's unit amplitude gives.
        recipes: One for each noise.
        unit_sizes: For each noise, the factor from the task's sources to its own operators.
        integral_weights: The weight of each integral in its line.
    """

    task: Task
    angle_per_amplitude: Float[np.ndarray, " controls"]
    recipes: tuple[Recipe, ...]
    unit_sizes: Float[np.ndarray, " noises"]
    integral_weights: Float[np.ndarray, " integrals"]
    signal: Signal | None


def _norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, 2)) or 1.0


class _Sources:
    """Collects the noises' operators in the units of a task."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.sources = problem, list[Source]()
        controls = problem.system.controls
        self.control_norms = np.array([_norm(control.operator) for control in controls])
        self.controls = tuple(
            self._driven(control.operator / self.control_norms[index], control.carrier, index)
            for index, control in enumerate(controls)
        )

    def _driven(
        self, matrix: np.ndarray, carrier: Carrier | None, control: int | None = None
    ) -> DrivenOperator:
        if carrier is None:
            return DrivenOperator(matrix, control)
        return DrivenOperator(matrix, control, carrier.frequency * self.problem.step, carrier.phase)

    def operators(self, coupling: Coupling, weight: float = 1.0) -> list[DrivenOperator]:
        """Return the sum that a coupling stands for. A gain's is that of the controls it scales."""
        operator, names = coupling.operator, self.problem.system.names
        if not isinstance(operator, ControlGain):
            return [self._driven(weight * self.problem.step * operator, coupling.carrier)]
        scaled = (self.controls[names.index(name)] for name in operator.controls or names)
        return [each._replace(matrix=weight * each.matrix) for each in scaled]

    def add(self, sums: list[list[DrivenOperator]]) -> tuple[float, range]:
        """Add sources, and return the size that they were divided by, and their indices.

        That size makes their integral over the pulse of order one in any unit, so that neither
        high orders nor single precision overflow.
        """
        size = self.problem.steps * max(_norm(each.matrix) for one in sums for each in one)
        first = len(self.sources)
        for one in sums:
            self.sources.append(tuple(each._replace(matrix=each.matrix / size) for each in one))
        return size, range(first, len(self.sources))


def _independent_parts(
    noise: AbstractNoise, sources: _Sources
) -> tuple[list[list[DrivenOperator]], list[float]]:
    """Return a noise's operators, and the weight of each of the integrals that they are split into.

    The eigenvectors of a correlation matrix are independent noises, with an integral each. Any
    other noise has one integral, which takes all of its operators.
    """
    if not isinstance(noise, Joint) or noise.correlation is None:
        return [sources.operators(coupling) for coupling in noise.couplings], [1.0]
    variances, modes = np.linalg.eigh(noise.correlation)
    kept = variances >= 1e-14 * variances[-1]
    sums = []
    for mode in modes.T[kept]:
        weighted = map(sources.operators, noise.couplings, mode)
        sums.append(list(itertools.chain.from_iterable(weighted)))
    return sums, variances[kept].tolist()


def lower(problem: Problem, view: View = View.COST) -> Lowered:
    """Describe a problem to the engines."""
    system, sources = problem.system, _Sources(problem)
    sizes: dict[str, float] = {}
    own_sources: dict[str, range] = {}
    recipes: dict[str, Recipe] = {}
    integrals: list[NoiseIntegral] = []
    integral_weights: list[float] = []

    for noise in problem.noise:
        if isinstance(noise, HigherOrder):
            continue
        sums, weights = _independent_parts(noise, sources)
        sizes[noise.name], own_sources[noise.name] = sources.add(sums)
        if isinstance(noise, Correlated | Joint | Lindblad):
            # To first order a dissipator acts as white noise on its jump operator.
            spectrum = White(1.0) if isinstance(noise, Lindblad) else noise.spectrum
            first = len(integrals)
            for part in np.array_split(own_sources[noise.name], len(weights)):
                integrals.append(NoiseIntegral(tuple(part.tolist()), spectrum))
            integral_weights += weights
            recipes[noise.name] = Recipe(integrals=tuple(range(first, len(integrals))))

    wanted: dict[str, Order] = {
        noise.name: tuple(sorted(own_sources[name].start for name in static_factors(noise)))
        for noise in problem.noise
        if isinstance(noise, Static | HigherOrder)
    }
    signal_order, best_response = None, 0.0
    if isinstance(problem.target, Sensing):
        size, added = sources.add([sources.operators(problem.target.signal)])
        signal_order = (added.start,)
        best_response = problem.target.best_response(problem.steps * problem.step) / size**2
    orders = _with_lower_orders([*wanted.values(), signal_order or ()])
    recipes |= {name: Recipe(order=orders.index(order)) for name, order in wanted.items()}

    if view is View.BUDGET:
        integrals += [integral._replace(leaked=True) for integral in integrals]
    inputs = problem.target.inputs(system.subspace)
    if view in (View.PROPAGATOR, View.PAPER):
        inputs = np.eye(system.dimension, dtype=complex)
    guard = problem.truncation if view in (View.GUARDED, View.BUDGET) else None
    task = Task(
        drift=system.drift * problem.step,
        controls=sources.controls,
        inputs=inputs,
        steps=problem.steps,
        step=problem.step,
        sources=tuple(sources.sources),
        orders=orders,
        integrals=() if view is View.PROPAGATOR else tuple(integrals),
        averaged=(guard.operator(system.dimension),) if guard else (),
        time_ordered=view is View.PAPER,
    )
    return Lowered(
        task=task,
        angle_per_amplitude=sources.control_norms * problem.step,
        recipes=tuple(recipes[noise.name] for noise in problem.noise),
        unit_sizes=np.array(
            [math.prod(sizes[name] for name in static_factors(noise)) for noise in problem.noise]
        ),
        integral_weights=np.array(integral_weights),
        signal=Signal(orders.index(signal_order), best_response) if signal_order else None,
    )


def static_factors(noise: AbstractNoise) -> tuple[str, ...]:
    """Return the noises whose product a line is of: several for a higher order, else its own."""
    return noise.noises if isinstance(noise, HigherOrder) else (noise.name,)


def _with_lower_orders(orders: list[Order]) -> tuple[Order, ...]:
    """Return the orders together with all that they depend on, the lowest first."""
    found = {
        part
        for order in orders
        for size in range(1, len(order) + 1)
        for part in itertools.combinations(order, size)
    }
    return tuple(sorted(found, key=lambda order: (len(order), order)))


def powers(problem: Problem) -> list[Any]:
    """Return the strength of each noise: the factor in front of its line. It may be traced."""
    variances = {noise.name: noise.rms**2 for noise in problem.noise if isinstance(noise, Static)}

    def power(noise: Any) -> Any:
        if isinstance(noise, Static | HigherOrder):
            return math.prod(variances[name] for name in static_factors(noise))
        return noise.rate if isinstance(noise, Lindblad) else noise.spectrum.power

    return [power(noise) for noise in problem.noise]
