"""The units of a noise's density, such as Hz²/Hz, V/√Hz or dBc/Hz, as people write them."""

import re
import unicodedata
from typing import NamedTuple

from .units import split_header

# The noise's unit over the root of the bandwidth's: "Hz/√Hz", "V/sqrt(Hz)" or "V/rtHz".
_AMPLITUDE_DENSITY = re.compile(r"\(?(.+?)\)?/\(?(?:√|sqrt|root|rt)\(?(\w+)\)?\)?", re.IGNORECASE)
# Its square over the bandwidth's: "Hz^2/Hz", "(rad/s)^2/Hz", or "1/Hz" for a fraction.
_POWER_DENSITY = re.compile(r"(?:\(?(.+?)\)?\^?2|1)/\(?([\w/]+)\)?")
# Decibels, and then what they refer to: "dBc/Hz", "dB/Hz", "dBrad^2/Hz" or "dB re 1 Hz^2/Hz".
_DECIBELS = re.compile(r"db(?:re(?:l\.?)?(?:1(?!/))?)?(.*)", re.IGNORECASE)
_PER_HERTZ = re.compile(r"(c?)(?:/hz|\(1?hz\))", re.IGNORECASE)
_BEFORE_FACTOR = r"(?:^|[ ·⋅*×.]+)"
# Other spellings, and what each becomes, in this order.
_REWRITINGS = (
    (r"\\(?:mathrm|text|rm|,|;|!)|\$", ""),  # What is left of a plot's label in LaTeX.
    (r"\\sqrt", "√"),
    (r"\\mu ?", "u"),
    (r"\\cdot", " "),
    (r"[{}]", ""),
    (r"[_ ]per[_ ]", "/"),
    (r"_?rms", ""),
    (r"\*\*", "^"),
    (r"\^\((-?[\d./]+)\)", r"^\1"),
    (_BEFORE_FACTOR + r"([^\W\d]+)\^?-(?:1/2|0?\.5)", r"/√\1"),
    (_BEFORE_FACTOR + r"([^\W\d]+)\^?-1", r"/\1"),
    (_BEFORE_FACTOR + r"([^\W\d]+)\^?-2", r"/\1^2"),
    (r"/ ?([^\W\d]+)\^?(?:1/2|0?\.5)$", r"/√\1"),
    (r"/ ?\((\w+\^?2)[ ·⋅*]+(\w+)\)$", r"/\1/\2"),
    (r" ", ""),
    (r"^/", "1/"),
    (r"^(\w+?)\^?2/(\w+?)\^?2/", r"(\1/\2)^2/"),
)


class Density(NamedTuple):
    """A unit of a spectrum's values.

    Attributes:
        noise: The unit of what fluctuates. It is "1" for a fraction, and "c" for a share of a
            carrier's power.
        bandwidth: The unit of frequency that the density is per.
        power: The power of a value that is a density: 2 for Hz/√Hz.
        in_decibels: Whether a value is ten times the logarithm of the density.
    """

    noise: str
    bandwidth: str
    power: int = 1
    in_decibels: bool = False


def density_of(unit: str) -> Density | None:
    """Take a unit apart. Return `None` if it is no density."""
    text = unicodedata.normalize("NFKC", unit.strip()[:100])
    text = text.replace("\u2212", "-").replace("\u2044", "/")
    for pattern, replacement in _REWRITINGS:
        text = re.sub(pattern, replacement, text, flags=re.IGNORECASE)
    if decibels := _DECIBELS.fullmatch(text):
        if per_hertz := _PER_HERTZ.fullmatch(decibels[1]):
            return Density(per_hertz[1].lower() or "1", "Hz", in_decibels=True)
        reference = density_of(re.sub(r"^[(\[](.*)[)\]]$", r"\1", decibels[1]))
        return reference and reference._replace(power=1, in_decibels=True)
    if match := _AMPLITUDE_DENSITY.fullmatch(text):
        return Density(match[1], match[2], power=2)
    if match := _POWER_DENSITY.fullmatch(text):
        # A square is left above the bar when "rad^2/s^2" has lost its last one.
        return Density(re.sub(r"\^?2/", "/", match[1] or "1"), match[2])
    return None


def name_and_density(title: str) -> tuple[str, Density | None]:
    """Split a column's title. A density's own bar does not part it from the name."""
    name, unit = split_header(title)
    if density := density_of(unit):
        return name, density
    # "S in Hz^2/Hz", or "S Hz^2/Hz" if the word before the unit is no part of it.
    for pattern in (r"(.*?)\s+in\s+(.*)", r"((?:[^\d^²³/]*\s)?)([^\s/]+/\S+)"):
        if (match := re.fullmatch(pattern, title.strip()[:300])) and (
            density := density_of(match[2])
        ):
            return match[1].strip(" ,:"), density
    return name, None
