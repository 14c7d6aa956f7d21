"""A device, a target, its noises and the time to reach it in."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from . import checks
from .checks import Fixed
from .content import content_of
from .grid import Amplitudes, Grid
from .instrument import Instrument
from .limits import AbstractLimit, Modulus, ZeroEnds
from .line import Line
from .noise import AbstractNoise, ControlGain, Coupling, HigherOrder, Static
from .pulse import Pulse
from .shapes import AbstractShape, Steps
from .size import MAX_SLICES, check_size
from .system import System
from .targets import AbstractTarget, Sensing

TIME_UNITS = ("s", "ms", "us", "ns", "ps", "fs")


class AbstractProposal(eqx.Module):
    """A source of starting pulses, through which a model lends its physics to a search."""

    @abc.abstractmethod
    def __call__(self, rng: np.random.Generator, problem: "Problem") -> Amplitudes:
        """Return the amplitudes of one start."""

    @property
    def effort(self) -> dict[str, int]:
        """Defaults of a search: `starts`, `iterations`, L-BFGS `memory` and the `first` halving."""
        return {}

    @property
    def higher_orders(self) -> tuple[tuple[HigherOrder, float], ...]:
        """Lines, each with its weight, that a search adds to the objective `Infidelity`.

        Where a static noise is strong, a search that cancels only its first order leaves a budget
        that Monte Carlo does not confirm. A line whose noises the problem lacks is left out.
        """
        return ()


class Truncation(eqx.Module):
    """Guards a model whose ladders were cut off.

    `top` is the operator that counts the population of the highest levels, or their indices. A
    search adds `penalty` times that population, averaged over time. `finer` is the same problem on
    more levels: `verify` simulates it, and each search replays its pulse on it.
    """

    _top: Fixed = eqx.field(static=True)
    finer: "Problem | None"
    penalty: Any

    def __init__(self, top: Any, finer: "Problem | None" = None, penalty: float = 0.5) -> None:
        what = "the top of truncation"
        if len(np.shape(top)) == 1:
            if np.asarray(top).dtype.kind not in "iu" or min(top) < 0:
                raise ValueError(f"{what} must be an operator or indices, got {top!r}")
            self._top = Fixed(np.asarray(top, int))
        else:
            self._top = Fixed(checks.as_hermitian(top, what))
        self.finer = checks.as_instance(finer, Problem | None, "finer", "a Problem or None")
        self.penalty = checks.as_strength(penalty, "penalty")

    @property
    def top(self) -> np.ndarray:
        return self._top.array

    def operator(self, dimension: int) -> Complex[np.ndarray, "d d"]:
        """Return `top` as an operator."""
        if self.top.ndim == 2:
            checks.check_shape(self.top, dimension, "the top of truncation")
            return self.top
        if self.top.max() >= dimension:
            raise ValueError(f"the top of truncation names level {self.top.max()} of {dimension}")
        return np.diag(np.bincount(self.top, minlength=dimension)).astype(complex)


class Problem(eqx.Module):
    """Everything that defines a gate and its error.

    Args:
        system: The device.
        target: A `Gate`, or another target.
        noise: The noises, one line of the budget each.
        duration: The length of the pulse, in any time unit.
        slices: The number of equal slices.
        time_unit: The name of that unit ("s", "ms", "us", "ns", "ps", "fs"), for files and plots.
        shape: How a search parametrises the pulse. By default every slice is free.
        limits: What a searched pulse must keep to, besides its bounds.
        line: The response of the control lines.
        instrument: The sample rate and the resolution of the waveform generator.
        truncation: The guard on a model with truncated ladders.
        proposal: Where a search's starts come from. By default they are random.

    The array leaves of a problem are its noise strengths; all else is static. So a problem can be
    an argument of a jitted function, and a new strength compiles nothing again.
    """

    system: System
    target: AbstractTarget
    noise: tuple[AbstractNoise, ...]
    duration: float = eqx.field(static=True)
    slices: int = eqx.field(static=True)
    time_unit: str | None = eqx.field(static=True)
    shape: AbstractShape = eqx.field(static=True)
    limits: tuple[AbstractLimit, ...] = eqx.field(static=True)
    line: Line | None = eqx.field(static=True)
    instrument: Instrument | None = eqx.field(static=True)
    truncation: Truncation | None
    proposal: AbstractProposal | None = eqx.field(static=True)

    def __init__(
        self,
        system: System,
        target: AbstractTarget,
        noise: Sequence[AbstractNoise] = (),
        *,
        duration: float,
        slices: int,
        time_unit: str | None = None,
        shape: AbstractShape | None = None,
        limits: Sequence[AbstractLimit] = (),
        line: Line | None = None,
        instrument: Instrument | None = None,
        truncation: Truncation | None = None,
        proposal: AbstractProposal | None = None,
    ) -> None:
        check = checks.as_instance
        self.system = check(system, System, "system", "a System")
        self.target = check(target, AbstractTarget, "target", "a target such as Gate(matrix)")
        self.noise = checks.as_tuple(noise, AbstractNoise, "noise", "a noise such as Static")
        self.duration = checks.as_positive(duration, "duration")
        self.slices = checks.as_count(slices, "slices")
        self.time_unit = "us" if time_unit in ("µs", "μs") else time_unit
        if self.time_unit not in (None, *TIME_UNITS):
            raise ValueError(f"time_unit must be one of {TIME_UNITS} or None, got {time_unit!r}")
        shape = Steps() if shape is None else shape
        self.shape = check(shape, AbstractShape, "shape", "a shape such as Smooth(width)")
        self.limits = checks.as_tuple(limits, AbstractLimit, "limits", "a limit such as MaxStep")
        self.line = check(line, Line | None, "line", "a Line")
        self.instrument = check(instrument, Instrument | None, "instrument", "an Instrument")
        self.truncation = check(truncation, Truncation | None, "truncation", "a Truncation")
        self.proposal = check(proposal, AbstractProposal | None, "proposal", "an AbstractProposal")

    def __check_init__(self) -> None:
        system = self.system
        per_step = 200.0 * system.subspace.size * (2 + len(self.noise))
        what = "slices" if self.line is None else "slices, with the line's oversample and settle,"
        check_size(self.steps, MAX_SLICES, what, self.steps * per_step)
        self.target.inputs(system.subspace)
        if isinstance(self.target, Sensing) and self.target.best_response(self.duration) < 1e-300:
            raise ValueError("the signal's carrier is zero at all times")
        _check_noise(self.noise, system)
        _check_limits(self.limits, system, self.slices)
        if self.line is not None:
            self.line.kernel(system.names, 1, self.step)
        if self.instrument is not None:
            _check_instrument(self, self.instrument)
        if self.truncation is not None:
            self.truncation.operator(system.dimension)
            finer = self.truncation.finer
            if finer is not None and finer.system.names != system.names:
                raise ValueError(
                    f"truncation's finer problem must have the controls {system.names}"
                )

    @property
    def steps(self) -> int:
        """The number of steps that the device feels: the slices, unless there is a line."""
        return self.line.steps(self.slices, self.duration) if self.line else self.slices

    @property
    def step(self) -> float:
        """The length of one such step."""
        return self.duration / self.slices / (self.line.oversample if self.line else 1)

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with some of the constructor's arguments changed.

        A truncation's finer problem follows changes of strengths, spectra, bounds and timing, and
        a target on the computational states. It cannot follow a change of anything that depends on
        the number of levels: pass a new `truncation`, or `None`, with that.
        """
        current = {name: getattr(self, name) for name in self.__dataclass_fields__}
        checks.check_known(changes, current, "replace", "argument")
        changed = Problem(**(current | changes))
        finer = self.truncation and self.truncation.finer
        if finer and changed.truncation and changed.truncation.finer is finer:
            unknown = _unknown_to_finer(self, changed, finer)
            if unknown:
                raise ValueError(
                    f"the truncation's finer problem does not know the new {unknown[0]}: "
                    "pass a new truncation as well, or truncation=None"
                )
        return changed


def _unknown_to_finer(old: Problem, new: Problem, finer: Problem) -> list[str]:
    """Name the changes that have no counterpart on the finer problem's levels."""

    def same(first: np.ndarray, second: np.ndarray) -> bool:
        return first.shape == second.shape and abs(first - second).max() <= 1e-12 * abs(first).max()

    def operators(noise: AbstractNoise | None) -> list[Coupling]:
        couplings = noise.couplings if noise else ()
        return [each for each in couplings if not isinstance(each.operator, ControlGain)]

    def mixture(system: System) -> list[np.ndarray]:
        return [probability * states for probability, states in system.mixture]

    unknown = []
    before, after = old.system, new.system
    if not same(before.drift, after.drift):
        unknown.append("system, with its drift")
    for was, now in zip(before.controls, after.controls, strict=True):
        if not same(was.operator, now.operator) or was.carrier != now.carrier:
            unknown.append(f"system, with its control {now.name!r}")
    if not same(before.subspace, after.subspace):
        unknown.append("system, with its subspace")
    members = mixture(before), mixture(after)
    if len(members[0]) != len(members[1]) or not all(map(same, *members)):
        unknown.append("system, with its mixture")
    if not fits(new.target, finer.system) and content_of(new.target) != content_of(old.target):
        unknown.append("target, which is given on all levels")
    known = {noise.name: noise for noise in old.noise}
    for noise in new.noise:
        if operators(noise) and operators(noise) != operators(known.get(noise.name)):
            unknown.append(f"noise {noise.name!r}")
    return unknown


def fits(target: AbstractTarget, system: System) -> bool:
    """Tell whether a target can be posed on a system."""
    try:
        return len(target.inputs(system.subspace)) == system.dimension
    except ValueError:
        return False


def _check_noise(noises: tuple[AbstractNoise, ...], system: System) -> None:
    checks.check_unique((noise.name for noise in noises), "noise")
    static = [noise.name for noise in noises if isinstance(noise, Static)]
    for noise in noises:
        owner = f"noise {noise.name!r}"
        if noise.name in ("noiseless", "total"):
            raise ValueError(f"noise: the name {noise.name!r} is taken by a row of the budget")
        if isinstance(noise, HigherOrder):
            checks.check_known(noise.noises, static, owner, "Static noise")
        for coupling in noise.couplings:
            if isinstance(coupling.operator, ControlGain):
                checks.check_known(coupling.operator.controls, system.names, owner, "control")
            else:
                checks.check_shape(coupling.operator, system.dimension, f"the operator of {owner}")


def _check_limits(limits: tuple[AbstractLimit, ...], system: System, slices: int) -> None:
    lower, upper = system.bounds
    pairs = [name for m in limits if isinstance(m, Modulus) for name in (m.i, m.q)]
    checks.check_unique(pairs, "limits of the kind Modulus")
    for limit in limits:
        kind = type(limit).__name__
        named = (limit.i, limit.q) if isinstance(limit, Modulus) else getattr(limit, "controls", ())
        checks.check_known(named, system.names, kind, "control")
        if isinstance(limit, ZeroEnds) and slices < 3:
            raise ValueError(f"ZeroEnds needs 3 slices or more, but slices is {slices}")
        if isinstance(limit, ZeroEnds) or getattr(limit, "from_zero", False):
            for name, low, high in zip(system.names, lower, upper, strict=True):
                if (not named or name in named) and not low <= 0 <= high:
                    raise ValueError(
                        f"{kind} starts and ends at zero, outside the bounds of control {name!r}"
                    )


def _check_instrument(problem: Problem, instrument: Instrument) -> None:
    if instrument.sample_rate and (count := instrument.samples(problem.duration)) % problem.slices:
        raise ValueError(
            f"slices is {problem.slices}, but the instrument plays {count} samples: "
            "slices must divide that number"
        )
    grid = grid_of(problem)
    largest = np.maximum(abs(np.asarray(grid.lower)), abs(np.asarray(grid.upper)))
    if (instrument.bits or instrument.full_scale) and not np.isfinite(largest).all():
        raise ValueError("an instrument with bits or a full_scale needs bounds on every control")
    if instrument.full_scale and largest.max() > instrument.full_scale * (1 + 1e-9):
        raise ValueError("the bounds of the controls exceed the instrument's full_scale")


def grid_of(problem: Problem) -> Grid:
    """Describe a problem to its shape and its limits."""
    system = problem.system
    lower, upper = system.bounds
    discs = [limit for limit in problem.limits if isinstance(limit, Modulus)]
    pairs = tuple((system.names.index(disc.i), system.names.index(disc.q)) for disc in discs)
    for pair, disc in zip(map(list, pairs), discs, strict=True):
        lower[pair], upper[pair] = (
            lower[pair].clip(-disc.maximum),
            upper[pair].clip(None, disc.maximum),
        )
    # Without bounds, a typical amplitude turns the state twice over the pulse.
    norms = np.array([abs(control.operator).sum(1).max() or 1.0 for control in system.controls])
    typical = 2 * np.pi / (norms * problem.duration)
    return Grid(
        slices=problem.slices,
        names=system.names,
        zero_ends=any(isinstance(limit, ZeroEnds) for limit in problem.limits),
        discs=pairs,
        radii=np.array([disc.maximum for disc in discs]),
        duration=np.array(problem.duration),
        lower=lower,
        upper=upper,
        scale=np.where(np.isfinite(upper - lower), (upper - lower) / 2, typical),
    )


def amplitudes_of(problem: Problem, pulse: Any, what: str = "pulse") -> Float[Any, "m c"]:
    """Return the amplitudes of a `Pulse` or an array, once they are known to fit the problem."""
    checks.as_instance(problem, Problem, "problem", "a Problem")
    if isinstance(pulse, Pulse):
        if abs(pulse.duration / problem.duration - 1) > 1e-9:
            raise ValueError(
                f"{what} has duration {pulse.duration:g}, but the problem {problem.duration:g}"
            )
        pulse = pulse.amplitudes
    array = pulse if checks.is_traced(pulse) else checks.as_real(pulse, what)
    expected = (problem.slices, len(problem.system.controls))
    if array.shape != expected and (*array.shape, 1) != expected:
        raise ValueError(
            f"{what} must have shape (slices, controls) = {expected}: got {array.shape}"
        )
    if np.issubdtype(array.dtype, np.complexfloating):
        raise ValueError(f"{what} must be real, but it holds complex numbers")
    return array.reshape(expected)


def broken_limits(problem: Problem, amplitudes: np.ndarray) -> list[str]:
    """Name the bounds and the limits that a pulse does not keep to."""
    grid, (lower, upper) = grid_of(problem), problem.system.bounds
    slack = 1e-9 * grid.scale
    outside = ((amplitudes < lower - slack) | (amplitudes > upper + slack)).any(axis=0)
    names = [
        f"the bounds of {name!r}" for name, bad in zip(grid.names, outside, strict=True) if bad
    ]
    overloaded = (each for each in problem.limits if each.load(amplitudes, grid).max() > 1 + 1e-9)
    return names + [f"the limit {type(limit).__name__}" for limit in overloaded]


def proposed_orders(problem: Problem) -> list[tuple[HigherOrder, float]]:
    """Return those of the proposal's higher orders that the problem does not yet have."""
    static = {noise.name for noise in problem.noise if isinstance(noise, Static)}
    names = {noise.name for noise in problem.noise}
    held = [sorted(noise.noises) for noise in problem.noise if isinstance(noise, HigherOrder)]
    return [
        (order, weight)
        for order, weight in (problem.proposal.higher_orders if problem.proposal else ())
        if static.issuperset(order.noises)
        and order.name not in names
        and sorted(order.noises) not in held
    ]
