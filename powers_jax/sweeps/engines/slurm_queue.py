"""What has become of a folder's SLURM jobs. It asks squeue, which needs no accounting database."""

import contextlib
import getpass
import json
import os
import re
import signal
import subprocess
from collections import defaultdict
from pathlib import Path
from typing import Any

from powers_jax import files
from powers_jax.errors import JobsFailed

# The cluster's doing and not the job's or the user's, so the work is submitted again.
ACCIDENTS = frozenset(["PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "TIMEOUT"])
# In any other state, SUSPENDED and REQUEUED among them, a job may yet do its work.
ENDED = ACCIDENTS | {"COMPLETED", "CANCELLED", "FAILED", "DEADLINE", "OUT_OF_MEMORY", "GONE"}
WORKING = frozenset(["RUNNING", "COMPLETING", "CONFIGURING", "SIGNALING", "STAGE_OUT"])
# What a job leaves beside its logs: that it has finished, or was stopped and could not requeue.
_MARKS = {"done": "COMPLETED", "stopped": "TIMEOUT"}


class Queue:
    """After `states`, `reasons` says why each waiting job waits."""

    def __init__(self, results: Path) -> None:
        self.folder = results.resolve() / "slurm"
        self.reasons: dict[str, str] = {}
        self._clusters: dict[str, str] = {}

    def record(self, jobs: dict[str, Any], local: bool) -> None:
        """The last submission: each job's runs and episodes."""
        news = {"format": 1, "local": local, "jobs": jobs}
        files.write_whole(self.folder / "jobs.json", json.dumps(news).encode())

    def recorded(self) -> dict[str, Any]:
        with contextlib.suppress(FileNotFoundError, files.Damaged):
            return dict(files.read_steadily(self.folder / "jobs.json", json.loads))
        return {"local": False, "jobs": {}}

    def mark_done(self, job: str) -> None:
        files.write_whole(self.folder / f"{job}.done", b"")

    def mark_stopped(self, job: str) -> None:
        files.write_whole(self.folder / f"{job}.stopped", b"")

    def mark_device(self, job: str, device: str, unused: str | None) -> None:
        news = {"format": 1, "device": device, "unused": unused}
        files.write_whole(self.folder / f"{job}.device", json.dumps(news).encode())

    def devices(self) -> tuple[set[str], set[str]]:
        """What the jobs that have started compute on, and their notices of idle accelerators."""
        found = []
        for path in self.folder.glob("*.device"):
            with contextlib.suppress(OSError, ValueError):
                found.append(json.loads(path.read_bytes()))
        return {one["device"] for one in found}, {one["unused"] for one in found} - {None}

    def clear_marks(self) -> None:
        """Before a submission, since SLURM may give an id again after a restart."""
        for ending in (*_MARKS, "device"):
            for path in self.folder.glob(f"*.{ending}"):
                path.unlink(missing_ok=True)

    def unsubmitted(self) -> set[Path]:
        """submitit's files for a submission that has not gone through. It renames them if so."""
        made = re.compile(r"[0-9a-f]{32}\.pkl|\.submission_file_\w+\.sh")
        return {p for p in self.folder.glob("*") if made.fullmatch(p.name) and not p.is_symlink()}

    def _listed(self) -> dict[str, str]:
        """Jobs are known by their script, so even one whose driver died at once is found."""
        scripts = [path for path in self.folder.glob("*submission*") if path.exists()]
        if not scripts:
            return {}
        script = max(scripts, key=os.path.getmtime).read_text(errors="replace")
        elsewhere = re.search(r"(?m)^#SBATCH (--clusters=\S+)", script)
        user = str(os.getuid()) if hasattr(os, "getuid") else getpass.getuser()
        # Only with its header does squeue say which cluster each job is on.
        command = ["squeue", elsewhere[1] if elsewhere else "-h", "-r", "-a", "-t", "all"]
        command += ["-u", user, "-o", "%i|%T|%r|%o"]
        plain = {key: value for key, value in os.environ.items() if not key.startswith("SQUEUE_")}
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=120, env=plain)
        except (OSError, subprocess.TimeoutExpired) as error:
            raise JobsFailed(f"squeue could not be run: {error}") from None
        if done.returncode:
            raise JobsFailed(f"squeue failed: {done.stderr.strip()[:200]}")
        found, self.reasons = {}, {}
        cluster = elsewhere[1].partition("=")[2] if elsewhere else ""
        for line in done.stdout.splitlines():
            if line.startswith("CLUSTER: "):
                cluster = line.split()[1]
            elif len(row := line.split("|", 3)) == 4 and Path(row[3]).parent == self.folder:
                job, state, reason, _ = row
                found[job], self._clusters[job] = state, cluster
                if state not in ENDED | WORKING and reason != "None":
                    self.reasons[job] = reason
        return found

    def states(self) -> dict[str, str]:
        """Of the last submission's jobs, and of any others that are still alive."""
        record = self.recorded()
        listed = _processes(record["jobs"]) if record["local"] else self._listed()
        found = {job: state for job, state in listed.items() if state not in ENDED}
        for job in record["jobs"]:
            marked = (s for mark, s in _MARKS.items() if (self.folder / f"{job}.{mark}").exists())
            found[job] = next(marked, listed.get(job, "GONE"))
        return found

    def cancel(self, jobs: list[str]) -> None:
        with contextlib.suppress(OSError, JobsFailed):
            if self.recorded()["local"]:
                for job in jobs:
                    os.kill(int(job), signal.SIGINT)
                return
            if not self._clusters:
                self._listed()
            places = defaultdict(list)  # The same id on another cluster is another job.
            for job in self._clusters.keys() & jobs:
                places[self._clusters[job]].append(job)
            for cluster, own in places.items():
                where = [f"--clusters={cluster}"] * bool(cluster)
                subprocess.run(["scancel", *where, *own], capture_output=True, check=False)


def _processes(jobs: dict[str, Any]) -> dict[str, str]:
    """submitit's local executor names a job by its process."""
    import psutil  # It comes with the extra `cluster`.

    def alive(pid: int) -> bool:
        try:
            return "submitit" in " ".join(psutil.Process(pid).cmdline())
        except psutil.Error:
            return False

    return {job: "RUNNING" for job in jobs if alive(int(job))}
