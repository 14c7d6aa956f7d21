"""A robust transfer of one excitation along a chain of spins, in the full space of 2ⁿ states.

Two tunable couplers join the end spins to an XY chain. They also create pairs of excitations, and a
stray transverse field flips a spin, so neither the number of excitations nor its parity is kept.
The main noise is an unknown gradient of the field. Time is in units of the inverse hopping.

Most of the search is not done in the full space. It runs on the states of at most three
excitations, and its pulse then starts a short polish on all states, where `roc.verify` scores it.
The searches with and without noise have the same start and the same numbers of iterations.
"""

import argparse
import resource
import sys
import time

import numpy as np
import scipy.sparse
from common import describe_machine, duration, table

import roc_jax as roc

DURATION, SLICES = 20.0, 20
# A coupler's counter-rotating term σ₊σ₊ + σ₋σ₋, as a share of its exchange.
PAIR_CREATION = 0.02
# The travelling excitation, and one pair.
FEW_EXCITATIONS = 3


def on_spin(operator: list[list[float]], site: int, spins: int) -> scipy.sparse.csr_array:
    before, after = (scipy.sparse.eye_array(2**count) for count in (site, spins - site - 1))
    own = scipy.sparse.csr_array(np.array(operator))
    return scipy.sparse.kron(scipy.sparse.kron(before, own, format="csr"), after, format="csr")


def chain(spins: int, most_excitations: int) -> roc.Problem:
    """Return the transfer from the first spin to the last, on states of so many excitations."""
    kept = [state for state in range(2**spins) if state.bit_count() <= most_excitations]
    lowering = [on_spin([[0, 1], [0, 0]], site, spins) for site in range(spins)]

    def with_conjugate(operator: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        return (operator + operator.T).tocsr()[kept][:, kept]

    def exchange(site: int) -> scipy.sparse.csr_array:
        return with_conjugate(lowering[site].T @ lowering[site + 1])

    def coupler(name: str, site: int) -> roc.Control:
        pairs = with_conjugate(lowering[site] @ lowering[site + 1])
        return roc.Control(name, exchange(site) + PAIR_CREATION * pairs, bounds=(-1.2, 1.2))

    places = np.linspace(-0.5, 0.5, spins)
    tilt = sum(place * each.T @ each for place, each in zip(places, lowering, strict=True))
    first_excited, last_excited = kept.index(2 ** (spins - 1)), kept.index(1)
    system = roc.System(
        drift=sum(exchange(site) for site in range(1, spins - 2)),
        controls=[coupler("first coupler", 0), coupler("last coupler", spins - 2)],
        subspace=[first_excited, last_excited],
    )
    noise = [
        roc.Static("gradient", with_conjugate(tilt / 2), rms=0.05),
        roc.Static("stray field", with_conjugate(lowering[spins // 2] / 2), rms=0.005),
    ]
    transfer = roc.StateTransfer([1, 0], [0, 1])
    return roc.Problem(system, transfer, noise, duration=DURATION, slices=SLICES)


def peak_gigabytes() -> float:
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e9


def row(small: roc.Problem, full: roc.Problem, robust: bool, iterations: list[int]) -> list[str]:
    """Search on the small model, polish on the full one, and verify there with all noise."""
    rough_model, fine_model = (p if robust else p.replace(noise=[]) for p in (small, full))
    half_on = np.full((SLICES, 2), 0.6)
    began = time.process_time()
    rough = roc.optimize(rough_model, initial=half_on, iterations=iterations[0])
    searched = time.process_time()
    polished = roc.optimize(fine_model, initial=rough.pulse, iterations=iterations[1])
    finished = time.process_time()
    check = roc.verify(full, polished.pulse)
    seconds = np.diff([began, searched, finished, time.process_time()])
    errors = (
        *(check.budget[line] for line in ("noiseless", "gradient", "stray field")),
        check.infidelity,
    )
    name = "with noise" if robust else "without noise"
    return [name, *(f"{error:.2e}" for error in errors), *map(duration, seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spins", type=int, default=14, help="the length of the chain, 4 to 16")
    parser.add_argument("--iterations", type=int, default=200, help="gradients on the small model")
    parser.add_argument("--polish", type=int, default=5, help="gradients in the full space")
    options = parser.parse_args()
    if not 4 <= options.spins <= 16:
        parser.error("--spins must be from 4 to 16")

    describe_machine()
    small, full = chain(options.spins, FEW_EXCITATIONS), chain(options.spins, options.spins)
    print(
        f"{options.spins} spins: {full.system.dimension:,} states, and {small.system.dimension} in "
        "the small model. Times are the processor's, with compilation."
    )
    header = ["searched", "noiseless", "gradient", "stray field", "`roc.verify`"]
    iterations = [options.iterations, options.polish]
    table(
        [*header, "small search", "full polish", "verifying"],
        (row(small, full, robust, iterations) for robust in (False, True)),
    )
    print(f"\npeak memory: {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()
