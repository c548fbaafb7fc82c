"""A progress bar, on standard error."""

import datetime
import sys
import time

_WIDTH = 30
_SECONDS_BETWEEN = 0.2


class ProgressBar:
    def __init__(self, total: int) -> None:
        self._total = total
        self._first: tuple[float, int] | None = None  # after compiling, so the rate is fair
        self._shown_at = -_SECONDS_BETWEEN

    def show(self, done: int, stderr: float, is_last: bool) -> None:
        now = time.monotonic()
        self._first = self._first or (now, done)
        if now < self._shown_at + _SECONDS_BETWEEN and not is_last:
            return
        self._shown_at, share = now, min(done / self._total, 1)
        line = f"{share:4.0%} |{'#' * int(share * _WIDTH):<{_WIDTH}}| {done:,} samples"
        line += f", stderr {stderr:.2g}"
        if done > self._first[1] and not is_last:
            left = (now - self._first[0]) * (self._total - done) / (done - self._first[1])
            line += f", {datetime.timedelta(seconds=round(left))} left"
        print(f"\r{line:<100}", end="\n" if is_last else "", file=sys.stderr, flush=True)
