"""The equation of motion of many shots of one pulse, written down straight from the problem.

    H(t) = Σₚ cₚ(t, shot) Mₚ        L(t) = f(t, shot) · matrix, for each jump

H holds the jumps' loss −i L†L/2 too. Time is counted in steps, and each Mₚ has a largest row sum of
one. So a coefficient is the angle that its part turns a state by, at most, in one step.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Complex, Float, Inexact, Int

from ...engines import legendre
from ...problem.couplings import ControlGain, ControlShift, Coupling, OnControls
from ...problem.ensemble import Ensemble
from ...problem.line import filtered
from ...problem.noise import Lindblad
from ...problem.problem import Problem
from ...problem.system import Carrier
from ...problem.term import Term
from .functions import CompiledFunction

_MIDPOINT, _THREE_POINTS = legendre.gauss(1), legendre.gauss(3)


def felt_amplitudes(problem: Problem, amplitudes: np.ndarray) -> Float[np.ndarray, "steps c"]:
    """Return the amplitudes in each step, after the control line."""
    if problem.line is None:
        return amplitudes
    system = problem.system
    kernel = problem.line.kernel(system.names, problem.steps, problem.step)
    return filtered(amplitudes, kernel, problem.line.oversample, np, system.constant_columns)


class Points(NamedTuple):
    """Some times, each as the index of a step and the share of that step that has passed."""

    steps: Int[np.ndarray, " points"]
    shares: Float[np.ndarray, " points"]

    @classmethod
    def within(cls, step: int, shares: Float[np.ndarray, " points"]) -> "Points":
        return cls(np.full(len(shares), step), shares)


class Signal(NamedTuple):
    """A noise's ε(t) in each shot, given by its orthonormal Legendre moments within each step.

    Attributes:
        moments: A signal that is the same in all steps has only one.
        linearised: Whether it enters as ε ∂H/∂ε, which is the only meaning that white noise has.
    """

    coupling: Coupling
    moments: Inexact[np.ndarray, "steps moments shots"]
    linearised: bool = False

    @classmethod
    def held(cls, coupling: Coupling, values: Float[np.ndarray, " shots"]) -> "Signal":
        return cls(coupling, values[None, None])

    def at(self, points: Points) -> Inexact[np.ndarray, "points shots"]:
        moments = self.moments[points.steps % len(self.moments)]
        if moments.shape[1] == 1:
            return moments[:, 0]
        return (legendre.polynomials(points.shares, moments.shape[1])[:, None] @ moments)[:, 0]


class Shots(NamedTuple):
    """What differs between the runs of a pulse, and the `Lindblad` noises that act in all of them.

    Attributes:
        members: The value of each of the problem's ensembles.
        exact: The `Lindblad` noises that join the system's jumps.
        unravelled: Those of which only the loss is added here. Their kicks are among the signals.
    """

    members: Float[np.ndarray, "shots ensembles"]
    signals: Sequence[Signal] = ()
    exact: Sequence[Lindblad] = ()
    unravelled: Sequence[Lindblad] = ()

    def take(self, some: Int[np.ndarray, " n"]) -> "Shots":
        signals = [each._replace(moments=each.moments[..., some]) for each in self.signals]
        return self._replace(members=self.members[some], signals=signals)


class Part(NamedTuple):
    """A matrix, and the factors of its coefficient. Those that are `None` are one.

    Attributes:
        size: The constant factor.
        control, ensemble, signal: The index of the amplitude, the value or the noise.
        dissipative: Whether it comes from a jump operator, whose function ignores the noises.
        power: The power of the function, which is two in a loss L†L.
    """

    matrix: scipy.sparse.csr_array
    size: complex
    carrier: Carrier | None = None
    function: CompiledFunction | None = None
    control: int | None = None
    ensemble: int | None = None
    signal: int | None = None
    dissipative: bool = False
    power: int = 1

    @property
    def is_constant(self) -> bool:
        factors = self.carrier, self.function, self.control, self.ensemble, self.signal
        return all(factor is None for factor in factors)


class _Amplitudes(NamedTuple):
    """The amplitudes of the member, those with its noises, and the linearised change of these."""

    member: Float[np.ndarray, "points shots c"]
    noisy: Float[np.ndarray, "points shots c"]
    change: Float[np.ndarray, "points shots c"] | None


class Equation:
    """The parts of the Hamiltonian and the jump operators, with their coefficients at any time."""

    def __init__(self, problem: Problem, amplitudes: np.ndarray, shots: Shots) -> None:
        self.problem, self.amplitudes, self.shots = problem, amplitudes, shots
        self.felt = felt_amplitudes(problem, amplitudes)
        self.count, system = len(shots.members), problem.system
        self.parts: list[Part] = []
        self.jumps: list[Part] = []

        self._add(system.drift, "the drift")
        for index, control in enumerate(system.controls):
            if control.operator is not None:
                self._add(control.operator, control.name, carrier=control.carrier, control=index)
        for number, term in enumerate(system.terms):
            self._add(term, f"term {number} of the system")

        self._gains = np.ones((self.count, len(system.controls)))
        self._shifts = np.zeros_like(self._gains)
        ensembles = (noise for noise in problem.noise if isinstance(noise, Ensemble))
        for index, ensemble in enumerate(ensembles):
            operator, values = ensemble.operator, shots.members[:, index, None]
            if isinstance(operator, ControlGain):
                self._gains *= 1 + values * self._named_by(operator)
            elif isinstance(operator, ControlShift):
                self._shifts += values * self._named_by(operator)
            else:
                owner = f"ensemble {ensemble.name!r}"
                self._add(operator, owner, carrier=ensemble.carrier, ensemble=index)

        for index, signal in enumerate(shots.signals):
            self._add_noise(signal.coupling, index)
        for number, jump in enumerate(system.jumps):
            self.jumps.append(self._add_loss(jump, 1.0, f"jump {number}"))
        for noise in shots.exact:
            self.jumps.append(self._add_loss(noise.operator, noise.rate, f"noise {noise.name!r}"))
        for noise in shots.unravelled:
            self._add_loss(noise.operator, noise.rate, f"noise {noise.name!r}")

    # ---- The parts.

    def _named_by(self, change: OnControls) -> np.ndarray:
        names = self.problem.system.names
        return np.array([name in (change.controls or names) for name in names])

    def _part(self, operator: Any, owner: str, size: float, **factors: Any) -> Part:
        function = None
        if isinstance(operator, Term):
            function = CompiledFunction(operator.function, self.problem.system.names, owner)
            operator = operator.operator
        matrix = scipy.sparse.csr_array(operator, dtype=complex)
        norm = abs(matrix).sum(axis=1).max()
        return Part(matrix / (norm or 1.0), size * norm, function=function, **factors)

    def _add(self, operator: Any, owner: str, **factors: Any) -> None:
        self.parts.append(self._part(operator, owner, self.problem.step, **factors))

    def _add_noise(self, coupling: Coupling, index: int) -> None:
        if isinstance(coupling.operator, OnControls):
            return
        owners = (n for n in self.problem.noise if any(coupling is each for each in n.couplings))
        noise = next(owners, None)
        self._add(
            coupling.operator,
            f"noise {noise.name!r}" if noise else "the signal",
            carrier=coupling.carrier,
            signal=index,
            dissipative=isinstance(noise, Lindblad),
        )

    def _add_loss(self, operator: Any, rate: float, owner: str) -> Part:
        """Add −i L†L/2 to the Hamiltonian, and return L."""
        jump = self._part(operator, owner, np.sqrt(rate * self.problem.step), dissipative=True)
        square = scipy.sparse.csr_array(jump.matrix.conj().T @ jump.matrix)
        norm = abs(square).sum(axis=1).max() or 1.0
        size = -0.5j * jump.size**2 * norm
        self.parts.append(jump._replace(matrix=square / norm, size=size, power=2))
        return jump

    @property
    def has_carriers(self) -> bool:
        return any(part.carrier and part.carrier.frequency for part in self.parts)

    @property
    def has_functions_of_time(self) -> bool:
        return any(part.function and part.function.reads_time for part in self.parts)

    @property
    def is_constant_in_steps(self) -> bool:
        fluctuates = any(signal.moments.shape[1] > 1 for signal in self.shots.signals)
        return not (fluctuates or self.has_carriers or self.has_functions_of_time)

    # ---- Their coefficients.

    def coefficients(self, points: Points) -> Complex[np.ndarray, "points parts shots"]:
        plain, linearised = self._evaluated(self.parts, points)
        return plain + linearised

    def mean_coefficients(self, step: int) -> Float[np.ndarray, " parts"]:
        """Return roughly the mean of their real parts, over a step and over the shots."""
        nodes, weights = _MIDPOINT if self.is_constant_in_steps else _THREE_POINTS
        return weights @ self.coefficients(Points.within(step, nodes)).real.mean(-1)

    def linearised(self, points: Points) -> Complex[np.ndarray, "points parts shots"]:
        """Return only what the linearised signals add to the coefficients: ε ∂c/∂ε."""
        return self._evaluated(self.parts, points)[1]

    def jump_coefficients(self, points: Points) -> Complex[np.ndarray, "points jumps shots"]:
        return self._evaluated(self.jumps, points)[0]

    def _amplitudes(self, points: Points, noises: list[np.ndarray]) -> _Amplitudes:
        member = self.felt[points.steps, None] * self._gains + self._shifts
        noisy, change = member, None
        for signal, values in zip(self.shots.signals, noises, strict=True):
            operator = signal.coupling.operator
            if not isinstance(operator, OnControls):
                continue
            added = values[..., None] * self._named_by(operator)
            if isinstance(operator, ControlGain):
                added = added * member
            if signal.linearised:
                change = added if change is None else change + added
            else:
                noisy = noisy + added
        return _Amplitudes(member, noisy, change)

    def _evaluated(self, parts: list[Part], points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients without the linearised signals, and what those add."""
        signals = self.shots.signals
        noises = [signal.at(points) for signal in signals]
        amplitudes = self._amplitudes(points, noises)
        times = ((points.steps + points.shares) * self.problem.step)[:, None]
        plain, linearised = np.zeros((2, len(times), len(parts), self.count), complex)
        for index, part in enumerate(parts):
            factor: Any = part.size
            if part.carrier:
                factor = factor * np.cos(part.carrier.frequency * times + part.carrier.phase)
            if part.ensemble is not None:
                factor = factor * self.shots.members[:, part.ensemble]
            if part.signal is not None:
                factor = factor * noises[part.signal]
            is_linearised = part.signal is not None and signals[part.signal].linearised
            # The product of two linearised signals is left out, like the square of one.
            change = None if is_linearised or part.dissipative else amplitudes.change

            if part.control is not None:
                if change is not None:
                    linearised[:, index] = factor * change[..., part.control]
                factor = factor * amplitudes.noisy[..., part.control]
            elif part.function is not None:
                felt = amplitudes.member if part.dissipative else amplitudes.noisy
                if change is not None:
                    linearised[:, index] = factor * part.function.slope(felt, times, change)
                factor = factor * part.function(felt, times) ** part.power
            (linearised if is_linearised else plain)[:, index] = factor
        return plain, linearised

    # ---- Smaller equations that stand for this one.

    def of_few_shots(self) -> "Equation":
        """Return the equation of the first, the middle and the last shot, with all noises at one.

        A noise's own envelope then shows in its coefficient. Noises on the controls are left out.
        """
        few = self.shots.take(np.unique([0, self.count // 2, self.count - 1]))
        ones = np.ones(len(few.members))
        couplings = (each.coupling for each in few.signals if each.coupling.matrix is not None)
        signals = [Signal.held(coupling, ones) for coupling in couplings]
        return Equation(self.problem, self.amplitudes, few._replace(signals=signals))
