"""Pulses as CSV: a header, then each slice's start time and amplitudes in ordinary frequency."""

import re

import numpy as np

from ...problem import checks
from ...problem.amplitude_units import is_frequency
from ...problem.problem import Problem
from ...problem.pulse import Pulse
from ..files import PathLike
from . import units
from .table import NumberTable, read_table

_UNNAMED = {"cycles_per_time": 2 * np.pi, "rad_per_time": 1.0}
# What stands for the unit of an amplitude that is no frequency. The first is the one written.
_PLAIN_NUMBER = ("number", "1", "")
# The 2π of a name such as "Ω/2π", which marks an ordinary frequency.
_TWO_PI = re.compile(r"2\s*\*?\s*(π|pi)")
# What a column may add to a control's name: "/2π" and punctuation.
_DECORATION = re.compile(r"/\(?2\s*\*?\s*(π|pi)\)?|[\W_]")


def header_of(problem: Problem) -> list[str]:
    """Return the header that `write_pulse` gives a problem's pulses."""
    unit = problem.time_unit
    frequency = units.FREQUENCY_UNITS[unit] if unit else "cycles_per_time"
    # An apostrophe keeps a spreadsheet from running a name as a formula.
    names = ("'" * (name.lstrip()[0] in "=+-@") + name for name in problem.system.names)
    labels = (frequency if is_frequency(c) else _PLAIN_NUMBER[0] for c in problem.system.controls)
    columns = (f"{name}_{label}" for name, label in zip(names, labels, strict=True))
    return [f"time_{unit}" if unit else "time", *columns]


def read_pulse(path: PathLike, problem: Problem) -> Pulse:
    """Read a pulse for a problem, from a table of start times and amplitudes in any units.

    The times must be the problem's own. Nothing is interpolated, and nothing is guessed. The
    column of a control without an operator holds plain numbers, and takes no unit.

    Example:
        >>> problem = roc.models.qubit(slices=25)
        >>> pulse = roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)
        >>> roc.write_pulse("pulse.csv", problem, pulse)
        >>> np.allclose(roc.read_pulse("pulse.csv", problem).amplitudes, pulse.amplitudes)
        True
    """
    checks.as_instance(problem, Problem, "problem", "a Problem")
    table = read_table(path)
    try:
        return _pulse(table, problem)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _pulse(table: NumberTable, problem: Problem) -> Pulse:
    expected, unit = header_of(problem), problem.time_unit
    if len(table.header) != len(expected):
        raise ValueError(f"it has the columns {table.header}, but the problem needs {expected}")
    controls = problem.system.controls
    # The end of a bare name such as "phi_a" is no unit.
    bare = {control.name for control in controls if not is_frequency(control)} - {*expected}
    columns = [(cell, "") if cell in bare else units.split_header(cell) for cell in table.header]
    clock = next((i for i, (_, each) in enumerate(columns) if units.is_time(each)), 0)
    others = [index for index in range(len(columns)) if index != clock]
    order = _order([columns[index][0] for index in others], problem.system.names)
    plain = [others[at] for at, each in zip(order, controls, strict=True) if not is_frequency(each)]
    factors = []
    for index, (cell, (name, given)) in enumerate(zip(table.header, columns, strict=True)):
        if index in plain:
            if given.lower() not in _PLAIN_NUMBER:
                raise ValueError(
                    f"the column {cell[:40]!r} belongs to a control without an operator, so its "
                    f"unit cannot be converted: give plain numbers, as in {','.join(expected)}"
                )
            factors.append(1.0)
            continue
        try:
            factors.append(_factor(name, given, unit, index == clock))
        except ValueError as error:
            example = f"as in {','.join(expected)}"
            raise ValueError(f"the column {cell[:40]!r} needs a unit, {example}: {error}") from None
    _check_times(table.values[:, clock], factors[clock], table.lines, problem)
    return Pulse((table.values * factors)[:, others][:, order], problem.duration)


def _factor(name: str, given: str, unit: str | None, clock: bool) -> float:
    if unit is None:
        if clock and not units.is_time(given):
            return 1.0
        if clock or given.lower() not in _UNNAMED:
            raise ValueError("the problem names no time_unit, so other units cannot be converted")
        return _UNNAMED[given.lower()]
    if not given:
        raise ValueError("it has none")
    if "rad" in given.lower() and _TWO_PI.search(name.lower()):
        raise ValueError("an amplitude over 2π is not in radians")
    return units.factor(given, unit if clock else f"rad/{unit}")


def _order(found: list[str], names: tuple[str, ...]) -> list[int]:
    """Return the column of each control: by name, or else in order if no name contradicts that."""

    def loose(name: str) -> str:
        return _DECORATION.sub("", name.casefold())

    for spelling in (lambda name: name.strip("' "), loose):
        columns, wanted = list(map(spelling, found)), list(map(spelling, names))
        if sorted(columns) == sorted(wanted) and len(set(wanted)) == len(wanted):
            return [columns.index(name) for name in wanted]
    if any(a != b and a in wanted for a, b in zip(columns, wanted, strict=True)):
        raise ValueError(f"its columns {found} do not match the controls {list(names)}")
    return list(range(len(names)))


def _check_times(given: np.ndarray, factor: float, lines: list[int], problem: Problem) -> None:
    step, unit = problem.duration / problem.slices, f" {problem.time_unit or ''}".rstrip()
    times, index = given * factor, np.arange(len(given))
    # Allow for the rounding of the printed times, if that is small beside a slice.
    digits = next((n for n in range(16) if (np.round(given, n) == given).all()), 16)
    rounding = 0.51 * 10.0**-digits * factor
    slack = (6e-6 * abs(times)).clip(1e-9 * step, 0.05 * step) + rounding * (rounding < 0.05 * step)
    if len(times) == problem.slices and (abs(times - index * step) <= slack).all():
        return
    gaps = np.diff(times)
    usual = np.median(gaps) if len(gaps) else step
    if (uneven := abs(gaps - usual) > 2 * slack[1:]).any() or usual <= 0:
        raise ValueError(
            f"its times are uneven or do not rise, at line {lines[uneven.argmax() + 1]}"
        )
    if abs(times[0]) > slack[0]:
        raise ValueError(
            f"its first time is {times[0]:g}{unit}, but each slice's start counts from 0"
        )
    if len(times) == problem.slices and abs(usual / step - 1) < 1e-5:
        worst = abs(times - index * step).argmax()
        raise ValueError(f"its times are uneven, at line {lines[worst]}")
    raise ValueError(
        f"it has {len(times)} slices with a duration of {len(times) * usual:g}{unit}, but the "
        f"problem has {problem.slices} slices with a duration of {problem.duration:g}{unit}"
    )
