"""A pulse for Quantum Machines' OPX: entries of its configuration, and a macro in QUA.

The OPX turns I + iQ by exp(+i(ωt + φ)). So on a qubit whose state 1 lies above its state 0, a
sample w drives (Re w σx − Im w σy)/2, and rz(θ) adds θ to the frame's phase.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...problem import checks
from ...problem.problem import Problem
from ...problem.pulse import Pulse
from .generators import Levels, Outputs, frames_of, output_samples, outputs_of
from .optional import imported
from .waveforms import Waveform, to_waveforms

_RATE_HZ, _GRANULARITY, _SHORTEST = 1e9, 4, 16
# The highest level of an analogue output in volts, and that of a microwave module as a share.
_LARGEST_VOLTS, _LARGEST_SHARE = 0.5 - 2**-16, 1 - 2**-15


class QuaGate(NamedTuple):
    """The `config` with the gate's pulses in it, and the macro that plays them."""

    config: dict[str, Any]
    play: Callable[[], None]


def to_qua(
    problem: Problem,
    pulse: Pulse | Any,
    config: Mapping[str, Any],
    elements: Outputs | None = None,
    *,
    volts: Levels,
    name: str = "robust_gate",
    baseband: Sequence[str] = (),
    inverted: bool = False,
) -> QuaGate:
    """Return a copy of an OPX's configuration that holds the gate, and a macro that plays it.

    Call the macro inside a QUA program. It aligns the elements, plays the pulse, and turns the
    frames by the virtual Z phases. It needs the extra `qua`.

    Args:
        problem: The problem, which needs a `time_unit`.
        pulse: The pulse, or its amplitudes.
        config: Your configuration, whose elements have the ports and frequencies.
        elements: The element for each control, as in `{"x": "qubit"}`, where one name of an I/Q
            pair is enough. By default it is the control's name, or "x_y" for a pair. A qubit with a
            free phase that the gate does not drive has its own by number: "q0_drive".
        volts: The output that gives a channel's full scale, as your calibration finds it. It is one
            number, or one for each control by name. On a microwave module it is a share instead.
        name: The name of the operation.
        baseband: The controls that are on no oscillator, although their operator is not diagonal.
        inverted: For a qubit whose state 1 lies below its state 0, or a mixer that takes the lower
            sideband. It reverses the sign of Q and of the frames' turns.

    Example:
        >>> problem = roc.models.qubit(duration_ns=200, slices=25)
        >>> pulse = roc.models.square(np.pi, rabi=np.pi / 200, slices=25)
        >>> config = {"elements": {"qubit": {"mixInputs": {"I": ("con1", 1), "Q": ("con1", 2)}}}}
        >>> config, play = roc.to_qua(problem, pulse, config, {"x": "qubit"}, volts=0.4)
        >>> config["pulses"]["robust_gate.qubit"]["length"]
        200
    """
    checks.as_instance(config, Mapping, "config", "the dictionary of an OPX's configuration")
    checks.as_instance(inverted, bool, "inverted", "True or False")
    name = checks.as_name(name, "name")
    gate = to_waveforms(
        problem,
        pulse,
        sample_rate_hz=_RATE_HZ,
        granularity=_GRANULARITY,
        shortest=_SHORTEST,
        frequencies_hz=frames_of(problem, baseband),
        conjugate=not inverted,
    )
    outputs, rotations = outputs_of(gate, elements, "elements")
    involved = list(dict.fromkeys([*outputs, *rotations]))
    checks.check_known(involved, config.get("elements", {}), "elements", "element")
    limits = [_range_of(config, element) for element in outputs]
    emitted = output_samples(gate, volts, limits, "volts")

    extended = copy.deepcopy(dict(config))
    for element, channel, samples in zip(outputs, gate.channels, emitted, strict=True):
        _add_operation(extended, element, name, channel, samples)

    def play() -> None:
        qua = imported("qm.qua", "qua")
        qua.align(*involved)
        for element in outputs:
            qua.play(name, element)
        for element, angle in rotations.items():
            qua.frame_rotation_2pi((-angle if inverted else angle) / (2 * np.pi), element)
        qua.align(*involved)

    return QuaGate(extended, play)


def _range_of(config: Mapping[str, Any], element: str) -> float:
    """Return the largest output of an element, which its ports' offsets take from."""
    entry = config["elements"][element]
    if "MWInput" in entry:
        return _LARGEST_SHARE
    inputs = entry.get("mixInputs") or entry.get("singleInput") or {}
    offsets = [0.0]
    for controller, *module, number in (inputs[x] for x in ("I", "Q", "port") if x in inputs):
        owner = config.get("controllers", {}).get(controller, {})
        owner = owner.get("fems", {}).get(module[0], {}) if module else owner
        offsets.append(abs(owner.get("analog_outputs", {}).get(number, {}).get("offset", 0.0)))
    return _LARGEST_VOLTS - max(offsets)


def _add_operation(
    config: dict[str, Any], element: str, name: str, channel: Waveform, samples: np.ndarray
) -> None:
    entry = config["elements"][element]
    has_quadratures = any(key in entry for key in ("mixInputs", "MWInput", "RF_inputs"))
    if has_quadratures and channel.frame_hz == 0:
        raise ValueError(
            f"{channel.name!r} is at baseband, but the element {element!r} has a mixer"
        )
    if not has_quadratures and samples.imag.any():
        raise ValueError(
            f"{channel.name!r} needs I and Q, but the element {element!r} has one port"
        )
    if channel.frame_hz == 0 and entry.get("intermediate_frequency"):
        raise ValueError(f"{channel.name!r} is at baseband, but the element {element!r} oscillates")

    parts = {"I": samples.real, "Q": samples.imag} if has_quadratures else {"single": samples.real}
    label = f"{name}.{element}"
    waveforms = {
        f"{label}.{key}": {"type": "arbitrary", "samples": (values + 0.0).tolist()}
        for key, values in parts.items()
    }
    labels = dict(zip(parts, waveforms, strict=True))
    pulses = {label: {"operation": "control", "length": len(samples), "waveforms": labels}}
    for section, additions in (
        (entry.setdefault("operations", {}), {name: label}),
        (config.setdefault("pulses", {}), pulses),
        (config.setdefault("waveforms", {}), waveforms),
    ):
        if taken := section.keys() & additions.keys():
            raise ValueError(f"the configuration has {taken.pop()!r} already: pass another name")
        section.update(additions)
