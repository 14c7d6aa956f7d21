"""Progress: a bar in a terminal or a notebook, and a rare plain line in a log file."""

import sys
import time
from typing import Any, TextIO

from ..search.callbacks import AbstractCallback, Progress

_LOG_INTERVAL = 30.0


class Meter:
    """Shows how much of some work is done. In a log, the pause between lines grows."""

    def __init__(self, label: str, stream: TextIO | None = None) -> None:
        self._label, self._stream = label, stream
        self._bar: Any = None
        self._began, self._due = time.monotonic(), 0.0

    def __call__(self, done: int, total: int, note: str = "") -> None:
        stream, elapsed = self._stream or sys.stderr, time.monotonic() - self._began
        if stream.isatty() or type(stream).__module__.startswith("ipykernel"):
            if self._bar is None:
                from tqdm import tqdm

                self._bar = tqdm(
                    desc=self._label, total=total, initial=done, file=stream, leave=False
                )
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(done - self._bar.n)
        elif elapsed >= max(self._due, 5.0):
            line = f"{self._label}: {done / total:.0%} after {elapsed:.0f} s, {note}"
            print(line.rstrip(", "), file=stream, flush=True)
            self._due = elapsed + max(_LOG_INTERVAL, elapsed / 4)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


class ProgressBar(AbstractCallback):
    """A callback that shows a search's progress on `stream`, by default the standard error."""

    def __init__(self, stream: TextIO | None = None) -> None:
        self._meter = Meter("search", stream)
        self._stream = stream
        self._check: Meter | None = None

    def __call__(self, progress: Progress) -> None:
        note = f"best {progress.objective:.3e}, starts left: {progress.starts}"
        self._meter(int(1000 * progress.share), 1000, note)

    def close(self, progress: Progress) -> None:
        self._meter.close()

    def checking(self, done: int, total: int) -> None:
        if done < total:
            self._check = self._check or Meter("check", self._stream)
            self._check(done, total)
        elif self._check is not None:
            self._check.close()
            self._check = None
