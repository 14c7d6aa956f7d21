"""One value and gradient against py-ste and dynamiqs, at equal accuracy and at their fastest.

A rival's value and gradient must both lie within a relative 1e-4 of those of `roc.cost`, which has
its default settings. `--tune` tries every set-up in `race_rivals.py` at the least effort that does
so, and stores the fastest in `races.json`. Without it, the stored ones are checked and timed.
"""

import argparse
import json
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from common import describe_machine, duration, gradient_of, in_turns, require_close, table
from race_cases import CASES, Case
from race_rivals import RIVALS, SetUp, ValueAndGradient

ACCURACY = 1e-4
STORED = Path(__file__).with_suffix(".json")
# Tuning tries every third effort, and goes back to those between once it has the accuracy.
STRIDE = 3


class Trial(NamedTuple):
    seconds: float
    gap: float
    effort: int


def gap_between(ours: tuple, theirs: tuple) -> float:
    """Return the relative difference of the values or of the gradients, whichever is larger."""
    pairs = zip(ours, theirs, strict=True)
    return float(np.max([np.linalg.norm(a - b) / np.linalg.norm(a) for a, b in pairs]))


def tried(set_up: SetUp, effort: int, amplitudes: np.ndarray, ours: tuple) -> Trial:
    """Return the least processor time of the calls that fit into a third of a second."""
    function, times = set_up.build(effort), []
    while sum(times) < 0.3:
        began = time.process_time()
        theirs = jax.block_until_ready(function(amplitudes))
        times.append(time.process_time() - began)
    return Trial(min(times), gap_between(ours, theirs), effort)


def least_effort(set_up: SetUp, amplitudes: np.ndarray, ours: tuple, to_beat: float) -> Trial:
    """Return the first trial that is accurate, or one that is neither that nor fast enough."""
    efforts = set_up.efforts
    jax.block_until_ready(set_up.build(efforts[0])(amplitudes))  # This call compiles.
    for index in range(0, len(efforts), STRIDE):
        trial = tried(set_up, efforts[index], amplitudes, ours)
        if trial.gap <= ACCURACY:
            skipped = efforts[max(index - STRIDE + 1, 0) : index]
            cheaper = (tried(set_up, effort, amplitudes, ours) for effort in skipped)
            return next((each for each in cheaper if each.gap <= ACCURACY), trial)
        if trial.seconds > to_beat:
            break
    return trial


def tuning_rows(name: str, rivals: list[str]) -> Iterator[list[str]]:
    case = CASES[name]()
    ours = gradient_of(case.problem)(case.amplitudes)
    for rival in rivals:
        fastest, choice = math.inf, None
        for label, set_up in RIVALS[rival](case.model).items():
            trial = least_effort(set_up, case.amplitudes, ours, fastest)
            if trial.gap <= ACCURACY and trial.seconds < fastest:
                fastest, choice = trial.seconds, {"set-up": label, "effort": trial.effort}
            settings = label + set_up.effort_in_words.format(trial.effort)
            yield [name, rival, settings, f"{trial.gap:.0e}", duration(trial.seconds)]
        if choice:
            stored = json.loads(STORED.read_text()) if STORED.exists() else {}
            stored.setdefault(name, {})[rival] = choice
            STORED.write_text(json.dumps(stored, indent=2) + "\n")


def stored_rival(name: str, rival: str, case: Case) -> tuple[str, ValueAndGradient] | None:
    """Return the rival's settings in words and its function, or `None` if it has no such model."""
    if not (set_ups := RIVALS[rival](case.model)):
        return None
    if not (choice := json.loads(STORED.read_text()).get(name, {}).get(rival)):
        raise SystemExit(f"{rival} has no stored set-up for {name}: run with --tune")
    label, effort = choice["set-up"], choice["effort"]
    return label + set_ups[label].effort_in_words.format(effort), set_ups[label].build(effort)


def racing_rows(name: str, rivals: list[str]) -> Iterator[list[str]]:
    case = CASES[name]()
    ours, cells = gradient_of(case.problem), []
    functions, expected = [ours], ours(case.amplitudes)
    for rival in rivals:
        if found := stored_rival(name, rival, case):
            settings, theirs = found
            result = theirs(case.amplitudes)
            for what, *pair in zip(("value", "gradient"), expected, result, strict=True):
                require_close(f"{rival}'s {what} on {name}", *pair, ACCURACY)
            functions.append(theirs)
            cells.append([name, rival, settings, f"{gap_between(expected, result):.0e}"])
    own, *times = in_turns(*((function, case.amplitudes) for function in functions))
    for row, seconds in zip(cells, times, strict=True):
        yield [*row, duration(seconds), duration(own), f"{seconds / own:.1f}×"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--only", nargs="+", choices=list(RIVALS), default=list(RIVALS))
    parser.add_argument("--tune", action="store_true", help="replace the stored set-ups")
    options = parser.parse_args()
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"no case {', '.join(unknown)}: choose from {', '.join(CASES)}")

    describe_machine()
    header = ["problem", "rival", "its settings", "difference", "its time"]
    rows = tuning_rows if options.tune else racing_rows
    table(
        header if options.tune else [*header, "roc-jax", "ratio"],
        (row for name in options.cases for row in rows(name, options.only)),
    )


if __name__ == "__main__":
    main()
