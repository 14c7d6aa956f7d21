"""The short commands."""

import contextlib
import json
import runpy
import sys
import traceback
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..analysis.budget import budget
from ..analysis.montecarlo.verification import Verification
from ..analysis.montecarlo.verify import verify
from ..io.export import to_openqasm
from ..io.export.pulse_csv import write_pulse
from ..io.files import refuse_existing, write_atomically
from ..io.progress import Meter
from ..io.reading.parameters import MODELS, read_problem, starter
from ..io.reading.pulses import read_pulse
from ..io.reading.units import quantity
from ..io.report import write_report
from ..io.storage.results import load
from ..problem.problem import Problem, broken_limits
from ..problem.pulse import Pulse
from ..problem.rounding import rounded

OVERWRITE = "pass --overwrite to replace it"


def problem_of(name: str) -> Problem:
    """Return the problem that the argument PROBLEM names."""
    if name in MODELS:
        return MODELS[name]()
    readers = {".toml": read_problem, ".py": _from_python, ".roc": lambda path: load(path).problem}
    path = Path(name)
    if path.suffix.lower() not in readers:
        raise ValueError(
            f"PROBLEM must be one of {', '.join(MODELS)} or a .toml, .py or .roc file: got {name!r}"
        )
    path.stat()
    return readers[path.suffix.lower()](path)  # type: ignore[operator]


def _from_python(path: Path) -> Problem:
    sys.path.insert(0, str(path.resolve().parent))
    try:
        with contextlib.redirect_stdout(sys.stderr):  # Keep what it prints out of the JSON.
            problem = runpy.run_path(str(path)).get("problem")
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        line = next((f", line {f.lineno}" for f in frames[::-1] if f.filename == str(path)), "")
        raise ValueError(f"{path}{line}: {type(error).__name__}: {error}") from None
    if not isinstance(problem, Problem):
        raise ValueError(f"{path} must define `problem`, as a roc_jax.Problem")
    return problem


def checked(problem: Problem, pulse: Pulse, quiet: bool = False, **options: Any) -> Verification:
    with contextlib.closing(Meter("Monte Carlo")) as meter:
        return verify(problem, pulse, progress=None if quiet else meter, **options)


def _pulse_of(options: Namespace) -> tuple[Problem, Pulse]:
    problem = problem_of(options.problem)
    pulse = read_pulse(options.pulse, problem)
    if broken := broken_limits(problem, pulse.amplitudes):
        warnings.warn(f"the pulse breaks {', '.join(broken)}", stacklevel=1)
    return problem, pulse


def run_verify(options: Namespace) -> int:
    check = checked(*_pulse_of(options), options.quiet, samples=options.samples, seed=options.seed)
    summary = {
        "infidelity": check.infidelity,
        "stderr": check.stderr,
        "budget": dict(check.budget) | {"total": check.budget.total},
        "worst": check.budget.worst,
        "agrees": check.agrees,
        "average_gate_infidelity": check.average,
        "noiseless_on_finer_model": check.replay.finer,
        "samples": check.samples,
        "cause": check.cause,
        "virtual_z": check.virtual_z,
    }
    print(json.dumps(summary) if options.json else f"{check.budget}\n\n{check}")
    return 0


def run_starter(options: Namespace) -> int:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    print(starter(options.model), end="")
    return 0


def run_export(options: Namespace) -> int:
    if (kind := Path(options.out).suffix.lower()) not in (".qasm", ".csv"):
        raise ValueError(f"OUT must end in .qasm or .csv, got {options.out!r}")
    for_openqasm = (options.qubits, options.frequency, options.conjugate, options.no_extern)
    if kind == ".csv" and any(for_openqasm):
        raise ValueError("--qubits, --frequency, --conjugate and --no-extern need a .qasm file")
    if not options.overwrite:
        refuse_existing(options.out, OVERWRITE)
    problem, pulse = _pulse_of(options)
    if problem.instrument and problem.instrument.bits:
        pulse = rounded(problem, pulse)
        print(f"Rounded to {problem.instrument.bits} bits:\n{budget(problem, pulse)}")
    if kind == ".csv":
        write_pulse(options.out, problem, pulse, overwrite=options.overwrite)
    else:
        program = to_openqasm(
            problem,
            pulse,
            _qubits(options.qubits),
            frequencies_hz=_frequencies_hz(options.frequency or []),
            conjugate=options.conjugate,
            extern=not options.no_extern,
        )
        write_atomically(options.out, program, options.overwrite)
    return 0


def _qubits(argument: str | None) -> list[int] | None:
    if argument is None:
        return None
    try:
        return [int(qubit) for qubit in argument.split(",")]
    except ValueError:
        raise ValueError(f"--qubits takes whole numbers, as in 3,4: got {argument!r}") from None


def _frequencies_hz(arguments: list[str]) -> dict[str, float]:
    frequencies = {}
    for argument in arguments:
        name, _, value = argument.rpartition("=")
        if not name:
            raise ValueError(f"--frequency takes CONTROL=VALUE, as in x=5.1GHz: got {argument!r}")
        if name in frequencies:
            raise ValueError(f"--frequency names the control {name!r} twice")
        try:
            frequencies[name] = 0.0 if value.strip() == "0" else quantity(value, "Hz")
        except ValueError as error:
            raise ValueError(f"--frequency of {name!r}: {error}") from None
    return frequencies


def run_report(options: Namespace) -> int:
    if not options.overwrite:
        refuse_existing(options.out, OVERWRITE)
    result = load(options.result)
    check = checked(result.problem, result.pulse) if options.verify else None
    write_report(options.out, result, check, overwrite=options.overwrite)
    return 0
