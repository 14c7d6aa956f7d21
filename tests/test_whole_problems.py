"""Whole problems, drawn at random, from the budget to the result file.

The suite runs a small sample. `ROC_JAX_SEEDS=100:400` runs the seeds from 100 to 399 instead, and
`ROC_JAX_SEEDS=17` that one alone.
"""

import os
import warnings

import jax
import numpy as np
import pytest
from devices import qubit
from oracles import BruteForceBudget, assert_gradient
from whole_problems import draw

import roc_jax as roc
from roc_jax.cost.lowering import View
from roc_jax.cost.planning import evolution_of
from roc_jax.engines.columns.stages import ColumnPlan
from roc_jax.problem.problem import grid_of

# Quick seeds that between them hold every engine, carriers, lines, limits and a noiseless problem.
SAMPLE = (0, 1, 2, 3, 5, 6, 24, 139)
# The tolerances that docs/checking.md states.
NOISELESS, NOISELESS_ON_COLUMNS, STATIC, CORRELATED = 1e-8, 1e-5, 1e-3, 1e-2
# A line that vanishes has no relative error. It is held to this share of its uncancelled size.
VANISHING = 1e-12


def seeds():
    wanted = os.environ.get("ROC_JAX_SEEDS")
    if not wanted:
        return SAMPLE
    first, _, end = wanted.partition(":")
    return range(int(first), int(end) if end else int(first) + 1)


@pytest.mark.parametrize("seed", seeds())
def test_whole_problem(seed, tmp_path):
    case = draw(seed)
    print(case)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # NumPy's warning of a NaN.
            check_whole_problem(case, tmp_path)
    except ValueError as error:
        if not any(words in str(error) for words in stated_refusals(case)):
            raise
        print("refused:", error)
    finally:
        jax.clear_caches()  # No two problems share compiled code, which would only pile up.


def check_whole_problem(case, folder):
    budget, lines = check_budget(case)
    check_gradient(case, budget, lines)
    result = check_search(case)
    check_file(result, folder / "result.npz")


def stated_refusals(case):
    """Return the words of each refusal that the engine's documentation states for this problem."""
    on_columns = isinstance(case.engine, roc.ColumnEngine)
    needs_exponentials = on_columns or isinstance(case.engine, roc.ReferenceEngine)
    refusals = []
    for noise in case.problem.noise:
        if not isinstance(noise, roc.Correlated | roc.Joint):
            continue
        if needs_exponentials and noise.correlation is None:
            refusals.append("cross-spectra")
        if on_columns and any(isinstance(c.operator, roc.ControlGain) for c in noise.couplings):
            refusals.append("noise on a gain that is white")
    return refusals


def noiseless_tolerance(case):
    plan = evolution_of(case.problem, View.BUDGET, case.engine).plan
    return NOISELESS_ON_COLUMNS if isinstance(plan, ColumnPlan) else NOISELESS


def check_budget(case):
    """Hold each line, and its average gate infidelity, to brute force. Return both budgets."""
    problem, amplitudes = case.problem, case.amplitudes
    budget = roc.budget(problem, amplitudes, case.engine)
    exact = BruteForceBudget(problem, amplitudes, cells=max(100, 600 // problem.steps))
    lines, allowed = {"noiseless": exact.noiseless()}, {"noiseless": noiseless_tolerance(case)}
    for noise in problem.noise:
        line = lines[noise.name] = exact.line(noise)
        relative = STATIC if isinstance(noise, roc.Static | roc.HigherOrder) else CORRELATED
        allowed[noise.name] = relative * line.infidelity + VANISHING * line.uncancelled + 1e-30

    assert list(budget) == list(lines)
    k = exact.inputs.shape[1]
    for name, line in lines.items():
        average = (k * line.infidelity + line.leakage) / (k + 1)
        assert budget[name] == pytest.approx(line.infidelity, rel=0, abs=allowed[name]), name
        assert budget.average[name] == pytest.approx(average, rel=0, abs=allowed[name]), name
    if problem.truncation:
        assert budget.top_population == pytest.approx(exact.top_population(), rel=1e-2, abs=1e-9)
    return budget, lines


def check_gradient(case, budget, lines):
    # Each line gets the weight that makes it one, so that none hides behind the noiseless error.
    weights = {
        name: 1 / line.infidelity if line.infidelity > 1e-6 * line.uncancelled > 0 else 1.0
        for name, line in lines.items()
    }
    weights["noiseless"] = 1.0
    expected = sum(weights[name] * budget[name] for name in budget)
    if case.problem.truncation:
        weights["truncation"] = 1.0
        expected += budget.top_population
    objective = roc.Infidelity(weights)

    @jax.jit
    @jax.value_and_grad
    def value_and_gradient(in_typical_units):
        return objective(case.problem, in_typical_units * case.typical_amplitudes, case.engine)

    point = case.amplitudes / case.typical_amplitudes
    assert value_and_gradient(point)[0] == pytest.approx(expected, rel=STATIC, abs=1e-5)
    assert_gradient(value_and_gradient, point)


def check_search(case):
    problem = case.problem
    with warnings.catch_warnings():
        # A few iterations miss the target, and the search says so.
        warnings.simplefilter("ignore", UserWarning)
        options = {"seed": case.seed, "engine": case.engine} | case.search_options
        result = roc.optimize(problem, starts=1, iterations=5, **options)
    assert result.status != "failed", result.message
    amplitudes = result.pulse.amplitudes
    lower, upper = problem.system.bounds
    assert amplitudes.shape == case.amplitudes.shape
    assert (lower <= amplitudes).all() and (amplitudes <= upper).all()
    for limit in problem.limits:
        assert keeps_to(limit, problem, amplitudes), limit
    assert result.budget.lines == roc.budget(problem, amplitudes, case.engine).lines
    return result


def keeps_to(limit, problem, amplitudes):
    """Tell from a limit's definition whether a pulse keeps to it, up to rounding errors."""
    by_name, slack = dict(zip(problem.system.names, amplitudes.T, strict=True)), 1 + 1e-9
    if isinstance(limit, roc.ZeroEnds):
        return not amplitudes[0].any() and not amplitudes[-1].any()
    if isinstance(limit, roc.Modulus):
        return np.hypot(by_name[limit.i], by_name[limit.q]).max() <= limit.maximum * slack
    if isinstance(limit, roc.MaxStep):
        limited = np.array([by_name[name] for name in limit.controls or by_name])
        steps = np.diff(limited, prepend=0, append=0) if limit.from_zero else np.diff(limited)
        return abs(steps).max(initial=0) <= limit.size * slack
    power = np.sum(abs(np.fft.fft(amplitudes, 2**16, axis=0)) ** 2, axis=1)
    omega = 2 * np.pi * np.fft.fftfreq(2**16, problem.duration / problem.slices)
    return power[abs(omega) > limit.cutoff].sum() <= (1 - limit.fraction) * power.sum() * slack


def check_file(result, path):
    roc.save(path, result)
    loaded = roc.load(path)
    np.testing.assert_array_equal(loaded.pulse.amplitudes, result.pulse.amplitudes)
    assert loaded.budget.lines == result.budget.lines
    assert (loaded.status, loaded.message) == (result.status, result.message)
    # A file holds no code, so a custom shape is the one part that it leaves out.
    problem = result.problem
    if isinstance(problem.shape, roc.CustomShape):
        problem = problem.replace(shape=None)
    assert jax.tree.structure(loaded.problem) == jax.tree.structure(problem)
    assert jax.tree.leaves(loaded.problem) == jax.tree.leaves(problem)


# ---- Faults that drawn problems have shown.


@pytest.mark.parametrize(
    ("slices", "share_of_nyquist", "fraction"), [(5, 0.8, 0.9), (40, 0.055, 0.9), (60, 0.2, 0.999)]
)
def test_bandwidth_repairs_short_pulses_and_strict_fractions(slices, share_of_nyquist, fraction):
    """Here even a slow sine series breaks the limit, or no sine is slow enough to be in it.

    The ends must come out as zero too, since `ZeroEnds` is listed later and would undo the repair.
    """
    limit = roc.Bandwidth(share_of_nyquist * np.pi, fraction)
    problem = qubit(duration=float(slices), slices=slices, limits=[limit, roc.ZeroEnds()])
    pulses = np.random.default_rng(0).normal(size=(20, slices, 2))
    repair = jax.jit(jax.vmap(lambda pulse: limit.repair(pulse, grid_of(problem))))
    for repaired in np.asarray(repair(pulses)):
        assert repaired.any()
        assert all(keeps_to(each, problem, repaired) for each in problem.limits)
