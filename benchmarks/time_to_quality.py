"""The time to a given quality, from a cold start: against qutip-qtrl and ensemble GRAPE."""

import time
from collections.abc import Callable, Iterator

import jax
import numpy as np
import rivals
import scipy.linalg
import scipy.optimize
from common import describe_machine, duration, require_close, table
from threadpoolctl import threadpool_limits

import roc_jax as roc
from roc_jax.search.shaping import Shaping

NOISELESS, ROBUST = 1e-8, 1.55e-3
ITERATIONS, PATIENCE, SEEDS = 10_000, 120.0, range(3)


def start_of(problem: roc.Problem, seed: int) -> np.ndarray:
    if problem.proposal:
        return problem.proposal(np.random.default_rng([seed, 0]), problem)
    return np.random.default_rng(seed).uniform(-0.02, 0.02, (problem.slices, 2))


def ours(problem: roc.Problem, start: np.ndarray, goal: float) -> np.ndarray:
    result = roc.optimize(problem, initial=start, iterations=ITERATIONS, stop=roc.Stop(cost=goal))
    return result.pulse.amplitudes


def qtrl(problem: roc.Problem, start: np.ndarray, goal: float) -> np.ndarray:
    lower, upper = problem.system.bounds[:, 0]
    optimizer = rivals.qtrl_optimizer(
        problem,
        problem.system.subspace @ problem.target.matrix,
        amp_lbound=lower,
        amp_ubound=upper,
        fid_err_targ=goal / 2,
        min_grad=1e-14,
        max_iter=ITERATIONS,
        max_wall_time=PATIENCE,
        method_params={"max_metric_corr": 60, "accuracy_factor": 1},
    )
    optimizer.dynamics.initialize_controls(start)
    with threadpool_limits(1):
        return optimizer.run_optimization().final_amps


def ensemble_cost(problem: roc.Problem, samples: int = 8) -> Callable:
    """Return the CZ's mean infidelity over fixed noise samples, with its exact gradient, in NumPy.

    The samples are orthogonal, so eight of them hold both static noises and the five strongest
    modes of the dephasing. The Z phases are calibrated on the ensemble's mean.
    """
    system, step, (*statics, dephasing) = problem.system, problem.step, problem.noise
    spectrum, operator = dephasing.spectrum, system.controls[0].operator.real
    omega = np.geomspace(spectrum.low, spectrum.high, 2000)
    correlation = np.cos(np.outer(step * np.arange(problem.slices), omega)).mean(1)
    power, modes = np.linalg.eigh(spectrum.rms**2 * scipy.linalg.toeplitz(correlation))
    signs = scipy.linalg.hadamard(samples)[:, 1:]
    wander = signs[:, 2:] @ (modes * np.sqrt(power.clip(0)))[:, 3 - samples :].T
    shifts = np.tensordot(signs[:, :2], [noise.rms * noise.operator.real for noise in statics], 1)
    drifts, states = system.drift.real + shifts, system.subspace

    def evaluate(u: np.ndarray) -> tuple[float, np.ndarray]:
        energies, bases = np.linalg.eigh(drifts + (u + wander.T)[..., None, None] * operator)
        phases, before, state = np.exp(-1j * step * energies)[..., None], [], states
        for basis, phase in zip(bases, phases, strict=True):
            before.append(phase * (basis.mT @ state))
            state = basis @ before[-1]
        goal = np.asarray(problem.target.goal(states, state.mean(0)))
        overlaps, after, state = np.sum(goal.conj() * state, axis=(1, 2)) / 4, [], goal
        for basis, phase in zip(bases[::-1], phases[::-1], strict=True):
            after.append(basis.mT @ state)
            state = basis @ (phase.conj() * after[-1])
        gaps = step * (energies[..., None] - energies[..., None, :])
        elements = bases.mT @ operator @ bases * np.exp(-0.5j * gaps) * np.sinc(gaps / (2 * np.pi))
        slopes = -0.25j * step * np.sum(np.conj(after[::-1]) * (elements @ before), axis=(2, 3))
        gradient = -2 * (overlaps.conj() * slopes).real.mean(1, keepdims=True)
        return 1 - np.mean(abs(overlaps) ** 2), gradient

    return evaluate


def ensemble(problem: roc.Problem, start: np.ndarray, goal: float) -> np.ndarray:
    """Search with the same start, shaping and kind of optimiser as roc-jax."""
    shaping, cost, began = Shaping(problem), ensemble_cost(problem), time.perf_counter()
    shaped = jax.jit(lambda parameters: shaping(parameters[:, None])[:2])
    pulled = jax.jit(lambda parameters, slope: jax.vjp(shaped, parameters)[1]((slope, 1.0))[0])

    def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        u, penalty = jax.device_get(shaped(parameters))
        value, slope = cost(u)
        return np.log(value) + penalty, np.array(pulled(parameters, slope / value))

    def watch(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        if intermediate_result.fun < np.log(goal) or time.perf_counter() - began > PATIENCE:
            raise StopIteration

    first, options = shaping.closest(start)[:, 0], {"maxcor": 60, "ftol": 0, "gtol": 0}
    with threadpool_limits(1):
        fit = scipy.optimize.minimize(
            objective, first, method="L-BFGS-B", jac=True, callback=watch, options=options
        )
    amplitudes = shaping.amplitudes(fit.x[:, None])
    require_close("the ensemble", roc.cost(problem, amplitudes), cost(amplitudes)[0], 0.1)
    return amplitudes


def rows() -> Iterator[list[str]]:
    qubit = roc.models.qubit(slices=200).replace(noise=[], limits=())
    cz = roc.models.transmon_cz()
    plain = cz.replace(noise=[], limits=(), shape=None, target=roc.Gate(cz.target.matrix))
    contests = [
        ("qubit, no noise", qubit, NOISELESS, "qutip-qtrl", qtrl),
        ("CZ with fixed phases, no noise", plain, NOISELESS, "qutip-qtrl", qtrl),
        ("robust CZ", cz, ROBUST, "ensemble GRAPE", ensemble),
    ]
    for name, problem, goal, rival, theirs in contests:
        for package, search in (("roc-jax", ours), (rival, theirs)):
            jax.clear_caches()
            cells = []
            for seed in SEEDS:
                began = time.perf_counter()
                amplitudes = search(problem, start_of(problem, seed), goal)
                taken = duration(time.perf_counter() - began)
                cells.append(f"{roc.budget(problem, amplitudes).total:.2e} in {taken}")
            yield [name, f"{goal:g}", package, *cells]


if __name__ == "__main__":
    describe_machine()
    table(["problem", "goal", "package", *(f"start {seed + 1}" for seed in SEEDS)], rows())
