"""The one reader of tables of numbers, for pulses and spectra alike."""

import csv
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..files import PathLike, read_text
from .units import DECIMALS_OR_THOUSANDS

# A number with a decimal point or comma. Fortran writes its exponent with a D.
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_SEPARATORS = " \t,;|\"'"
# A spreadsheet's error, such as #N/A or #DIV/0!, is a faulty cell and starts no comment.
_HASH = r"#(?!(?:N/A|NV|[A-ZÀ-Ý¡¿/0]+[!?])(?:$|[\s,;|\"']))"
# The start of a comment, as Python, MATLAB, C, Touchstone and Markdown mark it.
_COMMENT = re.compile(rf"""[\s"']*({_HASH}#*|%+|//|!|```)""")
# A unit of time or frequency alone in its cell, which marks a line of units below the names.
_UNIT = re.compile(r"[(\[]?\s*([fpnuµμm]?s(ec)?|[kmgt]?hz|.?rad/.?s)\s*[)\]]?", re.IGNORECASE)
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u200b": ""})
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # From full-width forms.
# Any run of separators, for as long as the file's own is not known.
_BETWEEN_CELLS = re.compile(f"[{_SEPARATORS}]+")
# A digit before any text, perhaps after empty cells and a sign.
_STARTS_WITH_NUMBER = re.compile(r"""[\s"',;|]*[+-]?[.,]?\d""")
# Only blanks between two numbers, so that any comma must be a decimal one.
_SPACE_BETWEEN_NUMBERS = re.compile(r"""[\d."']\s+["']?[+-]?[.,]?\d""")
# What parts the names of aligned columns, which may hold single spaces.
_WIDE_GAP = re.compile(r"\s{2,}|\t")
# One word, with any unit that follows it: "t / ns", "S (Hz)" or "f [Hz]".
_WORD_WITH_UNIT = re.compile(r"[^\s(\[]+(?:\s*/\s*\S+|\s*\(.*\)(?=$)|\s*\[[^\]]*\])*")
# Several words up to a closing bracket: "start time (ns)".
_UP_TO_BRACKET = re.compile(r"\S.*?[)\]](?=\s|$)")


class NumberTable(NamedTuple):
    """The header's cells, the numbers below it, and each row's line in the file."""

    header: list[str]
    values: Float[np.ndarray, "rows columns"]
    lines: list[int]


def read_table(path: PathLike) -> NumberTable:
    try:
        return _parse(read_text(path))
    except (_Unreadable, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


class _Unreadable(Exception):
    pass


def _is_data(line: str) -> bool:
    cells = _BETWEEN_CELLS.split(line.strip(_SEPARATORS))
    return len(cells) > 1 and all(map(_NUMBER.fullmatch, cells))


def _is_faulty_data(line: str) -> bool:
    """Whether a line starts or ends as a row of numbers does."""
    last_cell = _BETWEEN_CELLS.split(line.strip(_SEPARATORS))[-1]
    starts_with_number = _STARTS_WITH_NUMBER.match(line)
    return not _COMMENT.match(line) and bool(starts_with_number or _NUMBER.fullmatch(last_cell))


def _parse(text: str) -> NumberTable:
    lines = [(n, line) for n, line in enumerate(text.translate(_PLAIN | _NARROW).split("\n"), 1)]
    lines = [(n, line) for n, line in lines if line.strip(_SEPARATORS)]
    if not lines:
        raise _Unreadable("the file is empty")
    start = next((index for index, (_, line) in enumerate(lines) if _is_data(line)), None)
    if start is None:
        raise _Unreadable("it has no row of two or more plain numbers, without a cell of text")
    # A faulty first row still belongs to the data, where its fault is named.
    while start > 1 and _is_faulty_data(lines[start - 1][1]):
        start -= 1
    body = [(n, re.split(_HASH, line)[0]) for n, line in lines[start:] if not _COMMENT.match(line)]
    delimiter = _delimiter([line for _, line in body])
    rows = [_cells(line, delimiter) for _, line in body]
    header = _header([line for _, line in lines[:start]], delimiter, max(rows, key=len))

    width = max(len(header), *map(len, rows))
    columns = [(name, [row[i] if i < len(row) else "" for row in rows]) for i, name in
               enumerate(header + [""] * (width - len(header)))]  # fmt: skip
    count = [str(n) for n in range(len(rows) + 1)]
    spare = ([""] * len(rows), count[:-1], count[1:])  # Empty columns, and row numbers.
    columns = [(name, cells) for name, cells in columns if name or cells not in spare]
    numbers = [n for n, _ in body]
    for name, cells in columns:
        if not name:
            hint = ": decimal commas need semicolons between the cells" if delimiter == "," else ""
            line = next(n for n, cell in zip(numbers, cells, strict=True) if cell)
            raise _Unreadable(f"line {line} has more cells than the header has names{hint}")
        for line, cell in zip(numbers, cells, strict=True):
            if not _NUMBER.fullmatch(cell):
                found = f"{cell[:40]!r}, which is not a finite number" if cell else "an empty cell"
                raise _Unreadable(f"line {line} has {found}, in the column {name[:40]!r}")
    return NumberTable(
        [name for name, _ in columns], _values([cells for _, cells in columns]), numbers
    )


def _delimiter(lines: list[str]) -> str:
    sample = [line.strip() for line in lines[:50]]
    for delimiter in ";|":
        if any(delimiter in line for line in sample):
            return delimiter
    if any(_SPACE_BETWEEN_NUMBERS.search(line) for line in sample):
        return "\t" if all("\t" in line for line in sample[:2]) else " "
    return ","


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("'").strip() for cell in cells]


def _header(above: list[str], delimiter: str, row: list[str]) -> list[str]:
    """Return the last line of names above the data, joined with a line of units if one follows."""
    width, found = sum(map(bool, row)), []
    plain = [line for line in above if not _COMMENT.match(line)]
    commented = [_COMMENT.sub("", line, count=1) for line in above[-1:] if _COMMENT.match(line)]
    for line in plain[-2:] + commented:
        cells = _cells(line, delimiter)
        if delimiter in " \t" and len(cells) != len(row) and '"' not in line:
            cells = _WIDE_GAP.split(line.strip())
            if len(cells) != width:  # Single spaces: a bracket belongs to the word before it.
                cells = _WORD_WITH_UNIT.findall(line)
                bracketed = _UP_TO_BRACKET.findall(line)
                cells = bracketed if len(bracketed) == width else cells
        found.append(cells)
    if commented and len(found) > 1 and sum(map(bool, found[-2])) == width:
        found.pop()  # The comment only follows the header.
    if not found or sum(map(bool, found[-1])) < 2:
        raise _Unreadable(
            "it has no header above the numbers that names each column and its unit, "
            "with the same separator as the rows"
        )
    names, last = found[-2] if len(found) > 1 else [], found[-1]
    if len(names) == len(last) and _UNIT.fullmatch(last[0]):
        return [f"{a} [{b.strip('()[]')}]" if b else a for a, b in zip(names, last, strict=True)]
    return last


def _values(columns: list[list[str]]) -> Float[np.ndarray, "rows columns"]:
    cells = [cell for column in columns for cell in column]
    commas = [cell for cell in cells if "," in cell]
    if commas and any("." in cell for cell in cells):
        raise _Unreadable(f"it mixes decimal points with commas, as in {commas[0]!r}")
    if commas and all(DECIMALS_OR_THOUSANDS.fullmatch(cell) for cell in commas):
        raise _Unreadable(f"the comma in {commas[0]!r} may mark decimals or thousands: use a point")
    plain = str.maketrans(",dD", ".ee")
    values = np.array([float(cell.translate(plain)) for cell in cells]).reshape(len(columns), -1).T
    if not np.isfinite(values).all():
        raise _Unreadable("it holds a number that is too large")
    return values
