"""Measured spectra from tables."""

import re
import unicodedata

import numpy as np

from ..spec import checks
from ..spec.spectrum_table import Sided, SpectrumTable
from . import units
from .files import PathLike
from .table import Table, read_table


def read_spectrum(
    path: PathLike, time_unit: str, *, sided: Sided, sensitivity: float | None = None
) -> SpectrumTable:
    """Read a spectrum from two columns: the frequency, and the noise's density per hertz.

    The header gives the units, as in `f (kHz),S (Hz²/Hz)`. The noise may be in any frequency unit,
    ordinary or angular; or a fraction (`1/Hz`), for a gain. An amplitude density (`Hz/√Hz`) is
    squared. For noise in another unit, such as `V²/Hz`, `sensitivity` is the angular frequency per
    such unit. `time_unit` is the problem's, and `sided` is "one" or "two".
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


def _spectrum(table: Table, unit: str, sided: Sided, sensitivity: float | None) -> SpectrumTable:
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
    noise, band, power = density
    if "rad" in band:
        raise ValueError("a density per rad/s may or may not hold a factor of 2π: give it per Hz")
    if sensitivity is None:
        try:
            sensitivity = 1.0 if noise == "1" else units.factor(noise, f"rad/{unit}")
        except ValueError:
            raise ValueError(
                f"noise in {noise!r} is no frequency, so give its sensitivity"
            ) from None
    frequencies, values = table.values[:, first], table.values[:, 1 - first]
    if (values < 0).any():
        raise ValueError(
            f"line {table.lines[values.argmin()]} has a negative density; is it in dB?"
        )
    order = np.argsort(frequencies, kind="stable")
    if (repeated := np.diff(frequencies[order]) == 0).any():
        raise ValueError(f"line {table.lines[order[repeated.argmax() + 1]]} repeats a frequency")
    return SpectrumTable(
        frequencies[order] * units.factor(columns[first], hertz),
        values[order] ** power / units.factor(band, hertz),
        sided=sided,
        frequency="ordinary",
        scale=sensitivity,
    )


def _density(unit: str) -> tuple[str, str, int] | None:
    """Return the noise's unit, that of the bandwidth, and the power that makes it a density."""
    plain = unicodedata.normalize("NFKC", unit).replace("_per_", "/").replace(" ", "")
    if match := re.fullmatch(r"\(?(.+?)\)?/(?:√|sqrt|rt)\(?(\w+)\)?", plain):
        return match[1], match[2], 2
    if match := re.fullmatch(r"(?:\(?(.+?)\)?(?:\^|\*\*)?2|1)/\(?([\w/]+)\)?", plain):
        return re.sub(r"\^?2/", "/", match[1] or "1"), match[2], 1
    return None
