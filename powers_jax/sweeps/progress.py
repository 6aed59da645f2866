"""Progress: a bar in terminals and notebooks, lines in logs, and a file for `powers status`."""

import contextlib
import json
import sys
import time
from collections.abc import Iterable
from pathlib import Path

from tqdm import tqdm

from powers_jax import files

_LINE_SECONDS = 10
BEAT_SECONDS = 5


class Progress:
    """Counts episodes over all runs."""

    def __init__(
        self, title: str, total: int, shown: bool, runs: int = 0, folder: Path | None = None
    ) -> None:
        self.running, self.runs, self._beaten = 0, runs, time.monotonic() - BEAT_SECONDS + 1
        reported = folder is not None and not files.on_google_drive(folder)
        self._beat = (
            folder / "progress" / f"{files.own_name()}.json" if folder and reported else None
        )
        self._device, self._unused = "", list[str]()
        self._title, self._total, self._done = title, total, 0
        live = sys.stderr.isatty() or "ipykernel" in sys.modules
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left{postfix}"
        self._bar = tqdm(desc=title, total=total, bar_format=layout) if shown and live else None
        self._lines = shown and not live
        self._began = self._last = time.monotonic()
        # The pace is measured from the first results on, which leaves compilation out of it.
        self._paced_from: float | None = None
        self._paced = 0

    def name_device(self, device: str, unused: Iterable[str] = ()) -> None:
        """`unused` are the notices of accelerators that sit idle."""
        self._device, self._unused = device, list(unused)
        if self._bar is not None and device:
            self._bar.set_postfix_str(f"on {device}")

    def beat(self) -> None:
        """Tell `powers status` how far this process has come. Losing that costs no result."""
        now = time.monotonic()
        if self._beat is None or now - self._beaten < BEAT_SECONDS:
            return
        self._beaten, pace = now, self._paced / max(now - (self._paced_from or now), 1e-9)
        news: dict[str, object] = {
            "format": 1,
            "time": time.time(),
            "running": self.running,
            "runs": self.runs,
        }
        news |= {"episodes": self._total - self._done, "pace": pace}
        news |= {"device": self._device, "unused": self._unused}
        with contextlib.suppress(OSError):
            files.write_whole(self._beat, json.dumps(news).encode())

    def add(self, episodes: int, runs: int = 0, *, resumed: bool = False) -> None:
        self._done, self.runs = self._done + episodes, self.runs - runs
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
            where = f"on {self._device}, " * bool(self._device)
            print(
                f"{self._title}: {100 * self._done // self._total}%, {where}"
                f"{tqdm.format_interval(gone)} gone, {tqdm.format_interval(wait)} left",
                file=sys.stderr,
                flush=True,
            )

    def close(self) -> None:
        if self._beat is not None:
            with contextlib.suppress(OSError):
                self._beat.unlink(missing_ok=True)
                for path in filter(files.is_abandoned, self._beat.parent.glob("*.json")):
                    path.unlink()  # Of a process that was killed.
                self._beat.parent.rmdir()
        if self._bar is not None:
            self._bar.close()
