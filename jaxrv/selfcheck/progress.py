"""Progress on standard error: one line that is rewritten on a terminal, a line a step in a log."""

import os
import shutil
import sys
import time


class Progress:
    def __init__(self, steps: int) -> None:
        self._steps, self._started = steps, 0
        self._start_time = time.monotonic()
        self._is_terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._shown = 0  # the length of the line that is to be overwritten

    def start(self, step: str) -> None:
        """Name a step before it runs, so that a crash or a hang can be traced to it."""
        self._started += 1
        minutes, seconds = divmod(int(time.monotonic() - self._start_time), 60)
        line = f"[{self._started}/{self._steps}, {minutes}:{seconds:02}] {step}"
        if not self._is_terminal:
            print(line, file=sys.stderr, flush=True)
            return
        self.clear()
        line = line[: shutil.get_terminal_size().columns - 1]
        self._shown = len(line)
        print(line, end="", file=sys.stderr, flush=True)

    def note(self, line: str) -> None:
        """Print a line that stays."""
        self.clear()
        print(line, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._shown:
            print(f"\r{' ' * self._shown}\r", end="", file=sys.stderr, flush=True)
            self._shown = 0
