"""Searches over the duration, and over the balance of two terms."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from ..analysis.display import Table
from ..cost.objectives import Infidelity, layout_of
from ..spec import checks
from ..spec.problem import Problem
from .optimize import optimize
from .result import Result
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
        return np.array([result.budget.total for result in self.results])

    def _table(self) -> Table:
        rows = [
            (f"{r.pulse.duration:.6g}", f"{r.budget.total:.3e}", "chosen" * (r is self.best))
            for r in self.results
        ]
        return Table(("duration", "infidelity", ""), rows)

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()


def _search(problem: Problem, options: dict[str, Any], near: Result | None) -> Result:
    """Search from fresh starts and from a neighbour's pulse. A miss is expected here."""
    if near is not None:
        usual = (problem.proposal.effort if problem.proposal else {}).get("starts", 8)
        options = {"starts": usual} | options | {"initial": near.pulse.amplitudes}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The target was missed")
        result = optimize(problem, **options)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


def _span(problem: Problem, low: float, high: float, tolerance: float) -> tuple[float, float]:
    checks.as_instance(problem, Problem, "problem", "a Problem")
    checks.as_number(tolerance, "tolerance", minimum=1e-9)
    low = checks.as_positive(low, "low")
    return low, checks.as_number(high, "high", minimum=low, strict=True)


def _scan(best: Result, results: list[Result]) -> DurationScan:
    return DurationScan(best, tuple(sorted(results, key=lambda result: result.pulse.duration)))


def best_duration(
    problem: Problem, low: float, high: float, *, tolerance: float = 0.05, **options: Any
) -> DurationScan:
    """Find the duration between `low` and `high` that leaves the least infidelity.

    It tries five durations, and then halves the intervals beside the best one until they are within
    the relative `tolerance`. The slices stay as many. `options` go to `optimize`.
    """
    results: list[Result] = []
    pending = list(np.geomspace(*_span(problem, low, high, tolerance), 5))
    while pending:
        for duration in pending:
            near = min(results, key=lambda result: result.budget.total, default=None)
            results.append(_search(problem.replace(duration=duration), options, near))
        scan = _scan(min(results, key=lambda result: result.budget.total), results)
        index = scan.results.index(scan.best)
        beside = scan.durations[max(index - 1, 0) : index + 2]
        wide = beside[abs(np.log(beside / scan.duration)) > tolerance]
        pending = list(np.sqrt(wide * scan.duration))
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
    """Find, by bisection, the shortest duration whose budget totals at most `error`.

    It lies between `low` and `high`, and is found to the relative `tolerance`. The slices stay as
    many. `options` go to `optimize`.
    """
    low, high = _span(problem, low, high, tolerance)
    options = {"stop": Stop(cost=0.9 * checks.as_positive(error, "error"))} | options
    best = _search(problem.replace(duration=high), options, None)
    if best.budget.total > error:
        raise ValueError(
            f"even at high = {high:g} the search leaves {best.budget.total:.3g}, above the error "
            f"{error:g}: allow a longer pulse or more starts, or look for the best_duration"
        )
    results = [best]
    while high / low - 1 > tolerance:
        middle = float(np.sqrt(low * high))
        results.append(_search(problem.replace(duration=middle), options, best))
        if results[-1].budget.total <= error:
            high, best = middle, results[-1]
        else:
            low = middle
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
        results.append(_search(problem, options | {"objective": tilted}, near))
    if not results:
        raise ValueError("ratios must hold at least one ratio")
    values = np.array([[r.history.terms[name][-1] for name in (first, second)] for r in results])
    order = np.lexsort(values.T[::-1])
    kept = order[values[order, 1] < np.r_[np.inf, np.minimum.accumulate(values[order, 1])[:-1]]]
    return ParetoFront((first, second), values[kept], tuple(results[index] for index in kept))
