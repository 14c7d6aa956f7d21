"""A pulse as CSV: a header, then each slice's start time and amplitudes in ordinary frequency."""

import csv
import io
from typing import Any

import numpy as np

from ...analysis.budget import known_amplitudes
from ...problem.amplitude_units import is_frequency
from ...problem.problem import Problem
from ...problem.pulse import Pulse
from ..files import PathLike, write_atomically
from ..reading.pulses import header_of


def write_pulse(path: PathLike, problem: Problem, pulse: Any, *, overwrite: bool = False) -> None:
    """Write a pulse as CSV, with its amplitudes divided by 2π and the units in the header.

    The amplitude of a control without an operator is no frequency, and is written as it is.

    Example:
        >>> problem = roc.models.qubit(slices=25)
        >>> pulse = roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)
        >>> from pathlib import Path
        >>> roc.write_pulse("pulse.csv", problem, pulse)
        >>> Path("pulse.csv").read_text().splitlines()[0]
        'time_ns,x_GHz,y_GHz'
    """
    pulse = Pulse(known_amplitudes(problem, pulse), problem.duration)
    header, text = header_of(problem), io.StringIO()
    # Without quotes, a reader could take these characters in a name for the separator.
    ambiguous = any(";" in name or "\t" in name for name in header)
    quoting: Any = csv.QUOTE_ALL if ambiguous else csv.QUOTE_MINIMAL
    csv.writer(text, lineterminator="\n", quoting=quoting).writerow(header)
    divisors = [2 * np.pi if is_frequency(control) else 1 for control in problem.system.controls]
    ordinary = pulse.amplitudes / np.array(divisors) + 0.0  # Adding zero turns −0.0 into 0.0.
    for time, row in zip(pulse.times, ordinary.tolist(), strict=True):
        text.write(",".join([f"{time:.14g}", *map(repr, row)]) + "\n")
    write_atomically(path, text.getvalue(), overwrite)
