"""A pulse as a table, or as a spectrometer's shape, in the forms that `read_pulse` takes."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np

from ...analysis.budget import known_amplitudes
from ...problem import checks
from ...problem.amplitude_units import is_frequency
from ...problem.problem import Problem
from ..files import PathLike, write_atomically
from ..polar import polar_drives
from ..reading.pulse_columns import drives_of, header_of
from ..reading.pulses import FORMATS, Format
from ..reading.slicing import Edges, Samples, Sliced, check_edges
from .nmr_shapes import shape_text

FORMAT_OF_ENDING: dict[str, Format] = {".shape": "bruker", ".rf": "varian"}


def write_pulse(
    path: PathLike,
    problem: Problem,
    pulse: Any,
    *,
    overwrite: bool = False,
    polar: bool = False,
    edges: Edges = None,
    full_scale: float | None = None,
    format: Format | None = None,
) -> None:
    """Write a pulse as CSV, with its amplitudes divided by 2π and the units in the header.

    The amplitude of a control without an operator is no frequency, and is written as it is.

    Args:
        path: The file. One that ends in `.shape` is a Bruker shape, and in `.RF` a Varian one.
        problem: The problem.
        pulse: The pulse, or its amplitudes.
        overwrite: Whether to replace a file that exists.
        polar: Write each I/Q pair as an amplitude and a phase in degrees, as a shape always is.
        edges: Write a row for each edge of the slices, with both ends. With "hold" the last row
            repeats. With "linear" the rows are the smoothest ones whose straight lines have each
            slice's mean, which is the same gate only if the pulse is smooth.
        full_scale: The amplitude that a shape's largest value stands for, as an angular frequency.
            By default it is the instrument's, that of a `Modulus`, the bound, or the peak.
        format: "table", "bruker" or "varian", whatever the file's ending is.

    Example:
        >>> problem = roc.models.qubit(slices=25)
        >>> pulse = roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)
        >>> from pathlib import Path
        >>> roc.write_pulse("pulse.csv", problem, pulse)
        >>> Path("pulse.csv").read_text().splitlines()[0]
        'time_ns,x_GHz,y_GHz'
    """
    amplitudes = np.asarray(known_amplitudes(problem, pulse))
    checks.as_instance(polar, bool, "polar", "True or False")
    check_edges(edges)
    kind = format or FORMAT_OF_ENDING.get(Path(path).suffix.lower(), "table")
    checks.check_known([kind], FORMATS, "format", "format")
    if kind != "table" and edges:
        raise ValueError(f"a {kind.title()} shape has a row for each slice, and takes no edges")
    if kind == "table" and full_scale is not None:
        raise ValueError("full_scale is for a shape: a table holds the amplitudes themselves")
    if kind == "table":
        text = _table(problem, amplitudes, polar, edges)
    else:
        text = shape_text(kind, problem, amplitudes, full_scale)
    write_atomically(path, text, overwrite)


def _table(problem: Problem, amplitudes: Sliced, polar: bool, edges: Edges) -> str:
    pairs = polar_drives(problem) if polar else []
    if polar and not pairs:
        raise ValueError(f"polar needs an I/Q pair, and {list(problem.system.names)} hold none")
    header, text = header_of(problem, pairs), io.StringIO()
    # Without quotes, a reader could take these characters in a name for the separator.
    ambiguous = any(";" in name or "\t" in name for name in header)
    quoting: Any = csv.QUOTE_ALL if ambiguous else csv.QUOTE_MINIMAL
    csv.writer(text, lineterminator="\n", quoting=quoting).writerow(header)

    samples = amplitudes if edges is None else _at_edges(amplitudes, edges)
    columns = []
    for drive in drives_of(problem, pairs):
        envelope = drive.envelope(samples)
        if drive in pairs:
            columns += [abs(envelope) / (2 * np.pi), np.angle(envelope, deg=True)]
        else:
            has_unit = is_frequency(problem.system.controls[drive.columns[0]])
            columns.append(envelope.real / (2 * np.pi if has_unit else 1))
    times = np.arange(len(samples)) * problem.duration / problem.slices
    rows = np.transpose(columns) + 0.0  # Adding zero turns −0.0 into 0.0.
    for time, row in zip(times, rows.tolist(), strict=True):
        text.write(",".join([f"{time:.14g}", *map(repr, row)]) + "\n")
    return text.getvalue()


def _at_edges(amplitudes: Sliced, edges: Edges) -> Samples:
    if edges == "hold":
        return np.r_[amplitudes, amplitudes[-1:]]
    # Each edge follows from the one before, as 2 · slice − edge. That leaves a zigzag free, and
    # the one is taken that makes the steps between the edges the smallest.
    signs = (-1.0) ** np.arange(len(amplitudes) + 1)[:, None]
    from_zero = signs * np.cumsum(np.r_[0 * amplitudes[:1], 2 * amplitudes * signs[1:]], axis=0)
    zigzag = np.mean(np.diff(from_zero, axis=0) * signs[1:], axis=0) / 2
    return from_zero - zigzag * signs
