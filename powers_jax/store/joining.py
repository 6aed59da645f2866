"""Whether an experiment may join a store, and which stored runs are its own."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from powers_jax.compiler.fingerprints import OPAQUE
from powers_jax.errors import InputError, notice
from powers_jax.experiments.experiment import Options, Sweep
from powers_jax.experiments.recipes import rows_by_recipe
from powers_jax.store.chunks import Index, Store
from powers_jax.store.digests import digest
from powers_jax.store.manifest import Manifest, manifest_of, parts_of
from powers_jax.store.replay import agree, replay

_Setting = dict[str, Any]
_WAY_ON = (
    "Choose another folder. If you know that the results are the same, give --same-code "
    "(same_code=True) to keep the stored runs and go on."
)


def _differences(
    old: Manifest, stored: dict[str, Any], new: Manifest, given: dict[str, Any]
) -> list[str]:
    """In words, for two settings."""

    def changed(prefix: str, before: dict[str, Any], after: dict[str, Any]) -> list[str]:
        return [
            f"{prefix}{key} was {before.get(key)!r} and is now {after.get(key)!r}"
            for key in before | after
            if before.get(key) != after.get(key)
        ]

    found = changed(
        "",
        *(
            {"episodes": one["episodes"], "feedback": one.get("feedback", "full")}
            for one in (stored, given)
        ),
    )
    found += changed("", *({"metrics": one.get("metrics", [])} for one in (old, new)))
    found += changed("", old["options"], {key: new["options"][key] for key in old["options"]})
    for (part, before), after in zip(
        parts_of(old, stored).items(), parts_of(new, given).values(), strict=True
    ):
        if before["digest"] == after["digest"]:
            continue
        if before["kind"] != after["kind"]:
            found += [f"the {part} was {before['kind']} and is now {after['kind']}"] * 8
            continue
        edited = [path for path, sha in new["inputs"].items() if sha not in old["inputs"].values()]
        what = ", ".join(edited) or ("its arrays" if part == "mdp" else "its code")
        named = changed(f"{part} ", before["parameters"], after["parameters"])
        if edited and part == "rewards":
            named = [f"{difference} ({what})" for difference in named]
        found += named or [f"the {part} {after['kind']} has changed: {what}"]
    return found


def _look(manifest: Manifest, setting: _Setting) -> str:
    """Equal for settings that a table shows alike, whatever their code and data."""

    def without_hash(value: Any) -> Any:
        return re.sub(r" #[0-9a-f]{12}$", "", value) if isinstance(value, str) else value

    parts = [
        (part["kind"], {key: without_hash(value) for key, value in part["parameters"].items()})
        for part in parts_of(manifest, setting).values()
    ]
    how = setting["episodes"], setting.get("feedback"), manifest.get("metrics", [])
    return digest(parts, how, manifest["options"])


def _only_code_may_differ(old: Manifest, stored: _Setting, new: Manifest, given: _Setting) -> bool:
    if "program" not in given:
        return False
    if "inputs" in stored:
        return bool(stored["inputs"] == given["inputs"])
    # The first release recorded no programs. Only a factored MDP's digest includes code.
    before, after = parts_of(old, stored), parts_of(new, given)
    arrays = [
        [value for value in part["parameters"].values() if str(value).startswith("array[")]
        for parts in (before, after)
        for part in parts.values()
    ]
    same_mdp = before["mdp"]["digest"] == after["mdp"]["digest"] or after["mdp"].get("code")
    return bool(same_mdp) and arrays[:3] == arrays[3:]


def _doubt(old: Manifest, stored: _Setting, new: Manifest, given: _Setting) -> str:
    """Why the stored runs of a setting with a user's code cannot be taken for its own."""
    what = f"the code behind {given['label']!r}"
    upgrades = [
        f"{name} {old['versions'].get(name)}"
        for name in ("powers-jax", "jax", "optax")
        if old["versions"].get(name) != new["versions"][name]
    ]
    if OPAQUE in given["program"]:
        return f"{what} calls back into Python, so it cannot be shown to be unchanged"
    if "program" not in stored or upgrades:
        stored_by = ", ".join(upgrades) or "an earlier release"
        return f"{what} cannot be shown to be unchanged since it was stored with {stored_by}"
    named = [text for text in _differences(old, stored, new, given) if "its code" not in text]
    return "; ".join([f"{what}, or something that it uses, has changed", *named])


def _replays(store: Store, sweep: Sweep, old: Manifest, new: Manifest, rows: list[int]) -> bool:
    """Whether a batch of stored runs, from each program among these settings, comes out again."""
    index = Index(new | {"seeds": old["seeds"]})
    found = list(index.scan(store))
    for group in rows_by_recipe(sweep):
        wanted = set(group.tolist()) & set(rows)
        runs = [
            (index.seeds[column], row, one.chunk.values[run])
            for one in found
            for run, row, column in zip(one.runs, one.rows, one.columns, strict=True)
            if row in wanted
        ]
        if runs:
            # Every setting's first seed comes before any second one.
            seeds, settings, values = map(
                np.array, zip(*sorted(runs, key=lambda r: r[:2])[:256], strict=True)
            )
            again = replay(sweep, settings, seeds)[2].values
            if not all(map(agree, again, values)):
                return False
    return True


def _adopt(store: Store, sweep: Sweep, old: Manifest, new: Manifest, same_code: bool) -> list[str]:
    """Give settings their stored keys where the code counts as the same. Returns the doubts."""
    aliases = new["same_code"] = dict(old.get("same_code", {}))
    for setting in new["settings"]:
        setting["key"] = aliases.get(setting["key"], setting["key"])
    before, after = ({setting["key"] for setting in m["settings"]} for m in (old, new))
    lost: dict[str, list[_Setting]] = defaultdict(list)
    for stored in old["settings"]:
        if stored["key"] not in after:
            lost[_look(old, stored)].append(stored)
    doubts, unproved = [], {}
    for row, given in enumerate(new["settings"]):
        if "program" not in given or given["key"] in before:
            continue
        twins = [s for s in lost[_look(new, given)] if _only_code_may_differ(old, s, new, given)]
        alike = [s for s in twins if s.get("source_key", s["key"]) == given["source_key"]]
        if not twins:
            continue
        stored = (alike or twins)[0]
        lost[_look(new, given)].remove(stored)
        if same_code or (alike and "program" not in stored):
            unproved[row] = given["key"]
            aliases[given["key"]] = given["key"] = stored["key"]
        else:
            doubts.append(_doubt(old, stored, new, given))
    if unproved and not same_code and not doubts:
        if not _replays(store, sweep, old, new, list(unproved)):
            for row, key in unproved.items():
                new["settings"][row]["key"] = key
                del aliases[key]
            return ["your code no longer gives the numbers that are stored"]
        notice(
            f"{store.folder} has no record of the program behind your own code. Its source looks "
            "unchanged and some stored runs came out again, so all of them are kept."
        )
    return doubts


def _check_own_loops(
    store: Store, sweep: Sweep, old: Manifest, new: Manifest, same_code: bool
) -> None:
    """Version 0.2.0 could miscompile a user's nested loops, which leaves no mark on the trace."""
    rows = [row for row, setting in enumerate(new["settings"]) if "program" in setting]
    at_risk = rows and old["versions"].get("powers-jax") == "0.2.0"
    if not at_risk or _replays(store, sweep, old, new, rows):
        return
    news = (
        f"{store.folder} holds runs of your own code that do not come out again. They are from "
        "powers-jax 0.2.0, which could compute a loop inside a loop wrongly on a CPU"
    )
    if not same_code:
        raise InputError(f"{news}. {_WAY_ON}")
    notice(f"{news}. They are kept, as you asked.")


def _check_instances(old: Manifest, new: Manifest, folder: object) -> None:
    known = {mdp["digest"]: mdp["instances"] for mdp in old["mdps"] if "instances" in mdp}
    known = old.get("instances", {}) | known
    for mdp in new["mdps"]:
        if "instances" in mdp and (stored := known.get(mdp["digest"])):
            if changed := [s for s, one in mdp["instances"].items() if stored.get(s, one) != one]:
                raise InputError(
                    f"{folder} holds a different experiment: the MDP of seed {changed[0]} has "
                    "changed. Choose another folder."
                )
            mdp["instances"] = stored | mdp["instances"]
    new["instances"] = known  # Of dropped settings too, whose runs are still stored.


def _check_settings(old: Manifest, new: Manifest, folder: object) -> None:
    """Settings may be added, dropped or shifted along a grid, but not all swapped or edited."""
    before, after = ({setting["key"]: setting for setting in m["settings"]} for m in (old, new))
    lost = [setting for key, setting in before.items() if key not in after]
    added = [setting for key, setting in after.items() if key not in before]
    lineages = {setting.get("lineage") for setting in added} - {None}
    lost = [setting for setting in lost if setting.get("lineage") not in lineages]
    if not (lost and added):
        return
    looks = {_look(new, setting) for setting in added}
    edited = [setting for setting in lost if _look(old, setting) in looks]
    if edited or len(lost) == len(before):
        # A change of kind counts many times over, so the nearest setting is of the same learner.
        stored = (edited or lost)[0]
        nearest = min((_differences(old, stored, new, one) for one in added[:2000]), key=len)
        raise InputError(
            f"{folder} holds a different experiment: {'; '.join(dict.fromkeys(nearest))}. "
            "Choose another folder, or keep some of the stored settings and add to them."
        )


def continuing(store: Store, sweep: Sweep) -> Sweep:
    """The sweep with the stored runs' records up to their K, so that it can go on from them."""
    old, counts = store.manifest(), {setting.problem.episodes for setting in sweep.settings}
    if old is None or "lineage" not in old["settings"][0]:
        return sweep
    before = {setting["episodes"] for setting in old["settings"]}
    if len(before) > 1 or len(counts) > 1 or min(counts) < min(before):
        return sweep
    stored = Options(**old["options"])
    marks = stored.recorded(min(before))
    marks += tuple(mark for mark in sweep.options.recorded(min(counts)) if mark > marks[-1])
    if marks == sweep.options.recorded(min(counts)):
        return sweep
    return sweep._replace(options=dataclasses.replace(sweep.options, records=list(marks)))


def join(
    store: Store,
    sweep: Sweep,
    same_code: bool = False,
    *,
    vouched: bool = False,
    keep_states: bool = False,
) -> tuple[Manifest, Callable[[], None]]:
    """The sweep's manifest, once the store is known to take it, and the act of storing that.

    `vouched` lets it replace any other, for settings that tuning chose.
    """
    manifest, seen = manifest_of(sweep, keep_states), store.manifest()

    def check() -> None:
        if (old := store.manifest()) is None:
            return
        doubts = _adopt(store, sweep, old, manifest, same_code)
        _check_instances(old, manifest, store.folder)
        if doubts and not vouched:
            raise InputError(f"{store.folder} holds a different experiment: {doubts[0]}. {_WAY_ON}")
        if not vouched:
            _check_settings(old, manifest, store.folder)
        _check_own_loops(store, sweep, old, manifest, same_code)

    def claim() -> None:
        nonlocal seen
        if store.manifest() != seen:  # Another process has come in between.
            check()
        store.set_manifest(manifest)
        seen = store.manifest()

    check()
    return manifest, claim
