"""What this process may use: its devices, cores and memory."""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

from powers_jax import limits
from powers_jax.batching.tracing import traces_for
from powers_jax.precision import on_the_cpu

_UNKNOWN_DEVICE_BYTES = 8 * limits.GB  # Of an accelerator that does not say; a small one.


@dataclasses.dataclass(frozen=True)
class Hardware:
    platform: str
    workers: int  # batches in progress at once
    memory: float  # bytes that one device may use


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Of this process's control group and those above it, in either version of the interface."""
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            mount = root / "sys/fs/cgroup" / ("memory" if controllers else "")
            for level in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                with contextlib.suppress(OSError, ValueError):  # No limit reads "max".
                    name = "memory.limit_in_bytes" if controllers else "memory.max"
                    yield int((mount / level / name).read_text())


def _slurm_limits() -> Iterator[int]:
    def number(*names: str) -> int:
        values = (os.environ.get(f"SLURM_{name}", "") for name in names)
        return next((int(value) for value in values if value.isdigit()), 0)

    cpus, gpus = number("CPUS_PER_TASK", "CPUS_ON_NODE") or 1, number("GPUS_ON_NODE") or 1
    granted = number("MEM_PER_NODE"), number("MEM_PER_CPU") * cpus, number("MEM_PER_GPU") * gpus
    return (megabytes * 2**20 for megabytes in granted if megabytes)  # 0 is the whole node.


def _process_limits(root: Path) -> Iterator[int]:
    """What `ulimit -v` and `-d` leave. JAX has reserved much of it before any run begins."""
    if sys.platform == "win32":
        return
    import resource

    for kind, field in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            used = 0
            with contextlib.suppress(OSError, ValueError):
                words = (root / "proc/self/status").read_text().split()
                used = 1024 * int(words[words.index(field) + 1])
            yield max(limit - used, limit // 16)


def host_memory(root: Path = Path("/")) -> int:
    """In bytes: the machine's, or less if a container, a SLURM job or a process is given less."""
    known = hasattr(os, "sysconf")
    whole = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else 8 * limits.GB
    return min([whole, *_slurm_limits(), *_cgroup_limits(root), *_process_limits(root)])


def local_hardware(
    workers: int | None = None, memory_gb: float | None = None, host_limit: float | None = None
) -> Hardware:
    """A thread for each accelerator, or for each CPU core; by default half of the memory."""
    devices = jax.local_devices()
    platform = devices[0].platform
    if platform == "cpu":
        total = min(host_memory(), host_limit or float("inf"))
    else:
        said = ((device.memory_stats() or {}).get("bytes_limit") for device in devices)
        total = min(limit or _UNKNOWN_DEVICE_BYTES for limit in said)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    default = max(len(devices), cores or 1) if platform == "cpu" else len(devices)
    return Hardware(platform, workers or default, memory_gb * limits.GB if memory_gb else total / 2)


def _accelerator_at_hand(root: Path) -> str | None:
    """Going by what schedulers set and by the device files, since JAX may not see it at all."""
    numbered = any(os.environ.get(f"SLURM_{name}_GPUS") for name in ("JOB", "STEP"))
    if numbered or os.environ.get("SLURM_GPUS_ON_NODE", "0") != "0":
        return "a SLURM job holds a GPU"
    for name in ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"):
        if (visible := os.environ.get(name)) is not None:
            return None if visible in ("", "-1", "NoDevFiles") else f"{name} names a GPU"
    if "SLURM_JOB_ID" in os.environ:  # The node's GPUs are other jobs'.
        return None
    if any(root.glob("dev/nvidia[0-9]*")):
        return "this machine has a GPU"
    return "this machine has a TPU" if any(root.glob("dev/accel[0-9]*")) else None


def unused_accelerator(root: Path = Path("/")) -> str | None:
    """A notice, if this process computes on the CPU beside an accelerator."""
    if jax.local_devices()[0].platform != "cpu" or not (found := _accelerator_at_hand(root)):
        return None
    if chosen := os.environ.get("JAX_PLATFORMS") or jax.config.values["jax_platforms"]:
        cause = f"JAX_PLATFORMS is {chosen!r}; unset it"
    else:
        extra = "tpu" if "TPU" in found else "cuda12"
        cause = f"this JAX cannot use it; install one that can, such as 'jax[{extra}]'"
    return f"{found}, but the runs are computed on the CPU, because {cause}"


@contextlib.contextmanager
def off_the_accelerators() -> Iterator[None]:
    """For a driver, which only traces: a login node's GPU is not its to take."""
    with on_the_cpu() as for_now:
        try:
            yield
        finally:
            if for_now:  # Their constants lie on a back end that is about to go.
                traces_for.cache_clear()
