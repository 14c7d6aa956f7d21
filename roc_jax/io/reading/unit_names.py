"""A unit as people type it, turned into the full name that pint knows.

Pint reads symbols strictly, so that "PS" is a petasiemens, and lowering the case turns mega into
milli. Here case is ignored only where it cannot change the meaning.
"""

import re
import unicodedata

# Each unit that may carry a prefix, by its spellings in lower case.
_BASES = {
    "second": ("s", "sec", "secs", "second", "seconds"),
    "hertz": ("hz", "hertz"),
    "radian": ("rad", "rads", "radian", "radians"),
    "degree": ("°", "deg", "degs", "degree", "degrees"),
    "sample rate": ("s/s", "sa/s", "sps", "sample/s", "samples/s"),
}
_WITHOUT_PREFIX = {
    "minute": ("min", "minute", "minutes"),
    "hour": ("h", "hr", "hour", "hours"),
    "turn": ("turn", "turns", "cycle", "cycles", "revolution", "revolutions"),
    "rpm": ("rpm",),
    "percent": ("%", "percent"),
}
_PREFIXES = {"f": "femto", "n": "nano", "u": "micro", "k": "kilo", "g": "giga", "t": "tera"}
_PREFIXES_BY_CASE = {"m": "milli", "M": "mega", "p": "pico", "P": "peta"}
_FULL_PREFIXES = ("", *_PREFIXES.values(), *_PREFIXES_BY_CASE.values())
_GREEK_MU, _GREEK_CAPITAL_MU = "\u03bc", "\u039c"
# The ways to write a division: "rad_per_s", "rad per s" and "rad / s".
_FRACTION_BAR = re.compile(r"[_ ]per[_ ]| ?/ ?", re.IGNORECASE)


class AmbiguousUnit(ValueError):
    """A spelling that may stand for two units. `is_time` tells whether both are times."""

    def __init__(self, text: str, choices: str, is_time: bool = False) -> None:
        super().__init__(f"{text!r} is ambiguous: write {choices}")
        self.is_time = is_time


def full_name(text: str, expect_mega: bool = False) -> str:
    """Return a unit such as "MRad/s" as "megaradian/second".

    `expect_mega` settles a frequency that has lost its case, such as "mhz" or "MHZ".
    """
    plain = unicodedata.normalize("NFKC", text).replace(_GREEK_MU, "u").strip()
    plain = _FRACTION_BAR.sub("/", plain)
    if name := _single_name(plain, expect_mega, is_rate=False):
        return name
    above, _, below = plain.partition("/")
    numerator = "1" if above == "1" else _single_name(above, expect_mega, is_rate=True)
    denominator = _single_name(below, expect_mega=False, is_rate=False)
    if not numerator or not denominator:
        raise ValueError(f"{text[:40]!r} is not a known unit")
    return f"{numerator}/{denominator}"


def _single_name(word: str, expect_mega: bool, is_rate: bool) -> str | None:
    """Return the full name of one word. `is_rate` says that it stands above a fraction's bar."""
    for name, spellings in _WITHOUT_PREFIX.items():
        if word.lower() in spellings:
            return name
    # "grad" is also the gradian, and "Grad" is the German degree.
    if word.lower() == "grad" and not (is_rate and word in ("Grad", "GRad")):
        raise AmbiguousUnit(word, "deg for degrees, or Grad/s for 1e9 rad/s")
    for base, spellings in _BASES.items():
        for spelling in spellings:
            if word.lower().endswith(spelling):
                prefix = _prefix(word, word[: -len(spelling)], base, expect_mega, is_rate)
                if prefix is not None:
                    return prefix + ("hertz" if base == "sample rate" else base)
    return None


def _prefix(word: str, letters: str, base: str, expect_mega: bool, is_rate: bool) -> str | None:
    """Return the full prefix that the first `letters` of a word stand for, if they are one."""
    if letters.lower() in _FULL_PREFIXES:
        return letters.lower()
    if letters.lower() in _PREFIXES:
        return _PREFIXES[letters.lower()]
    if letters == _GREEK_CAPITAL_MU:  # It is what µ becomes in capitals, and it looks like an M.
        if base == "second":
            return "micro"
        raise AmbiguousUnit(word, "a Latin M for mega, or u for micro")
    if letters not in _PREFIXES_BY_CASE:
        return None

    small, large = _PREFIXES_BY_CASE[letters.lower()], _PREFIXES_BY_CASE[letters.upper()]
    rest = word[1:]
    is_frequency = base in ("hertz", "sample rate") or is_rate
    if not is_frequency or base == "second":
        # No pulse lasts megaseconds. "MS" has only lost its case, but "Ms" does spell them.
        if letters.islower() or word.isupper():
            return small
        choices = f"{word.lower()} for {small}{base}s"
        raise AmbiguousUnit(word, choices, is_time=base == "second")

    if base == "sample rate":
        if letters.isupper() or word.islower():
            return large
        raise AmbiguousUnit(word, f"{letters.upper()}{rest} for {large}samples")
    # A word in one case has lost the difference, unless that is how SI spells it, as in "mrad".
    lost_case = word.isupper() or (word.islower() and base == "hertz")
    if not lost_case:
        return _PREFIXES_BY_CASE[letters]
    if expect_mega and large == "mega":
        return large
    symbol = "Hz" if base == "hertz" else rest.lower()
    raise AmbiguousUnit(
        word, f"{letters.upper()}{symbol} for {large}, or {letters.lower()}{symbol} for {small}"
    )
