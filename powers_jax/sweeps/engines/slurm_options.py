"""Users' SLURM options, merged with our defaults in the form that submitit needs."""

import math
import os
import re
import shlex
from typing import Any

from powers_jax.errors import InputError

_DEFAULTS = {"name": "powers", "nodes": 1, "tasks_per_node": 1}
_TIME = re.compile(r"(?:(\d+)-)?(\d+(?:\.\d*)?)(?::(\d+))?(?::(\d+))?")
_A_YEAR = 365 * 1440


def minutes(limit: Any) -> int:
    """A time limit in any of sbatch's forms, or 0 for none. submitit does arithmetic on it."""
    if (text := str(limit).strip()).lower() in ("unlimited", "infinite", "-1"):
        return 0
    if not (found := _TIME.fullmatch(text)):
        raise InputError(
            f"the time limit {limit!r} should be minutes, HH:MM:SS, D-HH:MM:SS or UNLIMITED"
        )
    days, *fields = found.groups()
    numbers = [float(field) for field in fields if field is not None]
    units = (60, 1, 1 / 60) if days or len(numbers) == 3 else (1, 1 / 60)
    total = 1440 * int(days or 0) + sum(n * unit for n, unit in zip(numbers, units, strict=False))
    return math.ceil(total - 1e-9)


def asks_for_a_gpu(merged: dict[str, Any]) -> bool:
    every = merged | merged.get("slurm_additional_parameters", {})
    named = {key.removeprefix("slurm_"): value for key, value in every.items() if value}
    return "gpu" in str(named.get("gres")) or any(k.startswith(("gpus", "num_gpus")) for k in named)


def parameters(options: dict[str, Any], memory_gb: float, local: bool) -> dict[str, Any]:
    """Each default gives way to any option that asks for the same resource."""
    given = dict(options)
    extra = {
        key.lstrip("-").replace("-", "_"): value
        for key, value in (given.pop("slurm_additional_parameters", None) or {}).items()
    }
    # The script names the cluster however it was asked for, so that its jobs can be found again.
    clusters = [given.pop(key, None) for key in ("slurm_clusters", "clusters")]
    clusters += [extra.pop(key, None) for key in ("clusters", "cluster", "M")]
    clusters = [*map(os.environ.get, ("SBATCH_CLUSTERS", "SLURM_CLUSTERS")), *clusters]
    if cluster := next(filter(None, clusters), None):
        extra["clusters"] = cluster
    if not extra.keys() & {"requeue", "no_requeue"}:  # A site may have JobRequeue=0.
        extra["requeue"] = True
    limits = [given.pop(key, None) for key in ("slurm_time", "slurm_timeout_min", "timeout_min")]
    limit = next((one for one in (extra.pop("time", None), *limits) if one is not None), 240)
    for key in ("slurm_setup", "slurm_teardown", "slurm_srun_args"):
        if isinstance(value := given.get(key), str):
            given[key] = shlex.split(value) if key.endswith("args") else [value]
    asked = {key.removeprefix("slurm_") for key in (*given, *extra)}
    defaults: dict[str, Any] = _DEFAULTS | {"timeout_min": minutes(limit) or _A_YEAR}
    if not minutes(limit):
        extra["time"] = str(limit).strip().removesuffix(".0")
    # The warning that lets a job save and requeue itself has to come after the job has begun.
    defaults["slurm_signal_delay_s"] = min(90, 15 * defaults["timeout_min"])
    other_gres = "gpu" not in str(given.get("slurm_gres", extra.get("gres", "")))
    if other_gres and not local and not any(key.startswith(("gpus", "num_gpus")) for key in asked):
        defaults["gpus_per_node"] = 1
    if not asked & {"cpus_per_gpu", "cpus_per_task"}:
        defaults["cpus_per_task"] = 4
    if not any(key.startswith("mem") and key != "mem_bind" for key in asked):
        defaults["mem_gb"] = math.ceil(memory_gb)
    merged = defaults | given | {"slurm_additional_parameters": extra}
    return {key: value for key, value in merged.items() if value != 0 or "gpus" not in key}
