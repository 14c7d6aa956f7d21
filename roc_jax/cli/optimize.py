"""The command `optimize`: a search that can be stopped at any time, and resumed."""

import contextlib
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..io.checkpoint import Checkpoint
from ..io.files import refuse_existing
from ..io.progress import ProgressBar
from ..io.pulses import read_pulse, write_pulse
from ..io.report import write_report
from ..io.results import save
from ..search.field import Progress
from ..search.optimize import optimize
from ..spec.problem import Problem
from .commands import OVERWRITE, checked, problem_of


class _Folder(Checkpoint):
    """Keeps the best pulse beside each checkpoint, so that it survives even `kill -9`."""

    def __init__(self, folder: Path, problem: Problem, overwrite: bool) -> None:
        super().__init__(folder / "checkpoint.roc", overwrite=overwrite)
        self.folder, self.problem = folder, problem

    def restore(self, identity: dict[str, Any]) -> dict[str, np.ndarray]:
        self.folder.mkdir(parents=True, exist_ok=True)
        return super().restore(identity)

    def close(self, progress: Progress) -> None:
        if progress.iterations and np.isfinite(progress.objective):
            super().close(progress)
            write_pulse(self.folder / "pulse.csv", self.problem, progress.pulse, overwrite=True)
            for stale in ("result.roc", "report.html"):
                (self.folder / stale).unlink(missing_ok=True)


@contextlib.contextmanager
def _signals() -> Iterator[list[int]]:
    """Let SIGTERM act as Ctrl-C does, and note which of the two came."""
    received: list[int] = []

    def interrupt(number: int, _: Any) -> None:
        received.append(number)
        raise KeyboardInterrupt

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, interrupt))
        yield received


def run_optimize(options: Namespace) -> int:
    problem = problem_of(options.problem)
    initial = options.initial and read_pulse(options.initial, problem)
    folder = Path(options.out or Path("out", Path(options.problem).stem))
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, but {folder} is a file")
    if options.initial and Path(options.initial).resolve() == (folder / "pulse.csv").resolve():
        raise ValueError(
            "--initial would be overwritten, and a resumed search needs it: change --out"
        )
    store = _Folder(folder, problem, options.overwrite)
    if not options.overwrite and not Path(store.path).exists():
        for name in ("pulse.csv", "result.roc", "report.html"):
            refuse_existing(folder / name, f"choose another --out, or {OVERWRITE}")

    with _signals() as received:
        result = optimize(
            problem,
            starts=options.starts,
            seed=options.seed,
            iterations=options.iterations,
            initial=initial,
            precision=options.precision,
            callbacks=[store] if options.quiet else [store, ProgressBar()],
        )
    print(result)
    if result.status == "failed":
        return 1
    write_pulse(folder / "pulse.csv", problem, result.pulse, overwrite=True)
    if result.status == "interrupted":
        advice = "Run the same command again to resume."
        print(f"roc-jax: interrupted. The best pulse is in {folder}. {advice}", file=sys.stderr)
        return 128 + (received or [signal.SIGINT])[0]
    save(folder / "result.roc", result, overwrite=True)
    check = checked(problem, result.pulse, options.quiet) if options.verify else None
    title = f"Pulse for {Path(options.problem).name}"
    write_report(folder / "report.html", result, check, title=title, overwrite=True)
    Path(store.path).unlink(missing_ok=True)
    print(f"\n{check}" if check else "", end="\n" * bool(check))
    print(f"\nWrote pulse.csv, result.roc and report.html to {folder}.")
    if not check:
        print(f"Check it: roc-jax verify {options.problem} {folder / 'pulse.csv'}")
    return 0 if result.success else 1
