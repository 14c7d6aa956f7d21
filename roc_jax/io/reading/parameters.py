"""TOML files of a built-in model's parameters. Their keys and comments come from its signature."""

import difflib
import inspect
import re
import textwrap
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ...models.ion_ms import ion_ms
from ...models.qubit import qubit
from ...models.rydberg_cz import rydberg_cz
from ...models.transmon import transmon
from ...models.transmon_cz import transmon_cz
from ...problem import checks
from ...problem.amplitude_units import is_frequency
from ...problem.couplings import ControlGain, ControlShift
from ...problem.instrument import Instrument
from ...problem.line import GaussianResponse, Line, LowPass
from ...problem.noise import Correlated
from ...problem.problem import Problem
from ..files import PathLike, read_text
from . import units
from .spectra import read_spectrum

MODELS: dict[str, Callable[..., Problem]] = {
    "cz": transmon_cz,
    "ms": ion_ms,
    "qubit": qubit,
    "transmon": transmon,
    "rydberg": rydberg_cz,
}
_SUFFIXES = {"ghz": "GHz", "mhz": "MHz", "khz": "kHz", "ns": "ns", "us": "us", "deg": "deg"}
_SUFFIXES["rad_per_s"] = "rad/s"
_EXAMPLES = {"levels": "[7, 5]", "t1": '"50 us"', "t2": '"40 us"', "lifetime": '"100 us"'}
_SECTIONS = """
# The waveform generator. With a sample rate and no `slices` above, each sample is a slice.
# [instrument]
# sample_rate = "{rate:g} {frequency}"
# bits = 14

# The response of the control lines: `low_pass` is a time constant, or `gaussian` a width.
# [line]
# low_pass = "{step:g} {time}"
# settle = "{settle:g} {time}"
"""
_SPECTRUM = """
# A measured spectrum in place of the model's own. Its header reads like: f (Hz),S (Hz^2/Hz)
# [spectrum.{name}]
# file = "spectrum.csv"
# sided = "one"
"""
# An entry under `Args:` in a docstring: the name, and its text with any further lines.
_ARGUMENT_NOTE = re.compile(r"^    (\w+): (.*(?:\n {8}.*)*)", re.MULTILINE)
# The "_ns" of "duration_ns" in a model's error, since a file's keys go without it.
_UNIT_SUFFIX = re.compile(rf"(?<=\w)_({'|'.join(_SUFFIXES)})\b(?!')")


def _keys(model: Callable) -> dict[str, tuple[inspect.Parameter, str | None]]:
    """Return, by its key in a file, each parameter and its unit."""
    keys = {}
    for name, parameter in inspect.signature(model).parameters.items():
        suffix = next((each for each in _SUFFIXES if name.endswith(f"_{each}")), "")
        keys[name.removesuffix(f"_{suffix}")] = parameter, _SUFFIXES.get(suffix)
    return keys


def starter(name: str) -> str:
    """Return a commented file that holds a model's defaults."""
    checks.check_known([name], MODELS, "starter", "model")
    summary, arguments = (inspect.getdoc(MODELS[name]) or "").split("Args:")
    notes = dict(_ARGUMENT_NOTE.findall(arguments))

    def comment(text: str) -> str:
        return textwrap.fill(
            " ".join(text.split()), 98, initial_indent="# ", subsequent_indent="# "
        )

    def literal(value: Any, unit: str | None) -> str:
        if isinstance(value, tuple):
            return f"[{', '.join(literal(each, unit) for each in value)}]"
        return f'"{str(value).removesuffix(".0")} {unit}"' if unit else str(value).lower()

    intro = summary.replace("Return t", "T").replace("Return a", "A").strip().split("\n\n")
    lines = [*map(comment, intro), "# Any unit of the right kind will do, and 1 Hz is 2π rad/s."]
    lines.append(f'model = "{name}"')
    for key, (parameter, unit) in _keys(MODELS[name]).items():
        value = _EXAMPLES[key] if parameter.default is None else literal(parameter.default, unit)
        optional = parameter.default is None or key == "slices"
        lines += ["", comment(notes[parameter.name]), f"{'# ' * optional}{key} = {value}"]
    problem = MODELS[name]()
    time, step = problem.time_unit or "", problem.step
    rate = problem.slices / problem.duration
    sections = _SECTIONS.format(
        rate=rate, frequency=units.FREQUENCY_UNITS[time], step=step, settle=5 * step, time=time
    )
    sections = sections.replace(f"{rate:g} ", f"{rate:.10g} ")
    spectra = [_SPECTRUM.format(name=n.name) for n in problem.noise if isinstance(n, Correlated)]
    return "\n".join(lines) + "\n" + sections + "".join(spectra)


def read_problem(path: PathLike) -> Problem:
    """Build the problem that a TOML file describes. `roc-jax starter MODEL` prints such a file.

    Example:
        >>> with open("gate.toml", "w") as file:
        ...     print('model = "qubit"', 'duration = "0.3 us"', sep="\\n", file=file)
        >>> problem = roc.read_problem("gate.toml")
        >>> float(problem.duration), problem.time_unit
        (300.0, 'ns')
    """
    text = read_text(path)
    try:
        return _problem(tomllib.loads(text.replace("\xa0", " ")), Path(path).parent)
    except tomllib.TOMLDecodeError as error:
        hint = 'A value with a unit needs straight quotes, as in duration = "22 ns".'
        raise ValueError(f"{path} is not valid TOML: {error}. {hint}") from None
    except (ValueError, TypeError) as error:
        message = _UNIT_SUFFIX.sub("", str(error))
        raise ValueError(f"{path}: {message}") from None


def _check_keys(given: Any, known: Iterable[str], where: str = "") -> dict[str, Any]:
    known = list(known)
    for key in checks.as_instance(given, dict, where.rstrip("."), "a section"):
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"known are {', '.join(known)}"
            raise ValueError(f"unknown key {where + key!r}; {hint}")
    return given


def _value(key: str, value: Any, unit: str | None) -> Any:
    if isinstance(value, list):
        return [_value(key, each, unit) for each in value]
    try:
        if unit is not None:
            return units.quantity(str(value), unit)
        if isinstance(value, str) and value.strip().endswith("%"):
            return units.quantity(value, "%") / 100
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None
    if not isinstance(value, int | float):
        raise ValueError(f"{key} takes a plain number, or true or false, without quotes: {value!r}")
    return value


def _problem(document: dict[str, Any], folder: Path) -> Problem:
    if (name := str(document.get("model", "")).strip().lower()) not in MODELS:
        raise ValueError(f"the key 'model' must be one of {', '.join(MODELS)}, got {name!r}")
    keys = _keys(MODELS[name])
    _check_keys(document, [*keys, "model", "instrument", "line", "spectrum"])
    given = [key for key in keys if key in document]
    problem = MODELS[name](**{keys[k][0].name: _value(k, document[k], keys[k][1]) for k in given})
    time, changes = problem.time_unit or "", dict[str, Any]()

    # A flux, say, is a plain number, and so are its full scale and its noise.
    has_plain_controls = not any(map(is_frequency, problem.system.controls))

    def section(title: str, known: dict[str, str | None]) -> dict[str, Any]:
        entries = _check_keys(document[title], known, f"{title}.")
        return {key: _value(f"{title}.{key}", value, known[key]) for key, value in entries.items()}

    if "instrument" in document:
        known = {
            "sample_rate": units.FREQUENCY_UNITS[time],
            "bits": None,
            "full_scale": None if has_plain_controls else f"rad/{time}",
        }
        changes["instrument"] = instrument = Instrument(**section("instrument", known))
        if instrument.sample_rate and "slices" not in document:
            changes["slices"] = instrument.samples(problem.duration)
    if "line" in document:
        entries = section(
            "line", {"low_pass": time, "gaussian": time, "settle": time, "oversample": None}
        )
        kinds = {"low_pass": LowPass, "gaussian": GaussianResponse}
        responses = [kind(entries.pop(key)) for key, kind in kinds.items() if key in entries]
        if len(responses) != 1:
            raise ValueError("the section 'line' needs either low_pass or gaussian")
        changes["line"] = Line(responses[0], **entries)
    noise = {each.name: each for each in problem.noise}
    correlated = {name: each for name, each in noise.items() if isinstance(each, Correlated)}
    for name, entries in _check_keys(document.get("spectrum", {}), correlated, "spectrum.").items():
        if len(_check_keys(entries, ["file", "sided"], f"spectrum.{name}.")) < 2:
            raise ValueError(f"the section 'spectrum.{name}' needs both file and sided")
        table = read_spectrum(folder / entries["file"], time, sided=entries["sided"])
        # The models' operators hold no frequency of their own, so the spectrum's unit must fit.
        operator = correlated[name].operator
        is_plain = isinstance(operator, ControlGain) or (
            isinstance(operator, ControlShift) and has_plain_controls
        )
        needed, unit = ("fraction", "1/Hz") if is_plain else ("frequency", "Hz^2/Hz")
        if table.quantity != needed:
            raise ValueError(
                f"spectrum.{name}: {entries['file']} is the spectrum of a {table.quantity}, but "
                f"this noise needs that of a {needed}, in a unit such as {unit}"
            )
        noise[name] = Correlated(name, correlated[name].operator, table, correlated[name].carrier)
    return problem.replace(noise=list(noise.values()), **changes)
