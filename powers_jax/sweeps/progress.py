"""A progress bar in terminals and notebooks, and plain lines in logs."""

import sys
import time

from tqdm import tqdm

_LINE_SECONDS = 10


class Progress:
    """Counts episodes over all runs."""

    def __init__(self, title: str, total: int, shown: bool) -> None:
        self._title, self._total, self._done, self._resumed = title, total, 0, 0
        live = sys.stderr.isatty() or "ipykernel" in sys.modules
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
        self._bar = tqdm(desc=title, total=total, bar_format=layout) if shown and live else None
        self._lines = shown and not live
        self._began = self._last = time.monotonic()

    def add(self, episodes: int, *, resumed: bool = False) -> None:
        self._done += episodes
        self._resumed += episodes * resumed
        if self._bar is not None:
            self._bar.update(episodes)
        now, fresh = time.monotonic(), self._done - self._resumed
        # Lines thin out as the sweep goes on, to keep an overnight log short.
        due = now - self._last >= max(_LINE_SECONDS, (now - self._began) / 20)
        if self._lines and episodes and fresh and (due or self._done >= self._total):
            self._last, gone = now, now - self._began
            left = gone * (self._total - self._done) / fresh
            print(
                f"{self._title}: {100 * self._done // self._total}%, "
                f"{tqdm.format_interval(gone)} gone, {tqdm.format_interval(left)} left",
                file=sys.stderr,
                flush=True,
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
