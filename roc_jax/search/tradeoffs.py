"""Searches over the duration, and over the balance of two terms."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from ..analysis.display import TextTable
from ..analysis.montecarlo.verification import DisagreementWarning
from ..cost.objectives import Infidelity, layout_of
from ..problem import checks
from ..problem.problem import Problem
from ..problem.pulse import Pulse
from ..problem.shapes import CustomShape
from .optimize import optimize
from .race import AbstractStore
from .result import Result
from .shaping import Shaping
from .strategies import Stop


@dataclass(frozen=True, eq=False, repr=False)
class DurationScan:
    """The chosen result, and the best one at each duration that was tried, the shortest first."""

    best: Result
    results: tuple[Result, ...]

    @property
    def duration(self) -> float:
        return self.best.pulse.duration

    @property
    def durations(self) -> Float[np.ndarray, " n"]:
        return np.array([result.pulse.duration for result in self.results])

    @property
    def totals(self) -> Float[np.ndarray, " n"]:
        """Each result's budget, or its checked infidelity where that disagrees."""
        return np.array([_error(result) for result in self.results])

    def _table(self) -> TextTable:
        rows = [
            (f"{r.pulse.duration:.6g}", f"{_error(r):.3e}", "chosen" * (r is self.best))
            for r in self.results
        ]
        return TextTable(("duration", "infidelity", ""), rows)

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()


def _error(result: Result) -> float:
    """Return the budget's total, which has no sampling error, unless the check refutes it."""
    if result.status == "failed":
        return np.inf
    refuted = result.check is not None and not result.check.agrees
    return result.check.infidelity if result.check and refuted else result.budget.total


def _search(problem: Problem, options: dict[str, Any], near: Result | None, number: int) -> Result:
    """Run a scan's search, from fresh starts and from the pulse of a result that is `near`."""
    options = dict(options)
    if near is not None:
        usual = (problem.proposal.effort if problem.proposal else {}).get("starts", 8)
        options = {"starts": usual} | options | {"initial": near.pulse.amplitudes}
    if options.get("initial") is not None:
        options["initial"] = _stretched(options["initial"], problem.slices)
    callbacks = checks.as_tuple(options.get("callbacks", ()), Callable, "callbacks", "a function")
    options["callbacks"] = [
        each.for_search(number) if isinstance(each, AbstractStore) else each for each in callbacks
    ]
    with warnings.catch_warnings():  # A scan expects misses, and warns only of the one it chooses.
        warnings.filterwarnings("ignore", "The target was missed")
        warnings.filterwarnings("ignore", category=DisagreementWarning)
        if near is not None:
            warnings.filterwarnings("ignore", "The initial pulse")
        result = optimize(problem, **options)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


def _warn_of(result: Result) -> None:
    if result.check and result.check.cause:
        warnings.warn(result.check._warning(), DisagreementWarning, stacklevel=3)


def _stretched(pulse: Any, slices: int) -> np.ndarray:
    """Return a pulse's amplitudes on another number of slices."""
    amplitudes = pulse.amplitudes if isinstance(pulse, Pulse) else checks.as_real(pulse, "initial")
    return amplitudes[((np.arange(slices) + 0.5) * len(amplitudes) / slices).astype(int)]


class _Durations:
    """The durations between two ends that a problem can have.

    Without a sample rate that is any, with as many slices. With one, the slices keep their length
    and their number follows. A user's shape may rely on their number, so each then grows by whole
    samples instead.
    """

    def __init__(self, problem: Problem, low: float, high: float) -> None:
        self.problem, self.low, self.high, self.quantum = problem, low, high, 0.0
        rate = problem.instrument.sample_rate if problem.instrument else None
        self.keeps_slices = not rate or isinstance(problem.shape, CustomShape)
        if not rate:
            return
        self.quantum = problem.duration / problem.slices
        if self.keeps_slices:
            self.quantum = problem.slices / rate
        self.low = self.quantum * np.ceil(low / self.quantum - 1e-9)
        self.high = self.quantum * np.floor(high / self.quantum + 1e-9)
        if self.low > self.high:
            raise ValueError(
                f"under the instrument's sample rate a duration is a multiple of {self.quantum:g}, "
                f"and none lies between low = {low:g} and high = {high:g}"
            )
        for end in (self.low, self.high):  # Refuse now what would fail midway.
            shaping = Shaping(self.problem_at(end))
            problem.shape.random(np.random.default_rng(0), shaping.grid)

    def nearest(self, duration: float) -> float:
        return float(self.quantum * round(duration / self.quantum) if self.quantum else duration)

    def problem_at(self, duration: float) -> Problem:
        slices = self.problem.slices if self.keeps_slices else round(duration / self.quantum)
        return self.problem.replace(duration=duration, slices=slices)


def _span(problem: Problem, low: float, high: float, tolerance: float) -> _Durations:
    checks.as_instance(problem, Problem, "problem", "a Problem")
    checks.as_number(tolerance, "tolerance", minimum=1e-9)
    low = checks.as_positive(low, "low")
    return _Durations(problem, low, checks.as_number(high, "high", minimum=low, strict=True))


def _scan(best: Result, results: list[Result]) -> DurationScan:
    return DurationScan(best, tuple(sorted(results, key=lambda result: result.pulse.duration)))


def best_duration(
    problem: Problem, low: float, high: float, *, tolerance: float = 0.05, **options: Any
) -> DurationScan:
    """Find the duration between `low` and `high` that leaves the least infidelity.

    It tries five durations, and then halves the intervals beside the best one until they are within
    the relative `tolerance`. The slices stay as many; under an instrument's sample rate they keep
    their length instead. `options` go to `optimize`.
    """
    allowed, results = _span(problem, low, high, tolerance), list[Result]()
    pending = set(map(allowed.nearest, np.geomspace(allowed.low, allowed.high, 5)))
    while pending:
        for duration in sorted(pending):
            near = min(results, key=_error, default=None)
            results.append(_search(allowed.problem_at(duration), options, near, len(results)))
        scan = _scan(min(results, key=_error), results)
        index = scan.results.index(scan.best)
        beside = scan.durations[max(index - 1, 0) : index + 2]
        wide = beside[abs(np.log(beside / scan.duration)) > tolerance]
        pending = set(map(allowed.nearest, np.sqrt(wide * scan.duration))) - set(scan.durations)
    _warn_of(scan.best)
    if not scan.best.success:
        warnings.warn(scan.best.message, stacklevel=2)
    return scan


def shortest_duration(
    problem: Problem,
    error: float,
    low: float,
    high: float,
    *,
    tolerance: float = 2e-3,
    **options: Any,
) -> DurationScan:
    """Find, by bisection, the shortest duration whose infidelity is at most `error`.

    It lies between `low` and `high`, and is found to the relative `tolerance`. The slices follow as
    in `best_duration`. `options` go to `optimize`.
    """
    allowed = _span(problem, low, high, tolerance)
    low, high = allowed.low, allowed.high
    options = {"stop": Stop(cost=0.9 * checks.as_positive(error, "error"))} | options
    best = _search(allowed.problem_at(high), options, None, 0)
    if _error(best) > error:
        cause = best.check and best.check.cause
        advice = cause or "allow a longer pulse or more starts, or look for the best_duration"
        raise ValueError(
            f"even at high = {high:g} the search leaves {_error(best):.3g}, above the error "
            f"{error:g}: {advice}"
        )
    results = [best]
    while high / low - 1 > tolerance:
        middle = allowed.nearest(np.sqrt(low * high))
        if middle in (result.pulse.duration for result in results):  # No sample lies between.
            middle = allowed.nearest(low)
            if middle in (result.pulse.duration for result in results):
                break
        results.append(_search(allowed.problem_at(middle), options, best, len(results)))
        if _error(results[-1]) <= error:
            high, best = middle, results[-1]
        else:
            low = middle
    _warn_of(best)
    return _scan(best, results)


@dataclass(frozen=True, eq=False)
class ParetoFront:
    """Results of which none is better than another in both terms, sorted by the first term."""

    names: tuple[str, str]
    values: Float[np.ndarray, "n 2"]
    results: tuple[Result, ...]


def pareto_front(
    problem: Problem, first: str, second: str, ratios: Sequence[float] | None = None, **options: Any
) -> ParetoFront:
    """Trade two terms of the objective against each other.

    For each of `ratios`, by default seven from 0.001 to 1000, a search multiplies the first weight
    by its root and divides the second by it. `options` go to `optimize`.
    """
    objective = options.pop("objective", None) or Infidelity()
    weights = {row.name: row.weight for row in layout_of(objective, problem)[1]}
    checks.check_known((first, second), weights, "pareto_front", "term")
    checks.check_unique((first, second), "pareto_front")
    results: list[Result] = []
    for ratio in np.geomspace(1e-3, 1e3, 7) if ratios is None else ratios:
        root = np.sqrt(checks.as_positive(ratio, "each of ratios"))
        changed = {first: weights[first] * root, second: weights[second] / root}
        tilted = type(objective)(objective.weights | changed, dict(objective.terms))
        near = results[-1] if results else None
        results.append(_search(problem, options | {"objective": tilted}, near, len(results)))
        _warn_of(results[-1])
    if not results:
        raise ValueError("ratios must hold at least one ratio")
    values = np.array([[r.history.terms[name][-1] for name in (first, second)] for r in results])
    order = np.lexsort(values.T[::-1])
    kept = order[values[order, 1] < np.r_[np.inf, np.minimum.accumulate(values[order, 1])[:-1]]]
    return ParetoFront((first, second), values[kept], tuple(results[index] for index in kept))
