"""Find the stored MS pulse, in stages that weight the higher orders more and more.

The budget leaves out those orders, and the levels beyond the truncation. The later stages shrink
both, which brings it within 10 % of Monte Carlo.
"""

import argparse

from common import PULSES

import roc_jax as roc

TERMS = [
    "mode shift*mode shift",
    "gain*mode shift",
    "mode shift*mode shift*mode shift",
    "gain*gain",
    "truncation",
]
STAGES = [
    (1800, [1, 1, 0, 0, 1.5]),
    (250, [4, 4, 4, 4, 1.5]),
    (380, [14, 14, 14, 14, 1.5]),
    (400, [14, 14, 14, 14, 8]),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stage", type=int, default=0, help="go on from the stored pulse here")
    first, problem = parser.parse_args().stage, roc.models.ion_ms()
    pulse = roc.read_pulse(PULSES / "ms.csv", problem) if first else None
    for iterations, weights in STAGES[first:]:
        result = roc.optimize(
            problem,
            seed=1,
            initial=pulse,
            iterations=iterations,
            objective=roc.Infidelity(dict(zip(TERMS, weights, strict=True))),
            callbacks=[roc.ProgressBar()],
        )
        pulse = result.pulse
        print(result, {name: float(result.history.terms[name][-1]) for name in TERMS})
        roc.write_pulse(PULSES / "ms.csv", problem, pulse, overwrite=True)
