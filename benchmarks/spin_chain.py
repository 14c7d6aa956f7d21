"""A robust transfer of one excitation along a chain of spins, in the full space of 2ⁿ states.

The transverse control and the stray field change the number of excitations, so no smaller sector
holds the motion. Time is in units of the inverse hopping.
"""

import argparse
import resource
import sys
import time

import jax
import numpy as np
import scipy.sparse

import roc_jax as roc

SLICES = 12


def on_spin(operator: list[list[float]], site: int, spins: int) -> scipy.sparse.csr_array:
    before, after = (scipy.sparse.eye_array(2**count) for count in (site, spins - site - 1))
    own = scipy.sparse.csr_array(np.array(operator))
    return scipy.sparse.kron(scipy.sparse.kron(before, own, format="csr"), after, format="csr")


def chain(spins: int) -> roc.Problem:
    """Return an XY chain that is steered by its end bonds, a tilt and a field on a middle spin."""
    lowering = [on_spin([[0, 1], [0, 0]], site, spins) for site in range(spins)]
    excited = [each.T @ each for each in lowering]
    hops = [lowering[site].T @ lowering[site + 1] for site in range(spins - 1)]
    bonds = [hop + hop.T for hop in hops]
    transverse = (lowering[spins // 2] + lowering[spins // 2].T) / 2
    places = np.linspace(-0.5, 0.5, spins)
    tilt = sum(place * each for place, each in zip(places, excited, strict=True))

    controls = [
        roc.Control("first bond", bonds[0], bounds=(-1.2, 1.2)),
        roc.Control("last bond", bonds[-1], bounds=(-1.2, 1.2)),
        roc.Control("tilt", tilt, bounds=(-0.5, 0.5)),
        roc.Control("transverse", transverse, bounds=(-0.1, 0.1)),
    ]
    first_excited, last_excited = 2 ** (spins - 1), 1
    return roc.Problem(
        roc.System(sum(bonds[1:-1]), controls, subspace=[first_excited, last_excited]),
        roc.StateTransfer([1, 0], [0, 1]),
        noise=[
            roc.Static("gradient", tilt, rms=0.05),
            roc.Static("end bonds", roc.ControlGain("first bond", "last bond"), rms=0.05),
            roc.Static("stray field", transverse, rms=0.01),
        ],
        duration=0.5 * spins + 3,
        slices=SLICES,
    )


def peak_gigabytes() -> float:
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e9


def time_gradient(problem: roc.Problem, amplitudes: np.ndarray) -> None:
    gradient = jax.jit(jax.grad(lambda each: roc.cost(problem, each)))
    for which in ("first gradient, with its compilation", "next gradient"):
        began, processor = time.perf_counter(), time.process_time()
        gradient(amplitudes).block_until_ready()
        seconds, busy = time.perf_counter() - began, time.process_time() - processor
        print(f"{which}: {seconds:.2f} s ({busy:.2f} s of processor time)", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spins", type=int, default=14, help="the length of the chain, 4 to 16")
    parser.add_argument("--iterations", type=int, default=20, help="gradients in each search")
    options = parser.parse_args()
    if not 4 <= options.spins <= 16:
        parser.error("--spins must be from 4 to 16")

    problem = chain(options.spins)
    print(f"{options.spins} spins, dimension {problem.system.dimension:,}", flush=True)
    initial = np.tile([0.6, 0.6, 0.0, 0.01], (SLICES, 1))
    time_gradient(problem, initial)
    print(f"peak memory so far: {peak_gigabytes():.2f} GB", flush=True)

    plain = roc.optimize(problem.replace(noise=[]), initial=initial, iterations=options.iterations)
    plain_check = roc.verify(problem, plain.pulse)
    print(f"checked infidelity, searched without noise: {plain_check.infidelity:.3e}", flush=True)
    robust = roc.optimize(problem, initial=initial, iterations=options.iterations)
    print(f"checked infidelity, searched with noise:    {robust.check.infidelity:.3e}")
    print(robust.budget)
    print(f"peak memory: {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()
