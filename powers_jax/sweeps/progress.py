"""A progress bar in terminals and notebooks, and plain lines in logs."""

import sys
import time

from tqdm import tqdm

_LINE_SECONDS = 10


class Progress:
    """Counts episodes over all runs."""

    def __init__(self, title: str, total: int, shown: bool) -> None:
        self._title, self._total, self._done = title, total, 0
        live = sys.stderr.isatty() or "ipykernel" in sys.modules
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
        self._bar = tqdm(desc=title, total=total, bar_format=layout) if shown and live else None
        self._lines = shown and not live
        self._began = self._last = time.monotonic()
        # The pace is measured from the first results on, which leaves compilation out of it.
        self._paced_from: float | None = None
        self._paced = 0

    def add(self, episodes: int, *, resumed: bool = False) -> None:
        self._done += episodes
        if self._bar is not None:
            self._bar.update(episodes)
        if resumed or not episodes:
            return
        now = time.monotonic()
        self._paced += episodes if self._paced_from else 0
        self._paced_from = self._paced_from or now
        gone, left = now - self._began, self._total - self._done
        # Lines thin out as the sweep goes on, to keep an overnight log short.
        due = self._paced and now - self._last >= max(_LINE_SECONDS, gone / 20)
        if self._lines and (due or not left):
            self._last, wait = now, (now - self._paced_from) * left / max(self._paced, 1)
            print(
                f"{self._title}: {100 * self._done // self._total}%, "
                f"{tqdm.format_interval(gone)} gone, {tqdm.format_interval(wait)} left",
                file=sys.stderr,
                flush=True,
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
