"""The shape files of Bruker's and Varian's spectrometers: amplitude and phase, without times.

Neither format says how long the pulse is, or how strong. Those are settings of the spectrometer,
for which the problem's duration and full scale stand in. `write_pulse` notes both in a comment.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..files import PathLike
from ..polar import phasors
from .cells import COMMENT, plain
from .table import Table, table_of

BRUKER_FULL_SCALE, VARIAN_FULL_SCALE = 100.0, 1023.0

_BRUKER_DATA = re.compile(r"""^[\s"']*##\s*XYPOINTS\s*=(.*)""", re.IGNORECASE | re.MULTILINE)
_VARIAN_KEY = re.compile(r"^\W*#\s*(MODULATION|EXCITEWIDTH|INVERTWIDTH)\s", re.MULTILINE)
_COUNT = re.compile(r"#\s*(?:NPOINTS|STEPS|number of points)\s*=?\s*(\d+)", re.IGNORECASE)
_NOTE = re.compile(r"roc-jax: full scale (\S+) Hz, duration (\S+) s")


class Shape(NamedTuple):
    """A complex `envelope` in units of the full scale, and the relative length of each sample.

    Attributes:
        full_scale_hz, seconds: The settings, if the file notes them.
    """

    envelope: Complex[np.ndarray, " samples"]
    lengths: Float[np.ndarray, " samples"]
    full_scale_hz: float | None
    seconds: float | None


def format_of(path: PathLike, text: str) -> str:
    """Tell a file's format by its content, or else by the ending .RF."""
    if _BRUKER_DATA.search(plain(text[:100_000])):
        return "bruker"
    has_header = any(
        re.search(r"[^\W\deE]", line) and not COMMENT.match(line)
        for line in text.split("\n", 50)[:50]
    )
    is_named = Path(path).suffix.lower() == ".rf" and not has_header
    return "varian" if is_named or _VARIAN_KEY.search(text[:100_000]) else "table"


def bruker_shape(text: str) -> Shape:
    """Read rows of an amplitude in per cent, and a phase in degrees."""
    text = plain(text)
    if not (begin := _BRUKER_DATA.search(text)):
        raise ValueError("it has no line ##XYPOINTS=, so it is no Bruker shape")
    blank = "\n" * text.count("\n", 0, begin.end())  # So that messages give the file's lines.
    table = table_of(blank + re.sub(r"\$\$.*", "", text[begin.end() :]))
    amplitudes, phases = _numbers(table, "an amplitude and a phase", 2, 2)
    return _shape(text, table, amplitudes / BRUKER_FULL_SCALE, phases, np.ones(len(phases)))


def varian_shape(text: str) -> Shape:
    """Read rows of a phase in degrees, an amplitude of up to 1023, and a relative duration."""
    text = plain(text)
    table = table_of(re.sub(r"(?m)^[ \t\"']*#.*", "", text))
    phases, amplitudes, *others = _numbers(table, "a phase, an amplitude and a duration", 2, 4)
    lengths = others[0] if others else np.ones(len(phases))
    if (lengths <= 0).any():
        raise ValueError(f"line {table.lines[lengths.argmin()]} has no positive duration")
    if len(others) == 2 and (gated := others[1] != 1).any():
        raise ValueError(f"line {table.lines[gated.argmax()]} sets gates, which a pulse has not")
    return _shape(text, table, amplitudes / VARIAN_FULL_SCALE, phases, lengths)


def _numbers(table: Table, what: str, fewest: int, most: int) -> list[np.ndarray]:
    if not fewest <= len(table.columns) <= most:
        raise ValueError(f"it has {len(table.columns)} columns, but each row must be {what}")
    return [table.numbers(column) for column in table.columns]


def _shape(
    text: str, table: Table, amplitudes: np.ndarray, degrees: np.ndarray, lengths: np.ndarray
) -> Shape:
    count = _COUNT.search(text)
    if count and int(count[1]) not in (len(lengths), lengths.sum()):
        raise ValueError(f"it announces {count[1]} points, but has {len(lengths)}")
    if abs(amplitudes).max() > 1.001:  # Some programs count Varian's amplitude up to 1024.
        raise ValueError(f"line {table.lines[abs(amplitudes).argmax()]} exceeds the full scale")
    note = _NOTE.search(text)
    full_scale_hz, seconds = map(float, note.groups()) if note else (None, None)
    return Shape(amplitudes * phasors(degrees), lengths, full_scale_hz, seconds)
