"""Measured spectra from tables."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from ...problem import checks
from ...problem.spectra.measured import Quantity, Sided, SpectrumTable
from ..files import PathLike
from . import units
from .table import NumberTable, read_table
from .unit_names import AmbiguousUnit

_FRACTIONS = {"1": 1.0, "%": 1e-2, "ppm": 1e-6}
# The noise's unit over the root of the bandwidth's: "Hz/√Hz", "V/sqrt(Hz)" or "V/rtHz".
_AMPLITUDE_DENSITY = re.compile(r"\(?(.+?)\)?/(?:√|sqrt|rt)\(?(\w+)\)?", re.IGNORECASE)
# Its square over the bandwidth's: "Hz^2/Hz", "(rad/s)**2/Hz", or "1/Hz" for a fraction.
_POWER_DENSITY = re.compile(r"(?:\(?(.+?)\)?(?:\^|\*\*)?2|1)/\(?([\w/]+)\)?")
# The square that is left above the bar when "rad^2/s^2" has lost its last one.
_INNER_SQUARE = re.compile(r"\^?2/")


class _DensityUnit(NamedTuple):
    """The unit of the noise, that of the bandwidth, and the power that makes a value a density."""

    noise: str
    bandwidth: str
    power: int


def read_spectrum(
    path: PathLike, time_unit: str, *, sided: Sided, sensitivity: float | None = None
) -> SpectrumTable:
    """Read a spectrum from two columns: the frequency, and the noise's density per hertz.

    The header gives the units, as in `f (kHz),S (Hz²/Hz)`. The noise may be in any frequency unit,
    ordinary or angular; or a fraction (`1/Hz`), for a gain. An amplitude density (`Hz/√Hz`) is
    squared. For noise in another unit, such as `V²/Hz`, `sensitivity` is the angular frequency per
    such unit. `time_unit` is the problem's, and `sided` is "one" or "two".

    Without a `sensitivity`, the table's `quantity` records whether it is a frequency's or a
    fraction's.

    Example:
        >>> rows = [[1e3, 400.0], [1e4, 40.0], [1e5, 4.0]]
        >>> np.savetxt("noise.csv", rows, delimiter=",", header="f (Hz),S (Hz^2/Hz)")
        >>> roc.read_spectrum("noise.csv", "ns", sided="one").quantity
        'frequency'
    """
    time_unit = "us" if time_unit in ("µs", "μs") else time_unit
    checks.check_known([time_unit], units.FREQUENCY_UNITS, "time_unit", "unit")
    if sensitivity is not None:
        sensitivity = abs(checks.as_number(sensitivity, "sensitivity"))
    table = read_table(path)
    try:
        return _spectrum(table, time_unit, sided, sensitivity)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _spectrum(
    table: NumberTable, unit: str, sided: Sided, sensitivity: float | None
) -> SpectrumTable:
    if len(table.header) != 2:
        raise ValueError(f"it has the columns {table.header}, but a spectrum has two")
    columns = [units.split_header(cell)[1] for cell in table.header]
    first = int(bool(_density(columns[0])) and not _density(columns[1]))
    hertz, density = units.FREQUENCY_UNITS[unit], _density(columns[1 - first])
    if not columns[first] or density is None:
        raise ValueError(
            f"its header {table.header} must give the units of the frequency and of the density "
            "per hertz, as in f (Hz),S (Hz^2/Hz)"
        )
    if re.search("rad|deg", density.bandwidth, re.IGNORECASE):
        raise ValueError("a density per rad/s may or may not hold a factor of 2π: give it per Hz")
    quantity = None
    if sensitivity is None:
        quantity, sensitivity = _noise_scale(density.noise, unit)
    frequencies, values = table.values[:, first], table.values[:, 1 - first]
    if (values < 0).any():
        raise ValueError(
            f"line {table.lines[values.argmin()]} has a negative density; is it in dB?"
        )
    order = np.argsort(frequencies, kind="stable")
    if (repeated := np.diff(frequencies[order]) == 0).any():
        raise ValueError(f"line {table.lines[order[repeated.argmax() + 1]]} repeats a frequency")
    return SpectrumTable(
        frequencies[order] * _frequency_factor(columns[first], hertz),
        values[order] ** density.power / _frequency_factor(density.bandwidth, hertz),
        sided=sided,
        frequency="ordinary",
        scale=sensitivity,
        quantity=quantity,
    )


def _frequency_factor(given: str, wanted: str) -> float:
    """Convert by way of hertz, where "mhz" is refused: slow noise is measured in millihertz too."""
    return float(f"{units.factor(given, 'Hz') * units.factor('Hz', wanted):.16g}")


def _noise_scale(noise_unit: str, time_unit: str) -> tuple[Quantity, float]:
    """Return what fluctuates, and the size of the file's unit of it in the problem's."""
    if noise_unit.lower() in _FRACTIONS:
        return "fraction", _FRACTIONS[noise_unit.lower()]
    try:
        return "frequency", _frequency_factor(noise_unit, f"rad/{time_unit}")
    except AmbiguousUnit:
        raise
    except ValueError:
        raise ValueError(
            f"noise in {noise_unit!r} is no frequency, so give its sensitivity"
        ) from None


def _density(unit: str) -> _DensityUnit | None:
    """Take apart a unit such as Hz²/Hz or Hz/√Hz. Return `None` if it is no density."""
    plain = unicodedata.normalize("NFKC", unit)
    plain = re.sub("_per_", "/", plain, flags=re.IGNORECASE).replace(" ", "")
    if match := _AMPLITUDE_DENSITY.fullmatch(plain):
        return _DensityUnit(match[1], match[2], power=2)
    if match := _POWER_DENSITY.fullmatch(plain):
        return _DensityUnit(_INNER_SQUARE.sub("/", match[1] or "1"), match[2], power=1)
    return None
