"""Units, read by pint. Unlike pint, this keeps hertz and radians per second apart."""

import functools
import re
import unicodedata
from typing import Any

import numpy as np

FREQUENCY_UNITS = {"s": "Hz", "ms": "kHz", "us": "MHz", "ns": "GHz", "ps": "THz", "fs": "PHz"}
_SPELLINGS = {unit.lower(): unit for pair in FREQUENCY_UNITS.items() for unit in pair} | {
    f"{prefix.lower()}{word}": f"{prefix}Hz"
    for prefix in ("", "k", "M", "G")
    for word in ("s/s", "sa/s", "sps")
}


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _unit(text: str) -> Any:
    plain = unicodedata.normalize("NFKC", text).replace("μ", "u").replace("Μ", "u").strip()
    plain = re.sub(r"[_ ]per[_ ]", "/", plain)
    if plain != "mHz":
        plain = _SPELLINGS.get(plain.lower(), plain)
    if re.fullmatch(r"[A-Za-z°%]{1,20}|(1|[A-Za-z]{1,20}) ?/ ?[A-Za-z]{1,20}", plain):
        for spelling in (plain, plain.lower()):
            try:
                return _registry().Unit(spelling)
            except (AttributeError, TypeError, ValueError):
                continue
    raise ValueError(f"{text[:40]!r} is not a known unit")


def is_time(text: str) -> bool:
    try:
        return bool(_unit(text).is_compatible_with("s"))
    except ValueError:
        return False


def _in_hertz(unit: Any, text: str) -> float:
    root = (1.0 * unit).to_root_units()
    if "hertz" in str(unit):
        return float(root.magnitude)
    if "radian" in str(root.units):
        return float(root.magnitude / (2 * np.pi))
    raise ValueError(f"{text!r} may be an ordinary or an angular frequency: write Hz or rad/s")


def factor(text: str, wanted: str) -> float:
    """Return how many of the `wanted` unit make one of a user's unit. 1 Hz is 2π rad/s."""
    unit, goal = _unit(text), _unit(wanted)
    angles = ["radian" in str((1.0 * each).to_root_units().units) for each in (unit, goal)]
    if unit.is_compatible_with(goal):
        if goal.is_compatible_with("Hz"):
            return _in_hertz(unit, text) / _in_hertz(goal, wanted)
        if angles[0] == angles[1]:
            return float(f"{(1.0 * unit).to(goal).magnitude:.15g}")
    raise ValueError(f"{text!r} is not a unit of the same kind as {wanted}")


def quantity(text: str, wanted: str) -> float:
    """Return a number with its unit, such as "7.5 GHz", in the `wanted` unit."""
    plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    match = re.fullmatch(r"\s*([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?)\s*(.*?)\s*", plain)
    if not match:
        raise ValueError(f'{text[:40]!r} is not a number with a unit, such as "1.5 {wanted}"')
    number, unit = match.groups()
    if not unit:
        raise ValueError(f'its unit is missing: write, for instance, "{number} {wanted}"')
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", number):
        raise ValueError(f"the comma in {text!r} may mark decimals or thousands: use a point")
    return float(f"{float(number.replace(',', '.')) * factor(unit, wanted):.16g}")


def split_header(cell: str) -> tuple[str, str]:
    """Return the name and the unit of a column, such as "Time (µs)", "t/ns" or "u_GHz"."""
    patterns = (
        r"(.*)[_ ]((?:k|M|G)?rad(?:/|[_ ]per[_ ])\w+|cycles_per_time|[^_ ]+_per_[^_ ]+)",
        r"(.*?)\s*\[([^\[\]]*)\]",
        r"(.*?)\s*\(((?:[^()]|\([^()]*\))*)\)",
        r"(.*?)(?:\s+in\s+|\s*[_/ ,:]\s*)([^_/ ,:]+)",
    )
    for pattern in patterns:
        if match := re.fullmatch(pattern, cell.strip()[:300]):
            return match[1].strip(), match[2].strip()
    return cell.strip(), ""
